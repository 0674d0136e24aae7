"""Brain masks of raw heads, beside deepbet's."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from atlasmith import Image, read_image
from atlasmith.core.geometry.affines import homogeneous
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.threads import spread
from atlasmith.io.images import read_on_grid
from atlasmith.prepare.head import prepare_head
from benchmarks import isolated, peers
from benchmarks.contrasts import published
from benchmarks.figures import Figure, data_folder

_BESIDE_THE_PEER = 12  # deepbet takes seconds a head.


def run(work: Path, count: int | None = None) -> Iterator[Figure]:
    """`count` takes only the first heads of each data set."""
    data = data_folder()
    ixi = sorted((data / "ixi-heads" / "T1").iterdir())[:count]
    other = sorted((data / "other-heads").glob("*_T1w.nii.gz"))[:count]
    for name, heads, target in (("other-heads", other, "0.95"), ("ixi-heads", ixi, "0.97")):
        scores = list(spread(lambda head: _dice(_mask(head), _truth(head)), heads))
        yield Figure(name, np.mean(scores), "Dice", target, f"the worst {min(scores):.3f}")

    scores = [
        _agreement(t1, other)
        for t1 in sorted(data.glob("ms-visits/*/*_T1W.nii.gz"))
        for other in ("T2W", "FLAIR")
    ]
    yield Figure(
        "T2 and FLAIR with their T1",
        np.mean(scores),
        "Dice",
        "0.93",
        f"the worst {min(scores):.3f}",
    )

    some = ixi[:_BESIDE_THE_PEER]
    ours = isolated.call("masks:strip", some, work)
    theirs = isolated.call("peer_jobs:deepbet", some, work, python=peers.python("deepbet"))
    for name, found in (("Atlasmith", ours), ("deepbet", theirs)):
        masks = [read_image(work / f"{name}-{n}.nii.gz").data > 0 for n in range(len(some))]
        dice = np.mean([_dice(mask, _truth(head)) for mask, head in zip(masks, some, strict=True)])
        note = f"Dice {dice:.3f} on {len(some)} IXI heads; {found['peak']:.1f} GB"
        yield Figure(
            f"{name}, from file to file", found["seconds"] / len(some), "s a head", "", note
        )


def strip(heads: list[str], folder: str) -> dict[str, float]:
    """The time includes reading the template, as deepbet's includes reading its model."""
    start = time.perf_counter()

    def write(number: int) -> None:
        image = read_image(heads[number])
        mask = Transform().resample(prepare_head(image, bias=False).mask, image.grid, order=0)
        mask.save(f"{folder}/Atlasmith-{number}.nii.gz")

    list(spread(write, range(len(heads))))
    return {"seconds": time.perf_counter() - start}


def _mask(head: Path) -> Array:
    image = read_image(head)
    return Transform().resample(prepare_head(image, bias=False).mask, image.grid, 0).data > 0


def _agreement(t1: Path, contrast: str) -> float:
    """Through the publishers' transforms, where both scans have voxels."""
    visit, grid = str(t1).removesuffix("_T1W.nii.gz"), read_image(t1).grid
    path = Path(f"{visit}_{contrast}.nii.gz")
    origin, *ends = published(visit, contrast, np.vstack([np.zeros(3), np.eye(3)]))
    to_other = Transform(homogeneous(np.transpose(ends - origin), origin))
    other = to_other.resample(Image(1 + _mask(path), read_image(path).affine), grid, order=0).data
    return _dice(_mask(t1)[other > 0], other[other > 0] == 2)


def _truth(head: Path) -> Array:
    path = head.with_name(head.name.replace("_T1w", "_mask"))
    if head.parent.name == "T1":
        path = head.parent.with_name("DLMUSE") / head.name.replace("_T1", "_T1_DLMUSE")
    return read_on_grid(path, read_image(head).grid).data > 0


def _dice(found: Array, truth: Array) -> float:
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())
