"""Clusters from a few labels (Xie 2013, algorithm 2), and which label to ask for next.

As in the paper, each class is fitted against the rest by least squares on the Laplacian's
eigenvectors. The paper uses the first p and leaves p open. Here all take part, and a ridge damps
each by its eigenvalue, so that few labels move the smooth ones alone and many reach the finer.

`labels` holds a class number for each subject, or -1 where it has none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from atlasmith.blas import serial_blas
from atlasmith.errors import InputError
from atlasmith.grid import Array
from atlasmith.manifold.embedding import Spectrum
from atlasmith.manifold.model import Manifold
from atlasmith.manifold.partition import Partition

_PRIORS = ((1.0, 1.0), (0.5, 0.3), (0.5, 0.03))
"""The power of the eigenvalue that damps an eigenvector, and the ridge; smoothest first."""

_CONVINCING = 3.0
"""The gain in log evidence for which the labels get a rougher prior."""

_LEAST_EIGENVALUE = 0.01  # Separate groups have eigenvalues near 0, which would swamp the rest.
_SHARPNESS = 4.0  # It turns scores, which differ by about 1 at most, into confidences near 0 and 1.
_FULL_DOUBT = 1.01  # Just over 1, so that subjects whose class seems certain still count.


@dataclass(frozen=True, eq=False)
class _Classifier:
    """`scores` (n, classes) = `basis` @ coefficients, whose posterior `covariance` this is."""

    basis: Array
    covariance: Array
    scores: Array
    precisions: Array
    ridge: float
    evidence: float


@serial_blas()
def propagate_labels(manifold: Manifold, labels: Array) -> Partition:
    """Give every subject a class of `labels` (algorithm 2). A labelled subject keeps its own."""
    known, classes, targets = _labelled(labels)
    if not len(known):
        raise InputError("No subject has a label; label at least one for each cluster.")
    belief = softmax(_SHARPNESS * _fit(manifold.spectrum, known, targets).scores, axis=1)
    belief[known] = np.eye(len(classes))[targets]
    return Partition(classes[belief.argmax(axis=1)], belief.max(axis=1))


@serial_blas()
def held_out_accuracy(manifold: Manifold, labels: Array) -> float | None:
    """The share of labels that the others predict, each left out in turn.

    The only label of a class cannot be predicted, and does not count. None if none counts.
    """
    known, classes, targets = _labelled(labels)
    counts = np.bincount(targets)
    testable = counts[targets] > 1
    if len(classes) < 2 or not testable.any():
        return None
    fitted, right = _fit(manifold.spectrum, known, targets), 0
    rows = fitted.basis[known]
    for class_ in np.flatnonzero(counts > 1):
        # The class's other labels make up for the one that is out, as they would in a new fit.
        own = targets == class_
        precisions = fitted.precisions * np.where(own, counts[class_] / (counts[class_] - 1), 1)
        refitted = _solve(rows, np.arange(len(rows)), targets, precisions, fitted.ridge)
        leverage = precisions[own] * np.sum(rows[own] @ refitted.covariance * rows[own], axis=1)
        scores = refitted.scores[own] - leverage[:, None] * np.eye(len(classes))[class_]
        right += int(np.sum(scores.argmax(axis=1) == class_))
    return right / int(testable.sum())


@serial_blas()
def next_to_label(manifold: Manifold, labels: Array, skip: Array | None = None) -> int | None:
    """The unlabelled subject whose label would help most; None when there is none.

    It is the one that most lowers the variance of the scores, summed over the subjects in
    proportion to the doubt about their class.
    """
    known, _, targets = _labelled(labels)
    free = np.setdiff1d(np.flatnonzero(np.asarray(labels) < 0), [] if skip is None else skip)
    if not len(free):
        return None
    fitted = _fit(manifold.spectrum, known, targets)
    doubt = _FULL_DOUBT - softmax(_SHARPNESS * fitted.scores, axis=1).max(axis=1)
    doubt[known] = 0
    pull = fitted.basis[free] @ fitted.covariance
    benefit = np.sum(pull @ (fitted.basis.T * doubt @ fitted.basis) * pull, axis=1)
    variance = np.sum(pull * fitted.basis[free], axis=1)
    return int(free[np.argmax(benefit / (variance + fitted.ridge))])


def _labelled(labels: Array) -> tuple[Array, Array, Array]:
    """The labelled subjects, the classes in use, and each of those subjects' place among them."""
    known = np.flatnonzero(np.asarray(labels) >= 0)
    classes, targets = np.unique(np.asarray(labels)[known], return_inverse=True)
    return known, classes, targets


def _fit(spectrum: Spectrum, known: Array, targets: Array) -> _Classifier:
    """The fit under the prior that explains the labels best. Every class weighs the same."""
    counts = np.bincount(targets, minlength=1)
    balance = counts.mean() / counts[targets]
    fits = [
        _solve(_basis(spectrum, power), known, targets, balance / ridge, ridge)
        for power, ridge in _PRIORS
    ]
    return max(fits, key=lambda fit: fit.evidence + _CONVINCING * (fit is fits[0]))


def _basis(spectrum: Spectrum, power: float) -> Array:
    """The damped eigenvectors: the constant has unit variance, and so have the rest together."""
    damping = np.maximum(spectrum.values, _LEAST_EIGENVALUE) ** -power
    damping[0] = np.linalg.norm(damping[1:]) or 1.0
    return spectrum.vectors * (damping / damping[0])


def _solve(
    basis: Array, known: Array, targets: Array, precisions: Array, ridge: float
) -> _Classifier:
    count = targets.max(initial=0) + 1
    wanted = np.eye(count)[targets] - 1 / count
    weighted = basis[known].T * precisions
    precision = weighted @ basis[known] + np.eye(basis.shape[1])
    covariance = np.linalg.inv(precision)
    scores = basis @ (covariance @ (weighted @ wanted))
    # The marginal likelihood, at the overall scale of the scores that makes it greatest.
    misfit = np.sum(precisions[:, None] * wanted * (wanted - scores[known]))
    volume = np.linalg.slogdet(precision).logabsdet - np.log(precisions).sum()
    evidence = -(count - 1) * (len(known) * np.log(max(misfit, 1e-300)) + volume) / 2
    return _Classifier(basis, covariance, scores, precisions, ridge, float(evidence))
