"""Rotations, similarities and the mean of affine maps, in 2 or 3 dimensions.

A map is a homogeneous matrix (d + 1, d + 1). Most functions take stacks of matrices as well.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from atlasmith.core.grid import Array, apply_affine


def homogeneous(linear: Array, shift: Array) -> Array:
    """The map x -> linear @ x + shift."""
    ndim = linear.shape[-1]
    matrix = np.zeros((*linear.shape[:-2], ndim + 1, ndim + 1))
    matrix[..., :-1, :-1], matrix[..., :-1, -1], matrix[..., -1, -1] = linear, shift, 1
    return matrix


def affine_map(linear: Array, source: Array, target: Array) -> Array:
    """The map with this linear part that takes the point `source` to `target`."""
    return homogeneous(linear, target - (linear @ source[..., None])[..., 0])


def nearest_rotation(matrix: Array) -> Array:
    """The proper rotation closest to a square matrix."""
    left, _, right = np.linalg.svd(matrix)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def rigid_part(affine: Array, centre: Array) -> Array:
    """The rigid map nearest to an affine one, which agrees with it at `centre`."""
    return affine_map(nearest_rotation(affine[:3, :3]), centre, apply_affine(affine, centre))


def symmetric_function(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def axis_rotations(source: Array, target: Array) -> list[Array]:
    """The rotations that lay the principal axes of one covariance on another's.

    An eigenvector's sign is arbitrary, so there are two of them in 2D and four in 3D.
    """
    first, second = np.linalg.eigh(source)[1], np.linalg.eigh(target)[1]
    turns = [second * signs @ first.T for signs in itertools.product((1, -1), repeat=len(source))]
    return [turn for turn in turns if np.linalg.det(turn) > 0]


def fit_similarity(source: Array, target: Array, scaling: bool = True) -> Array:
    """The rotation, shift and change of size that lay points on their counterparts.

    The size is matched, not regressed: regression would shrink whatever fits badly.
    """
    centres = source.mean(axis=0), target.mean(axis=0)
    source, target = source - centres[0], target - centres[1]
    scale = np.linalg.norm(target) / np.linalg.norm(source) if scaling else 1.0
    return affine_map(scale * nearest_rotation(target.T @ source), *centres)


def mean_pose(maps: Array, centres: Array, sizes: Array, weights: Array) -> Array:
    """The map G such that the maps (group to subject) after G favour no subject.

    Their rotations then have the identity as their mean, the logarithms of their stretches sum to
    nothing, and the subjects, of volumes `sizes` about `centres`, keep their mean volume and place.
    """
    ndim = maps.shape[-1] - 1
    linear, change = maps[:, :-1, :-1], np.eye(ndim)
    for _ in range(4):
        current = linear @ change
        logarithms = symmetric_function(current.mT @ current, np.log) / 2
        change = change @ symmetric_function(-np.tensordot(weights, logarithms, 1), np.exp)
    rotations = nearest_rotation(linear @ change)
    change = change @ nearest_rotation(np.tensordot(weights, rotations, 1)).T
    volume = weights @ (sizes / np.linalg.det(linear @ change))
    change *= (volume / (weights @ sizes)) ** (1 / ndim)
    places = np.linalg.solve(linear, (centres - maps[:, :-1, -1])[..., None])[..., 0]
    return affine_map(change, weights @ centres, weights @ places)


def log_stretch(affine: Array) -> Array:
    """The logarithm of S, where the linear part is a rotation after the symmetric S."""
    _, lengths, axes = np.linalg.svd(affine[:3, :3])
    return axes.T @ (np.log(lengths)[:, None] * axes)


def log_size(affine: Array) -> float:
    """The logarithm of the factor by which a map enlarges volumes."""
    return float(np.linalg.slogdet(affine[:-1, :-1]).logabsdet)


def is_half_turn(affine: Array, ndim: int = 3) -> bool:
    """Whether a map reverses two of the world's axes, give or take the tilt of a head."""
    rotation = nearest_rotation(affine[:3, :3])
    cosine = (2 * np.diag(rotation).max() - np.trace(rotation) - 1) / 2  # Of the turn that is left.
    return bool(cosine > np.cos(np.radians(30 if ndim == 3 else 15)))


def spread_rotations(count: int) -> Array:
    """Evenly spread rotations (count, 3, 3): a super-Fibonacci spiral (Alexa 2022)."""
    from scipy.spatial.transform import Rotation

    steps = np.arange(count) + 0.5
    inner, outer = np.sqrt(steps / count), np.sqrt(1 - steps / count)
    first, second = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    parts = inner * np.sin(first), inner * np.cos(first), outer * np.sin(second)
    return Rotation.from_quat(np.column_stack([*parts, outer * np.cos(second)])).as_matrix()
