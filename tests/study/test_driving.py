"""Choosing the contrast that drives the map, and keeping contrasts through a study's life."""

import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import cache_files, made_since
from dicom_files import write_series
from folders import lay_out
from phantoms import phantom

from atlasmith import Image, InputError, Study
from atlasmith.analysis.new_scan.batch import find_scans
from atlasmith.cohort.finding import find_cohort
from atlasmith.demo import anatomy
from atlasmith.pipeline.scans import read_drawing
from atlasmith.study import edits, intake
from atlasmith.study.record import Record
from atlasmith.study.state import State, Subject
from atlasmith_app.cli.program import run


def names(subject):
    return {role.removeprefix("contrast "): Path(p).stem for role, p in subject.files.items()}


@pytest.fixture
def scans(tmp_path):
    """s1 to s3 have a T1 and a segmentation; s3 lacks the FLAIR."""
    files = "s1_t1 s2_t1 s3_t1 s1_flair s2_flair s1_ct"
    regions = [f"s{n}_seg.nii" for n in "123"]
    return lay_out(tmp_path / "in", [f"{name}.nii" for name in files.split()], regions)


@pytest.fixture
def study(scans, tmp_path):
    with Study.create(tmp_path / "study", scans) as made:
        yield made


def test_another_contrast_takes_the_images_place_and_gives_it_back(study):
    before = study.state
    study.check_files()
    study.configure(drive="flair")
    state = study.state
    assert (state.modality, state.settings.drive) == ("FLAIR", "FLAIR")
    files = {"image": "s1_flair", "segmentation": "s1_seg", "T1w": "s1_t1", "CT": "s1_ct"}
    assert names(state.subject("s1")) == files
    assert state.subject("s1").drawn_on == {"segmentation": "T1w"}
    assert [subject.id for subject in state.included] == ["s1", "s2"]
    assert study.notes[-1] == "Excluded s3, for lack of a FLAIR scan."
    assert study.check_files().changed == ()
    with pytest.raises(InputError, match="no such scan of s3"):
        study.include(["s3"])
    study.configure(drive="T1")
    study.include(["s3"])
    assert study.state.subjects == before.subjects


def test_the_choice_is_the_same_at_import_and_outlasts_updates(study, scans, tmp_path):
    study.configure(drive="FLAIR")
    state = study.state
    with Study.create(tmp_path / "other", scans, drive="FLAIR") as other:
        assert other.state.subjects == state.subjects
    assert intake.restated(state, find_cohort([scans]), None, None) == state
    lay_out(scans, t_csv="id,age\ns1,5\ns2,6\ns3,7")
    described = intake.take_in(state, intake.about_subjects(state, scans / "t.csv"))
    assert [replace(subject, covariates={}) for subject in described.subjects] == [*state.subjects]
    study.add(lay_out(tmp_path / "more", "s4_t1.nii s4_flair.nii s5_t1.nii"))
    assert names(study.state.subject("s4")) == {"image": "s4_flair", "T1w": "s4_t1"}
    study.add(lay_out(tmp_path / "last", "t1/s6.nii"))
    write_series(tmp_path / "s7", SeriesDescription="t1_mprage")
    study.add(tmp_path / "s7")
    assert [subject.id for subject in study.state.included] == ["s1", "s2", "s4"]


def test_new_scans_are_taken_in_the_driving_contrast(scans):
    with pytest.raises(InputError, match="s3 has no such scan"):
        find_scans(scans, "FLAIR")
    lay_out(scans, "s3_flair.nii")
    found = [(entry.image.stem, entry.segmentation) for entry in find_scans(scans, "FLAIR")]
    assert found == [(f"s{n}_flair", None) for n in "123"]


@pytest.mark.parametrize(
    ("drive", "message"),
    [
        ("T2w", "No subject has a T2w scan. Choose T1w or FLAIR or CT"),
        ("lesion", "A mask cannot"),
        ("CT", "at least 2"),
    ],
)
def test_a_contrast_that_cannot_drive_is_refused(study, drive, message):
    before = study.state
    with pytest.raises(InputError, match=message):
        study.configure(drive=drive)
    assert study.state is before


def test_contrasts_are_missed_and_relinked_like_other_files(study, scans):
    study.check_files()
    (moved := scans / "moved").mkdir()
    (scans / "s2_flair.nii").rename(moved / "s2_flair.nii")
    assert study.check_files().missing == ("s2",)
    with pytest.raises(InputError, match=r"missing: .*s2_flair"):
        study.configure(drive="FLAIR")
    assert study.relink(moved) == ["s2"]
    assert study.state.subject("s2").contrasts == {"FLAIR": str(moved / "s2_flair.nii")}


def test_a_row_with_the_driving_contrast_alone_is_a_subject(scans, tmp_path):
    lay_out(scans, t_csv="id,T1w,FLAIR\na,s1_t1.nii,s1_flair.nii\nb,,s2_flair.nii")
    with pytest.raises(InputError, match="no file for the contrast that drives"):
        Study.create(tmp_path / "study", scans / "t.csv")
    with Study.create(tmp_path / "study", scans / "t.csv", drive="FLAIR") as study:
        assert names(study.state.subject("b")) == {"image": "s2_flair"}
        assert not any("mixed" in note for note in study.notes)


def test_a_table_adds_a_contrast_and_times(study, tmp_path):
    more = lay_out(
        tmp_path / "more", "x.nii y.nii", t_csv="id,T2w,person,time\ns1,x.nii,p,2\ns2,y.nii,p,0"
    )
    study.edit(intake.take_in, intake.about_subjects(study.state, more / "t.csv"))
    study.add(lay_out(tmp_path / "pets", "z.nii", t_csv="id,pet\ns1,z.nii") / "t.csv")
    first = study.state.subject("s1")
    assert names(first) == {
        "image": "s1_t1",
        "segmentation": "s1_seg",
        **{"FLAIR": "s1_flair", "CT": "s1_ct", "T2w": "x", "pet": "z"},
    }
    assert (first.person, first.time) == ("p", 2)


def test_one_family_replaces_a_study_of_several_under_its_own_name(study, scans):
    state = intake.restated(study.state, find_cohort([scans], scans="flair"), None, None)
    assert state.contrasts == ("FLAIR",)


def test_renamed_atlases_keep_their_name_and_subjects_but_take_no_others_name(study, scans):
    with pytest.raises(InputError, match="--drive"):
        study.edit(edits.set_contrast, "flair")
    study.edit(edits.set_contrast, "MPRAGE")
    assert intake.restated(study.state, find_cohort([scans]), None, None) == study.state


@pytest.mark.parametrize("seed", range(10))
def test_no_series_of_swaps_loses_a_file_or_what_it_was_drawn_on(tmp_path, seed):
    chance, contrasts = random.Random(seed), ["T1w", "T2w", "FLAIR", "CT"]
    for name in contrasts:
        (tmp_path / name).touch()
    subjects = []
    for n in range(6):
        others = [name for name in contrasts[1:] if n < 2 or chance.random() < 0.7]
        files = {name: str(tmp_path / name) for name in others}
        subjects.append(Subject(f"s{n}", str(tmp_path / "T1w"), "seg", contrasts=files))
    state = State("s", subjects=tuple(subjects))
    for name in chance.choices(contrasts, k=6):
        state = edits.configure(state, drive=name)
        for subject in state.included:
            assert Path(subject.image).name == name
            assert subject.drawn_on.get("segmentation", name) == "T1w"
        assert all(Path(p).name == n for s in state.subjects for n, p in s.contrasts.items())
    state = edits.configure(state, drive="T1w")
    assert [replace(subject, excluded=False) for subject in state.subjects] == subjects


@pytest.mark.slow
def test_a_segmentation_follows_its_scan_to_a_driver_that_lies_otherwise(tmp_path):
    template, chance = anatomy.load_anatomy(), np.random.default_rng(0)
    shape = anatomy.draw_shape(template, chance)
    t1, regions = anatomy.simulate(template, shape, 0.8, 3.0, chance)
    t2, _ = anatomy.simulate(template, shape, 0.8, 3.0, chance, "T2w")
    moved = np.linalg.matrix_power(anatomy.draw_movement(chance), 3)
    t1.save(tmp_path / "t1.nii")
    regions.save(tmp_path / "seg.nii")
    Image(t2.data, moved @ t2.affine).save(tmp_path / "t2.nii")
    Image(chance.random(t2.shape), t2.affine).save(tmp_path / "noise.nii")
    t1, t2, seg, noise = (str(tmp_path / f"{name}.nii") for name in ("t1", "t2", "seg", "noise"))
    state = State("s", subjects=(Subject("a", t1, seg, contrasts={"T2w": t2, "CT": noise}),))

    def drawing(state):
        files = Record(tmp_path, False).sources(state.subjects)["a"]
        return read_drawing(files["segmentation"], files["image"].value).data

    driven, inside = edits.configure(state, drive="T2w"), regions.data > 0
    by_header = replace(driven, subjects=(replace(driven.subjects[0], drawn_on={}),))
    assert (drawing(by_header) == regions.data)[inside].mean() < 0.7
    assert (drawing(driven) == regions.data)[inside].mean() > 0.99
    with pytest.raises(InputError, match=r"seg.nii was drawn on .*t1.nii, which does not align"):
        drawing(edits.configure(state, drive="CT"))


@pytest.mark.slow
def test_the_command_line_builds_with_either_contrast_and_tells_of_them(tmp_path, capsys):
    for n, name in enumerate(["P1/visit1", "P1/visit2", "P2/visit1", "P3/visit1"]):
        image, _ = phantom(2, 40, 0.7 + 0.3 * n, n)
        image.data[...] *= np.random.default_rng(n).normal(1, 0.01, image.shape)
        image.save(tmp_path / "in" / name / "t1.nii")
        bright = np.where(image.data > 0, 1.2 * image.data.max() - image.data, 0)
        Image(bright, image.affine).save(tmp_path / "in" / name / "t2.nii")
    folder = tmp_path / "study"
    build = ["build", tmp_path / "in", "-o", folder, "--clusters=1", "--no-atlases"]
    assert run([*build, "--drive=t2"]) == run([*build, "--drive=t1"]) == 0
    before = cache_files(folder)
    assert run(["build", "-o", folder, "--no-atlases", "--drive=T2w"]) == run(build) == 0
    assert not made_since(before, folder).keys() & {"prepared", "scan"}
    assert run(["labels", "assign", folder, "ill", "P1_visit2", "--person"]) == 0
    assert run(["labels", "assign", folder, "well", "P2"]) == run(["info", folder]) == 0
    printed = capsys.readouterr()
    assert "Contrasts: T2w (drives the map), T1w (4)" in printed.out
    assert "Labels: ill (2), well (1)" in printed.out
    assert "without times" in printed.out
    assert "Files have changed" not in printed.err
