"""Two scans of one brain, registered to a small part of a voxel in the frame halfway between them.

Whatever is done to one scan and not to the other shows as change. So one displacement h serves
both: the first scan is read at x - h(x), and the second at x + h(x). Swapping them negates h.

The descent that registers different people takes steps of a fixed length and stops early, which
would drown a change of one percent. Here the scans differ little, so Gauss-Newton converges: on
their squared difference, first for an affine h, and then for a field that is penalised for bending.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import fft, ndimage

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.affines import affine_map, homogeneous, nearest_rotation, rigid_part
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.grids import regrid, resize, upright_frame
from atlasmith.core.geometry.sampling import EVERYWHERE, lattice, sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint, report
from atlasmith.core.threads import serial_blas, spread
from atlasmith.registration.checks import RegistrationCheck
from atlasmith.registration.pair import find_pose
from atlasmith.registration.poses import centroid
from atlasmith.registration.scan import ANTIALIAS, Scan

_MOST_VOXELS = 5_000_000  # Finer scans are compared coarser, to bound time and memory.
_MOST_NODES = 200_000  # Of the field, which is otherwise twice as coarse as the images.
_MARGIN = 4  # Voxels around the anatomy.
_COARSEST_SIDE = 24  # Voxels across the coarsest level, at least.
_AFFINE_STEPS, _COARSE_STEPS, _FINE_STEPS = 8, 6, 3
_LARGE = 1_000_000  # A level of more voxels is slow, and has only to finish the others' work.
_STIFFNESS = 0.15  # The weight of bending, over that of the images' mean squared slope.
_DAMPING = 1e-3  # Likewise of a step's length; it steadies what the images do not show.
_TYPICAL = 0.3  # The curvature that the solver expects, in the same unit: half the grid is empty.
_SOLVER_STEPS = 12  # Of conjugate gradients; the next step of the descent makes up for the rest.
_LONGEST_STEP = 0.5  # In voxels, for each scan: slopes hold only nearby.
_BIAS_NODES = 14  # Across the brain; more would begin to explain its anatomy.
_BIAS_VOXELS = 6.0  # Between nodes, at least; nearer, they would explain a shifted edge.
_BIAS_BLUR, _BIAS_PASSES = 0.5, 2
_OUTLIER, _LEAST_NOISE = 3.0, 0.02  # Differences count less beyond so many times the typical one.
_SAMPLE = 500_000  # Of a larger grid, some voxels suffice for the three numbers of the contrast.
_EDGE = 0.1  # The slope over two voxels, of tissue at 1, from which a voxel lies on an edge.
_AGREE = 0.05  # Of the scans' side: poses that are found further apart are not averaged.
_SKULL = 3.0, 14.0  # Millimetres outside a human brain's mask: clear of the cortex, into the scalp.
_HUMAN = 1.5e6  # Cubic millimetres. Other heads get a shell in proportion.
_SKULL_SIDE = 90  # Voxels across the grid on which skulls are compared.
_TITLE = "Measuring change"


@dataclass(frozen=True, eq=False)
class Halfway:
    """The maps from the halfway frame, whose voxels are `grid`, to both scans."""

    grid: Grid
    maps: Sequence[Transform]
    bias: Image
    """The first scan's gain less the second's, on a coarse grid with parallel axes."""
    match: float
    """The correlation of the scans' detail, where they are aligned rigidly."""
    doubt: str | None = None

    STORED_AS: ClassVar = {"grid": "grid_", "maps": "map{}/", "bias": "shading/"}

    def volumes(self) -> list[Array]:
        """For each scan, its volume for each unit of the frame's, at the voxels of `grid`."""
        return [
            way.jacobian(self.grid).clip(1e-3) * np.float32(np.linalg.det(way.affine))
            for way in self.maps
        ]

    def rigid(self) -> list[Transform]:
        """The maps that only lay the scans on one another, and leave their shapes and sizes."""
        return [Transform(rigid_part(way.affine, self.grid.centre)) for way in self.maps]

    def aligned(self, scans: Sequence[Scan]) -> list[Image]:
        """Both scans through the `rigid` maps, with one bias field and in the mean of their
        units."""
        gain = resize(self.bias.data, self.bias.grid, self.grid).clip(-1, 1) / 2
        scale, images = np.float32(np.mean([scan.scale for scan in scans])), []
        for scan, way, sign in zip(scans, self.rigid(), (1, -1), strict=True):
            data = way.resample((scan.head or scan).image, self.grid, 3).data.clip(0)
            data *= scale / (1 + sign * gain)
            images.append(Image(data + np.float32(scan.offset or 0), self.grid.affine))
        return images


def outline(scan: Scan, background: float = 0.0) -> Array:
    """Which voxels lie inside the anatomy, the dark ones too."""
    inside = scan.image.data > background
    return ndimage.binary_fill_holes(inside.squeeze()).reshape(inside.shape)


@serial_blas()
def register_visits(first: Scan, second: Scan) -> Halfway:
    """Register two scans of one contrast, however they are turned."""
    scans = first, second
    poses, check = _poses(first, second)
    if check.metric == "cross":
        raise InputError("They have different contrasts, which would be taken for change.")
    grid = _grid_around(scans, poses)
    turn = poses[1][:3, :3] @ poses[0][:3, :3].T
    sides = list(spread(lambda pair: _Side.of(*pair), [(*scans, turn), (second, first, turn.T)]))
    count = max(int(np.log2(grid.size ** (1 / grid.ndim) / _COARSEST_SIDE)), 0)
    levels = [regrid(grid, 2.0**step) for step in range(count, 0, -1)] + [grid]

    bias, shift = _BiasField(grid), np.zeros((4, 4))

    def through(half: Field | None) -> list[Transform]:
        return [
            Transform(
                pose @ (np.eye(4) + sign * shift), half and Field(half.grid, sign * half.vectors)
            )
            for sign, pose in zip((-1, 1), poses, strict=True)
        ]

    for level in levels[:-1] or levels:
        for _ in range(_AFFINE_STEPS):
            shift += _affine_step(_compare(sides, through(None), level, bias))
    half = Field(levels[0], np.zeros((3, *levels[0].shape), np.float32))
    thickest = max(scan.grid.spacing[scan.grid.axes].max() for scan in scans)
    for done, level in enumerate(levels):
        report(_TITLE, done, len(levels))
        half = Field(_nodes(level), half.on(_nodes(level)))
        bias.fits_contrast = level is grid or level.size > _LARGE / 8
        # Thick slices fall differently at each visit, so the field must not bend within one.
        stiffness = _STIFFNESS * max(thickest / level.spacing[-1], 1) ** 4
        for _ in range(_FINE_STEPS if level.size > _LARGE else _COARSE_STEPS):
            found = _compare(sides, through(half), level, bias)
            half = Field(half.grid, half.vectors + _field_step(found, half, stiffness))
    if not found.curvature.any():
        raise InputError("They have too little anatomy in common.")
    report(_TITLE, len(levels), len(levels))
    maps = [way.unfolded() for way in through(half)]
    return Halfway(grid, maps, bias.smoothed(), check.match, check.doubt)


@serial_blas()
def skull_change(found: Halfway, first: Scan, second: Scan) -> float:
    """The log of the second skull's volume over the first's, by an affine fit of the skulls alone.

    Both scans must be of whole heads. An adult's skull keeps its size, so this is the scanner's
    doing.
    """
    scans, poses = (first, second), [way.affine for way in found.rigid()]
    unit = np.cbrt(np.mean([s.mask.data.sum() * s.grid.voxel_volume for s in scans]) / _HUMAN)
    sides = [_Side.of_skull(scan, *(unit * depth for depth in _SKULL)) for scan in scans]
    grid = regrid(found.grid, max(np.cbrt(found.grid.size) / _SKULL_SIDE, 1))
    grid = regrid(grid, 1.0, margin=int(unit * _SKULL[1] / grid.spacing[-1]))
    bias, shift = _BiasField(grid), np.zeros((4, 4))
    for level in (regrid(grid, 2.0), grid):
        for _ in range(_AFFINE_STEPS):
            maps = [
                Transform(pose @ (np.eye(4) + sign * shift))
                for sign, pose in zip((-1, 1), poses, strict=True)
            ]
            shift += _affine_step(_compare(sides, maps, level, bias))
    return float(np.log(np.linalg.det(np.eye(4) + shift) / np.linalg.det(np.eye(4) - shift)))


def _poses(first: Scan, second: Scan) -> tuple[list[Array], RegistrationCheck]:
    """The rigid maps from halfway to both scans, from a search in each direction."""
    from scipy.spatial.transform import Rotation

    forth, back = spread(lambda pair: find_pose(*pair, "rigid"), [(first, second), (second, first)])
    found = [forth.fixed_to_moving, np.linalg.inv(back.fixed_to_moving)]
    best = int(back.check.match > forth.check.match)
    corners = first.grid.corners
    gap = np.linalg.norm(np.subtract(*(apply_affine(one, corners) for one in found)), axis=1)
    if gap.mean() > _AGREE * np.linalg.norm(np.ptp(corners, axis=0)):
        found = [found[best]] * 2
    source = (centroid(first) + apply_affine(np.linalg.inv(found[1]), centroid(second))) / 2
    target = (apply_affine(found[0], centroid(first)) + centroid(second)) / 2
    turn = Rotation.from_matrix(nearest_rotation(found[0][:3, :3] + found[1][:3, :3]))
    root, middle = Rotation.from_rotvec(turn.as_rotvec() / 2).as_matrix(), (source + target) / 2
    poses = [affine_map(root.T, middle, source), affine_map(root, middle, target)]
    return poses, (forth, back)[best].check


def _grid_around(scans: Sequence[Scan], poses: Sequence[Array]) -> Grid:
    """An upright grid of cubes over both anatomies, no finer than the coarser scan."""
    grids = [
        Grid(s.grid.shape, np.linalg.solve(p, s.grid.affine))
        for s, p in zip(scans, poses, strict=True)
    ]
    axes, flat = upright_frame(grids[0]), np.array(grids[0].shape) == 1
    points = [
        g.to_world(np.argwhere(s.image.data > 0)[::7]) @ axes
        for s, g in zip(scans, grids, strict=True)
    ]
    low, high = np.quantile(np.concatenate(points), [0, 1], axis=0)
    largest = np.prod((high - low)[~flat]) / _MOST_VOXELS
    spacing = max(largest, *(grid.voxel_volume for grid in grids)) ** (1 / grids[0].ndim)
    shape = np.where(flat, 1, np.ceil((high - low) / spacing - 0.01) + 1 + 2 * _MARGIN)
    origin = axes @ ((low + high) / 2 - spacing * (shape - 1) / 2)
    return Grid(tuple(int(n) for n in shape), homogeneous(axes * spacing, origin))


def _eroded(inside: Array) -> Array:
    return ndimage.binary_erosion(inside.squeeze(), border_value=1).reshape(inside.shape)


def _nodes(grid: Grid) -> Grid:
    return regrid(grid, max(2.0, (grid.size / _MOST_NODES) ** (1 / grid.ndim)), margin=1)


@dataclass(frozen=True, eq=False)
class _Side:
    """A scan with no edge where it was stripped, and the share of each voxel that is `trusted`.

    Two strippings of one brain differ by a percent of its volume, so the outline must not count.
    Nor must the outermost voxels: if a stripped scan was resampled, they hold some background.
    """

    scan: Scan
    trusted: Scan

    @classmethod
    def of(cls, scan: Scan, other: Scan, turn: Array) -> _Side:
        """`turn` rotates the scan to the `other`, whose blur it gets where that is the greater."""
        grid, inside = scan.grid, outline(scan)
        if scan.head is not None:
            data = Transform().resample(scan.head.image, grid, order=0).data
        else:
            inside, coarse = _eroded(inside), regrid(grid, 2.0)
            both = resize(np.stack([scan.image.data * inside, inside]), grid, coarse, 1.0)
            total, cover = resize(both, coarse, grid)
            data = np.where(inside, scan.image.data, total / (cover + np.float32(1e-4)))
        theirs = np.linalg.solve(turn @ grid.affine[:3, :3], other.grid.affine[:3, :3])
        blur = np.sqrt((np.square(theirs).sum(axis=1) - 1).clip(0) / 12)
        data = ndimage.gaussian_filter(data, blur, mode="nearest")
        inside = _eroded(inside).astype(np.float32)
        return cls(*(Scan(Image(one, grid.affine), 1.0, scan.cut) for one in (data, inside)))

    @classmethod
    def of_skull(cls, scan: Scan, near: float, far: float) -> _Side:
        """The head, trusted between two distances from its brain."""
        assert scan.head is not None
        grid = scan.head.grid
        coarse = regrid(grid, np.maximum(near / 2 / grid.spacing, 1))
        outside = Transform().resample(Image(outline(scan), scan.grid.affine), coarse).data < 0.5
        depth = ndimage.distance_transform_edt(outside, coarse.spacing)
        shell = Image(((depth > near) & (depth < far)).astype(np.float32), coarse.affine)
        return cls(scan.head, Scan(Transform().resample(shell, grid), 1.0, scan.cut))

    def on(self, way: Transform, grid: Grid) -> tuple[Array, Array]:
        spacing = float(grid.spacing[-1])
        image, trusted = self.scan.shrunk(spacing), self.trusted.shrunk(spacing)
        coordinates = way.coordinates(grid, image.grid)
        weight = (2 * sample(trusted.data, coordinates, 1) - 1).clip(0)
        return sample(image.data, coordinates, 3, EVERYWHERE), weight


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The squared difference near the present h, as a quadratic at each of the `nodes`.

    A step d, in voxels along the grid's axes, costs d . curvature d / 2 - d . pull.
    """

    nodes: Grid
    voxel: Array
    """(3, axes): a voxel's edges in the world."""
    curvature: Array
    pull: Array
    energy: float
    """The mean squared slope, which the stiffness is measured in."""


def _compare(
    sides: Sequence[_Side], maps: Sequence[Transform], grid: Grid, bias: _BiasField
) -> _Residuals:
    checkpoint()
    pairs = list(zip(sides, maps, strict=True))
    (first, ours), (second, theirs) = spread(lambda pair: pair[0].on(pair[1], grid), pairs)
    weight, mean = ours * theirs, (first + second) / 2
    slopes = [2 * slope for slope in np.gradient(mean, axis=grid.axes)]
    difference = bias.taken_from(first - second, mean, slopes, weight, grid)
    inside = weight > 0.5
    typical = float(np.median(np.abs(difference[inside]))) if inside.any() else 0.0
    weight /= np.sqrt(1 + np.square(difference / np.float32(_OUTLIER * max(typical, _LEAST_NOISE))))

    nodes, count = _nodes(grid), grid.ndim
    gather = partial(resize, source=grid, target=nodes, blur=ANTIALIAS)
    curvature = np.empty((count, count, *nodes.shape), np.float32)
    pull = np.empty((count, *nodes.shape), np.float32)
    for i in range(count):
        weighted = weight * slopes[i]
        pull[i] = gather(weighted * difference)
        for j in range(i + 1):
            curvature[i, j] = curvature[j, i] = gather(weighted * slopes[j])
    energy = np.trace(curvature).sum() / count / max(gather(weight).sum(), 1e-9)
    edges = grid.affine[:3, grid.axes]
    return _Residuals(nodes, edges, curvature, pull, float(energy) + 1e-9)


class _BiasField:
    """The first scan's gain less the second's, which varies slowly, and is refined at each step.

    Near the outline a difference in the bias field looks like a displacement, so it must be fitted
    fully. A difference in contrast would move every edge, so one parabola of the intensity is
    fitted too.
    """

    def __init__(self, grid: Grid) -> None:
        apart = max(grid.size ** (1 / grid.ndim) / _BIAS_NODES, _BIAS_VOXELS)
        self.nodes = regrid(grid, apart, margin=1)
        self.gain, self._power = np.zeros((2, *self.nodes.shape), np.float32)
        self._offset = self._bend = np.float32(0)
        self.fits_contrast = False
        """Until the scans are nearly aligned, the parabola would explain their change."""

    def taken_from(
        self, difference: Array, mean: Array, slopes: Sequence[Array], weight: Array, grid: Grid
    ) -> Array:
        gather = partial(resize, source=grid, target=self.nodes, blur=_BIAS_BLUR)
        weighted, difference = weight * mean, difference - self._offset - self._bend * mean**2
        self._power = gather(weighted * mean) + np.float32(1e-4)
        for _ in range(_BIAS_PASSES):
            left = difference - mean * resize(self.gain, self.nodes, grid)
            self.gain += gather(weighted * left) / self._power
        left = difference - mean * resize(self.gain, self.nodes, grid)
        if not self.fits_contrast:
            return left
        some = np.flatnonzero(weight)[:: 1 + grid.size // _SAMPLE]
        values, wanted, weights = (one.ravel()[some].astype(float) for one in (mean, left, weight))
        steepness = sum(np.square(slope.ravel()[some]) for slope in slopes)
        weights /= np.square(1 + steepness / _EDGE**2)  # At an edge, a difference is a shift.
        powers = np.vander(values, 3)
        normal = powers.T * weights @ powers, powers.T @ (weights * wanted)
        bend, gain, offset = np.linalg.lstsq(*normal, rcond=1e-6)[0].astype(np.float32)
        self._bend, self._offset, self.gain = (
            self._bend + bend,
            self._offset + offset,
            self.gain + gain,
        )
        return left - (bend * mean + gain) * mean - offset

    def smoothed(self) -> Image:
        """The gain for pictures, which must keep a new lesion, and reach beyond the tissue.

        It includes what the contrast does to bright tissue.
        """
        weighted = self._power * (self.gain + self._bend + self._offset), self._power
        total, cover = (ndimage.gaussian_filter(one, 1.2, mode="constant") for one in weighted)
        return Image(total / cover, self.nodes.affine)


def _affine_step(found: _Residuals) -> Array:
    """The 4x4 matrix of the best step that is linear in the position."""
    nodes, count = found.nodes, len(found.pull)
    to_unit = np.linalg.inv(nodes.affine)
    to_unit[:3] /= np.array(nodes.shape)[:, None]
    to_unit[:3, 3] -= 0.5
    places = lattice(to_unit @ nodes.affine, nodes.shape)[nodes.axes].reshape(count, -1)
    basis = np.vstack([places, np.ones(nodes.size)])
    curvature = found.curvature.reshape(count, count, 1, -1)
    hessian = ((curvature * basis) @ basis.T).swapaxes(1, 2).reshape(count * (count + 1), -1)
    hessian += np.eye(len(hessian)) * (_DAMPING * np.trace(hessian) / len(hessian) + 1e-12)
    solved = np.linalg.solve(hessian, (found.pull.reshape(count, -1) @ basis.T).ravel())
    step = np.zeros((4, 4))
    step[:3] = found.voxel @ solved.reshape(count, -1) @ to_unit[[*nodes.axes, 3]]
    return step


def _field_step(found: _Residuals, half: Field, stiffness: float) -> Array:
    """The best step for the field, by conjugate gradients. Cosines diagonalise the bending."""
    from scipy.sparse.linalg import LinearOperator, cg

    shape, axes = found.pull.shape, [1 + axis for axis in found.nodes.axes]
    waves = np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape[1:]))
    bending = (stiffness * np.square(sum(waves))).astype(np.float32)
    curvature = found.curvature / np.float32(found.energy)
    forth, back = (partial(f, axes=axes, norm="ortho") for f in (fft.dctn, fft.idctn))

    def product(flat: Array) -> Array:
        checkpoint()
        step = flat.reshape(shape)
        data = forth(np.einsum("ij...,j...->i...", curvature, back(step)))
        return (data + (bending + np.float32(_DAMPING)) * step).ravel()

    present = np.tensordot(np.linalg.pinv(found.voxel).astype(np.float32), half.vectors, 1)
    wanted = forth(found.pull / np.float32(found.energy)) - bending * forth(present)
    size = (wanted.size, wanted.size)
    guess = np.broadcast_to(1 / (bending + np.float32(_TYPICAL)), shape).ravel()
    solved, _ = cg(
        LinearOperator(size, product, dtype=np.float32),
        wanted.ravel(),
        M=LinearOperator(size, guess.__mul__, dtype=np.float32),
        maxiter=_SOLVER_STEPS,
    )
    step = back(solved.reshape(shape))
    step /= np.maximum(np.linalg.norm(step, axis=0) / np.float32(_LONGEST_STEP), 1)
    return np.tensordot(found.voxel.astype(np.float32), step, 1)
