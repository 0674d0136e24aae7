"""What the painted views share: boxes, lines of text, colour ramps, axes and pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from PyQt6.QtCore import (
    QPointF,
    QRectF,
    QSizeF,
    Qt,
)
from PyQt6.QtGui import (
    QColor,
    QFont,
    QGradient,
    QImage,
    QLinearGradient,
    QPaintDevice,
    QPainter,
    QPen,
)

from atlasmith.core.grid import Array
from atlasmith_app.gui.widgets import theme

# PyQt makes an enum when it is first used. Two threads would make two, and Qt refuses one of them.
_KINDS = QImage.Format


def write(
    painter: QPainter,
    box: QRectF,
    words: str,
    colour: str,
    font: QFont | None = None,
    side: Qt.AlignmentFlag = Qt.AlignmentFlag.AlignLeft,
) -> None:
    """Paint one line of text in a box, with an ellipsis if it is too long."""
    painter.setFont(font or theme.font(12))
    shown = painter.fontMetrics().elidedText(words, Qt.TextElideMode.ElideRight, int(box.width()))
    painter.setPen(QColor(colour))
    painter.drawText(box, side | Qt.AlignmentFlag.AlignVCenter, shown)


def smooth_painter(device: QPaintDevice) -> QPainter:
    painter = QPainter(device)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    return painter


def rounded(
    painter: QPainter,
    box: QRectF,
    fill: str | QColor | QGradient,
    radius: float,
    edge: str | QColor | None = None,
    width: float = 1,
) -> None:
    painter.setPen(QPen(QColor(edge), width) if edge else QPen(Qt.PenStyle.NoPen))
    painter.setBrush(QColor(fill) if isinstance(fill, str) else fill)
    painter.drawRoundedRect(box, radius, radius)


def dot(painter: QPainter, centre: QPointF, colour: str, radius: float) -> None:
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor(colour))
    painter.drawEllipse(centre, radius, radius)


def ramp(bar: QRectF, colours: Sequence[str]) -> QGradient:
    """The colours, evenly spaced from the bar's left end to its right."""
    gradient = QLinearGradient(bar.topLeft(), bar.topRight())
    for step, colour in enumerate(colours):
        gradient.setColorAt(step / (len(colours) - 1), QColor(colour))
    return gradient


def centred(size: QSizeF, box: QRectF) -> QRectF:
    """The largest rectangle of that shape in the middle of the box."""
    target = QRectF(QPointF(), size.scaled(box.size(), Qt.AspectRatioMode.KeepAspectRatio))
    target.moveCenter(box.center())
    return target


def style_plot(plot: Any, pixels: int) -> None:
    """Give a plot of pyqtgraph the theme's colours, and numbers of that size."""
    colours = theme.current()
    plot.setBackground(colours.panel)
    for axis in map(plot.getAxis, ("bottom", "left")):
        if axis.autoSIPrefix:  # Asked again, pyqtgraph would scale small numbers by a thousand.
            axis.enableAutoSIPrefix(False)
        axis.setPen(colours.outline)
        axis.setTextPen(colours.muted)
        axis.setStyle(tickFont=theme.font(pixels), maxTickLevel=0, tickLength=3, tickAlpha=255)
        axis.label.setFont(theme.font(12))


def to_qimage(pixels: Array) -> QImage:
    """An image that owns its memory, from 0xAARRGGBB (rows, columns) or from RGB or RGBA bytes."""
    rows, columns, *channels = pixels.shape
    data = np.ascontiguousarray(pixels, np.uint8 if channels else np.uint32)
    kind = {(): _KINDS.Format_ARGB32, (3,): _KINDS.Format_RGB888, (4,): _KINDS.Format_RGBA8888}
    image = QImage(data.data, columns, rows, data.nbytes // rows, kind[tuple(channels)])  # type: ignore[call-overload]
    return image.convertToFormat(_KINDS.Format_ARGB32_Premultiplied)
