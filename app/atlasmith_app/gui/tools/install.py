"""Adds the tools that walk the manifold to the window."""

from __future__ import annotations

from functools import partial

from PyQt6.QtCore import QObject
from PyQt6.QtGui import QAction

from atlasmith.analysis.synthesis.synthesizer import Mixture
from atlasmith_app.gui.dialogs.base import raise_open
from atlasmith_app.gui.tools.axis_notes import AxisNotes
from atlasmith_app.gui.tools.brain_grid import BrainGrid
from atlasmith_app.gui.tools.compare.asking import Compare
from atlasmith_app.gui.tools.covariate_slider import CovariateSlider
from atlasmith_app.gui.tools.guides import Guides
from atlasmith_app.gui.tools.new_scan import NewScanStrip
from atlasmith_app.gui.tools.new_scan_details import NewScanDetails
from atlasmith_app.gui.tools.probe import Probe
from atlasmith_app.gui.tools.statistics_dialog import StatisticsDialog
from atlasmith_app.gui.tools.surface import Strip, Surface
from atlasmith_app.gui.tools.unusual import Unusual
from atlasmith_app.gui.tools.walk import Walk
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.widgets.basic import DropTarget
from atlasmith_app.gui.window.window import Window


class Explore(QObject):
    """The Explore menu. One strip at a time is open under the plot."""

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        self._window, self._model = window, window.model
        self.surface = Surface(window.model, window.plot)
        self.walk = Walk(window.model, window.viewer.display, self)
        self.probe = Probe(self.surface, self.walk)
        self.slider = CovariateSlider(self.surface, self.walk)
        self.new_scan = NewScanStrip(self.surface, window.viewer.display)
        self.unusual = Unusual(window, self.new_scan)
        self.compare = Compare(window)
        self.guides = Guides(self.surface, self)
        self.axis_notes = AxisNotes(self.surface, self.walk, self)
        self.grid = QAction("&Grid of brains…", self)
        self.place = QAction("Place a &new scan…", self)
        self.statistics = QAction("&Statistics, fit and outliers…", self)
        self._strips = self.probe, self.slider, self.new_scan
        self._synthesizing = [self.probe.switch, self.slider.switch, self.grid]
        self._synthesizing.append(self.axis_notes.switch)
        self._judging = [
            self.statistics,
            self.guides.density,
            self.guides.outliers,
            self.guides.direction,
        ]

        menu = window.menus.menu("E&xplore")
        asking = [self.compare.switch, self.unusual.switch, self.place]
        for group in (asking, self._synthesizing, self._judging):
            menu.addActions(group)
            menu.addSeparator()
        for tool in (self.probe, self.compare, self.unusual):
            window.plot.add_tool(basic.action_button(tool.switch))
        window.plot.add_tool(basic.tool("chart", "Explore the manifold", menu=menu))
        for strip in self._strips:
            window.plot.add_strip(strip)
            strip.opening.connect(partial(self._put_away, strip))
            strip.opening.connect(self.compare.put_away)
        DropTarget(
            window.plot, self.new_scan.accepts, lambda paths: self.new_scan.place(min(paths))
        )

        for strip in (self.probe, self.slider):
            strip.opening.connect(self.unusual.put_away)
        self.grid.triggered.connect(self._open_grid)
        self.axis_notes.picked.connect(self._show_end)
        self.place.triggered.connect(self.new_scan.ask)
        self.statistics.triggered.connect(self._open_statistics)
        self.new_scan.details_wanted.connect(self._open_details)
        self.new_scan.peers_wanted.connect(self.unusual.switch.trigger)
        self._model.map_changed.connect(self._follow_map)
        self._follow_map()

    def _follow_map(self) -> None:
        self._put_away()
        mapped = self._model.map is not None
        for action in (*self._synthesizing, *self._judging):
            action.setEnabled(mapped)
        self.place.setEnabled(mapped and self._model.state.kind.has_intensities)

    def _put_away(self, but: Strip | None = None) -> None:
        for strip in self._strips:
            if strip is not but:
                strip.put_away()

    def _show_end(self, mixture: Mixture) -> None:
        self._put_away()
        self.walk.go(lambda _: mixture, rest=True)

    def _open_grid(self) -> None:
        grid = BrainGrid(self.surface, self.walk, self._window.viewer.display)
        grid.sheet.picked.connect(self.probe.go_to)
        grid.sheet.picked.connect(grid.accept)
        grid.open()

    def _open_details(self) -> None:
        if not raise_open(self._window, NewScanDetails):
            NewScanDetails(self.new_scan, self._model).show()

    def _open_statistics(self) -> None:
        if not raise_open(self._window, StatisticsDialog):
            dialog = StatisticsDialog(self._window, self._model)
            dialog.fitted.connect(self.guides.show_fit)
            dialog.show()
