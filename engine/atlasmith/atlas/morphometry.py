"""Maps of local volume and of grey matter, from a subject's transform from a template."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.grids import regrid, resize, subgrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.registration.scan import ANTIALIAS, FOREGROUND

_MOST_VOXELS = 250_000  # A human brain at 2 mm. Smoothed maps hold no finer detail.
_WIDTHS_ACROSS = 14  # The default smoothing fits so often across the brain: 8 mm in a human.
_NARROWEST = 2  # In voxels: the least default smoothing.
_FWHM = np.sqrt(8 * np.log(2))  # Of a Gaussian, in standard deviations.
_MARGIN = 3  # Voxels around the brain, so that derivatives at its edge are central.
_THINNEST = 1e-2  # A smaller Jacobian is a fold, whose logarithm would swamp its neighbours.


@dataclass(frozen=True, eq=False)
class Domain:
    """Where subjects are measured: the template's brain, as a `mask` on a `grid`.

    A map is a vector with a value for each voxel of the mask, in C order.
    """

    grid: Grid
    mask: Array

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.mask))

    @property
    def volume(self) -> float:
        """In cubic millimetres; for a slice, in square millimetres."""
        return self.count * self.grid.voxel_volume

    @property
    def default_smoothing(self) -> float:
        """The full width at half maximum in millimetres, in proportion to the brain."""
        width = self.volume ** (1 / self.grid.ndim) / _WIDTHS_ACROSS
        return float(f"{max(width, _NARROWEST * self.grid.spacing[self.grid.axes].max()):.1g}")

    def image(self, values: Array, fill: float = 0.0) -> Image:
        """A map as an image, which is `fill` outside the brain."""
        data = np.full(self.grid.shape, fill, np.float32)
        data[self.mask] = values
        return Image(data, self.grid.affine)

    def position(self, index: int) -> Array:
        """Where a map's value of this index lies in the world."""
        voxel = np.unravel_index(np.flatnonzero(self.mask)[index], self.grid.shape)
        return self.grid.to_world(np.array(voxel))

    def smoothed(self, values: Array, fwhm: float) -> Array:
        """A map under a Gaussian that takes in nothing from outside the brain."""
        sigmas = np.where(np.array(self.grid.shape) > 1, fwhm / _FWHM / self.grid.spacing, 0)

        def blurred(data: Array) -> Array:
            return ndimage.gaussian_filter(data, sigmas, mode="constant", truncate=3)[self.mask]

        if fwhm not in self._coverage:
            self._coverage[fwhm] = blurred(self.mask.astype(np.float32))
        return blurred(self.image(values).data) / self._coverage[fwhm]

    @cached_property
    def _coverage(self) -> dict[float, Array]:
        """By width, the share of each voxel's Gaussian that lies within the brain."""
        return {}


def brain_domain(template: Image, mask: Image | None = None) -> Domain:
    """The domain of a template with tissue at 1. Its brain is `mask`, or else its foreground."""
    fine = template.grid
    inside = template.data > FOREGROUND if mask is None else mask.data > 0
    inside = ndimage.binary_fill_holes(inside.squeeze()).reshape(fine.shape)
    factor = max(np.ceil(2 * (inside.sum() / _MOST_VOXELS) ** (1 / fine.ndim)) / 2, 1)
    voxels, room = np.argwhere(inside), int(_MARGIN * factor)
    start = np.maximum(voxels.min(axis=0) - room, 0)
    stop = np.minimum(voxels.max(axis=0) + room + 1, fine.shape)
    grid = regrid(subgrid(fine, start, stop), factor)
    return Domain(grid, resize(inside, fine, grid, ANTIALIAS) > 0.5)


def local_volume(domain: Domain, template_to_subject: Transform) -> Array:
    """The subject's volume for each unit of the template's: the Jacobian of the whole transform.

    The affine is part of it, so a larger head has larger values everywhere.
    """
    grid = domain.grid
    scaled = Grid(grid.shape, template_to_subject.affine @ grid.affine)
    jacobian = np.maximum(template_to_subject.jacobian(grid)[domain.mask], _THINNEST)
    return jacobian * np.float32(scaled.voxel_volume / grid.voxel_volume)


def brain_size(domain: Domain, template_to_subject: Transform) -> float:
    """The subject's brain with the fluid in it, as a multiple of the template's."""
    return float(local_volume(domain, template_to_subject).mean(dtype=float))


def log_volume(domain: Domain, template_to_subject: Transform, fwhm: float) -> Array:
    """The smoothed log Jacobian. Less the log of `brain_size`, it is free of head size."""
    return domain.smoothed(np.log(local_volume(domain, template_to_subject)), fwhm)


def modulated(domain: Domain, template_to_subject: Transform, tissue: Image) -> Array:
    """The subject's volume of a tissue for each unit of the template's, before smoothing.

    `tissue` is 1 where the subject has it. Over `brain_size`, the map is free of head size.
    """
    coarse = regrid(tissue.grid, np.maximum(domain.grid.spacing.max() / tissue.grid.spacing, 1))
    share = Image(resize(tissue.data, tissue.grid, coarse, ANTIALIAS), coarse.affine)
    pulled = template_to_subject.resample(share, domain.grid).data[domain.mask]
    return pulled * local_volume(domain, template_to_subject)
