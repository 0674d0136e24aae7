"""Segments of one spiral, of random length and place: Gerber's figure 1."""

import numpy as np
from scipy.spatial import KDTree

from atlasmith.core.image import Image

SIZE = 56
PIXELS = np.indices((SIZE, SIZE)).reshape(2, -1).T - (SIZE - 1) / 2


def segment(middle, length, dark=False):
    """The stretch of `length` radians around the angle `middle`, bright unless `dark`."""
    angles = np.linspace(middle - length / 2, middle + length / 2, 200)
    curve = (2 + 1.7 * angles)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    ink = np.clip(2.8 - KDTree(curve).query(PIXELS)[0], 0, 1).reshape(SIZE, SIZE)
    return Image(100 * (1 - ink if dark else ink).astype(np.float32), np.eye(4))


def write_spirals(folder, count, dark=False):
    """Write the images, and return their paths and their (middle, length)."""
    planted = np.random.default_rng(0).uniform([5, 1.5], [10, 4], (count, 2))
    paths = [folder / f"spiral{number:03}.nii.gz" for number in range(count)]
    for path, parameters in zip(paths, planted, strict=True):
        segment(*parameters, dark).save(path)
    return paths, planted
