import atexit
import os
import shutil
import subprocess
import threading

import pytest


def pytest_collection_finish(session):
    """Give this process a screen of its own: windows on a shared one steal each other's keys."""
    wanted = any("qapp" in item.fixturenames for item in session.items)
    if not wanted or not shutil.which("Xvfb"):
        return
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1920x1080x24", "-terminate"]
    server = subprocess.Popen(
        [*command, "-nolisten", "tcp"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    with server.stdout:
        number = int(server.stdout.readline())
    os.environ.update(DISPLAY=f":{number}", QT_QPA_PLATFORM="xcb")
    os.environ.pop("WAYLAND_DISPLAY", None)
    atexit.register(_stop_if_unused, server)


def _stop_if_unused(server):
    """A server that Qt has connected to ends by itself, after Qt."""
    if not _connected:
        server.terminate()


_connected = []


@pytest.fixture(scope="session")
def qapp(qapp):
    from PyQt6.QtCore import Qt

    _connected.append(qapp)
    qapp.setAttribute(Qt.ApplicationAttribute.AA_DontUseNativeDialogs)
    return qapp


def _threads():
    """The engine's pool for slabs lives as long as the process; any other thread must end."""
    return {thread for thread in threading.enumerate() if "atlasmith-slab" not in thread.name}


@pytest.fixture
def new_window(qapp, qtbot, tmp_path):
    """Makes windows that share their preferences, as one user's do.

    The test fails on an exception in a slot or a job, and on a thread that outlives its window.
    """
    from PyQt6.QtCore import QEvent
    from window_driver import activate

    from atlasmith.core.errors import AtlasmithError
    from atlasmith_app.gui.tools.application import make_window, responsive_interpreter
    from atlasmith_app.gui.widgets.preferences import Preferences

    windows, errors, before = [], [], _threads()

    def make():
        preferences = Preferences(tmp_path / "window.ini")
        preferences.remember("studies", str(tmp_path / "studies"))
        windows.append(window := make_window(preferences))
        window.model.failed.connect(errors.append)
        if preferences.layout("geometry").isEmpty():
            window.setGeometry(0, 0, 1366, 768)
        window.show()
        activate(window)
        return window

    make.errors = errors
    with qtbot.captureExceptions() as raised, responsive_interpreter():
        yield make
        for window in windows:
            window.model.open(None)
            assert window.close()
            window.deleteLater()
        qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    for error in [*errors, *(error for _, error, _ in raised)]:
        if error not in errors or not isinstance(error, AtlasmithError):
            raise error
    assert not _threads() - before, "a thread outlived the window"


@pytest.fixture
def window(new_window):
    return new_window()


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Twelve slices: s00 to s05 young with small ventricles, s06 to s11 old with large ones."""
    from phantoms import phantom

    folder = tmp_path_factory.mktemp("cohort")
    (folder / "scans").mkdir()
    lines = ["id,age,sex"]
    for n in range(12):
        old = n >= 6
        image, segmentation = phantom(2, 40, (1.75 if old else 0.7) + 0.03 * (n % 6), seed=n)
        image.save(folder / "scans" / f"s{n:02}_T1w.nii.gz")
        segmentation.save(folder / "scans" / f"s{n:02}_dseg.nii.gz")
        lines.append(f"s{n:02},{(70 if old else 20) + 2 * (n % 6)},{'FM'[n % 2]}")
    (folder / "people.csv").write_text("\n".join(lines))
    return folder


@pytest.fixture(scope="session")
def _built(cohort, tmp_path_factory):
    from atlasmith import Study

    folder = tmp_path_factory.mktemp("built") / "slices"
    settings = {"clusters": 2, "neighbours": 4, "quality": "fast"}
    with Study.create(folder, cohort / "scans", table=cohort / "people.csv", **settings) as study:
        study.build()
    return folder


@pytest.fixture
def built(_built, tmp_path):
    """The folder of a study of `cohort`, with two finished atlases."""
    return shutil.copytree(_built, tmp_path / "slices")


@pytest.fixture
def opened(window, built):
    """The window, at rest on that study."""
    from window_driver import open_study

    open_study(window, built)
    return window
