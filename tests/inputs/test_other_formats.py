"""What FreeSurfer, Philips, AFNI, Teem, ITK, ImageJ and OME write, beyond a plain volume."""

import gzip
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile

from atlasmith import Image, InputError, read_image, read_segmentation
from atlasmith.cohort.finding import find_cohort
from atlasmith.io.formats.dispatch import inspect, source_files

VALUES = np.random.default_rng(0).integers(1, 1000, (8, 6, 5)).astype("<i2")
NIBABEL = Path(nib.__file__).parent / "tests" / "data"


def patched_mgz(path, offset, content):
    whole = bytearray(nib.MGHImage(VALUES, np.diag([2.0, 3, 4, 1])).to_bytes())
    whole[offset : offset + len(content)] = content
    path.write_bytes(gzip.compress(whole))
    return path


def test_an_mgz_may_say_in_its_version_that_it_holds_labels(tmp_path):
    regions = read_segmentation(patched_mgz(tmp_path / "a.mgz", 0, (257).to_bytes(4, "big")))
    np.testing.assert_array_equal(regions.data, VALUES)
    np.testing.assert_allclose(regions.affine, np.diag([2, 3, 4, 1]))
    with pytest.raises(InputError, match="no MGH header"):
        read_image(patched_mgz(tmp_path / "b.mgz", 0, (2).to_bytes(4, "big")))


def test_an_mgz_without_a_placement_is_coronal_and_warned_of(tmp_path):
    header = inspect(patched_mgz(tmp_path / "a.mgz", 28, b"\0\0"))
    assert nib.aff2axcodes(header.grid.affine) == ("L", "I", "A")
    np.testing.assert_allclose(header.grid.spacing, 1)
    assert [note.doubtful for note in header.notes] == [True]


def nrrd_text(*lines):
    start = ["NRRD0005", "type: short", "dimension: 3", "sizes: 8 6 5", "endian: little"]
    return "\n".join([*start, "encoding: raw", *lines, ""]).encode()


PLACED = ("space: RAS", "space directions: (2,0,0) (0,3,0) (0,0,4)", "space origin: (10,20,30)")


@pytest.mark.parametrize(
    ("unit", "mm"), [("mm", 1), ("microns", 1e-3), ("\u00b5m", 1e-3), ("cm", 10), ("m", 1e3)]
)
def test_nrrd_units_become_millimetres(tmp_path, unit, mm):
    units = " ".join([f'"{unit}"'] * 3)
    for name, lines in {
        "a.nrrd": (*PLACED, f"space units: {units}"),
        "b.nrrd": ("spacings: 2 3 4", f"units: {units}"),
    }.items():
        (tmp_path / name).write_bytes(nrrd_text(*lines) + b"\n" + VALUES.tobytes("F"))
        np.testing.assert_allclose(inspect(tmp_path / name).grid.spacing, np.array([2, 3, 4]) * mm)
    origin = read_image(tmp_path / "a.nrrd").affine[:3, 3]
    np.testing.assert_allclose(origin, np.array([10, 20, 30]) * mm)


def test_an_unknown_nrrd_unit_is_warned_of(tmp_path):
    text = nrrd_text(*PLACED, 'space units: "px" "px" "px"')
    (tmp_path / "a.nrrd").write_bytes(text + b"\n" + VALUES.tobytes("F"))
    (note,) = inspect(tmp_path / "a.nrrd").notes
    assert note.doubtful and "px" in note.message


@pytest.mark.parametrize("ending", [".nhdr", ".mhd"])
@pytest.mark.parametrize("listed", [True, False], ids=["list", "pattern"])
def test_voxels_may_lie_in_a_file_for_each_slice(tmp_path, ending, listed):
    slices = [tmp_path / f"z{k + 1:02d}.raw" for k in range(5)]
    for k, path in enumerate(slices):
        path.write_bytes(VALUES[:, :, k].tobytes("F"))
    names = "\n".join(["LIST", *(path.name for path in slices)]) if listed else "z%02d.raw 1 5 1"
    meta = "ObjectType = Image\nNDims = 3\nDimSize = 8 6 5\nElementType = MET_SHORT\n"
    texts = {
        ".nhdr": nrrd_text(*PLACED, f"data file: {names}"),
        ".mhd": f"{meta}ElementDataFile = {names}\n".encode(),
    }
    (header := tmp_path / f"a{ending}").write_bytes(texts[ending])
    np.testing.assert_array_equal(read_image(header).data, VALUES)
    assert source_files(header) == [header, *slices]
    slices[3].write_bytes(b"cut")
    with pytest.raises(InputError, match=r"z04\.raw is truncated"):
        read_image(header)
    slices[3].unlink()
    with pytest.raises(InputError, match=r"z04\.raw, which is missing"):
        read_image(header)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (10, 5), "metadata": {"unit": "mm", "spacing": 0.3}},
        {
            "imagej": True,
            "resolution": (0.01, 0.005),
            "metadata": {"unit": "micron", "spacing": 300},
        },
        {
            "imagej": True,
            "truncate": True,
            "resolution": (0.01, 0.005),
            "metadata": {"unit": "\\u00B5m", "zunit": "mm", "spacing": 0.3},
        },
        {
            "ome": True,
            "metadata": {
                **{"PhysicalSizeX": 100, "PhysicalSizeY": 200},
                **{"PhysicalSizeZ": 0.3, "PhysicalSizeZUnit": "mm"},
            },
        },
    ],
    ids=["imagej", "microns", "one page listed", "ome"],
)
def test_a_tiff_stack_has_the_voxel_size_that_it_states(tmp_path, options):
    options = options | {"metadata": options["metadata"] | {"axes": "ZYX"}}
    tifffile.imwrite(tmp_path / "a.tif", VALUES.T.astype("u2"), **options)
    image = read_image(tmp_path / "a.tif")
    np.testing.assert_array_equal(image.data, VALUES)
    np.testing.assert_allclose(image.grid.spacing, [0.1, 0.2, 0.3])
    assert not any(note.doubtful for note in inspect(tmp_path / "a.tif").notes)


def test_a_tiffs_channels_are_not_slices_and_its_print_resolution_is_no_size(tmp_path):
    channels = np.stack([VALUES.T] * 2, axis=1).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", channels, imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(InputError, match="2 volumes"):
        read_image(tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "b.tif", channels[:, 0], resolution=(300, 300))
    header = inspect(tmp_path / "b.tif")
    assert header.grid.spacing.tolist() == [1, 1, 1] and header.notes[0].doubtful


def copy_parrec(folder, name):
    """nibabel's sample, cut down to its first volume."""
    lines = (NIBABEL / "phantom_EPI_asc_CLEAR_2_1.PAR").read_text().splitlines()
    lines = [line for line in lines if not (len(w := line.split()) > 40 and w[2] in "23")]
    text = "\n".join(line.replace("3", "1") if "of dynamics" in line else line for line in lines)
    (folder / f"{name}.PAR").write_text(text)
    shutil.copy(NIBABEL / "phantom_EPI_asc_CLEAR_2_1.REC", folder / f"{name}.rec")


def test_parrec_and_afni_are_read_from_either_half(tmp_path):
    copy_parrec(tmp_path, "p")
    shutil.copy(NIBABEL / "scaled+tlrc.HEAD", tmp_path / "a+orig.HEAD")
    packed = gzip.compress((NIBABEL / "scaled+tlrc.BRIK").read_bytes())
    (tmp_path / "a+orig.BRIK.gz").write_bytes(packed)
    for sample, halves in {
        "phantom_EPI_asc_CLEAR_2_1.PAR": ["p.PAR", "p.rec"],
        "scaled+tlrc.HEAD": ["a+orig.HEAD", "a+orig.BRIK.gz"],
    }.items():
        theirs, paths = nib.load(NIBABEL / sample), [tmp_path / half for half in halves]
        for path in paths:
            image = read_image(path)
            np.testing.assert_allclose(image.data, theirs.get_fdata()[..., 0], rtol=1e-6)
            np.testing.assert_allclose(image.affine, theirs.affine)
            assert source_files(path) == paths
    Image(VALUES, np.eye(4)).save(tmp_path / "n.nii")
    (tmp_path / "motion.par").write_text("0.001 0.002 0 0.1 0.2 0\n")
    assert [entry.id for entry in find_cohort([tmp_path]).require().entries] == ["a", "n", "p"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("phantom_EPI_asc_CLEAR_2_1.PAR", "3 volumes"),
        ("example4d+orig.HEAD", "3 volumes"),
        ("phantom_truncated.PAR", "not one whole scan"),
        ("T1.PAR", "the .rec file with its voxels is missing"),
    ],
)
def test_parrec_and_afni_are_refused_for_the_true_cause(name, cause):
    with pytest.raises(InputError, match=cause):
        read_image(NIBABEL / name)
