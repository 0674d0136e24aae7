"""The panel that asks how groups differ, and ranks the regions and the peaks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

from PyQt6.QtCore import QSignalBlocker, Qt, pyqtSignal
from PyQt6.QtGui import QHideEvent
from PyQt6.QtWidgets import QComboBox, QFrame, QHeaderView, QSizePolicy, QWidget

from atlasmith.analysis.compare.answer import Comparison, Finding
from atlasmith.pipeline.measures import MEASURES
from atlasmith.pipeline.values import Clusters
from atlasmith_app.gui.tools.compare.values_plot import ValuesPlot
from atlasmith_app.gui.tools.rows import Rows
from atlasmith_app.gui.widgets import basic

QUESTION = "How do these differ?"


@dataclass(frozen=True)
class Side:
    """A cluster by its id, the subjects that were given a label, or a covariate."""

    kind: Literal["cluster", "label", "covariate"]
    name: str


class ComparePanel(QFrame):
    """It only shows; `Compare` decides what. `sliders` are the viewer's controls, at its foot."""

    asked = pyqtSignal()
    chosen = pyqtSignal(object)
    """The `Finding` that the user went to."""
    displaced = pyqtSignal()
    """Something else took its place."""

    def __init__(self, sliders: QWidget) -> None:
        super().__init__()
        self.setProperty("role", "panel")
        self._sides: list[tuple[str, Side]] = []
        self._findings: dict[Rows, tuple[Finding, ...]] = {}
        self.options = basic.button("Controls…", int, "quiet", "Controls, a subset, head size")
        self.save = basic.button("Save…", int, "quiet", "The maps, the tables and a page")
        self.close_button = basic.tool("close", "Back to the plot")
        self.first = basic.Choice("A cluster, the subjects with a label, or a covariate")
        self.second = basic.Choice("The group that it is measured against")
        captions = ((words.capitalize(), name) for name, words in MEASURES.items())
        self.measure = basic.Choice("What is measured", captions)
        self._against = basic.text("against", "muted")
        for choice in (self.first, self.second):
            choice.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
        self.first.currentIndexChanged.connect(self._offer_second)
        for choice in (self.first, self.second, self.measure):
            choice.activated.connect(self.asked)
        self.empty = basic.EmptyState()
        self.answer = self._answer(sliders)

        title = basic.ElidedText(QUESTION, "heading")
        question = basic.row(self.first, self._against, self.second, self.measure)
        for choice in (self.first, self.second):
            question.setStretchFactor(choice, 1)
        header = basic.row(title, self.options, self.save, self.close_button, spacing=2)
        layout = basic.column(header, question, spacing=5, margins=(12, 8, 10, 8))
        layout.addWidget(self.empty, 1)
        layout.addWidget(self.answer, 1)
        self.setLayout(layout)
        self.say("")

    def _answer(self, sliders: QWidget) -> QWidget:
        self.summary = basic.text("", wrap=True)
        self.notes = basic.text("", "note", wrap=True)
        self.regions, self.peaks, self.plot = Rows(), Rows(), ValuesPlot()
        for rows in (self.regions, self.peaks):
            rows.setMinimumHeight(54)
            rows.itemSelectionChanged.connect(self._choose)
            rows.cellClicked.connect(self._choose)
        self.lists = basic.tabs({"Regions": self.regions, "Peaks": self.peaks})
        self.lists.currentChanged.connect(self._choose)
        self.plotted = basic.ElidedText("", "note")
        layout = basic.column(self.summary, self.notes, spacing=3)
        layout.addWidget(self.lists, 5)
        layout.addWidget(self.plotted)
        layout.addWidget(self.plot, 4)
        layout.addWidget(sliders)
        for part in (self.lists, self.plot):
            part.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.lists.setMinimumHeight(110)
        return basic.frame(layout)

    def offer(
        self, clusters: Clusters, first: Side | None = None, second: Side | None = None
    ) -> None:
        """What can be compared now. Unless one is given, the choice stays where it can."""
        state = clusters[0].state
        was, before = self.first.value, [side for _, side in self._sides if side.kind == "label"]
        now = [Side("label", one.name) for one in state.labels_in_use]
        if first is None and was in before and len(now) == len(before):
            renamed = dict(zip(before, now, strict=True)) if set(before) != set(now) else {}
            first, second = renamed.get(was), renamed.get(self.second.value)
        groups = [(cluster.name, Side("cluster", cluster.id)) for cluster in clusters]
        labels = [(f"Labelled {side.name}", side) for side in now]
        self._sides = [side for kind in (groups, labels) if len(kind) > 1 for side in kind]
        self._sides += [(f"Along {name}", Side("covariate", name)) for name in state.covariates]
        self.first.offer(self._sides)
        if self.first.value != was and len(groups) > 1:
            self.first.choose(groups[-1][1])
        self.first.choose(first)
        self._offer_second()
        self.second.choose(second)

    def say(self, title: str, detail: str = "") -> None:
        self.empty.say(title, detail)
        self._findings = {}
        self._turn(answered=False)

    def show_comparison(self, found: Comparison) -> None:
        """Fill in what is known by now. A row that was chosen stays so."""
        self.summary.setText(found.summary if found.finished else _awaited(found))
        self.summary.setVisible(bool(self.summary.text()))
        size = "taken out" if found.maps.relative else "left in"
        self.notes.setText(" ".join([f"{found.design.who}; head size is {size}.", *found.notes]))
        is_first = not self._findings.get(self.regions)
        self._findings = {self.regions: found.regions, self.peaks: found.peaks}
        with QSignalBlocker(self.lists):
            for place, (rows, findings) in enumerate(self._findings.items()):
                self.lists.setTabEnabled(place, bool(findings))
                at = 0 if is_first else max(rows.currentRow(), 0)
                with QSignalBlocker(rows):
                    rows.fill([_row(found, one, rows is self.regions) for one in findings])
                    _stretch_names(rows)
                    rows.selectRow(at)
            if is_first:
                self.lists.setCurrentWidget(self.regions if found.regions else self.peaks)
        for part in (self.plotted, self.plot):
            part.setVisible(self.finding is not None)
        self._turn(answered=True)
        self.save.setEnabled(found.finished)

    @property
    def finding(self) -> Finding | None:
        """The region or peak that is chosen."""
        rows = self.peaks if self.lists.currentWidget() is self.peaks else self.regions
        findings = self._findings.get(rows, ())
        return findings[max(rows.currentRow(), 0)] if findings else None

    def hideEvent(self, event: QHideEvent | None) -> None:
        if event is not None and not event.spontaneous():
            self.displaced.emit()

    def _offer_second(self) -> None:
        first = self.first.value
        is_group = first is not None and first.kind != "covariate"
        self.second.offer(
            (caption, side)
            for caption, side in self._sides
            if is_group and side.kind == first.kind and side != first
        )
        for part in (self._against, self.second):
            part.setVisible(is_group)

    def _choose(self) -> None:
        if (finding := self.finding) is not None:
            self.chosen.emit(finding)

    def _turn(self, answered: bool) -> None:
        self.empty.setVisible(not answered)
        self.answer.setVisible(answered)
        self.save.setEnabled(False)


def _awaited(found: Comparison) -> str:
    if found.preview:
        return "The subjects are being registered. That is done once for all comparisons."
    return "The regions are on their way…" if found.design.circular else "p is on its way…"


def _row(found: Comparison, one: Finding, is_region: bool) -> dict[str, Any]:
    row: dict[str, Any] = {"Region" if is_region else "Peak": one.name}
    row["Effect"] = _percent(one.effect)
    if not is_region:
        point = one.position if one.in_space is None else one.in_space
        assert point is not None
        heading = "x, y, z" if found.space is None else f"In {_family(found.space.name)}"
        row[heading] = ", ".join(f"{mm:.3g}" for mm in point.round(1))
    elif found.t is not None:
        row["95% interval"] = f"{_percent(one.low)} to {_percent(one.high)}"
    if found.t is not None:
        chance = one.q if is_region else one.p
        row["FDR" if is_region else "p"] = "< 0.001" if chance < 1e-3 else f"{chance:.2g}"
    return row


def _family(space: str) -> str:
    """A name that fits a column."""
    return "MNI" if space.startswith("MNI") else "the space"


def _percent(value: float) -> str:
    if not math.isfinite(value):
        return "no baseline"
    return f"{value:+.0f}%" if abs(value) >= 10 else f"{value:+.2g}%"


def _stretch_names(rows: Rows) -> None:
    if (header := rows.horizontalHeader()) is not None and rows.columnCount():
        header.setStretchLastSection(False)
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        rows.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
