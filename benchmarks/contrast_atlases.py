"""Atlases of further contrasts: a simulated one that was moved, and the real ones of MS visits."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from atlasmith import Image, Study, read_image, register
from atlasmith.core.geometry.affines import affine_map
from atlasmith.core.geometry.grids import subgrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, apply_affine
from atlasmith.pipeline.results import Results
from atlasmith.prepare.intensity import prepare
from benchmarks.contrasts import published, remapped
from benchmarks.figures import Figure, data_folder
from benchmarks.rehearsal import rehearse

_NOISE = 0.02  # Of the brightest fluid.
_ROOM = 25  # Voxels around the brain, for it to move in.


def run(work: Path) -> Iterator[Figure]:
    rehearse()
    table = data_folder() / "oasis-volumes" / "subjects.csv"
    start = _clocks()
    with Study.create(work / "study", table, clusters=2) as study:
        clusters = study.build()
        alone = _clocks() - start
        moves = {
            one.id: _simulate(one.image, n, work) for n, one in enumerate(study.state.subjects)
        }
        start = _clocks()
        moved = _with_contrast(study, work, "moved")
        added = _clocks() - start
        unmoved = _with_contrast(study, work, "unmoved")
        gaps = [
            _gaps(*(one.atlas(one.clusters()[c.id], "T2w").image for one in (unmoved, moved)))
            for c in clusters
        ]
        misses = [
            _miss(moved, id, "T2w", points := _brain(moved, id), apply_affine(move, points))
            for id, move in moves.items()
        ]
    note = (
        f"the mean over the brain in the worse atlas; 99% within {max(g[1] for g in gaps):.2f} mm"
    )
    yield Figure("moved against unmoved copies", max(gaps)[0], "mm", "0.3", note)
    yield Figure(
        "the worst subject's pose", max(misses), "mm", note=f"mean {np.mean(misses):.2f} mm"
    )
    note = f"{added[0]:.0f} s on {alone[0]:.0f} s; {100 * added[1] / alone[1]:.0f}% in CPU time"
    yield Figure("time that a second contrast adds", 100 * added[0] / alone[0], "%", "50", note)


def run_visits(work: Path) -> Iterator[Figure]:
    with Study.create(work / "study", data_folder() / "ms-visits", clusters=1) as study:
        results = study.results()
        for name, theirs in (("T2w", "T2W"), ("FLAIR", "FLAIR")):
            misses = []
            for subject in study.state.subjects:
                points, visit = _brain(results, subject.id), subject.image.rpartition("_")[0]
                truth = published(visit, theirs, points)
                misses.append(_miss(results, subject.id, name, points, truth))
            note = "from the publishers' affine; the mean over the brain, in the worst visit"
            yield Figure(f"{name} in a study", max(misses), "mm", note=note)


def _clocks() -> Array:
    return np.array([time.perf_counter(), time.process_time()])


def _simulate(file: str, seed: int, work: Path) -> Array:
    """Write a T2-like scan as it lies, and resampled after a move. Each has noise of its own."""
    rng, image = np.random.default_rng(seed), remapped(read_image(file), "like T2")
    inside = np.argwhere(image.data > 0)
    grid = subgrid(image.grid, inside.min(axis=0) - _ROOM, inside.max(axis=0) + _ROOM)
    directions = rng.normal(size=(2, 3))
    axis, shift = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    degrees, millimetres = rng.uniform(5, 10, 2)
    turn = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
    move = affine_map(turn, grid.centre, grid.centre + millimetres * shift)
    for name, pose in (("unmoved", np.eye(4)), ("moved", move)):
        data = Transform(np.linalg.inv(pose)).resample(image, grid, order=3).data
        data[data > 0] += rng.normal(0, _NOISE, np.count_nonzero(data > 0))
        scan = np.rint(1000 * data.clip(min=0)).astype(np.int16)
        Image(scan, grid.affine).save(work / f"{name}-{seed}.nii.gz")
    return move


def _with_contrast(study: Study, work: Path, name: str) -> Results:
    """The built study with a T2w for each subject, and with its atlases of that made."""
    subjects = tuple(
        replace(subject, contrasts={"T2w": str(work / f"{name}-{number}.nii.gz")})
        for number, subject in enumerate(study.state.subjects)
    )
    results = study.results(replace(study.state, subjects=subjects))
    for cluster in results.clusters():
        results.atlas(cluster, "T2w")
    return results


def _brain(results: Results, subject: str) -> Array:
    scan = results.subjects().scan(subject)
    return scan.grid.to_world(np.argwhere(scan.image.data > 0)[::500])


def _miss(results: Results, subject: str, contrast: str, points: Array, truth: Array) -> float:
    """Raises if the contrast was left out."""
    found = apply_affine(results.contrasts().fit(subject, contrast).pose, points)
    return float(np.linalg.norm(found - truth, axis=1).mean())


def _gaps(first: Image, second: Image) -> tuple[float, float]:
    """How far a deformable registration moves the brain: the mean, and the 99th percentile."""
    brain = prepare(first)
    points = brain.grid.to_world(np.argwhere(brain.image.data > 0.1)[::50])
    moved = register(first, second, brain="off").fixed_to_moving.map_points(points)
    lengths = np.linalg.norm(moved - points, axis=1)
    return float(lengths.mean()), float(np.percentile(lengths, 99))
