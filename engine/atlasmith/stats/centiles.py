"""Norms: where a measure lies among those of peers, for an age and for other traits.

The mean follows a natural spline in age and a line in each other trait, and the logarithm of the
variance a line in age. A score comes from Student's predictive distribution, so that it allows for
how little a small cohort, or the edge of its ages, says. A value that is NaN takes no part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint

FEWEST = 10
"""With fewer peers there is no norm."""

_KNOTS = ((200, (0.05, 0.35, 0.65, 0.95)), (30, (0.1, 0.5, 0.9)))
"""From so many peers on, the quantiles of age at which the curve bends. Fewer get a line."""
_STEADINESS = 10.0  # Peers' worth of belief that the spread does not change with age.
_SCORING_STEPS = 3
_POWERS = (0.0, 0.5, 1.0)  # Box-Cox: ventricles are log-normal, and cortex is nearly normal.
_SHIFT = 0.1  # Of the median; it is added to every volume, so that an empty region has a logarithm.
_FOLDS = 20
_TRIMMED, _TRIMMINGS = 3.0, 2  # Robust deviations from which a peer is set aside, to be judged.
_BROKEN = 6.0, 4.2  # It stays out beyond both this t and this normal deviate, at every power.
_SUSPECT, _MANY = (
    4.0,
    (4, 0.05),
)  # Beyond this t in so many regions, and such a share, it is all out.
_MAD = 1.4826  # Standard deviations in a median absolute one.
_FAR = 4.5  # In a map, a peer's voxel that lies further from the fit is left out of it.
_RIDGE = 1e-9  # If no peer that counts has some trait, its effect is unknown and not singular.
_LEAST_VARIANCE = 1e-18
_NUMBERS_AT_ONCE = 1 << 19


@dataclass(frozen=True, eq=False)
class Traits:
    """What a norm is adjusted for: `ages` (N,), and `others` (N, K). One that is constant is
    ignored."""

    ages: Array
    others: Array

    def __getitem__(self, rows: Array | slice) -> Traits:
        return Traits(self.ages[rows], self.others[rows])

    def at_ages(self, ages: Array) -> Traits:
        """The first row's other traits, at each of these ages."""
        return Traits(ages, np.repeat(self.others[:1], len(ages), axis=0))


class _Basis:
    """The terms of the mean and of the variance, as the peers' traits decide them."""

    def __init__(self, peers: Traits) -> None:
        self._peers, self._unit = peers, float(peers.ages.std()) or 1.0
        shares = next((shares for least, shares in _KNOTS if len(peers.ages) >= least), ())
        self._knots = np.unique(np.quantile(self.trend(peers), shares))
        self._kept: list[int] = []
        terms = self._all_terms(peers)
        for term in range(terms.shape[1]):
            if np.linalg.matrix_rank(terms[:, [*self._kept, term]], 1e-7) > len(self._kept):
                self._kept.append(term)

    def terms(self, traits: Traits) -> Array:
        return self._all_terms(traits)[:, self._kept]

    def trend(self, traits: Traits) -> Array:
        """Age in the peers' standard deviations, held at the ends of their range."""
        ages = self._peers.ages
        return (traits.ages.clip(ages.min(), ages.max()) - ages.mean()) / self._unit

    def _all_terms(self, traits: Traits) -> Array:
        age, knots = (traits.ages - self._peers.ages.mean()) / self._unit, self._knots
        cubes = np.maximum(age[:, None] - knots, 0) ** 3
        slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1:] - knots[:-1])
        others = traits.others - self._peers.others.mean(axis=0)
        return np.column_stack([np.ones(len(age)), age, others, slopes[:, :-1] - slopes[:, -1:]])


@dataclass(frozen=True, eq=False)
class Norm:
    """The norms of V measures, from N peers and P terms."""

    design: _Basis
    peers: Traits
    coefficients: Array
    """(V, P)"""
    covariance: Array
    """(V, P, P): of the coefficients, in units of `variance`."""
    variance: Array
    """(V,): at the peers' mean age."""
    growth: Array
    """(V,): the slope of the variance's logarithm on `_Basis.trend`."""
    counts: Array
    """(V,): the peers that have a value."""

    def predict(self, traits: Traits) -> tuple[Array, Array, Array]:
        """The location (M, V), scale (M, V) and degrees of freedom (M, V) of new people."""
        terms, trend = self.design.terms(traits), self.design.trend(traits)
        spread = np.exp(np.outer(trend, self.growth)) + _quadratic(terms, self.covariance)
        return terms @ self.coefficients.T, np.sqrt(self.variance * spread), self._freedom(trend)

    def scores(self, values: Array, traits: Traits) -> Array:
        """New people's `values` (M, V) as standard normal deviates; 0 where no peer differs."""
        location, scale, freedom = self.predict(traits)
        found = _normal((values - location) / scale, freedom)
        return np.where(self.variance > _LEAST_VARIANCE, found, 0.0)

    def _freedom(self, trend: Array) -> Array:
        """Satterthwaite's: the variance is less sure away from the peers' mean age."""
        theirs = self.design.trend(self.peers)
        residual = np.maximum(self.counts - self.coefficients.shape[1], 1)
        return 1 / (1 / residual + trend[:, None] ** 2 / (theirs @ theirs + _STEADINESS))


def fit_norm(values: Array, peers: Traits) -> Norm:
    """Fit `values` (N, V) by weighted least squares, and the weights by Fisher scoring."""
    design = _Basis(peers)
    terms, trend = design.terms(peers), design.trend(peers)
    known, size = np.isfinite(values), terms.shape[1]
    values, counts = np.where(known, values, 0), known.sum(axis=0)
    growth, ridge = np.zeros(values.shape[1]), _RIDGE * np.eye(size) * (not known.all())
    for step in range(_SCORING_STEPS + 1):
        weights = np.exp(-np.outer(trend, growth)) * known
        covariance = np.linalg.inv((weights.T @ _products(terms)).reshape(-1, size, size) + ridge)
        coefficients = np.einsum("vij,vj->vi", covariance, (weights * values).T @ terms)
        squares = weights * (values - terms @ coefficients.T) ** 2
        variance = np.maximum(squares.sum(axis=0) / np.maximum(counts - size, 1), _LEAST_VARIANCE)
        if step < _SCORING_STEPS:
            expected = known - weights * _quadratic(terms, covariance)
            gradient = trend @ (squares / variance - expected) - _STEADINESS * growth
            growth = growth + (gradient / (trend**2 @ expected + _STEADINESS)).clip(-1, 1)
    return Norm(design, peers, coefficients, covariance, variance, growth, counts)


def map_scores(values: Array, peers: Traits, own: Array, traits: Traits) -> Array:
    """One person's map `own` (V,) against the peers' `values` (N, V), a few voxels at a time."""
    found, step = np.empty(len(own), np.float32), max(1, _NUMBERS_AT_ONCE // len(values))
    for start in range(0, len(own), step):
        checkpoint()
        part = slice(start, start + step)
        theirs = values[:, part].astype(float)
        norm = fit_norm(theirs, peers)
        scores = norm.scores(own[part], traits)[0]
        location, scale, _ = norm.predict(peers)
        far = np.abs(theirs - location) > _FAR * scale
        if (again := far.any(axis=0)).any():
            rest = fit_norm(np.where(far, np.nan, theirs)[:, again], peers)
            scores[again] = rest.scores(own[part][again], traits)[0]
        found[part] = np.where(norm.counts >= FEWEST, np.nan_to_num(scores), 0)
    return found


@dataclass(frozen=True, eq=False)
class VolumeNorm:
    """Norms of the peers' `volumes` (N, V), each in its unit and at the power that fits it best.

    The volumes that were `broken` are NaN. Of `loads`, such as lesions, only much is unusual.
    """

    norm: Norm
    volumes: Array
    units: Array
    powers: Array
    loads: Array
    broken: Array
    gain: Array | float = 1.0
    """The factor by which the new people's scanner measures more than the peers'."""
    error: Array | float = 0.0
    """The standard deviation of that factor's logarithm."""

    def scores(self, volumes: Array, traits: Traits) -> Array:
        location, scale, freedom = self._predict(traits)
        found = _normal((self._transformed(volumes / self.gain) - location) / scale, freedom)
        return np.where(self.norm.variance > _LEAST_VARIANCE, found, 0.0)

    def volumes_at(self, share: float, traits: Traits) -> Array:
        """The volumes (M, V) that this share of such people stay under."""
        location, scale, freedom = self._predict(traits)
        return self.gain * self._volumes(location + scale * special.stdtrit(freedom, share))

    def adjusted(self, traits: Traits) -> Array:
        """The peers' volumes (N, V) as they would be with one person's other traits."""
        peers = self.norm.peers
        change = self.norm.predict(traits.at_ages(peers.ages))[0] - self.norm.predict(peers)[0]
        return self.gain * self._volumes(self._transformed(self.volumes) + change)

    def deviations(self, scores: Array) -> Array:
        """How far from usual the scores (..., V) are."""
        return np.where(self.loads, np.maximum(scores, 0), np.abs(scores))

    def chance(self, scores: Array) -> Array:
        """For each score, the share of people who deviate as far in some region.

        It is counted among the person and the peers, so it needs neither normal tails nor
        independent regions.
        """
        return _share_reaching(self._left_out.max(axis=1), self.deviations(scores))

    def chance_of_so_many(self, deviations: Array, edge: float) -> float:
        """The share of people who have as many deviations beyond `edge` as these (V,)."""
        counts = np.sum(self._left_out > edge, axis=1)
        return float(_share_reaching(counts, int(np.sum(deviations > edge))))

    @cached_property
    def _left_out(self) -> Array:
        """The peers' own deviations, each from a norm that was fitted anew to others."""
        peers, scores = self.norm.peers, np.empty(self.volumes.shape)
        folds = np.argsort(np.argsort(peers.ages, kind="stable")) % _FOLDS
        for fold in np.unique(folds):
            checkpoint()
            out = folds == fold
            norm, powers = _fit_powers(self.volumes[~out] / self.units, peers[~out], self.loads)
            rest = replace(self, norm=norm, powers=powers, gain=1.0, error=0.0)
            scores[out] = rest.scores(self.volumes[out], peers[out])
        return self.deviations(np.nan_to_num(scores[~self.broken.all(axis=1)]))

    def _predict(self, traits: Traits) -> tuple[Array, Array, Array]:
        location, scale, freedom = self.norm.predict(traits)
        shares = self._volumes(location) / self.units
        slope = shares * (shares + _SHIFT) ** (self.powers - 1)  # On the volume's logarithm.
        wider = np.hypot(scale, self.error * slope)
        return location, wider, freedom * (wider / scale) ** 4

    def _transformed(self, volumes: Array) -> Array:
        return special.boxcox(volumes / self.units + _SHIFT, self.powers)

    def _volumes(self, values: Array) -> Array:
        shares = np.nan_to_num(special.inv_boxcox(values, self.powers))
        return np.maximum(shares - _SHIFT, 0) * self.units * np.where(np.isnan(values), np.nan, 1)


def has_norm(volumes: Array, loads: Array | bool = False) -> Array:
    """Which regions (V,) are measured in enough peers.

    Unless they are `loads`, nearly all of those must have them, and in more than two sizes.
    """
    counts = np.isfinite(volumes).sum(axis=0)
    sizes = 1 + np.sum(np.diff(np.sort(volumes, axis=0), axis=0) > 0, axis=0)
    common = np.sum(volumes > 0, axis=0) >= 0.8 * counts
    return (counts >= FEWEST) & (common | loads) & (sizes > 2)


def fit_volumes(volumes: Array, peers: Traits, least_loads: Array | None = None) -> VolumeNorm:
    """Fit the regions of `volumes` (N, V), which must all pass `has_norm`, without broken ones.

    `least_loads` (V,) is 0 for an ordinary region. For a load it is the volume that is as good as
    none, so that twice nearly nothing is no deviation.
    """
    least = np.zeros(volumes.shape[1]) if least_loads is None else least_loads
    units = np.maximum(np.nanmedian(volumes, axis=0), least / _SHIFT)
    broken = _broken(volumes / units, peers)
    volumes = np.where(broken, np.nan, volumes)
    norm, powers = _fit_powers(volumes / units, peers, least > 0)
    return VolumeNorm(norm, volumes, units, powers, least > 0, broken)


def _fit_powers(shares: Array, peers: Traits, loads: Array) -> tuple[Norm, Array]:
    shares = shares + _SHIFT
    likelihoods = [
        (power - 1) * np.nanmean(np.log(shares), axis=0)
        - np.log(fit_norm(special.boxcox(shares, power), peers).variance) / 2
        for power in _POWERS
    ]
    powers = np.where(loads, 0.0, np.take(_POWERS, np.argmax(likelihoods, axis=0)))
    return fit_norm(special.boxcox(shares, powers), peers), powers


def _broken(shares: Array, peers: Traits) -> Array:
    """Which values (N, V) are far beyond what the others allow, however skewed those are.

    All the doubtful ones are set aside together, so that one cannot hide another.
    """
    broken, suspect = np.ones((2, *shares.shape), bool)
    for power in _POWERS:
        values = special.boxcox(shares + _SHIFT, power)
        norm = fit_norm(values, peers)
        for _ in range(_TRIMMINGS):
            left = (values - norm.predict(peers)[0]) / np.exp(
                np.outer(norm.design.trend(peers), norm.growth) / 2
            )
            left = np.abs(left - np.nanmedian(left, axis=0))
            aside = left > _TRIMMED * _MAD * np.nanmedian(left, axis=0)
            norm = fit_norm(np.where(aside, np.nan, values), peers)
        location, scale, freedom = norm.predict(peers)
        t = np.abs(values - location) / scale * (norm.variance > _LEAST_VARIANCE)
        suspect &= t > _SUSPECT
        broken &= (t > _BROKEN[0]) & (_normal(t, freedom) > _BROKEN[1])
    whole = suspect.sum(axis=1) >= max(_MANY[0], _MANY[1] * shares.shape[1])
    return broken | (whole[:, None] & (len(whole) - whole.sum() >= FEWEST))


def _share_reaching(peers: Array, own: Array | int) -> Array:
    return (1 + np.sum(peers >= np.asarray(own)[..., None], axis=-1)) / (1 + len(peers))


def _products(terms: Array) -> Array:
    return (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)


def _quadratic(terms: Array, matrices: Array) -> Array:
    """x'Mx (M, V) for each row x of `terms` and each of the `matrices`."""
    return _products(terms) @ matrices.reshape(len(matrices), -1).T


def _normal(t: Array, freedom: Array) -> Array:
    """The standard normal deviate with the tail that Student's t has."""
    return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(freedom, -np.abs(t)), 1e-300))
