"""Registering one image to another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from atlasmith.errors import InputError
from atlasmith.geometry import labelspace
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Grid
from atlasmith.image import Image, Segmentation
from atlasmith.parallel import spread
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.deformable import prepare_levels
from atlasmith.registration.linear import register_linear
from atlasmith.registration.pair import register_scans
from atlasmith.registration.scan import Scan
from atlasmith.registration.schedules import check_quality, schedule


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of `register`: a transform, and the grids that it leads between."""

    fixed_grid: Grid
    moving_grid: Grid
    fixed_to_moving: Transform

    def warp_image(self, image: Image) -> Image:
        """Bring an image from the moving scan's space onto the fixed grid (linearly)."""
        return self.fixed_to_moving.resample(image, self.fixed_grid)

    def warp_segmentation(self, segmentation: Segmentation, nearest: bool = False) -> Segmentation:
        """Bring a segmentation from the moving scan's space onto the fixed grid.

        Each voxel gets the region with the largest linear share, or with `nearest` that of the
        nearest voxel. Neither invents a region.
        """
        coordinates = self.fixed_to_moving.coordinates(self.fixed_grid, segmentation.grid)
        return labelspace.warp_segmentation(segmentation, coordinates, self.fixed_grid, nearest)


def register(
    fixed: Image, moving: Image, quality: str = "standard", align: str = "affine"
) -> Registration:
    """Register `moving` to `fixed`: any rotation, then an affine map, then a diffeomorphism.

    `quality` is "fast", "standard" or "best". With `align="rigid"` the linear part only turns and
    shifts, and the field takes up differences in size. The images must share a contrast.
    """
    check_quality(quality)

    def ready(named: tuple[str, Image]) -> Scan:
        try:
            return prepare(named[1])
        except InputError as error:
            raise InputError(f"The {named[0]} image cannot be registered. {error}") from error

    fixed_scan, moving_scan = spread(ready, [("fixed", fixed), ("moving", moving)])
    # The linear search has work for one thread only.
    jobs: list[Callable[[], Any]] = [
        partial(register_linear, fixed_scan, moving_scan, align),
        partial(prepare_levels, fixed_scan, schedule(fixed_scan.grid, quality)),
    ]
    fit, _ = spread(lambda job: job(), jobs)
    start = Transform(fit.fixed_to_moving)
    return Registration(
        fixed.grid, moving.grid, register_scans(fixed_scan, moving_scan, quality, start)
    )
