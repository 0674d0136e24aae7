"""Point sets and segmentations with known answers, for the tests and benchmarks of shapes."""

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from atlasmith.core.image import Segmentation


def along(outline, shares):
    """Points at these shares of the way round a closed polygon."""
    closed = np.vstack([outline, outline[:1]])
    lengths = np.append(0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(shares % 1 * lengths[-1], lengths, x) for x in closed.T])


def spoilt(outline, rng, even=True):
    """An outline resampled to 60-160 points, with 10% strays around it, and shuffled."""
    count = rng.integers(60, 161)
    shares = np.arange(count) / count + rng.random() if even else rng.random(count)
    margin = 0.1 * np.ptp(outline, axis=0)
    strays = rng.uniform(outline.min(0) - margin, outline.max(0) + margin, (count // 10, 2))
    return rng.permutation(np.vstack([along(outline, shares), strays]))


def procrustes(outlines):
    """The full Procrustes mean of 2D landmarks in closed form (Kent), at mean pose and size."""
    points = np.asarray(outlines) @ [1, 1j]
    centred = points - points.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=1)
    units = centred / sizes[:, None]
    mean = np.linalg.eigh(units.T @ units.conj())[1][:, -1]
    turn = np.exp(1j * np.angle(np.exp(1j * np.angle(units @ mean.conj())).sum()))
    mean = mean * turn * sizes.mean() + points.mean()
    return np.column_stack([mean.real, mean.imag])


def outline_error(found, outline):
    """The mean distance of points from a closed outline, as a share of the shape's length."""
    dense = along(outline, np.arange(5000) / 5000)
    return (
        KDTree(dense).query(found)[0].mean() / linalg.norm(outline[:, None] - outline, axis=2).max()
    )


def bean(bend=1.0, count=80):
    """A lopsided arch about 70 long; `bend` sets how far it curves."""
    angles = 2 * np.pi * np.arange(count) / count
    x = 35 * np.cos(angles)
    return np.column_stack([x, (7 + 3 * np.cos(angles)) * np.sin(angles) - bend * x**2 / 90])


def pebble(bend=1.0, count=400, seed=0):
    """Random points on a bent, lopsided ellipsoid about 60 long."""
    x, y, z = Rotation.random(count, seed).apply([1, 0, 0]).T
    return np.column_stack([30 * x, (14 + 4 * x) * y - 9 * bend * x**2, 8 * z + 4 * x * y])


def blobs(ndim=3, core=1.0, size=28):
    """Three regions with no symmetry; `core` scales the inner one."""
    axes = np.linspace(-1.25, 1.25, size)
    x, y, z = np.meshgrid(axes, axes, axes if ndim == 3 else [0.0], indexing="ij")
    data = ((x / 1.05) ** 2 + ((y + 0.25 * x**2) / 0.8) ** 2 + (z / 0.62) ** 2 < 1) * np.uint8(1)
    data[((x + 0.25) / 0.5) ** 2 + (y / 0.36) ** 2 + (z / 0.33) ** 2 < core**2] = 2
    data[((x - 0.6) ** 2 + (y - 0.25) ** 2 + (z - 0.15 * (ndim - 2)) ** 2) < 0.42**2] = 7
    return Segmentation(data, np.eye(4))


def planted(segmentation, rng, degrees=90, stretch=0.15, resample=True):
    """A copy under a random affine map, and that map. Unless `resample`, only the header moves."""
    grid, axes = segmentation.grid, segmentation.grid.axes
    edges = grid.affine[:3, axes] / grid.spacing[axes]
    axis = rng.normal(size=3) if grid.ndim == 3 else np.cross(*edges.T) * rng.choice([-1, 1])
    turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True).as_matrix()
    strain = rng.uniform(-stretch, stretch, (grid.ndim,) * 2)
    matrix = np.eye(4)
    matrix[:3, :3] = turn @ linalg.expm(edges @ (strain + strain.T) / 2 @ edges.T)
    matrix[:3, 3] = (
        grid.centre - matrix[:3, :3] @ grid.centre + edges @ rng.uniform(-9, 9, len(axes))
    )
    if not resample:
        return Segmentation(segmentation.data, matrix @ grid.affine), matrix
    within = np.linalg.solve(grid.affine, matrix @ grid.affine)
    filled = np.argwhere(segmentation.data) @ within[:3, :3].T + within[:3, 3]
    flat = np.array(grid.shape) == 1
    shift = np.eye(4)
    shift[:3, 3] = np.where(flat, 0, np.floor(filled.min(axis=0)) - 2)
    shape = np.where(flat, 1, np.ptp(filled, axis=0) + 6).astype(int)
    pull = np.linalg.solve(within, shift)
    data = ndimage.affine_transform(
        segmentation.data, pull, 0, shape, order=0, mode="grid-constant"
    )
    return Segmentation(data, grid.affine @ shift), matrix


def dice(first, second):
    """The mean over the first's regions."""
    regions = np.unique(first.data[first.data != 0])
    masks = [(first.data == region, second.data == region) for region in regions]
    return np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in masks])


def write_cohort(folder, kind, ndim=2, count=8):
    """Files s0.. of two sorts: the first half with a small core or little bend, the rest not."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    for n in range(count):
        much = (2 * n >= count) + 0.04 * n
        if kind == "segmentations":
            source = blobs(ndim, 0.7 + 0.4 * much, 40 if ndim == 2 else 18)
            planted(source, rng, 20, 0.04)[0].save(folder / f"s{n}.nii.gz")
        elif ndim == 2:
            np.savetxt(folder / f"s{n}.txt", spoilt(bean(0.7 + 0.6 * much), rng)[:60] + 5 * n)
        else:
            np.savetxt(folder / f"s{n}.txt", pebble(0.5 + much, 90, n) + 5 * n)
    return folder
