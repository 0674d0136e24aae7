"""Windows' shells expand no wildcards, and give redirected output a code page."""

import io
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from cohorts import write_subject

from atlasmith import Study
from atlasmith_app.cli import main, program

STATE = Path(__file__).parents[1] / "study" / "version-1.json"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A study in the working directory, with the program taking itself to be on Windows."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(program, "sys", SimpleNamespace(platform="win32"))
    Path("study").mkdir()
    shutil.copy(STATE, "study/study.json")
    return Path("study")


def test_wildcards_give_the_matching_scans_and_brackets_are_letters(study):
    (scans := Path("scans [2]")).mkdir()
    for seed, name in enumerate(["b1", "a1", "a2"]):
        write_subject(scans, name, 0.3, seed)
    shutil.rmtree(study)
    Study.create(study, [scans / "a1.nii.gz", scans / "b1.nii.gz"]).close()
    assert main(["subjects", "add", "st*", "scans [2]/?2.nii.gz"]) == 0
    with Study.open(study) as opened:
        assert [subject.id for subject in opened.state.subjects] == ["a1", "b1", "a2"]


def test_a_wildcard_in_a_name_stays_and_one_path_cannot_be_several(study, capsys):
    assert main(["labels", "rename", "study", "young", "*"]) == 0
    with Study.open(study) as opened:
        assert opened.state.assignments["01"] == "*"
    shutil.copytree(study, "study2")
    assert main(["info", "st*"]) == 2
    assert "matches 2 paths" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("asked", "expected"), [("", "возраст".encode()), ("cp1252", ascii("возраст")[1:-1].encode())]
)
def test_cyrillic_is_printed_to_a_file_opened_in_cp1252(study, monkeypatch, asked, expected):
    assert main(["labels", "rename", "study", "young", "возраст"]) == 0
    monkeypatch.setenv("PYTHONIOENCODING", asked)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file := io.BytesIO(), "cp1252"))
    assert main(["info", "study"]) == 0
    sys.stdout.flush()
    assert expected in file.getvalue()
