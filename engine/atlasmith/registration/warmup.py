"""Compile the registration kernels ahead of their first use."""

from __future__ import annotations

import numpy as np

from atlasmith.image import Image
from atlasmith.registration.pair import register


def warm_up() -> None:
    """Run a tiny registration. The kernels have one signature each, for 2D and 3D alike."""
    x, y = np.mgrid[-1:1:24j, -1:1:24j]
    image = Image(np.exp(-6 * x**2 - 12 * y**2), np.eye(4))
    result = register(image, image, "fast")
    result.warp_image(image)
    result.fixed_to_moving.inverse().map_points(np.zeros(3))
    result.fixed_to_moving.jacobian(image.grid)
