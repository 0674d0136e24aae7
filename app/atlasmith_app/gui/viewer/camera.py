"""Where the 3D view looks from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.grid import Array

STANDARD_VIEWS = {
    "Left": (90.0, 0.0),
    "Right": (-90.0, 0.0),
    "Front": (0.0, 0.0),
    "Back": (180.0, 0.0),
    "Top": (180.0, 90.0),
    "Bottom": (0.0, -90.0),
}


@dataclass(frozen=True)
class Camera:
    """Degrees from the front toward the subject's left, and upward; pan in view heights."""

    azimuth: float = 55.0
    elevation: float = 18.0
    zoom: float = 1.0
    pan: tuple[float, float] = (0.0, 0.0)

    @property
    def basis(self) -> Array:
        """The screen's right, its up, and the direction to the eye, as rows in RAS."""
        around, above = np.radians([self.azimuth, self.elevation])
        right = np.array([-np.cos(around), -np.sin(around), 0])
        level = np.array([-np.sin(around), np.cos(around), 0])
        eye = level * np.cos(above) + [0, 0, np.sin(above)]
        return np.array([right, np.cross(eye, right), eye])
