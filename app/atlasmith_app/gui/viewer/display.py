"""How the viewer shows things: the crosshair and the look, which all its views share."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from PyQt6.QtCore import QObject, pyqtSignal

from atlasmith.core.grid import Array, Grid
from atlasmith.io.regions import Region
from atlasmith.render.scene import AUTOMATIC, Look


class Display(QObject):
    """The state that links the views. They subscribe to it, and never call one another."""

    look_changed = pyqtSignal()
    moved = pyqtSignal()
    """The crosshair, the zoom or the pan changed."""
    maximised_changed = pyqtSignal()

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.look = Look()
        self.cursor: Array = np.zeros(3)
        self.zoom = 1.0
        self.pan: Array = np.zeros(3)
        self.maximised: str | None = None
        self.dragging_sets_window = False
        self._grid: Grid | None = None

    def change(self, **changes: Any) -> None:
        look = dataclasses.replace(self.look, **changes)
        if look != self.look:
            self.look = look
            self.look_changed.emit()

    def name_regions(self, regions: Iterable[Region]) -> None:
        self.change(regions={region.id: region for region in regions})

    def start_over(self) -> None:
        """Forget what belonged to one study; habits such as the radiological switch stay."""
        self._grid, self.zoom, self.maximised = None, 1.0, None
        self.change(window=AUTOMATIC, hidden=frozenset())

    def enter(self, grid: Grid) -> None:
        """Take a new picture's space. The crosshair stays unless it would be outside."""
        known, self._grid = self._grid, grid
        if known is None or np.linalg.norm(self._inside(self.cursor) - self.cursor) > 5:
            # Off the midline, which shows only the fissure, and up to the lateral ventricles.
            aside = np.ptp(grid.corners, axis=0) * [0.04, 0, 0.08]
            voxel = np.rint(grid.to_voxels(self._inside(grid.centre + aside)))
            self.cursor, self.pan = grid.to_world(voxel), np.zeros(3)

    def move_cursor(self, point: Array) -> None:
        self.cursor = self._inside(point)
        self.moved.emit()

    def move_view(self, zoom: float, pan: Array) -> None:
        self.zoom, self.pan = zoom, pan
        self.moved.emit()

    def fit(self) -> None:
        self.move_view(1.0, np.zeros(3))

    def toggle_maximised(self, name: str) -> None:
        self.maximised = None if self.maximised == name else name
        self.maximised_changed.emit()

    def _inside(self, point: Array) -> Array:
        if self._grid is None:
            return point
        last = np.array(self._grid.shape) - 1
        return self._grid.to_world(np.clip(self._grid.to_voxels(point), 0, last))
