"""Joint clustering and matching under deterministic annealing (Chui and Rangarajan 2001).

All sets are in one pose here, about the origin and of radius 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from atlasmith.compiled import kernel
from atlasmith.image import Array
from atlasmith.parallel import spread
from atlasmith.progress import checkpoint
from atlasmith.shapes.splines import fitted_knots

_WIDTH = 0.3
"""The last temperature's root, as a share of the gap between centres."""
_COOLING = 0.82
_UPDATES = 3
_OUTLIER_ODDS = 0.15
_STARVED = 0.3
"""The share of a typical centre's points below which a centre is moved to where it is needed."""


@dataclass(frozen=True, eq=False)
class Stage:
    """Where the annealing stands at the end of one temperature."""

    step: int
    steps: int
    temperature: float
    mean: Array
    """Z, (K, d)."""
    centres: Array
    """V, (N, K, d)."""
    outliers: Array
    """The share of each set that is in the outlier cluster."""


def final_temperature(sets: Sequence[Array], count: int) -> float:
    """The temperature at which neighbouring centres no longer share their points."""
    gaps = []
    for points in sets:
        share = len(points) / count
        neighbours = min(max(round(2 * share), 2), len(points) - 1)
        reach = np.median(KDTree(points).query(points, [neighbours + 1])[0])
        gaps.append(reach * min(2 * share / neighbours, 1) ** (1 / (points.shape[1] - 1)))
    return float(np.clip((_WIDTH * np.median(gaps)) ** 2, 1e-6, 0.02))


def anneal(
    sets: Sequence[Array],
    weights: Array,
    count: int,
    regularisation: float,
    coldest: float,
) -> Iterator[Stage]:
    """Grow a mean of `count` centres out of one spot, yielding after each temperature."""
    rng, ndim = np.random.default_rng(0), sets[0].shape[1]
    mean, centres = np.zeros((count, ndim)), np.zeros((len(sets), count, ndim))
    temperatures = _schedule(0.6, coldest)
    for step, temperature in enumerate(temperatures):
        # Centres at one spot feel the same forces: only a jitter lets them part.
        jitter = 0.05 * np.sqrt(temperature) * rng.normal(size=mean.shape)
        mean, centres = mean + jitter, centres + jitter
        stiffness = _stiffness(regularisation, temperature, count)
        for _ in range(_UPDATES):
            fitted = fitted_knots(mean, centres, *stiffness)
            clusters = [
                _cluster(points, own, guess, temperature)
                for points, own, guess in zip(sets, centres, fitted, strict=True)
            ]
            centres, shares = (np.array(part) for part in zip(*clusters, strict=True))
            mean = _mean(mean, centres, weights, stiffness)
        if step < len(temperatures) - 4:
            _relocate(mean, centres, weights @ shares)
        outliers = (1 - shares.sum(axis=1)).clip(0)
        yield Stage(step + 1, len(temperatures), temperature, mean.copy(), centres.copy(), outliers)


def match(points: Array, mean: Array, regularisation: float, coldest: float) -> tuple[Array, float]:
    """One set's centres for a mean that is held still, and its share of outliers."""
    centres = mean
    for temperature in _schedule(max(0.05, 2 * coldest), coldest):
        stiffness = _stiffness(regularisation, temperature, len(mean))
        for _ in range(_UPDATES):
            fitted = fitted_knots(mean, centres[None], *stiffness)[0]
            centres, shares = _cluster(points, centres, fitted, temperature)
    return centres, max(1 - float(shares.sum()), 0.0)


def final_bending(regularisation: float, coldest: float, count: int) -> float:
    return _stiffness(regularisation, coldest, count)[0]


def _schedule(hottest: float, coldest: float) -> Array:
    steps = int(np.ceil(np.log(coldest / hottest) / np.log(_COOLING))) + 1
    return np.append(np.geomspace(hottest, coldest, steps), [coldest] * 2)


def _stiffness(regularisation: float, temperature: float, count: int) -> tuple[float, float]:
    """The weights of bending and of the linear part: lambda T, for each centre."""
    return regularisation * temperature * count, temperature * count


def _cluster(
    points: Array, centres: Array, fitted: Array, temperature: float
) -> tuple[Array, Array]:
    """Equations 3 to 5: new centres, and the share of the points that each holds."""
    checkpoint()
    count, ndim = centres.shape
    room = np.prod(np.maximum(np.ptp(centres, axis=0), 1) + np.sqrt(np.pi * temperature))
    outlier = _OUTLIER_ODDS * count * (np.pi * temperature) ** (ndim / 2) / room
    sums = np.zeros((count, 4))
    own, rows = np.zeros((len(points), 3)), np.zeros((3, count))
    own[:, :ndim], rows[:ndim] = points, centres.T
    _memberships(own, rows, temperature, outlier, sums)
    # A centre that holds no points has no mean of its own, and follows the spline.
    prior = 0.05 * len(points) / count
    means = (sums[:, :ndim] + prior * fitted) / (sums[:, 3:] + prior)
    return (means + fitted) / 2, sums[:, 3] / len(points)


def _mean(mean: Array, centres: Array, weights: Array, stiffness: tuple[float, float]) -> Array:
    """Equation 6, and then the mean of the splines is taken out, so that Z cannot drift."""

    def to_mean(index: int) -> Array:
        return weights[index] * fitted_knots(centres[index], mean[None], *stiffness)[0]

    # Small systems are solved sooner than they are handed to a thread.
    indices = np.flatnonzero(weights)
    parts = spread(to_mean, indices) if len(mean) > 120 else map(to_mean, indices)
    pulled = np.sum(list(parts), axis=0)
    return fitted_knots(pulled, np.tensordot(weights, centres, 1)[None], *stiffness)[0]


def _relocate(mean: Array, centres: Array, shares: Array) -> None:
    """Let centres that the shape has left behind share the load of the fullest ones."""
    order = np.argsort(shares, kind="stable")
    starved = order[: np.count_nonzero(shares < _STARVED * np.median(shares))]
    fullest = order[::-1][: len(starved)]
    mean[starved], centres[:, starved] = mean[fullest], centres[:, fullest]


@kernel
def _memberships(
    points: Array, centres: Array, temperature: float, outlier: float, sums: Array
) -> None:
    """Add each point, and a 1, to the sums of the centres (3, K) by its memberships."""
    count = centres.shape[1]
    closeness, near = np.empty(count), np.empty(count, np.int64)
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        for a in range(count):
            square = (centres[0, a] - x) ** 2 + (centres[1, a] - y) ** 2 + (centres[2, a] - z) ** 2
            closeness[a] = square / temperature
        total, found = outlier, 0
        for a in range(count):
            if closeness[a] < 16:
                closeness[found], near[found] = np.exp(-closeness[a]), a
                total += closeness[found]
                found += 1
        for n in range(found):
            membership = closeness[n] / total
            sums[near[n], 0] += membership * x
            sums[near[n], 1] += membership * y
            sums[near[n], 2] += membership * z
            sums[near[n], 3] += membership
