"""Whole cohorts with the default settings: speed, threads, memory and other scans."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from atlasmith import Image, Study, read_image, read_segmentation, register
from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.threads import threads
from atlasmith.regions.segment import mean_dice
from benchmarks import isolated, scores
from benchmarks.figures import Figure, data_folder
from benchmarks.rehearsal import rehearse


def run(work: Path) -> Iterator[Figure]:
    table = data_folder() / "oasis-slices" / "subjects.csv"
    both, one = (isolated.call("cohorts:build", table, work / f"slices-{n}", n) for n in (None, 1))
    yield Figure("414 slices, files to embedding", both["embedding"], "s", "20")
    yield Figure("to two finished atlases", both["atlases"], "s", "45", f"{both['peak']:.2f} GB")
    same = "the same result" if both["sum"] == one["sum"] else "A DIFFERENT RESULT"
    yield Figure("all threads against 1", one["atlases"] / both["atlases"], "times", "1.7", same)

    for name, target in (("oasis-volumes", "under 3"), ("hippocampus", "")):
        table = data_folder() / name / "subjects.csv"
        built = isolated.call("cohorts:build", table, work / name, None, work / f"{name}-export")
        note = "{embedding:.0f} s to the embedding, {atlases:.0f} s to two atlases".format(**built)
        yield Figure(f"{name}, built and exported", built["peak"], "GB", target, note)
    yield _rescans(work / "oasis-volumes")
    yield from _other_voxels()


def build(
    table: str, folder: str, count: int | None, export: str | None = None
) -> dict[str, float]:
    rehearse()
    with threads(count):
        start = time.perf_counter()
        with Study.create(folder, table, clusters=2) as study:
            cohort = study.map()
            embedding = time.perf_counter() - start
            clusters = study.build()
            atlases = time.perf_counter() - start
            arrays = [cohort.embedding, *(study.atlas(cluster).image.data for cluster in clusters)]
            if export:
                study.export(export)
    total = sum(float(np.abs(array).sum(dtype=float)) for array in arrays)
    return {"embedding": embedding, "atlases": atlases, "sum": total}


def _rescans(folder: Path) -> Figure:
    rescans = [row for row in scores.cohort(data_folder() / "oasis-volumes") if row["rescan_of"]]
    with Study.open(folder) as study:
        cohort = study.map()
    nearest = np.argsort(cohort.manifold.distances, axis=1)[:, 1]
    right = sum(cohort.ids[nearest[cohort.ids.index(r["id"])]] == r["rescan_of"] for r in rescans)
    return Figure("rescans nearest to their own subject", f"{right} of {len(rescans)}", "", "all")


def _other_voxels() -> Iterator[Figure]:
    """Pairs whose scans are small crops, or were made coarser. Dice is on the true, fine grid."""
    crops = scores.cohort(data_folder() / "hippocampus")[:20]
    volumes = {int(row["id"]): row for row in scores.cohort(data_folder() / "oasis-volumes")}
    pairs = [(volumes[fixed], volumes[moving]) for fixed, moving in scores.PAIRS]
    for name, rows, factor in (
        ("10 hippocampus pairs", list(zip(crops[::2], crops[1::2], strict=True)), [1, 1, 1]),
        ("the three pairs at 2 mm", pairs, [2, 2, 2]),
        ("the three pairs in 5 mm slices", pairs, [1, 1, 5]),
    ):
        seconds, dice, affine, folded = np.mean([_pair(*pair, factor) for pair in rows], axis=0)
        note = f"affine alone {affine:.3f}; {seconds:.2f} s; folding {folded:.4f}%"
        yield Figure(f"{name}, Dice", dice, "", "", note)


def _pair(fixed: dict[str, str], moving: dict[str, str], factor: list[int]) -> list[float]:
    def coarsened(image: Image) -> Image:
        grid = regrid(image.grid, np.array(factor, float))
        return Image(resize(image.data, image.grid, grid, blur=0.35), grid.affine)

    target, source = (coarsened(read_image(row["image"])) for row in (fixed, moving))
    truth = read_segmentation(fixed["segmentation"])
    regions = read_segmentation(moving["segmentation"])
    start = time.perf_counter()
    result = replace(register(target, source), fixed_grid=truth.grid)
    seconds = time.perf_counter() - start
    linear = replace(result, fixed_to_moving=Transform(result.fixed_to_moving.affine))
    dice = [mean_dice(truth, r.warp_segmentation(regions, nearest=True)) for r in (result, linear)]
    return [seconds, *dice, scores.folding(result.fixed_to_moving, target)]
