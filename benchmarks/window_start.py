"""Starts the program on a built study, prints the time at which it is on screen, and quits."""

import sys
import time
from pathlib import Path

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QApplication

from atlasmith_app import gui


def look() -> None:
    for window in QApplication.topLevelWidgets():
        cards = window.cards.cards if hasattr(window, "cards") else []
        if cards and window.viewer.scene and all(card.picture for card in cards):
            timer.stop()
            QApplication.processEvents()
            print(time.time())
            window.close()


if __name__ == "__main__":
    application, timer = QApplication(["atlasmith"]), QTimer()
    timer.timeout.connect(look)
    timer.start(10)
    gui.run(Path(sys.argv[1]))
