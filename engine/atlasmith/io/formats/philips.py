"""Philips' PAR/REC, through nibabel."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.io.formats.header import Header, checked_grid, spatial_shape
from atlasmith.io.formats.streams import halves, require_bytes

# It warns of versions and repetition times, which do not bear on one volume's voxels.
warnings.filterwarnings("ignore", module="nibabel.parrec")


def files(path: Path) -> list[Path]:
    return halves(path, ".par", ".rec")


def is_header(path: Path) -> bool:
    """FSL's motion parameters end in `.par` too, and are numbers from the first line on."""
    try:
        with path.open("rb") as file:
            return b"#" in file.read(16)
    except OSError:
        return True  # reading it will say what is wrong


def inspect(path: Path) -> Header:
    from nibabel import parrec

    text, voxels = files(path)
    names = parrec.PARRECImage.make_file_map({"header": str(text), "image": str(voxels)})
    try:
        image: Any = parrec.PARRECImage.from_file_map(names, mmap=False, strict_sort=True)
    except parrec.PARRECError as error:
        raise InputError(f"{path} is not one whole scan ({error}). Export it again.") from error
    shape = spatial_shape(path, image.shape)
    require_bytes(voxels, math.prod(shape) * image.get_data_dtype().itemsize)
    return Header(checked_grid(path, shape, image.affine), lambda: np.asarray(image.dataobj))
