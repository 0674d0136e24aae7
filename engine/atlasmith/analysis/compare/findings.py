"""A comparison's regions and peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from atlasmith.analysis.compare.answer import Comparison, Finding
from atlasmith.analysis.compare.question import SIGNIFICANT
from atlasmith.core.grid import Array
from atlasmith.core.image import Segmentation
from atlasmith.io.regions import Region, complete_regions
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.template import CommonTemplate

LEAST_GREY = 0.2  # Where the subjects average less grey matter, a percentage of it means little.
_RAREST = 0.25  # Of the subjects. A region that fewer have is too far from normal for a t test.
_MOST_PEAKS = 30
_PEAKS_APART = 2  # In the default smoothing's widths: nearer maxima are one peak.
_CARRIED = (
    "Some subjects have no segmentation, so everyone's regions are the template's, carried over "
    "by registration."
)


def with_regions(results: Results, comparison: Comparison, common: CommonTemplate) -> Comparison:
    """Each region's size under the same model as the map's voxels."""
    from scipy.stats import false_discovery_control

    model, maps = comparison.design, comparison.maps
    measured = common.region_sizes(maps.measure, model.ids)
    if measured is None or (mean := common.mean_regions()) is None:
        return comparison
    sizes = measured.sizes / maps.sizes[:, None] if maps.relative else measured.sizes
    segmentation = mean.most_likely()
    kept, remarks = sizes.any(axis=0), [] if measured.own else [_CARRIED]
    if maps.measure == "grey":  # In a ventricle it would be stray voxels.
        whole = common.region_sizes("volume", model.ids)
        assert whole is not None
        volumes = whole.sizes.mean(axis=0)[np.searchsorted(whole.ids, measured.ids)]
        kept &= measured.sizes.mean(axis=0) > LEAST_GREY * volumes
    if (rare := kept & (np.count_nonzero(sizes, axis=0) < _RAREST * len(sizes))).any():
        remarks.append(f"Left out for being in few subjects: {rare.sum()} of {kept.sum()} regions.")
        kept &= ~rare
    regions = complete_regions(measured.ids[kept], results.state.named_regions)
    sizes = sizes[:, kept]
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
            in_space=None,
            **{name: float(column[n]) for name, column in columns.items()},
        )
        for n in np.argsort(-np.abs(columns.get("t", columns["effect"])), kind="stable")
    )
    notes = comparison.notes + tuple(remarks)
    return replace(comparison, regions=tuple(findings), segmentation=segmentation, notes=notes)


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
                in_space=None,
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
