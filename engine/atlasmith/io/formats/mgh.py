"""FreeSurfer's MGH and MGZ."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, MGHImage

from atlasmith.core.grid import Array, Grid
from atlasmith.io.formats.header import Header, Note, checked_grid, spatial_shape
from atlasmith.io.formats.streams import create_bytes, open_bytes, read_voxels, require_bytes

_HEADER_BYTES = 90  # The part of an MGH header that is in use: shape, type and placement.
_GOOD_RAS = slice(28, 30)  # nibabel sets this flag as it reads, so the bytes must tell.
_CORONAL = ((-1, 0, 0), (0, 0, -1), (0, 1, 0))
_UNPLACED = Note(
    "has no orientation or voxel size: its goodRASFlag is not set",
    "Took 1 mm voxels whose axes run left, inferior and anterior, as FreeSurfer does; check them.",
    True,
)


def inspect(path: Path) -> Header:
    with open_bytes(path) as stream:
        block = stream.read(_HEADER_BYTES)
    header = MGHHeader(block, check=False)
    if header["version"] & 0xFF != 1:  # the higher bytes say what the voxels mean, such as labels
        raise ValueError("it has no MGH header")
    shape = spatial_shape(path, header["dims"])
    dtype = header.get_data_dtype()
    require_bytes(path, DATA_OFFSET + math.prod(shape) * dtype.itemsize)
    is_placed = int.from_bytes(block[_GOOD_RAS], "big", signed=True) > 0
    if not is_placed:
        header["delta"], header["Mdc"], header["Pxyz_c"] = 1, _CORONAL, 0
    grid = checked_grid(path, shape, header.get_affine())
    notes = () if is_placed else (_UNPLACED,)
    return Header(grid, lambda: read_voxels(path, DATA_OFFSET, shape, dtype), notes)


def write(data: Array, grid: Grid, path: Path) -> None:
    data = data if data.dtype.kind == "f" else data.astype(np.int32)
    with path.open("wb") as file, create_bytes(file, path.name.lower().endswith("z")) as stream:
        stream.write(MGHImage(data, grid.affine).to_bytes())
