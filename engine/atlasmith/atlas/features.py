"""Feature vectors whose Euclidean distances are the distances between subjects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from atlasmith.image import Array

if TYPE_CHECKING:
    from atlasmith.atlas.reference import Alignment, Reference

DISTANCES = {
    "morphometry": "How much tissue there is at each place, and how much each place has grown.",
}
DEFAULT_DISTANCE = "morphometry"
FEATURES_VERSION = 1


def features(reference: Reference, alignment: Alignment, name: str = DEFAULT_DISTANCE) -> Array:
    """A float32 vector for one subject."""
    jacobian = alignment.reference_to_subject.jacobian(reference.preview_grid)
    return np.log(np.maximum(jacobian, 1e-3))[::2, ::2, ::2].ravel().astype(np.float32)
