import subprocess
import sys

import pytest

from atlasmith import InputError
from atlasmith.core.files import atomic_folder

# Replaces the folder's two files, and dies without clearing up at the given rename.
KILLED = """
import os, pathlib, sys
from atlasmith.core.files import atomic_folder
left, rename = [int(sys.argv[2])], pathlib.Path.rename
def dying(self, target):
    left[0] -= 1
    return rename(self, target) if left[0] >= 0 else os._exit(9)
pathlib.Path.rename = dying
with atomic_folder(sys.argv[1], overwrite=True) as draft:
    for name in "ab":
        (draft / name).write_text("new")
"""


def fill(folder, text, names="ab"):
    folder.mkdir(exist_ok=True)
    for name in names:
        (folder / name).write_text(text)


def texts(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(("names", "renames"), [("ab", 0), ("ab", 1), ("abc", 1), ("abc", 3)])
def test_after_a_kill_the_next_attempt_finds_one_whole_result(tmp_path, names, renames):
    fill(tmp_path / "out", "old", names)
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "out", str(renames)])
    assert killed.returncode == 9
    with pytest.raises(InputError, match="not empty"), atomic_folder(tmp_path / "out"):
        pass
    found = texts(tmp_path / "out")
    assert (sorted(found), found["a"]) == (list(names), found["b"])
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_the_working_directory_is_filled_where_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inode = tmp_path.stat().st_ino
    with atomic_folder(".") as draft:
        fill(draft, "new")
    assert (tmp_path.stat().st_ino, texts(tmp_path)) == (inode, {"a": "new", "b": "new"})
