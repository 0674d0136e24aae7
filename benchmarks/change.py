"""Change between visits: rescans, planted change and swapping; and copied visits in an atlas."""

from __future__ import annotations

import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from atlasmith import Image, Segmentation, Study, read_image, read_segmentation
from atlasmith.analysis.change.measure import Change
from atlasmith.core.grid import Array
from atlasmith.io.tables import write_table
from benchmarks import scores
from benchmarks.figures import Figure, data_folder

_PAIRS = ("1003", "1023"), ("1004", "1024")
_VENTRICLES = 51, 52
_LOSS, _GROWTH = 0.02, 0.2
_NEAR = 3  # Voxels around the ventricles.


def run(work: Path) -> Iterator[Figure]:
    """Changes are planted in the rescan, so that they lie under a real pair's noise and bias
    field."""
    folder, (first, second) = data_folder() / "oasis-volumes", _PAIRS[1]
    rows = [
        _row(id, pair[0], folder / f"{id}_SS.nii.gz", folder / f"{id}_glm.nii.gz")
        for pair in _PAIRS
        for id in pair
    ]
    image, regions = read_image(rows[-1]["image"]), read_segmentation(rows[-1]["segmentation"])
    classes = read_segmentation(folder / f"{second}_classified.nii.gz").data
    tissue, ventricles = classes > 1, np.isin(regions.data, _VENTRICLES)
    fluid = ndimage.binary_dilation(tissue, iterations=2) & ~tissue | (classes == 1)
    shrink = (1 - _LOSS) ** (-1 / 3) - 1
    planted = {
        "smaller": shrink * (np.indices(image.shape).T - np.array(image.shape) / 2).T,
        "atrophied": _pull(tissue, -_LOSS, fluid),
        "ventricles": _pull(ventricles, _GROWTH, tissue),
    }
    for name, pull in planted.items():
        paths = work / f"{name}.nii.gz", work / f"{name}_regions.nii.gz"
        places = np.indices(image.shape) + pull
        moved = ndimage.map_coordinates(image.data.astype(np.float32), places, order=3)
        inside = ndimage.map_coordinates(image.data, places, order=0) > 0
        Image(moved.clip(0) * inside, image.affine).save(paths[0])
        moved = ndimage.map_coordinates(regions.data, places, order=0)
        Segmentation(moved, regions.affine).save(paths[1])
        rows.append(_row(name, first, *paths))

    with _study(work / "study", rows) as study:
        study.results().subjects().reference()
        for pair in _PAIRS:
            start = time.perf_counter()
            found = study.change(pair[0], visits=pair)
            note = f"{_tissues(found)}; {time.perf_counter() - start:.0f} s"
            yield Figure(f"rescan of {pair[0]}, brain", found.brain.percent, "%", "under 0.5", note)
        rescan, back = found, study.change(first, visits=(second, first))
        worst = max(
            abs(a.percent + b.percent) for a, b in zip(found.parts, back.parts, strict=True)
        )
        yield Figure("swapped, worst of all regions", worst, "%", "under 0.05")
        for name, words in (("smaller", "whole brain"), ("atrophied", "tissue alone")):
            loss = study.change(first, visits=(first, name)).brain.percent
            note = f"{loss - rescan.brain.percent:.2f}% beyond the rescan's own change"
            yield Figure(f"2% lost, {words}", loss, "%", "-2 within 0.3", note)
        yield from _ventricles(study.change(first, visits=(first, "ventricles")), rescan)
    yield _copies(work)


def _row(id: str, person: str, image: Path | str, regions: Path | str) -> dict[str, str]:
    return {"id": id, "person": person, "image": str(image), "segmentation": str(regions)}


def _study(folder: Path, rows: Sequence[Mapping[str, str]]) -> Study:
    write_table(table := folder.with_suffix(".csv"), rows)
    return Study.create(folder, table)


def _pull(part: Array, growth: float, others: Array) -> Array:
    """Where each new voxel comes from, such that `part` grows by a share at the cost of `others`.

    It is the gradient of the potential that has this change of volume as its Laplacian.
    """
    source = ndimage.gaussian_filter(part - others * part.sum() / others.sum(), 1.0)
    waves = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in part.shape)))
    pull = np.array(np.gradient(fft.idctn(fft.dctn(source) / np.where(waves, waves, np.inf))))
    gain, own = growth, part.astype(np.float32)
    for _ in range(2):
        grown = ndimage.map_coordinates(own, np.indices(part.shape) + gain * pull, order=1)
        gain *= growth / (grown.sum(dtype=float) / part.sum() - 1)
    return gain * pull


def _tissues(found: Change) -> str:
    tissues = (part for part in found.parts if part.kind == "tissue")
    return ", ".join(f"{part.name} {part.percent:+.2f}%" for part in tissues)


def _ventricles(found: Change, rescan: Change) -> Iterator[Figure]:
    def growth(change: Change) -> float:
        parts = [p for p in change.parts if p.kind == "region" and p.region in _VENTRICLES]
        return sum(part.second for part in parts) / sum(part.first for part in parts)

    note = f"{growth(found) / growth(rescan) - 1:.1%} beyond the rescan's own change"
    yield Figure("ventricles grown by 20%", 100 * (growth(found) - 1), "%", "20", note)
    assert found.segmentation is not None
    near = ndimage.binary_dilation(np.isin(found.segmentation.data, _VENTRICLES), iterations=_NEAR)
    grown = found.log_jacobian.data > np.log1p(_GROWTH / 2)
    yield Figure("voxels grown by 10% that lie within 3 mm of them", 100 * near[grown].mean(), "%")


def _copies(work: Path) -> Figure:
    chosen = scores.cohort(data_folder() / "oasis-slices", "train")
    rows = [_row(row["id"], row["id"], row["image"], "") for row in chosen]
    copies = [
        _row(f"copy{n}", rows[0]["id"], shutil.copy(rows[0]["image"], work / f"{n}.nii.gz"), "")
        for n in range(10)
    ]
    atlases = []
    for name, table in (("plain", rows), ("copied", rows + copies)):
        with _study(work / name, table) as study:
            atlases.append([study.atlas(cluster) for cluster in study.clusters()])
    gaps = (
        np.abs(a.image.data - b.image.data).max() / a.scale for a, b in zip(*atlases, strict=True)
    )
    note = f"of tissue's intensity; {len(rows)} slices, {len(atlases[0])} clusters"
    return Figure(
        "ten copies of a visit, largest change of an atlas", 100 * max(gaps), "%", "0", note
    )
