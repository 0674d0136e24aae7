"""Pairs of raw heads, and whether failures are told from good registrations."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasmith import Image, read_image, read_segmentation, register
from atlasmith.analysis.pair.register import prepare_for_pair, register_prepared
from atlasmith.core.geometry.affines import affine_map
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.regions.segment import mean_dice
from atlasmith.registration.checks import judge, second_opinion
from atlasmith.registration.poses import centroid
from atlasmith.registration.scan import Scan
from benchmarks.figures import Figure, data_folder

_SETS = {
    "ixi-heads": "T1/*.nii.gz",
    "oasis-slices": "*/slice_norm.nii.gz",
    "hippocampus": "images/*.nii.gz",
}


def mask_dice(fixed: Image, moving: Image, fixed_to_moving: Transform) -> float:
    """The Dice of two masks, where both images have voxels."""
    coordinates = fixed_to_moving.coordinates(fixed.grid, moving.grid)
    warped = sample(moving.data > 0, coordinates, 0, fill=np.nan)
    ours, theirs = fixed.data[np.isfinite(warped)] > 0, warped[np.isfinite(warped)] > 0
    return float(2 * (ours & theirs).sum() / max(ours.sum() + theirs.sum(), 1))


def run_heads(work: Path) -> Iterator[Figure]:
    files = sorted(data_folder().glob("other-heads/*_T1w.nii.gz"))
    for name, turned in (("as scanned", False), ("each turned at random", True)):
        heads = []
        for seed, file in enumerate(files):
            turn = Rotation.random(random_state=seed).as_matrix() if turned else np.eye(3)
            move = affine_map(turn, np.zeros(3), np.zeros(3))
            image, mask = (
                Image(one.data, move @ one.affine)
                for one in map(read_image, (file, str(file).replace("_T1w", "_mask")))
            )
            heads.append((prepare_for_pair(image), mask))
        dice, flagged = [], 0
        for (fixed, truth), (moving, mask) in itertools.permutations(heads, 2):
            transform, check = register_prepared(fixed, moving)
            dice.append(mask_dice(truth, mask, transform))
            flagged += check.doubt is not None
        note = f"mean {np.mean(dice):.3f}; {flagged} flagged"
        yield Figure(f"the worst of {len(dice)} pairs, {name}", min(dice), "Dice", "0.93", note)


def run_ixi(work: Path, count: int = 6) -> Iterator[Figure]:
    """Pairs of raw heads against the same pairs stripped by their true masks, by their regions."""
    subjects = []
    for file in sorted(data_folder().glob("ixi-heads/T1/*.nii.gz"))[: 2 * count]:
        name = file.name.replace("_T1.", "_T1_DLMUSE.")
        subjects.append((read_image(file), read_segmentation(file.parents[1] / "DLMUSE" / name)))
    dice: dict[bool, list[float]] = {False: [], True: []}
    for pair in zip(subjects[::2], subjects[1::2], strict=True):
        for stripped, scores in dice.items():
            fixed, moving = (
                Image(i.data * (r.data > 0), i.affine) if stripped else i for i, r in pair
            )
            warped = register(fixed, moving).warp_segmentation(pair[1][1], nearest=True)
            scores.append(mean_dice(pair[0][1], warped))
    raw, brains = (float(np.mean(scores)) for scores in dice.values())
    yield Figure(f"{count} pairs of raw heads", raw, "Dice", f"{brains - 0.01:.3f}")
    yield Figure("their stripped brains", brains, "Dice")


def knee(seed: int) -> Image:
    """Two bones that meet in a joint, with a kneecap, in a cylinder of muscle and fat."""
    rng = np.random.default_rng(seed)
    x, y, z = np.mgrid[-90:90:3.0, -90:90:3.0, -90:90:3.0]
    girth, radius = rng.uniform(50, 70), np.hypot(x, 0.9 * y)
    bone = np.hypot(x, y - 5) / (18 + 16 * np.exp(-((z / 28) ** 2)))
    cap = (x / 16) ** 2 + ((y - girth + 14) / 8) ** 2 + ((z - 22) / 18) ** 2 < 1
    parts = [cap, (bone < 0.85) & (np.abs(z) > 5), bone < 1, radius < girth - 9, radius < girth]
    data = np.select(parts, [0.85, 0.9, 0.1, 0.45, 0.95]) * rng.normal(1, 0.05, x.shape)
    return Image(data.astype(np.float32), np.diag([3.0, 3.0, 3.0, 1.0]))


def noise(scan: Scan, seed: int) -> Image:
    """Noise of some grain, within a scan's own outline."""
    data = np.random.default_rng(seed).normal(size=scan.grid.shape)
    data = ndimage.gaussian_filter(data, seed % 3)
    data = np.clip(0.7 + 0.2 * data / data.std(), 0.1, None) * (scan.image.data > 0)
    return Image(data.astype(np.float32), scan.grid.affine)


def half(scan: Scan, seed: int) -> Image:
    """A whole head, blanked on one side of a plane through its brain's centre."""
    image, axis = (scan.head or scan).image, seed % 3
    middle = int(image.grid.to_voxels(centroid(scan))[axis])
    data = image.data.copy()
    np.moveaxis(data, axis, 0)[np.s_[middle:] if seed % 2 else np.s_[:middle]] = 0
    return Image(data, image.affine)


def run(work: Path, heads: int = 6, others: int = 60) -> Iterator[Figure]:
    """Neighbours in each data set are registered; failures are planted in the heads."""
    flags: dict[str, list[bool]] = {}
    for name, pattern in _SETS.items():
        files = sorted((data_folder() / name).glob(pattern))[
            -(heads if "head" in name else others) :
        ]
        scans = [prepare_for_pair(read_image(file)) for file in files]
        for seed, (fixed, moving) in enumerate(zip(scans, scans[1:] + scans[:1], strict=True)):
            transform, check = register_prepared(fixed, moving, None)
            found = {f"good pairs of {name}": check}
            if name == "ixi-heads":
                rng, centre = np.random.default_rng(seed), centroid(fixed)
                axis = rng.normal(size=3)
                angle = rng.uniform(20, 180) * axis / np.linalg.norm(axis)
                turn = affine_map(Rotation.from_rotvec(angle, True).as_matrix(), centre, centre)
                wrong = fixed, moving, transform.affine @ turn
                found["forced wrong poses"] = second_opinion(*wrong, judge(*wrong))
                planted = {
                    "knees": knee(seed),
                    "noise": noise(moving, seed),
                    "half heads": half(moving, seed),
                }
                for kind, image in planted.items():
                    found[kind] = register_prepared(fixed, prepare_for_pair(image), None)[1]
            for kind, one in found.items():
                flags.setdefault(kind, []).append(one.doubt is not None)
    for kind, marks in flags.items():
        target = "under 2" if kind.startswith("good") else "95"
        yield Figure(f"{len(marks)} {kind}, flagged", 100 * float(np.mean(marks)), "%", target)
