"""Small tables of results, and the engine's Matplotlib figures in the window's colours."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from PyQt6.QtCore import QRectF, QSizeF, Qt
from PyQt6.QtGui import QImage, QPainter, QPaintEvent
from PyQt6.QtWidgets import QSizePolicy, QTableWidget, QTableWidgetItem, QWidget

from atlasmith_app.gui.model.wording import written
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.widgets.painting import centred
from atlasmith_app.gui.widgets.theme import Theme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST = 260  # pixels, so that one long cell does not push the others out
_DPI = 170  # sharp on a dense screen at the dialog's size


class Rows(QTableWidget):
    """Read-only. Numbers are rounded and set to the right; missing values are blank."""

    def __init__(self) -> None:
        super().__init__()
        basic.dress_table(self)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self.rows: Sequence[Mapping[str, Any]] = ()

    def fill(self, rows: Sequence[Mapping[str, Any]]) -> None:
        self.rows = rows
        columns = list({name: None for row in rows for name in row})
        self.clear()
        self._stretch_last(False)  # or its stretched width would be taken for its own
        self.setRowCount(len(rows))
        self.setColumnCount(len(columns))
        for place, name in enumerate(columns):
            values = [row.get(name) for row in rows]
            is_text = any(isinstance(value, str) for value in values)
            side = Qt.AlignmentFlag.AlignLeft if is_text else Qt.AlignmentFlag.AlignRight
            heading, *cells = (QTableWidgetItem(_cell(value)) for value in (name, *values))
            for item in (heading, *cells):
                item.setTextAlignment(side | Qt.AlignmentFlag.AlignVCenter)
                item.setToolTip(basic.tooltip(item.text()))
            self.setHorizontalHeaderItem(place, heading)
            for number, item in enumerate(cells):
                self.setItem(number, place, item)
            self.resizeColumnToContents(place)
            self.setColumnWidth(place, min(self.columnWidth(place) + 6, _WIDEST))
        self._stretch_last(True)

    def _stretch_last(self, stretch: bool) -> None:
        if (header := self.horizontalHeader()) is not None:
            header.setStretchLastSection(stretch)


def _cell(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer() and abs(value) < 100:
        return f"{value:.3g}"
    return "" if isinstance(value, float) and math.isnan(value) else written(value)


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
        target = centred(QSizeF(self.image.size()), QRectF(self.rect())).toRect()
        size = target.size() * self.devicePixelRatioF()
        fitted = self.image.scaled(size, transformMode=Qt.TransformationMode.SmoothTransformation)
        with QPainter(self) as painter:
            painter.drawImage(target, fitted)
