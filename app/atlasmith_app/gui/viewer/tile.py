"""What the slice views and the 3D view share: a dark tile with captions, that can be maximised."""

from __future__ import annotations

import numpy as np
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPainterPath, QPaintEvent
from PyQt6.QtWidgets import QSizePolicy, QWidget

from atlasmith.core.grid import Array
from atlasmith_app.gui.viewer.display import Display
from atlasmith_app.gui.widgets import theme

# Scans are read against black in either theme.
BRIGHT, QUIET = "#e8ebf0", "#9aa3b2"
Align = Qt.AlignmentFlag


class Tile(QWidget):
    """Subclasses draw in `draw`, and follow the mouse in `drag`."""

    def __init__(self, display: Display, name: str) -> None:
        super().__init__()
        self.display, self.name = display, name
        self._pressed_at = self._last = QPointF()
        self.setAccessibleName(f"{name} view")
        self.setMinimumSize(40, 40)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setFocusPolicy(Qt.FocusPolicy.WheelFocus)

    def draw(self, painter: QPainter) -> None:
        raise NotImplementedError

    def drag(self, event: QMouseEvent, by: QPointF) -> None:
        raise NotImplementedError

    def write(
        self, painter: QPainter, words: str, where: Qt.AlignmentFlag, colour: str = QUIET
    ) -> None:
        """A caption at an edge or a corner, with a shadow so that it reads over white matter."""
        room = QRectF(self.rect()).adjusted(7, 4, -7, -4)
        painter.setPen(QColor(0, 0, 0, 220))
        painter.drawText(room.translated(1, 1), where, words)
        painter.setPen(QColor(colour))
        painter.drawText(room, where, words)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), Qt.GlobalColor.black)
            painter.setFont(theme.font(11))
            painter.save()
            self.draw(painter)
            painter.restore()
            corners = QPainterPath()
            corners.addRect(QRectF(self.rect()).adjusted(-1, -1, 1, 1))
            corners.addRoundedRect(QRectF(self.rect()), 6, 6)
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.fillPath(corners, QColor(theme.current().panel))

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        assert event is not None
        self._pressed_at = self._last = event.position()
        self.drag(event, QPointF())

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        assert event is not None
        by, self._last = event.position() - self._last, event.position()
        self.drag(event, by)

    def mouseDoubleClickEvent(self, event: QMouseEvent | None) -> None:
        assert event is not None
        self._pressed_at = self._last = event.position()
        if event.button() == Qt.MouseButton.LeftButton:
            self.display.toggle_maximised(self.name)


def to_qimage(pixels: Array) -> QImage:
    """0xAARRGGBB pixels (rows, columns) as an image that owns its memory."""
    rows, columns = pixels.shape
    data = np.ascontiguousarray(pixels, np.uint32)
    image = QImage(data.data, columns, rows, 4 * columns, QImage.Format.Format_ARGB32)  # type: ignore[call-overload]
    return image.convertToFormat(QImage.Format.Format_ARGB32_Premultiplied)
