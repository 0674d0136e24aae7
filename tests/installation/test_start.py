import configparser
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGING = Path(__file__).parents[2] / "packaging"


@pytest.fixture
def start():
    spec = importlib.util.spec_from_file_location("start", PACKAGING / "start.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.skipif(not shutil.which("dpkg-query"), reason="only Debian has these packages")
def test_without_rights_the_missing_libraries_are_one_line_to_copy(start, monkeypatch, capsys):
    missing = start.missing_packages(["dpkg", "awk", "libnonesuch0"])  # awk is only ever provided
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setenv("PATH", "")
    start.install_packages(missing)
    assert capsys.readouterr().err.splitlines()[-1].strip() == (
        "sudo apt-get update && sudo apt-get install -y --no-install-recommends libnonesuch0"
    )


@pytest.mark.parametrize("failing", ["nothing", "ruff", "mypy", "check_wheel", "pytest"])
def test_any_one_failing_check_fails_the_run_and_the_others_still_run(start, monkeypatch, failing):
    ran = []

    def pretend(command, **options):
        ran.append(" ".join(command[1:]))
        words = [Path(word).stem for word in command]
        return subprocess.CompletedProcess(command, int(failing in words), "")

    monkeypatch.setattr(subprocess, "run", pretend)
    monkeypatch.setattr(os, "environ", {"DISPLAY": "any"})
    assert start.run_checks([]) == int(failing != "nothing")
    assert len(ran) == 7 and "pytest" in ran[-1]


@pytest.mark.skipif(sys.platform != "linux", reason="desktop entries are for Linux")
def test_the_menu_entry_starts_the_application_from_a_folder_with_an_awkward_name(tmp_path):
    folder = shutil.copytree(PACKAGING / "standalone", tmp_path / "my 100% é folder")
    (folder / "atlasmith.svg").write_text("<svg/>")
    env = {**os.environ, "XDG_DATA_HOME": str(tmp_path / "data")}
    subprocess.run(["sh", folder / "add-to-menu.sh"], env=env, check=True)
    entry = configparser.ConfigParser()
    entry.read(tmp_path / "data/applications/atlasmith.desktop", "utf-8")
    command = entry.get("Desktop Entry", "Exec", raw=True).replace("%%", "%")
    assert shlex.split(command) == [str(folder / "atlasmith"), "%f"]
    assert list(tmp_path.glob(f"data/icons/**/{entry['Desktop Entry']['Icon']}.svg"))
