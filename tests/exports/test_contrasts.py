"""What an atlas is called, the scale of its values, and what its sidecars and report say."""

import json

import numpy as np
import pytest
from cohorts import write_cohort
from dicom_files import write_series
from phantoms import WHITE, phantom
from scipy import ndimage

from atlasmith import Image, InputError, Study, read_image
from atlasmith.cohort.contrasts import cohort_contrast
from atlasmith.pipeline.scans import read_scan
from atlasmith.study import edits
from atlasmith_app.cli import main


def ct(seed, padding, bone):
    regions = phantom(2, 64, seed=seed)[1]
    head = np.where(ndimage.binary_dilation(regions.data > 0, iterations=3), bone, -1000)
    values = np.where(regions.data > 0, np.array([0, 40, 30, 5, 38])[regions.data], head)
    x, y, _ = np.indices(values.shape) - 31.5
    values = values + np.random.default_rng(seed).normal(0, 2, values.shape)
    return Image(np.where(np.hypot(x, y) < 32, values, padding), regions.affine), regions


def test_an_atlas_of_ct_is_in_hounsfield_units_whatever_the_padding_and_bone(tmp_path):
    for seed, (padding, bone) in enumerate([(-1000, 700), (-3024, 1000), (-2000, 1600)]):
        for image, name in zip(ct(seed, padding, bone), ("", "_seg"), strict=True):
            image.save(tmp_path / "in" / f"s{seed}{name}.nii")
    settings = {"quality": "fast", "clusters": 1}
    with Study.create(tmp_path / "study", tmp_path / "in", **settings) as study:
        study.export(tmp_path / "out")
        assert study.subject_view("s1").image.data.min() == -1000
    with Study.open(tmp_path / "study") as study:
        assert study.atlas(study.clusters()[0]).template.data.min() == 0
    (path,) = (tmp_path / "out").rglob("*_CT.nii.gz")
    atlas, regions = read_image(path), read_image(str(path).replace("_CT", "_dseg"))
    assert atlas.data[0, 0, 0] == pytest.approx(-1000, abs=3)
    assert np.median(atlas.data[regions.data == WHITE]) == pytest.approx(30, abs=2)


def test_with_the_brain_off_ct_is_scaled_as_saved_studies_have_it(tmp_path):
    ct(0, -1000, 1000)[0].save(tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii", brain="off")
    assert (scan.scale, scan.offset) == (pytest.approx(2000, rel=0.01), None)


@pytest.mark.slow
def test_the_command_line_chooses_a_series_and_names_the_contrast(tmp_path):
    for exam in (1, 2):
        for number, name in enumerate(["t1", "t2"], 1):
            values = 10 * ct(exam, -1000, 0)[0].data.clip(0) + number
            write_series(
                tmp_path / f"in/P{exam}/{name}", values, number, exam, SeriesDescription=name
            )
    flags = ["--scans", "t2", "--contrast", "PDw", "--no-atlases", "--quality", "fast"]
    assert main(["build", str(tmp_path / "in"), "-o", str(tmp_path / "study"), *flags]) == 0
    with Study.open(tmp_path / "study") as study:
        assert study.state.modality == "PDw"
        assert [(s.id, s.image[-2:]) for s in study.state.subjects] == [("P1", "t2"), ("P2", "t2")]


def test_the_contrast_is_what_the_name_the_tags_or_the_voxels_say(tmp_path):
    regions = phantom(2, 64)[1]
    greys = {"a": (60, 100, 20, 80), "b": (60, 45, 100, 55), "b_FLAIR": (60, 45, 100, 55)}
    for name, levels in greys.items():
        Image(np.array([0, *levels])[regions.data], regions.affine).save(tmp_path / f"{name}.nii")
    timing = {"EchoTime": 120, "RepetitionTime": 9000, "InversionTime": 2500}
    write_series(tmp_path / "d", SeriesDescription="ax t2", **timing)
    names = {"a.nii": "T1w", "b.nii": "T2w", "b_FLAIR.nii": "FLAIR", "d": "FLAIR"}
    assert {name: cohort_contrast([tmp_path / name]) for name in names} == names


@pytest.mark.parametrize(
    ("files", "contrast"),
    [
        ("mice/scans/*", "T2w"),
        ("oasis-volumes/100*_SS.nii.gz", "T1w"),
        ("hippocampus/images/*", "T1w"),
        ("oasis-slices/*/slice_norm.nii.gz", "T1w"),
    ],
)
def test_real_scans_whose_names_do_not_tell(data, files, contrast):
    assert cohort_contrast(sorted(data.glob(files))[:3]) == contrast


@pytest.mark.slow
def test_the_user_names_the_contrast_and_sidecars_and_report_say_what_is_so(tmp_path):
    table = write_cohort(tmp_path / "in", 17, size=20)
    settings = {"quality": "fast", "clusters": 1, "contrast": "PDw"}
    with Study.create(tmp_path / "study", table, **settings) as study:
        assert study.state.modality == "PDw"
        study.build()
        with pytest.raises(InputError, match="letters and digits"):
            study.edit(edits.set_contrast, "../T2")
        study.edit(edits.set_contrast, "FLAIR")
        root = study.export(tmp_path / "out")
    (atlas,) = root.rglob("*_FLAIR.nii.gz")
    references = [
        json.loads(p.read_text())["SpatialReference"] for p in atlas.parent.glob("*.json")
    ]
    assert references == ["bids::tpl-study/cohort-1/anat/tpl-study_cohort-1_FLAIR.nii.gz"] * 3
    assert "mean of 16 of the subjects" in (root / "report.html").read_text("utf-8")
    assert (root / "regions" / "cohort-1_slicer.ctbl").is_file()
