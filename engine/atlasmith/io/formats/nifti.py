"""NIfTI-1, NIfTI-2 and Analyze. nibabel decodes the headers; what to believe is decided here.

nibabel is imported at first use: a built study opens without it, and sooner.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array, Grid
from atlasmith.io.formats.header import Header, Note, checked_grid, spatial_shape, usable_affine
from atlasmith.io.formats.streams import (
    create_bytes,
    halves,
    open_bytes,
    read_voxels,
    require_bytes,
    sibling,
)

_CIFTI_INTENTS = range(3000, 3100)
_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}
_LONGEST_BODY = 3000.0  # mm
# The directions of the array axes for each value of Analyze's `orient` field.
_ANALYZE_AXES = ("LAS", "LSA", "ASL", "LPS", "LIA", "AIL")


def files(path: Path) -> list[Path]:
    """The header's file and the voxels' file, which for a `.nii` are one."""
    if path.name.lower().removesuffix(".gz").endswith(".nii"):
        return [path]
    return halves(path, ".hdr", ".img")


def inspect(path: Path) -> Header:
    import nibabel as nib

    parts = files(path)
    header = _decode(parts[0])
    is_nifti = isinstance(header, nib.Nifti1Header)
    if is_nifti and int(header["intent_code"]) in _CIFTI_INTENTS:
        raise InputError(f"{path} is a CIFTI file of surface data, not a volume. Leave it out.")
    axes = int(header["dim"][0])
    if not 1 <= axes <= 7:
        raise InputError(f"{path} has a damaged header: it claims {axes} axes. Copy it again.")
    shape = spatial_shape(path, header["dim"][1 : axes + 1])
    dtype = header.get_data_dtype()
    if dtype.kind not in "iuf":
        raise InputError(
            f"{path} holds colour or complex voxels; a scan has one number a voxel. Save its "
            "magnitude or its grey values."
        )
    offset = int(header["vox_offset"])
    if len(parts) == 1:
        offset = max(offset, int(header.sizeof_hdr) + 4)
    require_bytes(parts[-1], offset + math.prod(shape) * dtype.itemsize)
    slope, intercept = _scaling(header)

    def load() -> Array:
        stored = read_voxels(parts[-1], offset, shape, dtype)
        return stored if (slope, intercept) == (1, 0) else stored * np.float64(slope) + intercept

    if is_nifti:
        kind: Any = type(header)
        affine, notes = _placement(kind, header.binaryblock, shape)
    else:
        affine, notes = _analyze_placement(parts[0], header.copy(), shape)
    return Header(checked_grid(path, shape, affine), load, notes, planar=axes == 2)


def _decode(path: Path) -> Any:
    import nibabel as nib

    with open_bytes(path) as stream:
        block = stream.read(540)
    kind: Any
    if block[4:7] in (b"n+2", b"ni2") and len(block) == 540:
        kind = nib.Nifti2Header
    elif block[344:347] in (b"n+1", b"ni1"):
        kind = nib.Nifti1Header
    elif len(block) >= 348 and ".hdr" in path.name.lower():
        kind = nib.Spm2AnalyzeHeader
    else:
        raise InputError(
            f"{path} has no NIfTI header: it is truncated, damaged, or another kind of file. "
            "Copy or convert it again."
        )
    return _parsed(kind, block[: kind.sizeof_hdr])


# Decoding a header takes longer than reading a slice's voxels, and each is met several times.
@functools.lru_cache(maxsize=4096)
def _parsed(kind: Any, block: bytes) -> Any:
    return kind(block, check=False)


@functools.lru_cache(maxsize=4096)
def _placement(kind: Any, block: bytes, shape: tuple[int, ...]) -> tuple[Array, tuple[Note, ...]]:
    header = _parsed(kind, block)
    notes: list[Note] = []
    affine = _in_millimetres(header, _nifti_affine(header, shape, notes), shape, notes)
    return affine, tuple(notes)


def _scaling(header: Any) -> tuple[float, float]:
    """A slope of zero or NaN means that the values are stored as they are."""
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope):
        return 1.0, 0.0
    return slope, intercept if math.isfinite(intercept) else 0.0


def _voxel_sizes(header: Any) -> Array:
    sizes = np.abs(header["pixdim"][1:4]).astype(np.float64)
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def _centred(axes: str, sizes: Array, shape: tuple[int, ...]) -> Array:
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis, letter in enumerate(axes):
        world, backwards = divmod("RLAPSI".index(letter), 2)
        affine[world, axis] = -sizes[axis] if backwards else sizes[axis]
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


def _qform(header: Any, shape: tuple[int, ...]) -> Array | None:
    header = header.copy()
    header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *_voxel_sizes(header)]
    try:
        return usable_affine(header.get_qform(), shape)
    except ValueError:  # not a unit quaternion
        return None


def _disagreement(sform: Grid, qform: Grid) -> Note:
    how, repair = "where it lies", "Used the sform."
    sizes = [grid.spacing[grid.axes] for grid in (sform, qform)]
    if sform.ndim == 3 and np.linalg.det(sform.affine) * np.linalg.det(qform.affine) < 0:
        how = "left and right"
    elif not np.allclose(sizes[0], sizes[1], rtol=0.01):
        how, ratio = "the voxel size", np.prod(sizes[0] / sizes[1])
        repair = f"Used the sform, by which volumes are {ratio:.0%} of the qform's."
    return Note(f"has a qform and an sform that disagree about {how}", repair, True)


def _nifti_affine(header: Any, shape: tuple[int, ...], notes: list[Note]) -> Array:
    """The sform, else the qform, else the voxel sizes: the order of nibabel, FSL and SPM."""
    sform = usable_affine(header.get_sform(), shape) if header["sform_code"] > 0 else None
    qform = _qform(header, shape) if header["qform_code"] > 0 else None
    if sform is not None:
        ours = Grid(shape, sform)
        if qform is not None and not ours.matches(Grid(shape, qform), ours.spacing.min() / 2):
            notes.append(_disagreement(ours, Grid(shape, qform)))
        return sform
    if qform is not None:
        if header["sform_code"] > 0:
            notes.append(Note("has a damaged sform", "Used the qform."))
        return qform
    notes.append(
        Note(
            "has no orientation: its qform and sform are both unset or damaged",
            "Took the axes to run left, anterior and superior; check left and right.",
            True,
        )
    )
    return _centred("LAS", _voxel_sizes(header), shape)


def _in_millimetres(header: Any, affine: Array, shape: tuple[int, ...], notes: list[Note]) -> Array:
    if (unit := _UNITS.get(int(header["xyzt_units"]) & 7)) is None:
        return affine
    name, factor = unit
    extent = float(np.median(Grid(shape, affine).spacing * shape))
    if extent * factor > _LONGEST_BODY:
        notes.append(
            Note(f"claims to be {extent:.0f} {name} across", "Took the unit for millimetres.", True)
        )
        return affine
    notes.append(Note(f"is measured in {name}", "Converted to millimetres."))
    return np.diag([factor, factor, factor, 1.0]) @ affine


def _analyze_placement(
    path: Path, header: Any, shape: tuple[int, ...]
) -> tuple[Array, tuple[Note, ...]]:
    import nibabel as nib

    if sibling(path, ".mat"):  # SPM keeps the whole affine beside the pair
        return np.asarray(nib.Spm2AnalyzeImage.from_filename(path).affine), ()
    orient = header["orient"].tobytes()[0]
    axes = _ANALYZE_AXES[orient if orient < len(_ANALYZE_AXES) else 0]
    note = Note(
        "is an Analyze file, a format that does not record left and right reliably",
        f"Took the axes to run {axes}, as the format defines; check left and right.",
        True,
    )
    header["pixdim"][1:4] = sizes = _voxel_sizes(header)
    if axes == "LAS" and header["dim"][0] >= 3:
        return np.asarray(header.get_origin_affine()), (note,)
    return _centred(axes, sizes, shape), (note,)


def write(
    path: Path,
    volumes: Iterable[Array],
    shape: tuple[int, ...],
    dtype: Any,
    affine: Array,
    intent: int = 0,
    slope: float = 1.0,
) -> None:
    """Write a single-file NIfTI of `shape` from its 3D volumes, holding only one at a time."""
    import nibabel as nib

    header: Any = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_qform(affine, code=1)
    header.set_sform(affine, code=1)
    header.set_xyzt_units("mm", "sec" if len(shape) == 4 else None)
    header.set_slope_inter(slope, 0.0)
    header["intent_code"] = intent
    header["vox_offset"] = header.sizeof_hdr + 4
    written = 0
    with path.open("wb") as file, create_bytes(file, path.name.lower().endswith(".gz")) as stream:
        stream.write(header.binaryblock + bytes(4))
        for volume in volumes:
            stream.write(np.ascontiguousarray(volume.T, dtype).reshape(-1).view(np.uint8).data)
            written += volume.size
    if written != math.prod(shape):
        raise ValueError(f"{written} voxels were given for an image of shape {shape}")
