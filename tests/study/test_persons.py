"""A person's visits belong together: in the table, the state file, the founders and the seeds."""

import json

import pytest

from atlasmith.study import edits, statefile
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


@pytest.mark.parametrize(("given", "version"), [({}, 1), ({"a": "sub-1"}, 2)])
def test_only_persons_that_the_ids_do_not_show_need_format_2(tmp_path, given, version):
    state = table("a", "sub-1_ses-1", "sub-1_ses-2", **given)
    state = edits.configure(state, n4=False, **statefile.OFF)
    text = statefile.StateWriter(tmp_path).encode(state)
    assert json.loads(text)["version"] == version
    assert statefile.decode(text, tmp_path / "study.json").persons.tolist() == (
        [0, 0, 0] if given else [0, 1, 1]
    )
