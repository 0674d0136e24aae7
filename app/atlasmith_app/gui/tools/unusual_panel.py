"""The panel that says what is unusual in one subject, and its dialog about the peers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QHideEvent, QResizeEvent
from PyQt6.QtWidgets import QFrame, QLineEdit, QPushButton, QScrollArea, QSizePolicy, QWidget

from atlasmith.analysis.norms.centiles import RESEARCH_ONLY, Centile, Centiles
from atlasmith.analysis.norms.peers import Roster
from atlasmith.analysis.volumes import regions_are_computed
from atlasmith.study.state import State
from atlasmith_app.gui.dialogs.base import Dialog, Form, PathField, ask_file
from atlasmith_app.gui.tools.chart import Chart
from atlasmith_app.gui.tools.new_scan import SCAN_FILES
from atlasmith_app.gui.widgets import basic

QUESTION = "What is unusual here?"

_REDRAW_MS = 150  # after the last step of a resize
_LOWEST_CHART = 125  # pixels; with less room the panel scrolls


class Deviation(QPushButton):
    """One of the largest deviations, in two lines."""

    def __init__(self) -> None:
        super().__init__()
        self.setCheckable(True)
        self.region = 0
        self.name = basic.text("", "heading", wrap=True)
        self.words = basic.text("", "note", wrap=True)
        self.setLayout(basic.column(self.name, self.words, spacing=1, margins=(10, 5, 10, 6)))
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)

    def say(self, one: Centile) -> None:
        self.region = one.region.id
        self.name.setText(one.region.name)
        self.words.setText(f"{one.finding[0].upper()}{one.finding[1:]}. {one.remark}")
        self.setAccessibleName(str(one))


class FittedChart(Chart):
    """Its figure is drawn again for each size, so that the letters keep theirs."""

    resized = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self._settling = basic.timer(self, _REDRAW_MS, self.resized.emit, once=True)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._settling.start()


class UnusualPanel(QFrame):
    """It only shows; `Unusual` decides what."""

    chosen = pyqtSignal(int)
    """A region's id."""
    displaced = pyqtSignal()
    """Something else took its place."""

    def __init__(self) -> None:
        super().__init__()
        self.setProperty("role", "panel")
        self.peers = basic.button("Peers…", int, "quiet", "Choose whom it is set against")
        self.save = basic.button("Save the page…", int, "quiet", "With its table and its map")
        self.close_button = basic.tool("close", "Back to the plot")
        self.who = basic.ElidedText("", "muted")
        self.age, self.sex = QLineEdit(), basic.Choice("Its sex")
        self.age.setAccessibleName("Its age")
        self.age.setFixedWidth(58)
        self.fields = basic.frame(basic.row(basic.text("Age", "muted"), self.age, self.sex))
        self.fields.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.empty = basic.EmptyState()
        self.answer = self._answer()
        title = basic.ElidedText(QUESTION, "heading")
        layout = basic.column(
            basic.row(title, self.peers, self.save, self.close_button, spacing=2),
            basic.row(self.who, self.fields),
            spacing=4,
            margins=(12, 8, 8, 8),
        )
        layout.addWidget(self.empty, 1)
        layout.addWidget(self.answer, 1)
        layout.addWidget(basic.text(RESEARCH_ONLY, "note", wrap=True))
        self.setLayout(layout)

    def _answer(self) -> QScrollArea:
        self.warnings = basic.text("", "warning", wrap=True)
        self.headline = basic.text("", wrap=True)
        self.deviations = [Deviation() for _ in range(3)]
        self.region = basic.Choice("The region whose curve is drawn")
        self.region.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.chart = FittedChart()
        self.chart.setMinimumHeight(_LOWEST_CHART)
        self.basis = basic.text("", "note", wrap=True)
        self.map_note = basic.text("", "note", wrap=True)
        for deviation in self.deviations:
            deviation.clicked.connect(partial(self._choose, deviation))
        self.region.activated.connect(lambda: self.chosen.emit(self.region.value))
        parts = self.warnings, self.headline, *self.deviations, self.region
        layout = basic.column(*parts, spacing=5, margins=(0, 0, 4, 0))
        layout.addWidget(self.chart, 1)
        for part in (self.basis, self.map_note):
            layout.addWidget(part)
        area = QScrollArea()
        area.setWidgetResizable(True)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        area.setWidget(basic.frame(layout))
        return area

    def ask_about(self, name: str, sexes: Iterable[str], age: bool, sex: bool) -> None:
        """Start on someone else, with fields for the traits that the table does not give."""
        self.who.setText(name)
        self.age.clear()
        self.sex.offer([("Sex not known", None), *((one.capitalize(), one) for one in sexes)])
        self.sex.choose(None)
        self.sex.setVisible(self.sex.count() > 1)
        self.fields.setVisible(age or sex)

    def say(self, title: str, detail: str = "") -> None:
        self.empty.say(title, detail)
        self._turn(answered=False)

    def show_centiles(self, found: Centiles) -> None:
        self.who.setText(found.id + ("" if self.fields.isVisible() else f". {found.person}"))
        self.warnings.setText("\n".join(found.warnings))
        self.warnings.setVisible(bool(found.warnings))
        self.headline.setText(found.headline)
        for place, deviation in enumerate(self.deviations):
            deviation.setVisible(place < len(found.largest))
        for deviation, one in zip(self.deviations, found.largest, strict=False):
            deviation.say(one)
        self.region.offer((f"{r.region.name}, {r.rank}", r.region.id) for r in found.regions)
        self.region.setVisible(bool(found.regions))
        self.chart.setToolTip(basic.tooltip(found.curve_caption if found.regions else ""))
        self.basis.setText(found.basis)
        self._turn(answered=True)

    def mark(self, region: int) -> None:
        self.region.choose(region)
        for deviation in self.deviations:
            deviation.setChecked(deviation.region == region)

    def hideEvent(self, event: QHideEvent | None) -> None:
        if event is not None and not event.spontaneous():
            self.displaced.emit()

    def _choose(self, deviation: Deviation) -> None:
        self.chosen.emit(deviation.region)

    def _turn(self, answered: bool) -> None:
        self.empty.setVisible(not answered)
        self.answer.setVisible(answered)
        self.save.setEnabled(answered)


@dataclass(frozen=True)
class PeerChoice:
    where: tuple[str, ...] = ()
    age_column: str | None = None
    sex_column: str | None = None


@dataclass(frozen=True)
class ScanFacts:
    """What only the user can tell of a placed scan."""

    person: str | None = None
    segmentation: Path | None = None


class PeersDialog(Dialog):
    """With `facts`, it also asks about the placed scan."""

    def __init__(
        self,
        parent: QWidget,
        state: State,
        now: PeerChoice,
        facts: ScanFacts | None,
        chosen: Callable[[PeerChoice, ScanFacts], object],
    ) -> None:
        super().__init__(parent, "Peers", "A subject's own person is never among them.")
        self._state, self._chosen = state, chosen
        self.where = QLineEdit("; ".join(now.where))
        self.where.setPlaceholderText("everyone, or for example CDR=0; site=Guys")
        self.where.setMinimumWidth(300)
        usual, form = Roster(state), Form()
        form.add("Among", self.where, note="Keep to the healthy, if the table says who they are.")
        self.age, self.sex = (basic.Choice(f"The column of {one}") for one in ("ages", "sexes"))
        for caption, choice, found, named in (
            ("Age", self.age, usual.age_column, now.age_column),
            ("Sex", self.sex, usual.sex_column, now.sex_column),
        ):
            others = ((name, name) for name in state.covariates if name != found)
            choice.offer([(found or "no column", None), *others])
            choice.choose(named)
            choice.setMaximumWidth(300)
            form.add(caption, choice, None)
        self.person = basic.Choice("Whose scan it is", [("someone new", None)])
        ask = partial(ask_file, kinds=SCAN_FILES)
        self.segmentation = PathField("Its segmentation", ask, (facts and facts.segmentation) or "")
        if facts is not None:
            persons = dict.fromkeys(subject.whose for subject in state.subjects)
            self.person.offer([("someone new", None), *((name, name) for name in persons)])
            self.person.choose(facts.person)
            self.person.setMaximumWidth(300)
            form.add("The scan is of", self.person, None)
        if facts is not None and state.has_regions and not regions_are_computed(state):
            form.add("Segmentation", self.segmentation, note="Only if made as the subjects' were.")
        self.body.addLayout(form)
        self.add_button("Cancel", self.reject)
        self.add_button("OK", self._confirm, primary=True)

    def _confirm(self) -> None:
        where = tuple(part.strip() for part in self.where.text().split(";") if part.strip())
        choice = PeerChoice(where, self.age.value, self.sex.value)
        Roster(self._state, **vars(choice))
        self.accept()
        self._chosen(choice, ScanFacts(self.person.value, self.segmentation.optional()))
