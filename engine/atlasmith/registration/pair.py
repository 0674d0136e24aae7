"""Both stages of a registration, for two prepared scans."""

from __future__ import annotations

from atlasmith.geometry.transforms import Transform
from atlasmith.registration.deformable import register_deformable
from atlasmith.registration.linear import register_linear
from atlasmith.registration.scan import Scan
from atlasmith.registration.schedules import schedule


def register_scans(
    fixed: Scan, moving: Scan, quality: str = "standard", start: Transform | None = None
) -> Transform:
    """The map from one prepared scan to another. Given a `start`, its affine is kept."""
    if start is None:
        start = Transform(register_linear(fixed, moving).fixed_to_moving)
    return register_deformable(fixed, moving, start, schedule(fixed.grid, quality))
