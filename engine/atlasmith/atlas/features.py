"""Feature vectors whose Euclidean distances are the distances between subjects.

With u_i the field from the reference to subject i, the difference of u_i and u_j stands in for
registering i to j. Every feature is a map, sampled evenly over the anatomy and scaled so that a
distance is a root mean square. Nothing in them depends on the direction of the axes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.registration.pair import deform
from atlasmith.registration.scan import FOREGROUND, Scan, pull
from atlasmith.registration.schedules import schedule

DISTANCES = {
    "morphometry": "How much tissue each place holds, and where it is unusually dark or bright. "
    "It follows ageing best.",
    "jacobian": "Where a brain has grown or shrunk (the log Jacobian); blind to intensities.",
    "gerber": "How long and how rough the deformation between two brains is, as in Gerber et al.",
    "xie": "How rough the deformation is, and the intensity difference that it leaves, "
    "as in Xie et al.",
    "intensity": "The difference of intensities, with only position, turn and size taken out.",
    "pairwise": "Morphometry, after registering each subject to its 20 nearest. "
    "About 30 registrations a subject instead of one.",
    "all-pairs": "Morphometry, after registering every subject to every other, as the papers do. "
    "For small cohorts: the time grows with the square of their size.",
}
DEFAULT_DISTANCE = "morphometry"

PAIRWISE: dict[str, int | None] = {"pairwise": 20, "all-pairs": None}
"""The distances that register pairs, and each subject's candidates in them; None is all."""

FEATURES_VERSION = 4

_MOST_VALUES = 250_000  # In one subject's vector; it bounds the cache and the time of all pairs.
_BLUR = 0.45  # The Gaussian against aliasing, in steps of the lattice.
_ALPHA = 0.9  # Gerber's weight of a displacement's gradient against its length.
_DARK = 0.2
"""Added to the amount of tissue before the logarithm, so that noise in fluid counts for little."""
_RESIDUAL_WEIGHT = 2.0  # How much intensity counts beside the amount of tissue, to show lesions.
_RESIDUAL_POINTS = {2: 2_000, 3: 20_000}  # Coarse, so that misaligned edges average out.
_BROAD, _BROAD_DISCOUNT = 1.5, 0.5
"""The blur that leaves broad differences, in steps of that coarse lattice, and the share of them
that is dropped. They are mostly a person's own proportions, which hide what a cohort shares."""
_LEAST_BROAD = 3.0  # In voxels: a narrower blur would leave mostly the noise of resampling.
_LEAST_JACOBIAN = 0.01  # It keeps the logarithm finite where a field folds.


def features(
    reference: Reference, alignment: Alignment, name: str = DEFAULT_DISTANCE, local: bool = False
) -> Array:
    """A subject's float32 vector; for a pairwise distance, the one that shortlists the pairs.

    With `local`, morphometry counts broad differences half as much as local ones.
    """
    if name not in DISTANCES:
        raise InputError(f"There is no distance {name!r}; choose {', '.join(DISTANCES)}.")
    grid, transform = reference.preview_grid, alignment.reference_to_subject
    # What a scan does not cover is taken to be usual.
    warped = np.where(np.isnan(alignment.warped), reference.image.data, alignment.warped)
    if name == "intensity":
        undo = Transform(field=transform.field).inverse(grid)
        blocks = [undo.resample(Image(warped, grid.affine), grid).data]
    elif name == "gerber":
        blocks = _gerber(transform.vectors(grid), grid)
    elif name == "xie":
        blocks = _xie(transform.vectors(grid), grid, warped)
    elif name == "jacobian":
        blocks = [np.log(np.maximum(transform.jacobian(grid), _LEAST_JACOBIAN))]
    else:
        return _morphometry(reference, warped, transform.jacobian(grid), local)
    lattice = _lattice(reference, _MOST_VALUES // len(blocks))
    return np.concatenate([lattice.sample(block) for block in blocks])


def pair_distance(
    reference: Reference, first: Scan, to_first: Alignment, second: Scan, to_second: Alignment
) -> float:
    """The default distance with the two scans matched directly, not through the reference.

    It is the mean over both directions (Gerber, equation 5).
    """

    def one_way(fixed: Scan, to_fixed: Alignment, moving: Scan, to_moving: Alignment) -> float:
        to_own, grid = to_fixed.reference_to_subject, reference.preview_grid
        start = Transform(to_moving.reference_to_subject.affine @ np.linalg.inv(to_own.affine))
        through = deform(fixed, moving, start, schedule(fixed.grid, "fast")).after(to_own, grid)
        matched = Alignment(through, pull(moving, through, grid), to_moving.similarity)
        return float(np.linalg.norm(features(reference, matched) - features(reference, to_fixed)))

    there = one_way(first, to_first, second, to_second)
    return (there + one_way(second, to_second, first, to_first)) / 2


def _gerber(vectors: Array, grid: Grid) -> list[Array]:
    """The terms of alpha |grad u|^2 + (1 - alpha) |u|^2 (Gerber 2010, 3.1, equation 4)."""
    return [*np.sqrt(_ALPHA) * np.array(_gradients(vectors, grid)), *np.sqrt(1 - _ALPHA) * vectors]


def _xie(vectors: Array, grid: Grid, warped: Array) -> list[Array]:
    """The terms of the deformation's energy and of the residual (Xie 2013, III-A, equation 3)."""
    return [*_gradients(vectors, grid), warped]


def _gradients(vectors: Array, grid: Grid) -> list[Array]:
    return [np.gradient(u, grid.spacing[a], axis=a) for u in vectors for a in grid.axes]


def _morphometry(reference: Reference, warped: Array, jacobian: Array, local: bool) -> Array:
    """The log amount of tissue, and the log intensity of bright tissue with the bias field taken
    out.

    Registration shrinks a lesion, which hides much of it from the first. The second sees it.
    """
    coarse, weights, biases = _residual_model(reference)
    tissue = np.log(np.maximum(warped * jacobian, 0) + _DARK)
    if local:
        grid = reference.preview_grid
        widths = np.maximum(_BROAD * coarse.grid.spacing / grid.spacing, _LEAST_BROAD)[grid.axes]
        tissue -= _BROAD_DISCOUNT * ndimage.gaussian_filter(tissue, widths, axes=grid.axes)
    ratio = (np.clip(warped, 0, 1 + _DARK) + _DARK) / (reference.image.data + _DARK)
    residual = weights * coarse.sample(np.log(ratio))
    residual -= biases @ (residual @ biases)
    fine = _lattice(reference, _MOST_VALUES - len(residual))
    return np.concatenate([fine.sample(tissue), residual])


@dataclass(frozen=True, eq=False)
class _Lattice:
    """The points of `grid` at which maps on `source` are sampled: those `inside` the anatomy."""

    source: Grid
    grid: Grid
    inside: Array

    def values(self, data: Array) -> Array:
        return resize(data, self.source, self.grid, _BLUR)[self.inside]

    def sample(self, data: Array) -> Array:
        values = self.values(data)
        return values / np.float32(np.sqrt(len(values)))


@lru_cache(8)
def _lattice(reference: Reference, most_points: int) -> _Lattice:
    source, step = reference.preview_grid, 1.0
    while True:
        grid = regrid(source, step)
        anatomy = resize(reference.image.data, source, grid, _BLUR) > FOREGROUND
        plane = anatomy.squeeze()
        inside = ndimage.binary_fill_holes(plane).reshape(grid.shape) if plane.any() else ~anatomy
        excess = np.count_nonzero(inside) / most_points
        if excess <= 1:
            return _Lattice(source, grid, inside)
        step *= 1.02 * excess ** (1 / source.ndim)


@lru_cache(4)
def _residual_model(reference: Reference) -> tuple[_Lattice, Array, Array]:
    """A coarse lattice, its points' weights, and an orthonormal basis of quadratic bias fields."""
    lattice = _lattice(reference, _RESIDUAL_POINTS[reference.grid.ndim])
    weights = _RESIDUAL_WEIGHT * np.minimum(lattice.values(reference.image.data), 1) ** 2
    points = np.argwhere(lattice.inside) / np.array(lattice.grid.shape) - 0.5
    linear = [np.ones(len(points)), *points.T[lattice.grid.axes]]
    terms = np.column_stack([weights * a * b for a, b in combinations_with_replacement(linear, 2)])
    return lattice, weights, np.linalg.qr(terms)[0].astype(np.float32)
