"""A comparison's regions and peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from atlasmith.analysis.compare.answer import Comparison, Finding
from atlasmith.analysis.compare.measured import LEAST_GREY
from atlasmith.analysis.compare.question import SIGNIFICANT
from atlasmith.core.grid import Array
from atlasmith.core.image import Segmentation
from atlasmith.io.regions import Region, complete_regions
from atlasmith.pipeline.measures import Measures
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.template import CommonTemplate
from atlasmith.stats.clusters import components, neighbours

_RAREST = 0.25  # Of the subjects. A region that fewer have is too far from normal for a t test.
_MOST_PEAKS = 30
_PEAKS_APART = 2  # In the default smoothing's widths: nearer maxima are one peak.
_MIXED = (
    "Some subjects' regions are carried over from others' outlines. That can bias a comparison, "
    "unless the outlined subjects are spread evenly over it."
)
_CARRIED = (
    "Some subjects have no segmentation, so everyone's regions are the template's, carried over "
    "by registration."
)


def with_regions(results: Results, comparison: Comparison, common: CommonTemplate) -> Comparison:
    """Each region's size or mean, under the same model as the map's voxels."""
    from scipy.stats import false_discovery_control

    model, measured = comparison.design, comparison.measured
    if (mean := common.mean_regions()) is None:
        return comparison
    segmentation, unit = mean.most_likely(), measured.value_unit
    if measured.regional:
        ids, sizes = _means(measured.regional(), segmentation)
        kept, remarks = sizes.mean(axis=0) > measured.least, list[str]()
    else:
        ids, sizes, kept, remarks = _sizes(comparison, common)
        remarks = remarks or [_MIXED] * results.outlined().are_carried
        unit = "mm³" if segmentation.ndim == 3 else "mm²"
    if (rare := kept & (np.count_nonzero(sizes, axis=0) < _RAREST * len(sizes))).any():
        remarks.append(f"Left out for being in few subjects: {rare.sum()} of {kept.sum()} regions.")
        kept &= ~rare
    regions, sizes = complete_regions(ids[kept], results.state.named_regions), sizes[:, kept]
    fit = model.contrast.fit(sizes)
    columns = {"effect": measured.effect(model, fit.slope, fit.mean, True)}
    if comparison.t is not None and regions:
        ends = model.contrast.interval(fit)
        low, high = (measured.effect(model, end, fit.mean, True) for end in ends)
        p = model.contrast.p(fit.t)
        columns |= {"low": low, "high": high, "t": fit.t, "p": p, "q": false_discovery_control(p)}
    places = _strongest(comparison, segmentation, regions, fit.slope)
    findings = (
        Finding(
            regions[n].name,
            regions[n].id,
            places[n],
            values=sizes[:, n],
            unit=unit,
            in_space=None,
            cluster=None,
            cluster_voxels=0,
            **{name: float(column[n]) for name, column in columns.items()},
        )
        for n in np.argsort(-np.abs(columns.get("t", columns["effect"])), kind="stable")
    )
    notes = comparison.notes + tuple(remarks)
    return replace(comparison, regions=tuple(findings), segmentation=segmentation, notes=notes)


def _sizes(comparison: Comparison, common: CommonTemplate) -> tuple[Array, Array, Array, list[str]]:
    """The regions' ids, their sizes (subjects, regions), which of them count, and remarks."""
    ids, maps = comparison.design.ids, comparison.maps
    measured = common.region_sizes(maps.measure, ids)
    assert measured is not None
    sizes = measured.sizes / maps.sizes[:, None] if maps.relative else measured.sizes
    kept = np.count_nonzero(sizes, axis=0) > 0
    if maps.measure == "grey":  # In a ventricle it would be stray voxels.
        whole = common.region_sizes("volume", ids)
        assert whole is not None
        volumes = whole.sizes.mean(axis=0)[np.searchsorted(whole.ids, measured.ids)]
        kept &= measured.sizes.mean(axis=0) > LEAST_GREY * volumes
    return measured.ids, sizes, kept, [] if measured.own else [_CARRIED]


def _means(maps: Measures, regions: Segmentation) -> tuple[Array, Array]:
    """The template's regions, and each subject's mean of what is known there; NaN if nothing is."""
    ids, codes = np.unique(regions.data[maps.domain.mask], return_inverse=True)
    means = np.empty((len(maps.ids), len(ids)))
    for row, own in enumerate(means):
        values = maps.read(rows=[row])[0]
        counts = np.bincount(codes, np.isfinite(values))
        own[:] = np.bincount(codes, np.nan_to_num(values)) / np.where(counts > 0, counts, np.nan)
    return ids[ids != 0], means[:, ids != 0]


def _clusters(comparison: Comparison) -> tuple[Array, Array]:
    """Each significant voxel's cluster, from 1 for the largest, and the voxels in each number."""
    assert comparison.p is not None and comparison.t is not None
    passing = comparison.p.data < SIGNIFICANT
    roots = components(np.sign(comparison.t.data[passing]), neighbours(passing))
    _, codes, counts = np.unique(roots, return_inverse=True, return_counts=True)
    order, numbers = np.argsort(-counts, kind="stable"), np.zeros(passing.shape, int)
    numbers[passing] = 1 + np.argsort(order)[codes]
    return numbers, np.append(0, counts[order])


def with_peaks(results: Results, comparison: Comparison) -> Comparison:
    """The local maxima of |t| that pass the test; without a test, those of the effect's size."""
    maps, domain = comparison.maps, comparison.maps.domain
    strength = np.abs((comparison.t or comparison.effect).data)
    reach = np.ceil(_PEAKS_APART * domain.default_smoothing / domain.grid.spacing).astype(int)
    numbers, counts = np.zeros(strength.shape, int), np.zeros(1, int)
    if comparison.p is not None:
        numbers, counts = _clusters(comparison)
        strength = strength * (numbers > 0)
    highest = (strength == ndimage.maximum_filter(strength, 2 * reach + 1)) & (strength > 0)
    # The largest clusters each get their highest voxel, however near a higher peak lies.
    largest = range(1, min(len(counts), _MOST_PEAKS // 2 + 1))
    first = np.zeros(strength.shape, bool)
    first.flat[[np.argmax(strength * (numbers == number)) for number in largest]] = True
    highest |= first
    voxels = np.argwhere(highest)[np.lexsort((-strength[highest], ~first[highest]))[:_MOST_PEAKS]]
    voxels = voxels[np.argsort(-strength[tuple(voxels.T)], kind="stable")]
    indices = np.cumsum(domain.mask).reshape(domain.grid.shape) - 1
    at = tuple(voxels.T)
    values = maps.read(indices[at]).astype(float)
    mean = comparison.design.contrast.weights @ values
    measured, unit = comparison.measured, comparison.measured.value_unit
    if not measured.regional:
        values = 100 * (np.expm1(values - mean) if measured.kind == "log" else values / mean - 1)
        unit = "% from the mean"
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
                unit,
                in_space=None,
                cluster=int(numbers[at][n]) or None,
                cluster_voxels=int(counts[numbers[at][n]]),
                **{key: float(image.data[at][n]) for key, image in tested.items() if image},
            )
        )
    return replace(comparison, peaks=tuple(peaks))


def in_space(results: Results, comparison: Comparison) -> Comparison:
    if results.state.settings.space is None:
        return comparison
    space = results.in_space()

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
    ordered, places = ids[order], list[Array | None]()
    for region, slope in zip(regions, slopes, strict=True):
        voxels = order[slice(*np.searchsorted(ordered, [region.id, region.id + 1]))]
        if not len(voxels):
            places.append(None)
            continue
        best = voxels[np.argmax(np.copysign(1, slope) * strength[voxels])]
        voxel = np.array(np.unravel_index(best, segmentation.shape))
        places.append(segmentation.grid.to_world(voxel))
    return places
