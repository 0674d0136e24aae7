"""Point sets: text coordinates, Slicer markups, and the vertices of meshes."""

from __future__ import annotations

import importlib
import json
import re
import tempfile
from pathlib import Path

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, is_litter, write_text
from atlasmith.core.grid import Array
from atlasmith.io import point_tables
from atlasmith.io.point_tables import lps_to_ras
from atlasmith.io.tables import TableLike, is_frame
from atlasmith.io.text import read_bytes, read_text

_MESH_READERS = {
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader"),
    ".vtp": ("vtkIOXML", "vtkXMLPolyDataReader"),
    ".ply": ("vtkIOPLY", "vtkPLYReader"),
    ".stl": ("vtkIOGeometry", "vtkSTLReader"),
    ".obj": ("vtkIOGeometry", "vtkOBJReader"),
}
_ONLY_POINTS = (".mrk.json", ".fcsv", ".lpts", ".pts", ".xyz", ".particles", *_MESH_READERS)
_ANY_TABLE = (".csv", ".tsv", ".txt", ".dat")
POINT_SUFFIXES = (*_ONLY_POINTS, *_ANY_TABLE)
_LOCAL, _WORLD = "local.particles", "world.particles"

_MILLIMETRES = {"mm": 1.0, "um": 1e-3, "cm": 10.0, "m": 1000.0}


def is_point_file(path: PathLike) -> bool:
    """Whether a file is meant as a point set: by its name or, for a table, by its first lines."""
    path = Path(path)
    name = path.name.lower()
    if is_litter(path.name) or not name.endswith(POINT_SUFFIXES) or not path.is_file():
        return False
    try:
        if name.endswith(_LOCAL):  # ShapeWorks saves each shape twice: as it lay, and aligned
            return not path.with_name(path.name[: -len(_LOCAL)] + _WORLD).exists()
        if name.endswith(".vtk"):
            return b"STRUCTURED_POINTS" not in _head(path)
        return name.endswith(_ONLY_POINTS) or point_tables.holds_points(read_text(path))
    except (InputError, OSError):
        return False


def point_stem(path: PathLike) -> str:
    """A point file's name without its ending."""
    name = Path(path).name
    return next((name[: -len(end)] for end in POINT_SUFFIXES if name.lower().endswith(end)), name)


def read_points(path: TableLike) -> Array:
    """The points of a file, (n, 2) or (n, 3). They are turned to RAS if the file says LPS."""
    if is_frame(path):
        with tempfile.TemporaryDirectory() as folder:
            has_names = any(isinstance(name, str) for name in path.columns)
            path.to_csv(file := Path(folder, "DataFrame.csv"), header=has_names, index=False)
            return read_points(file)
    path = Path(path)
    if not path.is_file():
        state = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {state}. Name a file of points.")
    suffix = path.suffix.lower()
    if not path.stat().st_size:
        points = np.empty((0, 3))
    elif suffix in _MESH_READERS:
        points = _vertices(path)
    elif suffix == ".json":
        points = _markups(path)
    elif suffix in (".xlsx", ".xlsm"):
        points = point_tables.from_workbook(path)
    else:
        points = point_tables.from_text(path, read_text(path))
    if not len(points):
        raise InputError(f"{path} is empty: it holds no points. Leave it out, or save it again.")
    if not np.isfinite(points).all():
        raise InputError(
            f"{path} has coordinates that are not finite numbers. Remove those points."
        )
    return points


def write_points(points: Array, path: PathLike) -> None:
    """Write a CSV file with the columns x, y and, in 3D, z."""
    lines = [",".join(f"{value:.9g}" for value in point) for point in points]
    write_text(path, "\n".join([",".join("xyz"[: points.shape[1]]), *lines, ""]))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _markups(path: Path) -> Array:
    """The placed control points of all the markups in a Slicer file, which is LPS by default."""
    parts = [np.empty((0, 3))]
    try:
        for markup in json.loads(read_text(path))["markups"]:
            positions = [
                point["position"]
                for point in markup.get("controlPoints", [])
                if point.get("positionStatus", "defined") == "defined"
            ]
            unit = markup.get("coordinateUnits", "mm")
            points = np.array(positions, float).reshape(len(positions), 3)
            points *= _MILLIMETRES[unit if isinstance(unit, str) else unit[0]]
            ras = markup.get("coordinateSystem", "LPS").upper() == "RAS"
            parts.append(points if ras else lps_to_ras(points))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a Slicer markups file, or is damaged. Save it again from 3D Slicer."
        ) from error
    return np.concatenate(parts)


def _vertices(path: Path) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    suffix, content = path.suffix.lower(), read_bytes(path)
    module, name = _MESH_READERS[suffix]
    reader = getattr(importlib.import_module(f"vtkmodules.{module}"), name)()
    failures = []
    for source in (reader, reader.GetExecutive()):
        source.AddObserver("ErrorEvent", lambda *_: failures.append(True))
        source.AddObserver("WarningEvent", lambda *_: None)
    reader.SetFileName(str(path))
    if _is_whole(suffix, content):
        reader.Update()
    else:
        failures.append(True)
    mesh = None if failures else reader.GetOutputDataObject(0)
    if mesh is None or not mesh.IsA("vtkPointSet"):
        raise InputError(f"{path} is not a mesh, or is damaged. Export the surface again.")
    if not mesh.GetNumberOfPoints():
        return np.empty((0, 3))
    points = vtk_to_numpy(mesh.GetPoints().GetData()).astype(float)
    space = mesh.GetFieldData().GetAbstractArray("SPACE")
    named = space is not None and space.GetNumberOfValues() and space.GetValue(0) == "LPS"
    return lps_to_ras(points) if named or b"SPACE=LPS" in content[:1024] else points


def _is_whole(suffix: str, content: bytes) -> bool:
    """Whether a file is long enough for the vertices that it declares, which VTK takes on trust."""
    if suffix == ".stl":
        triangles = int.from_bytes(content[80:84], "little")
        return len(content) >= 84 + 50 * triangles or b"endsolid" in content[-1024:].lower()
    if suffix in (".obj", ".vtp"):
        return True
    ply = suffix == ".ply"
    declared = re.search(
        rb"(?s)element\s+vertex\s+(\d+).*?end_header" if ply else rb"(?im)^POINTS\s+(\d+)\s+\w+",
        content,
    )
    if declared is None:
        return False
    numbers, body = 3 * int(declared[1]), content[declared.end() :]
    if re.search(rb"(?im)^(format\s+)?ascii", content[:1024]):
        return numbers <= len(body) and len(body.split(maxsplit=numbers)) >= numbers
    return len(body) >= 4 * numbers
