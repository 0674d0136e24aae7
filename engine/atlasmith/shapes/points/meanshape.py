"""The mean of unordered point sets, with correspondences, splines and modes of variation."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.affines import affine_map, fit_similarity, nearest_rotation
from atlasmith.core.grid import Array, apply_affine
from atlasmith.core.progress import report
from atlasmith.core.threads import spread
from atlasmith.shapes.modes import Modes, principal_modes
from atlasmith.shapes.points.annealing import (
    AnnealingStep,
    anneal,
    final_bending,
    final_temperature,
)
from atlasmith.shapes.points.pointset import PointSet, point_set, pose_onto, thinned, typical_set
from atlasmith.shapes.points.splines import Spline, fit_spline

Auto: TypeAlias = Literal["auto"]

REGULARISATION = 4.0  # The paper's lambda, for sets of radius 1; "auto" tries multiples of it.
MOST_CENTRES = 2_000  # A spline's time grows with the cube of their number.
_USUAL_CENTRES = {2: 100, 3: 200}  # A surface needs more than an outline.
_CENTRES_PER_POINT, _FEW_POINTS = 0.6, 60  # Centres average points, unless a set has too few.
# What "auto" tries, as multiples of the defaults: a short range, since each pair is annealed.
_COUNT_FACTORS, _STIFFNESS_FACTORS = (0.35, 0.6, 1, 1.5), (0.04, 0.2, 1, 5)
_STRAYS = 0.1  # The share of the density that is uniform, so that a stray point costs little.
_MOST_TRIED = 12
"""Subjects on which settings are tried."""


@dataclass(frozen=True)
class Trial:
    """A pair of settings, and the overlap entropy that it gave."""

    centres: int
    regularisation: float
    entropy: float


@dataclass(frozen=True, eq=False, repr=False)
class MeanShape:
    """A mean at the cohort's mean pose and size. Centre k is the same place in every subject."""

    names: Sequence[str]
    mean: Array
    """(K, d)."""
    centres: Array
    """(N, K, d), each in its subject's own coordinates."""
    weights: Array
    outliers: Array
    """The share of each subject's points that was taken for strays."""
    regularisation: float
    temperature: float
    """The last of the annealing."""
    scaling: bool = True
    """Whether `aligned`, and so the modes, leave out differences in size."""
    trials: Sequence[Trial] = ()
    modes_weighted: bool = True
    """Whether the modes, like the mean, count the subjects by their weights."""

    NUMBERS = ("regularisation", "temperature", "scaling")
    STORED_AS: ClassVar = {"trials": None, "modes_weighted": None}

    @cached_property
    def poses(self) -> Array:
        """The similarity from each subject to the mean, (N, d + 1, d + 1)."""
        return np.array([fit_similarity(own, self.mean, self.scaling) for own in self.centres])

    @cached_property
    def aligned(self) -> Array:
        """The subjects' centres laid over the mean, (N, K, d)."""
        return np.array(list(map(apply_affine, self.poses, self.centres)))

    @cached_property
    def modes(self) -> Modes:
        """The PCA of `aligned`; a variance is the mean squared movement of a centre."""
        offsets = (self.aligned - self.mean).reshape(len(self.centres), -1)
        weights = self.weights if self.modes_weighted else None
        return principal_modes(offsets @ offsets.T / len(self.mean), weights)

    def shape(self, scores: Sequence[float] | Array = ()) -> Array:
        """The centres at these standard deviations along the first modes."""
        change = self.modes.mixture(np.asarray(scores)) - self.modes.weights
        return self.mean + np.tensordot(change, self.aligned, 1)

    def subject_to_mean(self, index: int) -> Spline:
        """The paper's f (equation 7)."""
        return fit_spline(self.centres[index], self.mean, self._bending)

    def mean_to_subject(self, index: int) -> Spline:
        """The paper's g (equation 7)."""
        return fit_spline(self.mean, self.centres[index], self._bending)

    def splines_as_json(self, index: int) -> str:
        """One subject's splines, both ways."""
        record: dict[str, Any] = {"kernel": "r^2 log r" if self.mean.shape[1] == 2 else "-r"}
        for way in (self.subject_to_mean, self.mean_to_subject):
            record[way.__name__] = {name: a.tolist() for name, a in vars(way(index)).items()}
        return json.dumps(record) + "\n"

    def with_only(self, centres: Array) -> MeanShape:
        """The same mean, with one subject in place of all."""
        one = np.ones(1)
        return replace(self, names=[""], centres=centres[None], weights=one, outliers=0 * one)

    @property
    def _bending(self) -> float:
        return final_bending(self.regularisation, self.temperature, len(self.mean))

    def __repr__(self) -> str:
        return f"MeanShape({len(self.names)} subjects, {len(self.mean)} centres)"


def estimate_mean(
    point_sets: Sequence[Array],
    names: Sequence[str],
    *,
    centres: int | Auto | None = None,
    regularisation: float | Auto | None = None,
    weights: Sequence[float] | Array | None = None,
    scaling: bool = True,
    watch: Callable[[AnnealingStep], None] | None = None,
) -> MeanShape:
    """Cluster and match all sets at once (Chui and Rangarajan 2001, section 3).

    A setting that is "auto" is chosen by overlap entropy. `watch` sees each temperature's result.
    """
    sets = [point_set(points, name) for points, name in zip(point_sets, names, strict=True)]
    _check(sets, names, centres, regularisation)
    shares = np.ones(len(sets)) if weights is None else np.asarray(weights, dtype=float)
    if shares.shape != (len(sets),) or not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise InputError("Give each point set one weight of 0 or more, and not all of them 0.")
    shares = shares / shares.sum()
    # Sorting the sets by their points makes the caller's order irrelevant.
    order = sorted(range(len(sets)), key=lambda i: sets[i].points.tobytes())
    sets, back = [sets[i] for i in order], np.argsort(order)
    target = typical_set(sets).unit
    poses = list(spread(lambda subject: pose_onto(subject, target), sets, "Posing"))
    posed = [apply_affine(pose, subject.points) for pose, subject in zip(poses, sets, strict=True)]

    counts, stiffnesses = _candidates(sets, centres, regularisation)
    trials = _trials(posed, counts, stiffnesses) if len(counts) * len(stiffnesses) > 1 else []
    best = min(trials, key=lambda t: t.entropy, default=Trial(counts[0], stiffnesses[0], np.nan))
    coldest = final_temperature(posed, best.centres)
    for stage in anneal(posed, shares[order], best.centres, best.regularisation, coldest):
        report("Annealing", stage.step, stage.steps)
        if watch is not None:
            own = [posed[place] for place in back]
            watch(
                replace(stage, centres=stage.centres[back], outliers=stage.outliers[back], sets=own)
            )
    found = np.array(list(map(apply_affine, np.linalg.inv(poses), stage.centres)))
    along = _outline_order(stage.mean) if sets[0].ndim == 2 else np.lexsort(stage.mean.T)
    mean = procrustes_mean(found[:, along], shares[order], scaling)
    return MeanShape(
        list(names),
        mean,
        found[back][:, along],
        shares,
        stage.outliers[back],
        best.regularisation,
        coldest,
        scaling,
        trials,
    )


def procrustes_mean(centres: Array, weights: Array, scaling: bool = True) -> Array:
    """The weighted mean of corresponding points (N, K, d), at their mean pose and size."""
    mean = centres[weights.argmax()]
    for _ in range(6):
        poses = np.array([fit_similarity(own, mean, scaling) for own in centres])
        mean = np.tensordot(weights, list(map(apply_affine, poses, centres)), 1)
    turn = nearest_rotation(np.tensordot(weights, nearest_rotation(poses[:, :-1, :-1]), 1)).T
    scale = weights @ np.sqrt(centres.var(axis=1).sum(axis=1) / mean.var(axis=0).sum())
    placing = affine_map(scale * turn, mean.mean(axis=0), weights @ centres.mean(axis=1))
    return apply_affine(placing, mean)


def overlap_entropy(warped: Sequence[Array], width: float) -> float:
    """The entropy of point sets laid over one another, in nats: the lower, the closer they lie.

    Each set is scored under a Parzen density of the others, with a floor for stray points.
    """
    ndim, scores = warped[0].shape[1], []
    for index, points in enumerate(warped):
        others = np.vstack([*warped[:index], *warped[index + 1 :]])
        pairs = KDTree(points).sparse_distance_matrix(
            KDTree(others), 4 * width, output_type="ndarray"
        )
        density = np.bincount(pairs["i"], np.exp(-0.5 * (pairs["v"] / width) ** 2), len(points))
        density = density / (len(others) * (2 * np.pi * width**2) ** (ndim / 2))
        scores.append(-np.log((1 - _STRAYS) * density + _STRAYS / 4**ndim).mean())
    return float(np.mean(scores))


def _check(sets: Sequence[PointSet], names: Sequence[str], centres: object, weight: object) -> None:
    if not sets:
        raise InputError("There are no point sets to take the mean of.")
    dimensions = {subject.ndim: name for subject, name in zip(sets, names, strict=True)}
    if len(dimensions) > 1:
        raise InputError(
            f"{dimensions[2]} is 2D and {dimensions[3]} is 3D. Give shapes of one dimension only."
        )
    least, most = sets[0].ndim + 1, min(sum(len(s.points) for s in sets), MOST_CENTRES)
    counted = isinstance(centres, int | np.integer) and least <= centres <= most
    if not counted and centres not in (None, "auto"):
        raise InputError(
            f"The number of centres is 'auto' or a whole number from {least} to {most}, "
            f"not {centres!r}."
        )
    positive = isinstance(weight, int | float) and 0 < weight < np.inf
    if not positive and weight not in (None, "auto"):
        raise InputError(f"The regularisation is 'auto' or a number above 0, not {weight!r}.")
    if "auto" in (centres, weight) and (len(sets) < 2 or min(len(s.points) for s in sets) < 16):
        raise InputError("Choosing settings takes two or more sets of at least 16 points each.")


def _candidates(
    sets: Sequence[PointSet], centres: int | Auto | None, regularisation: float | Auto | None
) -> tuple[list[int], list[float]]:
    size = float(np.median([len(subject.core) for subject in sets]))
    wanted = max(_CENTRES_PER_POINT * size, min(size, _FEW_POINTS))
    usual = min(wanted, _USUAL_CENTRES[sets[0].ndim])
    counts = sorted({max(round(usual * factor), 4) for factor in _COUNT_FACTORS})
    stiffnesses = [round(REGULARISATION * factor, 6) for factor in _STIFFNESS_FACTORS]
    return (
        counts if centres == "auto" else [int(centres or round(usual))],
        stiffnesses if regularisation == "auto" else [float(regularisation or REGULARISATION)],
    )


def _trials(posed: Sequence[Array], counts: list[int], stiffnesses: list[float]) -> list[Trial]:
    """Fit on two thirds of each set and score the rest, or the loosest spline would always win."""
    rng = np.random.default_rng(0)
    chosen = [rng.permutation(posed[i]) for i in rng.permutation(len(posed))[:_MOST_TRIED]]
    tests = [thinned(points[: len(points) // 3], 500) for points in chosen]
    fits = [points[len(points) // 3 :] for points in chosen]
    width = 0.5 * float(np.median([np.median(KDTree(p).query(p, [2])[0]) for p in chosen]))

    def trial(settings: tuple[int, float]) -> Trial:
        count, regularisation = settings
        coldest = final_temperature(chosen, count)
        *_, stage = anneal(fits, np.full(len(fits), 1 / len(fits)), *settings, coldest)
        bending = final_bending(regularisation, coldest, count)
        warped = [
            fit_spline(own, stage.mean, bending)(points)
            for own, points in zip(stage.centres, tests, strict=True)
        ]
        return Trial(count, regularisation, overlap_entropy(warped, width))

    return list(spread(trial, itertools.product(counts, stiffnesses), "Trying settings"))


def _outline_order(points: Array) -> Array:
    """A short round trip through the points, so that an outline's centres follow one another."""
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    tour, left = [int(points[:, 0].argmin())], gaps.copy()
    while len(tour) < len(points):
        left[:, tour[-1]] = np.inf
        tour.append(int(left[tour[-1]].argmin()))
    order = np.array(tour)
    for _ in range(len(points)):
        following = np.roll(order, -1)
        legs = gaps[order, following]
        crossed = gaps[np.ix_(order, order)] + gaps[np.ix_(following, following)]
        gains = np.triu(legs[:, None] + legs - crossed, 2)
        first, last = np.unravel_index(gains.argmax(), gains.shape)
        if gains[first, last] < 1e-12:
            break
        order[first + 1 : last + 1] = order[last:first:-1].copy()
    return order
