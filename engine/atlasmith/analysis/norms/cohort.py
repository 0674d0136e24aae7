"""A cohort as the norm for one subject at a time."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from atlasmith.analysis.norms.cases import Case, find_case, subject_case
from atlasmith.analysis.norms.centiles import Centiles, DeviationMap
from atlasmith.analysis.norms.peers import Peers, Person, Roster, as_age
from atlasmith.analysis.norms.scoring import Scored, hidden_volumes, is_hidden, is_load, score
from atlasmith.analysis.volumes import region_sizes
from atlasmith.atlas.morphometry import Domain
from atlasmith.core.doubts import Gravity, in_words
from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike
from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.regions import complete_regions
from atlasmith.pipeline.measures import Measures
from atlasmith.pipeline.results import Results
from atlasmith.prepare.protocol import Protocol
from atlasmith.prepare.tissues import Tissues
from atlasmith.registration.scan import pull, without_ignored
from atlasmith.stats.centiles import map_scores
from atlasmith.study.covariates import as_sex

Sizes = Mapping[int, float]

_FLAGGED = "Its scan or its alignment is flagged, so figures here may be wrong."
_ELSEWHERE = "A scan from another scanner or sequence may deviate for that reason alone."
_FOREIGN = (
    "Its contrast, voxels or stripping differ from the peers', as another scanner's would. The "
    "regions' usual ranges are widened to allow for that"
)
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
        self.results, self.roster = results, Roster(results.linked, where, age_column, sex_column)

    def of(
        self,
        who: PathLike,
        *,
        age: float | None = None,
        sex: str | None = None,
        person: str | None = None,
        segmentation: PathLike | None = None,
        mask: PathLike | None = None,
        flair: PathLike | None = None,
        lesions: PathLike | None = None,
        map: bool = True,
    ) -> Centiles:
        """Judge a subject, by its id, or a scan from outside the study, by its path."""
        case = find_case(self.results, who, mask, segmentation, person, flair, lesions)
        return self.centiles(case, age, sex, map)

    def centiles(
        self, case: Case, age: float | None = None, sex: str | None = None, map: bool = True
    ) -> Centiles:
        """Judge a case. An `age` or a `sex` stands in for the table's.

        The `map` needs scans, and every subject's registration to the cohort's template.
        """
        results, protocol = self.results, self._protocol(case)
        usable = set(results.map().ids) - self._doubtful - self._other_contrast(case, protocol)
        person, measured = self._person(case, age, sex), self._measure(case)
        usable &= set(measured.subjects) if measured else usable
        peers = self.roster.peers(person, case.persons, usable, self._head_sizes)
        foreign = protocol is not None and protocol.is_foreign_to(
            [self._protocols[id] for id in peers.ids]
        )
        scored = Scored()
        if measured:
            scored = self._score(case, measured, peers, foreign)
        own = measured.segmentation if measured else None
        image, segmentation, to_scan = self._pictures(case, own)
        doubts, remarks = self._doubts(case)
        if case.is_twin:
            remarks.append(f"This is the scan of {case.subject.id}, and is taken as that subject.")
        if foreign:
            larger = f", and raised by the {scored.gain - 1:.0%} that it measures more throughout"
            remarks.append(
                f"{_FOREIGN}{larger * (scored.gain >= 1.005)}. The map's are not."
                if scored.regions
                else _ELSEWHERE
            )
        elif case.new_scan and not case.subject.excluded:
            remarks.append(_ELSEWHERE)
        remarks += measured.warnings if measured else ()
        found = Centiles(
            case=case,
            person=person,
            peers=peers,
            regions=scored.regions,
            warnings=(*doubts, *peers.warnings, *remarks, *scored.warnings),
            in_doubt=bool(doubts) or peers.mislead,
            image=image,
            segmentation=segmentation,
            map=None,
            reference_to_scan=to_scan,
            norm=scored.norm,
        )
        return self.with_map(found) if map else found

    def with_map(self, found: Centiles) -> Centiles:
        if found.map or not self.results.state.kind.has_intensities:
            return found
        grid, affine = found.image.grid, found.reference_to_scan
        return replace(found, map=self.maps.deviations(found.case, found.peers, grid, affine))

    @cached_property
    def maps(self) -> MapNorm:
        return MapNorm(self.results.template().maps("volume"), self._masked.values())

    def _person(self, case: Case, age: float | None, sex: str | None) -> Person:
        if age is not None and as_age(age) is None:
            raise InputError(f"An age is a number from 0, in the table's unit, and not {age!r}.")
        size = self._head_sizes.get(case.subject.id)
        if case.new_scan is not None:
            size = self.results.subjects().head_size(case.new_scan)
        age = self.roster.age(case.subject) if age is None else as_age(age)
        return Person(age, as_sex(sex) or self.roster.sex(case.subject), size)

    @cached_property
    def _head_sizes(self) -> dict[str, float]:
        if not self.results.state.kind.has_intensities:
            return {}
        self.results.map()
        return self.results.subjects().head_sizes()

    @cached_property
    def _protocols(self) -> dict[str, Protocol]:
        has_scans = self.results.state.kind.has_intensities
        return self.results.subjects().protocols() if has_scans else {}

    def _protocol(self, case: Case) -> Protocol | None:
        if (new_scan := case.new_scan) is None:
            return self._protocols.get(case.subject.id)
        human = self.results.subjects().are_human()
        return Protocol.of(new_scan.scan, new_scan.tissues if human else None)

    def _other_contrast(self, case: Case, own: Protocol | None) -> set[str]:
        """The subjects that are no peers for their contrast. If most are, there is no norm."""
        others = {id: one for id, one in self._protocols.items() if own and own.contradicts(one)}
        if own and 2 * len(others) > len(self._protocols):
            theirs = statistics.mode(one.weighting for one in others.values())
            raise InputError(
                f"{case.subject.image} looks {own.weighting}, and the subjects of "
                f"{self.results.state.name} look {theirs}. Volumes cannot be compared across "
                "contrasts. Give a scan of the subjects' contrast."
            )
        return set(others)

    @cached_property
    def _masked(self) -> dict[str, Case]:
        """The subjects that have a lesion mask."""
        ids = (id for id, one in self._protocols.items() if one.has_lesion_mask)
        return {id: subject_case(self.results, id) for id in ids}

    @cached_property
    def _hidden(self) -> dict[str, Sizes]:
        return {id: hidden_volumes(case.scan, case.regions) for id, case in self._masked.items()}

    @property
    def _doubtful(self) -> set[str]:
        return set(self.results.map().scan_flags)

    def _doubts(self, case: Case) -> tuple[list[str], list[str]]:
        """Those that make its figures unreliable, and the others."""
        grave = in_words(case.doubts, Gravity.UNRELIABLE)
        others = [doubt.text for doubt in case.doubts if doubt.gravity < Gravity.UNRELIABLE]
        doubts = [f"{_FLAGGED} {grave}"] if grave else []
        drawn = (one.on.subject for one in self.results.state.outlines)
        if case.subject.excluded and case.subject.id in drawn:
            doubts.append("Its outlines and drawn masks are not used while it is excluded.")
        elif any(one.on.subject == case.subject.id for one in self.results.state.region_outlines):
            others.append("Some of its regions are drawn by hand, while most peers' are computed.")
        return doubts, others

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

    def _score(self, case: Case, measured: _Measured, peers: Peers, foreign: bool) -> Scored:
        state = self.results.state
        rows = [measured.own, *(measured.subjects[id] for id in peers.ids)]
        regions = complete_regions(sorted(set().union(*rows)), state.named_regions)
        sizes = np.array([[row.get(region.id, 0.0) for region in regions] for row in rows])
        own = hidden_volumes(case.scan, measured.segmentation) if state.kind.has_intensities else {}
        for row, hidden in zip(sizes, [own, *map(self._hidden.get, peers.ids)], strict=True):
            row[is_hidden(regions, row, hidden or {})] = np.nan
        if isinstance(found := measured.segmentation, Tissues):
            # A FLAIR shows several times the lesions that a T1 does.
            totals = self.results.subjects().totals(peers.ids).values()
            unlike = [False, *(one.from_flair != found.from_flair for one in totals)]
            sizes[np.ix_(unlike, [is_load(region) for region in regions])] = np.nan
        return score(regions, sizes, peers, case.grid, foreign)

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

    def __init__(self, measures: Measures, masked: Iterable[Case] = ()) -> None:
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
        for case in masked:
            self._values[self._rows[case.subject.id], self._in_lesions(case)] = np.nan

    def _in_lesions(self, case: Case) -> Array:
        where, way = self._domain, case.common_to_scan
        values = without_ignored(np.zeros(where.grid.shape), case.scan, way, where.grid)
        return np.isnan(values[where.mask])

    def scores(self, case: Case, peers: Peers) -> Array:
        if case.new_scan is None:
            own = self._values[self._rows[case.subject.id]]
        else:
            own = self._measures.of_scan(case.common_to_scan)[self._picked]
            own[self._in_lesions(case)] = np.nan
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
        data = np.nan_to_num(without_ignored(data, case.scan, Transform(), in_scan))
        return DeviationMap(Image(data, grid.affine), scores)
