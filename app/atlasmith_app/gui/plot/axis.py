"""An axis of the plot: its name, what follows it, and a small brain at each end."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QFontMetrics, QImage, QPainter

from atlasmith_app.gui.viewer.sketches import draw_sketch
from atlasmith_app.gui.widgets import basic, theme

_GAP = 4  # pixels between a brain and the axis's line, or its words


class Axis(pg.AxisItem):
    end_clicked = pyqtSignal(int)
    """0 for the brain at the low end, 1 for that at the high end."""

    def __init__(self, side: str) -> None:
        super().__init__(side)
        self.enableAutoSIPrefix(False)
        self.name = self.remark = ""
        self.brains: Sequence[QImage] = ()
        self._side = 0
        self.geometryChanged.connect(self._write)

    def describe(self, name: str, remark: str = "", brains: Sequence[QImage] = ()) -> None:
        self.name, self.remark, self.brains = name, remark, brains
        self._write()

    def make_room(self, side: int) -> None:
        """For brains of so many pixels; 0 for none. The room is kept while they are being made."""
        if side != self._side:
            self._side = side
            (self.setWidth if self._is_upright else self.setHeight)(side + _GAP if side else None)
            self._write()

    def ends(self) -> list[QRectF]:
        """Where the brains are, the low end's first."""
        side, size = self._side, self.size()
        if not side:
            return []
        if self._is_upright:
            return [QRectF(0, top, side, side) for top in (size.height() - side, 0)]
        return [QRectF(left, _GAP, side, side) for left in (0, size.width() - side)]

    @property
    def _is_upright(self) -> bool:
        return bool(self.orientation == "left")

    def _write(self) -> None:
        words = f"{self.name}: {self.remark}" if self.remark else self.name
        length = self.size().height() if self._is_upright else self.size().width()
        room = int(length) - 2 * (self._side + _GAP)
        shown = QFontMetrics(theme.font(12)).elidedText(words, Qt.TextElideMode.ElideRight, room)
        if (escaped := html.escape(shown if self.remark else words)) != self.labelText:
            self.setLabel(escaped)
        hint = "\nEach brain is the mean of the subjects at that end. Click one to see it."
        self.setToolTip(basic.tooltip(words + hint * bool(self._side)))
        self.resizeEvent()  # centres the words, and has the numbers drawn anew
        self.update()

    def generateDrawSpecs(self, painter: QPainter) -> Any:
        """Without the numbers that a brain would cover."""
        if (specs := super().generateDrawSpecs(painter)) is None:
            return None
        line, ticks, numbers = specs
        return line, ticks, [n for n in numbers if not any(map(n[0].intersects, self.ends()))]

    def paint(self, painter: QPainter, *options: object) -> None:
        super().paint(painter, *options)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for box, brain in zip(self.ends(), self.brains, strict=False):
            draw_sketch(painter, box, brain, radius=4)

    def mouseClickEvent(self, event: Any) -> None:
        for end, box in enumerate(self.ends()[: len(self.brains)]):
            if box.contains(event.pos()) and event.button() == Qt.MouseButton.LeftButton:
                event.accept()
                self.end_clicked.emit(end)
