"""One side of a comparison turning into the other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.analysis.comparison import Comparison
from atlasmith.analysis.question import Design
from atlasmith.atlas.fusion import covered_mean, pull
from atlasmith.geometry.fields import Field
from atlasmith.geometry.sampling import sample
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array
from atlasmith.image import Image
from atlasmith.parallel import spread
from atlasmith.pipeline.results import Results

_MOST_AT_AN_END = 20  # Scans that are averaged for an end's intensities; more add little.
_END_SHARE = 1 / 3  # Of the subjects: those that lie at one end of a covariate.
_ENDS = (0.05, 0.95)  # The quantiles of a covariate that its ends stand for.


@dataclass(frozen=True, eq=False)
class Morph:
    """Two atlases, each as an image in the template's shape and the field that gives it its own.

    The first is the baseline's, or that of a covariate's low end. `values` are the design's there.
    """

    names: tuple[str, str]
    values: tuple[float, float]
    images: tuple[Image, Image]
    to_template: tuple[Field, Field]

    def transform(self, share: float) -> Transform:
        """From the brain that is `share` of the way, from 0 to 1, to the template."""
        first, last = self.to_template
        vectors = first.vectors + np.float32(share) * (last.vectors - first.vectors)
        return Transform(field=Field(first.grid, vectors))

    def at(self, share: float) -> Image:
        first, last = self.images
        data = first.data + np.float32(share) * (last.data - first.data)
        coordinates = self.transform(share).coordinates(first.grid, first.grid)
        return Image(sample(data, coordinates, 1), first.affine)


def morph(results: Results, comparison: Comparison) -> Morph:
    """The ends' shapes follow from the comparison's own model, so its controls are held fixed.

    Their intensities are the means of the registered subjects at each end. Head size is left out.
    """
    model, grid, cache = comparison.design, comparison.maps.domain.grid, results.cache
    frame, steps = results.frame(), results.common().transforms
    frame.runner.make(steps[id] for id in model.ids)
    mean, slope = np.zeros((2, 3, *grid.shape), np.float32)
    fields = spread(lambda id: cache.get(steps[id]).vectors(grid), model.ids, "Averaging shapes")
    weights = zip(model.contrast.weights, model.contrast.slope_weights, strict=True)
    for vectors, (share, pull_on_slope) in zip(fields, weights, strict=True):
        mean += np.float32(share) * vectors
        slope += np.float32(pull_on_slope) * vectors

    def undone(value: float) -> Field:
        offset = np.float32(value - model.contrast.weights @ model.values)
        return Field(grid, mean + offset * slope).unfolded().inverse(grid)

    def averaged(rows: Array) -> Image:
        fine, ids = comparison.template.grid, [model.ids[row] for row in rows]
        scans = spread(
            lambda id: pull(cache.get(frame.subjects[id]), cache.get(steps[id]), fine),
            ids,
            "Averaging scans",
        )
        image = Image(covered_mean(scans, np.ones(len(ids))), fine.affine)
        return image.scaled(cache.get(frame.reference).scale)

    (first, low, lower), (last, high, upper) = _ends(model)
    images = averaged(lower), averaged(upper)
    return Morph((first, last), (low, high), images, (undone(low), undone(high)))


def _ends(model: Design) -> list[tuple[str, float, Array]]:
    """Each end's name, its value and the rows that lend it their intensities."""
    values, ends = model.values, []
    for end, quantile in enumerate(_ENDS):
        if model.levels:
            value = float(values.max() if end else values.min())
            name, rows = model.levels[int(value)], np.flatnonzero(values == value)
        else:
            value = float(np.quantile(values, quantile, method="nearest"))
            if np.ptp(np.quantile(values, _ENDS, method="nearest")) == 0:
                value = float(values.max() if end else values.min())
            nearest = np.argsort(np.abs(values - value), kind="stable")
            name, rows = f"{model.name} {value:.4g}", nearest[: round(_END_SHARE * len(values))]
            rows = rows[:_MOST_AT_AN_END]
        ends.append((name, value, rows[:: -(-len(rows) // _MOST_AT_AN_END)]))
    return ends
