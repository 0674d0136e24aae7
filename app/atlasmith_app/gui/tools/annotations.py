"""What the exploring tools draw over the plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter, QPainterPath, QPen, QPolygonF
from PyQt6.QtWidgets import QGraphicsItem

from atlasmith.core.grid import Array
from atlasmith_app.gui.widgets import theme


@dataclass(frozen=True)
class Pin:
    """A captioned diamond, with lines to other points."""

    point: Array
    caption: str
    links: Sequence[Array] = ()


@dataclass(frozen=True)
class Arrow:
    start: Array
    end: Array
    caption: str


class Annotations(pg.GraphicsObject):
    """Places are in the plot's coordinates, and sizes in pixels. It takes no clicks."""

    def __init__(self, box: pg.ViewBox) -> None:
        super().__init__()
        self._box = box
        self.contours: Sequence[Array] = ()
        self.rings: Sequence[Array] = ()
        self.arrow: Arrow | None = None
        self.trail: Array | None = None
        self.pin: Pin | None = None
        self.setParentItem(box)
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        self.setFlag(QGraphicsItem.GraphicsItemFlag.ItemClipsToShape)
        box.sigResized.connect(self._reframe)
        box.sigRangeChanged.connect(self._reframe)

    def _reframe(self) -> None:
        self.prepareGeometryChange()
        self.update()

    def boundingRect(self) -> QRectF:
        return self._box.rect()

    def paint(self, painter: QPainter, *options: object) -> None:
        colours = theme.current()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setBrush(Qt.BrushStyle.NoBrush)
        painter.setPen(QPen(QColor(colours.faint), 1))
        for line in self.contours:
            painter.drawPolyline(self._polygon(line))
        painter.setPen(QPen(QColor(colours.danger), 1.8))
        for point in self.rings:
            painter.drawEllipse(self._pixel(point), 9, 9)
        if self.trail is not None:
            painter.setPen(QPen(QColor(colours.text), 1.5, Qt.PenStyle.DotLine))
            painter.drawPolyline(self._polygon(self.trail))
        if self.arrow is not None:
            self._paint_arrow(painter, self.arrow)
        if self.pin is not None:
            self._paint_pin(painter, self.pin)

    def _paint_arrow(self, painter: QPainter, arrow: Arrow) -> None:
        start, end, ink = self._pixel(arrow.start), self._pixel(arrow.end), theme.current().text
        along = (end - start) / max(float(np.hypot((end - start).x(), (end - start).y())), 1e-9)
        aside = QPointF(-along.y(), along.x())
        painter.setPen(QPen(QColor(ink), 2))
        painter.setBrush(QColor(ink))
        painter.drawLine(start, end - along * 8)
        painter.drawPolygon(QPolygonF([end, *(end - along * 10 + aside * w for w in (4, -4))]))
        self._caption(painter, end, arrow.caption)

    def _paint_pin(self, painter: QPainter, pin: Pin) -> None:
        colours, inside = theme.current(), self._box.rect().adjusted(9, 9, -9, -9)
        true = self._pixel(pin.point)
        # A scan that lies beyond the plot is held at its edge, and drawn hollow.
        place = QPointF(
            min(max(true.x(), inside.left()), inside.right()),
            min(max(true.y(), inside.top()), inside.bottom()),
        )
        painter.setPen(QPen(QColor(colours.muted), 1))
        for other in pin.links:
            painter.drawLine(place, self._pixel(other))
        solid = place == true
        painter.setPen(QPen(QColor(colours.panel if solid else colours.text), 1.6))
        painter.setBrush(QColor(colours.text if solid else colours.panel))
        corners = ((0, -9), (8, 0), (0, 9), (-8, 0))
        painter.drawPolygon(QPolygonF([place + QPointF(*corner) for corner in corners]))
        self._caption(painter, place, pin.caption)

    def _caption(self, painter: QPainter, place: QPointF, words: str) -> None:
        """Above the place and inside the plot, on a halo that keeps it readable among points."""
        painter.setFont(theme.font(12, bold=True))
        words = painter.fontMetrics().elidedText(words, Qt.TextElideMode.ElideMiddle, 180)
        width = painter.fontMetrics().horizontalAdvance(words)
        left = min(max(place.x() - width / 2, 3), self._box.width() - width - 3)
        path = QPainterPath()
        path.addText(left, place.y() + (-14 if place.y() > 30 else 24), painter.font(), words)
        painter.strokePath(path, QPen(QColor(theme.current().panel), 4))
        painter.fillPath(path, QColor(theme.current().text))

    def _pixel(self, point: Array) -> QPointF:
        return QPointF(self._box.mapFromView(QPointF(*map(float, point))))

    def _polygon(self, points: Array) -> QPolygonF:
        return self._box.childTransform().map(QPolygonF([QPointF(*p) for p in points.tolist()]))
