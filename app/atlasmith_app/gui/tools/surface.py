"""The plot as the exploring tools see it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QFrame, QLayout

from atlasmith.analysis.synthesis.synthesizer import Synthesizer
from atlasmith.core.grid import Array
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.plot.pane import PlotPane
from atlasmith_app.gui.tools.annotations import Annotations
from atlasmith_app.gui.widgets import basic

View = Callable[[Synthesizer], Synthesizer]


class Surface:
    """The subjects' places on the two axes on show, and the layer to draw over them."""

    def __init__(self, model: Model, plot: PlotPane) -> None:
        self.model, self.plot = model, plot
        self.annotations = Annotations(plot.plot_item.vb)
        self.view: View = lambda synthesizer: synthesizer
        """Turns a synthesizer into one whose axes 0 and 1 are those on show. For any thread."""
        plot.axes_changed.connect(self._take_axes)
        model.map_changed.connect(self._take_axes)

    @property
    def points(self) -> Array:
        """(N, 2), in the rows of the map."""
        return self.plot.canvas.marks.points

    def project(self, embedding: Array, eigenmap: Array) -> Array | None:
        """Of a place's coordinates in both spaces, the two on show; None on the label axes."""
        space = {"isomap": embedding, "eigenmap": eigenmap}.get(self.plot.space)
        return None if space is None else space[list(self.plot.axes)]

    def _take_axes(self) -> None:
        points, names = self.points, self.plot.axis_names
        self.view = lru_cache(1)(lambda synthesizer: synthesizer.over(points, names))


class Tool(QFrame):
    """Controls that are in the window while their `switch` is on."""

    opening = pyqtSignal()
    opened = pyqtSignal()
    closed = pyqtSignal()

    def __init__(self, role: str, words: str, keys: str, glyph: str) -> None:
        super().__init__()
        self.setProperty("role", role)
        self.switch = basic.switch(self, words, keys, glyph)
        self.switch.toggled.connect(self._toggle)
        self.close_button = basic.tool("close", "Close", self.put_away)
        self.hide()

    @property
    def is_open(self) -> bool:
        return self.switch.isChecked()

    def put_away(self) -> None:
        self.switch.setChecked(False)

    def _toggle(self, on: bool) -> None:
        if on:
            self.opening.emit()
        self.setVisible(on)
        (self.opened if on else self.closed).emit()


class Strip(Tool):
    """A tool under the plot."""

    def __init__(self, words: str, keys: str = "", glyph: str = "") -> None:
        super().__init__("well", words, keys, glyph)

    def fill(self, first: QLayout, *others: QLayout) -> None:
        first.addWidget(self.close_button)
        self.setLayout(basic.column(first, *others, spacing=3, margins=(8, 4, 4, 4)))
