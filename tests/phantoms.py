"""Small made-up brains whose anatomy is known in closed form."""

import numpy as np
from scipy.spatial.transform import Rotation

from atlasmith.core.grid import Grid, apply_affine
from atlasmith.core.image import Image, Segmentation

INTENSITIES = np.array([0, 60, 100, 20, 75], np.float32)
CORTEX, WHITE, VENTRICLE, NUCLEUS = 1, 2, 3, 4


def anatomy(points, ventricle=1.0, seed=None):
    """The region at world points (..., 3) of a lopsided brain about 130 mm long.

    A seed bends it smoothly. The plane z = 0 cuts through every region.
    """
    if seed is not None:
        rng = np.random.default_rng(seed)
        bend = sum(
            np.sin(points @ rng.normal(0, 0.05, 3) + rng.uniform(0, 6))[..., None]
            * rng.normal(0, 1.0, 3)
            for _ in range(4)
        )
        points = points + bend * [1, 1, 0.5]

    def radius(centre, sizes):
        return np.linalg.norm((points - centre) / np.array(sizes), axis=-1)

    x, y, z = np.moveaxis(points, -1, 0)
    outer = radius([0, 0, 0], [50, 64, 42]) * (1 + 0.0015 * y)
    folds = 0.07 * np.sin(7 * np.arctan2(y, x)) * np.cos(z / 9)
    regions = np.select([outer + folds < 0.76, outer < 1], [WHITE, CORTEX], 0)
    regions[radius([20, -22, 4], [9, 11, 12]) < 1] = NUCLEUS
    regions[radius([-4, 10, 5], [9, 18, 11]) < ventricle] = VENTRICLE
    return regions.astype(np.int16)


def phantom(ndim=2, size=48, ventricle=1.0, seed=None, pose=None):
    """An image and its segmentation in a box of 170 mm. `pose` (4x4) moves the anatomy."""
    shape = (size, size, size if ndim == 3 else 1)
    affine = np.diag([170 / size] * 3 + [1.0])
    affine[:3, 3] = -(np.array(shape) - 1) / 2 * 170 / size
    points = Grid(shape, affine).to_world(np.moveaxis(np.indices(shape), 0, -1))
    to_anatomy = np.linalg.inv(np.eye(4) if pose is None else pose)

    def regions(offset):
        return anatomy(apply_affine(to_anatomy, points + offset), ventricle, seed)

    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * [1, 1, ndim == 3]
    data = np.mean([INTENSITIES[regions(c * 170 / size / 4)] for c in corners], axis=0)
    return Image(data, affine), Segmentation(regions(0), affine)


def random_rotation(ndim, seed):
    """A 4x4 rotation by any angle: in 2D, about the z axis."""
    rng = np.random.default_rng(seed)
    pose = np.eye(4)
    if ndim == 2:
        pose[:3, :3] = Rotation.from_euler("z", rng.uniform(-np.pi, np.pi)).as_matrix()
    else:
        pose[:3, :3] = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    return pose
