"""Nothing is lost: damage, a full disk, other programs, and moving house."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from cohorts import cache_files, made_since
from hypothesis import given, settings
from hypothesis import strategies as st
from phantoms import phantom

from atlasmith import AtlasmithError, InputError, Study
from atlasmith.study.state import ClusterEdit, Settings
from atlasmith.study.statefile import FORMAT_1_SETTINGS, DamagedState, decode
from atlasmith.study.store import ReadOnlyStudy

HERE = Path(__file__).parent
VERSION_1 = (HERE / "version-1.json").read_bytes()


def test_a_state_file_of_version_1_always_opens(tmp_path):
    (tmp_path / "study.json").write_bytes(VERSION_1)
    with Study.open(tmp_path) as study:
        state = study.state
    assert (state.name, state.modality, state.simulated) == ("Ageing", "T2w", True)
    assert state.settings == Settings(
        2, 7, "all-pairs", "median", "equal", "best", "rigid", True, **FORMAT_1_SETTINGS
    )
    assert state.assignments == {"01": "young", "02": "âgé"}
    assert state.label("âgé").color == "#e69f00"
    assert state.cluster_edits[1] == ClusterEdit("move", ("split:1",), ("03",))
    assert (state.cluster_names, state.regions[0].id) == ({"split:1": "youngest"}, 17)
    first, second = state.included
    assert first.covariates == {"age": 21, "sex": "F", "score": None}
    assert Path(first.mask) == tmp_path / "scans/01_mask.nii.gz"
    assert Path(second.image).as_posix().endswith("/data/ageing/raw/02.nii.gz")


def test_an_older_study_is_left_as_it_is_until_its_first_edit(tmp_path):
    (tmp_path / "study.json").write_bytes(VERSION_1)
    with Study.open(tmp_path) as study:
        assert (tmp_path / "study.json").read_bytes() == VERSION_1
        study.label(["01"], "other")
        state = study.state
    assert json.loads((tmp_path / "study.json").read_text("utf-8"))["version"] == 3
    with Study.open(tmp_path) as study:
        assert study.state == state


def test_a_newer_format_is_explained_and_left_alone(home):
    newer = VERSION_1.replace(b'"version": 1', b'"version": 4')
    (home / "study/study.json").write_bytes(newer)
    with pytest.raises(InputError, match="newer Atlasmith"):
        Study.open(home / "study")
    assert (home / "study/study.json").read_bytes() == newer


@pytest.mark.parametrize(
    "damage", [b"", VERSION_1[:300], b"\0" * 99, b"[" * 99_999, None], ids=type
)
def test_a_damaged_state_file_gives_way_to_its_spare_with_the_last_label(home, damage):
    with Study.open(home / "study") as study:
        study.label(["s0"], "young")
    file = home / "study/study.json"
    file.unlink() if damage is None else file.write_bytes(damage)
    with Study.open(home / "study") as study:
        assert study.state.assignments == {"s0": "young"}
        assert "damaged" in study.notes[0]
    assert json.loads(file.read_bytes())["assignments"] == {"s0": "young"}
    assert damage is None or (home / "study/study.damaged.json").read_bytes() == damage


def test_a_damaged_spare_as_well_is_explained(home):
    for name in ("study.json", "study.spare.json"):
        (home / "study" / name).write_text("{")
    with pytest.raises(InputError, match=r"study\.json is damaged"):
        Study.open(home / "study")


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


@settings(max_examples=400)
@given(
    st.sampled_from(list(places(json.loads(VERSION_1)))[1:]),
    st.sampled_from([None, True, -1, 1e999, 10**400, "", "\0", "../x", [], [[]], {}, {"id": {}}]),
)
def test_any_value_anywhere_in_a_state_file_is_taken_or_refused_cleanly(place, value):
    fields = holder = json.loads(VERSION_1)
    for key in place[:-1]:
        holder = holder[key]
    holder[place[-1]] = value
    with suppress(DamagedState, InputError):
        state = decode(json.dumps(fields).encode(), HERE / "study.json").state
        assert all(isinstance(subject.id, str) for subject in state.subjects)
        assert {label.name for label in state.labels_in_use} <= set(state.assignments.values())


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["flipped", "cut short", "deleted", "record"])
def test_a_damaged_cache_mends_itself(home, same_results, damage):
    for path in home.glob("study/cache/*"):
        content = bytearray(path.read_bytes())
        content[-2] ^= 64
        if damage in ("flipped", "cut short"):
            path.write_bytes(content if damage == "flipped" else content[: len(content) // 2])
    if damage == "deleted":
        shutil.rmtree(home / "study/cache")
    if damage == "record":
        (home / "study/inputs.json").write_text('{"files": [1]}')
    with Study.open(home / "study") as study:
        same_results(study)


@contextmanager
def full_disk():
    """No file can grow past a few bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_is_explained_and_loses_nothing(study, same_results):
    study.label(["s0"], "saved")
    study.clear_cache()
    with pytest.raises(AtlasmithError, match="room"), full_disk():
        study.label(["s1"], "refused")
    with pytest.raises(AtlasmithError, match="Free some space"), full_disk():
        study.build()
    assert not [*study.folder.glob(".partial*"), *study.folder.glob("cache/*.part")]
    with Study.open(study.folder) as again:
        assert again.state.assignments == study.state.assignments == {"s0": "saved"}
    same_results(study)


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def test_a_read_only_study_is_shown_and_can_be_copied(home, same_results, monkeypatch):
    next(home.glob("study/cache/finished-*")).unlink()
    before, access = listing(home / "study"), os.access
    # Permissions do not bind an administrator, so the answer about them is what is changed.
    monkeypatch.setattr(
        os, "access", lambda p, m: not Path(p).is_relative_to(home / "study") and access(p, m)
    )
    with Study.open(home / "study") as study:
        study.build()
        same_results(study)
        with pytest.raises(ReadOnlyStudy, match="read-only"):
            study.label(["s0"], "young")
        with study.copy(home / "elsewhere/mine") as copy:
            copy.label(["s0"], "young")
            assert copy.check_files().missing == ()
            assert all(copy.cached_atlas(cluster) for cluster in copy.clusters())
    assert listing(home / "study") == before


def test_a_second_program_can_look_but_never_overwrites_the_firsts_labels(study, cli):
    with Study.open(study.folder) as second:
        assert len(second.clusters()) == 2
        with pytest.raises(ReadOnlyStudy, match="another window"):
            second.label(["s1"], "second")
        assert "another window" in cli("build", "-o", study.folder, status=1).err
        study.label(["s0"], "first")
        study.close()
        with pytest.raises(ReadOnlyStudy, match="Open it again"):
            second.label(["s1"], "second")
    with Study.open(study.folder) as third:
        assert third.state.assignments == {"s0": "first"}


def test_a_second_program_takes_over_when_the_first_leaves_without_a_change(study):
    with Study.open(study.folder) as second:
        study.close()
        second.label(["s1"], "second")
        assert second.read_only is None


@pytest.mark.parametrize("with_scans", [True, False])
def test_a_study_that_moved_finds_its_scans_and_computes_nothing(home, with_scans, same_results):
    with Study.open(home / "study") as study:
        study.configure(n4=None)
    if with_scans:
        folder = home.rename(home.with_name("新しい é")) / "study"
    else:
        folder = (home / "study").rename(home.with_name("alone"))
    before = cache_files(folder)
    with Study.open(folder) as study:
        assert study.check_files().missing == ()
        same_results(study)
        assert Path(study.state.subjects[0].image).is_relative_to(home.parent)
    assert not made_since(before, folder)


def test_scans_that_moved_are_missed_and_relinked_by_name_or_by_content(study, home, same_results):
    study.check_files()
    before = cache_files(study.folder)
    (home / "archive").mkdir()
    (home / "scans").rename(home / "archive/b")
    (home / "archive/a").mkdir()
    shutil.copy(home / "archive/b/s1.nii.gz", home / "archive/a/s0.nii.gz")
    assert len(study.check_files().missing) == 8
    same_results(study)
    with pytest.raises(InputError, match="none of the missing"):
        study.relink(study.folder)
    assert len(study.relink(home / "archive")) == 8
    assert Path(study.state.subject("s0").image) == home / "archive/b/s0.nii.gz"
    assert vars(study.check_files()) == {"missing": (), "changed": ()}
    study.build()
    assert not made_since(before, study.folder)


def test_links_in_a_colleagues_study_lead_no_writing_out_of_it(home):
    outside = home / "outside"
    shutil.move(home / "study/cache", outside)
    (home / "study/cache").symlink_to(outside)
    for name in (".lock", "study.spare.json", "inputs.json"):
        (outside / name).write_text("mine")
        (home / "study" / name).unlink(missing_ok=True)
        (home / "study" / name).symlink_to(outside / name)
    before = listing(outside)
    with Study.open(home / "study") as study:
        study.configure(clusters=1)
        study.build()
        study.clear_cache()
    assert listing(outside) == before


def test_clearing_the_cache_spares_files_that_are_not_results(study):
    (study.folder / "cache/notes.txt").write_text("mine")
    study.clear_cache()
    assert [path.name for path in (study.folder / "cache").iterdir()] == ["notes.txt"]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="each victim is forked from a warm process")
@pytest.mark.long
def test_fifty_kills_at_seeded_points_lose_nothing(tmp_path):
    done = subprocess.run(
        [sys.executable, HERE / "killing.py", tmp_path],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(HERE.parent), *sys.path])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"building": 32, "saving": 12, "exporting": 6}


def test_python_is_told_of_a_scan_that_an_import_leaves_out(tmp_path):
    for n in range(3):
        phantom(seed=n)[0].save(tmp_path / f"scans/s{n}.nii.gz")
    (tmp_path / "scans/s1.nii.gz").write_bytes(b"")
    with Study.create(tmp_path / "study", tmp_path / "scans", skip_bad=True) as study:
        assert [subject.id for subject in study.state.subjects] == ["s0", "s2"]
        assert any("s1.nii.gz is an empty file" in note for note in study.notes)
