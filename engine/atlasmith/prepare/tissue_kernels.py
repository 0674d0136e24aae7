"""The loops behind `tissues`. Fractions are bytes, (5, *shape), that sum to 255 in the brain."""

from __future__ import annotations

import numpy as np

from atlasmith.core.compiled import Scalar, inlined, kernel
from atlasmith.core.grid import Array
from atlasmith.prepare.priors import FLUID, GREY, INTERIOR, MAY_BE_GREY, NUCLEI, NUCLEUS, WHITE

LESION, OTHER = 3, 4
"""After the three tissues: lesions of the white matter, and what fits no tissue or is masked."""

PRIORS = INTERIOR + 1

_SURE_SHARE = 0.25  # A prior of white matter or fluid that leaves no doubt of its presence.


@inlined
def _unit(value: Scalar) -> Scalar:
    return min(max(value, 0.0), 1.0)


@inlined
def _priors_at(maps: Array, x: Scalar, y: Scalar, z: Scalar, out: Array) -> None:
    """Linear interpolation of `maps` (*shape, priors), whose faces are zero."""
    x, y = min(max(x, 0), maps.shape[0] - 1.001), min(max(y, 0), maps.shape[1] - 1.001)
    z = min(max(z, 0), maps.shape[2] - 1.001)
    i, j, k = np.uint64(x), np.uint64(y), np.uint64(z)
    a, b, c, one = np.float32(x - i), np.float32(y - j), np.float32(z - k), np.uint64(1)
    for n in range(PRIORS):
        p, q = maps[i, j, k, n], maps[i, j + one, k, n]
        r, s = maps[i + one, j, k, n], maps[i + one, j + one, k, n]
        p, q = p + c * (maps[i, j, k + one, n] - p), q + c * (maps[i, j + one, k + one, n] - q)
        r += c * (maps[i + one, j, k + one, n] - r)
        s += c * (maps[i + one, j + one, k + one, n] - s)
        p, r = p + b * (q - p), r + b * (s - r)
        out[n] = p + a * (r - p)


@inlined
def _nearby(values: Array, i: Scalar, j: Scalar, k: Scalar, reach: Array, sign: Scalar) -> Scalar:
    """The furthest that the intensities around a voxel go in one direction."""
    best = -np.inf
    for a in range(max(i - reach[0], 0), min(i + reach[0] + 1, values.shape[0])):
        for b in range(max(j - reach[1], 0), min(j + reach[1] + 1, values.shape[1])):
            for c in range(max(k - reach[2], 0), min(k + reach[2] + 1, values.shape[2])):
                best = max(best, sign * values[a, b, c])
    return sign * best


@kernel
def smooth(values: Array, weights: Array, out: Array, start: int, stop: int) -> None:
    """Mix each voxel with its neighbours along each axis, by that axis's weight. Zeros stay out."""
    x, y, z = values.shape
    for i in range(start, stop):
        for j in range(y):
            for k in range(z):
                total, count = float(values[i, j, k]), 1.0
                if total <= 0:
                    continue
                for step in range(-1, 2, 2):
                    a = values[min(max(i + step, 0), x - 1), j, k]
                    b = values[i, min(max(j + step, 0), y - 1), k]
                    c = values[i, j, min(max(k + step, 0), z - 1)]
                    total += weights[0] * a + weights[1] * b + weights[2] * c
                    count += weights[0] * (a > 0) + weights[1] * (b > 0) + weights[2] * (c > 0)
                out[i, j, k] = total / count


@kernel
def unmix(
    values: Array,
    inside: Array,
    coordinates: Array,
    maps: Array,
    levels: Array,
    pooled: Array,
    margins: Array,
    reach: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Each voxel's fractions, from its intensity and the priors at its `coordinates` in `maps`.

    `levels` are the tissues' intensities. `pooled[t]` is how far the two tissues other than `t`
    look alike. Within `margins` of a level, as a share of the way to the next, a voxel is pure.
    """
    low, middle, high = np.argsort(levels)
    lower, upper = max(levels[middle] - levels[low], 1e-4), max(levels[high] - levels[middle], 1e-4)
    share_of_high = lower / (lower + upper)
    to_fluid, to_white = levels[FLUID] - levels[GREY], levels[WHITE] - levels[GREY]
    prior, f = np.zeros(maps.shape[3], np.float32), np.zeros(5, np.float32)
    for i in range(start, stop):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                if not inside[i, j, k]:
                    continue
                x, y, z = coordinates[0, i, j, k], coordinates[1, i, j, k], coordinates[2, i, j, k]
                _priors_at(maps, x + 1, y + 1, z + 1, prior)
                # By intensity alone, a voxel mixes the two tissues whose levels it lies between.
                value = values[i, j, k]
                rise = ((value - levels[low]) / lower - margins[0]) / (1 - 2 * margins[0])
                f[LESION] = f[OTHER] = 0
                f[high] = _unit(
                    ((value - levels[middle]) / upper - margins[1]) / (1 - 2 * margins[1])
                )
                f[low] = 1 - _unit(rise)
                f[middle] = 1 - f[low] - f[high]
                if middle != GREY:  # The other two may pass for it, where it does not belong.
                    hidden = f[middle] * (1 - _unit(prior[middle] / _SURE_SHARE))
                    f[middle] -= hidden
                    f[high] += hidden * share_of_high
                    f[low] += hidden * (1 - share_of_high)
                if low == WHITE:  # At the brain's edge, what is dark is bone or background.
                    edge = f[WHITE] * (1 - _unit(prior[WHITE] / 0.04)) * (1 - prior[INTERIOR])
                    f[WHITE] -= edge
                    f[FLUID] += edge
                # The priors part what the intensities cannot: tissues that look alike, and the
                # deep nuclei from white matter, whose contrast changes with age and scanner.
                for other in range(3):
                    if pooled[other] == 0:
                        continue
                    a, b = (other + 1) % 3, (other + 2) % 3
                    both, share = f[a] + f[b], (prior[a] + 1e-3) / (prior[a] + prior[b] + 2e-3)
                    f[a] += pooled[other] * (both * share - f[a])
                    f[b] = both - f[a]
                both = f[GREY] + f[WHITE]
                f[GREY] += prior[NUCLEI] * (both * prior[NUCLEUS] - f[GREY])
                f[WHITE] = both - f[GREY]
                # Where no grey matter lies, its intensity is fluid beside white matter, or a
                # lesion.
                false = f[GREY] * (1 - prior[MAY_BE_GREY])
                if false > 0.01 or (f[FLUID] > 0.01 and prior[MAY_BE_GREY] < 0.5):
                    fluid = (
                        _nearby(values, i, j, k, reach, np.sign(to_fluid)) - levels[GREY]
                    ) / to_fluid
                    white = (
                        _nearby(values, i, j, k, reach, np.sign(to_white)) - levels[GREY]
                    ) / to_white
                    wet = max(
                        _unit((fluid - 0.35) / 0.35), _unit((prior[FLUID] - 0.1) / _SURE_SHARE)
                    )
                    mixed = (
                        wet * _unit(max((white - 0.55) / 0.4, 1 - prior[WHITE] / 0.12))
                        if middle == GREY
                        else 0.0
                    )
                    dry = f[FLUID] * (1 - wet) * (1 - prior[MAY_BE_GREY])
                    # A lesion is at least half as far from white matter as grey matter is.
                    lesion = false * (1 - mixed) * _unit((0.6 - f[WHITE]) / 0.3)
                    hidden = false * mixed * (share_of_high if high == FLUID else 1 - share_of_high)
                    f[GREY] -= false
                    f[FLUID] += hidden - dry
                    f[WHITE] += false - hidden - lesion
                    f[LESION] = lesion + dry
                beyond = max(value - levels[high], 0) / (lower + upper)
                if high != FLUID and beyond > 0.45 and prior[INTERIOR] > 0.5 > prior[FLUID]:
                    f[:] = 0
                    f[OTHER] = 1
                total, given = 0.0, 0
                for n in range(5):  # Rounded so that the bytes sum to 255.
                    total += max(f[n], 0)
                    out[n, i, j, k] = min(int(255 * total + 0.5), 255) - given
                    given += out[n, i, j, k]


def warm_up() -> None:
    """Compile the kernels."""
    one, three = np.ones((2, 2, 2), np.float32), np.arange(3, dtype=np.float32)
    places, maps = np.zeros((3, 2, 2, 2), np.float32), np.zeros((2, 2, 2, PRIORS), np.float32)
    out = np.zeros((5, 2, 2, 2), np.uint8)
    smooth(one, three, one.copy(), 0, 2)
    unmix(one, one > 0, places, maps, three, three, three / 9, np.ones(3, np.int64), out, 0, 2)
