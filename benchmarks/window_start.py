"""Starts the program on a built study, prints the time at which it is on screen, and quits."""

import sys
import tempfile
import time
from pathlib import Path

from PyQt6.QtWidgets import QApplication

from benchmarks.screen import open_window, user

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, open_window(Path(work)) as window:
        user.open_study(window, sys.argv[1], finished=False)
        user.wait_for(lambda: window.viewer.scene and all(c.picture for c in window.cards.cards))
        QApplication.processEvents()
        print(time.time())
