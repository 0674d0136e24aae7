"""How many brains a second the viewer shows while the probe is dragged over the plot."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PyQt6.QtCore import QPoint, QPointF
from PyQt6.QtTest import QTest

from atlasmith import Study
from atlasmith.demo.cohort import make_study
from atlasmith_app.gui.tools.install import Explore
from atlasmith_app.gui.window.window import Window
from benchmarks.figures import Figure, data_folder
from benchmarks.screen import open_window, user

SECONDS = 6.0
_MOUSE_MS = 8


def run(work: Path) -> Iterator[Figure]:
    Study.create(work / "slices", data_folder() / "oasis-slices" / "subjects.csv").close()
    yield measure("the 414 slices", work / "slices", work)
    yield measure("the demo", make_study(work / "demo"), work)


def measure(name: str, study: Path, work: Path) -> Figure:
    """Map the study, stop the atlases' refinement, and drag the probe in a figure of eight."""
    with open_window(work) as window:
        user.open_study(window, study, finished=False)
        window.model.results.stop()
        window.model.study.preload()
        user.press(window, "P")
        user.settle(window)
        gaps = np.diff(_drag(window))
    note = f"painted at 1920x1080; the longest gap was {1000 * gaps.max():.0f} ms"
    return Figure(f"Morphing under the probe, {name}", 1 / gaps.mean(), "frames/s", ">= 10", note)


def _drag(window: Window) -> list[float]:
    """When the drag began, and when each new brain had been painted."""
    explore, canvas, screen = window.findChild(Explore), window.plot.canvas, window.windowHandle()
    centre, reach = explore.surface.points.mean(axis=0), 1.5 * explore.surface.points.std(axis=0)

    def place(turn: float) -> QPoint:
        point = centre + reach * np.sin([2 * np.pi * turn, 4 * np.pi * turn])
        pixel = canvas.mapFromScene(canvas.box.mapViewToScene(QPointF(*point)))
        return canvas.mapTo(window, pixel)

    def painted() -> None:
        window.viewer.views.repaint()
        times.append(time.perf_counter())

    explore.walk.arrived.connect(painted)
    QTest.mouseMove(screen, place(0))
    QTest.mousePress(screen, user.LEFT, user.PLAIN, place(0))
    times = [time.perf_counter()]
    while (elapsed := time.perf_counter() - times[0]) < SECONDS:
        QTest.mouseMove(screen, place(elapsed / SECONDS))
        user.pause(_MOUSE_MS)
    explore.walk.arrived.disconnect(painted)
    QTest.mouseRelease(screen, user.LEFT, user.PLAIN, place(1))
    return times
