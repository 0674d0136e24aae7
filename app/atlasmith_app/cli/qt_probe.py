"""Finds out whether a window can open. Qt aborts when it cannot, so a child process tries."""

from __future__ import annotations

import os
import subprocess
import sys

from atlasmith.core.child import start_child
from atlasmith.core.errors import AtlasmithError


def has_display() -> bool:
    named = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    return sys.platform != "linux" or any(os.environ.get(name) for name in named)


def probe_qt() -> str:
    """Qt's version and platform; AtlasmithError, with Qt's own complaint, if it does not start."""
    with start_child(__name__, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            answer, complaint = child.communicate(timeout=60)
        except subprocess.TimeoutExpired:
            child.kill()
            raise AtlasmithError("Qt did not start within a minute.") from None
    if child.returncode:
        lines = complaint.strip().splitlines() or [f"Qt ended with status {child.returncode}."]
        raise AtlasmithError(lines[-1] if lines[0].startswith("Traceback") else lines[0])
    return answer.strip()


if __name__ == "__main__":
    from PyQt6.QtCore import qVersion
    from PyQt6.QtWidgets import QApplication

    application = QApplication([])
    print(f"Qt {qVersion()} on {application.platformName()}")
