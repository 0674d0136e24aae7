"""Each subject's value in one region or at one peak, against what is compared."""

from __future__ import annotations

import html
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPoint, QPointF, pyqtSignal

from atlasmith.analysis.compare.answer import Comparison, Finding
from atlasmith_app.gui.widgets import basic, theme

_LONGEST = 28  # letters of a name on an axis
_DOT, _SELECTED = 7, 12  # pixels


class ValuesPlot(pg.PlotWidget):
    picked = pyqtSignal(str)
    """The id of the subject whose dot was clicked."""

    def __init__(self) -> None:
        super().__init__(enableMenu=False)
        self.setAccessibleName("The subjects' values")
        self.setMinimumHeight(110)
        self.setMouseEnabled(False, False)
        self.plotItem.hideButtons()
        self.ids: Sequence[str] = ()
        self._selection: Collection[str] = ()
        self.line = pg.PlotCurveItem(antialias=True)
        self.dots = pg.ScatterPlotItem(pen=None, hoverable=True, antialias=True, tip=_tip)
        for item in (self.line, self.dots):
            self.addItem(item)
        self.dots.sigClicked.connect(lambda _, spots, __: self.picked.emit(spots[0].data()))
        self.restyle()

    def restyle(self) -> None:
        colours = theme.current()
        self.setBackground(colours.panel)
        self.line.setPen(pg.mkPen(colours.text, width=1.2))
        for side in ("bottom", "left"):
            axis = self.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setPen(colours.outline)
            axis.setTextPen(colours.muted)
            axis.setStyle(tickFont=theme.font(11), maxTickLevel=0, tickLength=3, tickAlpha=255)
            axis.label.setFont(theme.font(12))

    def show_values(self, found: Comparison, finding: Finding, colours: Sequence[str]) -> None:
        """`colours` are those of the design's levels, where they have any."""
        model, across = found.design, self.getAxis("bottom")
        self.ids = model.ids
        brushes = [pg.mkBrush(f"{colour}c8") for colour in colours or [theme.current().accent]]
        self.dots.setData(
            model.spread_values,
            finding.values,
            data=list(model.ids),
            brush=[brushes[int(value)] for value in model.values] if colours else brushes[0],
        )
        self.mark(self._selection)
        self.line.setData(*found.trend(finding))
        names = [(n, level[:_LONGEST]) for n, level in enumerate(model.levels)]
        across.setTicks([names] if names else None)
        across.setLabel(html.escape(model.name[:_LONGEST]))
        across.showLabel(not names)
        self.getAxis("left").setLabel(finding.unit)
        room = 0.5 if names else 0.03 * np.ptp(model.values)
        self.setXRange(model.values.min() - room, model.values.max() + room, 0)
        self.setYRange(finding.values.min(), finding.values.max(), 0.08)

    def mark(self, selection: Collection[str]) -> None:
        self._selection = chosen = set(selection)
        if self.ids:
            self.dots.setSize([_SELECTED if id in chosen else _DOT for id in self.ids])

    def position_of(self, subject: str) -> QPoint:
        """Of its dot, in the widget."""
        spot = self.dots.points()[self.ids.index(subject)]
        return self.mapFromScene(self.plotItem.vb.mapViewToScene(QPointF(spot.pos())))


def _tip(x: float, y: float, data: Any) -> str:
    return basic.tooltip(f"{data}: {y:,.5g}")
