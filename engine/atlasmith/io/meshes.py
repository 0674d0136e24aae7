"""Regions' surfaces as triangle meshes, and files of them that state their frame."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, atomic_file, unique_names
from atlasmith.core.grid import Array, apply_affine
from atlasmith.core.image import Segmentation
from atlasmith.core.outputs import About, claimed, claiming
from atlasmith.core.progress import checkpoint, report
from atlasmith.io.regions import Region

MESH_SUFFIXES = (".ply", ".stl", ".obj", ".vtk", ".gii")
_FRAME = "Atlasmith surface in millimetres. SPACE=RAS"  # 3D Slicer reads the last word


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Array
    """(N, 3) float32, in RAS millimetres."""
    faces: Array
    """(M, 3) int32, anticlockwise when seen from outside."""


def region_surface(segmentation: Segmentation, region: int) -> Mesh:
    """A region's closed, smoothed surface. It is empty if the region is absent."""
    return _surface(segmentation.data == region, segmentation.affine)


def region_surfaces(
    segmentation: Segmentation, regions: Iterable[int] | None = None
) -> Iterator[tuple[int, Mesh]]:
    """Each region's id and surface. Absent regions are passed over."""
    for region in map(int, segmentation.regions if regions is None else regions):
        checkpoint()
        if len((mesh := region_surface(segmentation, region)).faces):
            yield region, mesh


def _surface(inside: Array, affine: Array) -> Mesh:
    """Flying edges, then a low-pass filter that takes the steps off and does not shrink."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D, vtkWindowedSincPolyDataFilter

    box: list[slice] = []
    for others in ((1, 2), (0, 2), (0, 1)):
        occupied = np.flatnonzero(inside[tuple(box)].any(axis=others))
        if not occupied.size:
            return Mesh(np.empty((0, 3), np.float32), np.empty((0, 3), np.int32))
        box.append(slice(int(occupied[0]), int(occupied[-1]) + 1))
    block = np.pad(inside[tuple(box)], 1).astype(np.uint8)
    image = vtkImageData()
    image.SetDimensions(*block.shape)
    image.GetPointData().SetScalars(numpy_to_vtk(block.ravel("F"), deep=True))
    contour = vtkFlyingEdges3D()
    contour.SetInputData(image)
    contour.SetValue(0, 0.5)
    contour.ComputeNormalsOff()
    contour.ComputeScalarsOff()
    smoother = vtkWindowedSincPolyDataFilter()
    smoother.SetInputConnection(contour.GetOutputPort())
    smoother.SetNumberOfIterations(20)
    smoother.SetPassBand(0.05)
    smoother.NormalizeCoordinatesOn()
    smoother.Update()
    surface = smoother.GetOutput()
    voxels = vtk_to_numpy(surface.GetPoints().GetData()) + [edge.start - 1 for edge in box]
    faces = vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    if np.linalg.det(affine) < 0:
        faces = faces[:, ::-1]
    return Mesh(apply_affine(affine, voxels).astype(np.float32), faces.astype(np.int32, order="C"))


def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write PLY, STL, OBJ, VTK or GIFTI. Each names its frame in its header."""
    encoders = dict(zip(MESH_SUFFIXES, (_ply, _stl, _obj, _vtk, _gifti), strict=True))
    if (encode := encoders.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path} is no name for a mesh. End it in {', '.join(MESH_SUFFIXES)}.")
    with atomic_file(path) as draft:
        draft.write_bytes(encode(mesh))


def write_surfaces(
    segmentation: Segmentation, regions: Sequence[Region], folder: PathLike, suffix: str = ".ply"
) -> list[Path]:
    """Write a mesh for each of the regions that is present, named by its id and name."""
    written = []
    for done, (region, name) in enumerate(zip(regions, _names(regions), strict=True)):
        report("Writing surfaces", done, len(regions))
        if len((mesh := region_surface(segmentation, region.id)).faces):
            written.append(Path(folder) / f"{name}{suffix}")
            write_mesh(mesh, written[-1])
    return written


def save_surfaces(
    segmentation: Segmentation, regions: Sequence[Region], folder: Path, whose: str, overwrite: bool
) -> list[Path]:
    """`write_surfaces` into a user's folder. Names do not tell whose surfaces are, so two
    segmentations' never share one: with `overwrite`, those that were saved there before go."""
    voxels = hashlib.sha256(segmentation.data.tobytes()).hexdigest()
    about = About(f"the surfaces of {whose}", (voxels, segmentation.affine.tolist()))
    earlier = {path.name for path in folder.glob("*.ply")} & claimed(folder)
    claims = dict.fromkeys([*earlier, *(f"{name}.ply" for name in _names(regions))], about)
    with claiming(folder, claims, overwrite) as own:
        written = write_surfaces(segmentation, regions, folder)
        for name in earlier - own - {path.name for path in written}:
            (folder / name).unlink(missing_ok=True)
    return written


def _names(regions: Sequence[Region]) -> list[str]:
    return unique_names(f"{region.id}_{region.name}" for region in regions)


# VTK's writers are in modules that pull in its renderer, which a server without OpenGL cannot load.


def _ply(mesh: Mesh) -> bytes:
    header = (
        f"ply\nformat binary_little_endian 1.0\ncomment {_FRAME}\n"
        f"element vertex {len(mesh.vertices)}\n"
        "property float x\nproperty float y\nproperty float z\n"
        f"element face {len(mesh.faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    faces = np.empty(len(mesh.faces), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, mesh.faces
    return header.encode() + mesh.vertices.astype("<f4").tobytes() + faces.tobytes()


def _stl(mesh: Mesh) -> bytes:
    corners = mesh.vertices[mesh.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("_", "u2")])
    facets["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
    facets["corners"] = corners
    return _FRAME.encode().ljust(80) + len(facets).to_bytes(4, "little") + facets.tobytes()


def _obj(mesh: Mesh) -> bytes:
    lines = [f"# {_FRAME}"]
    lines += [f"v {x:.4f} {y:.4f} {z:.4f}" for x, y, z in mesh.vertices.tolist()]
    lines += [f"f {a} {b} {c}" for a, b, c in (mesh.faces + 1).tolist()]
    return "\n".join([*lines, ""]).encode()


def _vtk(mesh: Mesh) -> bytes:
    header = f"# vtk DataFile Version 3.0\n{_FRAME}\nBINARY\nDATASET POLYDATA\n"
    polygons = np.insert(mesh.faces, 0, 3, axis=1)
    return b"".join(
        [
            f"{header}POINTS {len(mesh.vertices)} float\n".encode(),
            mesh.vertices.astype(">f4").tobytes(),
            f"\nPOLYGONS {len(polygons)} {polygons.size}\n".encode(),
            polygons.astype(">i4").tobytes(),
            b"\n",
        ]
    )


def _gifti(mesh: Mesh) -> bytes:
    from nibabel import gifti

    scanner = gifti.GiftiCoordSystem(1, 1, np.eye(4))
    arrays = [
        gifti.GiftiDataArray(mesh.vertices, "NIFTI_INTENT_POINTSET", coordsys=scanner),
        gifti.GiftiDataArray(mesh.faces, "NIFTI_INTENT_TRIANGLE"),
    ]
    return bytes(
        gifti.GiftiImage(meta=gifti.GiftiMetaData(Frame=_FRAME), darrays=arrays).to_bytes()
    )
