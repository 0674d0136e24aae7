"""Registration across contrasts: the three pairs with remapped intensities, and real visits."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from atlasmith import Image, read_image, read_segmentation, register
from atlasmith.analysis.pair.register import prepare_for_pair, register_prepared
from atlasmith.core.geometry.affines import affine_map
from atlasmith.core.grid import Array, apply_affine
from atlasmith.regions.segment import mean_dice
from benchmarks import isolated, peers, scores
from benchmarks.figures import Figure, data_folder

CURVES = {
    "inverted": ((0, 0.02, 1.15), (0, 1.15, 0.1)),
    "like T2": ((0, 0.02, 0.3, 0.65, 1, 1.3), (0, 1, 1, 0.55, 0.35, 0.3)),
    "like FLAIR": ((0, 0.3, 0.65, 1, 1.3), (0, 0.15, 1, 0.7, 0.65)),
}
"""From T1 intensities, with white matter at 1, to those of another contrast."""

_FLIP = np.array([-1.0, -1.0, 1.0])


def remapped(image: Image, curve: str) -> Image:
    white = np.percentile(image.data[image.data > 0], 90)
    return Image(np.interp(image.data / white, *CURVES[curve]).astype(np.float32), image.affine)


def _files(subject: int) -> tuple[Path, Path]:
    folder = data_folder() / "oasis-volumes"
    return folder / f"{subject}_SS.nii.gz", folder / f"{subject}_glm.nii.gz"


def run(work: Path) -> Iterator[Figure]:
    measured: dict[str | None, list[tuple[float, float]]] = {None: [], **{c: [] for c in CURVES}}
    for pair in scores.PAIRS:
        fixed, moving = (read_image(_files(subject)[0]) for subject in pair)
        truth, regions = (read_segmentation(_files(subject)[1]) for subject in pair)
        for curve, rows in measured.items():
            image = remapped(moving, curve) if curve else moving
            start = time.process_time()
            result = register(fixed, image)
            seconds = time.process_time() - start
            rows.append((mean_dice(truth, result.warp_segmentation(regions, True)), seconds))
    same, usual = np.mean(measured.pop(None), axis=0)
    yield Figure("one contrast", same, "Dice", note=f"{usual:.1f} CPU seconds")
    for curve, rows in measured.items():
        dice, seconds = np.mean(rows, axis=0)
        note = f"{seconds / usual:.1f} times the CPU time; at most 3"
        yield Figure(str(curve), dice, "Dice", f"{same - 0.03:.3f}", note)


def run_greedy(work: Path) -> Iterator[Figure]:
    """greedy's normalised mutual information, on the scans of the row `contrasts`."""
    for curve in CURVES:
        rows = []
        for fixed, moving in scores.PAIRS:
            (target, truth), (source, regions) = _files(fixed), _files(moving)
            remapped(read_image(source), curve).save(work / "moving.nii")
            arguments = target, work / "moving.nii", regions, work, "NMI"
            result = isolated.call("peer_jobs:greedy_pair", *arguments, python=peers.python())
            dice = mean_dice(read_segmentation(truth), read_segmentation(work / "regions.nii"))
            rows.append((dice, result["seconds"]))
        dice, seconds = np.mean(rows, axis=0)
        yield Figure(f"greedy NMI, {curve}", dice, "Dice", note=f"{seconds:.0f} s")


def published(visit: str, contrast: str, points: Array) -> Array:
    """Where the publishers' transforms put points of a visit's T1 scan in its T2 or FLAIR."""
    flair_to_t1 = sitk.ReadTransform(f"{visit}_T1W_intrastudy_to_FLAIR.txt")
    chain = [flair_to_t1.GetInverse()]
    if contrast == "T2W":
        chain.insert(0, sitk.ReadTransform(f"{visit}_T2W_intrastudy_to_FLAIR.txt"))
    transform = sitk.CompositeTransform(chain)
    return (
        np.array([transform.TransformPoint(point) for point in (points * _FLIP).tolist()]) * _FLIP
    )


def displaced(centre: Array, seed: int) -> Array:
    """A turn of 20 degrees about `centre` and a shift of 30 mm, in random directions."""
    directions = np.random.default_rng(seed).normal(size=(2, 3))
    axis, shift = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    turn = Rotation.from_rotvec(20 * axis, degrees=True).as_matrix()
    return affine_map(turn, centre, centre + 30 * shift)


def run_visits(work: Path) -> Iterator[Figure]:
    misses: dict[tuple[str, bool], list[float]] = {}
    for seed, file in enumerate(sorted(data_folder().glob("ms-visits/*/*_T1W.nii.gz"))):
        visit, fixed = str(file).removesuffix("_T1W.nii.gz"), prepare_for_pair(read_image(file))
        points = fixed.grid.to_world(np.argwhere(fixed.image.data > 0)[::500])
        for contrast, off in itertools.product(("T2W", "FLAIR"), (False, True)):
            image = read_image(f"{visit}_{contrast}.nii.gz")
            move = displaced(points.mean(axis=0), seed) if off else np.eye(4)
            moving = prepare_for_pair(Image(image.data, move @ image.affine))
            found = register_prepared(fixed, moving, None, "rigid")[0].map_points(points)
            miss = found - apply_affine(move, published(visit, contrast, points))
            misses.setdefault((contrast, off), []).append(np.linalg.norm(miss, axis=1).mean())
    for (contrast, off), means in misses.items():
        name = f"{contrast} to T1" + ", from 20 degrees and 30 mm off" * off
        yield Figure(name, max(means), "mm", "1.5", "the mean over the brain, in the worst visit")
