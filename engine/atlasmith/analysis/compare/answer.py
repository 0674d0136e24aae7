"""What a comparison found: its maps, its regions and peaks, and their tables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from atlasmith.analysis.compare.question import SIGNIFICANT, GroupDesign, Question
from atlasmith.atlas.spaces import InSpace
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image, Segmentation
from atlasmith.pipeline.measures import MEASURES, Measures

_WITHIN_LIMIT = 99.7  # Percent of the voxels; the ventricles alone are a few in a hundred.


@dataclass(frozen=True, eq=False)
class Finding:
    """A region or a peak: its `effect` in percent, and each of the design's subjects' `values`.

    A region's values are volumes, and its `position` is its strongest voxel. A peak's values are
    the subjects' deviations from their mean, in percent. What a design cannot give is NaN.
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
    design: GroupDesign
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
        return f"{MEASURES[self.maps.measure]}, {self.adjustment}"

    @property
    def adjustment(self) -> str:
        if self.design.contrast.paired:
            return "within each person's own head"
        if self.design.divides:
            return "relative to head size"
        return f"{'not ' * (self.design.head_sizes is None)}adjusted for head size"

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
        unit, heads = f"mm{self.effect.ndim}", model.head_sizes
        return [
            {
                "id": id,
                "value": tested[row],
                f"brain_{unit}": _short(maps.sizes[row] * maps.domain.volume),
            }
            | ({} if heads is None else {f"head_{unit}": _short(heads[row])})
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


def _short(value: float | Array) -> float:
    return float(f"{value:.7g}")
