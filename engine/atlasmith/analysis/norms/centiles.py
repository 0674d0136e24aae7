"""What is found of one subject against their peers, as numbers and in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, special

from atlasmith.analysis.norms.cases import Case
from atlasmith.analysis.norms.peers import Peers, Person
from atlasmith.atlas.spaces import InSpace
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.regions import Region
from atlasmith.stats.centiles import VolumeNorm

USUAL = (0.05, 0.95)
"""The central 90%."""
RARE = 0.05
"""A deviation is beyond chance if at most this share of people have one as large."""
MAP_THRESHOLD, MAP_LIMIT = 2.0, 5.0
"""Where a map's colours begin and end, in standard deviations."""
RESEARCH_ONLY = "For research only. This is not a diagnosis, and not a medical device."

_LARGEST = 3
_CURVE_POINTS = 60
_DEEP = 0.8  # Of the largest distance from a region's border.


@dataclass(frozen=True)
class Centile:
    """One region. Volumes are in cubic millimetres, and in square ones in a slice.

    `expected` is the median of such people, and `low` and `high` hold their central 90%. `chance`
    is the share of people who deviate as far in some region or other. `error` is the standard
    deviation of `z` between repeat scans, and it `is_borderline` if that may change the verdict. Of
    a load, such as lesions, little is never unusual.
    """

    region: Region
    volume: float
    expected: float
    low: float
    high: float
    z: float
    chance: float
    error: float = 0.0
    is_borderline: bool = False
    is_load: bool = False

    @property
    def deviation(self) -> float:
        return max(self.z, 0) if self.is_load else abs(self.z)

    @property
    def centile(self) -> float:
        """From 0 to 100."""
        return 100 * float(special.ndtr(self.z))

    @property
    def is_usual(self) -> bool:
        return bool(self.deviation <= special.ndtri(USUAL[1]))

    @property
    def beyond_chance(self) -> bool:
        return self.chance <= RARE and not self.is_usual

    @property
    def rounded(self) -> str:
        """The centile for a table. The far tails are known too poorly to tell apart."""
        return "< 1" if self.centile < 1 else "> 99" if self.centile > 99 else f"{self.centile:.0f}"

    @property
    def rank(self) -> str:
        if not 1 <= self.centile <= 99:
            return "below the 1st centile" if self.z < 0 else "above the 99th centile"
        whole = round(self.centile)
        ending = {1: "st", 2: "nd", 3: "rd"}.get(whole % 10, "th") if whole // 10 != 1 else "th"
        return f"at the {whole}{ending} centile"

    @property
    def finding(self) -> str:
        if self.is_load and self.volume <= self.expected:
            return "no more than expected" if self.volume else "none found"
        if self.volume == 0:
            return "not found in this scan"
        if self.expected < self.volume / 20:  # A norm that nears zero gives no useful ratio.
            return f"larger than expected, {self.rank}"
        ratio = self.volume / self.expected
        if ratio < 0.05:
            return f"hardly found in this scan, {self.rank}"
        if ratio >= 2:
            return f"{ratio:.1f} times the expected size, {self.rank}"
        percent = f"{abs(ratio - 1):.0%}" if abs(ratio - 1) >= 0.01 else "under 1%"
        return f"{percent} {'larger' if ratio > 1 else 'smaller'} than expected, {self.rank}"

    @property
    def remark(self) -> str:
        if self.is_usual:
            return "That is within the usual range."
        if self.is_borderline:
            return "That is borderline: a repeat scan may or may not deviate beyond chance."
        if self.beyond_chance:
            return "Hardly any peer deviates so far in any region."
        if self.chance > 0.5:
            return "Most peers deviate as far in some region."
        return f"About 1 in {1 / self.chance:.0f} people deviate as far in some region."

    def __str__(self) -> str:
        return f"{self.region.name}: {self.finding}. {self.remark}"


@dataclass(frozen=True, eq=False)
class Curve:
    """A region's `quantiles` at `ages`, by centile, for the subject's sex and head size.

    `peer_volumes` are adjusted to these too. If age is not adjusted for, every age is 0.
    """

    ages: Array
    quantiles: dict[int, Array]
    peer_ages: Array
    peer_volumes: Array
    age: float
    volume: float


@dataclass(frozen=True, eq=False)
class DeviationMap:
    """Local volume in the peers' standard deviations: above 0 where the subject's is larger.

    `scores` are those of evenly spread points of the brain, before any interpolation.
    """

    image: Image
    scores: Array

    def __str__(self) -> str:
        share, usual = np.mean(abs(self.scores) > MAP_THRESHOLD), 2 * special.ndtr(-MAP_THRESHOLD)
        return (
            f"In {share:.0%} of this brain, local volume is over {MAP_THRESHOLD:g} standard "
            f"deviations from the peers'. In the average peer that is so in {usual:.0%}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Centiles:
    """One subject against their peers. `regions` begin with the largest deviation.

    `image`, `segmentation` and the `map` share a grid in the study's frame, and have the
    subject's own shape.
    """

    case: Case
    person: Person
    peers: Peers
    regions: tuple[Centile, ...]
    warnings: tuple[str, ...]
    in_doubt: bool
    """Whether one of the `warnings` may itself explain a deviation."""
    image: Image
    segmentation: Segmentation | None
    map: DeviationMap | None
    reference_to_scan: Array
    norm: VolumeNorm | None
    """Of the regions, in the order of their ids."""

    @property
    def id(self) -> str:
        return self.case.id

    @property
    def largest(self) -> tuple[Centile, ...]:
        """The three largest deviations, whether or not they are beyond chance."""
        return self.regions[:_LARGEST]

    @property
    def headline(self) -> str:
        count, borderline = len(self.regions), sum(one.is_borderline for one in self.regions)
        rare = sum(one.beyond_chance and not one.is_borderline for one in self.regions)
        if not count:
            return "There are no regions to measure."
        if rare:
            doubt = ", but a warning may explain that" if self.in_doubt else ""
            said = f"{rare} of {_regions(count)} deviate{'s' * (rare == 1)} beyond chance{doubt}."
            return said + f" {_are(borderline, 'more')} borderline." * bool(borderline)
        outside = sum(not one.is_usual for one in self.regions)
        lie = f"{outside} of {_regions(count)} lie{'s' * (outside == 1)} outside the usual range"
        if borderline:
            said = _are(borderline, f"of {_regions(count)}")
            many = f" {lie}, which few peers match." * self.is_widespread
            return f"No region is clearly beyond chance, but {said} borderline.{many}"
        if not outside:
            return "Every region is within the usual range."
        if (len(self.peers.ids) + 1) * RARE < 1:
            return f"{lie}. There are too few peers to tell that from chance."
        if self.is_widespread:
            return f"No single region deviates beyond chance, but {lie}, which few peers match."
        return f"No region deviates beyond chance. {lie}, as happens among the peers too."

    @property
    def is_widespread(self) -> bool:
        """Whether more regions lie outside the usual range than in 19 of 20 people."""
        if self.norm is None:
            return False
        scores = np.array([one.deviation for one in self.regions])
        return self.norm.chance_of_so_many(scores, special.ndtri(USUAL[1])) <= RARE

    @property
    def basis(self) -> str:
        """Whom the subject is set against, and what is adjusted for."""
        peers, ages = self.peers, self.peers.traits.ages
        return (
            f"Against {len(ages)} peers"
            + (f" aged {ages.min():.3g} to {ages.max():.3g}" if "age" in peers.adjusted_for else "")
            + (f" with {_listed(peers.where)}" if peers.where else "")
            + (f", adjusted for {_listed(peers.adjusted_for)}." if peers.adjusted_for else ".")
        )

    @property
    def curve_caption(self) -> str:
        others = [trait for trait in self.peers.adjusted_for if trait != "age"]
        adjusted = f", adjusted to its {_listed(others)}" if others else ""
        return (
            f"The diamond is this scan, and the dots are its peers{adjusted}. The line is the "
            "median; the bands hold 50% and 90%."
        )

    @property
    def unit(self) -> tuple[str, float]:
        """The unit to show volumes in, and how many of `Centile.volume` make one."""
        if self.image.ndim == 2:
            return "mm²", 1
        return ("ml", 1000) if any(one.expected >= 1000 for one in self.regions) else ("mm³", 1)

    def region(self, which: int | str) -> Centile:
        """By its id or its name."""
        for one in self.regions:
            if which == one.region.id or str(which).casefold() == one.region.name.casefold():
                return one
        raise InputError(f"{self.id} has no centile for a region {which!r}.")

    def curve(self, which: int | str) -> Curve:
        one, own, peer_ages = self.region(which), self.peers.own, self.peers.traits.ages
        assert self.norm is not None
        column = sum(other.region.id < one.region.id for other in self.regions)
        every = np.append(peer_ages, own.ages)
        ages = np.linspace(every.min(), every.max(), _CURVE_POINTS)
        quantiles = {
            centile: self.norm.volumes_at(centile / 100, own.at_ages(ages))[:, column]
            for centile in (5, 25, 50, 75, 95)
        }
        adjusted = self.norm.adjusted(own)[:, column]
        counted = np.isfinite(adjusted)
        return Curve(
            ages, quantiles, peer_ages[counted], adjusted[counted], float(own.ages[0]), one.volume
        )

    def position(self, which: int | str) -> Array | None:
        """A point of `image` deep in a region, near its middle; None if the scan lacks it."""
        id, regions = self.region(which).region.id, self.segmentation
        if regions is None or not (boxes := ndimage.find_objects((regions.data == id).view("u1"))):
            return None
        rim = np.array([length > 1 for length in regions.shape], int)
        inside = np.pad(regions.data[boxes[0]] == id, np.column_stack([rim, rim]))
        depth = ndimage.distance_transform_edt(inside, regions.grid.spacing)
        deep = np.argwhere(depth >= _DEEP * depth.max())
        voxel = deep[np.linalg.norm(deep - deep.mean(axis=0), axis=1).argmin()]
        return regions.grid.to_world(voxel - rim + [part.start for part in boxes[0]])

    def in_space(self) -> InSpace:
        """How `image` and `position` lie in the study's space, which it must have."""
        way = self.case.common_to_scan
        to_image = Transform(np.linalg.solve(self.reference_to_scan, way.affine), way.field)
        return replace(self.case.results.in_space(), atlas_to_own=to_image)

    def on_scan(self, image: Image) -> Image:
        """One of the images on the grid of the scan's file, for laying over it."""
        return Transform(np.linalg.inv(self.reference_to_scan)).resample(image, self.case.grid)

    def table(self) -> list[dict[str, Any]]:
        """The lines of `centiles.tsv`."""
        size, unit = ("volume", "mm3") if self.image.ndim == 3 else ("area", "mm2")
        return [
            {
                "id": self.id,
                "region": one.region.id,
                "name": one.region.name,
                f"{size}_{unit}": one.volume,
                f"expected_{unit}": one.expected,
                f"centile5_{unit}": one.low,
                f"centile95_{unit}": one.high,
                "centile": one.centile,
                "z": one.z,
                "chance": one.chance,
                "peers": len(self.peers.ids),
                "warning": " ".join(self.warnings) or None,
                "z_error": one.error,
            }
            for one in self.regions
        ]

    def __repr__(self) -> str:
        return f"Centiles({self.id}: {self.headline})"


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def _are(count: int, what: str) -> str:
    return f"{count} {what} {'is' if count == 1 else 'are'}"


def _regions(count: int) -> str:
    return f"{count} region{'s' * (count != 1)}"
