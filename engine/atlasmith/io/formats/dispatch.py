"""Which format a file has, and the way to that format's reader and writer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.files import PathLike, atomic_file
from atlasmith.core.grid import Array, Grid
from atlasmith.io.formats import afni, nifti, philips
from atlasmith.io.formats.dicom import series, volume
from atlasmith.io.formats.header import Header
from atlasmith.io.formats.parts import on_disk
from atlasmith.io.formats.streams import sibling
from atlasmith.io.formats.unfetched import require_content, require_parts

NIFTI_SUFFIXES = (".nii.gz", ".nii")
_PAIRS = (".hdr.gz", ".img.gz", ".hdr", ".img")
_MGH = (".mgh.gz", ".mgz", ".mgh")
_MINC = (".mnc.gz", ".mnc")
_ITK = (".nrrd", ".nhdr", ".mha", ".mhd")
_PHILIPS = (".par", ".rec")
_AFNI = tuple(view + end for view in ("+orig", "") for end in (".head", ".brik.gz", ".brik"))
_HEADER_OF = {".img": ".hdr", ".rec": ".par", ".brik": ".head"}
PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".gif", ".jpg", ".jpeg", ".bmp")
IMAGE_SUFFIXES = (
    *(*NIFTI_SUFFIXES, *_PAIRS, *_MGH, *_MINC, *_ITK, *_PHILIPS, *_AFNI),
    *(*PICTURE_SUFFIXES, ".dcm", ".ima"),
)
READABLE = (
    "NIfTI, Analyze, MGH, MINC, NRRD, MetaImage, DICOM, PAR/REC, AFNI, PNG, TIFF, GIF, JPEG and BMP"
)
_WRITABLE = (*NIFTI_SUFFIXES, *_MGH, ".nrrd", ".mha", ".png", ".tif", ".tiff")


def suffix(path: PathLike) -> str:
    """The ending that gives an image's format, in lower case; empty if there is none."""
    name = Path(path).name.lower()
    return next((ending for ending in IMAGE_SUFFIXES if name.endswith(ending)), "")


def stem(path: PathLike) -> str:
    """A file's name without its image ending: `a.b` for `a.b.nii.gz`."""
    name = Path(path).name
    return name[: len(name) - len(suffix(path))]


def header_beside(path: Path) -> Path | None:
    """The other half of a pair, if this is the half with the voxels."""
    ending = suffix(path).removeprefix("+orig").removesuffix(".gz")
    return sibling(path, _HEADER_OF[ending]) if ending in _HEADER_OF else None


def is_namesake(path: Path) -> bool:
    """Whether a file is another program's, with an ending that images have too."""
    return suffix(path) == ".par" and not philips.is_header(path)


def is_dicom(path: Path) -> bool:
    """Whether a path is read as DICOM: a folder, an archive, a series' file, or a part of one."""
    real = on_disk(path)
    if real.is_dir() or series.is_archive(real):
        return True
    return suffix(real) in ("", ".dcm", ".ima") and series.is_dicom(real)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The format libraries raise all kinds of exception at a damaged file; users get one."""
    try:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception:
            require_parts(path)
            raise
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
        if (real := on_disk(path)).stat().st_size == 0 and not real.is_dir():
            raise InputError(f"{path} is an empty file. Copy or download it again.")
        if is_dicom(path):
            return volume.inspect(path, regions)
        if ending in _PHILIPS:
            return philips.inspect(path)
        if ending in _AFNI:
            return afni.inspect(path)
        if ending in NIFTI_SUFFIXES + _PAIRS:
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
        real.open("rb").close()  # if it may not be read, that is the cause
    require_content(path)
    raise InputError(f"{path} is not an image that Atlasmith reads. It reads {READABLE}.")


def source_files(path: PathLike) -> list[Path]:
    """Every file that an image is read from. A damaged or missing image gives just its path."""
    path = Path(path)
    ending = suffix(path)
    try:
        if ending in _PAIRS:
            matrix = sibling(path, ".mat")
            return nifti.files(path) + ([matrix] if matrix else [])
        if ending in (".nhdr", ".mhd"):
            from atlasmith.io.formats import itk

            return itk.files(path)
        if ending in _PHILIPS + _AFNI:
            return (philips if ending in _PHILIPS else afni).files(path)
        if is_dicom(path):
            frames = (f for one in series.named_series(path) for f in (*one.frames, *one.strays))
            return list(dict.fromkeys(frame.member.path for frame in frames))
    except (InputError, OSError, ValueError, TypeError):
        pass
    return [on_disk(path)]


def load_voxels(path: Path, header: Header) -> Array:
    """The values as the file has them, NaN included, in an array of the grid's shape."""
    with _reading(path):
        return header.load().reshape(header.grid.shape)


def storable(data: Array) -> Array:
    """Float32 for intensities; for ids, the smallest type that other tools all read."""
    if data.dtype.kind == "f":
        return data.astype(np.float32, copy=False)
    low, high = int(data.min()), int(data.max())
    for dtype in (np.uint8, np.int16, np.int32, np.uint32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return data.astype(dtype, copy=False)
    return data.astype(np.int64)


def write_voxels(
    path: PathLike, data: Array, grid: Grid, exact: bool, planar: bool = False
) -> None:
    """Write atomically, in the format that the name asks for. NIfTI gets equal qform and sform.

    `exact` values are region ids. `planar` writes an (X, Y, 1) NIfTI with two axes, which ITK then
    takes for a 2D image.
    """
    ending = suffix(path)
    if ending not in _WRITABLE:
        raise InputError(f"{path} has no ending that can be written. Use {', '.join(_WRITABLE)}.")
    data, is_picture = storable(data), ending in PICTURE_SUFFIXES
    if is_picture and grid.ndim == 3:
        raise InputError(f"{path} would be a picture, but the image is a volume. Use .nii.gz.")
    if exact and ending not in NIFTI_SUFFIXES + _ITK:
        low, high = (0, 2**16 - 1) if ending == ".png" else (-(2**31), 2**31 - 1)
        if int(data.min()) < low or int(data.max()) > high:
            raise InputError(f"{path} cannot hold these region ids. Use .nii.gz.")
    with atomic_file(path) as draft:
        if ending in NIFTI_SUFFIXES:
            shape = grid.shape[:2] if planar and grid.shape[2] == 1 else grid.shape
            nifti.write(draft, [data], shape, data.dtype, grid.affine)
        elif ending in _MGH:
            from atlasmith.io.formats import mgh

            mgh.write(data, grid, draft)
        elif is_picture:
            from atlasmith.io.formats import pictures

            pictures.write(data, grid, draft, exact)
        else:
            from atlasmith.io.formats import itk

            itk.write(data, grid, draft)
