"""The generative model: placing, synthesizing, the fit, outliers, and the time for a new volume."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import atlasmith
from atlasmith import Study
from atlasmith.analysis.new_scan import batch
from atlasmith.core.grid import Array
from atlasmith.manifold.distances import kth_distances
from atlasmith.manifold.fit import left_out_distances
from atlasmith.manifold.generative import place_by_regression
from benchmarks import ageing
from benchmarks.figures import Figure, data_folder


def run(work: Path) -> Iterator[Figure]:
    yield from _slices(work)
    yield from _volumes(work)


def _slices(work: Path) -> Iterator[Figure]:
    with Study.create(work / "slices", data_folder() / "oasis-slices" / "subjects.csv") as study:
        subjects, ages = study.state.subjects, ageing.ages_of(study)
        held = np.zeros(len(ages), bool)
        held[np.random.default_rng(0).permutation(len(ages))[:50]] = True
        study.exclude(subjects[row].id for row in np.flatnonzero(held))
        scans = [subjects[row].image for row in np.flatnonzero(held)]
        yield from _placing(study, scans, ages[held])
        yield from _lesions(study, scans[:10], work)
        study.include(subject.id for subject in subjects)
        yield from _fit(study)
        yield _ventricles(study)


def _placing(study: Study, scans: list[str], their_ages: Array) -> Iterator[Figure]:
    cohort, ages = study.map(), ageing.ages_of(study)
    built = ageing.age_r2(cohort.embedding, ages)
    placements = [study.place(scan) for scan in scans]
    distances = [batch.admit(study.results(), scan, None).distances for scan in scans]
    ways = {
        "geodesics": np.array([placement.coordinates for placement in placements]),
        "kernel regression": np.array([place_by_regression(cohort.manifold, d) for d in distances]),
    }
    for way, placed in ways.items():
        spread = placed[:, 0].std() / cohort.embedding[:, 0].std()
        yield Figure(
            f"Age of 50 held-out slices, placed by {way}",
            ageing.predicted_r2(cohort.embedding, ages, placed, their_ages),
            "R²",
            f">= {built - 0.07:.3f}" if way == "geodesics" else "",
            f"built subjects {built:.3f}; x1 has {spread:.0%} of their spread",
        )
    flagged = sum(placement.outlier is not None for placement in placements)
    yield Figure("Held-out slices taken for outliers", f"{flagged} of {len(scans)}")
    again = study.place(study.state.included[0].image).coordinates
    shift = np.linalg.norm(again - cohort.embedding[0]) / cohort.embedding[:, 0].std()
    yield Figure("A subject placed again: its shift", f"{shift:.0e}", "of x1's spread", "0")


def _lesions(study: Study, scans: list[str], work: Path) -> Iterator[Figure]:
    path = work / "odd.nii.gz"
    for name, brightness in ("dark", 0.1), ("grey", 0.5), ("bright", 1.4):
        placements = []
        for scan in scans:
            ageing.write_lesion(scan, path, brightness)
            placements.append(study.place(path))
        yield Figure(
            f"Slices with a {name} 4 cm lesion found to be outliers",
            f"{sum(p.outlier is not None for p in placements)} of {len(scans)}",
            note=f"median percentile {np.median([p.percentile for p in placements]):.0f}",
        )
    ageing.write_no_brain(path)
    yield Figure("A picture that is no brain", study.place(path).outlier or "not an outlier")


def _fit(study: Study) -> Iterator[Figure]:
    fit, manifold = study.results().fit(), study.map().manifold
    yield Figure(
        "Leave-one-out projection error at dimension 3",
        float(fit.projection_error[2]),
        target="< 1",
        note=f"PCA {fit.pca_error[2]:.3f}, the plain mean {fit.mean_error:.3f}",
    )
    some = np.arange(0, manifold.size, 20)
    unit = kth_distances(manifold.distances, 1)[some].mean()
    kept, refitted = (left_out_distances(manifold, some, [3], way) for way in (False, True))
    yield Figure(
        f"The same for {len(some)} subjects, Isomap run again without each",
        float(refitted.mean() / unit),
        note=f"with the coordinates kept: {kept.mean() / unit:.3f}",
    )
    residuals = ", ".join(f"{residual:.2f}" for residual in fit.isomap_residual[:5])
    yield Figure("Suggested dimension", str(fit.suggested_dimension), note=f"residuals {residuals}")


def _ventricles(study: Study) -> Figure:
    found = [study.synthesize(where={"age": age}).segmentation for age in (20, 40, 60, 75, 90)]
    areas = [ageing.ventricle_area(regions) for regions in found if regions]
    before, after = (areas[2] - areas[0]) / 40, (areas[4] - areas[2]) / 30
    return Figure(
        "Synthesized ventricles at 20, 40, 60, 75 and 90",
        ", ".join(f"{area:.0f}" for area in areas),
        "mm²",
        "growing, faster after 60",
        f"{before:.1f} a year before 60, {after:.1f} after",
    )


def _volumes(work: Path) -> Iterator[Figure]:
    table = data_folder() / "oasis-volumes" / "subjects.csv"
    with Study.create(work / "volumes", table) as study:
        split = study.state.covariate("split")
        study.exclude(id for id, part in split.items() if part != "train")
        study.build()
        fixed = study.state.included[0].image
        scan = next(study.state.subject(id).image for id, part in split.items() if part == "test")
        start = time.perf_counter()
        atlasmith.register(atlasmith.read_image(fixed), atlasmith.read_image(scan))
        pair = time.perf_counter() - start
        for name, work_on in ("Placing", study.place), ("Placing and segmenting", study.segment):
            start = time.perf_counter()
            work_on(scan)
            seconds = time.perf_counter() - start
            yield Figure(f"{name} a 1 mm scan", seconds / pair, "pairs", "<= 3", f"{seconds:.1f} s")
