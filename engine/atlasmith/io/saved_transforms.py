"""Reading back a folder that `write_transforms` filled."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike
from atlasmith.core.geometry.fields import Field, mix
from atlasmith.core.geometry.grids import subgrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.io.formats.header import LPS_TO_RAS
from atlasmith.io.transforms import RECORD

_WARPS = ("warp.nii.gz", "inverse_warp.nii.gz")


@dataclass(frozen=True, eq=False)
class SavedTransform:
    """A map that pulls images from the `source` grid's space onto the `target` grid.

    A folder without `transform.json` tells at most the fixed grid. `planar` marks a true 2D map.
    """

    target_to_source: Transform
    target: Grid | None
    source: Grid | None
    planar: bool
    doubt: str | None


def read_transforms(folder: PathLike, inverse: bool = False) -> SavedTransform:
    """The map that pulls the moving image onto the fixed grid, or with `inverse` the other way."""
    folder = Path(folder)
    if not (folder / "affine.txt").is_file():
        raise InputError(
            f"{folder} has no affine.txt. Name a folder that `atlasmith register` wrote, or one "
            "subject's folder under an export's `transforms`."
        )
    record: dict[str, Any] = {}
    with _reading(folder / RECORD):
        if (folder / RECORD).exists():
            record = json.loads((folder / RECORD).read_bytes())
        (fixed, into_fixed), (moving, into_moving), (target, _) = (
            _side(record.get(side)) for side in ("fixed", "moving", "target")
        )
    with _reading(folder / "affine.txt"):
        lps, planar = _read_affine(folder / "affine.txt")
    affine = np.linalg.solve(into_moving, LPS_TO_RAS @ lps @ LPS_TO_RAS @ into_fixed)
    field = None
    if record.get("fields") or any((folder / name).exists() for name in _WARPS):
        path = folder / _WARPS[inverse]
        with _reading(path):
            field = _read_field(path, fixed, into_fixed)
        fixed = target or field.grid
    if inverse:
        undone = Transform.undoing(affine, field)
        return SavedTransform(undone, moving, fixed, planar, record.get("doubt"))
    return SavedTransform(Transform(affine, field), fixed, moving, planar, record.get("doubt"))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    from nibabel.filebasedimages import ImageFileError

    damage = OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, zlib.error
    try:
        yield
    except (*damage, ImageFileError) as error:
        raise InputError(
            f"{path} is missing or damaged. Copy it again, or repeat the registration."
        ) from error


def _side(described: dict[str, Any] | None) -> tuple[Grid | None, Array]:
    """One image's grid, and the map from our world to ITK's for it."""
    if described is None:
        return None, np.eye(4)
    x, y, z = map(int, described["shape"])
    affine, into_itk = (np.reshape(described[key], (4, 4)) for key in ("affine", "into_itk"))
    return Grid((x, y, z), affine.astype(float)), into_itk.astype(float)


def _read_affine(path: Path) -> tuple[Array, bool]:
    """An ITK text transform as a 4x4 map in LPS, and whether it is 2D."""
    lines = (line.partition(":") for line in path.read_text("utf-8").splitlines())
    entries = {name: text.split() for name, _, text in lines}
    parameters, centre = (np.array(entries[k], float) for k in ("Parameters", "FixedParameters"))
    n = len(centre)
    matrix = np.eye(4)
    matrix[:n, :n] = parameters[:-n].reshape(n, n)
    matrix[:n, 3] = parameters[-n:] + centre - matrix[:n, :n] @ centre
    if not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        raise ValueError("the affine has no inverse")
    return matrix, n == 2


def _read_field(path: Path, grid: Grid | None, into_itk: Array) -> Field:
    import nibabel as nib

    stored: Any = nib.load(path)
    given = np.moveaxis(np.asarray(stored.dataobj, np.float32)[:, :, :, 0, :], -1, 0)
    if grid is None:
        grid = Grid(given.shape[1:], stored.affine)
        if grid.shape[2] == 3 and (given == given[..., :1]).all():
            grid = subgrid(grid, np.array([0, 0, 1]), np.array([*grid.shape[:2], 2]))
    vectors = np.zeros((3, *grid.shape), np.float32)
    vectors[: len(given)] = given[..., :1] if grid.shape[2] == 1 else given
    return Field(grid, mix(np.linalg.inv(LPS_TO_RAS @ into_itk), vectors))
