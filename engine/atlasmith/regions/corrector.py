"""Learning the errors that label fusion leaves, from outlined subjects (after Wang et al. 2011).

Votes pull every border toward where the sources have it. At each voxel in dispute, a small neural
network weighs the runner-up against the winner, by the votes and the scan's own intensities.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.core.grid import Array
from atlasmith.core.threads import serial_blas
from atlasmith.regions.votes import LEVELS, Votes

_DISPUTED = 0.05  # The runner-up's least share of the vote.
_BINS, _BIN_BLUR, _FLOOR = 64, 2.0, 1e-3  # No intensity rules a region out.
_HIDDEN, _EPOCHS, _DECAY = 32, 12, 0.05
_VOTES, _LIKELIHOOD = 0, 3  # Two of the features.
_TOLD_APART = 8  # Of more regions, a few subjects teach nothing about each: one rule serves all.
_MOST_SAMPLES, _FEWEST_SAMPLES = 120_000, 500


@dataclass(frozen=True, eq=False)
class Disputes:
    """For n voxels, the `codes` (2, n) of the winner and the runner-up, and `features` (n, f)."""

    voxels: Array
    codes: Array
    features: Array

    def take(self, rows: Array) -> Disputes:
        return Disputes(self.voxels[rows], self.codes[:, rows], self.features[rows])


@dataclass(frozen=True, eq=False)
class Corrector:
    """The network's weights. Its inputs are the features, and which two regions are in dispute."""

    by_feature: Array
    by_region: Array
    bias: Array
    output: Array

    def odds(self, disputes: Disputes) -> Array:
        """The log odds that the runner-up is right."""
        if not self.output.size:
            return 3 * disputes.features[:, _VOTES] + disputes.features[:, _LIKELIHOOD]
        with serial_blas():
            hidden = disputes.features @ self.by_feature + self.bias
            for weights, codes in zip(self.by_region, disputes.codes, strict=True):
                hidden += weights.take(codes, axis=0, mode="clip")
            return np.maximum(hidden, 0) @ self.output[1:] + self.output[0]


UNTRAINED = Corrector(*np.zeros((4, 0), np.float32))
"""It weighs the votes by the square root of the regions' likelihoods."""


def find_disputes(votes: Votes, image: Array, own_texture: Array) -> Disputes:
    """`image` and its texture lie on the votes' grid."""
    voxels = np.flatnonzero(votes.shares[1] > _DISPUTED)
    codes, shares = (both.reshape(2, -1)[:, voxels] for both in (votes.codes, votes.shares))
    sigma = np.array([float(length > 1) for length in image.shape])
    smooth = ndimage.gaussian_filter(image, sigma, mode="nearest")
    columns = [np.log(shares[1] / shares[0]) / 3, *shares]
    for data in (image, smooth):
        likelihoods, means = _region_intensities(votes, data, voxels, codes)
        toward = (data.ravel()[voxels] - means.mean(axis=0)) * np.sign(means[1] - means[0])
        columns += [np.log(likelihoods[1] / likelihoods[0]) / 2, 4 * toward]
    columns += [4 * np.abs(means[1] - means[0]), *(2 * means - 1), 2 * image.ravel()[voxels] - 1]

    at, last = np.array(np.unravel_index(voxels, image.shape)), np.array(image.shape)[:, None] - 1
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    near, far = (
        [
            np.ravel_multi_index(tuple((at + reach * s[:, None]).clip(0, last)), image.shape)
            for s in steps
        ]
        for reach in (1, 2)
    )
    for ring in (near, far):
        # The scan's values on the side of either region say where the edge is, whichever way it
        # faces.
        values, theirs = (
            own_texture.ravel()[ring] / np.float32(LEVELS),
            votes.codes[0].ravel()[ring],
        )
        for code in codes:
            count = (theirs == code).sum(axis=0)
            columns += [
                count / 3 - 1,
                (values * (theirs == code)).sum(axis=0) / np.maximum(count, 1),
            ]
        columns += [values.min(axis=0), values.max(axis=0)]
    columns.append(own_texture.ravel()[voxels] / np.float32(LEVELS))
    return Disputes(voxels, codes, np.stack(columns, axis=1, dtype=np.float32))


def _region_intensities(
    votes: Votes, image: Array, voxels: Array, codes: Array
) -> tuple[Array, Array]:
    """The likelihood of some voxels' values in the regions `codes`, and those regions' means.

    Each region's histogram is learnt from the scan itself, mostly where the votes are sure of it.
    """
    low, high = np.percentile(image.ravel()[::7], [0.5, 99.8])
    bins = ((image.ravel() - low) * ((_BINS - 1) / max(high - low, 1e-6))).clip(0, _BINS - 1)
    bins, count = bins.astype(np.intp), int(votes.codes.max()) + 1
    cells, weights = votes.codes[0].ravel() * np.intp(_BINS) + bins, votes.shares[0].ravel() ** 2
    counts = np.bincount(cells, weights, count * _BINS).reshape(-1, _BINS) + 1e-9
    counts /= counts.sum(axis=1, keepdims=True)
    means = counts @ np.linspace(low, high, _BINS)
    counts = ndimage.gaussian_filter1d(counts, _BIN_BLUR, mode="nearest") + _FLOOR
    return counts[codes, bins[voxels]], means[codes]


def lesson(votes: Votes, disputes: Disputes, truth: Array, subjects: int) -> tuple[Disputes, Array]:
    """One of so many `subjects`' share of the samples, and whether each runner-up is right."""
    right = disputes.codes == truth.ravel()[disputes.voxels]
    rows, sizes = np.flatnonzero(right.any(axis=0)), np.bincount(votes.codes[0].ravel()) + 100
    # Small regions are drawn more often, or the cortex would teach all.
    favour = (sizes.take(disputes.codes[:, rows], mode="clip") ** -0.5).sum(axis=0)
    order = np.argsort(np.random.default_rng(0).exponential(1 / favour))
    rows = rows[order[: _MOST_SAMPLES // subjects]]
    return disputes.take(rows), right[1, rows]


def train(lessons: Sequence[tuple[Disputes, Array]], regions: int) -> Corrector:
    """From subjects that were each outlined by the others' votes."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier

    answers = np.concatenate([answers for _, answers in lessons])
    if (
        min(answers.sum(), (~answers).sum()) < _FEWEST_SAMPLES / 10
        or len(answers) < _FEWEST_SAMPLES
    ):
        return UNTRAINED
    features = np.vstack([disputes.features for disputes, _ in lessons])
    codes = np.hstack([disputes.codes for disputes, _ in lessons])
    which = np.eye(regions + 1 if regions <= _TOLD_APART else 2, dtype=np.float32)
    inputs = np.hstack([features, *which.take(codes, axis=0, mode="clip")])
    network = MLPClassifier(
        (_HIDDEN,),
        alpha=_DECAY,
        batch_size=int(np.clip(len(answers) // 100, 32, 512)),
        learning_rate_init=0.003,
        max_iter=_EPOCHS,
        random_state=0,
    )
    with warnings.catch_warnings(), serial_blas():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Stopping early is meant.
        network.fit(inputs, answers)
    by_feature, by_region = np.split(network.coefs_[0], [features.shape[1]])
    output = np.append(network.intercepts_[1], network.coefs_[1])
    return Corrector(
        by_feature, by_region.reshape(2, len(which), -1), network.intercepts_[0], output
    )
