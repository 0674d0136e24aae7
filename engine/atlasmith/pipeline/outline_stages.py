"""The cached steps that take outlines to every subject. `pipeline/outlines.py` wires them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from atlasmith.atlas.reference import Alignment
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Segmentation
from atlasmith.pipeline.phases import ATLASES
from atlasmith.pipeline.values import Atlas
from atlasmith.prepare.intensity import template_scan
from atlasmith.prepare.tissues import Tissues
from atlasmith.regions import carrying, corrector, layers
from atlasmith.regions.carrying import Example, Patch, Target
from atlasmith.regions.corrector import UNTRAINED, Corrector, Disputes
from atlasmith.regions.drawing import Drawing
from atlasmith.regions.parcellation import Parcels
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Keyed, Step

Ids: TypeAlias = tuple[int, ...]
Examples: TypeAlias = tuple[Step[Example], ...]

_READING, _CARRYING = "Reading outlines", "Carrying outlines"


@dataclass(frozen=True, eq=False)
class Lesson:
    """Voxels in dispute in an outlined subject, and whether the runner-up is right at each."""

    disputes: Disputes
    answers: Array

    STORED_AS: ClassVar = {"disputes": "disputes/"}


@ATLASES.stage("drawn_atlas", "1", _READING, compress=True)
def drawn_atlas(cache: Cache, picture: Keyed[Drawing]) -> Scan:
    return template_scan(picture.value.brain())


@ATLASES.stage("given_ids", "1", _READING, hot=True)
def given_ids(
    cache: Cache,
    given: Step[Segmentation],
    parcels: Step[Segmentation],
    offset: int,
    by_name: tuple[tuple[int, int], ...],
) -> Array:
    found = layers.shown_ids(cache.get(given), cache.get(parcels), offset, dict(by_name))
    return np.array(list(found.items()), np.int64).reshape(-1, 2)


@ATLASES.stage("outlined", "1", _READING, compress=True)
def outlined(
    cache: Cache,
    given: Step[Segmentation] | None,
    ids: tuple[tuple[int, int], ...],
    drawings: tuple[tuple[int, Keyed[Drawing]], ...],
) -> Patch:
    drawn = {id: drawing.value for id, drawing in drawings}
    return layers.as_outlined(cache.get(given) if given else None, dict(ids), drawn)


@ATLASES.stage("has_edge", "1", _READING, hot=True)
def has_edge(cache: Cache, scan: Step[Scan], own: Step[Patch], id: int) -> Array:
    return np.array([carrying.has_edge(cache.get(scan), cache.get(own).regions, id)])


@ATLASES.stage("share_of_scan", "2", _READING, hot=True)
def share_of_scan(cache: Cache, scan: Step[Scan], own: Step[Patch]) -> Array:
    """The outlines' box, and their volume, over the scan's box."""
    part, whole = (
        grid.size * grid.voxel_volume
        for grid in (cache.get(own).regions.grid, cache.get(scan).grid)
    )
    return np.array([part, cache.get(own).sizes.sum()]) / whole


@ATLASES.stage("closely_registered", "1", "Registering to the cohort's template")
def closely_registered(
    cache: Cache, template: Step[Atlas], scan: Step[Scan], alignment: Step[Alignment]
) -> Transform:
    return carrying.register_closely(
        cache.get(template).template, cache.get(scan), cache.get(alignment).reference_to_subject
    )


@ATLASES.stage("example", "1", _READING, compress=True)
def example(
    cache: Cache,
    scan: Step[Scan],
    from_template: Step[Transform],
    own: Step[Patch],
    ids: Ids,
    parcels: Step[Segmentation] | bool,
) -> Example:
    """`parcels` are the source's own, or True if all of its box counts as a correction of them."""
    before = cache.get(parcels) if isinstance(parcels, Step) else None
    parts = cache.get(scan), cache.get(from_template), cache.get(own).regions
    found = carrying.example(*parts, ids, before)
    return replace(found, changed=np.ones(found.regions.shape, bool)) if parcels is True else found


def _target(
    cache: Cache, scan: Step[Scan], way: Step[Transform], examples: Examples, ids: Ids
) -> Target:
    return Target(cache.get(scan), cache.get(way), list(cache.lazily(examples)), ids)


@ATLASES.stage("carried_as_drawn", "1", _CARRYING, compress=True)
def carried_as_drawn(
    cache: Cache, scan: Step[Scan], way: Step[Transform], examples: Examples, ids: Ids
) -> Patch:
    return _target(cache, scan, way, examples, ids).as_drawn()


@ATLASES.stage("carried_and_fitted", "1", _CARRYING, compress=True)
def carried_and_fitted(
    cache: Cache,
    scan: Step[Scan],
    way: Step[Transform],
    examples: Examples,
    ids: Ids,
    learnt: Step[Corrector] | None,
) -> Patch:
    return _target(cache, scan, way, examples, ids).fitted(
        cache.get(learnt) if learnt else UNTRAINED
    )


@ATLASES.stage("lesson", "1", "Learning from outlines", scratch=True)
def lesson(
    cache: Cache,
    scan: Step[Scan],
    way: Step[Transform],
    examples: Examples,
    ids: Ids,
    own: Step[Patch],
    subjects: int,
) -> Lesson:
    target = _target(cache, scan, way, examples, ids)
    truth = carrying.codes_on(cache.get(own).regions, ids, target.grid)
    return Lesson(*corrector.lesson(*target.disputes(), truth, subjects))


@ATLASES.stage("learnt", "1", "Learning from outlines", hot=True)
def learnt(cache: Cache, lessons: tuple[Step[Lesson], ...], regions: int) -> Corrector:
    return corrector.train([(one.disputes, one.answers) for one in cache.lazily(lessons)], regions)


@ATLASES.stage("combined", "1", _CARRYING, compress=True)
def combined(
    cache: Cache,
    scan: Step[Scan],
    parcels: Step[Any] | None,
    corrections: tuple[Step[Patch], ...],
    own: tuple[Step[Patch], ...],
    tissues: Step[Tissues] | None,
    fluid: Ids,
) -> Parcels:
    base = cache.get(parcels) if parcels else None
    patches = list(cache.lazily(corrections)), list(cache.lazily(own))
    return layers.combined(
        (base or cache.get(scan)).grid,
        base,
        *patches,
        cache.get(tissues) if tissues else None,
        fluid,
    )
