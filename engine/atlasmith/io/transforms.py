"""Transforms as ITK and ANTs read them: in LPS millimetres, applied as `-t warp -t affine`."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, atomic_file, write_text
from atlasmith.core.grid import Array, Grid
from atlasmith.core.progress import checkpoint
from atlasmith.io.formats import dispatch, nifti
from atlasmith.io.formats.header import LPS_TO_RAS

RECORD = "transform.json"

_VECTOR_INTENT = 1007  # NIfTI's code for vectors, which ITK expects of a displacement field.
_PLACED_BY_ITK = (".nii", ".hdr", ".img", ".mnc", ".nrrd", ".nhdr", *dispatch.PICTURE_SUFFIXES)


def write_transforms(
    affine: Array,
    displacement: Array | None,
    inverse_displacement: Array | None,
    grid: Grid,
    folder: PathLike,
    prefix: str = "",
    moving_file: PathLike | None = None,
    fixed_file: PathLike | None = None,
    planar: bool = False,
    doubt: str | None = None,
    target: Grid | None = None,
) -> None:
    """Write y = affine(x + u(x)) as `affine.txt`, `warp.nii.gz` and `inverse_warp.nii.gz`.

    Both displacements are (X, Y, Z, 3) in RAS millimetres on `grid`, the fixed one. ITK places
    some files elsewhere than we do; name them, and the transform holds for them as ITK reads them.

    ITK takes a field of one slice for 2D, and will not apply it to (X, Y, 1) images, which it
    takes for 3D. So a slice's field is written three slices thick, unless `planar` asks for a true
    2D transform, for files that have only two axes.

    Without displacements, only the affine is written. `transform.json` keeps what ITK's files
    cannot: both grids, where ITK puts them, and any `doubt` about the registration. `target` is
    the fixed image's grid, if the fields are on a coarser one.
    """
    folder, into_fixed = Path(folder), _into_itk_world(fixed_file)
    into_moving = _into_itk_world(moving_file)
    write_affine(
        into_moving @ affine @ np.linalg.inv(into_fixed), folder / f"{prefix}affine.txt", planar
    )
    record: dict[str, Any] = {"fixed": _described(grid, into_fixed), "moving": None}
    record |= {"fields": displacement is not None, "doubt": doubt}
    if target is not None:
        record["target"] = _described(target, into_fixed)
    with suppress(InputError):  # The file is gone.
        record["moving"] = moving_file and _described(
            dispatch.inspect(moving_file).grid, into_moving
        )
    write_text(folder / f"{prefix}{RECORD}", json.dumps(record) + "\n")
    if displacement is None or inverse_displacement is None:
        return
    to_lps = (LPS_TO_RAS @ into_fixed)[: 2 if planar else 3, :3].astype(np.float32)
    placement = into_fixed @ grid.affine
    shape = grid.shape
    if shape[2] == 1 and not planar:
        shape = (*shape[:2], 3)
        placement[:3, 3] -= placement[:3, 2]
    # Rounding to about a thousandth of a voxel halves the files.
    quantum = np.float32(2 ** np.floor(np.log2(grid.spacing[grid.axes].min() * 1.01) - 10))
    for name, field in (("warp", displacement), ("inverse_warp", inverse_displacement)):
        checkpoint()
        components = (np.broadcast_to(_component(field, row, quantum), shape) for row in to_lps)
        with atomic_file(folder / f"{prefix}{name}.nii.gz") as draft:
            full_shape = (*shape, 1, len(to_lps))
            nifti.write(draft, components, full_shape, np.float32, placement, _VECTOR_INTENT)


def _described(grid: Grid, into_itk: Array) -> dict[str, Any]:
    shape = [int(length) for length in grid.shape]
    return {"shape": shape, "affine": grid.affine.tolist(), "into_itk": into_itk.tolist()}


def _component(field: Array, direction: Array, quantum: np.float32) -> Array:
    """`field @ direction` in whole quanta, without touching components that do not count."""
    steps = direction / quantum
    first, *rest = (field[..., axis] * steps[axis] for axis in np.flatnonzero(steps))
    return np.rint(sum(rest, first)) * quantum


def write_affine(
    affine: Array, path: PathLike, planar: bool = False, moving_file: PathLike | None = None
) -> None:
    """Write a 4x4 map from the fixed world to the moving one as an ITK text transform.

    A `.mat` twin goes beside it, because ANTsPy inverts only what has that ending.
    """
    lps = LPS_TO_RAS @ _into_itk_world(moving_file) @ affine @ LPS_TO_RAS
    n = 2 if planar else 3
    kind = f"AffineTransform_double_{n}_{n}"
    parameters = np.concatenate([lps[:n, :n].ravel(), lps[:n, 3]])
    with atomic_file(Path(path).with_suffix(".mat")) as draft:
        savemat(draft, {kind: parameters, "fixed": np.zeros(n)}, format="4", oned_as="column")
    write_text(
        path,
        f"#Insight Transform File V1.0\n#Transform 0\nTransform: {kind}\n"
        f"Parameters: {' '.join(map(repr, parameters.tolist()))}\nFixedParameters:{' 0' * n}\n",
    )


def is_planar(path: PathLike) -> bool:
    """Whether a file has two axes and lies in the plane z = 0, where ITK's 2D images do."""
    try:
        header = dispatch.inspect(path)
    except InputError:
        return False
    return header.planar and bool(np.abs(header.grid.corners[:, 2]).max() < 1e-3)


def _is_turned(ours: Grid, affine: Array, size: tuple[int, ...]) -> bool:
    """Whether ITK has taken a MINC file's RAS for its own LPS. It orders the axes as x, y, z."""
    centre = Grid((*size, 1)[:3], affine).centre
    if np.abs(ours.centre[:2]).max() > ours.spacing.min():
        return bool(centre[:2] @ ours.centre[:2] < 0)
    return bool(affine[0, 0] < 0)  # MINC's x runs to the right


def _into_itk_world(path: PathLike | None) -> Array:
    """The map from where we put a file's voxels to where ITK puts them.

    They differ if the header is ambiguous: Analyze, a qform at odds with the sform, neither set, a
    shear, or a picture with a print resolution. And ITK heeds neither MINC's frame nor NRRD's and
    ImageJ's units.
    """
    ending = dispatch.suffix(path) if path is not None else ""
    if path is None or not ending.startswith(_PLACED_BY_ITK):
        return np.eye(4)
    from atlasmith.io.formats import itk

    try:
        header = dispatch.inspect(path)
        if header.planar and not is_planar(path):  # ITK has no place for it in space
            return np.eye(4)
        ours = header.grid
        reader = itk.read_information(Path(path))
        theirs, size = Grid(ours.shape, itk.affine_of(reader)), reader.GetSize()
    except (InputError, RuntimeError):  # the file is gone, or ITK cannot read it at all
        return np.eye(4)
    if ending.startswith(".mnc"):
        return LPS_TO_RAS if _is_turned(ours, theirs.affine, size) else np.eye(4)
    if ours.matches(theirs, 0.01 * ours.spacing.min()):
        return np.eye(4)
    return theirs.affine @ np.linalg.inv(ours.affine)
