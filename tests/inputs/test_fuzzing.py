"""Whatever is done to a file, reading it gives a sound result or an InputError that names it."""

import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
from dicom_files import VALUES, frames_of, write_enhanced, write_series
from hypothesis import given, settings
from hypothesis import strategies as st

from atlasmith import Image, InputError, read_image, read_segmentation
from atlasmith.cohort.entries import Entry
from atlasmith.cohort.finding import describe_subjects, find_cohort
from atlasmith.cohort.kinds import Kind
from atlasmith.core.files import safe_name, unique_names
from atlasmith.io.formats.dispatch import source_files
from atlasmith.io.points import read_points
from atlasmith.io.regions import read_regions
from atlasmith.io.tables import read_labels

TEXTS = {
    "cohort": b"id,image,label,age\n01,a.nii,young,21.5\n02,b.nii,old,70\n",
    "lookup": b"# id name\n0 Unknown 0 0 0 0\n17 Left-Hippocampus 220 216 20 0\n",
    "itksnap": b'0 0 0 0 0 0 0 "Clear Label"\n17 220 216 20 1 1 1 "Hippocampus"\n',
    "slicer": b"LabelValue,Name,Color_R,Color_G,Color_B,Color_A\n17,Hippocampus,220,216,20,255\n",
    "points": b'name,x,y,z\n"AC",1.5,-2.25,3\nPC,4,5e1,-6.75\n',
    "bids": b"index\tname\tcolor\n17\tHippocampus\t#dcd814\n",
}
PIECES = [*(bytes([c]) for c in b'\0\n\r\t",;#-.~/\\9e \xe9\xff'), b"", b"9" * 400, b"\xff\xfe"]
NUMBERS = [np.float32(v).tobytes() for v in (np.nan, np.inf, -1, 0, 1e30)] + [b"\xff\x7f"]


def damage(pieces, reach=400):
    return st.lists(
        st.tuples(st.integers(0, reach), st.sampled_from(pieces)), min_size=1, max_size=6
    )


def damaged(content, edits, keep_length):
    content = bytearray(content)
    for place, piece in edits:
        place %= len(content) + 1
        content[place : place + (len(piece) if keep_length else 1)] = piece
    return bytes(content)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    values = np.random.default_rng(0).random((6, 5, 4), np.float32)
    for name in ("a.nii", "b.nii", "a.mgh"):
        Image(values, np.eye(4)).save(folder / name)
    nib.save(nib.AnalyzeImage(values, np.eye(4)), folder / "a.hdr")
    (folder / "fuzzed.img").write_bytes((folder / "a.img").read_bytes())
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".nii", ".hdr", ".mgh"])
@settings(max_examples=150)
@given(edits=damage([piece for piece in PIECES if len(piece) < 9] + NUMBERS))
def test_damaged_headers(folder, ending, edits):
    path = folder / f"fuzzed{ending}"
    path.write_bytes(damaged((folder / f"a{ending}").read_bytes(), edits, keep_length=True))
    for read in (read_image, read_segmentation):
        try:
            image = read(path)
        except InputError as error:
            assert "fuzzed" in str(error)
        else:
            assert np.isfinite(image.data).all()
            assert np.isfinite(np.linalg.inv(image.affine)).all()


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """For each format, the file to damage; whatever else it needs lies beside it."""
    root, values = tmp_path_factory.mktemp("fuzzed"), VALUES[:3, :2, :3]
    files = {
        "slice": write_series(root / "series", values)[1],
        "enhanced": write_enhanced(root / "enhanced" / "IM", frames_of(values)),
        "zip": Path(shutil.make_archive(root / "a", "zip", root / "enhanced")),
    }
    for k in range(3):
        (root / f"z{k}.raw").write_bytes(bytes([0, 1, 1, 0, 2, 0] * 2))
    nrrd = "NRRD0005\ntype: uchar\nencoding: raw\nspace: RAS\n"
    axes = "(1,0,0) (0,1,0) (0,0,1)\n"
    texts = {
        "a.nhdr": f"{nrrd}dimension: 3\nsizes: 3 4 3\nspace directions: {axes}"
        'space units: "cm" "cm" "cm"\ndata file: z%d.raw 0 2 1\n',
        "a.mhd": "NDims = 3\nDimSize = 3 4 3\nElementType = MET_UCHAR\n"
        "ElementDataFile = LIST\nz0.raw\nz1.raw\nz2.raw\n",
        "a.seg.nrrd": f"{nrrd}dimension: 4\nsizes: 2 2 2 2\nspace directions: none {axes}"
        "kinds: list domain domain domain\nSegment0_Name:=a\nSegment0_Color:=1 0.5 0\n"
        "Segment1_Name:=b\nSegment1_Layer:=1\nSegment1_LabelValue:=1\n\n" + "\0\1\1\0" * 4,
    }
    for name, text in texts.items():
        (root / name).write_bytes(text.encode())
    sizes = {"axes": "ZYX", "unit": "mm", "spacing": 2}
    tifffile.imwrite(root / "a.tif", values.T, imagej=True, resolution=(2, 2), metadata=sizes)
    files |= {name: root / name for name in [*texts, "a.tif"]}
    return {kind: (path, path.read_bytes()) for kind, path in files.items()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pydicom", "ignore:::PIL")
@pytest.mark.parametrize(
    "kind", ["slice", "enhanced", "zip", "a.nhdr", "a.mhd", "a.seg.nrrd", "a.tif"]
)
@settings(max_examples=40)
@given(edits=damage(PIECES[:-2] + NUMBERS, 1500))
def test_damaged_files_of_the_other_formats(originals, kind, edits):
    path, content = originals[kind]
    path.write_bytes(damaged(content, edits, keep_length=True))
    assert source_files(path)
    try:
        image = read_image(path)
    except InputError as error:
        assert "fuzzed" in str(error)
    else:
        assert np.isfinite(image.data).all()
        assert np.isfinite(np.linalg.inv(image.affine)).all()
    if kind in ("slice", "enhanced", "zip"):
        try:
            find_cohort([path], voxels=False)
        except InputError as error:
            assert "No scans were found" in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TEXTS)
@settings(max_examples=150)
@given(edits=damage(PIECES))
def test_damaged_tables(folder, kind, edits):
    path = folder / "tables" / "fuzzed.csv"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(damaged(TEXTS[kind].replace(b",a.", b",../a."), edits, keep_length=False))
    try:
        if kind == "cohort":
            assert all(entry.image.exists() for entry in find_cohort([path]).usable)
            assert all(read_labels(path).values())
        elif kind == "points":
            assert np.isfinite(read_points(path)).all()
        else:
            assert all(len(region.rgb) == 3 for region in read_regions(path))
    except InputError as error:
        assert str(path.parent) in str(error)


VISITS = b"MRID,visit,date,age\na,1,7-Nov-2005,89+\na,2,3/2/07,>90\nb,v_1_arm_1,38663,70\n"
WORDS = st.sampled_from(
    [
        *("sub-1", "sub-2", "ses-a", "run-1", "run-x", "ce-gad", "part-phase", "space-MNI"),
        *("desc-brain", "T1w", "T2w", "fl", "dseg", "mask", "seg", "S1", "S2", "7", "X", "-", "²."),
    ]
)
PLACES = st.sampled_from(["", "t1", "sub-1/anat", "sub-1/ses-a/anat", "derivatives/x/sub-2/anat"])


@pytest.mark.slow
@settings(max_examples=100)
@given(edits=damage([*PIECES, b"+", b"_", "²".encode()]))
def test_damaged_tables_of_visits(folder, edits):
    (path := folder / "visits.txt").write_bytes(damaged(VISITS, edits, keep_length=False))
    entries = [Entry(id, folder / f"{id}.nii") for id in ("a_v1_20051107", "a_v2_20070302", "b")]
    try:
        cohort = describe_subjects(entries, Kind.SCANS, path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert {e.image for e in cohort.entries} <= {e.image for e in entries}


@pytest.mark.slow
@settings(max_examples=100)
@given(st.lists(st.tuples(PLACES, st.lists(WORDS, min_size=1, max_size=4)), min_size=1, max_size=6))
def test_no_folder_loses_a_file_in_silence(folder, tmp_path_factory, names):
    root = tmp_path_factory.mktemp("names")
    paths = {root / place / f"{'_'.join(words)}.nii" for place, words in names}
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes((folder / "a.nii").read_bytes())
    cohort = find_cohort([root], voxels=False)
    used = {path for e in cohort.entries for path in e.files}
    assert used <= paths
    if used != paths:
        assert re.search("(?i)passed over|left (them|those) out|leaves none", str(cohort.problems))


@given(st.lists(st.text() | st.sampled_from(["..", "../x", "A", "a", "a-2", "CON", "脑" * 200])))
def test_any_texts_make_distinct_harmless_file_names(texts):
    names = unique_names(texts)
    assert len({name.casefold() for name in names}) == len(texts)
    for name in [*names, *map(safe_name, texts)]:
        assert 0 < len(name.encode()) < 128
        assert not set(name) & set('/\\:*?"<>|\0')
        assert not name.startswith((".", "-"))
        assert name != "CON"
