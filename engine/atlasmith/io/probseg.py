"""Regions' probability maps as one 4D NIfTI."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from atlasmith.core.files import PathLike, atomic_file
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint
from atlasmith.io.formats import nifti
from atlasmith.io.images import canonical

if TYPE_CHECKING:
    from atlasmith.core.geometry.labelspace import Probabilities

_CERTAIN = 2**14
"""The stored integer for a probability of 1. A power of two keeps 0 and 1 exact."""


def write_probabilities(probabilities: Probabilities, path: PathLike) -> None:
    """Write the background's map and then each region's, in canonical order, one at a time."""
    grid = probabilities.grid
    sources = canonical(Image(np.arange(grid.size).reshape(grid.shape), grid.affine))
    places = np.empty(grid.size, np.intp)
    places[sources.data.ravel("F")] = np.arange(grid.size)
    places = places[probabilities.voxels]
    shares = np.rint(probabilities.values * _CERTAIN).astype(np.int16)
    count = len(probabilities.regions)

    def volumes() -> Iterator[Array]:
        taken = np.bincount(places, shares, grid.size)
        volume = np.maximum(_CERTAIN - taken, 0).astype(np.int16)
        yield volume.reshape(sources.shape, order="F")
        for code in range(1, count + 1):
            checkpoint()
            entries = np.flatnonzero(probabilities.codes == code)
            volume[:] = 0
            volume[places[entries]] = shares[entries]
            yield volume.reshape(sources.shape, order="F")

    with atomic_file(path) as draft:
        shape = (*sources.shape, count + 1)
        nifti.write(draft, volumes(), shape, np.int16, sources.affine, slope=1 / _CERTAIN)
