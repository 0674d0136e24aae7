"""Atlases from segmentations and from point sets: Rathi's tables 2 and V, accuracy and cost."""

from __future__ import annotations

import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from atlasmith import Segmentation, align_segmentations, read_points, read_segmentation
from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.io.points import write_points
from atlasmith.shapes.segmentations.alignment import SegmentationAlignment
from benchmarks.figures import Figure, data_folder

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import shape_cohorts as known

_METHODS = {
    "none": "descent alone",
    "composed": "composed plus descent",
    "pairs": "coarse plus descent",
}
_PAPER = {"none": "11.71 and 7.62", "composed": "8.27 and 6.57", "pairs": "7.95 and 6.52"}


def run(work: Path) -> Iterator[Figure]:
    data = data_folder()
    with (data / "oasis-volumes" / "subjects.csv").open() as table:
        ids = [row["id"] for row in csv.DictReader(table) if not row["rescan_of"]]
    tissues, regions = (
        [data / "oasis-volumes" / f"{id}_{kind}.nii.gz" for id in ids]
        for kind in ("classified", "glm")
    )
    hippocampi = sorted((data / "hippocampus" / "labels").glob("*.nii.gz"))
    yield from callosum(sorted((data / "callosum").glob("*.lpts")), work)
    seconds, _ = _command("mean-shape", hippocampi[:30], work / "surfaces")
    yield Figure("Mean of 30 hippocampus surfaces", seconds, "s", "< 60", "the whole command")
    yield from volumes(tissues, regions, work)
    yield from hippocampus(hippocampi)


def callosum(files: Sequence[Path], work: Path) -> Iterator[Figure]:
    outlines, rng = [read_points(path) for path in files], np.random.default_rng(0)
    spoilt = [work / f"{path.stem}.csv" for path in files]
    for outline, path in zip(outlines, spoilt, strict=True):
        write_points(known.spoilt(outline, rng, even=False), path)
    seconds, _ = _command("mean-shape", spoilt, work / "callosum")
    error = known.outline_error(read_points(work / "callosum/mean.csv"), known.procrustes(outlines))
    note = "60 to 160 random points an outline, and 10% strays"
    yield Figure(
        "Callosum mean from the Procrustes mean", 100 * error, "% of length", "< 0.6", note
    )
    yield Figure("Callosum mean", seconds, "s", "< 10", "the whole command")


def volumes(tissues: Sequence[Path], regions: Sequence[Path], work: Path) -> Iterator[Figure]:
    """The coarse start runs as the command; the paper's other two, on the tissue maps alone."""
    for name, files in (("tissue maps", tissues), ("140-region maps", regions)):
        title, timed = f"{len(files)} {name} at 1 mm", files is tissues
        seconds, peak = _command("align-segmentations", files, work / name)
        yield Figure(f"Aligning {title}", seconds, "s", "< 120" * timed, "the whole command")
        yield Figure(f"Aligning {title}, peak memory", peak / 1e9, "GB", "" if timed else "< 3")
        record = json.loads((work / name / "alignment.json").read_text())
        shares = record["misaligned"]
        yield _misaligned(title, "", shares["before"], shares["foreground_before"])
        yield _misaligned(
            title, "pairs", shares["after"], shares["foreground_after"], record["rounds"]
        )
    for start in ("composed", "none"):
        result = align_segmentations(tissues, start=start)
        yield _after(f"{len(tissues)} tissue maps at 1 mm", start, result)


def hippocampus(files: Sequence[Path]) -> Iterator[Figure]:
    subjects, title = [read_segmentation(path) for path in files], f"{len(files)} hippocampi"
    for start in _METHODS:
        result = align_segmentations(subjects, start=start)
        yield _after(title, start, result)
    yield _misaligned(title, "", result.before.of_image.mean(), result.before.of_foreground.mean())
    for name, quality in result.compare_representations().qualities.items():
        for region, dice in zip(("anterior", "posterior"), quality.dice.T, strict=True):
            note = f"variance {np.nanvar(dice):.4f}; left out, 99% of the variance (table V)"
            yield Figure(f"PCA of {name}, {region} hippocampus", np.nanmean(dice), "Dice", "", note)

    yield from planted(subjects[0])


def planted(source: Segmentation) -> Iterator[Figure]:
    """Resampling a copy loses detail that no map brings back, so the true maps are scored too."""
    for how, resample in (("in the header", False), ("by nearest neighbour", True)):
        rng, angles = np.random.default_rng(0), np.linspace(0, 90, 8)
        pairs = [known.planted(source, rng, angle, resample=resample) for angle in angles]
        result = align_segmentations(copy for copy, _ in pairs)
        grid, to_source = result.grid, np.linalg.solve(pairs[-1][1], result.transforms[-1].affine)
        ideal = [
            warp_segmentation(copy, Transform(true @ to_source).coordinates(grid, copy.grid), grid)
            for copy, true in pairs
        ]
        found, best = (
            np.mean([known.dice(result.segmentation, one) for one in group])
            for group in (result.aligned, ideal)
        )
        note = f"each copy with the mean, turned by up to 90 degrees; the true maps give {best:.3f}"
        yield Figure(f"Affine maps planted {how}", found, "Dice", ">= 0.95", note)
    before, after = (
        np.mean([np.count_nonzero(one.data) * one.grid.voxel_volume for one in group])
        for group in ([copy for copy, _ in pairs], result.aligned)
    )
    yield Figure("Change in the copies' mean volume", 100 * abs(after / before - 1), "%", "< 3")


def _after(title: str, start: str, result: SegmentationAlignment) -> Figure:
    shares = result.after.of_image.mean(), result.after.of_foreground.mean()
    return _misaligned(title, start, *shares, result.rounds)


def _misaligned(title: str, start: str, image: float, foreground: float, rounds: int = 0) -> Figure:
    note = f"{foreground:.1%} of the foreground"
    if start:
        note += f"; {rounds} rounds; the paper's own two cohorts: {_PAPER[start]}"
    return Figure(
        f"Misaligned, {title}, {_METHODS.get(start, 'before')}", float(100 * image), "%", "", note
    )


def _command(name: str, files: Sequence[Path], output: Path) -> tuple[float, int]:
    """The seconds and the peak bytes of a run of the command line."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "atlasmith_app.cli", name, *files, "-o", output]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"atlasmith {name} failed.")
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
