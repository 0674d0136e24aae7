"""Contrasts and visits in the state file, and the way there from format 1."""

import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest
from cohorts import cache_files, made_since
from folders import lay_out

from atlasmith import Study
from atlasmith.study import edits, intake, statefile
from atlasmith.study.state import Settings, State, Subject

RELEASED = Path(__file__).parents[1] / "released" / "studies" / "slices.zip"
FIELDS = {
    "contrasts": {"contrasts": {"FLAIR": "flair.nii"}},
    "time": {"time": 0.0},
    "person": {"person": "ann"},
    "drawn_on": {"contrasts": {"T1w": "t1.nii"}, "mask": "m.nii", "drawn_on": {"mask": "T1w"}},
}


def encoded(folder, fields):
    subject = Subject("a", "a.nii", **fields)
    subject = subject.with_files({role: str(folder / p) for role, p in subject.files.items()})
    state = State("s", subjects=(subject,), settings=Settings(**statefile.FORMAT_1_SETTINGS))
    return state, statefile.StateWriter(folder).encode(state)


@pytest.mark.parametrize("name", FIELDS)
def test_each_field_is_saved(tmp_path, name):
    state, text = encoded(tmp_path, FIELDS[name])
    assert statefile.decode(text, tmp_path / "study.json").state == state


@pytest.mark.parametrize(
    "damage",
    [
        {"time": "soon"},
        {"time": float("nan")},
        {"contrasts": {"../x": "a.nii"}},
        {"contrasts": ["a.nii"]},
        {"drawn_on": {"mask": "T2w"}},
    ],
)
def test_a_damaged_field_is_noticed(tmp_path, damage):
    fields = json.loads(encoded(tmp_path, FIELDS["drawn_on"])[1])
    fields["subjects"][0] |= damage
    with pytest.raises(statefile.DamagedState):
        statefile.decode(json.dumps(fields).encode(), tmp_path / "study.json")


def test_contrasts_move_with_their_study(tmp_path):
    files = [
        f"P{p}/{date}/{c}.nii"
        for p in "12"
        for date in ("20200101", "20210101")
        for c in ("t1", "t2")
    ]
    scans = lay_out(tmp_path / "here/in", files)
    with Study.create(tmp_path / "here/study", scans, drive="T2w") as study:
        before = repr(study.state)
    shutil.move(tmp_path / "here", tmp_path / "there")
    with Study.open(tmp_path / "there/study") as study:
        assert repr(study.state) == before.replace(str(tmp_path / "here"), str(tmp_path / "there"))
        assert study.check_files().missing == ()
        assert study.state.subjects[1].time == pytest.approx(2021, abs=0.01)


def test_a_released_study_takes_contrasts_and_keeps_all_it_had(tmp_path):
    with zipfile.ZipFile(RELEASED) as archive:
        archive.extractall(tmp_path)
    folder = tmp_path / "study"
    results = cache_files(folder)
    with Study.open(folder) as study:
        old, embedding = study.state, study.map().embedding
        first, second = (subject.id for subject in old.included[:2])
        lay_out(tmp_path, "t2.nii", t_csv=f"id,T2w,time\n{first},t2.nii,0\n{second},,1.5")
        described = intake.about_subjects(old, tmp_path / "t.csv")
        study.edit(intake.take_in, described)
    with Study.open(folder) as study:
        new = study.state
        assert (new.contrasts, new.subject(second).time) == (("T1w", "T2w"), 1.5)
        assert (study.map().embedding == embedding).all()
    checks = {"examined", "evidence", "repeats"}  # The release did not have these.
    assert made_since(results, folder).keys() <= {"contrast", "contrast_fit", *checks}
    assert replace(edits.configure(new, drive=None), subjects=old.subjects) == old
    for was, now in zip(old.subjects, new.subjects, strict=True):
        assert was.covariates.items() <= now.covariates.items()
        assert replace(now, contrasts={}, time=None, covariates=was.covariates) == was
