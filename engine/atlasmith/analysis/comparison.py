"""Where two groups differ, or what changes along a covariate: by voxel and by region."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from atlasmith.analysis.question import SIGNIFICANT, Design, Question, design
from atlasmith.analysis.spaces import InSpace, common_in_space
from atlasmith.atlas.morphometry import Domain
from atlasmith.blas import serial_blas
from atlasmith.geometry.grids import subgrid
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array
from atlasmith.image import Image, Segmentation
from atlasmith.io.regions import Region, complete_regions
from atlasmith.manifold.permutation import Fit
from atlasmith.parallel import spread
from atlasmith.pipeline.kinds.base import Realization
from atlasmith.pipeline.measures import MEASURES, Measures, measures, preview_frame, require_grey
from atlasmith.pipeline.region_measures import cut_subjects, region_sizes, template_regions
from atlasmith.pipeline.results import Results

_LEAST_GREY = 0.1  # Where the subjects average less grey matter, a percentage of it means little.
_RAREST = 0.25  # Of the subjects. A region that fewer have is too far from normal for a t test.
_WITHIN_LIMIT = 99.7  # Percent of the voxels; the ventricles alone are a few in a hundred.
_MOST_PEAKS = 30
_PEAKS_APART = 2  # In the default smoothing's widths: nearer maxima are one peak.
_MOST_NAMED = 3  # Subjects in a note.
_CARRIED = (
    "Some subjects have no segmentation, so everyone's regions are the template's, carried over "
    "by registration."
)
_PREVIEW = (
    "This is a preview from the map's coarse alignments; a full comparison registers every subject "
    "to one sharp template."
)


@dataclass(frozen=True, eq=False)
class Finding:
    """A region or a peak: its `effect` in percent, and each of the design's subjects' `values`.

    A region's values are volumes, and its `position` is its strongest voxel. A peak's values are
    the subjects' departures from their mean, in percent. What a design cannot give is NaN.
    """

    name: str
    region: int | None
    position: Array | None
    """In the template's millimetres."""
    effect: float
    values: Array
    unit: str
    low: float = np.nan
    high: float = np.nan
    """The ends of a region's 95% interval."""
    t: float = np.nan
    p: float = np.nan
    """A region's is uncorrected; a peak's is corrected for the whole brain."""
    q: float = np.nan
    """The false discovery rate over all regions."""
    in_space: Array | None = None
    """The position in the coordinates of the study's space."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The answer to a `Question`. `effect`, `t`, `p` and `background` share one grid.

    `effect` is in percent, and 0 where nothing is measured; `p` is corrected for the whole brain,
    and 1 there. Between clusters `t` and `p` are None, and `notes` say why. `regions` and `peaks`
    are ranked, strongest first.
    """

    question: Question
    design: Design
    maps: Measures
    template: Image
    """The common frame's brain, at the atlases' own voxel size."""
    effect: Image
    t: Image | None
    notes: tuple[str, ...]
    preview: bool = False
    p: Image | None = None
    regions: tuple[Finding, ...] = ()
    peaks: tuple[Finding, ...] = ()
    segmentation: Segmentation | None = None
    """The regions on the maps' grid."""
    space: InSpace | None = None
    """How the template lies in the study's space, if it has one."""
    finished: bool = False

    @cached_property
    def background(self) -> Image:
        return Transform().resample(self.template, self.effect.grid)

    @property
    def measure(self) -> str:
        """What is measured, in words."""
        size = "relative to head size" if self.maps.relative else "head size included"
        return f"{MEASURES[self.maps.measure]}, {size}"

    @property
    def summary(self) -> str:
        """One sentence on what the test found; empty without one."""
        if self.p is None:
            return ""
        found = self.p.data < SIGNIFICANT
        level = f"at p < {SIGNIFICANT:g}, corrected for the whole brain"
        if not found.any():
            return f"No voxel differs {level}."
        shares = (
            np.count_nonzero(found & (sign * self.effect.data > 0)) / self.maps.domain.count
            for sign in (1, -1)
        )
        more, less = ("under 0.1%" if 0 < s < 1e-3 else f"{s:.1%}" if s else "none" for s in shares)
        what = MEASURES[self.maps.measure].capitalize()
        return f"{what} is greater in {more} of the brain and smaller in {less}, {level}."

    @cached_property
    def limit(self) -> float:
        """The effect at the ends of a colour bar: all but the largest few lie within it."""
        sizes = np.abs(self.effect.data[self.effect.data != 0])
        return float(f"{np.percentile(sizes, _WITHIN_LIMIT):.2g}") if sizes.size else 1.0

    @property
    def threshold(self) -> float:
        """The smallest effect that is worth drawing of `shown`."""
        if (
            self.p is None
            or not (sizes := np.abs(self.effect.data[self.p.data < SIGNIFICANT])).size
        ):
            return self.limit / 4
        # Between a voxel that passes and one that does not, interpolation then ends near halfway.
        return min(float(np.median(sizes)) / 2, float(sizes.min()), self.limit / 2)

    def shown(self) -> Image:
        """The effect where p passes the test, and 0 elsewhere; without a test, all of it."""
        if self.p is None:
            return self.effect
        return Image(self.effect.data * (self.p.data < SIGNIFICANT), self.effect.affine)

    def trend(self, finding: Finding) -> tuple[Array, Array]:
        """The ends of the fitted line through a finding's values, at the controls' means."""
        model = self.design
        fit, ends = model.contrast.fit(finding.values[:, None]), np.sort(model.values)[[0, -1]]
        return ends, fit.mean + fit.slope * (ends - model.contrast.weights @ model.values)

    def subject_table(self) -> list[dict[str, Any]]:
        """Who was compared, with the tested value, the brain's size and the regions' sizes."""
        model, maps = self.design, self.maps
        tested = [model.levels[int(v)] for v in model.values] if model.levels else model.values
        size = "brain_mm3" if self.effect.ndim == 3 else "brain_mm2"
        return [
            {"id": id, "value": tested[row], size: _short(maps.sizes[row] * maps.domain.volume)}
            | {f"region_{one.region}": _short(one.values[row]) for one in self.regions}
            for row, id in enumerate(model.ids)
        ]

    def region_table(self) -> list[dict[str, Any]]:
        unit = "mean_mm3" if self.effect.ndim == 3 else "mean_mm2"
        return [
            {"region": one.region, "name": one.name, "effect_percent": _short(one.effect)}
            | self._tested(low_percent=one.low, high_percent=one.high, t=one.t, p=one.p, q=one.q)
            | {unit: _short(self.design.contrast.weights @ one.values)}
            | self._place(one)
            for one in self.regions
        ]

    def peak_table(self) -> list[dict[str, Any]]:
        return [
            self._place(one)
            | {"effect_percent": _short(one.effect)}
            | self._tested(t=one.t, p_corrected=one.p)
            | {"region": one.region, "name": one.name if one.region else None}
            for one in self.peaks
        ]

    def _tested(self, **columns: float) -> dict[str, float]:
        return {name: _short(value) for name, value in columns.items() if self.t is not None}

    def _place(self, finding: Finding) -> dict[str, Any]:
        points = {"": finding.position}
        if self.space:
            points[f"_{self.space.name}"] = finding.in_space
        return {
            axis + suffix: None if point is None else round(float(point[index]), 2)
            for suffix, point in points.items()
            for index, axis in enumerate("xyz")
        }

    def __repr__(self) -> str:
        return f"Comparison({self.design.title}; {self.design.who})"


def compare(results: Results, question: Question) -> Comparison:
    """The whole answer. Subjects that are not yet in the common frame are registered first."""
    *_, last = compare_in_steps(results, question)
    return last


def compare_in_steps(results: Results, question: Question) -> Iterator[Comparison]:
    """Yield the effect map, then the same with the regions, and last with p and the peaks."""
    common = results.common()
    found = effect_map(results, question, common)
    yield found
    yield (found := with_regions(results, found, common))
    if found.t is not None:
        found = replace(found, p=corrected_p(found))
    yield replace(in_space(results, with_peaks(results, found)), finished=True)


def preview(results: Results, question: Question, regions: bool = False) -> Comparison:
    """Effect sizes at once, from the map's alignments: nothing is registered or tested."""
    results.common()  # It refuses a study that is not of scans.
    coarse = preview_frame(results.frame())
    found = effect_map(results, question, coarse)
    found = replace(found, t=None, preview=True, notes=(*found.notes, _PREVIEW))
    return with_peaks(results, with_regions(results, found, coarse) if regions else found)


def is_registered(results: Results, ids: Sequence[str]) -> bool:
    """Whether these subjects can be compared without registering any of them."""
    transforms = results.common().transforms
    return all(results.cache.has(transforms[id]) for id in ids)


def effect_map(results: Results, question: Question, common: Realization) -> Comparison:
    model, frame = design(results, question), results.frame()
    if question.measure == "grey":
        require_grey(results.state, frame)
    flags = results.map().scan_flags
    *_, atlas = frame.runner.rounds(common.rounds, "The cohort's template: ")
    asked = question.measure, model.ids, question.smoothing, question.relative
    maps = measures(results.state, frame, common, *asked)
    with serial_blas():
        parts = spread(lambda part: model.contrast.fit(maps.read(part)), maps.parts())
        fit = Fit.joined(list(parts))
    grey, domain = maps.measure == "grey", maps.domain
    counted = fit.mean > _LEAST_GREY if grey else True
    # A baseline without grey matter gives no percentage, so the map stops at a hundredfold.
    effect = np.minimum(model.percent(fit.slope, fit.mean if grey else None), 1e4)
    cut = cut_subjects(frame, model.ids)
    doubts = {
        "Flagged as doubtful": [id for id in model.ids if id in flags],
        "Cut by the field of view": cut if 2 * len(cut) < len(model.ids) else [],
    }
    return Comparison(
        question,
        model,
        maps,
        _around(atlas.template.scaled(atlas.scale), domain),
        domain.image(np.where(counted, effect, 0)),
        None if model.circular else domain.image(np.where(counted, fit.t, 0)),
        (*model.notes, *(_doubt(why, ids) for why, ids in doubts.items() if ids)),
    )


def corrected_p(comparison: Comparison) -> Image:
    """Each voxel's p by the largest |t| in the brain, over shuffles of the persons."""
    assert comparison.t is not None
    maps, contrast, question = comparison.maps, comparison.design.contrast, comparison.question
    t = comparison.t.data[maps.domain.mask]
    shuffles = contrast.shuffles(question.permutations, question.seed)

    def largest(part: slice) -> Array:
        values = maps.read(part)
        if maps.measure == "grey":
            values = values[:, contrast.weights.astype(np.float32) @ values > _LEAST_GREY]
        return contrast.maxima(values, shuffles)

    with serial_blas():
        maxima = np.max(list(spread(largest, maps.parts(), "Permuting")), axis=0)
    return maps.domain.image(contrast.corrected_p(t, maxima), fill=1)


def with_regions(results: Results, comparison: Comparison, common: Realization) -> Comparison:
    from scipy.stats import false_discovery_control

    model, maps, frame = comparison.design, comparison.maps, results.frame()
    measured = region_sizes(results.state, frame, common, maps.measure, model.ids)
    if measured is None or (step := template_regions(frame, common)) is None:
        return comparison
    sizes = measured.sizes / maps.sizes[:, None] if maps.relative else measured.sizes
    segmentation = results.cache.get(step).most_likely()
    kept, notes = sizes.any(axis=0), [] if measured.own else [_CARRIED]
    if maps.measure == "grey":  # In a ventricle it would be stray voxels.
        whole = region_sizes(results.state, frame, common, "volume", model.ids)
        assert whole is not None
        volumes = whole.sizes.mean(axis=0)[np.searchsorted(whole.ids, measured.ids)]
        kept &= measured.sizes.mean(axis=0) > _LEAST_GREY * volumes
    if (rare := kept & (np.count_nonzero(sizes, axis=0) < _RAREST * len(sizes))).any():
        notes.append(f"Left out, as few subjects have them: {rare.sum()} of {kept.sum()} regions.")
        kept &= ~rare
    regions, sizes = (
        complete_regions(measured.ids[kept], results.state.named_regions),
        sizes[:, kept],
    )
    fit = model.contrast.fit(sizes)
    columns = {"effect": model.percent(fit.slope, fit.mean)}
    if comparison.t is not None:
        low, high = (model.percent(end, fit.mean) for end in model.contrast.interval(fit))
        p = model.contrast.p(fit.t)
        columns |= {"low": low, "high": high, "t": fit.t, "p": p, "q": false_discovery_control(p)}
    places = _strongest(comparison, segmentation, regions, fit.slope)
    findings = (
        Finding(
            regions[n].name,
            regions[n].id,
            places[n],
            values=sizes[:, n],
            unit="mm³" if segmentation.ndim == 3 else "mm²",
            **{name: float(column[n]) for name, column in columns.items()},
        )
        for n in np.argsort(-np.abs(columns.get("t", columns["effect"])), kind="stable")
    )
    notes = [*comparison.notes, *notes]
    return replace(
        comparison, regions=tuple(findings), segmentation=segmentation, notes=tuple(notes)
    )


def with_peaks(results: Results, comparison: Comparison) -> Comparison:
    """The local maxima of |t| that pass the test; without a test, those of the effect's size."""
    maps, domain = comparison.maps, comparison.maps.domain
    strength = np.abs((comparison.t or comparison.effect).data)
    reach = np.ceil(_PEAKS_APART * domain.default_smoothing / domain.grid.spacing).astype(int)
    highest = (strength == ndimage.maximum_filter(strength, 2 * reach + 1)) & (strength > 0)
    if comparison.p is not None:
        highest &= comparison.p.data < SIGNIFICANT
    voxels = np.argwhere(highest)[np.argsort(-strength[highest], kind="stable")[:_MOST_PEAKS]]
    indices = np.cumsum(domain.mask).reshape(domain.grid.shape) - 1
    at = tuple(voxels.T)
    values = maps.read(indices[at]).astype(float)
    mean = comparison.design.contrast.weights @ values
    values = 100 * (np.expm1(values - mean) if maps.measure == "volume" else values / mean - 1)
    tested, peaks = {"t": comparison.t, "p": comparison.p}, []
    for n, voxel in enumerate(voxels):
        id, inside = _nearest_region(comparison, voxel)
        name = complete_regions([id], results.state.named_regions)[0].name
        peaks.append(
            Finding(
                name if inside else f"Near {name}" if id else f"Peak {n + 1}",
                id or None,
                domain.grid.to_world(voxel),
                float(comparison.effect.data[at][n]),
                values[:, n],
                "% from the mean",
                **{key: float(image.data[at][n]) for key, image in tested.items() if image},
            )
        )
    return replace(comparison, peaks=tuple(peaks))


def in_space(results: Results, comparison: Comparison) -> Comparison:
    if results.state.settings.space is None:
        return comparison
    space = common_in_space(results)

    def placed(findings: Sequence[Finding]) -> tuple[Finding, ...]:
        return tuple(
            one if one.position is None else replace(one, in_space=space.to_space(one.position))
            for one in findings
        )

    regions, peaks = placed(comparison.regions), placed(comparison.peaks)
    return replace(comparison, regions=regions, peaks=peaks, space=space)


def _nearest_region(comparison: Comparison, voxel: Array) -> tuple[int, bool]:
    """The nearest region within the default smoothing's width, or 0; and whether it is there."""
    if (regions := comparison.segmentation) is None:
        return 0, False
    width, spacing = comparison.maps.domain.default_smoothing, regions.grid.spacing
    start = np.maximum(voxel - width // spacing, 0).astype(int)
    near = regions.data[tuple(map(slice, start, (voxel + width // spacing + 1).astype(int)))]
    distances = np.linalg.norm((np.argwhere(near) + start - voxel) * spacing, axis=1)
    if not len(distances) or distances.min() > width:
        return 0, False
    return int(near[near != 0][distances.argmin()]), bool(distances.min() == 0)


def _strongest(
    comparison: Comparison, segmentation: Segmentation, regions: Sequence[Region], slopes: Array
) -> list[Array | None]:
    """The voxel of each region at which the map goes furthest in the region's own direction."""
    strength = (comparison.t or comparison.effect).data.ravel()
    ids = np.where(comparison.maps.domain.mask, segmentation.data, 0).ravel()
    order = np.argsort(ids, kind="stable")
    ordered, places = ids[order], []
    for region, slope in zip(regions, slopes, strict=True):
        voxels = order[slice(*np.searchsorted(ordered, [region.id, region.id + 1]))]
        if not len(voxels):
            places.append(None)
            continue
        best = voxels[np.argmax(np.copysign(1, slope) * strength[voxels])]
        places.append(segmentation.grid.to_world(np.unravel_index(best, segmentation.shape)))
    return places


def _around(template: Image, domain: Domain) -> Image:
    """The part of the template's grid that the domain's covers: of a head, the brain."""
    corners = template.grid.to_voxels(domain.grid.corners)
    start = np.maximum(np.floor(corners.min(axis=0) + 1e-3), 0).astype(int)
    stop = np.minimum(np.ceil(corners.max(axis=0) - 1e-3) + 1, template.shape).astype(int)
    box = subgrid(template.grid, start, stop)
    return Image(template.data[tuple(map(slice, start, stop))].copy(), box.affine)


def _short(value: float) -> float:
    return float(f"{value:.7g}")


def _doubt(why: str, ids: Sequence[str]) -> str:
    others = f" and {len(ids) - _MOST_NAMED} more" if len(ids) > _MOST_NAMED else ""
    return f"{why}, and compared all the same: {', '.join(ids[:_MOST_NAMED])}{others}."
