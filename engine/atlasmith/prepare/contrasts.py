"""A subject's further contrasts, placed rigidly in the world of the scan that drives the map.

No deformation is fitted: the anatomy is the same, and a field across contrasts would drift. Placing
changes a header and no voxel, so each contrast is resampled only once, onto its atlas.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from atlasmith.core.geometry.grids import subgrid, working_order
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Image
from atlasmith.core.threads import serial_blas
from atlasmith.prepare.bias_field import bias_field, n4_corrected
from atlasmith.prepare.head import prepare_head
from atlasmith.prepare.intensity import is_ct, prepare, windowed
from atlasmith.registration import blocks
from atlasmith.registration.checks import RegistrationCheck, judge
from atlasmith.registration.linear import check_linear
from atlasmith.registration.pair import find_pose
from atlasmith.registration.poses import starts, unit_frame
from atlasmith.registration.scan import FOREGROUND, Scan

_STEPS = 14  # Of the descent, at each level of blocks.
_COARSE, _FINE = (0, 1), (2, 3)  # Those levels.
_PLAINLY_ALIGNED = 0.5  # The check's match, above which no search finds a better pose.
_PROBES = 20_000  # Places in the driving scan's anatomy: enough for a steady mean.
_LEAST_COVERED = 0.05  # With less of the anatomy in view, a pose means nothing.
_AIR = -1000.0  # Hounsfield units.
_ON_LATTICE = 0.05  # The share of a voxel by which two headers may differ through rounding.


@dataclass(frozen=True, eq=False)
class ContrastFit:
    """How a contrast's file, whose grid is `grid`, lies against the driving scan.

    `pose` (4x4) leads from the driving scan's world to the file's. `scale` is its typical value in
    the anatomy. `match` runs from 0 to 1, and is None where no pose had to be found. A contrast
    with a `failure` cannot be used.
    """

    pose: Array
    grid: Grid
    scale: float
    match: float | None = None
    failure: str | None = None
    offset: float | None = None
    """In CT, the value of air; `scale` is measured from there."""
    likeness: float | None = None
    """The correlation of its values with the driving scan's, which tells contrasts apart."""

    STORED_AS: ClassVar = {"grid": "grid_"}


@dataclass(frozen=True, eq=False)
class Placed:
    """A contrast's own voxels in the driving scan's world, with its typical value at 1."""

    scan: Scan
    fit: ContrastFit

    STORED_AS: ClassVar = {"scan": "scan/", "fit": "fit/"}


@serial_blas()
def align_contrast(driver: Scan, image: Image) -> ContrastFit:
    """The rigid pose of another scan of the same head."""
    return _aligned(driver, image, _comparable(image))


@serial_blas()
def place_contrast(
    driver: Scan, image: Image, quantitative: bool, bias: bool | None, known: bool = False
) -> Placed:
    """Align an image, unless it is `known` to lie as the driving scan does, and scale it.

    A `quantitative` one, and any CT, keeps its values. Of the others `bias` is as in
    `prepare_head`, whose work the driving scan's brain spares.
    """
    moving = _comparable(image)
    fit = ContrastFit(np.eye(4), image.grid, 1.0) if known else _aligned(driver, image, moving)
    if quantitative or is_ct(image.data):
        scan = _calibrated(image, moving)
    elif bias and driver.head is None:
        corrected = n4_corrected(image)
        scan = _unclipped(prepare(corrected), corrected)
    else:
        scan = _unclipped(moving, image)
        if driver.head is not None and bias is not False and fit.failure is None:
            brain = Transform(np.linalg.inv(fit.pose)).resample(driver.mask, scan.grid, order=0)
            even = scan.image.data / bias_field(scan.image, brain.data > 0)
            scan = replace(scan, image=Image(even, scan.grid.affine))
    driving, values = _values_in_anatomy(driver, scan, fit.pose)
    typical, likeness = _typical(values), None if known else _correlation(driving, values)
    placed = Image(scan.image.data / np.float32(typical), _placed_affine(scan.grid, fit.pose))
    fit = replace(fit, scale=scan.scale * typical, offset=scan.offset, likeness=likeness)
    return Placed(Scan(placed, fit.scale, scan.cut), fit)


def drawn_on(mask: Grid, scans: Sequence[Grid]) -> int | None:
    """The first of the scans that has the mask's voxels; or else that it is a crop of."""
    sharing = [index for index, grid in enumerate(scans) if _shares_lattice(mask, grid)]
    return min(sharing, key=lambda index: not _same_box(mask, scans[index]), default=None)


def place_mask(mask: Image, carrier: ContrastFit) -> Placed:
    """A mask, through the pose of the scan that it was drawn on. Values above 1 count as 1.

    Beyond that scan nothing is known, while around a mask that was cropped there is none.
    """
    image = working_order(mask)
    data, grid, whole = image.data.clip(0, 1), image.grid, _same_box(mask.grid, carrier.grid)
    if not whole:
        rim = (np.array(data.shape) > 1).astype(int)
        data, grid = np.pad(data, np.c_[rim, rim]), subgrid(grid, -rim, data.shape + rim)
    scan = Scan(Image(data, _placed_affine(grid, carrier.pose)), 1.0, np.full((3, 2), whole))
    return Placed(scan, ContrastFit(carrier.pose, mask.grid, 1.0))


def _placed_affine(grid: Grid, pose: Array) -> Array:
    return np.linalg.solve(pose, grid.affine)


def _comparable(image: Image) -> Scan:
    return prepare(windowed(image) if is_ct(image.data) else image)


def _aligned(driver: Scan, image: Image, moving: Scan) -> ContrastFit:
    check_linear(driver, moving, "rigid")
    frame = unit_frame(driver)
    best: tuple[float, Array, RegistrationCheck] | None = None
    for poses in _candidates(driver, image, moving):
        for level in _FINE:  # The brain alone decides: the jaw and the neck move between scans.
            poses, scores = blocks.descend(driver, moving, poses, level, "rigid", _STEPS, False)
        pose = poses[0] @ np.linalg.inv(frame)
        if best is None or scores[0] > best[0]:
            best = float(scores[0]), pose, judge(driver, moving, pose, "cross")
        if best[2].aligned and best[2].match >= _PLAINLY_ALIGNED:
            break
    assert best is not None
    score, pose, check = best
    covered = float(np.isfinite(_values_in_anatomy(driver, moving, pose)[1]).mean())
    failure = None
    if not check.aligned:
        failure = (
            f"Its detail matches the driving scan's at {max(check.match, 0):.2f}, and aligned "
            f"scans reach {check.least:.2f}."
        )
    elif covered < _LEAST_COVERED:
        failure = f"It covers only {covered:.0%} of the anatomy, which is too little to align it."
    # The blocks' score falls with the root of the overlap, and a slab is no worse a match for that.
    match = min(score / np.sqrt(max(covered, _LEAST_COVERED)), 1.0)
    return ContrastFit(pose, image.grid, 1.0, float(match), failure)


def _candidates(driver: Scan, image: Image, moving: Scan) -> Iterator[Array]:
    """Rough poses (1, 4, 4) from the driving scan's unit frame, the cheapest first."""
    frame, poses = unit_frame(driver), starts(driver, moving, resize=False)[0]
    for level in _COARSE:
        poses, score = blocks.descend(driver, moving, poses, level, "rigid", _STEPS, False)
    yield poses[[score.argmax()]]
    for fixed in filter(None, (driver.head, driver)):
        yield (find_pose(fixed, moving, "rigid", "cross").fixed_to_moving @ frame)[None]
    if not is_ct(image.data) and (brain := prepare_head(image)).head is not None:
        yield (find_pose(driver, brain, "rigid", "cross").fixed_to_moving @ frame)[None]


def _values_in_anatomy(driver: Scan, scan: Scan, pose: Array) -> tuple[Array, Array]:
    """Both scans throughout the driving one's anatomy; NaN beyond the other's field of view."""
    step = max(round((driver.grid.size / _PROBES) ** (1 / driver.grid.ndim)), 1)
    voxels = np.argwhere(driver.image.data[::step, ::step, ::step] > FOREGROUND) * step
    places = scan.grid.to_voxels(apply_affine(pose, driver.grid.to_world(voxels)))
    values = sample(scan.image.data, places.T[:, None, None], 0, scan.bounds(), np.nan).ravel()
    return driver.image.data[tuple(voxels.T)], values


def _correlation(first: Array, second: Array) -> float | None:
    """Where the second is measured; None if either is even there."""
    known = np.abs(second) > 0
    a, b = first[known].astype(float), second[known].astype(float)
    return float(np.corrcoef(a, b)[0, 1]) if known.any() and np.ptp(a) and np.ptp(b) else None


def _typical(values: Array) -> float:
    """The mean of the middle half of the sizes. A median would jump between two tissues."""
    sizes = np.sort(np.abs(values[np.abs(values) > 0]))
    quarter = len(sizes) // 4
    return float(sizes[quarter : len(sizes) - quarter].mean()) if len(sizes) else 1.0


def _unclipped(scan: Scan, image: Image) -> Scan:
    """`prepare` clips the brightest voxels, which may be what a contrast is for: vessels, say."""
    data = scan.image.data.copy()
    clipped = data == data.max()
    if (below := data * ~clipped).any():  # Its brightest voxel tells what background was removed.
        voxels = np.vstack([np.unravel_index(below.argmax(), data.shape), np.argwhere(clipped)])
        own = np.rint(image.grid.to_voxels(scan.grid.to_world(voxels))).astype(int)
        values = image.data[tuple(own.T)] / scan.scale
        data[clipped] = values[1:] - values[0] + below.max()
    return replace(scan, image=Image(data, scan.grid.affine))


def _calibrated(image: Image, prepared: Scan) -> Scan:
    """The values as they are, as far as they were measured: zeros around a slab are no values."""
    image = working_order(image)
    low, high = prepared.bounds(image.grid).T
    start = np.ceil(low.clip(min=0)).astype(int)
    stop = np.ceil(np.minimum(high, image.shape)).astype(int)
    data = np.array(image.data[tuple(map(slice, start, stop))], np.float32, order="C")
    offset = _AIR if is_ct(image.data) else None
    if offset is not None:
        np.maximum(data - np.float32(offset), 0, out=data)  # scanners pad with values below air
    grid = subgrid(image.grid, start, stop)
    return Scan(Image(data, grid.affine), 1.0, np.ones((3, 2), bool), offset=offset)


def _shares_lattice(mask: Grid, scan: Grid) -> bool:
    """Whether the mask's voxels are voxels of the scan, in any order of the axes."""
    steps = np.linalg.solve(scan.affine, mask.affine)[:3, mask.axes]
    corners = scan.to_voxels(_corner_voxels(mask))
    single = np.allclose(np.abs(steps).sum(axis=0), 1, atol=_ON_LATTICE)
    return bool(single and np.abs(corners - np.rint(corners)).max() < _ON_LATTICE)


def _same_box(mask: Grid, scan: Grid) -> bool:
    corners = np.rint(scan.to_voxels(_corner_voxels(mask)))
    return bool((corners.min(axis=0) == 0).all() and (corners.max(axis=0) + 1 == scan.shape).all())


def _corner_voxels(grid: Grid) -> Array:
    """The centres of a grid's eight outermost voxels, in the world."""
    return grid.to_world(np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(grid.shape) - 1))
