"""Whether two scans are aligned, and whether they share a contrast.

The linear map is judged, on the detail inside the anatomy. A field can make nearly any two images
alike, and any two brains share an outline; twelve parameters cannot line up the ventricles,
fissures and folds of scans that do not correspond. Nor can they in an ill brain, so a pair that
fails gets a `second_opinion` from a stiff field.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.affines import homogeneous, log_stretch
from atlasmith.core.geometry.grids import regrid, resolution
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.registration.contrast import in_one_contrast
from atlasmith.registration.deformable import Level, register_deformable
from atlasmith.registration.poses import octave, spacing_for, unit_frame
from atlasmith.registration.scan import FOREGROUND, Scan

_SIDE = {2: 42, 3: 28}  # Voxels across: finer detail differs between people, and coarser is shared.
_DETAIL, _WINDOW = 3, 5  # Voxels across the mean that is taken away, and the deviation divided by.
_NOISE = 3e-5  # A variance of the detail, of tissue at 1, below which it is not amplified.
_INSIDE = 0.9  # The share of a voxel's window that is anatomy in both, if it is off the outline.
_ENOUGH = 150  # Fewer voxels correlate by chance, so they count for less.
_APART = 4  # Voxels between two local correlations that share no chance.

# Between the matches of wrong and of right poses. Wrong ones still share what runs parallel to the
# outline, and a midline; in a slice or a crop there is less of that.
_LEAST = {2: 0.17, 3: 0.25}
_LEAST_IN_CROP = 0.11
_CROP = 0.9  # A scan whose box is this full of anatomy has no outline.
# Times the least match, above which no search finds a better pose; a neck or a cut misleads more.
_SURE, _SURE_WHEN_CUT = 1.25, 2.2
_CHANCE = {2: 0.08, 3: 0.03}  # What a correlation of either sign gains by chance.
_PLAIN = 2.2  # Times the least match: people do not match so well across contrasts.
_CROSS_GAIN = 0.1  # The match that another contrast must add, for the scans to count as differing.
# Half a brain shares less with a whole one; two fields of view that end in the neck share more.
_LEAST_SHARED, _LEAST_SHARED_WHEN_CUT = 0.65, 0.4
_MOST_SQUASH = 1.6  # Longest stretch over shortest; heads differ by less.

# So stiff a field moves the wall of a ventricle, but finds no folds in noise.
_STIFF = {n: Level(1, 24, sigma=2.2, diffusion=0.15, gain=gain) for n, gain in ((2, 0.5), (3, 1.0))}
_LEAST_BENT = {2: 0.5, 3: 0.32}  # The match after it; in noise it stays well below.
_OVER_TURNS = 0.15  # Over the half turns' mean, which is what bending alone gains.
_TILT, _UNDER_TILTS = 25.0, 0.06  # A pose is off if a tilt of so many degrees gains that much.
_LEAST_BENT_IN_CROSS = 0.4  # With less, the field has paired too little to learn a contrast from.
_TRUE_CROSS_GAIN = 0.065  # A curve learnt after it adds 0.04 in ill brains, and 0.09 in a FLAIR.

PARTLY_SHARED = "Only "
"""How the doubt about a pair that is aligned, but shares too little, begins."""

_LOCAL = 5  # Voxels across a local mean, as in the windows of the deformable stage.


@dataclass(frozen=True)
class RegistrationCheck:
    """`match` is a correlation of detail by `metric`, "same" or "cross"; it should reach `least`.

    `squash` is the map's longest stretch over its shortest. `shared` is the part of the larger
    anatomy that has a counterpart, if that is too little. A `sure` pose needs no further search.
    An `unusual` pair is aligned, though its anatomy differs too much for a linear map to show it.
    """

    metric: str
    match: float
    least: float
    squash: float
    shared: float | None
    sure: bool
    unusual: bool = False

    @property
    def aligned(self) -> bool:
        return (self.unusual or self.match >= self.least) and self.squash <= _MOST_SQUASH

    @property
    def doubt(self) -> str | None:
        """Why the registration should be checked by eye."""
        if self.match < self.least and not self.unusual:
            return (
                "The registration has probably failed: the detail inside the two images "
                f"correlates at {max(self.match, 0):.2f}, and aligned scans reach {self.least:.2f}."
            )
        if self.squash > _MOST_SQUASH:
            return (
                f"The registration stretches one direction {self.squash:.1f} times as much as "
                "another. It has failed, or a header gives the wrong voxel size."
            )
        if self.shared is not None:
            return (
                f"{PARTLY_SHARED}{self.shared:.0%} of the anatomy is in both images, so the "
                "registration is a guess for the rest."
            )
        return None


@dataclass(frozen=True)
class _Comparison:
    """Two scans' detail on one grid, zero off the inside, and the voxels of anatomy in both."""

    a: Array
    b: Array
    both: Array
    trust: float

    @cached_property
    def signed(self) -> float:
        """The correlation."""
        a, b = self.a, self.b
        return self.trust * float(np.vdot(a, b) / np.sqrt(np.vdot(a, a) * np.vdot(b, b) + 1e-9))

    @property
    def unsigned(self) -> float:
        """The correlation if each part may have its own sign.

        Chance gives neighbouring places unrelated signs; another contrast gives them the same one.
        """
        a, b = self.a, self.b
        ab, aa, bb = (local_mean(product, _DETAIL) for product in (a * b, a * a, b * b))

        def paired(first: Array, second: Array) -> float:
            axes = (axis for axis in range(3) if a.shape[axis] > 1)
            return sum(float(np.vdot(first, np.roll(second, _APART, axis))) for axis in axes)

        return self.trust * float(np.sqrt(np.clip(paired(ab, ab) / (paired(aa, bb) + 1e-9), 0, 1)))


def judge(
    fixed: Scan, moving: Scan, fixed_to_moving: Array, metric: str = "auto", brief: bool = False
) -> RegistrationCheck:
    """The check on a 4x4 map. With `metric="auto"` it also says which metric suits the scans.

    `brief` takes a plain match at its word. That suits a subject and a template, but not two scans
    of one person, which match fairly well even across contrasts.
    """
    metric, match, both = _match(fixed, moving, Transform(fixed_to_moving), metric, brief)
    usual, cropped = _least(fixed, moving), _is_crop(fixed) and _is_crop(moving)
    least = usual
    # Smooth anatomy matches itself in many poses, and this one must be the best.
    if not cropped and not (brief and match >= _PLAIN * usual):
        turns = _half_turns(fixed)
        least = max(least, *(_plain_match(fixed, moving, fixed_to_moving @ t) for t in turns))
    stretches = np.linalg.eigvalsh(log_stretch(fixed_to_moving))
    squash = float(np.exp(np.ptp(stretches)))

    volumes = _volume(fixed), _volume(moving) / np.exp(stretches.sum())
    shared = float(np.count_nonzero(both) * _grid(fixed).voxel_volume / max(volumes))
    larger = fixed if volumes[0] > volumes[1] else moving
    chosen = cropped or fixed.ignored is not None or moving.ignored is not None
    enough = chosen or shared >= (_LEAST_SHARED_WHEN_CUT if larger.cut.any() else _LEAST_SHARED)

    cut = not cropped and (fixed.cut.any() or moving.cut.any())
    sure = (
        match >= max(least, usual * (_SURE_WHEN_CUT if cut else _SURE)) and squash <= _MOST_SQUASH
    )
    return RegistrationCheck(metric, match, least, squash, None if enough else shared, sure)


def second_opinion(
    fixed: Scan, moving: Scan, fixed_to_moving: Array, check: RegistrationCheck
) -> RegistrationCheck:
    """The check again, for a pair that seems to have failed, or to be of two contrasts.

    Large ventricles look like either. But then a stiff field, which assumes one contrast, makes
    the scans alike, as it does in no other pose.
    """
    if check.squash > _MOST_SQUASH or (_is_crop(fixed) and _is_crop(moving)):
        return check
    bent, match = _bent(fixed, moving, fixed_to_moving)
    if check.metric == "cross" and _contrasts_differ(fixed, moving, bent, match):
        return check
    plain = _compare(fixed, moving, Transform(fixed_to_moving), _grid(fixed)).signed
    if plain < check.least and not _is_best_pose(fixed, moving, fixed_to_moving, match):
        return check
    return replace(check, metric="same", match=plain, unusual=True)


def suited_metric(fixed: Scan, moving: Scan, fixed_to_moving: Array) -> str:
    """Whether a subject and a template that are aligned have the "same" contrast, or "cross"."""
    metric = _match(fixed, moving, Transform(fixed_to_moving), "auto", True)[0]
    if metric == "same" or (_is_crop(fixed) and _is_crop(moving)):
        return metric
    differ = _contrasts_differ(fixed, moving, *_bent(fixed, moving, fixed_to_moving))
    return "cross" if differ else "same"


def _bent(fixed: Scan, moving: Scan, fixed_to_moving: Array) -> tuple[Transform, float]:
    """The map with a stiff field for one contrast, and the match that this reaches."""
    grid = _grid(fixed)
    coarse = fixed.remember(
        "judged scan",
        lambda: Scan(
            Image(_judged(fixed), grid.affine),
            1.0,
            fixed.cut,
            ignored=None if fixed.ignored is None else ~fixed.counted(grid),
        ),
    )
    bent = register_deformable(coarse, moving, Transform(fixed_to_moving), [_STIFF[grid.ndim]])
    return bent, _compare(fixed, moving, bent, grid).signed


def _is_best_pose(fixed: Scan, moving: Scan, fixed_to_moving: Array, match: float) -> bool:
    """Whether a pose's `match` after the stiff field is high, and no other pose's is higher."""

    def after(turn: Array) -> float:
        return _bent(fixed, moving, fixed_to_moving @ turn)[1]

    if match < _LEAST_BENT[fixed.grid.ndim]:
        return False
    turned = [after(turn) for turn in _half_turns(fixed)]
    if match < max(*turned, float(np.mean(turned)) + _OVER_TURNS):
        return False
    tilts = (tilt for angle in (-_TILT, _TILT) for tilt in _turns(fixed, angle))
    return all(after(tilt) < match + _UNDER_TILTS for tilt in tilts)


def _contrasts_differ(fixed: Scan, moving: Scan, bent: Transform, match: float) -> bool:
    """Whether a curve between the intensities still helps, if it is learnt from voxels that the
    field has paired. Without the field, fluid that lies over white matter makes a false one."""
    grid, linear = _grid(fixed), Transform(bent.affine)
    if match < max(_LEAST_BENT_IN_CROSS, _LEAST_BENT[grid.ndim]):
        return True
    plain = _compare(fixed, moving, linear, grid)
    alike = in_one_contrast(_reduced(fixed, grid), _reduced(moving, grid), bent, by_edges=False)
    return _compare(*alike, linear, grid, plain.both).signed > plain.signed + _TRUE_CROSS_GAIN


def best_match(fixed: Scan, moving: Scan, fixed_to_moving: Array, metric: str = "auto") -> float:
    """The scans' match under a 4x4 map, by the metric that is given or that suits them."""
    return _match(fixed, moving, Transform(fixed_to_moving), metric, False)[1]


def prepare_check(fixed: Scan, moving: Scan) -> None:
    """Do ahead the part of `judge` that needs no pose."""
    for scan in (fixed, moving):
        _anatomy(scan)
        _reduced(scan, _grid(fixed))


def is_thin(scan: Scan) -> bool:
    """Whether nearly all of the anatomy is outline, so that its detail cannot rank poses."""
    inside = local_mean(_anatomy(scan).astype(np.float32), _WINDOW) > _INSIDE
    return bool(inside.sum() < _ENOUGH)


def _half_turns(scan: Scan) -> list[Array]:
    """The turns about a scan's principal axes that leave its outline nearly as it is."""
    return _turns(scan, 180)


def _turns(scan: Scan, degrees: float) -> list[Array]:
    """About each of a scan's principal axes; a slice turns in its plane."""
    frame, cos, sin = unit_frame(scan), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    about = (np.roll(turn, (axis, axis), (0, 1)) for axis in range(1 if scan.grid.ndim == 2 else 3))
    return [frame @ homogeneous(one, np.zeros(3)) @ np.linalg.inv(frame) for one in about]


def _plain_match(fixed: Scan, moving: Scan, fixed_to_moving: Array) -> float:
    """A pose's correlation of either sign, less what chance may add."""
    grid = _grid(fixed)
    found = _compare(fixed, moving, Transform(fixed_to_moving), grid)
    return abs(found.signed) - _CHANCE[grid.ndim]


def _match(
    fixed: Scan, moving: Scan, transform: Transform, metric: str, brief: bool
) -> tuple[str, float, Array]:
    """The metric that suits, the match by it, and the voxels that are anatomy in both scans."""
    grid = _grid(fixed)
    plain = _compare(fixed, moving, transform, grid)
    settled = brief and plain.signed >= _PLAIN * _least(fixed, moving)
    if metric == "cross" or (metric == "auto" and not settled):
        reduced = _reduced(fixed, grid), _reduced(moving, grid)
        alike = in_one_contrast(*reduced, transform, by_edges=False)  # One curve fakes less.
        translated = _compare(*alike, transform, grid, plain.both)
        cross = max(abs(plain.signed), translated.signed, plain.unsigned - _CHANCE[grid.ndim])
        if metric == "cross" or cross >= max(plain.signed + _CROSS_GAIN, _least(fixed, moving)):
            return "cross", cross, plain.both
    return "same", plain.signed, plain.both


def _least(fixed: Scan, moving: Scan) -> float:
    return _LEAST_IN_CROP if _is_crop(fixed) and _is_crop(moving) else _LEAST[fixed.grid.ndim]


def _grid(scan: Scan) -> Grid:
    spacing = spacing_for(scan, _SIDE[scan.grid.ndim])
    return scan.remember("judged grid", lambda: regrid(scan.grid, spacing / scan.grid.spacing))


def _anatomy(scan: Scan) -> Array:
    return scan.remember("judged anatomy", lambda: _judged(scan) > FOREGROUND)


def _judged(scan: Scan) -> Array:
    return scan.remember("judged", lambda: scan.on(_grid(scan)))


def _is_crop(scan: Scan) -> bool:
    return bool(_anatomy(scan).mean() > _CROP)


def _volume(scan: Scan) -> float:
    return max(int(_anatomy(scan).sum()), 1) * _grid(scan).voxel_volume


def _reduced(scan: Scan, grid: Grid) -> Scan:
    """A copy with voxels about half as long as the grid's: enough to tell tissues apart."""
    spacing = octave(scan, resolution(grid) / 2)
    return scan.remember(("reduced", spacing), lambda: scan.reduced(spacing))


def _compare(
    fixed: Scan, moving: Scan, transform: Transform, grid: Grid, both: Array | None = None
) -> _Comparison:
    """Compare the scans on a grid, within the anatomy of both, or within the given voxels."""
    image = moving.shrunk(octave(moving, resolution(grid)))
    ours = fixed.remember("judged", lambda: fixed.on(grid))
    theirs = moving.values_at(image, transform.coordinates(grid, image.grid), 1)
    if both is None:
        both = (ours > FOREGROUND) & (theirs > FOREGROUND) & fixed.counted(grid)
    inside = local_mean(both.astype(np.float32), _WINDOW) > _INSIDE
    a = fixed.remember("detail", lambda: _detail(ours)) * inside
    b = _detail(np.nan_to_num(theirs)) * inside
    return _Comparison(a, b, both, min(int(inside.sum()) / _ENOUGH, 1.0))


def _detail(data: Array) -> Array:
    """The image less its local mean, at an even strength everywhere."""
    detail = data - local_mean(data, _DETAIL)
    return detail / np.sqrt(np.maximum(local_mean(detail * detail, _WINDOW), 0) + _NOISE)


def local_mean(data: Array, width: int) -> Array:
    """The mean over a box of `width` voxels."""
    return ndimage.uniform_filter(data, [width if n > 1 else 1 for n in data.shape], np.float32)


def detail_correlation(fixed: Array, warped: Array) -> float:
    """The correlation of two images' fine detail, from 0 to 1. NaN marks what is not covered.

    Taking the local mean away first keeps the outline, which any two brains share, from counting
    for much.
    """
    known = np.isfinite(warped)
    a, b = (
        (data - local_mean(data, _LOCAL))[known].astype(np.float64)
        for data in (fixed, np.where(known, warped, fixed).astype(np.float32))
    )
    return float(np.clip((a * b).sum() / max(np.sqrt((a * a).sum() * (b * b).sum()), 1e-12), 0, 1))
