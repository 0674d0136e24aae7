"""A person's visits belong together: in the table, the state file, the subjects and the seeds."""

import json
from dataclasses import replace

import pandas as pd
import pytest
from cohorts import write_subject

from atlasmith import Study
from atlasmith.study import edits, intake, statefile
from atlasmith.study.state import State, Subject


def table(*ids, **persons):
    return State(
        "visits", subjects=tuple(Subject(i, f"/{i}.nii", person=persons.get(i)) for i in ids)
    )


@pytest.mark.parametrize(
    ("id", "person"),
    [
        ("sub-01_ses-2", "sub-01"),
        ("sub-01_acq-fast_run-2_T1w", "sub-01"),
        ("leeds_sub-01_ses-2", "leeds_sub-01"),
        ("OASIS_OAS1_0061_MR2", "OAS1_0061"),
        ("OAS2_0002_MR3", "OAS2_0002"),
        ("OAS30001_MR_d0129", "OAS30001"),
        ("sub-OAS30001_sess-d0129", "sub-OAS30001"),
        ("sub-01", None),
        ("sub-control_01", None),
        ("IXI002-Guys-0828", None),
    ],
)
def test_an_id_names_its_person(id, person):
    assert Subject(id, "/scan.nii").person == person


def test_persons_are_numbered_over_the_included_subjects():
    state = table("a", "sub-1_ses-1", "b", "sub-1_ses-2", "c", a="p", c="p")
    assert state.persons.tolist() == [0, 1, 2, 1, 0]
    assert state.has_visits
    fewer = edits.exclude(state, ["a", "sub-1_ses-2"])
    assert fewer.persons.tolist() == [0, 1, 2]
    assert not fewer.has_visits


@pytest.mark.parametrize("given", [{}, {"a": "sub-1"}])
def test_persons_are_saved_whether_or_not_the_ids_show_them(tmp_path, given):
    state = table("a", "sub-1_ses-1", "sub-1_ses-2", **given)
    text = statefile.StateWriter(tmp_path).encode(state)
    assert statefile.decode(text, tmp_path / "study.json").state.persons.tolist() == (
        [0, 0, 0] if given else [0, 1, 1]
    )


def test_a_person_column_is_text_and_no_covariate(tmp_path):
    (tmp_path / "who.csv").write_text("id,Person,age\na,1.1,5\nb,1.10,6\nc,1.1,7\nd,,8\n")
    state = table("a", "b", "c", "d", d="kept")
    state = intake.take_in(state, intake.about_subjects(state, tmp_path / "who.csv"))
    assert [subject.person for subject in state.subjects] == ["1.1", "1.10", "1.1", "kept"]
    assert state.covariates == ("age",)


def test_the_person_column_of_a_format_1_study_counts(tmp_path):
    rows = [{"id": id, "image": id, "covariates": {"person": 7.0 + (id > "b")}} for id in "abc"]
    saved = {"format": statefile.FORMAT, "version": 1, "name": "old", "kind": "scans"}
    state = statefile.decode(
        json.dumps(saved | {"subjects": rows}).encode(), tmp_path / "s.json"
    ).state
    assert [subject.person for subject in state.subjects] == ["7", "7", "8"]


@pytest.mark.parametrize("seed", range(5))
def test_seeds_label_each_person_once(seed):
    state = table(*(f"sub-{person}_ses-{visit}" for person in range(6) for visit in range(4)))
    aged = (replace(one, covariates={"visit": float(one.id[-1])}) for one in state.subjects)
    groups = {"early": (0, 2), "late": (2, 4)}
    state = edits.seed_labels(edits.update_subjects(state, aged), "visit", groups, 4, seed)
    assert sorted(id[4] for id in state.assignments) == list("012345")
    assert list(state.assignments.values()).count("early") == 4


@pytest.mark.slow
def test_persons_found_the_reference_once_and_are_exported(tmp_path):
    rows = ["id,image,person"]
    for n, person in enumerate(["ann", "ann", "ann", "bo", "bo", ""]):
        write_subject(tmp_path, f"s{n}", 0.6 + 0.1 * n, seed=n, size=48)
        rows.append(f"s{n},s{n}.nii.gz,{person}")
    (tmp_path / "table.csv").write_text("\n".join(rows))
    with Study.create(tmp_path / "s", tmp_path / "table.csv", quality="fast", clusters=1) as study:
        study.export(tmp_path / "out")
    assert set(study.state.reference) == {
        "s0",
        "s3",
        "s5",
    }
    exported = pd.read_table(tmp_path / "out" / "participants.tsv")
    assert exported.person.tolist() == ["ann", "ann", "ann", "bo", "bo", "s5"]


def test_file_names_show_visits_that_a_tables_ids_hide(tmp_path):
    names = ["a/sub-1_ses-1", "a/sub-1_ses-2", "a/sub-2_ses-1", "b/sub-2_ses-1"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_subject(tmp_path, name, 1.0, seed=names.index(name), size=48)
    rows = "".join(f"scan{n},{name}.nii.gz\n" for n, name in enumerate(names))
    (tmp_path / "table.csv").write_text("id,image\n" + rows)
    state = intake.take_in(State("visits"), intake.as_cohort(tmp_path / "table.csv"))
    assert [subject.person for subject in state.subjects] == ["sub-1", "sub-1", None, None]
