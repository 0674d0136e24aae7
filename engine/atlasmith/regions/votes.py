"""Label fusion: each source votes most where its image looks most like the target's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.core.compiled import kernel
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


def vote(own: Array, textures: Sequence[Array], codes: Sequence[Array]) -> Votes:
    """From the target's texture, and the sources' textures and codes on the same grid.

    A source votes from the place that it was registered to, and from the voxels next to that.
    """

    def padded(arrays: Sequence[Array], dtype: type) -> Array:
        out = np.empty((len(arrays), *(length + 4 for length in own.shape)), dtype)
        for row, data in zip(out, arrays, strict=True):
            row[:] = np.pad(data, 2, "edge")
        return out

    steps = np.eye(3, dtype=np.int64)[[length > 1 for length in own.shape]]
    shifts = np.vstack([np.zeros((1, 3), np.int64), steps, -steps])
    found = Votes(np.zeros((2, *own.shape), np.uint16), np.zeros((2, *own.shape), np.float32))
    stacks = padded([own], np.int8)[0], padded(textures, np.int8), padded(codes, np.uint16)
    slabs(_vote, own.shape, *stacks, shifts, found.codes, found.shares)
    return found


@kernel
def _vote(
    own: Array,
    textures: Array,
    codes: Array,
    shifts: Array,
    best: Array,
    shares: Array,
    start: int,
    stop: int,
) -> None:
    """The first three arrays have a margin of two voxels. Patches are 3 voxels across."""
    length, voters = best.shape[3], len(codes) * len(shifts)
    named, sums = (
        np.zeros((length, voters + 1), np.uint16),
        np.zeros((length, voters + 1), np.float32),
    )
    counts, squares = np.zeros(length, np.int64), np.zeros(length + 2, np.int32)
    for i in range(start, stop):
        for j in range(best.shape[2]):
            counts[:] = 0
            for source in range(len(codes)):
                for n in range(len(shifts)):
                    x, y, z = i + 2 + shifts[n, 0], j + 2 + shifts[n, 1], 1 + shifts[n, 2]
                    squares[:] = 0
                    for a in range(-1, 2):
                        for b in range(-1, 2):
                            mine = own[i + 2 + a, j + 2 + b, 1:]
                            theirs = textures[source, x + a, y + b, z:]
                            for k in range(length + 2):
                                difference = np.int32(mine[k]) - np.int32(theirs[k])
                                squares[k] += difference * difference
                    row = codes[source, x, y, z + 1 :]
                    for k in range(length):
                        if row[k] == UNKNOWN:
                            continue
                        alike = _ALIKE / (_ALIKE + squares[k] + squares[k + 1] + squares[k + 2])
                        slot = 0
                        while slot < counts[k] and named[k, slot] != row[k]:
                            slot += 1
                        if slot == counts[k]:
                            named[k, slot], sums[k, slot], counts[k] = row[k], 0, slot + 1
                        sums[k, slot] += alike * alike
            for k in range(length):
                total = sums[k, : counts[k]].sum()
                for rank in range(min(2, counts[k])):
                    slot = int(sums[k, : counts[k]].argmax())
                    best[rank, i, j, k], shares[rank, i, j, k] = (
                        named[k, slot],
                        sums[k, slot] / total,
                    )
                    sums[k, slot] = -1


def warm_up() -> None:
    """Compile the kernel."""
    own = np.zeros((2, 2, 2), np.int8)
    vote(own, [own], [own])
