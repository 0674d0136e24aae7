"""The maps to a study's space, and its parcellation in every subject and atlas, as cached steps.

They come after the atlases and the common frame, and change neither.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from atlasmith.atlas import symmetry
from atlasmith.atlas.spaces import InSpace, Space, map_to_space
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Segmentation
from atlasmith.pipeline.atlas import RegionSource, atlas_frame, with_regions
from atlasmith.pipeline.frame import Frame, Realization
from atlasmith.pipeline.phases import ATLASES
from atlasmith.pipeline.values import Atlas
from atlasmith.prepare.head import prepare_head
from atlasmith.prepare.intensity import prepare
from atlasmith.prepare.tissues import Tissues, is_human_brain, tissues
from atlasmith.regions import parcellation as parcels
from atlasmith.regions.parcellation import Parcels, RegionsByTissue
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.runner import Runner
from atlasmith.run.steps import Step
from atlasmith.study import spaces
from atlasmith.study.record import Files, Source
from atlasmith.study.state import Settings, State, Subject
from atlasmith.study.templateflow import is_name


@dataclass(frozen=True, eq=False)
class Parcellation:
    regions: Segmentation

    STORED_AS: ClassVar = {"regions": "regions/"}

    def carried(
        self, scan: Scan, template_to_scan: Transform, template_to_space: Transform
    ) -> Segmentation:
        """The regions on a scan's grid, through a template that is mapped to both."""
        to_space = template_to_space.after(template_to_scan.inverse(), scan.grid)
        return parcels.carried(self.regions, to_space, scan.grid)


@dataclass(frozen=True, eq=False, repr=False)
class SpaceSteps:
    """A study's space, the map to it from the common template, and the parcellation if any."""

    runner: Runner
    space: Step[Space]
    common_to_space: Step[Transform]
    settings: Settings
    parcellation: Step[Parcellation] | None = None
    parcels: Mapping[str, Step[Any]] = field(default_factory=dict)
    """Each included subject's regions."""
    by_tissue: Step[RegionsByTissue] | None = None
    """In human brains the regions follow the tissues."""

    def from_atlas(self, atlas: Step[Atlas]) -> Step[Transform]:
        return to_space(atlas, self.space, self.settings)

    def locate(self, made: Realization, heading: str = "") -> InSpace:
        """Where a finished atlas lies in the space. That need not wait for its parcellation."""
        *_, atlas = self.runner.rounds(made.rounds, heading)
        template, way = self.runner.get(self.space), self.from_atlas(made.rounds[-1])
        name = spaces.without_resolution(template.name)
        return InSpace(name, template.grid, self.runner.get(way), atlas.image.grid)

    def regions_of(
        self, scan: Scan, common_to_scan: Callable[[], Transform], own: Callable[[], Tissues]
    ) -> Segmentation:
        """The regions of a scan from outside the study, made just as a subject's are."""
        if self.by_tissue is not None:
            return self.runner.get(self.by_tissue).in_brain(own())
        assert self.parcellation is not None
        drawn, way = self.runner.get(self.parcellation), self.runner.get(self.common_to_space)
        return drawn.carried(scan, common_to_scan(), way)

    def in_use(self, atlases: Iterable[Realization]) -> Iterator[Step[Any]]:
        """What outlasts pruning."""
        yield self.common_to_space
        yield from self.parcels.values()
        if self.parcellation:
            yield human_space(self.space)
        for made in atlases:
            yield self.from_atlas(made.rounds[-1])


def space_steps(files: Files, state: State, frame: Frame, common: Realization) -> SpaceSteps:
    settings = state.settings
    if settings.space is None:
        raise InputError(
            f"{state.name} has no space. Choose one in the settings, or with "
            "`atlasmith build --space MNI152`."
        )
    named = is_name(settings.space) and settings.space != spaces.MNI152
    template = space(_source(files, settings.space), state.modality if named else "", settings)
    common_to_space = to_space(common.rounds[-1], template, settings)
    if settings.parcellation is None:
        return SpaceSteps(frame.runner, template, common_to_space, settings)
    fluid = tuple(region.id for region in state.parcels if region.is_fluid)
    drawn = parcellation(_source(files, settings.parcellation), template, fluid, settings)
    steps = SpaceSteps(frame.runner, template, common_to_space, settings, drawn)
    get = frame.runner.get
    grids = get(drawn).regions.grid, get(template).grid, get(atlas_frame(frame)).grid
    spaces.refuse_own_atlas(settings.parcellation, *grids)
    if frame.tissues and get(frame.tissues.apply).all() and get(human_space(template)).all():
        way = by_tissue(drawn, template, fluid)
        fitted = {id: fitted_regions(way, own) for id, own in frame.tissues.steps.items()}
        return replace(steps, parcels=fitted, by_tissue=way)
    carried = {
        id: carried_regions(drawn, common_to_space, scan, common.transforms[id], None)
        for id, scan in frame.subjects.items()
    }
    return replace(steps, parcels=carried)


def _source(files: Files, name: str) -> Source | None:
    """A user's file, so that a change to it is noticed. A public name means one thing for good."""
    return None if is_name(name) else files.of([Subject(name, name)])[name]["image"]


@ATLASES.stage("space", "1", "Reading the space", reads=["space"], compress=True, copies_file=True)
def space(cache: Cache, file: Source | None, contrast: str, settings: Settings) -> Space:
    assert settings.space is not None
    return spaces.read_space(settings.space, contrast)


@ATLASES.stage("to_space", "1", "Mapping to the space", reads=["brain"])
def to_space(cache: Cache, atlas: Step[Atlas], space: Step[Space], settings: Settings) -> Transform:
    """From a finished atlas to the space. Where brains were not looked for, it may be a head."""
    image = cache.get(atlas).template
    brain = prepare_head(image, bias=False) if settings.brain == "off" else prepare(image)
    return map_to_space(brain, cache.get(space))


@ATLASES.stage(
    "parcellation",
    "1",
    "Reading the parcellation",
    reads=["space", "parcellation"],
    compress=True,
    copies_file=True,
)
def parcellation(
    cache: Cache,
    file: Source | None,
    space: Step[Space],
    fluid: tuple[int, ...],
    settings: Settings,
) -> Parcellation:
    """`fluid` is part of the key under which saved studies hold their copy."""
    assert settings.space is not None and settings.parcellation is not None
    regions = spaces.read_parcellation(settings.parcellation, settings.space, cache.get(space))
    return Parcellation(regions)


@ATLASES.stage("human_space", "1", "Reading the space", hot=True)
def human_space(cache: Cache, space: Step[Space]) -> Array:
    return np.array([is_human_brain(cache.get(space).brain)])


@ATLASES.stage("by_tissue", "1", "Reading the parcellation", compress=True, hot=True)
def by_tissue(
    cache: Cache, drawn: Step[Parcellation], space: Step[Space], fluid: tuple[int, ...]
) -> RegionsByTissue:
    own = tissues(cache.get(space).brain)
    return parcels.regions_by_tissue(cache.get(drawn).regions, own, fluid)


@ATLASES.stage("fitted_regions", "1", "Naming regions", compress=True)
def fitted_regions(cache: Cache, drawn: Step[RegionsByTissue], own: Step[Tissues]) -> Parcels:
    return cache.get(drawn).in_brain(cache.get(own))


@ATLASES.stage("parcelled", "1", "Naming regions", compress=True)
def carried_regions(
    cache: Cache,
    drawn: Step[Parcellation],
    common_to_space: Step[Transform],
    subject: Step[Scan],
    common_to_subject: Step[Transform],
    unused: None,
) -> Segmentation:
    """`unused` is part of the key under which saved studies hold these."""
    ways = cache.get(common_to_subject), cache.get(common_to_space)
    return cache.get(drawn).carried(cache.get(subject), *ways)


@ATLASES.stage("parcellated", "1", "Naming the atlas's regions", reads=["symmetric"], compress=True)
def atlas_regions(
    cache: Cache, finished: Step[Atlas], sources: tuple[RegionSource, ...], settings: Settings
) -> Atlas:
    atlas = with_regions(cache, cache.get(finished), sources)
    if not settings.symmetric or atlas.probabilities is None:
        return atlas
    mean, likeliest = symmetry.symmetric_regions(atlas.probabilities)
    return replace(atlas, probabilities=mean, segmentation=likeliest)
