"""The editor's tools, as functions on arrays. Each gives a patch of voxels, which `paint` applies.

Places are voxel indices, and sizes are millimetres. An `axis` keeps a tool to the one slice across
that array axis; with None it works in 3D.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.core.grid import Array, Grid
from atlasmith.regions.drawing import bounding_box

Box = tuple[slice, ...]

_NOISE_BLUR = 0.5  # voxels; it quiets speckle, and keeps a sheet of one voxel
_EMPTY: Box = (slice(0, 0),) * 3


@dataclass(frozen=True, eq=False)
class Patch:
    """Some voxels of a volume: those of `box` where `inside` is true."""

    box: Box
    inside: Array

    @classmethod
    def of(cls, inside: Array, within: Box | None = None) -> Patch:
        """In the smallest box. `inside` covers the whole volume, or the box `within` it."""
        tight = box_of(inside)
        starts = [0] * 3 if within is None else [side.start for side in within]
        return cls(_box(_starts(tight) + starts, _stops(tight) + starts), inside[tight])

    def __bool__(self) -> bool:
        return bool(self.inside.any())


def box_of(inside: Array) -> Box:
    """The smallest box that holds the true voxels; it has no size if there are none."""
    found = bounding_box(inside)
    return _box(*found) if found else _EMPTY


def union(*boxes: Box) -> Box:
    held = [box for box in boxes if all(side.stop > side.start for side in box)] or [_EMPTY]
    return _box(np.min([*map(_starts, held)], axis=0), np.max([*map(_stops, held)], axis=0))


def brush(grid: Grid, start: Array, end: Array, diameter: float, axis: int | None = None) -> Patch:
    """A ball or a disc, drawn along a line without gaps. It is never smaller than one voxel."""
    return _joined([*_dabs(grid, start, end, diameter, axis)])


def adaptive_brush(
    values: Array,
    grid: Grid,
    start: Array,
    end: Array,
    diameter: float,
    between: tuple[float, float],
    axis: int | None = None,
) -> Patch:
    """The part of a brush's stroke with intensities `between` two, and joined to its middle line.

    So it stops at an edge, and does not jump a gap to like tissue beyond.
    """
    whole = brush(grid, start, end, diameter, axis)
    smooth = _smoothed(values, whole.box)
    pieces, _ = ndimage.label(whole.inside & (smooth >= between[0]) & (smooth <= between[1]))
    line = _line(start, end) - _starts(whole.box)
    met = pieces[tuple(line[((line >= 0) & (line < pieces.shape)).all(axis=1)].T)]
    return Patch(whole.box, np.isin(pieces, met[met > 0]))


def intensity_at(values: Array, voxel: Array) -> float:
    """What `adaptive_brush` takes a voxel's intensity to be."""
    place = np.clip(np.rint(voxel), 0, np.array(values.shape) - 1)
    return _smoothed(values, _box(place, place + 1)).item()


def polygon(grid: Grid, corners: Array, axis: int) -> Patch:
    """The voxels whose centres the corners (n, 3) enclose, in the slice of the first corner."""
    low, high = np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0)) + 1
    low[axis] = np.rint(corners[0, axis])
    high[axis] = low[axis] + 1
    box = _box(np.clip(low, 0, grid.shape), np.clip(high, 0, grid.shape))
    across = [other for other in range(3) if other != axis]
    x, y = (np.ogrid[box][other] for other in across)
    inside = np.zeros(_stops(box) - _starts(box), bool)
    flat = corners[:, across]
    # A ray from a point inside crosses the sides an odd number of times.
    for (x0, y0), (x1, y1) in zip(flat, np.roll(flat, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return Patch(box, inside)


def piece(ids: Array, voxel: Array, axis: int | None = None) -> Patch:
    """The voxels with this voxel's id that are joined to it by their faces."""
    box, seed = _slab(ids.shape, voxel, axis)
    return Patch.of(_joined_to(ids[box] == ids[box][seed], seed), box)


def fill(ids: Array, voxel: Array, region: int, axis: int | None = None) -> Patch:
    """What `region` encloses around a voxel; failing that, the `piece` of the id that is there.

    A background that reaches the image's edge is never filled: its outline has a gap.
    """
    box, seed = _slab(ids.shape, voxel, axis)
    enclosed = _joined_to(ids[box] != region, seed)
    if _reaches_edge(enclosed):
        enclosed = _joined_to(ids[box] == ids[box][seed], seed)
        if ids[box][seed] == 0 and _reaches_edge(enclosed):
            enclosed[:] = False
    return Patch.of(enclosed, box)


def interpolate(inside: Array, spacing: Array, axis: int) -> Patch:
    """The shapes in the empty slices between drawn ones, by blending their signed distances."""
    box = box_of(inside)
    drawn = np.moveaxis(inside[box], axis, 0)
    rim = max(drawn.shape[1:]) // 2 + 1  # A small shape's distances are needed around a large one.
    drawn = np.pad(drawn, ((0, 0), (rim, rim), (rim, rim)))
    added, steps = np.zeros_like(drawn), np.delete(spacing, axis)
    for first, last in itertools.pairwise(np.flatnonzero(drawn.any(axis=(1, 2)))):
        if last - first > 1:
            shares = np.arange(1, last - first) / (last - first)
            for one, other in _partners(drawn[first], drawn[last]):
                added[first + 1 : last] |= _blended(one, other, shares, steps)
    return Patch(box, np.moveaxis(added[:, rim:-rim, rim:-rim], 0, axis))


def paint(ids: Array, patch: Patch, region: int, over: Collection[int] | None = None) -> Array:
    """The patch's box of `ids`, with `region` in the patch where one of the ids `over` was."""
    before = ids[patch.box]
    allowed = patch.inside if over is None else patch.inside & np.isin(before, list(over))
    return np.where(allowed, before.dtype.type(region), before)


def _box(starts: Array, stops: Array) -> Box:
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def _starts(box: Box) -> Array:
    return np.array([side.start for side in box])


def _stops(box: Box) -> Array:
    return np.array([side.stop for side in box])


def _within(box: Box, outer: Box) -> Box:
    return _box(_starts(box) - _starts(outer), _stops(box) - _starts(outer))


def _line(start: Array, end: Array) -> Array:
    """The voxels (n, 3) from one place to another, each touching the next."""
    start, end = np.rint(start), np.rint(end)
    return np.rint(np.linspace(start, end, int(np.abs(end - start).max()) + 1)).astype(int)


def _dabs(
    grid: Grid, start: Array, end: Array, diameter: float, axis: int | None
) -> Iterator[Patch]:
    edges, radius = grid.affine[:3, :3], diameter / 2 + 1e-6
    reach = (radius * np.linalg.norm(np.linalg.inv(edges), axis=1)).astype(int)
    reach = np.minimum(reach, np.array(grid.shape) - 1)
    if axis is not None:
        reach[axis] = 0
    i, j, k = np.ogrid[_box(-reach, reach + 1)]
    ball = sum((a * i + b * j + c * k) ** 2 for a, b, c in edges) <= radius**2
    for centre in _line(start, end):
        low, high = centre - reach, centre + reach + 1
        box = _box(np.clip(low, 0, grid.shape), np.clip(high, 0, grid.shape))
        if (_stops(box) > _starts(box)).all():
            yield Patch(box, np.asarray(ball)[_within(box, _box(low, high))])


def _joined(patches: list[Patch]) -> Patch:
    box = union(*(patch.box for patch in patches))
    inside = np.zeros(_stops(box) - _starts(box), bool)
    for patch in patches:
        inside[_within(patch.box, box)] |= patch.inside
    return Patch(box, inside)


def _smoothed(values: Array, box: Box) -> Array:
    wider = _box(np.maximum(_starts(box) - 1, 0), np.minimum(_stops(box) + 1, values.shape))
    smooth = ndimage.gaussian_filter(values[wider], _NOISE_BLUR, output="f4", radius=1)
    return smooth[_within(box, wider)]


def _slab(shape: tuple[int, ...], voxel: Array, axis: int | None) -> tuple[Box, tuple[int, ...]]:
    """The voxel's slice or the whole volume, and the voxel's place in that."""
    seed = np.clip(np.rint(voxel), 0, np.array(shape) - 1).astype(int)
    low, high = np.zeros(3, int), np.array(shape)
    if axis is not None:
        low[axis], high[axis] = seed[axis], seed[axis] + 1
    return _box(low, high), tuple(seed - low)


def _joined_to(inside: Array, seed: tuple[int, ...]) -> Array:
    pieces, _ = ndimage.label(inside)
    return (pieces == pieces[seed]) & inside


def _reaches_edge(inside: Array) -> bool:
    axes = (axis for axis, length in enumerate(inside.shape) if length > 1)
    return any(inside.take([0, -1], axis).any() for axis in axes)


def _partners(first: Array, last: Array) -> Iterator[tuple[Array, Array]]:
    """Pairs of shapes that turn into each other, so that left and right are blended apart.

    Shapes that overlap are partners, and then the nearest. One that is left over gets an empty one.
    """
    pieces, count = ndimage.label(first | last, np.ones((3, 3)))
    pairs = [(first & (pieces == n), last & (pieces == n)) for n in range(1, count + 1)]
    yield from (pair for pair in pairs if pair[0].any() and pair[1].any())
    ending = {n: one for n, (one, other) in enumerate(pairs) if not other.any()}
    starting = {n: other for n, (one, other) in enumerate(pairs) if not one.any()}
    centres = {n: _centre(shape) for n, shape in (ending | starting).items()}
    for _, a, b in sorted(
        (np.linalg.norm(centres[a] - centres[b]), a, b) for a in ending for b in starting
    ):
        if a in ending and b in starting:
            yield ending.pop(a), starting.pop(b)
    yield from (pairs[n] for n in ending | starting)


def _centre(shape: Array) -> Array:
    return np.argwhere(shape).mean(axis=0)


def _blended(first: Array, last: Array, shares: Array, spacing: Array) -> Array:
    """A slice for each share of the way. The shapes are centred first, so that they also move."""
    if not first.any():
        return _blended(last, first, 1 - shares, spacing)
    near = _signed_distance(first, spacing)
    if not last.any():
        return near + shares[:, None, None] * -near.min() < 0
    far, way = _signed_distance(last, spacing), _centre(last) - _centre(first)

    def moved(distances: Array, by: Array) -> Array:
        return ndimage.shift(distances, by, order=1, mode="nearest")

    blends = [(1 - t) * moved(near, t * way) + t * moved(far, (t - 1) * way) for t in shares]
    return np.array(blends) < 0


def _signed_distance(shape: Array, spacing: Array) -> Array:
    """Millimetres to the outline, which runs between the voxels; negative inside."""
    outside, inside = (ndimage.distance_transform_edt(part, spacing) for part in (~shape, shape))
    return outside - inside + np.where(shape, 0.5, -0.5) * spacing.min()
