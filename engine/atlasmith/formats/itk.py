"""NRRD and MetaImage, and the passage of images to and from SimpleITK."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from atlasmith.errors import InputError
from atlasmith.formats.header import (
    DEFLATE_RATIO,
    LPS_TO_RAS,
    Header,
    Note,
    checked_grid,
    series_error,
    spatial_shape,
    truncation_error,
)
from atlasmith.grid import Array, Grid

_DATA_FILE = re.compile(rb"^(?:ElementDataFile *=|data ?file:) *(.+?)\s*$", re.MULTILINE)
_PACKED = re.compile(rb"^(CompressedData *= *True|encoding: *(?! |raw))", re.MULTILINE | re.I)
_PLACED = re.compile(rb"^(space directions:|TransformMatrix|Orientation|Rotation)", re.MULTILINE)
_END = re.compile(rb"ElementDataFile[^\n]*\n|\r?\n\r?\n")

sitk.ProcessObject.SetGlobalWarningDisplay(False)


def read_information(path: Path, image_io: str = "") -> Any:
    """A reader that has read the file's header."""
    reader = sitk.ImageFileReader()
    reader.SetImageIO(image_io)
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    return reader


def affine_of(image: Any) -> Array:
    """The RAS affine of a SimpleITK image or reader, of any dimension."""
    axes = image.GetDimension()
    kept = min(axes, 3)
    edges = np.reshape(image.GetDirection(), (axes, axes)) * image.GetSpacing()
    affine = np.eye(4)
    affine[:kept, :kept] = edges[:kept, :kept]
    affine[:kept, 3] = image.GetOrigin()[:kept]
    return LPS_TO_RAS @ affine


def voxels_of(image: Any) -> Array:
    return np.asarray(sitk.GetArrayFromImage(image)).T


def _text_header(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(2**20)
    end = _END.search(start)
    return start[: end.end()] if end else start


def files(path: Path) -> list[Path]:
    """The file, and the one with the voxels if the header is detached from them."""
    found = _DATA_FILE.search(_text_header(path))
    if found is None or found[1].upper() == b"LOCAL":
        return [path]
    voxels = path.parent / found[1].decode(errors="replace")
    if not voxels.is_file():
        raise InputError(f"{path} keeps its voxels in {voxels}, which is missing. Put it back.")
    return [path, voxels]


def inspect(path: Path) -> Header:
    text, parts = _text_header(path), files(path)
    reader = read_information(path, "NrrdImageIO" if text.startswith(b"NRRD") else "MetaImageIO")
    shape = spatial_shape(path, reader.GetSize())
    if reader.GetNumberOfComponents() > 1:
        raise series_error(path, reader.GetNumberOfComponents())
    claimed = math.prod(shape) * sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
    present = parts[-1].stat().st_size - (len(text) if len(parts) == 1 else 0)
    stated = re.search(rb"^CompressedDataSize *= *(\d+)", text, re.MULTILINE)
    if stated and present < int(stated[1]):
        raise truncation_error(path, present, int(stated[1]))
    if present * (DEFLATE_RATIO if _PACKED.search(text) else 1) < claimed:
        raise truncation_error(path, present, claimed)
    notes = []
    if not _PLACED.search(text):
        repair = "Took the axes to run left, posterior and superior; check left and right."
        notes.append(Note("has no orientation", repair, True))
    grid = checked_grid(path, shape, affine_of(reader))
    return Header(
        grid, lambda: voxels_of(reader.Execute()), tuple(notes), reader.GetDimension() == 2
    )


def write(data: Array, grid: Grid, path: Path) -> None:
    affine, spacing = LPS_TO_RAS @ grid.affine, grid.spacing
    result = sitk.GetImageFromArray(data.T, isVector=False)
    result.SetSpacing(spacing.tolist())
    result.SetOrigin(affine[:3, 3].tolist())
    result.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
    image_io = "NrrdImageIO" if path.suffix.lower() == ".nrrd" else "MetaImageIO"
    try:
        sitk.WriteImage(result, str(path), useCompression=True, imageIO=image_io)
    except RuntimeError as error:
        raise OSError(str(error).strip().splitlines()[-1]) from error
