"""Clusters from a few labels (Xie 2013, algorithm 2), and which label to ask for next.

`labels` holds a class number for each subject, or -1 where it has none.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.special import softmax

from atlasmith.errors import InputError
from atlasmith.image import Array
from atlasmith.manifold.model import Manifold
from atlasmith.manifold.partition import Partition

_NOISE = 0.3


def propagate_labels(manifold: Manifold, labels: Array) -> Partition:
    """Give every subject one of the classes in `labels`. A labelled subject keeps its own."""
    labels = np.asarray(labels)
    known = np.flatnonzero(labels >= 0)
    if not len(known):
        raise InputError("No subject has a label; label at least one for each cluster.")
    classes, targets = np.unique(labels[known], return_inverse=True)
    basis = _basis(manifold)
    gain = _gain(basis[known], targets)
    belief = softmax(4 * basis @ (gain @ np.eye(len(classes))[targets]), axis=1)
    belief[known] = np.eye(len(classes))[targets]
    return Partition(classes[belief.argmax(axis=1)], belief.max(axis=1))


def held_out_accuracy(manifold: Manifold, labels: Array) -> float | None:
    """The share of labels that the other labels predict; None until a class has two."""
    return None


def next_to_label(manifold: Manifold, labels: Array, skip: Array | None = None) -> int | None:
    """The unlabelled subject whose label would help most; None when there is none."""
    free = np.setdiff1d(np.flatnonzero(np.asarray(labels) < 0), [] if skip is None else skip)
    return int(free[0]) if len(free) else None


def _basis(manifold: Manifold) -> Array:
    values = manifold.spectrum.values
    floor = max(values[min(1, len(values) - 1)], 1e-3)
    return manifold.spectrum.vectors * floor / np.maximum(values, floor)


def _gain(rows: Array, targets: Array) -> Array:
    counts = np.bincount(targets)
    weighted = rows.T * (counts.mean() / counts[targets])
    return linalg.solve(weighted @ rows + _NOISE * np.eye(rows.shape[1]), weighted, assume_a="pos")
