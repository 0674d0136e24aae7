"""What `atlasmith doctor` checks, and how each fault is mended."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from typing import Literal

from atlasmith.core.errors import AtlasmithError
from atlasmith_app.cli.qt_probe import has_display, probe_qt

_SHIFT = 3  # voxels, well within the registration's reach
_TOLERANCE = 0.5  # voxels; a sound installation lands in the right one
_LEAST_FREE_BYTES = 100e6  # room for all the compiled kernels
_REINSTALL = (
    "Unpack the application again."
    if getattr(sys, "frozen", False)
    else "Run: python -m pip install --force-reinstall {}"
)


@dataclass(frozen=True)
class Diagnosis:
    """`absent` is no fault: a server has no display, and needs none."""

    status: Literal["ok", "absent", "failed"]
    detail: str
    remedy: str = ""


def check_qt() -> Diagnosis:
    if not has_display():
        return Diagnosis(
            "absent",
            "There is no display. The commands and the library work without one.",
            "For the window, log in to a desktop, or connect with ssh -X.",
        )
    try:
        return Diagnosis("ok", probe_qt())
    except AtlasmithError as error:
        if "could not connect to display" in str(error):
            remedy = "Set DISPLAY to a running X server, or unset it to work without a window."
        elif sys.platform == "linux":
            listing = files("atlasmith_resources").joinpath("debian-packages.txt").read_text()
            remedy = "On Debian and Ubuntu: sudo apt-get install " + " ".join(listing.split())
        else:
            remedy = _REINSTALL.format("PyQt6 PyQt6-Qt6")
        return Diagnosis("failed", str(error), remedy)


def check_opengl() -> Diagnosis:
    if not has_display():
        return Diagnosis("absent", "Only the window's 3D view needs it.")
    from atlasmith_app.gui.viewer.render_process import RenderError, probe_opengl

    try:
        return Diagnosis("ok", probe_opengl())
    except RenderError as error:
        remedy = "Update the graphics driver."
        if sys.platform == "linux":
            remedy += (
                " Or draw in software: sudo apt-get install libgl1 libglx-mesa0 libgl1-mesa-dri,"
                " and set LIBGL_ALWAYS_SOFTWARE=1."
            )
        return Diagnosis("failed", f"The 3D view cannot draw; all else works. {error}", remedy)


def check_cache() -> Diagnosis:
    remedy = "Set NUMBA_CACHE_DIR to a folder of your own with 100 MB free."
    from atlasmith.pipeline.warmup import kernel_folder

    if (folder := kernel_folder()) is None:
        return Diagnosis("failed", "Compiled kernels cannot be kept in any folder.", remedy)
    free = shutil.disk_usage(folder).free
    if free < _LEAST_FREE_BYTES:
        return Diagnosis("failed", f"Only {free / 1e6:.0f} MB are free in {folder}.", remedy)
    return Diagnosis("ok", f"Compiled kernels are kept in {folder} ({free / 1e9:.1f} GB free)")


def check_kernels() -> Diagnosis:
    """Compile every kernel, then have them find a shift that is known."""
    remedy = "Delete the folder of compiled kernels. If that does not help: " + _REINSTALL.format(
        "numba llvmlite"
    )
    try:
        from atlasmith.pipeline.warmup import warm_up

        warm_up()
        error = _registration_error()
    except Exception as fault:
        return Diagnosis("failed", f"{type(fault).__name__}: {fault}".splitlines()[0], remedy)
    if not error < _TOLERANCE:
        return Diagnosis("failed", f"A test registration was off by {error:.1f} voxels.", remedy)
    from atlasmith.core.threads import thread_count

    return Diagnosis("ok", f"Compiled; a test registration was right (threads: {thread_count()})")


CHECKS: dict[str, Callable[[], Diagnosis]] = {
    "Qt": check_qt,
    "OpenGL": check_opengl,
    "Cache": check_cache,
    "Kernels": check_kernels,
}


def _registration_error() -> float:
    import numpy as np

    from atlasmith.analysis.pair.register import register
    from atlasmith.core.image import Image

    rows, columns = np.indices((64, 64))
    blobs = sum(
        height * np.exp(-((((rows - row) ** 2 + (columns - column) ** 2) / radius**2) ** 2))
        for row, column, radius, height in ((30, 30, 17, 1), (24, 25, 5, 1), (37, 31, 4, -0.6))
    )
    fixed = Image(np.asarray(blobs, np.float32), np.eye(4))
    moving = Image(np.roll(fixed.data, _SHIFT, axis=0), np.eye(4))
    point = np.array([[30.0, 30.0, 0.0]])
    found = register(fixed, moving, quality="fast").fixed_to_moving.map_points(point)
    return float(np.linalg.norm(found - point - [_SHIFT, 0, 0]))
