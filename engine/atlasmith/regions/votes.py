"""Label fusion: each source votes most where its image looks most like the target's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from atlasmith.core.compiled import inlined, kernel
from atlasmith.core.grid import Array
from atlasmith.core.threads import slabs
from atlasmith.registration.checks import local_mean

UNKNOWN = 65_535
"""The code of a voxel that a source does not cover."""
LEVELS = 32
"""Steps of `texture` for one local standard deviation."""

_WINDOW, _FLAT = 11, 1e-3  # Voxels over which contrast is evened, and the variance of no contrast.
_ALIKE = 0.05 * 27 * LEVELS**2  # A patch's sum of squared differences that quarters a vote.


@dataclass(frozen=True, eq=False)
class Votes:
    """Each voxel's two likeliest `codes`, and their `shares` of the vote: both are (2, *shape)."""

    codes: Array
    shares: Array


def texture(data: Array) -> Array:
    """Intensities as local z-scores, in bytes. Bias fields and scanners' contrast drop out."""
    mean = local_mean(data, _WINDOW)
    spread = np.sqrt(np.maximum(local_mean(data * data, _WINDOW) - mean * mean, 0) + _FLAT)
    return np.rint((data - mean) * (LEVELS / spread)).clip(-127, 127).astype(np.int8)


class Ballot:
    """The target's texture, and those of `count` sources on its grid with their regions' codes.

    Only voxels that are `wanted` get votes. The arrays have a margin of two voxels.
    """

    def __init__(self, own: Array, wanted: Array, count: int) -> None:
        self._own, self._shape, self._wanted = np.pad(own, 2, "edge"), own.shape, wanted
        self._textures = np.zeros((count, *self._own.shape), np.int8)
        self._codes = np.zeros((count, *self._own.shape), np.uint16)

    def place(
        self,
        number: int,
        points: Array,
        vectors: Array,
        affine: Array,
        texture: Array,
        codes: Array,
    ) -> None:
        """Resample a source. `points` (3, *shape) are voxels of a field, whose `vectors` are in the
        source's voxels; `affine` leads from the field's voxels to the source's."""
        source = (
            np.require(a, requirements=["C", "W"])
            for a in (points, vectors, affine, texture, codes)
        )
        out = self._textures[number], self._codes[number]
        slabs(_place, self._shape, *source, self._wanted, *out)
        for data in out:
            for axis in range(3):
                planes = np.moveaxis(data, axis, 0)
                planes[:2], planes[-2:] = planes[2], planes[-3]

    def count(self) -> Votes:
        """A source votes from the place that it was registered to, and from the voxels next to
        it."""
        steps = np.eye(3, dtype=np.int64)[[length > 1 for length in self._shape]]
        shifts, both = np.vstack([np.zeros((1, 3), np.int64), steps, -steps]), (2, *self._shape)
        found = Votes(np.zeros(both, np.uint16), np.zeros(both, np.float32))
        stacks = self._own, self._textures, self._codes, self._wanted
        slabs(_vote, self._shape, *stacks, shifts, found.codes, found.shares)
        return found


@kernel
def _place(
    points: Array,
    vectors: Array,
    affine: Array,
    texture: Array,
    codes: Array,
    wanted: Array,
    textures_out: Array,
    codes_out: Array,
    start: int,
    stop: int,
) -> None:
    """Linear interpolation throughout; of codes, in label space."""
    field, values, regions = vectors.ravel(), texture.ravel(), codes.ravel()
    named, shares = np.zeros(8, np.uint16), np.zeros(8, np.float32)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for i in range(start, stop):
        for j in range(wanted.shape[1]):
            for k in range(wanted.shape[2]):
                if not wanted[i, j, k]:
                    continue
                p, q, r = points[0, i, j, k], points[1, i, j, k], points[2, i, j, k]
                x = affine[0, 0] * p + affine[0, 1] * q + affine[0, 2] * r + affine[0, 3]
                y = affine[1, 0] * p + affine[1, 1] * q + affine[1, 2] * r + affine[1, 3]
                z = affine[2, 0] * p + affine[2, 1] * q + affine[2, 2] * r + affine[2, 3]
                places, weights = _corners(p, q, r, vectors.shape)
                for n in range(8):
                    x += weights[n] * field[three * places[n]]
                    y += weights[n] * field[three * places[n] + one]
                    z += weights[n] * field[three * places[n] + two]
                places, weights = _corners(x, y, z, codes.shape)
                value, code, differ = np.float32(0), regions[places[0]], 0
                for n in range(8):
                    value += weights[n] * np.float32(values[places[n]])
                    named[n], shares[n] = regions[places[n]], weights[n]
                    differ |= named[n] ^ code
                most = np.float32(0)
                for n in range(8 if differ else 0):
                    share = np.float32(0)
                    for other in range(8):
                        share += shares[other] * np.float32(named[other] == named[n])
                    if share > most:
                        most, code = share, named[n]
                    if most > 0.5:
                        break
                textures_out[i + 2, j + 2, k + 2] = np.rint(value)
                codes_out[i + 2, j + 2, k + 2] = code


@inlined
def _corners(x: Any, y: Any, z: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The flat places of the eight voxels around a position, and their weights. The edge
    repeats."""
    a, b, u = _between(x, shape[0], shape[1] * shape[2])
    c, d, v = _between(y, shape[1], shape[2])
    e, f, w = _between(z, shape[2], 1)
    s, t, r = np.float32(1) - u, np.float32(1) - v, np.float32(1) - w
    return (
        (a + c + e, a + c + f, a + d + e, a + d + f, b + c + e, b + c + f, b + d + e, b + d + f),
        (s * t * r, s * t * w, s * v * r, s * v * w, u * t * r, u * t * w, u * v * r, u * v * w),
    )


@inlined
def _between(position: Any, length: int, stride: int) -> tuple[Any, Any, Any]:
    inside = min(max(position, np.float32(0)), np.float32(length - 1))
    low = int(inside)
    return (
        np.uint64(low * stride),
        np.uint64(min(low + 1, length - 1) * stride),
        inside - np.float32(low),
    )


@kernel
def _vote(
    own: Array,
    textures: Array,
    codes: Array,
    wanted: Array,
    shifts: Array,
    best: Array,
    shares: Array,
    start: int,
    stop: int,
) -> None:
    """Patches are 3 voxels across. A row is compared at once, between its first and last
    dispute."""
    length, voters = best.shape[3], len(codes) * len(shifts)
    named, sums = (
        np.zeros((length, voters + 1), np.uint16),
        np.zeros((length, voters + 1), np.float32),
    )
    counts, disputed = np.zeros(length, np.int64), np.zeros(length, np.uint16)
    squares, weights = np.zeros(length + 2, np.int32), np.zeros(length, np.float32)
    for i in range(start, stop):
        for j in range(best.shape[2]):
            first = codes[0, i + 2, j + 2, 2:]
            disputed[:] = 0
            for source in range(len(codes)):
                for n in range(len(shifts)):
                    row = codes[
                        source, i + 2 + shifts[n, 0], j + 2 + shifts[n, 1], 2 + shifts[n, 2] :
                    ]
                    for k in range(length):
                        disputed[k] |= row[k] ^ first[k]
            todo = np.flatnonzero(wanted[i, j] & (disputed > 0))
            for k in range(length):
                best[0, i, j, k] = first[k] if first[k] != UNKNOWN and wanted[i, j, k] else 0
                shares[0, i, j, k], counts[k] = 1, 0
            if not len(todo):
                continue
            low, width = todo[0], todo[-1] + 1 - todo[0]
            for source in range(len(codes)):
                for n in range(len(shifts)):
                    x, y, z = i + 2 + shifts[n, 0], j + 2 + shifts[n, 1], low + 1 + shifts[n, 2]
                    squares[:] = 0
                    for a in range(-1, 2):
                        for b in range(-1, 2):
                            mine = own[i + 2 + a, j + 2 + b, low + 1 :]
                            theirs = textures[source, x + a, y + b, z:]
                            for k in range(width + 2):
                                difference = np.int32(np.int32(mine[k]) - np.int32(theirs[k]))
                                squares[k] += np.int32(difference * difference)
                    for k in range(width):
                        total = np.float32(squares[k] + squares[k + 1] + squares[k + 2])
                        weights[k] = np.float32(_ALIKE) / (np.float32(_ALIKE) + total)
                    row = codes[source, x, y, z + 1 :]
                    for at in todo:
                        code, slot = row[at - low], 0
                        if code == UNKNOWN:
                            continue
                        while slot < counts[at] and named[at, slot] != code:
                            slot += 1
                        if slot == counts[at]:
                            named[at, slot], sums[at, slot], counts[at] = code, 0, slot + 1
                        sums[at, slot] += weights[at - low] * weights[at - low]
            for at in todo:
                total = sums[at, : counts[at]].sum()
                for rank in range(min(2, counts[at])):
                    slot = int(sums[at, : counts[at]].argmax())
                    best[rank, i, j, at], shares[rank, i, j, at] = (
                        named[at, slot],
                        sums[at, slot] / total,
                    )
                    sums[at, slot] = -1


def warm_up() -> None:
    """Compile the kernels."""
    own, field = np.zeros((2, 2, 2), np.int8), np.zeros((2, 2, 2, 3), np.float32)
    ballot, points = Ballot(own, own == 0, 1), np.zeros((3, 2, 2, 2), np.float32)
    ballot.place(0, points, field, np.eye(4, dtype=np.float32), own, own.astype(np.uint16))
    ballot.count()
