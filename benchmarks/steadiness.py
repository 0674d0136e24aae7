"""Whether the map holds still, what labels teach it, removing a site, and what weights earn."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import pdist

from atlasmith import Image, Study, read_image
from atlasmith.cohort.finding import find_cohort
from atlasmith.core.grid import Array
from atlasmith.io.tables import write_table
from atlasmith.manifold.labelling import Classifier, propagate_labels
from atlasmith.manifold.model import Manifold
from atlasmith.study import edits, intake
from atlasmith.study.covariates import predictor
from benchmarks import ageing, heads, scores
from benchmarks.figures import Figure, data_folder


def run_heads(work: Path, count: int | None = None) -> Iterator[Figure]:
    rows = heads.cohort(masked=False)[:count]
    write_table(work / "heads.csv", rows)
    with Study.create(work / "heads", work / "heads.csv") as study:
        yield from judge(study)
        yield from planted_site(study, work)


def run_slices(work: Path) -> Iterator[Figure]:
    with Study.create(work / "slices", data_folder() / "oasis-slices" / "subjects.csv") as study:
        yield from judge(study)


def judge(study: Study) -> Iterator[Figure]:
    """Each figure with denoising, and in its note without."""
    ages, sexes = ageing.ages_of(study), predictor(study.state, "sex").values.astype(int)
    denoised, plain = (
        dict(_figures(study.map(edits.configure(study.state, denoise=way)).manifold, ages, sexes))
        for way in ("auto", "off")
    )
    for name, value in denoised.items():
        yield Figure(name, value, note=f"denoise off: {plain[name]:.3f}")


def _figures(manifold: Manifold, ages: Array, sexes: Array) -> Iterator[tuple[str, float]]:
    yield "age on x1..x3, R² in ten folds", ageing.folded_r2(manifold.embedding, ages)
    for name, classes, each in (
        ("age, 3+3", ageing.two_classes(ages), 3),
        ("age, 20+20", ageing.two_classes(ages), 20),
        ("three ages, 20 each", ageing.three_classes(ages), 20),
        ("sex, 20+20", sexes, 20),
        ("sex, 3+3", sexes, 3),
    ):
        right, confidence = outcomes(manifold, classes, each)
        yield f"{name}: accuracy", right.mean()
        sure = np.abs(confidence - 0.9) <= 0.05
        yield f"{name}: of those 85-95% sure", right[sure].mean() if sure.any() else np.nan
    for size in (20, 40):
        yield f"stability at {size}", stability(manifold, size)
    for size, draws in ((13, 30), (121, 10)):
        yield f"1% noise at {size}", under_noise(manifold, size, draws)


def outcomes(manifold: Manifold, classes: Array, each: int) -> tuple[Array, Array]:
    """For the unlabelled subjects of every draw: whether they were right, and how sure."""
    right, confidence = [], []
    for labels in ageing.draws(classes, min(each, np.bincount(classes).min() - 1)):
        found = propagate_labels(manifold, labels)
        right.append((found.clusters == classes)[labels < 0])
        confidence.append(found.confidence[labels < 0])
    return np.concatenate(right), np.concatenate(confidence)


def stability(manifold: Manifold, size: int, draws: int = 30) -> float:
    """The correlation of distances in x1, x2 between a draw's map and that of four fifths of it."""
    found = []
    for seed in range(draws):
        rows = np.random.default_rng(seed).permutation(manifold.size)[:size]
        kept = rows[: len(rows) * 4 // 5]
        whole, part = (manifold.among(r).embedding[:, :2] for r in (rows, kept))
        found.append(np.corrcoef(pdist(whole[: len(kept)]), pdist(part))[0, 1])
    return float(np.mean(found))


def under_noise(manifold: Manifold, size: int, draws: int = 30) -> float:
    """The same in x1..x3, when each distance is multiplied by 1 + 0.01 z, z being normal."""
    found = []
    for seed in range(draws):
        random = np.random.default_rng(seed)
        exact = manifold.among(random.permutation(manifold.size)[:size])
        noise = np.triu(random.normal(size=exact.distances.shape), 1)
        noisy = replace(exact, distances=exact.distances * (1 + 0.01 * (noise + noise.T)))
        maps = exact.embedding[:, :3], noisy.among(np.arange(exact.size)).embedding[:, :3]
        found.append(np.corrcoef(*map(pdist, maps))[0, 1])
    return float(np.mean(found))


def another_scanner(image: Image) -> Image:
    """Blurred by 1.5 mm, with another contrast, and shaded by a fifth either way."""
    top = np.percentile(image.data[image.data > 0], 99)
    data = ndimage.gaussian_filter(np.maximum(image.data, 0) / top, 1.5 / image.grid.spacing)
    ramp = np.linspace(0.8, 1.2, image.shape[1], dtype=np.float32)[None, :, None]
    return Image(top * data**0.7 * ramp, image.affine)


def planted_site(study: Study, work: Path) -> Iterator[Figure]:
    """Every other subject of `study` becomes one of another site. The study is changed."""
    ages, before = (
        ageing.ages_of(study),
        ageing.folded_r2(study.map().embedding, ageing.ages_of(study)),
    )
    rows, sites = [], np.arange(len(ages)) % 2
    for subject, site, age in zip(study.state.included, sites, ages, strict=True):
        rows.append({"id": subject.id, "image": subject.image, "site": "AB"[site], "age": age})
        if site:
            rows[-1]["image"] = str(work / f"{subject.id}.nii.gz")
            another_scanner(read_image(subject.image)).save(rows[-1]["image"])
    write_table(work / "sites.csv", rows)
    study.apply(intake.restated(study.state, find_cohort([work / "sites.csv"]), None, None, False))
    for removed in ((), ("site",)):
        study.configure(remove=removed)
        manifold, name = study.map().manifold, "site removed" if removed else "site planted"
        note = f"from 20+20 labels, on the others: {outcomes(manifold, sites, 20)[0].mean():.2f}"
        held_out = Classifier(manifold, sites).validation()
        assert held_out is not None
        yield Figure(f"{name}: its held-out accuracy", held_out.accuracy, note=note)
        r2, note = ageing.folded_r2(manifold.embedding, ages), f"without the site: {before:.3f}"
        yield Figure(f"{name}: age on x1..x3", r2, "R²", note=note)
        yield Figure(f"{name}: warnings", " ".join(study.assess().warnings) or "none")


def run_weights(work: Path) -> Iterator[Figure]:
    """On the slices: one atlas of the 50 training subjects, and two of all but the 42 tested."""
    folder = data_folder() / "oasis-slices"
    test, everyone = scores.cohort(folder, "test"), scores.cohort(folder)
    for rows, clusters in (
        (scores.cohort(folder, "train"), 1),
        ([row for row in everyone if row not in test], 2),
    ):
        table = work / f"{len(rows)}.csv"
        write_table(table, rows, ["id", "image", "segmentation"])
        with Study.create(work / str(len(rows)), table, clusters=clusters) as study:
            yield from weights(study, test)


def weights(study: Study, test: list[dict[str, str]]) -> Iterator[Figure]:
    study.clusters()
    subjects = [read_image(subject.image).data for subject in study.state.included]
    for weighting in ("manifold", "equal"):
        study.configure(weighting=weighting)
        start = time.process_time()
        images = [study.atlas(cluster).image.data for cluster in study.clusters()]
        seconds = time.process_time() - start
        kept = sum(sum(map(bool, study.weights(c).values())) for c in study.clusters())
        sharpness = np.mean([scores.sharpness(image, subjects) for image in images])
        found = [study.segment(row["image"], truth=row["segmentation"]).mean_dice for row in test]
        yield Figure(
            f"{len(subjects)} subjects in {len(images)} atlases, weighting {weighting}",
            f"sharpness {sharpness:.3f}, Dice {np.mean(np.array(found, float)):.3f}",
            note=f"{kept} have weight; {seconds:.1f} s of this process's CPU time",
        )
