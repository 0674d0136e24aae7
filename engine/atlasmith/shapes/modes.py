"""Principal modes of variation, from the subjects' inner products alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array


@dataclass(frozen=True, eq=False)
class Modes:
    """A PCA in which every shape is a mixture of the subjects, with weights that sum to 1."""

    weights: Array
    """(N,): the mixture that is the mean."""
    variances: Array
    """(M,), descending."""
    scores: Array
    """(N, M): where each subject lies along each mode, in standard deviations."""
    loadings: Array
    """(M, N): what one standard deviation along each mode adds to the mixture."""

    @property
    def explained(self) -> Array:
        """Each mode's share of the variance."""
        return self.variances / self.variances.sum()

    def count_for(self, share: float) -> int:
        """The fewest modes that hold this share of the variance."""
        return min(int(np.searchsorted(self.explained.cumsum(), share)) + 1, len(self.variances))

    def mixture(self, scores: Array) -> Array:
        """The subjects' weights (..., N) in the shape with these scores on the first modes."""
        scores = np.asarray(scores, dtype=float)
        if scores.shape[-1] > len(self.variances):
            raise InputError(
                f"{scores.shape[-1]} scores are given, but there are {len(self.variances)} modes."
            )
        return self.weights + scores @ self.loadings[: scores.shape[-1]]


def principal_modes(products: Array, weights: Array | None = None) -> Modes:
    """The PCA of subjects with these inner products (N, N), perhaps weighted."""
    count = len(products)
    weights = np.full(count, 1 / count) if weights is None else weights / weights.sum()
    centring = np.eye(count) - weights
    centred = centring @ products @ centring.T
    root = np.sqrt(weights / max(1 - weights @ weights, 1e-12))
    values, vectors = np.linalg.eigh(root[:, None] * centred * root)
    real = np.flatnonzero(values > 1e-6 * values[-1] + 1e-12 * np.abs(products).max())[::-1]
    variances, directions = values[real], vectors[:, real] * root[:, None]
    scores = centred @ directions / variances
    # A mode's sign is arbitrary: let it point to the side with the longer tail.
    signs = np.where(weights @ scores**3 < -1e-9, -1, 1)
    return Modes(weights, variances, scores * signs, (directions * signs).T @ centring)
