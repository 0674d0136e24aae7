"""The real window, as the program sets it up, for scripts that measure or photograph it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PyQt6.QtCore import QEvent
from PyQt6.QtWidgets import QApplication

from atlasmith_app.gui.tools.application import make_window, responsive_interpreter
from atlasmith_app.gui.widgets.preferences import Preferences
from atlasmith_app.gui.window.window import Window

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import window_driver as user

__all__ = ["open_window", "user"]

_applications: list[object] = []


@contextmanager
def open_window(work: Path, width: int = 1920, height: int = 1080) -> Iterator[Window]:
    """A window with preferences of its own. An error in it is raised when the block ends."""
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise SystemExit('This needs a display: run it under xvfb-run -s "-screen 0 1920x1080x24".')
    _applications.append(QApplication.instance() or QApplication(["atlasmith"]))
    window, errors, hook = make_window(Preferences(work / "window.ini")), [], sys.excepthook
    window.model.failed.connect(errors.append)
    sys.excepthook = lambda kind, error, trace: errors.append(error)
    try:
        with responsive_interpreter():
            window.setGeometry(0, 0, width, height)
            window.show()
            user.activate(window)
            yield window
    finally:
        window.model.open(None)
        window.close()
        window.deleteLater()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        sys.excepthook = hook
    if errors:
        raise errors[0]
