"""The line above the plot that says what its colours and shapes mean."""

from __future__ import annotations

from collections.abc import Iterator

from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QFontMetricsF, QLinearGradient, QPainter, QPaintEvent, QResizeEvent
from PyQt6.QtWidgets import QWidget

from atlasmith_app.gui.plot.colouring import Colouring
from atlasmith_app.gui.plot.marks import LABELLED, MOVED, draw_dot
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import write

_LINE, _GAP, _BAR, _MOST_LINES = 20, 14, 110, 3  # pixels, and lines that leave the plot its room

Entry = tuple[str, str, int]
"""Words, and the colour and style of the dot before them."""


class Legend(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.colouring = Colouring("", ())
        self.entries: list[Entry] = []
        self.setFixedHeight(_LINE)

    def explain(self, colouring: Colouring, labelled: str, moved: bool) -> None:
        """`labelled` has the words for the labelled subjects' mark, or none if there are none."""
        grey = theme.current().faint
        self.colouring = colouring
        self.entries = [(name, colour, 0) for name, colour in colouring.entries]
        self.entries += [(labelled, grey, LABELLED)] * bool(labelled)
        self.entries += [("Moved", grey, MOVED)] * moved
        self.setAccessibleName(", ".join(entry[0] for entry in self.entries))
        self._fit_height()
        self.update()

    def paint(self, painter: QPainter) -> None:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setFont(theme.font(12))
        colouring, x = self.colouring, 4.0
        x = _write(painter, x, 0, _short(colouring.title), theme.current().text)
        if colouring.ramp:
            x = _write(painter, x, 0, colouring.ends[0], theme.current().muted)
            gradient = QLinearGradient(x, 0, x + _BAR, 0)
            for step, colour in enumerate(colouring.ramp):
                gradient.setColorAt(step / (len(colouring.ramp) - 1), QColor(colour))
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(gradient)
            painter.drawRoundedRect(QRectF(x, 6, _BAR, 8), 4, 4)
            _write(painter, x + _BAR + 6, 0, colouring.ends[1], theme.current().muted)
        for x, y, (words, colour, style) in self._flow():
            if colour:
                radius = 4.5 if not style else 2.8
                draw_dot(painter, QPointF(x + 5, y + _LINE / 2), colour, style, radius)
            _write(painter, x + 15, y, words, theme.current().muted)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            self.paint(painter)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._fit_height()

    def _fit_height(self) -> None:
        self.setFixedHeight(max((y for _, y, _ in self._flow()), default=0) + _LINE)

    def _flow(self) -> Iterator[tuple[float, int, Entry]]:
        """Each entry's corner, wrapped to the width. What does not fit is counted instead."""
        colouring = self.colouring
        x, line = 4 + sum(map(_width, (_short(colouring.title), *colouring.ends))), 0
        x += _BAR + _GAP if colouring.ramp else 0
        for number, (name, colour, style) in enumerate(self.entries):
            width = 9 + _width(_short(name))
            if line == _MOST_LINES - 1 and x + width > self.width() - 80:
                yield x - 15, line * _LINE, (f"{len(self.entries) - number} more", "", 0)
                return
            if x + width > self.width():
                x, line = 4, line + 1
            yield x, line * _LINE, (_short(name), colour, style)
            x += width + _GAP


def _short(words: str) -> str:
    return QFontMetricsF(theme.font(12)).elidedText(words, Qt.TextElideMode.ElideRight, 130)


def _width(words: str) -> float:
    return QFontMetricsF(theme.font(12)).horizontalAdvance(words) + 6 if words else 0


def _write(painter: QPainter, x: float, y: float, words: str, colour: str) -> float:
    write(painter, QRectF(x, y, _width(words), _LINE), words, colour)
    return x + _width(words)
