"""Norms: where a measure lies among those of peers, for an age and for other traits.

The mean follows a natural spline in age and a line in each other trait, and the logarithm of the
variance a line in age. A score comes from Student's predictive distribution, so that it allows for
how little a small cohort, or the edge of its ages, says.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint

_KNOTS = ((200, (0.05, 0.35, 0.65, 0.95)), (30, (0.1, 0.5, 0.9)))
"""From so many peers on, the quantiles of age at which the curve bends. Fewer get a line."""
_STEADINESS = 10.0  # Peers' worth of belief that the spread does not change with age.
_SCORING_STEPS = 3
_POWERS = (0.0, 0.5, 1.0)  # Box-Cox: ventricles are log-normal, and cortex is nearly normal.
_SHIFT = 0.1  # Of the median; it is added to every volume, so that an empty region has a logarithm.
_FOLDS = 20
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

    def predict(self, traits: Traits) -> tuple[Array, Array, Array]:
        """The location (M, V), scale (M, V) and degrees of freedom (M, 1) of new people."""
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
        residual = len(theirs) - self.coefficients.shape[1]
        return 1 / (1 / residual + trend[:, None] ** 2 / (theirs @ theirs + _STEADINESS))


def fit_norm(values: Array, peers: Traits) -> Norm:
    """Fit `values` (N, V) by weighted least squares, and the weights by Fisher scoring."""
    design = _Basis(peers)
    terms, trend = design.terms(peers), design.trend(peers)
    count, size = terms.shape
    growth = np.zeros(values.shape[1])
    for step in range(_SCORING_STEPS + 1):
        weights = np.exp(-np.outer(trend, growth))
        covariance = np.linalg.inv((weights.T @ _products(terms)).reshape(-1, size, size))
        coefficients = np.einsum("vij,vj->vi", covariance, (weights * values).T @ terms)
        squares = weights * (values - terms @ coefficients.T) ** 2
        variance = np.maximum(squares.sum(axis=0) / (count - size), _LEAST_VARIANCE)
        if step < _SCORING_STEPS:
            expected = 1 - weights * _quadratic(terms, covariance)
            gradient = trend @ (squares / variance - expected) - _STEADINESS * growth
            growth = growth + (gradient / (trend**2 @ expected + _STEADINESS)).clip(-1, 1)
    return Norm(design, peers, coefficients, covariance, variance, growth)


def map_scores(values: Array, peers: Traits, own: Array, traits: Traits) -> Array:
    """One person's map `own` (V,) against the peers' `values` (N, V), a few voxels at a time."""
    found, step = np.empty(len(own), np.float32), max(1, _NUMBERS_AT_ONCE // len(values))
    for start in range(0, len(own), step):
        checkpoint()
        part = slice(start, start + step)
        found[part] = fit_norm(values[:, part].astype(float), peers).scores(own[part], traits)[0]
    return found


@dataclass(frozen=True, eq=False)
class VolumeNorm:
    """Norms of the peers' `volumes` (N, V), each at the Box-Cox power that fits it best."""

    norm: Norm
    volumes: Array
    medians: Array
    powers: Array

    def scores(self, volumes: Array, traits: Traits) -> Array:
        return self.norm.scores(self._transformed(volumes), traits)

    def volumes_at(self, share: float, traits: Traits) -> Array:
        """The volumes (M, V) that this share of such people stay under."""
        location, scale, freedom = self.norm.predict(traits)
        return self._volumes(location + scale * special.stdtrit(freedom, share))

    def adjusted(self, traits: Traits) -> Array:
        """The peers' volumes (N, V) as they would be with one person's other traits."""
        peers = self.norm.peers
        change = self.norm.predict(traits.at_ages(peers.ages))[0] - self.norm.predict(peers)[0]
        return self._volumes(self._transformed(self.volumes) + change)

    def chance(self, scores: Array) -> Array:
        """For each score, the share of people who have one as far from 0 in some region.

        It is counted among the person and the peers, so it needs neither normal tails nor
        independent regions.
        """
        return _share_reaching(np.abs(self._left_out_scores).max(axis=1), np.abs(scores))

    def chance_of_so_many(self, scores: Array, edge: float) -> float:
        """The share of people who have as many scores beyond `edge` as these (V,)."""
        counts = np.sum(np.abs(self._left_out_scores) > edge, axis=1)
        return float(_share_reaching(counts, int(np.sum(np.abs(scores) > edge))))

    @cached_property
    def _left_out_scores(self) -> Array:
        """The peers' own scores, each from a norm that was fitted anew to others."""
        peers, scores = self.norm.peers, np.empty(self.volumes.shape)
        folds = np.argsort(np.argsort(peers.ages, kind="stable")) % _FOLDS
        for fold in np.unique(folds):
            checkpoint()
            out = folds == fold
            rest = _fit_powers(self.volumes[~out], peers[~out], self.medians)
            scores[out] = rest.scores(self.volumes[out], peers[out])
        return scores

    def _transformed(self, volumes: Array) -> Array:
        return special.boxcox(volumes / self.medians + _SHIFT, self.powers)

    def _volumes(self, values: Array) -> Array:
        shares = np.nan_to_num(special.inv_boxcox(values, self.powers))
        return np.maximum(shares - _SHIFT, 0) * self.medians


def has_norm(volumes: Array) -> Array:
    """Which regions (V,) nearly all the peers have, and in more than two sizes."""
    sizes = 1 + np.count_nonzero(np.diff(np.sort(volumes, axis=0), axis=0), axis=0)
    return (np.mean(volumes > 0, axis=0) >= 0.8) & (sizes > 2)


def fit_volumes(volumes: Array, peers: Traits) -> VolumeNorm:
    """Fit the regions of `volumes` (N, V), which must all pass `has_norm`."""
    return _fit_powers(volumes, peers, np.median(volumes, axis=0))


def _fit_powers(volumes: Array, peers: Traits, medians: Array) -> VolumeNorm:
    shares = volumes / medians + _SHIFT
    likelihoods = [
        (power - 1) * np.log(shares).mean(axis=0)
        - np.log(fit_norm(special.boxcox(shares, power), peers).variance) / 2
        for power in _POWERS
    ]
    powers = np.take(_POWERS, np.argmax(likelihoods, axis=0))
    return VolumeNorm(fit_norm(special.boxcox(shares, powers), peers), volumes, medians, powers)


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
