"""Thin-plate splines in 2D and 3D (Chui and Rangarajan 2001, equation 7).

`bending` weighs the bending energy against the squared misses, and `rigidity` the distance of the
linear part from the identity, which keeps that defined while the knots lie in a heap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from atlasmith.core.geometry.affines import affine_map
from atlasmith.core.grid import Array, apply_affine


@dataclass(frozen=True, eq=False)
class Spline:
    """x -> affine(x) + the sum of weights[k] U(|x - knots[k]|); U is r^2 log r, or in 3D -r."""

    knots: Array
    weights: Array
    affine: Array

    def __call__(self, points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        return apply_affine(self.affine, points) + _radial(points, self.knots) @ self.weights


def fit_spline(knots: Array, targets: Array, bending: float) -> Spline:
    """The spline from knots to targets (equation 7), in any unit; `bending` is for radius 1."""
    middle, ndim = knots.mean(axis=0), knots.shape[1]
    bending *= np.sqrt(knots.var(axis=0).sum()) ** (4 - ndim)
    weights, linear, _ = _solve(knots, targets - knots, bending, 0.0)
    affine = affine_map(np.eye(ndim) + linear[:-1].T, middle, middle + linear[-1])
    return Spline(knots, weights, affine)


def fitted_knots(knots: Array, targets: Array, bending: float, rigidity: float) -> Array:
    """Where the spline to each set of targets (N, K, d) puts the knots. One solution serves all."""
    shifts = (targets - knots).transpose(1, 0, 2)
    fitted = _solve(knots, shifts.reshape(len(knots), -1), bending, rigidity)[2]
    return knots + fitted.reshape(shifts.shape).transpose(1, 0, 2)


def _radial(points: Array, knots: Array) -> Array:
    if points.shape[1] == 3:
        return -cdist(points, knots)
    squares = cdist(points, knots, "sqeuclidean")
    return 0.5 * squares * np.log(squares + 1e-300)


def _solve(knots: Array, shifts: Array, bending: float, rigidity: float) -> tuple[Array, ...]:
    """For each column of shifts: the weights, the linear part, and the fit at the knots."""
    count, ndim = knots.shape
    kernel, plane = _radial(knots, knots), np.ones((count, ndim + 1))
    plane[:, :-1] = knots - knots.mean(axis=0)
    system, sides = np.zeros((count + ndim + 1,) * 2), np.zeros((count + ndim + 1, shifts.shape[1]))
    system[:count, :count], system[:count, count:], system[count:, :count] = kernel, plane, plane.T
    np.fill_diagonal(system, [bending] * count + [-1e-12] * (ndim + 1))
    sides[:count] = shifts
    weights = np.linalg.solve(system, sides)[:count]
    bent, normal = kernel @ weights, plane.T @ plane
    normal[range(ndim), range(ndim)] += rigidity + 1e-12 * normal.trace()
    linear = np.linalg.solve(normal, plane.T @ (shifts - bent))
    return weights, linear, bent + plane @ linear
