import base64
import io

import nibabel as nib
import numpy as np
import pytest
from PIL import Image as Picture
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader
from vtkmodules.vtkIOLegacy import vtkPolyDataReader
from vtkmodules.vtkIOPLY import vtkPLYReader

from atlasmith import Image, Segmentation
from atlasmith.core.grid import Grid
from atlasmith.io.meshes import region_surface, write_mesh, write_surfaces
from atlasmith.io.regions import Region
from atlasmith.render import scene
from atlasmith.render.views import views

CENTRE, RADIUS = np.array([-12.0, 5, 8]), 14
AFFINES = [
    np.array([[1.5, 0, 0, -45], [0, 1.5, 0, -45], [0, 0, 1.5, -45], [0, 0, 0, 1]]),
    np.array([[-1.5, 0, 0, 45], [0, 0, 1.5, -45], [0, -1.5, 0, 45], [0, 0, 0, 1]]),
]


def distances(affine, centre):
    points = Grid((60, 60, 60), affine).to_world(np.moveaxis(np.indices((60, 60, 60)), 0, -1))
    return np.linalg.norm(points - centre, axis=-1)


def ball(affine):
    return Segmentation(7 * (distances(affine, CENTRE) < RADIUS), affine)


def volume(vertices, faces):
    return np.linalg.det((vertices - CENTRE)[faces]).sum() / 6


@pytest.mark.parametrize("affine", AFFINES)
def test_a_balls_surface_is_a_sphere_that_faces_outward(affine):
    mesh = region_surface(ball(affine), 7)
    radii = np.linalg.norm(mesh.vertices - CENTRE, axis=1)
    np.testing.assert_allclose(radii, RADIUS, atol=0.75)  # half a voxel
    assert volume(mesh.vertices, mesh.faces) == pytest.approx(4 / 3 * np.pi * RADIUS**3, rel=0.04)


@pytest.mark.parametrize("ending", [".ply", ".stl", ".obj", ".vtk", ".gii"])
def test_other_libraries_read_the_meshes_and_the_frame_is_stated(tmp_path, ending):
    mesh, path = region_surface(ball(AFFINES[0]), 7), tmp_path / f"ball{ending}"
    write_mesh(mesh, path)
    if ending == ".gii":
        vertices, faces = nib.load(path).agg_data()
    else:
        readers = {".ply": vtkPLYReader, ".stl": vtkSTLReader, ".obj": vtkOBJReader}
        reader = readers.get(ending, vtkPolyDataReader)()
        reader.SetFileName(str(path))
        reader.Update()
        vertices = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())
        faces = vtk_to_numpy(reader.GetOutput().GetPolys().GetConnectivityArray()).reshape(-1, 3)
    np.testing.assert_allclose(vertices[faces], mesh.vertices[mesh.faces], atol=1e-3)
    assert b"SPACE=RAS" in path.read_bytes()[:1000]


def test_a_regions_name_cannot_lead_out_of_the_folder(tmp_path):
    regions = [Region(7, "../../x", "#ffffff"), Region(8, "absent", "#ffffff")]
    (path,) = write_surfaces(ball(AFFINES[0]), regions, tmp_path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("affine", AFFINES)
def test_a_marker_shows_beside_the_letters_of_its_side(affine):
    x, y, z = np.moveaxis(
        Grid((60,) * 3, affine).to_world(np.moveaxis(np.indices((60,) * 3), 0, -1)), -1, 0
    )
    left_front_top = 200 - x + y + z
    for view in views(
        scene.Picture.of("", Image(left_front_top * (distances(affine, 0) < 35), affine))
    ):
        picture = np.asarray(
            Picture.open(io.BytesIO(base64.b64decode(view.picture.split(",")[1]))).convert("L")
        )
        sides = np.array(
            [picture[220, 120], picture[220, 320], picture[120, 220], picture[320, 220]]
        )
        brighter = view.letters[sides[:2].argmax()] + view.letters[2 + sides[2:].argmax()]
        assert brighter == {"Axial": "LA", "Coronal": "LS", "Sagittal": "AS"}[view.name]
