"""Joint clustering and matching under deterministic annealing (Chui and Rangarajan 2001).

All sets are in one pose here, about the origin and of radius 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from atlasmith.core.compiled import kernel
from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import spread
from atlasmith.shapes.points.splines import fitted_knots

_WIDTH = {2: 0.3, 3: 0.38}
"""The square root of the last temperature, as a share of the gap between centres, by dimension."""
_REACH = {2: 0.7, 3: 1.05}
"""In such gaps: a point that is nearer than this to a centre is never taken for a stray."""
_COOLING = 0.82  # The paper's annealing rate r; cooling faster would freeze wrong matches.
_UPDATES = 3  # At each temperature; few, since the next one goes on from there.
_OUTLIER_ODDS = 0.15  # The prior odds that a point is a stray, for the paper's outlier cluster.
_STARVED = 0.3
"""The share of a typical centre's points below which a centre is moved to where it is needed."""
_HOTTEST = 0.6  # The first temperature: near a set's squared radius, so all matches are open.
_MATCHING_FROM = 0.05  # Cooler, for a set that is matched to a finished mean.
_COLDEST = (1e-6, 0.02)  # Limits on the last temperature, for very dense and very sparse sets.
_JITTER = 0.05  # Of a cluster's width: centres at one spot feel the same forces, and cannot part.
_PRIOR = 0.05  # Of a centre's usual points: with none of its own, it follows the spline.
_NEGLIGIBLE = 14  # Beyond this exponent, a membership is below a millionth.
_THREADED_CENTRES = 120  # With fewer, the work is done sooner than it is handed to a thread.


@dataclass(frozen=True, eq=False)
class AnnealingStep:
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
    sets: Sequence[Array]
    """The points that are being clustered."""


def final_temperature(sets: Sequence[Array], count: int) -> float:
    """The temperature at which neighbouring centres no longer share their points."""
    gaps = []
    for points in sets:
        share = len(points) / count
        neighbours = min(max(round(2 * share), 2), len(points) - 1)
        reach = np.median(KDTree(points).query(points, [neighbours + 1])[0])
        gaps.append(reach * min(2 * share / neighbours, 1) ** (1 / (points.shape[1] - 1)))
    return float(np.clip((_WIDTH[sets[0].shape[1]] * np.median(gaps)) ** 2, *_COLDEST))


def anneal(
    sets: Sequence[Array],
    weights: Array,
    count: int,
    regularisation: float,
    coldest: float,
) -> Iterator[AnnealingStep]:
    """The clustering-matching algorithm (section 3), yielding after each temperature."""
    rng, ndim = np.random.default_rng(0), sets[0].shape[1]
    mean, centres = np.zeros((count, ndim)), np.zeros((len(sets), count, ndim))
    temperatures = _schedule(_HOTTEST, coldest)
    for step, temperature in enumerate(temperatures):
        jitter = _JITTER * np.sqrt(temperature) * rng.normal(size=mean.shape)
        mean, centres = mean + jitter, centres + jitter
        stiffness = _stiffness(regularisation, temperature, count)
        cluster = partial(_cluster, temperature=temperature, coldest=coldest)
        for _ in range(_UPDATES):
            fitted = fitted_knots(mean, centres, *stiffness)
            clusters = _each(count, cluster, sets, centres, fitted)
            centres, shares = (np.array(part) for part in zip(*clusters, strict=True))
            mean = np.tensordot(weights, centres, 1)
        mean = _mean(mean, centres, weights, stiffness)
        if step < len(temperatures) - 4:
            _relocate(mean, centres, weights @ shares)
        outliers = (1 - shares.sum(axis=1)).clip(0)
        state = mean.copy(), centres.copy(), outliers
        yield AnnealingStep(step + 1, len(temperatures), temperature, *state, sets)


def match(points: Array, mean: Array, regularisation: float, coldest: float) -> tuple[Array, float]:
    """One set's centres for a mean that is held still, and its share of outliers."""
    centres = mean
    for temperature in _schedule(max(_MATCHING_FROM, 2 * coldest), coldest):
        stiffness = _stiffness(regularisation, temperature, len(mean))
        for _ in range(_UPDATES):
            fitted = fitted_knots(mean, centres[None], *stiffness)[0]
            centres, shares = _cluster(points, centres, fitted, temperature, coldest)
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
    points: Array, centres: Array, fitted: Array, temperature: float, coldest: float
) -> tuple[Array, Array]:
    """Equations 3 to 5: new centres, and the share of the points that each holds."""
    checkpoint()
    count, ndim = centres.shape
    room = np.prod(np.maximum(np.ptp(centres, axis=0), 1) + np.sqrt(np.pi * temperature))
    outlier = _OUTLIER_ODDS * count * (np.pi * temperature) ** (ndim / 2) / room
    outlier = min(outlier, np.exp(-((_REACH[ndim] / _WIDTH[ndim]) ** 2) * coldest / temperature))
    sums = np.zeros((count, 4))
    own, rows = np.zeros((len(points), 3), np.float32), np.zeros((3, count), np.float32)
    own[:, :ndim], rows[:ndim] = points, centres.T
    _memberships(own, rows, temperature, outlier, sums)
    prior = _PRIOR * len(points) / count
    means = (sums[:, :ndim] + prior * fitted) / (sums[:, 3:] + prior)
    return (means + fitted) / 2, sums[:, 3] / len(points)


def _mean(mean: Array, centres: Array, weights: Array, stiffness: tuple[float, float]) -> Array:
    """Equation 6, and then the mean of the splines is taken out, so that Z cannot drift."""

    def to_mean(own: Array) -> Array:
        return fitted_knots(own, mean[None], *stiffness)[0]

    pulled = np.tensordot(weights[weights > 0], _each(len(mean), to_mean, centres[weights > 0]), 1)
    return fitted_knots(pulled, np.tensordot(weights, centres, 1)[None], *stiffness)[0]


def _each(count: int, function: Callable[..., Any], *columns: Iterable[Any]) -> list[Any]:
    """Map over the sets, in threads if there are many centres."""
    each: Callable[..., Any] = spread if count > _THREADED_CENTRES else map
    return list(each(lambda row: function(*row), zip(*columns, strict=True)))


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
    """Add each point, and a 1, to the centres' (3, K) sums by membership (equations 3, 4)."""
    count = centres.shape[1]
    squares, closeness = np.empty(count, np.float32), np.empty(count)
    near, limit = np.empty(count + 1, np.int64), np.float32(_NEGLIGIBLE * temperature)
    xs, ys, zs = centres[0], centres[1], centres[2]
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        for a in range(count):
            dx, dy, dz = xs[a] - x, ys[a] - y, zs[a] - z
            squares[a] = dx * dx + dy * dy + dz * dz
        total, found = outlier, 0
        for a in range(count):
            near[found] = a
            found += squares[a] < limit
        for n in range(found):
            closeness[n] = np.exp(np.float32(-squares[near[n]] / temperature))
            total += closeness[n]
        for n in range(found):
            membership = closeness[n] / total
            sums[near[n], 0] += membership * x
            sums[near[n], 1] += membership * y
            sums[near[n], 2] += membership * z
            sums[near[n], 3] += membership
