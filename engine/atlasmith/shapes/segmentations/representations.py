"""Label space beside binary maps and signed distance maps, as shape models (Rathi 2010, table V).

Each is scored by Dice, the one measure that means the same in all three.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Segmentation
from atlasmith.core.progress import checkpoint, report
from atlasmith.shapes.modes import principal_modes
from atlasmith.shapes.segmentations.labelmodel import chosen_regions, stacked

LABEL_SPACE, BINARY, DISTANCE = NAMES = ("label space", "binary maps", "signed distance maps")
_MOST_VALUES = 30_000_000  # Subjects times regions times voxels; all are held in memory at once.
_KEPT_VARIANCE = 0.99  # Nearly all modes, so that the representation is what limits the Dice.
_DRAWS = 40  # Random shapes for the specificity; each is compared with every subject.


@dataclass(frozen=True, eq=False)
class Quality:
    """One representation's scores. The first three follow `ModelComparison.counts`."""

    compactness: Array
    """The share of the variance that the first modes hold."""
    generalisation: Array
    """The Dice of a subject with its projection on a model made without it."""
    specificity: Array
    """The Dice of a random shape of the model with the subject that is most like it."""
    dice: Array
    """(N, regions): generalisation with 99% of the variance; NaN where a subject lacks a region."""


@dataclass(frozen=True, eq=False)
class ModelComparison:
    regions: Array
    grid: Grid
    """Coarser than the segmentations' own if they have very many voxels and regions."""
    counts: Array
    """Numbers of modes."""
    qualities: dict[str, Quality]


def compare(
    aligned: Sequence[Segmentation], regions: Sequence[int] | None = None
) -> ModelComparison:
    """Score a PCA of each representation of segmentations on one grid (VI, table V)."""
    count = len(aligned)
    if count < 3:
        raise InputError(f"Comparing shape models takes at least three subjects, not {count}.")
    ids = chosen_regions(aligned, regions)
    grid, codes = stacked(aligned, ids, _MOST_VALUES / count / (len(ids) + 1))
    counts = np.unique(np.geomspace(1, count - 2, 6).round().astype(int))
    qualities = {}
    for done, name in enumerate(NAMES):
        report("Comparing shape models", done, len(NAMES))
        qualities[name] = _score(name, _represent(name, codes, len(ids), grid), codes, counts)
    report("Comparing shape models", len(NAMES), len(NAMES))
    return ModelComparison(ids, grid, counts, qualities)


def _represent(name: str, codes: Array, regions: int, grid: Grid) -> Array:
    """(N, channels, voxels). Label space is the indicators of all regions and the background."""
    first = 0 if name == LABEL_SPACE else 1
    maps = (codes[:, None] == np.arange(first, regions + 1)[:, None]).astype(np.float32)
    if name == DISTANCE:
        farthest = np.linalg.norm(grid.spacing * grid.shape)
        for channel in maps.reshape(-1, *grid.shape):
            checkpoint()
            inside = channel > 0
            channel[:] = -farthest
            if inside.any():
                channel[:] = ndimage.distance_transform_edt(inside, grid.spacing)
                channel -= ndimage.distance_transform_edt(~inside, grid.spacing)
    return maps


def _shapes(name: str, maps: Array, mixtures: Array) -> Array:
    """The codes of mixtures of subjects: by the nearest vertex, or else by a threshold."""
    checkpoint()
    values = np.tensordot(mixtures.astype(np.float32), maps, 1)
    threshold = {LABEL_SPACE: -np.inf, BINARY: 0.5, DISTANCE: 0.0}[name]
    most = np.full((len(values), values.shape[2]), threshold, np.float32)
    codes = np.zeros(most.shape, np.uint16)
    for channel in range(values.shape[1]):
        codes[values[:, channel] > most] = channel + (name != LABEL_SPACE)
        np.maximum(most, values[:, channel], out=most)
    return codes


def _score(name: str, maps: Array, codes: Array, counts: Array) -> Quality:
    regions = maps.shape[1] - (name == LABEL_SPACE)
    flat = (maps - maps.mean(axis=0)).reshape(len(maps), -1)
    products = (flat @ flat.T).astype(float)
    modes = principal_modes(products)
    held = np.append(modes.explained.cumsum(), 1.0)
    projections = np.array([_left_out(products, index, counts) for index in range(len(maps))])
    dice = [
        _dice(codes, _shapes(name, maps, mixtures), regions)
        for mixtures in projections.transpose(1, 0, 2)
    ]
    draws = np.random.default_rng(0).normal(size=(_DRAWS, len(modes.variances)))
    specificity = [
        _nearest_dice(codes, _shapes(name, maps, modes.mixture(draws[:, :count])), regions)
        for count in counts
    ]
    compactness = held[np.minimum(counts, len(held)) - 1]
    return Quality(compactness, np.nanmean(dice[:-1], axis=(1, 2)), np.array(specificity), dice[-1])


def _left_out(products: Array, index: int, counts: Array) -> Array:
    """A subject as mixtures of the others: with each count of modes, then with 99% of variance."""
    others = np.delete(np.arange(len(products)), index)
    among = products[np.ix_(others, others)]
    modes = principal_modes(among)
    scores = modes.loadings @ (products[others, index] - among @ modes.weights) / modes.variances
    kept = [*counts, modes.count_for(_KEPT_VARIANCE)]
    return np.insert([modes.mixture(scores[:count]) for count in kept], index, 0, axis=1)


def _dice(truths: Array, shapes: Array, regions: int) -> Array:
    def sizes(codes: Array) -> Array:
        return np.bincount(codes, minlength=regions + 1)[1:]

    rows = []
    for truth, shape in zip(truths, shapes, strict=True):
        own = sizes(truth)
        rows.append(2 * sizes(truth[truth == shape]) / np.where(own, own + sizes(shape), np.nan))
    return np.array(rows)


def _nearest_dice(subjects: Array, shapes: Array, regions: int) -> float:
    """The mean over the shapes of their best Dice with a subject, averaged over its regions."""
    totals, present = np.zeros((len(shapes), len(subjects))), np.zeros(len(subjects))
    for code in range(1, regions + 1):
        theirs, ours = subjects == code, shapes == code
        used = theirs.any(axis=0)
        shared = ours[:, used].astype(np.float32) @ theirs[:, used].astype(np.float32).T
        totals += 2 * shared / np.add.outer(ours.sum(axis=1), theirs.sum(axis=1)).clip(1)
        present += theirs.any(axis=1)
    return float((totals / present.clip(1)).max(axis=1).mean())
