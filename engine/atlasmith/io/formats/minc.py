"""MINC 1 and 2, through nibabel."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from atlasmith.io.formats.header import Header, checked_grid, series_error, spatial_shape


def inspect(path: Path) -> Header:
    image: Any = nib.load(path)
    if len(image.shape) == 4 and image.shape[0] > 1:  # time comes first in MINC
        raise series_error(path, image.shape[0])
    shape = spatial_shape(path, image.shape[-3:])
    return Header(checked_grid(path, shape, image.affine), lambda: np.asarray(image.dataobj))
