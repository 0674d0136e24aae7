"""Tissues beside ANTsPy's Atropos, lesions, rescans, and how even white matter is left."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

from atlasmith import Study, read_image, read_segmentation
from atlasmith.analysis.new_scan.preparation import prepare_files
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.prepare.bias_field import bias_field
from atlasmith.prepare.intensity import prepare
from atlasmith.prepare.tissues import tissues
from benchmarks import isolated, peers, scores
from benchmarks.figures import Figure, data_folder

_AS_CLASSIFIED = np.array([0, 2, 3, 1, 3])  # `_classified` and Atropos number from dark to bright.
# DLMUSE's white matter: the stem, the cerebellum, and the temporal, occipital, frontal, parietal.
WHITE = ((35,), (40, 41), (87, 88), (83, 84), (81, 82), (85, 86))


def run(work: Path, count: int | None = None) -> Iterator[Figure]:
    """`count` takes only the first scans of each data set."""
    ours, theirs = [], []
    for row in scores.cohort(data_folder() / "oasis-volumes", "test")[:count]:
        truth = read_segmentation(row["image"].replace("_SS", "_classified"))
        start = time.perf_counter()
        found = tissues(prepare(read_image(row["image"])))
        seconds = time.perf_counter() - start
        found_there = Transform().resample(found, truth.grid, order=0).data.astype(int)
        ours.append([*_dice(_AS_CLASSIFIED[found_there], truth.data), seconds])
        path = work / f"{row['id']}.nii.gz"
        peer = isolated.call("peer_jobs:atropos", row["image"], path, python=peers.python())
        theirs.append([*_dice(read_segmentation(path).data, truth.data), peer["seconds"]])
    for name, results, target in (("Atropos", theirs, ""), ("Atlasmith", ours, "0.88")):
        (grey, white, seconds), worst = np.mean(results, axis=0), np.min(results, axis=0)
        note = f"the worst {worst[0]:.3f}; {seconds:.1f} s a scan"
        yield Figure(f"{name}, grey matter", grey, "Dice", target, note)
        yield Figure(f"{name}, white matter", white, "Dice", target, f"the worst {worst[1]:.3f}")
    yield _evenness(count)


def run_lesions(work: Path) -> Iterator[Figure]:
    for patient in ("patient19", "patient07"):
        t1, flair, truth = (
            data_folder() / f"ms-lesions/{patient}_{name}.nii.gz"
            for name in ("T1w", "FLAIR", "lesion")
        )
        drawn = read_image(truth).data > 0
        for name, second in (("T1", None), ("FLAIR", flair)):
            list(prepare_files(t1, work / name, flair=second))
            found = read_image(work / name / f"{patient}_T1w_lesions.nii.gz").data > 0
            note = f"{found.sum() / 1000:.1f} ml of {drawn.sum() / 1000:.1f}"
            dice = 2 * (found & drawn).sum() / (found.sum() + drawn.sum())
            yield Figure(f"{patient}'s lesions, from {name}", dice, "Dice", note=note)


def run_rescans(work: Path) -> Iterator[Figure]:
    os.environ["TEMPLATEFLOW_HOME"] = str(data_folder() / "templateflow")
    rows = {row["id"]: row for row in scores.cohort(data_folder() / "oasis-volumes")}
    pairs = [(id, row["rescan_of"]) for id, row in rows.items() if row["rescan_of"]]
    scans = [rows[id]["image"] for pair in pairs for id in pair]
    with Study.create(work / "rescans", scans, parcellation="CerebrA", clusters=1) as study:
        sizes = {(row["id"][:4], row["name"]): row["volume_mm3"] for row in study.volumes()}
    for name in ("Hippocampus", "Amygdala", "Caudate", "Putamen", "Thalamus"):
        both = [
            [sizes[id, f"Left {name}"] + sizes[id, f"Right {name}"] for id in pair]
            for pair in pairs
        ]
        apart = np.ptp(both, axis=1) / np.mean(both, axis=1)
        yield Figure(f"two rescans, {name.lower()}", 100 * apart.mean(), "% apart", "1")


def _dice(found: Array, truth: Array) -> list[float]:
    pairs = ((found == tissue, truth == tissue) for tissue in (2, 3))
    return [2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs]


def _evenness(count: int | None) -> Figure:
    folder, medians = data_folder() / "ixi-heads", []
    for path in sorted((folder / "T1").iterdir())[:count]:
        image = read_image(path)
        regions = read_image(folder / "DLMUSE" / path.name.replace("_T1", "_T1_DLMUSE")).data
        parts = [ndimage.binary_erosion(np.isin(regions, ids)) for ids in WHITE]
        both = image.data, image.data / bias_field(image, regions > 0)
        found = np.array([[np.median(data[part]) for part in parts] for data in both])
        medians.append(found / found.mean(axis=1, keepdims=True))
    raw, corrected = 100 * np.ptp(np.mean(medians, axis=0), axis=1)
    return Figure("white matter, brightest less darkest", corrected, "%", "5", f"raw {raw:.0f}%")
