"""Atlases, subjects and the common frame in a study's space, and new scans' regions from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid, resolution
from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.pipeline.kinds.base import Realization
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.spaces import SpaceSteps
from atlasmith.pipeline.values import Cluster
from atlasmith.prepare.tissues import tissues
from atlasmith.registration.scan import Scan

_CORRECTIONS = 6  # An inverted field is exact only at its own voxels.


@dataclass(frozen=True, eq=False, repr=False)
class InSpace:
    """How an atlas, a subject or the common frame lies in the space `name`.

    `grid` is that of the space's template. Points are (..., 3) in RAS millimetres. A subject gets
    there through its atlas; for an atlas `atlas_to_own` is the identity.
    """

    name: str
    grid: Grid
    atlas_to_space: Transform
    atlas_grid: Grid
    atlas_to_own: Transform = field(default_factory=Transform)

    @cached_property
    def _space_to_atlas(self) -> Transform:
        return self.atlas_to_space.inverse()

    @cached_property
    def _own_to_atlas(self) -> Transform:
        return self.atlas_to_own.inverse()

    @cached_property
    def space_to_own(self) -> Transform:
        """The whole chain as one map. Its field needs no finer voxels than the atlas has."""
        grid = regrid(self.grid, np.maximum(resolution(self.atlas_grid) / self.grid.spacing, 1))
        return self.atlas_to_own.after(self._space_to_atlas, grid)

    def to_space(self, points: Array) -> Array:
        """The space's coordinates of points."""
        return self.atlas_to_space.map_points(self._own_to_atlas.map_points(points))

    def from_space(self, points: Array) -> Array:
        """Where the space's coordinates lie here: the places that `to_space` gives them for."""
        aim = np.array(points, float)
        for _ in range(_CORRECTIONS):
            found = self.atlas_to_own.map_points(self._space_to_atlas.map_points(aim))
            aim += points - self.to_space(found)
        return found

    def format(self, point: Array) -> str:
        """Coordinates as papers give them, about as finely as the template's voxels."""
        digits = max(int(np.ceil(-np.log10(resolution(self.grid)) - 0.1)), 0)
        return ", ".join(f"{value:z.{digits}f}" for value in point)

    def warp_image(self, image: Image, outside: float = 0.0, order: int = 1) -> Image:
        """Bring an image from here onto the space's grid; `order` 0 takes the nearest voxel."""
        coordinates = self.space_to_own.coordinates(self.grid, image.grid)
        return Image(sample(image.data, coordinates, order, fill=outside), self.grid.affine)

    def warp_segmentation(self, segmentation: Segmentation) -> Segmentation:
        coordinates = self.space_to_own.coordinates(self.grid, segmentation.grid)
        return warp_segmentation(segmentation, coordinates, self.grid)

    def __repr__(self) -> str:
        return f"InSpace({self.name})"


def common_in_space(results: Results) -> InSpace:
    """The frame that subjects are compared in, which is that of `Results.common_atlas`."""
    return _in_space(results, results.pipeline.space(results.state), results.common(), "")


def atlas_in_space(results: Results, cluster: Cluster) -> InSpace:
    """A cluster's finished atlas, which is made first if need be."""
    steps = results.pipeline.space(results.state)
    return _in_space(results, steps, results.pipeline.realization(cluster), f"{cluster.name}: ")


def subject_in_space(results: Results, subject: str) -> InSpace:
    """A subject's own file, through its cluster's atlas, as in the export."""
    results.require_included(subject)
    cluster = results.clusters().of(subject)
    atlas = atlas_in_space(results, cluster)
    to_subject = results.pipeline.realization(cluster).transforms[subject]
    return replace(atlas, atlas_to_own=results.pipeline.runner.get(to_subject))


def view_in_space(results: Results, subject: str, cluster: Cluster | None = None) -> InSpace:
    """A subject as `Results.subject_view` shows it in its own shape: moved by an affine alone."""
    placed = subject_in_space(results, subject)
    way = shown = placed.atlas_to_own
    if cluster is None:
        shown = results.cache.get(results.frame().alignments[subject]).reference_to_subject
    to_view = Transform(np.linalg.solve(shown.affine, way.affine), way.field)
    return replace(placed, atlas_to_own=to_view)


def parcels_of_scan(results: Results, scan: Scan, common_to_scan: Transform) -> Segmentation:
    """The regions of a scan from outside the study, on its grid, made just as a subject's are."""
    steps, runner = results.pipeline.space(results.state), results.pipeline.runner
    if steps.parcellation is None:
        raise InputError(f"{results.state.name} has no parcellation. Choose one first.")
    common_to_space, own = common_in_space(results).atlas_to_space, None
    if steps.refined:
        own = tissues(scan)
    return runner.get(steps.parcellation).of_scan(scan, common_to_scan, common_to_space, own)


def _in_space(results: Results, steps: SpaceSteps, made: Realization, heading: str) -> InSpace:
    """It takes the last round, since coordinates need not wait for the atlas's parcellation."""
    runner = results.pipeline.runner
    *_, atlas = runner.rounds(made.rounds, heading)
    space, to_space = runner.get(steps.space), runner.get(steps.from_atlas(made.rounds[-1]))
    return InSpace(space.name, space.grid, to_space, atlas.image.grid)
