import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atlasmith.core.errors import InputError
from atlasmith.io.points import is_point_file, read_points, write_points

POINTS = np.array([[1.5, -2.25, 3.0], [4.0, 5.5, -6.75], [-7.5, 8.0, 9.25]])
LPS = POINTS * [-1, -1, 1]


def lines(pattern, points=POINTS):
    return "".join(pattern.format(*point, n=n) + "\n" for n, point in enumerate(points, 1))


def markups(points, **more):
    placed = [{"position": list(point)} for point in points]
    placed.append({"position": [0, 0, 0], "positionStatus": "undefined"})
    return json.dumps({"markups": [{"type": "Curve", "controlPoints": placed, **more}]})


FCSV = "# Markups fiducial file\n# CoordinateSystem = {}\n# columns = id,x,y,z,ow,label\n"
PLY = "ply\nformat {} 1.0\nelement vertex 3\n" + "".join(f"property float {a}\n" for a in "xyz")
VTK = "# vtk DataFile Version 3.0\n{}\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n"
FILES = {
    "plain.txt": lines("  {}   {}\t{}"),
    "plain.csv": lines("{},{},{}"),
    "named.csv": "Outline 3 of 20\n\nname,Z (mm),Y,X\n" + lines("p{n},{2},{1},{0}"),
    "commas.csv": ("x;y;z\n" + lines("{};{};{}").replace(".", ",")).encode("utf-16"),
    "commas.txt": lines("{} {} {}").replace(".", ",").replace("-", "\N{MINUS SIGN}"),
    "total.csv": "name,x,y,z\n" + lines("p{n},{},{},{}") + "Total,-2,11.25,5.5\n",
    "pandas.csv": ",x,y,z\n" + lines("{n},{},{},{}"),
    "array.csv": "0,1,2\n" + lines("{},{},{}"),
    "r.txt": '"x" "y" "z"\n' + lines('"{n}" {} {} {}'),
    "metres.csv": "x [m],y [m],z [m]\n" + lines("{},{},{}", POINTS / 1000),
    "counted.pts": "version: 1\nn_points: 3\n{\n" + lines("{} {} {}") + "}\n",
    "normals.xyz": lines("{} {} {} 0 0 1"),
    "slicer.csv": "label,l,p,s,defined\n" + lines("F-{n},{},{},{},1", LPS),
    "new.fcsv": FCSV.format("LPS") + lines("{n},{},{},{},0,F-{n}", LPS),
    "old.fcsv": FCSV.format("0") + lines("node_{n},{},{},{},0,F-{n}"),
    "default.mrk.json": markups(LPS),
    "ras.mrk.json": markups(POINTS * 1000, coordinateSystem="RAS", coordinateUnits="um"),
    "mesh.obj": lines("v {} {} {}") + "f 1 2 3\n",
    "text.ply": PLY.format("ascii") + "end_header\n" + lines("{} {} {}"),
    "binary.ply": (PLY.format("binary_big_endian") + "end_header\n").encode()
    + POINTS.astype(">f4").tobytes(),
    "mesh.vtk": VTK.format("a mesh") + lines("{} {} {}"),
    "slicer.vtk": VTK.format("3D Slicer output. SPACE=LPS") + lines("{} {} {}", LPS),
    "mesh.STL": bytes(80) + struct.pack("<I12fH", 1, 0, 0, 1, *POINTS.ravel(), 0),
}


def written(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_points_in_ras(tmp_path, name):
    path = written(tmp_path, name, FILES[name])
    assert is_point_file(path)
    assert np.allclose(read_points(path), POINTS)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", "x,y\n", "is empty"),
        ("a.csv", "x,y\n1,2\n3,\n5,6\n", "line 3, lacks a coordinate"),
        ("a.txt", "1 2\n3 NaN\n5 6\n7 8\n", "line 2, has 'NaN'"),
        ("a.csv", "NaN,1.5\n3,4\n5,6\n", "line 1, has 'NaN'"),
        ("a.csv", "x,y\n#DIV/0!,2\n3,4\n", "line 2, has '#DIV/0!'"),
        ("a.csv", '1.5,2.5,"1,040.5"\n3.5,4.5,"1,041.5"\n', "line 1, has '1,040.5'"),
        ("a.txt", "1 2\n3 4\n5 6 7\n8 9\n", "line 3, has more numbers"),
        ("a.csv", "x,y\n1,5,2,5\n3,5,4,5\n", "line 2, has more numbers"),
        ("a.tsv", "x\ty\n1,234\t2.5\n", "some a comma"),
        ("a.txt", "1 5.5 2.5\n2 1.5 4.5\n3 7.5 1.5\n4 0.5 3.5\n", "may be x or a count"),
        ("a.csv", "id,age,score\n1,70,3\n2,71,5\n", "numbers under id, age, score"),
        ("a.txt", "nothing here\n", "holds no coordinates"),
        ("a.mrk.json", '{"markups": [{"controlPoints": [{}]}]}', "not a Slicer markups file"),
        ("a.ply", FILES["binary.ply"][:-5], "damaged"),
        ("a.vtk", FILES["mesh.vtk"][:-12], "damaged"),
        ("a.stl", FILES["mesh.STL"][:-9], "damaged"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_points(written(tmp_path, name, content))


@pytest.mark.parametrize(
    "content",
    [
        "id,image,age,score\na,a.nii,70,3\nb,b.nii,71,4\n",
        "id,age,score\n1,70,3\n2,71,5\n3,50,2\n",
        "id,image,x,y\na,a.nii,1,2\n",
        "0 Unknown 0 0 0 0\n2 White 245 245 245 0\n",
        "Outlines of 20 people.\n",
    ],
)
def test_other_tables_and_notes_are_not_taken_for_points(tmp_path, content):
    assert not is_point_file(written(tmp_path, "file.txt", content))


@given(st.integers(0, 99), st.integers(2, 3), st.sampled_from([1e-7, 1, 1e9]))
def test_what_is_written_is_read_back(tmp_path_factory, seed, ndim, scale):
    points = scale * np.random.default_rng(seed).normal(size=(5, ndim))
    write_points(points, path := tmp_path_factory.getbasetemp() / "points.csv")
    assert np.allclose(read_points(path), points, rtol=1e-8, atol=0)
