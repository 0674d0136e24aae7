"""AFNI's HEAD and BRIK, through nibabel."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array
from atlasmith.io.formats.header import Header, checked_grid, spatial_shape
from atlasmith.io.formats.streams import halves, read_voxels, require_bytes

_BRICK_TYPES = (0, 1, 3)  # bytes, shorts and floats; the others are complex numbers and colours


def files(path: Path) -> list[Path]:
    return halves(path, ".head", ".brik")


def inspect(path: Path) -> Header:
    from nibabel.brikhead import AFNIHeader, parse_AFNI_header

    text, voxels = files(path)
    with text.open(encoding="latin-1") as file:
        fields = parse_AFNI_header(file)
    if "IJK_TO_DICOM_REAL" not in fields or not np.isin(fields["BRICK_TYPES"], _BRICK_TYPES).all():
        raise InputError(
            f"{path} is an AFNI dataset of an old or unusual kind, or is truncated. Convert it "
            "with 3dAFNItoNIFTI."
        )
    header: Any = AFNIHeader(fields)
    shape, dtype = spatial_shape(path, header.get_data_shape()), header.get_data_dtype()
    require_bytes(voxels, math.prod(shape) * dtype.itemsize)
    factors = header.get_data_scaling()

    def load() -> Array:
        stored = read_voxels(voxels, 0, shape, dtype)
        return stored if factors is None else stored * factors[0]

    return Header(checked_grid(path, shape, header.get_affine()), load)
