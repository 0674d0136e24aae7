"""Atlases, subjects and the common frame in a study's space, and new scans' regions from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from atlasmith.errors import InputError
from atlasmith.geometry.labelspace import warp_segmentation
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array, Grid
from atlasmith.image import Image, Segmentation
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.spaces import SpaceSteps
from atlasmith.pipeline.values import Atlas, Cluster
from atlasmith.prepare.tissues import tissues
from atlasmith.registration.scan import Scan
from atlasmith.run.steps import Step


@dataclass(frozen=True, eq=False, repr=False)
class InSpace:
    """How an atlas, a subject or the common frame lies in the space `name`.

    `grid` is that of the space's template. Points are (..., 3) in RAS millimetres.
    """

    name: str
    grid: Grid
    own_to_space: Transform

    @cached_property
    def space_to_own(self) -> Transform:
        return self.own_to_space.inverse()

    def to_space(self, points: Array) -> Array:
        """The space's coordinates of points."""
        return self.own_to_space.map_points(points)

    def from_space(self, points: Array) -> Array:
        """Where the space's coordinates lie here."""
        return self.space_to_own.map_points(points)

    def warp_image(self, image: Image) -> Image:
        """Bring an image from here onto the space's grid, linearly."""
        return self.space_to_own.resample(image, self.grid)

    def warp_segmentation(self, segmentation: Segmentation) -> Segmentation:
        coordinates = self.space_to_own.coordinates(self.grid, segmentation.grid)
        return warp_segmentation(segmentation, coordinates, self.grid)

    def of(self, own_to_scan: Transform, grid: Grid) -> InSpace:
        """The same for a scan that is mapped to from here, with the field on the scan's `grid`."""
        return InSpace(self.name, self.grid, self.own_to_space.after(own_to_scan.inverse(), grid))

    def __repr__(self) -> str:
        return f"InSpace({self.name})"


def common_in_space(results: Results) -> InSpace:
    """The frame that subjects are compared in, which is that of `Results.common_atlas`."""
    steps = results.pipeline.space(results.state)
    results.common_atlas()
    return _made(results, steps, steps.common_to_space)


def atlas_in_space(results: Results, cluster: Cluster) -> InSpace:
    """A cluster's finished atlas, which is made first if need be."""
    steps = results.pipeline.space(results.state)
    return _made(results, steps, steps.from_atlas(_finished(results, cluster)))


def subject_in_space(results: Results, subject: str) -> InSpace:
    """A subject's own file, through its cluster's atlas, as in the export."""
    results.require_included(subject)
    cluster, runner = results.clusters().of(subject), results.pipeline.runner
    atlas = atlas_in_space(results, cluster)
    atlas_to_subject = runner.get(results.pipeline.realization(cluster).transforms[subject])
    return atlas.of(atlas_to_subject, runner.get(results.frame().subjects[subject]).grid)


def parcels_of_scan(results: Results, scan: Scan, common_to_scan: Transform) -> Segmentation:
    """The regions of a scan from outside the study, on its grid, made just as a subject's are."""
    steps, runner = results.pipeline.space(results.state), results.pipeline.runner
    if steps.parcellation is None:
        raise InputError(f"{results.state.name} has no parcellation. Choose one first.")
    common_to_space, own = common_in_space(results).own_to_space, None
    if steps.refined:
        own = tissues(scan)
    return runner.get(steps.parcellation).of_scan(scan, common_to_scan, common_to_space, own)


def _finished(results: Results, cluster: Cluster) -> Step[Atlas]:
    """The atlas without its parcellation, which coordinates need not wait for."""
    rounds = results.pipeline.realization(cluster).rounds
    for _ in results.pipeline.runner.rounds(rounds, f"{cluster.name}: "):
        pass
    return rounds[-1]


def _made(results: Results, steps: SpaceSteps, way: Step[Transform]) -> InSpace:
    space = results.pipeline.runner.get(steps.space)
    return InSpace(space.name, space.grid, results.pipeline.runner.get(way))
