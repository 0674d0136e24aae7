"""The voxel size and the axes that ImageJ and OME write into a TIFF file."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tifffile

from atlasmith.io.formats.header import millimetres, series_error

logging.getLogger("tifffile").setLevel(logging.CRITICAL)

UNSTATED = None, (None, None, None)


def stack_facts(path: Path) -> tuple[int | None, Sequence[float | None]]:
    """The number of slices, and the voxels' size in millimetres, as far as the file states them.

    A plain TIFF's resolution is the one for printing, and says nothing of the anatomy.
    """
    with tifffile.TiffFile(path) as tiff:
        if not (tiff.is_ome or tiff.is_imagej):
            return UNSTATED
        series = tiff.series[0]
        lengths = dict(zip(series.axes, series.shape, strict=True))
        deep = next((axis for axis in "ZIQ" if axis in lengths), "Z")
        volumes = math.prod(n for axis, n in lengths.items() if axis not in f"XYS{deep}")
        if volumes > 1 and deep in lengths:  # without it, the slices were saved as another axis
            raise series_error(path, volumes)
        sizes = _ome(tiff) if tiff.is_ome else _imagej(tiff)
        return lengths.get(deep, volumes), [s if s and 0 < s < math.inf else None for s in sizes]


def read_stack(path: Path) -> Any:
    return tifffile.imread(path)


def _ome(tiff: Any) -> list[float | None]:
    images = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
    pixels = (images[0] if isinstance(images, list) else images)["Pixels"]
    return [
        _size(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "XYZ"
    ]


def _imagej(tiff: Any) -> list[float | None]:
    """ImageJ leaves out a spacing of 1, and the units of y and z where they are that of x."""
    fields, (across, down) = tiff.imagej_metadata, tiff.pages.first.resolution
    unit = fields.get("unit", "")
    return [
        _size(across and 1 / across, unit),
        _size(down and 1 / down, fields.get("yunit", unit)),
        _size(abs(fields.get("spacing", 1)), fields.get("zunit", unit)),
    ]


def _size(length: float | None, unit: object) -> float | None:
    factor = millimetres(str(unit).replace("\\u00B5", "u").replace("\\u00b5", "u"))
    return length * factor if length and factor else None
