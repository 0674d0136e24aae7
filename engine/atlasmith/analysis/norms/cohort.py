"""A cohort as the norm for one subject at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from atlasmith.analysis.norms.cases import Case, find_case
from atlasmith.analysis.norms.centiles import USUAL, Centile, Centiles, DeviationMap
from atlasmith.analysis.norms.peers import Peers, Person, Roster, as_age
from atlasmith.analysis.volumes import region_sizes
from atlasmith.atlas.morphometry import Domain
from atlasmith.core.errors import InputError, some
from atlasmith.core.files import PathLike
from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.regions import complete_regions
from atlasmith.pipeline.measures import Measures
from atlasmith.pipeline.results import Results
from atlasmith.registration.scan import pull
from atlasmith.stats.centiles import VolumeNorm, fit_volumes, has_norm, map_scores
from atlasmith.study.covariates import as_sex

Sizes = Mapping[int, float]

_CUT = "The field of view cuts the brain, so some volumes are too small."
_ELSEWHERE = "A scan from another scanner or sequence may deviate for that reason alone."
_CARRIED = (
    "It has no segmentation, so it and its peers are measured alike by registration, which can "
    "miss thin or small changes."
)


@dataclass(frozen=True, eq=False)
class _Measured:
    """A case's regions, and those of the subjects, all made in one way."""

    own: Sizes
    subjects: Mapping[str, Sizes]
    segmentation: Segmentation | None
    warnings: tuple[str, ...] = ()


class Norms:
    """The subjects that meet the conditions `where`, as peers. It keeps what it has measured.

    The columns of age and sex are found by their usual names, unless they are named.
    """

    def __init__(
        self,
        results: Results,
        where: Sequence[str] | str = (),
        age_column: str | None = None,
        sex_column: str | None = None,
    ) -> None:
        state = results.state
        if not state.kind.has_voxels:
            raise InputError(f"{state.name} is a study of {state.kind}, which have no volumes.")
        self.results, self.roster = results, Roster(state, where, age_column, sex_column)

    def of(
        self,
        who: PathLike,
        *,
        age: float | None = None,
        sex: str | None = None,
        person: str | None = None,
        segmentation: PathLike | None = None,
        mask: PathLike | None = None,
        map: bool = True,
    ) -> Centiles:
        """Judge a subject, by its id, or a scan from outside the study, by its path."""
        case = find_case(self.results, who, mask, segmentation, person)
        return self.centiles(case, age, sex, map)

    def centiles(
        self, case: Case, age: float | None = None, sex: str | None = None, map: bool = True
    ) -> Centiles:
        """Judge a case. An `age` or a `sex` stands in for the table's.

        The `map` needs scans, and every subject's registration to the cohort's template.
        """
        results, person = self.results, self._person(case, age, sex)
        measured = self._measure(case)
        usable = set(measured.subjects if measured else results.map().ids) - self._doubtful
        peers = self.roster.peers(person, case.persons, usable, self._head_sizes)
        regions, norm, skipped = self._regions(measured, peers) if measured else ((), None, [])
        own = measured.segmentation if measured else None
        image, segmentation, to_scan = self._pictures(case, own)
        doubts, remarks = self._doubts(case), []
        if case.is_twin:
            remarks.append(f"This is the scan of {case.subject.id}, and is taken as that subject.")
        elif case.new_scan and not case.subject.excluded:
            remarks.append(_ELSEWHERE)
        remarks += measured.warnings if measured else ()
        found = Centiles(
            case=case,
            person=person,
            peers=peers,
            regions=regions,
            warnings=(*doubts, *peers.warnings, *remarks, *skipped),
            in_doubt=bool(doubts) or peers.mislead,
            image=image,
            segmentation=segmentation,
            map=None,
            reference_to_scan=to_scan,
            norm=norm,
        )
        return self.with_map(found) if map else found

    def with_map(self, found: Centiles) -> Centiles:
        if found.map or not self.results.state.kind.has_intensities:
            return found
        grid, affine = found.image.grid, found.reference_to_scan
        return replace(found, map=self.maps.deviations(found.case, found.peers, grid, affine))

    @cached_property
    def maps(self) -> MapNorm:
        return MapNorm(self.results.template().maps("volume"))

    def _person(self, case: Case, age: float | None, sex: str | None) -> Person:
        if age is not None and as_age(age) is None:
            raise InputError(f"An age is a number from 0, in the table's unit, and not {age!r}.")
        size = self._head_sizes.get(case.subject.id)
        if case.new_scan is not None:
            size = self.results.subjects().head_size(case.new_scan.alignment)
        age = self.roster.age(case.subject) if age is None else as_age(age)
        return Person(age, as_sex(sex) or self.roster.sex(case.subject), size)

    @cached_property
    def _head_sizes(self) -> dict[str, float]:
        if not self.results.state.kind.has_intensities:
            return {}
        self.results.map()
        return self.results.subjects().head_sizes()

    @cached_property
    def _cut(self) -> set[str] | None:
        return self.results.subjects().cut()

    @property
    def _doubtful(self) -> set[str]:
        return {*self.results.map().scan_flags, *(self._cut or ())}

    def _doubts(self, case: Case) -> list[str]:
        doubts, new_scan = [], case.new_scan
        if flag := case.flag:
            doubts.append(f"Its alignment is flagged, so every figure here may be wrong. {flag}")
        if self._cut is not None and (
            new_scan.scan.cut.any() if new_scan else case.subject.id in self._cut
        ):
            doubts.append(_CUT)
        return doubts

    @cached_property
    def _sizes(self) -> Mapping[str, Sizes]:
        return region_sizes(self.results)

    def _measure(self, case: Case) -> _Measured | None:
        results = self.results
        if not results.has_regions():
            return None
        if (own := case.regions) is not None:
            return _Measured(own.volumes(), self._sizes, own)
        return self._carry(case)

    def _carry(self, case: Case) -> _Measured:
        """A segmentation made in another way than the peers' would bias every centile."""
        template, ids, to_scan = (
            self.results.template(),
            self.results.map().ids,
            case.common_to_scan,
        )
        carried, regions = template.region_sizes("volume", ids, True), template.mean_regions()
        assert carried is not None and regions is not None
        grid = case.grid
        return _Measured(
            template.carried_volumes(to_scan),
            {
                id: dict(zip(carried.ids.tolist(), row, strict=True))
                for id, row in zip(ids, carried.sizes, strict=True)
            },
            regions.warp_most_likely(to_scan.inverse().coordinates(grid, regions.grid), grid),
            (_CARRIED,),
        )

    def _regions(
        self, measured: _Measured, peers: Peers
    ) -> tuple[tuple[Centile, ...], VolumeNorm | None, list[str]]:
        """The centiles, their norm, and a warning of the regions that can have none."""
        rows = [measured.own, *(measured.subjects[id] for id in peers.ids)]
        regions = complete_regions(sorted(set().union(*rows)), self.results.state.named_regions)
        sizes = np.array([[row.get(region.id, 0.0) for region in regions] for row in rows])
        kept = has_norm(sizes[1:])
        names = [
            r.name for r, size, ok in zip(regions, sizes[0], kept, strict=True) if size and not ok
        ]
        why = "Too few peers have them, or they do not vary"
        warnings = [f"There is no centile for {some(names, 3)}. {why}."] if names else []
        if not kept.any():
            return (), None, warnings
        own, norm = sizes[0, kept], fit_volumes(sizes[1:, kept], peers.traits)
        scores = norm.scores(own, peers.own)[0]
        expected, low, high = (norm.volumes_at(share, peers.own)[0] for share in (0.5, *USUAL))
        numbers = np.column_stack([own, expected, low, high, scores, norm.chance(scores)]).tolist()
        found = (
            Centile(regions[k], *row) for k, row in zip(np.flatnonzero(kept), numbers, strict=True)
        )
        return tuple(sorted(found, key=lambda one: -abs(one.z))), norm, warnings

    def _pictures(
        self, case: Case, regions: Segmentation | None
    ) -> tuple[Image, Segmentation | None, Array]:
        """The case's brain and regions in its own shape, and the affine from there to its scan."""
        subjects, id, new_scan = self.results.subjects(), case.subject.id, case.new_scan
        alignment = new_scan.alignment if new_scan else subjects.alignment(id)
        to_scan = Transform(alignment.reference_to_subject.affine)
        if not self.results.state.kind.has_intensities:
            view = self.results.subject_view(id)
            return view.image, view.segmentation, to_scan.affine
        reference = subjects.reference()
        scan, grid = case.scan, reference.working_grid
        if regions is not None:
            regions = warp_segmentation(regions, to_scan.coordinates(grid, regions.grid), grid)
        return reference.in_units(to_scan.resample(scan.image, grid)), regions, to_scan.affine


class MapNorm:
    """The subjects' smoothed maps at points half their smoothing apart, which is all they hold."""

    def __init__(self, measures: Measures) -> None:
        self._measures, fine = measures, measures.domain
        steps = np.maximum(np.rint(measures.smoothing / 2 / fine.grid.spacing), 1).astype(int)
        sparse = tuple(slice(None, None, step) for step in steps)
        picked = np.zeros(fine.grid.shape, bool)
        picked[sparse] = True
        self._picked, mask = picked[fine.mask], fine.mask[sparse]
        self._domain = Domain(Grid(mask.shape, fine.grid.affine * [*steps, 1]), mask)
        self._nearest = tuple(ndimage.distance_transform_edt(~mask, None, False, True))
        self._rows = {id: row for row, id in enumerate(measures.ids)}
        self._values = np.hstack(
            [block[:, self._picked[voxels]] for voxels, block in measures.blocks()]
        )

    def scores(self, case: Case, peers: Peers) -> Array:
        if case.new_scan is None:
            own = self._values[self._rows[case.subject.id]]
        else:
            own = self._measures.of_scan(case.common_to_scan)[self._picked]
        theirs = self._values[[self._rows[id] for id in peers.ids]]
        return map_scores(theirs, peers.traits, own, peers.own)

    def deviations(self, case: Case, peers: Peers, grid: Grid, to_scan: Array) -> DeviationMap:
        """The map in the case's own shape, on a grid that the affine `to_scan` leads from."""
        scores, fine = self.scores(case, peers), self._measures.domain
        filled = Image(self._domain.image(scores).data[self._nearest], self._domain.grid.affine)
        to_common, in_scan = case.common_to_scan.inverse(), Grid(grid.shape, to_scan @ grid.affine)
        inside = to_common.resample(fine.image(np.ones(1)), in_scan).data > 0.5
        inside &= np.isfinite(pull(case.scan, Transform(), in_scan))  # its field of view
        data = to_common.resample(filled, in_scan).data * inside
        return DeviationMap(Image(data, grid.affine), scores)
