"""The plot with its legend as a file: PNG at three times the screen's size, or SVG."""

from __future__ import annotations

from pathlib import Path

from PyQt6.QtCore import QBuffer, QPoint, QRect, QRectF, QSize
from PyQt6.QtGui import QColor, QImage, QPainter
from PyQt6.QtSvg import QSvgGenerator

from atlasmith.core.errors import InputError
from atlasmith.core.files import atomic_file
from atlasmith_app.gui.plot.canvas import Canvas
from atlasmith_app.gui.plot.legend import Legend
from atlasmith_app.gui.widgets import theme

_MARGIN, _ENLARGED = 12, 3  # pixels; enlarged enough for print


def draw_plot(canvas: Canvas, legend: Legend, suffix: str, title: str) -> QImage | bytes:
    """An image for `.png`, and the file's content for `.svg`."""
    size = canvas.size() + QSize(2 * _MARGIN, legend.height() + 2 * _MARGIN)

    def paint(painter: QPainter) -> None:
        painter.fillRect(QRect(QPoint(), size), QColor(theme.current().panel))
        painter.translate(_MARGIN, _MARGIN)
        legend.paint(painter)
        canvas.paint_for_file(painter, QRectF(0, legend.height(), canvas.width(), canvas.height()))

    if suffix.lower() == ".svg":
        buffer, drawing = QBuffer(), QSvgGenerator(QSvgGenerator.SvgVersion.Svg11)
        drawing.setOutputDevice(buffer)
        drawing.setSize(size)
        drawing.setViewBox(QRect(QPoint(), size))
        drawing.setResolution(canvas.logicalDpiX())
        drawing.setTitle(title)
        drawing.setDescription("The embedding, from Atlasmith")
        with QPainter(drawing) as painter:
            paint(painter)
        return buffer.data().data()
    image = QImage(size * _ENLARGED, QImage.Format.Format_RGB32)
    with QPainter(image) as painter:
        painter.scale(_ENLARGED, _ENLARGED)
        paint(painter)
    return image


def write_picture(picture: QImage | bytes, path: Path) -> Path:
    """Write an image as PNG, or a drawing as it is. Any thread may call this."""
    if isinstance(picture, QImage):
        if path.suffix.lower() != ".png":
            raise InputError(f"{path.name} would hold a PNG picture; end its name with .png.")
        buffer = QBuffer()
        picture.save(buffer, "PNG")
        content: bytes = buffer.data().data()
    else:
        content = picture
    with atomic_file(path) as draft:
        draft.write_bytes(content)
    return path
