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


def test_the_installation_prefers_a_wheel_to_a_newer_release_without(start, tmp_path, monkeypatch):
    commands = []
    monkeypatch.setattr(start, "ENVIRONMENT", tmp_path)
    monkeypatch.setattr(start, "require", lambda step, command: commands.append(command))
    start.install_project(testing=False)
    assert "--prefer-binary" in commands[-1]


# A project that passes every check, and for each check a file that fails it alone.
PROJECT = {
    "pyproject.toml": """
[tool.mypy]
files = ["sample"]
[tool.importlinter]
root_packages = ["sample"]
[[tool.importlinter.contracts]]
name = "The study needs nothing"
type = "forbidden"
source_modules = ["sample.study"]
forbidden_modules = ["sample.window"]
""",
    "sample/__init__.py": "",
    "sample/window.py": "",
    "sample/study/__init__.py": "",
    "kernels.py": "",
    "packaging/check_wheel.py": "",
    "test_it.py": "def test_it():\n    assert True\n",
}
FAULTS = {
    "Kernels": {"kernels.py": "raise SystemExit(1)\n"},
    "Types": {"sample/typed.py": 'x: int = "one"\n'},
    "Lint": {"untidy.py": "import os\n"},
    "Format": {"cramped.py": "x=1\n"},
    "Import rules": {"sample/study/a.py": "from sample import window\n\nprint(window)\n"},
    "Types on Windows": {"sample/forking.py": "import os\n\nos.fork()\n"},
    "Types on macOS": {
        "sample/mac.py": 'import sys\n\nif sys.platform == "darwin":\n    x: int = ""\n'
    },
    "Wheel": {"packaging/check_wheel.py": "raise SystemExit(1)\n"},
    "Tests": {"test_it.py": "def test_it():\n    raise AssertionError\n"},
}


@pytest.fixture(scope="module")
def known_types(tmp_path_factory):
    """mypy's cache, which spares reading the standard library for each case."""
    return tmp_path_factory.mktemp("mypy")


@pytest.mark.parametrize(
    "faults",
    [[], ["Lint", "Types on Windows", "Types on macOS"], ["Tests"], list(FAULTS)],
    ids=["none", "lint and systems", "tests", "all"],
)
def test_each_check_finds_its_fault_and_any_one_fails_the_run(
    start, tmp_path, monkeypatch, capsys, known_types, faults
):
    shutil.copytree(known_types, tmp_path / ".mypy_cache")
    for files in (PROJECT, *(FAULTS[name] for name in faults)):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
    monkeypatch.setattr(start, "ROOT", tmp_path)
    monkeypatch.setattr(start, "PYTHON", sys.executable)
    monkeypatch.setattr(start, "SCRIPTS", Path(sys.executable).parent)
    monkeypatch.setattr(start, "COMPILE", [sys.executable, "kernels.py"])
    monkeypatch.setattr(start, "on_virtual_screen", lambda command: command)
    for name in (
        "PYTHONPATH",
        "QT_QPA_PLATFORM",
        "OPENBLAS_NUM_THREADS",
        "PYTHONDONTWRITEBYTECODE",
    ):
        monkeypatch.setenv(name, "")  # so that it is put back afterwards
        monkeypatch.delenv(name)
    assert start.run_checks(["-n", "0"]) == int(bool(faults))
    if not faults:
        shutil.copytree(tmp_path / ".mypy_cache", known_types, dirs_exist_ok=True)
    lines = [line.removeprefix("==> ") for line in capsys.readouterr().err.splitlines()]
    assert {line.partition(" in ")[0] for line in lines[1:-1]} == {
        f"{name}: {'FAILED' if name in faults else 'passed'}" for name in FAULTS
    }
    assert lines[-1] == ("Failed: " + ", ".join(faults) if faults else "All checks passed")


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
