"""Windows' access lists, and drives that cannot lock or flush."""

import errno
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

import numba
import pytest

from atlasmith import InputError, Study
from atlasmith.core import compiled, filesystem
from atlasmith.core.files import atomic_folder
from atlasmith.study.store import ReadOnlyStudy

STATE = Path(__file__).parents[1] / "study" / "version-1.json"
fcntl = pytest.importorskip("fcntl", reason="the imitations are made of POSIX calls")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "study").mkdir()
    shutil.copy(STATE, tmp_path / "study/study.json")
    return tmp_path / "study"


def failing(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_study_in_a_closed_folder_is_read_only_and_caches_elsewhere(folder, closed):
    closed.append(folder)
    with Study.open(folder) as study:
        assert "read-only" in study.read_only
        assert not study._cache.folder.is_relative_to(folder)
    assert [path.name for path in folder.iterdir()] == ["study.json"]


def test_an_open_folder_inside_a_closed_one_takes_an_export(tmp_path, closed):
    (tmp_path / "mine").mkdir()
    closed.append(tmp_path)
    with atomic_folder(tmp_path / "mine") as draft:
        (draft / "a").write_text("new")
    assert [path.name for path in (tmp_path / "mine").iterdir()] == ["a"]


def test_scans_in_a_folder_that_cannot_be_listed_are_refused_for_that(tmp_path, monkeypatch):
    (tmp_path / "scans").mkdir()
    scandir = os.scandir
    monkeypatch.setattr(
        os, "scandir", lambda p: failing(errno.EACCES)() if Path(p).name == "scans" else scandir(p)
    )
    with pytest.raises(InputError, match="may not be read"):
        Study.create(tmp_path / "study", tmp_path / "scans")


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is moved as on Linux")
@pytest.mark.parametrize("shut", range(4))
def test_numba_gets_the_first_open_folder_and_tries_no_closed_one(
    tmp_path, closed, monkeypatch, shut
):
    places = [tmp_path / "named", tmp_path / "code/__pycache__", tmp_path / "user/numba"]
    for place in places:
        place.mkdir(parents=True)
    closed += places[:shut]
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(places[0]))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    tried = []  # On Windows, a temporary file in a closed folder takes hours to fail.
    temporary = tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: tried.append(dir) or temporary())
    (source := tmp_path / "code/sample.py").write_text("def one(): return 1")
    exec(compile(source.read_text(), source, "exec"), names := {"__name__": "sample"})
    kept = compiled.kernel(names["one"]).stats.cache_path
    assert tried == ([] if shut == 3 else [kept])
    assert kept is None if shut == 3 else Path(kept).is_relative_to(places[shut])
    assert str(places[0]) == numba.config.CACHE_DIR


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOTSUP], ids=errno.errorcode.get)
def test_without_locks_a_study_is_saved_and_a_second_writer_is_still_noticed(
    folder, monkeypatch, number
):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    with Study.open(folder) as first, Study.open(folder) as second:
        assert "no locks" in first.notes[0]
        first.label(["01"], "first")
        with pytest.raises(ReadOnlyStudy, match="Open it again"):
            second.label(["01"], "second")
    with Study.open(folder) as third:
        assert third.state.assignments["01"] == "first"


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS has a stronger call")
def test_a_save_flushes_the_file_before_it_is_renamed_and_the_folder_after(folder, monkeypatch):
    flushed = []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        flushed.append((is_folder, b"fresh" in (folder / "study.json").read_bytes()))
        failing(errno.EINVAL)()  # as some network drives answer

    monkeypatch.setattr(os, "fsync", fsync)
    with Study.open(folder) as study:
        study.label(["01"], "fresh")
    assert flushed == [(False, False), (True, True)]


def test_macos_is_asked_to_empty_the_drives_own_cache(monkeypatch):
    asked = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda *arguments: asked.append(arguments))
    filesystem.flush_file(7)
    assert asked == [(7, 51)]
