import os
from pathlib import Path

import pytest
import requests
from filelock import FileLock
from hypothesis import settings

import atlasmith

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SLOW_FOLDERS = {"installation", "viewer", "window"}


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that are marked long")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests of real scans, of the installation and of the window are slow without being marked."""
    for item in items:
        if "data" in item.fixturenames or item.path.parent.name in SLOW_FOLDERS:
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("long") and not config.getoption("--long"):
            item.add_marker(pytest.mark.skip(reason="It takes long; run it with --long."))


@pytest.fixture(scope="session", autouse=True)
def _offline(tmp_path_factory):
    """No test downloads a template, or touches the user's own TemplateFlow folder."""

    def get(url, **_):
        raise requests.ConnectionError(url)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("no-templates")))
        patch.delenv("TEMPLATEFLOW_USE_DATALAD", raising=False)
        patch.setattr(requests, "get", get)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real scans: skips when none is named, and fails when it is not there."""
    named = os.environ.get("ATLASMITH_DATA")
    if not named:
        pytest.skip("set ATLASMITH_DATA to the folder of real scans")
    folder = Path(named).resolve()
    if not (folder / "oasis-slices" / "subjects.csv").is_file():
        pytest.fail(f"ATLASMITH_DATA names {folder}, which does not hold the real scans")
    return folder


@pytest.fixture(scope="session")
def slices_study(data, tmp_path_factory):
    """All 414 slices, mapped once for every worker of the run. Tests must not change it."""
    root = tmp_path_factory.getbasetemp()
    shared = root.parent if os.environ.get("PYTEST_XDIST_WORKER") else root
    folder = shared / "slices-study"
    with FileLock(shared / "slices-study.lock"):
        if not folder.exists():
            with atlasmith.Study.create(folder, [data / "oasis-slices" / "subjects.csv"]) as study:
                study.map()
    with atlasmith.Study.open(folder, read_only=True) as study:
        yield study


@pytest.fixture
def blank_plots(monkeypatch):
    """Plots are put together but not drawn, which is most of what a report or a page costs.

    For tests that write them many times over. Each kind of plot is drawn by its own tests.
    """
    from matplotlib.figure import Figure
    from PIL import Image

    def save(figure, file, **options):
        Image.new("L", (1, 1)).save(file, "PNG")

    monkeypatch.setattr(Figure, "savefig", save)
