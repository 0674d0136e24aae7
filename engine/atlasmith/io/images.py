"""Reading and writing images, whatever their format."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

from atlasmith.errors import AtlasmithError, InputError
from atlasmith.image import Array, Grid, Image, Segmentation
from atlasmith.io.files import PathLike, atomic_file
from atlasmith.io.formats import dicom, nifti
from atlasmith.io.formats.header import Header
from atlasmith.io.voxels import as_intensities, as_region_ids

AnyImage = TypeVar("AnyImage", bound=Image)

_NIFTI = (".nii.gz", ".nii")
_PAIRS = (".hdr.gz", ".img.gz", ".hdr", ".img")
_MGH = (".mgh.gz", ".mgz", ".mgh")
_MINC = (".mnc.gz", ".mnc")
_ITK = (".nrrd", ".nhdr", ".mha", ".mhd")
PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".gif", ".jpg", ".jpeg", ".bmp")
IMAGE_SUFFIXES = (*_NIFTI, *_PAIRS, *_MGH, *_MINC, *_ITK, *PICTURE_SUFFIXES, ".dcm", ".ima")
_WRITABLE = (*_NIFTI, *_MGH, ".nrrd", ".mha", ".png", ".tif", ".tiff")

_ROUNDING = 0.05
"""The share of a voxel by which two grids may differ and still be one."""


def suffix(path: PathLike) -> str:
    """The ending that gives an image's format, in lower case; empty if there is none."""
    name = Path(path).name.lower()
    return next((ending for ending in IMAGE_SUFFIXES if name.endswith(ending)), "")


def stem(path: PathLike) -> str:
    """A file's name without its image ending: `a.b` for `a.b.nii.gz`."""
    name = Path(path).name
    return name[: len(name) - len(suffix(path))]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The format libraries raise all kinds of exception at a damaged file; users get one."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (AtlasmithError, MemoryError, ImportError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1][:150]
        raise InputError(
            f"{path} cannot be read; it is truncated or damaged ({cause}). Copy it again."
        ) from error


def inspect(path: PathLike, regions: bool = False) -> Header:
    """Read a file's grid and oddities, and refuse it if its header is wrong or it is truncated.

    `regions` says that a segmentation is expected, which matters to pictures with a palette.
    """
    path = Path(path)
    ending = suffix(path)
    with _reading(path):
        if path.is_dir():
            return dicom.inspect(path)
        if path.stat().st_size == 0:
            raise InputError(f"{path} is an empty file. Copy or download it again.")
        if ending in _NIFTI + _PAIRS:
            return nifti.inspect(path)
        if ending in _MGH:
            from atlasmith.io.formats import mgh

            return mgh.inspect(path)
        if ending in _MINC:
            from atlasmith.io.formats import minc

            return minc.inspect(path)
        if ending in _ITK:
            from atlasmith.io.formats import itk

            return itk.inspect(path)
        if ending in PICTURE_SUFFIXES:
            from atlasmith.io.formats import pictures

            return pictures.inspect(path, regions)
        if dicom.is_dicom(path):
            return dicom.inspect(path)
    raise InputError(
        f"{path} is not an image that Atlasmith reads. It reads NIfTI, Analyze, MGH, MINC, NRRD, "
        "MetaImage, DICOM, PNG, TIFF, GIF, JPEG and BMP."
    )


def source_files(path: PathLike) -> list[Path]:
    """Every file that an image is read from. A damaged or missing image gives just its path."""
    path = Path(path)
    ending = suffix(path)
    try:
        if ending in _PAIRS:
            matrix = nifti.sibling(path, ".mat")
            return nifti.files(path) + ([matrix] if matrix else [])
        if ending in (".nhdr", ".mhd"):
            from atlasmith.io.formats import itk

            return itk.files(path)
        if path.is_dir() or (ending in ("", ".dcm", ".ima") and dicom.is_dicom(path)):
            return dicom.series_of(path).paths
    except (InputError, OSError):
        pass
    return [path]


def load_voxels(path: Path, header: Header) -> Array:
    """The values as the file has them, NaN included, in an array of the grid's shape."""
    with _reading(path):
        return header.load().reshape(header.grid.shape)


def read_image(path: PathLike) -> Image:
    """Read a scan as float32, placed in RAS millimetres.

    `path` may also be a folder with one DICOM series, or any file of a series. Voxels that are
    NaN or infinite are filled from their neighbours, or become background.
    """
    header = inspect(path)
    return Image(as_intensities(load_voxels(Path(path), header)), header.grid.affine)


def read_segmentation(path: PathLike) -> Segmentation:
    """Read a map of regions, with its ids exactly as they are stored."""
    header = inspect(path, regions=True)
    ids = as_region_ids(Path(path), load_voxels(Path(path), header))
    return Segmentation(ids, header.grid.affine)


def is_same_grid(grid: Grid, other: Grid) -> bool:
    """Whether two grids differ by no more than rounding."""
    if grid.shape == other.shape and np.array_equal(grid.affine, other.affine):
        return True
    return grid.matches(other, _ROUNDING * other.spacing.min())


def read_on_grid(path: PathLike, grid: Grid) -> Segmentation:
    """Read a segmentation or mask onto its scan's grid, whichever grid it was stored on."""
    stored = read_segmentation(path)
    if is_same_grid(stored.grid, grid):
        return Segmentation(stored.data, grid.affine)
    from atlasmith.registration.labelspace import warp_segmentation
    from atlasmith.registration.transforms import Transform

    return warp_segmentation(stored, Transform().coordinates(grid, stored.grid), grid)


def canonical_layout(grid: Grid) -> tuple[tuple[int, ...], tuple[int, ...], Grid]:
    """The axes to flip, the order to put them in, and the canonical grid that results."""
    directions = grid.affine[:3, :3] / grid.spacing
    order = max(
        itertools.permutations(range(3)),
        key=lambda axes: np.abs(directions[[0, 1, 2], list(axes)]).sum(),
    )
    flips = tuple(axis for world, axis in enumerate(order) if directions[world, axis] < 0)
    order = tuple(sorted(order, key=lambda axis: grid.shape[axis] == 1))
    affine = grid.affine.copy()
    for axis in flips:
        affine[:3, 3] += affine[:3, axis] * (grid.shape[axis] - 1)
        affine[:3, axis] *= -1
    return flips, order, Grid(tuple(grid.shape[axis] for axis in order), affine[:, [*order, 3]])


def canonical(image: AnyImage) -> AnyImage:
    """The same voxels, stored with axes running right, anterior, superior; a slice's last."""
    flips, order, grid = canonical_layout(image.grid)
    return type(image)(np.flip(image.data, flips).transpose(order), grid.affine)


def _storable(image: Image) -> Array:
    """Float32 for intensities; for ids, the smallest type that other tools all read."""
    data = image.data
    if data.dtype.kind == "f":
        return data.astype(np.float32, copy=False)
    low, high = int(data.min()), int(data.max())
    for dtype in (np.uint8, np.int16, np.int32, np.uint32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return data.astype(dtype, copy=False)
    return data.astype(np.int64)


def write_image(image: Image, path: PathLike, planar: bool = False) -> None:
    """Write atomically, in the format that the name asks for. NIfTI gets equal qform and sform.

    `planar` writes an (X, Y, 1) NIfTI with two axes, which ITK then takes for a 2D image.
    """
    ending = suffix(path)
    if ending not in _WRITABLE:
        raise InputError(f"{path} has no ending that can be written. Use {', '.join(_WRITABLE)}.")
    image = type(image)(_storable(image), image.affine)
    is_picture, exact = ending in PICTURE_SUFFIXES, isinstance(image, Segmentation)
    if is_picture and image.ndim == 3:
        raise InputError(f"{path} would be a picture, but the image is a volume. Use .nii.gz.")
    if exact and ending not in _NIFTI + _ITK:
        low, high = (0, 2**16 - 1) if ending == ".png" else (-(2**31), 2**31 - 1)
        if int(image.data.min()) < low or int(image.data.max()) > high:
            raise InputError(f"{path} cannot hold these region ids. Use .nii.gz.")
    with atomic_file(path) as draft:
        if ending in _NIFTI:
            shape = image.shape[:2] if planar and image.shape[2] == 1 else image.shape
            nifti.write(draft, [image.data], shape, image.data.dtype, image.affine)
        elif ending in _MGH:
            from atlasmith.io.formats import mgh

            mgh.write(image, draft)
        elif is_picture:
            from atlasmith.io.formats import pictures

            pictures.write(image, draft, exact)
        else:
            from atlasmith.io.formats import itk

            itk.write(image, draft)


def write_series(images: Iterable[Image], count: int, path: PathLike) -> None:
    """Write `count` images of one grid as a 4D NIfTI, holding only one of them at a time."""
    if suffix(path) not in _NIFTI:
        raise InputError(f"{path} cannot hold a series of volumes. Use .nii.gz.")
    rest = iter(images)
    first = next(rest)
    volumes = (image.data for image in itertools.chain([first], rest))
    with atomic_file(path) as draft:
        nifti.write(draft, volumes, (*first.shape, count), np.float32, first.affine)
