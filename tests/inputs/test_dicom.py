import numpy as np
import pytest
import SimpleITK as sitk
from phantoms import phantom

from atlasmith import InputError, Study, read_image
from atlasmith.cohort.finding import find_cohort

PATIENT = "Zzyzx^Quentin"
VALUES = np.random.default_rng(0).integers(1, 1000, (8, 6, 5)).astype(np.int16)


def write_series(folder, values=VALUES, number=1, step=(0, 0, 2.5), prefix="f", spacing=(1, 2)):
    """Axial slices in files with no extension, whose names are in no order."""
    folder.mkdir(exist_ok=True)
    paths = []
    for k, name in enumerate(np.random.default_rng(number).permutation(values.shape[2])):
        image = sitk.GetImageFromArray(values[:, :, k].T[None])
        image.SetSpacing((*spacing, 1))
        position = np.array([10, 20, 30]) + k * np.array(step)
        tags = {
            "0008|0060": "MR",
            "0008|0016": "1.2.840.10008.5.1.4.1.1.4",
            "0008|103e": f"T1 of {PATIENT}",
            "0010|0010": PATIENT,
            "0020|000e": f"1.2.826.0.1.3680043.2.1125.{number}",
            "0020|0011": str(number),
            "0020|0032": "\\".join(map(str, position)),
            "0020|0037": "1\\0\\0\\0\\1\\0",
        }
        for tag, value in tags.items():
            image.SetMetaData(tag, value)
        image.SetOrigin(position.astype(float).tolist())
        writer = sitk.ImageFileWriter()
        writer.KeepOriginalImageUIDOn()
        writer.SetFileName(str(folder / "draft.dcm"))
        writer.Execute(image)
        paths.append((folder / "draft.dcm").rename(folder / f"{prefix}{name}"))
    return paths


@pytest.mark.parametrize("step", [(0, 0, 2.5), (0, 0.5, 2.5)], ids=["upright", "tilted"])
def test_slices_are_ordered_by_position(tmp_path, step):
    write_series(tmp_path, step=step)
    (tmp_path / "._f1").write_bytes(b"\0\5\26\7")
    image = read_image(tmp_path)
    np.testing.assert_array_equal(image.data, VALUES)
    expected = [[-1, 0, 0, -10], [0, -2, -step[1], -20], [0, 0, 2.5, 30]]
    np.testing.assert_allclose(image.affine[:3], expected)


def test_a_folder_of_two_series_is_two_subjects_and_a_file_names_its_series(tmp_path):
    write_series(tmp_path / "visit", number=3)
    second = write_series(tmp_path / "visit", VALUES + 1, number=7, prefix="g")
    with pytest.raises(InputError, match="2 DICOM series"):
        read_image(tmp_path / "visit")
    np.testing.assert_array_equal(read_image(second[2]).data, VALUES + 1)
    cohort = find_cohort([tmp_path]).require()
    assert [entry.id for entry in cohort.entries] == ["visit_series-3", "visit_series-7"]


def test_a_missing_slice_is_refused(tmp_path):
    write_series(tmp_path)[2].unlink()
    with pytest.raises(InputError, match="missing slices"):
        read_image(tmp_path)


@pytest.mark.parametrize("kept", [140, 500, -10])
def test_a_cut_slice_is_refused_even_at_the_end_of_the_stack(tmp_path, kept):
    last = write_series(tmp_path)[-1]
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{last.name}.*truncated"):
        read_image(tmp_path)


def test_a_time_series_is_refused(tmp_path):
    write_series(tmp_path)
    write_series(tmp_path, prefix="g")
    with pytest.raises(InputError, match="2 volumes"):
        read_image(tmp_path)


def test_the_patients_name_reaches_neither_study_nor_export(tmp_path):
    (tmp_path / "scans").mkdir()
    for seed in range(2):
        values = phantom(2, 40, seed=seed)[0].data + np.random.default_rng(seed).random((40, 40, 1))
        (path,) = write_series(tmp_path / "scans" / f"s{seed}", (values * 10).astype(np.int16))
        assert b"Zzyzx" in path.read_bytes()
    with Study.create(tmp_path / "out" / "study", tmp_path / "scans", quality="fast") as study:
        study.export(tmp_path / "out" / "export", transforms=True)
    for path in (tmp_path / "out").rglob("*"):
        assert "Zzyzx" not in path.name
        assert path.is_dir() or b"Zzyzx" not in path.read_bytes()


def test_the_real_series_reads_as_itk_reads_it(data):
    folder = data / "formats" / "dicom-series"
    theirs = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))
    ours = read_image(folder)
    np.testing.assert_array_equal(ours.data, sitk.GetArrayFromImage(theirs).T)
    lps = theirs.TransformIndexToPhysicalPoint((3, 4, 5))
    np.testing.assert_allclose(ours.grid.to_world([3, 4, 5]) * [-1, -1, 1], lps)
