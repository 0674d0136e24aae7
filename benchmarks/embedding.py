"""The map of the 414 slices: distances, partitions, the papers' tables, and the short cuts."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import linalg, stats

from atlasmith import Study
from atlasmith.atlas.features import DEFAULT_DISTANCE, DISTANCES, PAIRWISE
from atlasmith.atlas.localize import localize
from atlasmith.core.grid import Array
from atlasmith.manifold.distances import nearest
from atlasmith.manifold.embedding import isomap, laplacian_spectrum
from atlasmith.manifold.labelling import next_to_label, propagate_labels
from atlasmith.manifold.model import Manifold, kernel_width
from atlasmith.manifold.partition import normalised_cut
from atlasmith.study import edits
from benchmarks import ageing
from benchmarks.figures import Figure, data_folder

_PROTOCOLS = {"20+20 labels": ">= 0.89", "3+3 labels": ">= 0.87", "20+20+20 labels": ">= 0.78"}
_XIE = {
    ("I", "unsupervised"): "37.3 ± 18.7, 77.0 ± 9.9",
    ("I", "labelled"): "33.7 ± 17.0, 75.3 ± 9.6",
    ("II", "unsupervised"): "30.3 ± 13.9, 67.1 ± 15.2, 79.6 ± 7.3",
    ("II", "labelled"): "30.0 ± 16.9, 54.6 ± 14.9, 77.1 ± 8.5",
}
_GERBER = {
    ("age", "manifold"): "R² 0.82, residual 10.87, F 639.5",
    ("age", "PCA"): "R² 0.82, residual 10.5, F 404.9",
    ("MMSE", "control"): "R² 0.06, residual 3.59, F 15.8",
    ("MMSE", "manifold"): "R² 0.18, residual 3.36, F 50.3",
    ("MMSE", "PCA"): "R² 0.16, residual 3.40, F 43.1",
    ("CDR", "control"): "R² 0.25, residual 0.27, F 144.5",
    ("CDR", "manifold"): "R² 0.36, residual 0.25, F 248.5",
    ("CDR", "PCA"): "R² 0.34, residual 0.26, F 223.9",
}
_PAIRED_SUBJECTS = 46


def run(work: Path) -> Iterator[Figure]:
    with Study.create(work / "slices", data_folder() / "oasis-slices" / "subjects.csv") as study:
        manifold, ages = study.map().manifold, ageing.ages_of(study)
        yield Figure("Age on x1..x3", ageing.age_r2(manifold.embedding, ages), "R²", ">= 0.80")
        found = ageing.few_label_accuracies(manifold, ages)
        for (name, target), accuracy in zip(_PROTOCOLS.items(), found, strict=True):
            yield Figure(f"Accuracy with {name}", accuracy, target=target)
        yield from _other_distances(study, ages)
        yield from _xie_tables(manifold, ages)
        yield from _gerber_table(study)
        yield from _asking(manifold, ages)
        yield from _short_cuts(manifold)
        yield _decades(study, ages)
        yield from _pairs(study)


def _other_distances(study: Study, ages: Array) -> Iterator[Figure]:
    for name in DISTANCES:
        if name != DEFAULT_DISTANCE and name not in PAIRWISE:
            manifold = study.map(edits.configure(study.state, distance=name)).manifold
            found = " / ".join(f"{a:.3f}" for a in ageing.few_label_accuracies(manifold, ages))
            r2 = ageing.age_r2(manifold.embedding, ages)
            yield Figure(f"Age on x1..x3, distance {name}", r2, "R²", note=f"accuracies {found}")


def _xie_tables(manifold: Manifold, ages: Array) -> Iterator[Figure]:
    def by_age(clusters: Array) -> Array:
        groups = [ages[clusters == cluster] for cluster in np.unique(clusters)]
        return np.array(sorted((group.mean(), group.std(ddof=1)) for group in groups))

    for table, classes in ("I", ageing.two_classes(ages)), ("II", ageing.three_classes(ages)):
        drawn = (propagate_labels(manifold, labels) for labels in ageing.draws(classes, 20))
        found = {
            "unsupervised": by_age(normalised_cut(manifold, classes.max() + 1).clusters),
            "labelled": np.mean([by_age(partition.clusters) for partition in drawn], axis=0),
        }
        for kind, rows in found.items():
            yield Figure(
                f"Xie's table {table}, {kind}: the clusters' ages",
                ", ".join(f"{mean:.1f} ± {deviation:.1f}" for mean, deviation in rows),
                target="within 6 years" if (table, kind) == ("I", "unsupervised") else "",
                note=f"published, from whole volumes: {_XIE[table, kind]}",
            )


def _gerber_table(study: Study) -> Iterator[Figure]:
    for (covariate, kind), published in _GERBER.items():
        regression = study.regress(covariate, controls="age" if kind == "control" else ())
        model = regression.models[kind]
        yield Figure(
            f"Gerber's table 1: {covariate} on {' + '.join(model.terms)}",
            f"R² {model.r2:.2f}, residual {model.residual:.2f}, F {model.f:.1f}",
            note=f"cross-validated R² {model.cross_validated_r2:.2f}, {len(regression.rows)} "
            f"subjects; published, from whole volumes: {published}"
            + (", whose F implies all 416 subjects" if covariate == "CDR" else ""),
        )


def _asking(manifold: Manifold, ages: Array) -> Iterator[Figure]:
    """From one label a class, add those that are asked for, or random ones."""
    for classes in ageing.two_classes(ages), ageing.three_classes(ages):
        scores: dict[tuple[int, bool], list[float]] = {}
        for seed, first in enumerate(ageing.draws(classes, 1, count=20)):
            for asked in (True, False):
                labels, random = first.copy(), np.random.default_rng(seed)
                for added in range(1, 21):
                    free = np.flatnonzero(labels < 0)
                    subject = next_to_label(manifold, labels) if asked else random.choice(free)
                    labels[subject] = classes[subject]
                    if added in (4, 20):
                        accuracy = ageing.accuracy(manifold, labels, classes)
                        scores.setdefault((added, asked), []).append(accuracy)
        for added in (4, 20):
            yield Figure(
                f"Accuracy after {added} next to label, {classes.max() + 1} classes",
                float(np.mean(scores[added, True])),
                note=f"after {added} at random: {np.mean(scores[added, False]):.3f}",
            )


def _short_cuts(manifold: Manifold) -> Iterator[Figure]:
    """What large cohorts get, forced on the 414 at about the share that 4,160 subjects have."""
    quick = isomap(manifold.paths, 100).coordinates
    found = [
        abs(np.corrcoef(quick[:, axis], manifold.embedding[:, axis])[0, 1]) for axis in (0, 1, 2)
    ]
    note = f"x2 {found[1]:.3f}, x3 {found[2]:.3f}"
    yield Figure("Isomap through 100 landmarks against exact: x1", found[0], "r", note=note)

    width = kernel_width(manifold.distances, manifold.neighbours)
    sparse, dense = (laplacian_spectrum(manifold.graph, width, n) for n in (0, manifold.size))
    angle = linalg.subspace_angles(sparse.vectors, dense.vectors).max()
    yield Figure("Sparse eigenvectors against dense: largest angle", f"{angle:.0e}", "rad")

    members = np.flatnonzero(normalised_cut(manifold, 2).clusters == 0)
    exact, sampled = (
        localize(manifold, members, "mean", n).weights for n in (414, len(members) // 8)
    )
    shared = float(np.minimum(exact, sampled).sum())
    yield Figure("Localization on an eighth of a cluster: weight shared with exact", shared)


def _decades(study: Study, ages: Array) -> Figure:
    labels = next(ageing.draws(ageing.seven_decades(ages), 10))
    named = {
        id: str(label) for id, label in zip(study.map().ids, labels, strict=True) if label >= 0
    }
    clusters = study.clusters(edits.assign_labels(study.state, named))
    found = [study.atlas(clusters[str(decade)]).segmentation for decade in range(7)]
    areas = ", ".join(f"{ageing.ventricle_area(regions):.0f}" for regions in found if regions)
    return Figure("Ventricles of the seven decades' atlases", areas, "mm²", "growing")


def _pairs(study: Study) -> Iterator[Figure]:
    """On a ninth of the cohort, so that all pairs stay affordable."""
    kept = set(study.map().ids[:: 414 // _PAIRED_SUBJECTS])
    study.exclude(id for id in study.map().ids if id not in kept)
    cheap, ages = study.map().manifold, ageing.ages_of(study)
    name = f"{cheap.size} slices: age on x1..x3, distance"
    yield Figure(f"{name} {DEFAULT_DISTANCE}", ageing.age_r2(cheap.embedding, ages), "R²")
    start = time.perf_counter()
    for distance in PAIRWISE:  # The second reuses the first's pairs, so the times add up.
        real = study.map(edits.configure(study.state, distance=distance)).manifold
        note = f"{time.perf_counter() - start:.0f} s more"
        yield Figure(f"{name} {distance}", ageing.age_r2(real.embedding, ages), "R²", note=note)
    upper = np.triu_indices(cheap.size, 1)
    both = zip(nearest(real.distances, 10), nearest(cheap.distances, 20), strict=True)
    held = np.mean([np.isin(true, listed).mean() for true, listed in both])
    yield Figure(
        "Default distance against all pairs: rank correlation",
        float(stats.spearmanr(cheap.distances[upper], real.distances[upper]).statistic),
        note=f"its 20 nearest hold {held:.0%} of the true 10 nearest",
    )
