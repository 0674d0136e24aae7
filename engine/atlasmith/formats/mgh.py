"""FreeSurfer's MGH and MGZ."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, MGHImage

from atlasmith.formats.header import Header, checked_grid, spatial_shape
from atlasmith.formats.streams import create_bytes, open_bytes, read_voxels, require_bytes
from atlasmith.grid import Array, Grid

_HEADER_BYTES = 90  # The part of an MGH header that is in use: shape, type and placement.


def inspect(path: Path) -> Header:
    with open_bytes(path) as stream:
        header = MGHHeader(stream.read(_HEADER_BYTES), check=False)
    if header["version"] != 1:
        raise ValueError("it has no MGH header")
    shape = spatial_shape(path, header["dims"])
    dtype = header.get_data_dtype()
    require_bytes(path, DATA_OFFSET + math.prod(shape) * dtype.itemsize)
    grid = checked_grid(path, shape, header.get_affine())
    return Header(grid, lambda: read_voxels(path, DATA_OFFSET, shape, dtype))


def write(data: Array, grid: Grid, path: Path) -> None:
    data = data if data.dtype.kind == "f" else data.astype(np.int32)
    with path.open("wb") as file, create_bytes(file, path.name.lower().endswith("z")) as stream:
        stream.write(MGHImage(data, grid.affine).to_bytes())
