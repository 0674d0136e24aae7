"""How one person's brain changed between two visits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atlasmith.analysis.change.noise import Noise
from atlasmith.analysis.change.scale import (
    Skull,
    compare_skulls,
    is_one_brain,
    skull_notes,
    skull_warnings,
)
from atlasmith.core.doubts import Doubt
from atlasmith.core.errors import InputError, some
from atlasmith.core.geometry.labelspace import encode, warp_segmentation
from atlasmith.core.grid import Array
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.regions import Region, complete_regions
from atlasmith.pipeline.results import Results
from atlasmith.prepare.tissues import TISSUES
from atlasmith.registration.longitudinal import Halfway, outline
from atlasmith.registration.scan import FOREGROUND, Scan
from atlasmith.study.state import State, Subject
from atlasmith.study.timeline import is_ordered, timelines, visits_of, years_between

_OTHER_VOXELS = 1.25  # A greater ratio between the visits' voxels shows another protocol.
_THICK = 2.5  # Millimetres; in thicker slices the cortex is mostly partial volume.
_CSF = TISSUES[2].id


@dataclass(frozen=True, eq=False)
class Part:
    """The brain, a tissue or a region, with its size at both visits in cubic or square millimetres.

    `percent` is the difference over the mean of both sizes, so that swapping the visits negates it.
    Two scans of an unchanged brain differ by less than `noise` percent 19 times in 20.
    """

    kind: str
    region: int | None
    name: str
    first: float
    second: float
    point: Array
    """A place inside it, in the halfway frame."""
    noise: float = 0.0

    @property
    def is_beyond_noise(self) -> bool:
        return abs(self.percent) > self.noise

    @property
    def percent(self) -> float:
        return 200 * (self.second - self.first) / (self.first + self.second)


@dataclass(frozen=True, eq=False, repr=False)
class Change:
    """Two visits, and what changed from the first to the second. All images share one grid.

    It lies halfway between the two scans. `images` are the visits aligned rigidly, and
    `log_jacobian` is the logarithm of the second's local volume over the first's, 0 outside the
    brain. `parts` begin with the brain.
    """

    person: str
    visits: tuple[str, str]
    contrast: str
    years: float | None
    images: tuple[Image, Image]
    log_jacobian: Image
    mask: Segmentation
    segmentation: Segmentation | None
    """The first visit's regions, or else its tissues."""
    parts: tuple[Part, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    """Why the figures may be wrong."""
    skull: Skull | None = None
    """None unless both scans are of whole heads."""

    @property
    def brain(self) -> Part:
        return self.parts[0]

    def per_year(self, part: Part) -> float | None:
        """None unless the visits are at two known times."""
        return part.percent / self.years if self.years else None

    @property
    def summary(self) -> str:
        said = (
            f"In {self.contrast}, from {self.visits[0]} to {self.visits[1]}, the brain changed by "
        )
        said += f"{self.brain.percent:+.2f}%"
        if self.years:
            said += f" in {abs(self.years):.2f} years, or {self.per_year(self.brain):+.2f}% a year"
        verdict = "beyond" if self.brain.is_beyond_noise else "within"
        return f"{said}. That is {verdict} the noise of ±{self.brain.noise:.2f}%."

    def table(self) -> list[dict[str, Any]]:
        """The rows of change.tsv."""
        size = "volume_mm3" if self.log_jacobian.ndim == 3 else "area_mm2"
        remarks = {"note": " ".join(self.notes), "warning": " ".join(self.warnings)}
        return [
            {
                "name": part.name,
                "kind": part.kind,
                "region": part.region,
                "change_percent": round(part.percent, 4),
                "change_percent_per_year": (rate := self.per_year(part)) and round(rate, 4),
                f"first_{size}": float(f"{part.first:.7g}"),
                f"second_{size}": float(f"{part.second:.7g}"),
                "years": self.years and round(self.years, 6),
                "first": self.visits[0],
                "second": self.visits[1],
                "noise_percent": round(part.noise, 4),
            }
            | (self.skull.columns() if self.skull else {})
            | {column: words for column, words in remarks.items() if words}
            for part in self.parts
        ]

    def __repr__(self) -> str:
        return f"Change({self.person}: {self.brain.percent:+.2f}% of the brain)"


def choose_visits(
    state: State, person: str, visits: Sequence[str] | None = None
) -> tuple[Subject, Subject]:
    """The two `visits` of a person, or else the earliest and the latest. A visit's id names its
    person too."""
    if not state.kind.has_intensities:
        raise InputError(f"Change is measured in scans, and {state.name} holds {state.kind}.")
    known = {s.id: s.whose for s in state.subjects} | {s.whose: s.whose for s in state.subjects}
    own = visits_of(state, known[person]) if person in known else ()
    if len(own) < 2:
        problem = f"{person} has {'only one' if own else 'no'} included visit."
        others = some(list(timelines(state)))
        raise InputError(
            (problem if person in known else f"The study has no person {person!r}.")
            + (
                f" Several visits have: {others}."
                if others
                else " Nobody has several; give the cohort's table a `person` column."
            )
        )
    if visits is None:
        return own[0], own[-1]
    by_id = {visit.id: visit for visit in own}
    if isinstance(visits, str) or len(visits) != 2 or len(set(visits) & by_id.keys()) != 2:
        raise InputError(f"Name two different visits of {person}, among {', '.join(by_id)}.")
    return by_id[visits[0]], by_id[visits[1]]


def change(results: Results, person: str, visits: Sequence[str] | None = None) -> Change:
    """Measure by the deformation between the visits. Segmentations only say where to sum it.

    So two segmentations that differ add no change of their own.
    """
    pair = choose_visits(results.state, person, visits)
    ids, subjects = (pair[0].id, pair[1].id), results.subjects()
    found, scans = subjects.halfway(*ids), [subjects.scan(id) for id in ids]
    skull = compare_skulls(results, pair, found, all(scan.head for scan in scans))
    sums, tissues, regions = _Sums(found, scans, skull), [], []
    if subjects.are_human():
        tissues = sums.on_grid(subjects.tissues(ids))
    if results.state.has_regions:
        regions = sums.on_grid([subjects.regions(id) for id in ids])
    inside = sums.on_grid([_inside(scan) for scan in scans])
    brains = [((one > 0) & (one != _CSF)).view(np.uint8) for one in tissues] or inside
    parts = list(sums.parts("brain", brains, [Region(1, "Brain", "")]))
    if not parts:
        raise InputError(f"{pair[0].image} and {pair[1].image} show no part of a brain in common.")
    parts += sums.parts("tissue", tissues, TISSUES)
    parts += sums.parts("region", regions, results.state.named_regions)

    grid, mask = found.grid, (inside[0] | inside[1]) * sums.seen
    changes = np.log(sums.volumes[1] / sums.volumes[0]) * mask
    noise = Noise.of(changes[mask > 0], grid, scans, skull.correction if skull else 0.0)
    parts = [replace(p, noise=noise.range(p.kind, p.name, (p.first + p.second) / 2)) for p in parts]
    shown = regions or ([] if results.state.has_regions else tissues)
    first, second = found.aligned(scans)
    return Change(
        pair[0].whose,
        ids,
        results.state.modality,
        years_between(*pair),
        (first, second),
        Image(changes, grid.affine),
        Segmentation(mask, grid.affine),
        Segmentation(shown[0], grid.affine) if shown else None,
        tuple(parts),
        tuple(_notes(results.state, person, pair, bool(tissues)))
        + tuple(skull_notes(skull, parts[0].percent)),
        (*_warnings(subjects.visit_doubts(*ids), scans, found), *skull_warnings(skull)),
        skull,
    )


def _inside(scan: Scan) -> Segmentation:
    inside = outline(scan, 0.0 if scan.head else FOREGROUND)
    return Segmentation(inside.view(np.uint8), scan.grid.affine)


class _Sums:
    """Adds up each visit's volume over regions of the halfway frame, where both are `seen`."""

    def __init__(self, found: Halfway, scans: Sequence[Scan], skull: Skull | None) -> None:
        self._found, self.volumes = found, found.volumes()
        for volume, sign in zip(self.volumes, (1, -1), strict=True):
            volume *= np.float32(np.exp(sign * skull.correction / 2) if skull else 1)
        self.seen = np.ones(found.grid.shape, bool)
        for scan, way in zip(scans, found.maps, strict=True):
            if scan.cut.any():
                coordinates = way.coordinates(found.grid, scan.grid)
                self.seen &= np.isfinite(scan.values_at(scan.image, coordinates, 0))

    def on_grid(self, segmentations: Sequence[Segmentation | None]) -> list[Array]:
        """Those of the two visits' segmentations that there are."""
        grid = self._found.grid
        return [
            warp_segmentation(own, way.coordinates(grid, own.grid), grid).data
            for own, way in zip(segmentations, self._found.maps, strict=True)
            if own is not None
        ]

    def parts(self, kind: str, drawn: Sequence[Array], names: Sequence[Region]) -> Iterator[Part]:
        """A region is the mean of how the visits have `drawn` it."""
        if not drawn:
            return
        grid, stack = (
            self._found.grid,
            np.concatenate(drawn) * np.tile(self.seen, (len(drawn), 1, 1)),
        )
        coded = encode(Segmentation(stack, grid.affine))
        places = np.flatnonzero(codes := coded.codes.ravel())
        codes, places = codes[places], places % grid.size
        first, second = (
            np.bincount(codes, volume.ravel()[places]) * grid.voxel_volume / len(drawn)
            for volume in self.volumes
        )
        order = np.argsort(codes, kind="stable")
        members = np.split(places[order], np.cumsum(np.bincount(codes))[:-1])
        for code, region in enumerate(complete_regions(coded.ids[1:].tolist(), names), 1):
            voxels = np.column_stack(np.unravel_index(members[code], grid.shape))
            middle = voxels[np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()]
            id, point = None if kind == "brain" else region.id, grid.to_world(middle)
            yield Part(kind, id, region.name, float(first[code]), float(second[code]), point)


def _notes(state: State, asked: str, pair: Sequence[Subject], has_tissues: bool) -> Iterator[str]:
    years = years_between(*pair)
    if years is None:
        yield "There is no yearly rate, as the visits' times are not known."
    elif not years:
        yield "There is no yearly rate, as both visits are at one time."
    own = visits_of(state, pair[0].whose)
    if not is_ordered(own):
        yield "Nothing tells which visit came first, so a loss may be a gain."
    elif own.index(pair[0]) > own.index(pair[1]):
        yield "The visits are compared from the later to the earlier."
    if any(subject.id == asked and subject.excluded for subject in state.subjects):
        yield f"{asked} is excluded, so other visits are compared."
    if not has_tissues:
        yield "No tissues were found, so the brain is all that lies inside the outline, fluid too."


def _warnings(doubts: Sequence[Doubt], scans: Sequence[Scan], found: Halfway) -> Iterator[str]:
    yield from (f"{doubt.subject}: {doubt.cause} {doubt.consequence}".strip() for doubt in doubts)
    if np.array_equal(scans[0].image.data, scans[1].image.data):
        yield "The two visits are copies of one scan, so they can show no change."
    if not is_one_brain(found):
        yield (
            f"The visits match at only {found.match:.2f}, where one person's reach 0.7 or more. "
            "Check that they are aligned, and of one person."
        )
    if any(scan.cut.any() for scan in scans):
        yield "A field of view cuts the anatomy, so only what both visits show is measured."
    sizes = np.array([np.sort(scan.grid.spacing[scan.grid.axes]) for scan in scans])
    if (sizes.max(axis=0) > _OTHER_VOXELS * sizes.min(axis=0)).any():
        both = " and ".join(" x ".join(f"{side:.2g}" for side in size) for size in sizes)
        yield f"The visits' voxels differ ({both} mm), and another protocol can look like change."
    if sizes.max() > _THICK and (sizes[:, -1] > 2 * sizes[:, 0]).any():
        yield f"Slices are {sizes.max():.2g} mm thick, so the change of thin regions is unsure."
