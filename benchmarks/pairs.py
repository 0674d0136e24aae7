"""Three pairs of 1 mm volumes, registered by each of our qualities, by greedy and by ANTsPy."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np

from atlasmith import read_image, read_segmentation, register
from atlasmith.atlas.segment import mean_dice
from atlasmith.geometry.fields import Field
from atlasmith.geometry.transforms import Transform
from atlasmith.parallel import spread, threads
from atlasmith.pipeline.warmup import warm_up
from benchmarks import isolated, peers, scores
from benchmarks.figures import Figure, data_folder


def run_greedy(work: Path) -> Iterator[Figure]:
    yield from _beside("greedy", "greedy", {"standard": (15, 0.0), "best": (3, 0.02)}, work)


def run_ants(work: Path) -> Iterator[Figure]:
    yield from _beside("ants", "ANTsPy SyN", {"fast": (40, 0.0)}, work)


def _beside(
    peer: str, name: str, targets: dict[str, tuple[int, float]], work: Path
) -> Iterator[Figure]:
    """`targets` gives how many times faster each quality should be, and the Dice it should add."""
    theirs = _summary([_peer_pair(peer, *pair, work) for pair in scores.PAIRS])
    yield Figure(name, _describe(theirs))
    for quality, (times, margin) in targets.items():
        ours = _summary([_our_pair(*pair, quality) for pair in scores.PAIRS])
        target = f"Dice {theirs['dice'] + margin:.3f}, folding under 0.01%"
        yield Figure(quality, _describe(ours), "", target + ", 1.5 GB" * (quality == "standard"))
        faster = theirs["seconds"] / ours["seconds"]
        yield Figure(f"{quality}, faster than {name}", faster, "times", str(times))
        yield Figure(f"{quality}, forward then inverse", ours["round_trip"], "voxel", "under 0.05")
        if quality == "standard":
            alone = _summary([_our_pair(*pair, quality, 1) for pair in scores.PAIRS])
            same = "the same result" if alone["sum"] == ours["sum"] else "A DIFFERENT RESULT"
            gain = alone["seconds"] / ours["seconds"]
            yield Figure("standard, all threads against 1", gain, "times", "1.7", same)


def _files(subject: int) -> tuple[Path, Path]:
    folder = data_folder() / "oasis-volumes"
    return folder / f"{subject}_SS.nii.gz", folder / f"{subject}_glm.nii.gz"


def _summary(results: list[dict[str, float]]) -> dict[str, float]:
    means = {name: float(np.mean([r[name] for r in results])) for name in results[0]}
    return means | {"peak": max(result["peak"] for result in results)}


def _describe(result: dict[str, float]) -> str:
    return "{seconds:.2f} s, Dice {dice:.3f}, folding {folding:.4f}%, {peak:.2f} GB".format(
        **result
    )


def _our_pair(fixed: int, moving: int, quality: str, count: int | None = None) -> dict[str, float]:
    return isolated.call("pairs:ours", fixed, moving, quality, count)


def ours(fixed: int, moving: int, quality: str, count: int | None) -> dict[str, float]:
    (fixed_file, truth), (moving_file, regions) = _files(fixed), _files(moving)
    warm_up()
    with threads(count):
        start = time.perf_counter()
        target, source = spread(read_image, [fixed_file, moving_file])
        result = register(target, source, quality)
        seconds, peak = time.perf_counter() - start, isolated.peak()
    warped = result.warp_segmentation(read_segmentation(regions), nearest=True)
    return {
        "seconds": seconds,
        "peak": peak,
        "dice": mean_dice(read_segmentation(truth), warped),
        "folding": scores.folding(result.fixed_to_moving, target),
        "round_trip": scores.round_trip(result.fixed_to_moving, target),
        "sum": float(np.abs(result.fixed_to_moving.vectors(target.grid)).sum(dtype=float)),
    }


def _peer_pair(peer: str, fixed: int, moving: int, work: Path) -> dict[str, float]:
    (fixed_file, truth), (moving_file, regions) = _files(fixed), _files(moving)
    folder = work / f"{peer}-{fixed}"
    folder.mkdir()
    result = isolated.call(
        f"peer_jobs:{peer}_pair", fixed_file, moving_file, regions, folder, python=peers.python()
    )
    target = read_image(fixed_file)
    lps = np.asarray(nibabel.load(next(folder.glob("warp.nii*"))).dataobj)[:, :, :, 0]
    warp = Transform(field=Field(target.grid, np.moveaxis(lps * [-1, -1, 1], -1, 0)))
    warped = read_segmentation(folder / "regions.nii")
    dice = mean_dice(read_segmentation(truth), warped)
    return result | {"dice": dice, "folding": scores.folding(warp, target)}
