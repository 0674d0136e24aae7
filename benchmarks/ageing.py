"""The protocols that score a map of the OASIS slices against the subjects' ages."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict

from atlasmith import Image, Segmentation, Study, read_image
from atlasmith.core.grid import Array
from atlasmith.manifold.labelling import propagate_labels
from atlasmith.manifold.model import Manifold

LATERAL_VENTRICLES = (3, 16)


def ages_of(study: Study) -> Array:
    return np.array(list(study.state.covariate("age").values()), float)


def two_classes(ages: Array) -> Array:
    return (ages >= 50).astype(int)


def three_classes(ages: Array) -> Array:
    return (ages >= 40).astype(int) + (ages > 60)


def seven_decades(ages: Array) -> Array:
    """Under 30, the thirties, and so on to 80 and over."""
    return np.clip(ages // 10 - 2, 0, 6).astype(int)


def predicted_r2(known: Array, ages: Array, placed: Array, their_ages: Array) -> float:
    """R^2 of `their_ages` on x1..x3 of `placed`, by the line that fits `ages` on `known`."""
    train, test = (np.column_stack([np.ones(len(x)), x[:, :3]]) for x in (known, placed))
    errors = their_ages - test @ np.linalg.lstsq(train, ages)[0]
    return float(1 - np.mean(errors**2) / their_ages.var())


def age_r2(coordinates: Array, ages: Array) -> float:
    return predicted_r2(coordinates, ages, coordinates, ages)


def folded_r2(coordinates: Array, ages: Array) -> float:
    folds = KFold(10, shuffle=True, random_state=0)
    return r2_score(ages, cross_val_predict(LinearRegression(), coordinates[:, :3], ages, cv=folds))


def draws(classes: Array, each: int, count: int = 30) -> Iterator[Array]:
    """Seeded labellings with `each` subjects of every class, and -1 for the others."""
    for seed in range(count):
        random, labels = np.random.default_rng(seed), np.full(len(classes), -1)
        for class_ in np.unique(classes):
            labels[random.choice(np.flatnonzero(classes == class_), each, replace=False)] = class_
        yield labels


def accuracy(manifold: Manifold, labels: Array, classes: Array) -> float:
    """On the unlabelled subjects."""
    return float(np.mean((propagate_labels(manifold, labels).clusters == classes)[labels < 0]))


def few_label_accuracies(manifold: Manifold, ages: Array) -> list[float]:
    """Two classes with 20 labels each, and with 3; three classes with 20."""
    protocols = (two_classes(ages), 20), (two_classes(ages), 3), (three_classes(ages), 20)
    return [
        float(np.mean([accuracy(manifold, labels, classes) for labels in draws(classes, each)]))
        for classes, each in protocols
    ]


def ventricle_area(segmentation: Segmentation) -> float:
    count = np.isin(segmentation.data, LATERAL_VENTRICLES).sum()
    return float(count * segmentation.grid.voxel_volume)


def write_lesion(source: str | Path, target: Path, brightness: float) -> None:
    """A slice with a 4 cm disc in one hemisphere, at a share of white matter's `brightness`."""
    image = read_image(source)
    rows, columns = np.indices(image.shape[:2])
    data = image.data.copy()
    data[np.hypot(rows - 112, columns - 70) < 20] = brightness * np.percentile(data[data > 0], 90)
    Image(data, image.affine).save(target)


def write_no_brain(target: Path) -> None:
    """A striped disc of a brain's size."""
    rows, columns = np.indices((160, 192))
    disc = (np.hypot(rows - 80, columns - 96) < 60) * (1 + 0.3 * np.sin(columns / 5))
    Image(disc.astype(np.float32), np.eye(4)).save(target)
