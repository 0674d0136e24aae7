"""Shows the engine's Matplotlib figures in the window's colours."""

from __future__ import annotations

from typing import TYPE_CHECKING

from PyQt6.QtCore import QRectF, Qt
from PyQt6.QtGui import QImage, QPainter, QPaintEvent
from PyQt6.QtWidgets import QSizePolicy, QWidget

from atlasmith_app.gui.widgets.theme import Theme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 170  # sharp on a dense screen at the dialog's size


def paint_figure(figure: Figure, colours: Theme) -> QImage:
    """Draw a figure, with all that was black in the theme's ink. Call it on a worker thread."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.colors import same_color
    from matplotlib.lines import Line2D
    from matplotlib.text import Text

    figure.set_facecolor(colours.panel)
    figure.set_dpi(_DPI)
    for axes in figure.axes:
        axes.set_facecolor("none")
        axes.tick_params(colors=colours.muted)
        axes.spines[:].set_color(colours.outline)
    for artist in figure.findobj(lambda found: isinstance(found, Text | Line2D)):
        if same_color(artist.get_color(), "black"):
            artist.set_color(colours.text)
    pixels, (width, height) = FigureCanvasAgg(figure).print_to_buffer()
    return QImage(pixels, width, height, QImage.Format.Format_RGBA8888).copy()


class Chart(QWidget):
    """A picture, as large as fits."""

    def __init__(self) -> None:
        super().__init__()
        self.image: QImage | None = None
        self.setMinimumHeight(200)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    def show_image(self, image: QImage | None) -> None:
        self.image = image
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if self.image is None:
            return
        density = self.devicePixelRatioF()
        fitted = self.image.scaled(
            self.size() * density,
            Qt.AspectRatioMode.KeepAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        target = QRectF(0, 0, fitted.width() / density, fitted.height() / density)
        target.moveCenter(QRectF(self.rect()).center())
        with QPainter(self) as painter:
            painter.drawImage(target.toRect(), fitted)
