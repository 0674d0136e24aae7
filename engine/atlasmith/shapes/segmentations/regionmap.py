"""A segmentation made ready for alignment, and the grids that hold a cohort of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import resolution, subgrid, upright_frame, working_order
from atlasmith.core.geometry.labelspace import Coded, encode, warp_segmentation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Segmentation

_MOMENT_VOXELS = 200_000  # A sample this large gives the moments of a big segmentation quickly.
_REGION_VOXELS = 500  # The fewest sampled of each region, so that a small one has moments too.
_SAMPLE_VOXELS = 6_000  # Enough to compare poses by their overlap.


@dataclass(frozen=True, eq=False)
class RegionMap:
    """A cropped segmentation with the moments of its regions.

    Moments are in local coordinates: the last `ndim` of those that `frame` maps to the world. The
    frame is rigid, and for a slice it spans the plane. Row r belongs to the region with code r + 1.
    """

    coded: Coded
    grid: Grid
    frame: Array
    image_volume: float
    """Of the whole image, before cropping."""
    volumes: Array
    centroids: Array
    covariances: Array
    sample: Array
    """Some voxels of the foreground, in local coordinates."""
    sample_codes: Array
    rim: Array
    """Points in the world whose hull is about that of the foreground."""

    @property
    def ndim(self) -> int:
        return self.centroids.shape[1]

    @property
    def regions(self) -> Array:
        return self.coded.ids[1:]

    @property
    def volume(self) -> float:
        return float(self.volumes.sum())

    @property
    def centre(self) -> Array:
        return self.volumes @ self.centroids / self.volume

    def coordinates(self, transform: Transform, grid: Grid) -> Array:
        return transform.coordinates(grid, self.grid)

    def warped(self, transform: Transform, grid: Grid) -> Segmentation:
        return warp_segmentation(self.coded, self.coordinates(transform, grid), grid)


def region_map(segmentation: Segmentation, name: str = "The segmentation") -> RegionMap:
    """Crop a segmentation, and measure each region's volume, centroid and covariance."""
    if not isinstance(segmentation, Segmentation):
        raise InputError(f"{name} is not a segmentation. Read it with read_segmentation.")
    if len(segmentation.grid.axes) < 2:
        raise InputError(f"{name} is a single row of voxels; a shape needs two or three axes.")
    image = working_order(segmentation)
    grid, ndim, foreground = image.grid, image.ndim, image.data != 0
    if not foreground.any():
        raise InputError(f"{name} is empty: every voxel is background. Leave it out.")
    used = [np.flatnonzero(foreground.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
    start, stop = np.array([u[0] - 1 for u in used]), np.array([u[-1] + 2 for u in used])
    start, stop = start.clip(0), stop.clip(max=grid.shape)
    data = np.ascontiguousarray(image.data[tuple(map(slice, start, stop))])
    cropped = subgrid(grid, start, stop)
    coded, frame = encode(Segmentation(data, cropped.affine)), _frame(grid)

    flat = np.flatnonzero(coded.codes)
    codes = coded.codes.ravel()[flat]
    counts = np.bincount(codes)[1:]
    # Large regions are thinned out, each by its own factor, and small ones are kept whole.
    rates = np.maximum(_MOMENT_VOXELS / len(flat), _REGION_VOXELS / counts)
    keep = scattered(flat) < rates[codes - 1]
    flat, codes = flat[keep], codes[keep]
    to_local = np.linalg.solve(frame, cropped.affine)
    voxels = np.column_stack(np.unravel_index(flat, cropped.shape))
    points = apply_affine(to_local, voxels)[:, -ndim:]
    centroids, covariances = _moments(points, codes - 1)
    edges = to_local[3 - ndim : 3, grid.axes]
    few = scattered(flat) < _SAMPLE_VOXELS / counts.sum()
    return RegionMap(
        coded,
        cropped,
        frame,
        grid.size * grid.voxel_volume,
        counts * grid.voxel_volume,
        centroids,
        covariances + edges @ edges.T / 12,
        points[few],
        codes[few],
        cropped.to_world(_row_ends(coded.codes != 0)),
    )


def scattered(indices: Array) -> Array:
    """A number from 0 to 1 for each index, evenly spread: for thinning without a random draw."""
    return indices * ((np.sqrt(5) - 1) / 2) % 1


def common_frame(subjects: Sequence[RegionMap]) -> Array:
    """The mean of the subjects' frames; for slices, that of the plane most of them lie in."""
    frames = np.array([subject.frame for subject in subjects])
    normals = frames[:, :3, 0]
    typical = frames[np.abs(normals @ normals.T).sum(axis=0).argmax()]
    alike = frames[np.abs(frames - typical)[:, :3, :3].max(axis=(1, 2)) < 0.5]
    frame = alike.mean(axis=0)
    left, _, right = np.linalg.svd(frame[:3, :3])
    frame[:3, :3] = left @ right
    return frame


def to_world(local: Array, frame: Array, subject: RegionMap) -> Transform:
    """A map from the local coordinates of `frame` to a subject's, as one between their worlds."""
    matrix = np.eye(4)
    matrix[-len(local) :, -len(local) :] = local
    return Transform(subject.frame @ matrix @ np.linalg.inv(frame))


def to_local(transform: Transform, frame: Array, subject: RegionMap) -> Array:
    size = subject.ndim + 1
    return np.linalg.solve(subject.frame, transform.affine @ frame)[-size:, -size:]


def extents(subjects: Sequence[RegionMap], transforms: Sequence[Transform], frame: Array) -> Array:
    """The box around each subject's foreground in the coordinates of `frame`, (N, 2, 3)."""
    boxes = []
    for subject, transform in zip(subjects, transforms, strict=True):
        points = apply_affine(np.linalg.inv(transform.affine @ frame), subject.rim)
        boxes.append([points.min(axis=0), points.max(axis=0)])
    return np.array(boxes)


def finest_spacing(subjects: Sequence[RegionMap]) -> float:
    return float(np.median([resolution(subject.grid) for subject in subjects]))


def box_grid(
    boxes: Array, frame: Array, ndim: int, spacing: float, most: float, margin: int = 4
) -> Grid:
    """A grid of equal-sided voxels around all the boxes, coarse enough to have about `most`."""
    low, high = boxes[:, 0].min(axis=0)[-ndim:], boxes[:, 1].max(axis=0)[-ndim:]
    spacing = max(spacing, (np.prod(np.maximum(high - low, spacing)) / most) ** (1 / ndim))
    counts = np.ceil((high - low).clip(0) / spacing - 1e-3).astype(int) + 1 + 2 * margin
    local = np.diag([spacing, spacing, spacing, 1.0])
    local[3 - ndim : 3, 3] = (low + high - spacing * (counts - 1)) / 2
    return Grid((1,) * (3 - ndim) + tuple(counts.tolist()), frame @ local)


def _frame(grid: Grid) -> Array:
    frame = np.eye(4)
    frame[:3, :3] = upright_frame(grid)
    if grid.ndim == 2:
        # All frames have one handedness, so that no map between two of them mirrors.
        normal = frame[:3, 0] * -np.linalg.det(frame[:3, :3])
        frame[:3, 0], frame[:3, 3] = normal, normal * (normal @ grid.centre)
    return frame


def _moments(points: Array, rows: Array) -> tuple[Array, Array]:
    counts = np.bincount(rows)
    centroids = np.column_stack([np.bincount(rows, x) / counts for x in points.T])
    offsets = (points - centroids[rows]).T
    products = [[np.bincount(rows, x * y) / counts for x in offsets] for y in offsets]
    return centroids, np.transpose(products)


def _row_ends(foreground: Array) -> Array:
    """The first and the last foreground voxel of each row."""
    planes, rows = np.nonzero(foreground.any(axis=2))
    lines = foreground[planes, rows]
    ends = lines.argmax(axis=1), lines.shape[1] - 1 - lines[:, ::-1].argmax(axis=1)
    return np.concatenate([np.column_stack([planes, rows, end]) for end in ends])
