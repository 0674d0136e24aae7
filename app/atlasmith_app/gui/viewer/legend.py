"""The colour bar under the slices."""

from __future__ import annotations

from PyQt6.QtCore import QRectF, Qt
from PyQt6.QtGui import QColor, QLinearGradient, QPainter, QPaintEvent
from PyQt6.QtWidgets import QWidget

from atlasmith.render.slices import ColourBar
from atlasmith_app.gui.widgets import theme

_BAR = 120  # pixels; the name keeps its room in a narrow viewer


class LegendBar(QWidget):
    """Takes no room while there is nothing to explain."""

    def __init__(self) -> None:
        super().__init__()
        self.legend: ColourBar | None = None
        self.setFixedHeight(18)
        self.hide()

    def explain(self, legend: ColourBar | None) -> None:
        self.legend = legend
        self.setVisible(legend is not None)
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if (legend := self.legend) is None:
            return
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setFont(theme.font(12))
            painter.setPen(QColor(theme.current().muted))
            metrics, middle = painter.fontMetrics(), Qt.AlignmentFlag.AlignVCenter
            bar = QRectF(
                self.width() - _BAR - metrics.horizontalAdvance(legend.high) - 10, 5, _BAR, 8
            )
            low = bar.left() - metrics.horizontalAdvance(legend.low) - 6
            name = metrics.elidedText(legend.name, Qt.TextElideMode.ElideRight, int(low) - 16)
            for words, left in ((name, 4), (legend.low, low), (legend.high, bar.right() + 6)):
                painter.drawText(QRectF(left, 0, self.width(), self.height()), middle, words)
            ramp = QLinearGradient(bar.topLeft(), bar.topRight())
            for index, colour in enumerate(legend.colours):
                ramp.setColorAt(index / (len(legend.colours) - 1), QColor(colour))
            painter.setPen(QColor(theme.current().border))
            painter.setBrush(ramp)
            painter.drawRoundedRect(bar, 3, 3)
            start, end = (_BAR * edge for edge in legend.hidden)
            gap = QRectF(bar.left() + start, bar.top(), end - start, bar.height())
            painter.fillRect(gap, QColor(theme.current().border))
