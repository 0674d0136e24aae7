"""Three pairs of 1 mm brains, cropped, and registered by each of our qualities and by the peers.

ATLASMITH_PAIRS chooses among the pairs, as in `1` or `1,3`.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np

from atlasmith import read_image, read_segmentation, register
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.threads import spread, threads
from atlasmith.pipeline.warmup import warm_up
from atlasmith.regions.segment import mean_dice
from atlasmith.registration.schedules import QUALITIES
from benchmarks import isolated, peers, scores
from benchmarks.figures import Figure, data_folder

_MARGIN = 5  # Voxels around the brain, so that no tool's window or smoothing meets the edge.
_TO_LPS = np.diag([-1, -1, 1, 1])

Pair = tuple[Path, Path, Path, Path]
"""The fixed scan and its regions, then the moving scan and its regions."""


def run_greedy(work: Path) -> Iterator[Figure]:
    yield from _beside("greedy", "greedy", {"standard": (60, 0.015), "best": (3, 0.035)}, work)


def run_ants(work: Path) -> Iterator[Figure]:
    yield from _beside("ants", "ANTsPy SyN", {"fast": (40, 0.0)}, work)


def run_convexadam(work: Path) -> Iterator[Figure]:
    yield from _beside("convexadam", "ConvexAdam", {"standard": (1, 0.0)}, work)


def run_fireants(work: Path) -> Iterator[Figure]:
    yield from _beside("fireants", "FireANTs", {"standard": (1, 0.0)}, work)


def run_elastix(work: Path) -> Iterator[Figure]:
    yield from _beside("elastix", "elastix", {"standard": (1, 0.0)}, work)


def run_alone(work: Path) -> Iterator[Figure]:
    """Each quality without a peer, and what a second thread gains."""
    pairs, found = _pairs(work), {}
    for quality in QUALITIES:
        found[quality] = result = _summary([_our_pair(pair, quality) for pair in pairs])
        yield Figure(quality, _describe(result), "", "folding under 0.01%")
        yield Figure(f"{quality}, forward then inverse", result["round_trip"], "voxel", "under 0.1")
    alone, together = (
        _summary([_our_pair(pair, "standard", 1) for pair in pairs]),
        found["standard"],
    )
    same = "the same result" if alone["sum"] == together["sum"] else "A DIFFERENT RESULT"
    gain = alone["seconds"] / together["seconds"]
    yield Figure("standard, all threads against 1", gain, "times", "1.75", same)


def _beside(
    peer: str, name: str, targets: dict[str, tuple[int, float]], work: Path
) -> Iterator[Figure]:
    """`targets` gives how many times faster each quality should be, and the Dice it should add."""
    pairs = _pairs(work)
    theirs = _summary(
        [_peer_pair(peer, pair, work / f"{peer}-{n}") for n, pair in enumerate(pairs)]
    )
    yield Figure(name, _describe(theirs), note=f"{len(pairs)} of {len(scores.PAIRS)} pairs")
    for quality, (times, margin) in targets.items():
        ours = _summary([_our_pair(pair, quality) for pair in pairs])
        yield Figure(quality, _describe(ours), "", f"Dice {theirs['dice'] + margin:.3f}")
        faster = theirs["seconds"] / ours["seconds"]
        yield Figure(f"{quality}, faster than {name}", faster, "times", str(times))


def _pairs(work: Path) -> list[Pair]:
    chosen = os.environ.get("ATLASMITH_PAIRS", "1,2,3").split(",")
    if not set(chosen) <= {"1", "2", "3"}:
        raise SystemExit("ATLASMITH_PAIRS lists pairs from 1 to 3, as in 1,3.")
    pairs = (scores.PAIRS[int(number) - 1] for number in chosen)
    return [(*_cropped(fixed, work), *_cropped(moving, work)) for fixed, moving in pairs]


def _cropped(subject: int, work: Path) -> tuple[Path, Path]:
    """Copies of a scan and its regions without the empty space, on which peers would lose time."""
    copies = work / f"{subject}.nii.gz", work / f"{subject}_regions.nii.gz"
    folder = data_folder() / "oasis-volumes"
    scan, regions = (nibabel.load(folder / f"{subject}_{kind}.nii.gz") for kind in ("SS", "glm"))
    voxels = np.argwhere((np.asarray(scan.dataobj) > 0) | (np.asarray(regions.dataobj) > 0))
    low, high = (voxels.min(axis=0) - _MARGIN).clip(0), voxels.max(axis=0) + 1 + _MARGIN
    for image, copy in zip((scan, regions), copies, strict=True):
        image.slicer[tuple(map(slice, low, high))].to_filename(copy)
    return copies


def _summary(results: list[dict[str, float]]) -> dict[str, float]:
    means = {name: float(np.mean([r[name] for r in results])) for name in results[0]}
    return means | {"peak": max(result["peak"] for result in results)}


def _describe(result: dict[str, float]) -> str:
    return "{seconds:.2f} s, Dice {dice:.3f}, folding {folding:.4f}%, {peak:.2f} GB".format(
        **result
    )


def _our_pair(pair: Pair, quality: str, count: int | None = None) -> dict[str, float]:
    return isolated.call("pairs:ours", pair, quality, count)


def ours(pair: Pair, quality: str, count: int | None) -> dict[str, float]:
    fixed_file, truth, moving_file, regions = pair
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


def _peer_pair(peer: str, pair: Pair, folder: Path) -> dict[str, float]:
    fixed_file, truth, moving_file, regions = pair
    folder.mkdir()
    target, arguments = read_image(fixed_file), [fixed_file, moving_file, regions, folder]
    if peer == "convexadam":
        affine = register(target, read_image(moving_file), linear=True).fixed_to_moving.affine
        arguments.append((_TO_LPS @ affine @ _TO_LPS).tolist())
    python = peers.python("ants" if peer == "greedy" else peer)
    result = isolated.call(f"peer_jobs:{peer}_pair", *arguments, python=python)
    lps = np.asarray(nibabel.load(next(folder.glob("warp.nii*"))).dataobj)[:, :, :, 0]
    warp = Transform(field=Field(target.grid, np.moveaxis(lps * [-1, -1, 1], -1, 0)))
    warped = read_segmentation(folder / "regions.nii")
    dice = mean_dice(read_segmentation(truth), warped)
    return result | {"dice": dice, "folding": scores.folding(warp, target)}
