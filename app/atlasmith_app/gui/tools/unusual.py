"""Asks "What is unusual here?" of the subject or the new scan that the window is about."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QResizeEvent
from PyQt6.QtWidgets import QPushButton, QSizePolicy, QWidget

from atlasmith.analysis.norms.cases import Case, scan_case, subject_case
from atlasmith.analysis.norms.centiles import (
    MAP_LIMIT,
    MAP_THRESHOLD,
    RESEARCH_ONLY,
    Centile,
    Centiles,
)
from atlasmith.analysis.norms.cohort import Norms
from atlasmith.analysis.norms.peers import Roster, as_age
from atlasmith.analysis.norms.writer import curve_figure, write_centiles
from atlasmith.analysis.volumes import regions_are_computed
from atlasmith.core.errors import AtlasmithError
from atlasmith.core.grid import Array
from atlasmith.pipeline.results import Results
from atlasmith.render.scene import Overlay, Picture, Scene
from atlasmith.study.state import State
from atlasmith_app.gui.dialogs.base import Dialog, Form, PathField, ask_file
from atlasmith_app.gui.model.model import Shown
from atlasmith_app.gui.model.wording import split_at
from atlasmith_app.gui.tools.new_scan import SCAN_FILES
from atlasmith_app.gui.tools.question import NoQuestion, QuestionPanel
from atlasmith_app.gui.widgets import basic, theme
from atlasmith_app.gui.widgets.results import Chart, paint_figure
from atlasmith_app.gui.window.window import Window

_CURVE, _GO = "draw the centiles", "find the region"
_PIXELS_AN_INCH = 96  # at which a figure's letters are as large as the window's
_MAP_NAME = "Local volume against the peers', in standard deviations"
_REDRAW_MS = 150  # after the last step of a resize
_LOWEST_CHART = 125  # pixels; with less room the panel scrolls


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
    flair: Path | None = None
    lesions: Path | None = None


@dataclass(frozen=True)
class _Question:
    who: Shown
    facts: ScanFacts
    peers: PeerChoice
    age: float | None
    sex: str | None


class UnusualPanel(QuestionPanel[_Question, Centiles]):
    busy, refusal = "Comparing with the peers", "There are no centiles"

    def __init__(self, window: Window) -> None:
        super().__init__(window, "What is &unusual here?", "U", "info")
        self._peers, self._facts = PeerChoice(), ScanFacts()
        self._typed_for: Shown | None = None
        self._age_is_awaited = False
        # Other peers or another age do not measure anyone again.
        self._norms, self._case = lru_cache(1)(Norms), lru_cache(1)(_find_case)
        self._scene: Scene | None = None
        self.peers = basic.button("Peers…", self._ask_for_peers, "quiet", "Whom to compare with")
        self.who = basic.ElidedText("", "muted")
        self.age, self.sex = basic.field("Age"), basic.Choice("Sex", chosen=self.ask)
        self.age.setFixedWidth(58)
        self.fields = basic.frame(basic.row(basic.text("Age", "muted"), self.age, self.sex))
        self.fields.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        foot = basic.text(RESEARCH_ONLY, "note", wrap=True)
        self.lay_out(self.peers, basic.row(self.who, self.fields), self._answer(), foot)

        self.age.returnPressed.connect(self._confirm_age)
        self.age.editingFinished.connect(self.ask)
        self.chart.resized.connect(self._draw)
        self.model.theme_changed.connect(self._draw)
        self.closed.connect(partial(self._turn_to, None, False))

    def _answer(self) -> QWidget:
        self.warnings = basic.text("", "warning", wrap=True)
        self.headline = basic.text("", wrap=True)
        self.deviations = [Deviation(self._choose) for _ in range(3)]
        self.region = basic.Choice("The region whose curve is drawn")
        self.region.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.region.activated.connect(lambda: self._choose(self.region.value))
        self.chart = FittedChart()
        self.chart.setMinimumHeight(_LOWEST_CHART)
        self.basis = basic.text("", "note", wrap=True)
        parts = self.warnings, self.headline, *self.deviations, self.region, self.chart, self.basis
        layout = basic.column(*parts, spacing=5, margins=(0, 0, 4, 0), grow=self.chart)
        area = basic.scrolling(layout)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        return area

    def is_possible(self, state: State) -> bool:
        return state.kind.has_voxels

    def question(self) -> _Question:
        shown = self.model.shown
        who = None if shown is None or shown.is_atlas else shown
        self._offer_fields(who)
        if who is None:
            raise NoQuestion("Choose a subject", "Click one in the list, or drop a new scan here.")
        typed = self.age.text().strip()
        if self._age_is_awaited and not typed:
            raise NoQuestion("How old is this person?", "Type the age above, and press Enter.")
        if (age := as_age(typed.replace(",", "."))) is None and typed:
            raise NoQuestion(
                "That is not an age", "Type a number, in the unit of the table's ages."
            )
        return _Question(who, self._facts, self._peers, age, self.sex.value)

    def work(self, results: Results, asked: _Question) -> Iterator[tuple[Centiles, Scene]]:
        norms = self._norms(results, **vars(asked.peers))
        case = self._case(results, asked.who, asked.facts)
        found = norms.centiles(case, asked.age, asked.sex, map=False)
        picture = Picture.of(found.id, found.image, found.segmentation)
        note = f"against {len(found.peers.ids)} {'simulated ' * results.state.simulated}peers"
        yield found, Scene(found.id, (picture,), note)
        if (found := norms.with_map(found)).map is not None:
            overlay = Overlay(_MAP_NAME, found.map.image, MAP_LIMIT, True, MAP_THRESHOLD)
            origin = found.in_space() if results.state.settings.space else None
            yield found, Scene(found.id, (replace(picture, overlay=overlay, origin=origin),), note)

    def take(self, found: Centiles, scene: Scene, is_first: bool) -> None:
        if is_first or self.model.scene is self._scene:
            self.model.show_scene(scene)
        self._scene = scene
        lacks_map = found.map is None and self.model.state.kind.has_intensities
        basic.tell(self.pending, "The map of deviations is on its way." * lacks_map)
        self.basis.setText(f"{found.basis}\n{found.map or ''}".strip())
        if not is_first:
            return
        self.who.setText(found.id + ("" if self.fields.isVisible() else f". {found.person}"))
        basic.tell(self.warnings, "\n".join(found.warnings))
        self.headline.setText(found.headline)
        for place, deviation in enumerate(self.deviations):
            deviation.setVisible(place < len(found.largest))
        for deviation, one in zip(self.deviations, found.largest, strict=False):
            deviation.say(one)
        self.region.offer((f"{r.region.name}, {r.rank}", r.region.id) for r in found.regions)
        self.region.setVisible(bool(found.regions))
        self.chart.setToolTip(basic.tooltip(found.curve_caption if found.regions else ""))
        self.chart.show_image(None)
        if found.regions:
            self._choose(found.regions[0].region.id)

    def write(self, results: Results, found: Centiles, folder: Path, overwrite: bool) -> Path:
        norms = self._norms(results, **vars(self._peers))
        return write_centiles(norms.with_map(found), folder, overwrite)

    def forget(self) -> None:
        self.model.tasks.cancel(_CURVE, _GO)
        super().forget()

    def start_over(self) -> None:
        super().start_over()
        self._peers = PeerChoice()
        self._norms.cache_clear()

    def _offer_fields(self, who: Shown | None) -> None:
        """Show fields for the traits that the table does not give."""
        state, subject = self.model.state, self.model.subject
        try:
            roster = Roster(state, **vars(self._peers))
        except AtlasmithError as error:  # The table has changed under the choice.
            self._peers, roster = PeerChoice(), Roster(state)
            self.model.notify(f"Everyone is a peer again. {error}")
        age = bool(roster.age_column) and (subject is None or roster.age(subject) is None)
        sex = bool(roster.sex_column) and (subject is None or roster.sex(subject) is None)
        self.sex.offer([("Sex not known", None), *((s.capitalize(), s) for s in roster.sexes)])
        self.sex.setVisible(self.sex.count() > 1)
        self.fields.setVisible(who is not None and (age or sex))
        if who != self._typed_for:
            self._turn_to(who, awaits_age=age and who is not None and subject is None)

    def _turn_to(self, who: Shown | None, awaits_age: bool) -> None:
        """What the user has told of one person must not pass to the next."""
        self._typed_for, self._facts = who, ScanFacts()
        self._case = lru_cache(1)(_find_case)  # A file that is dropped again may have changed.
        self._age_is_awaited = awaits_age
        self.who.setText(who.name if who else "")
        self.age.clear()
        self.sex.choose(None)
        if awaits_age:
            self.age.setFocus()

    def _confirm_age(self) -> None:
        """Enter in an empty field says that the age is not known."""
        self._age_is_awaited = False
        self.setFocus()  # Keys are shortcuts again.
        self.ask()

    def _choose(self, region: int) -> None:
        """Draw a region's curve, and move the crosshair into it."""
        assert self.found is not None
        self.region.choose(region)
        for deviation in self.deviations:
            deviation.setChecked(deviation.region == region)
        self.model.show_scene(self._scene)
        self._draw()
        self.model.tasks.run(_GO, partial(self.found.position, region), self._go_to)

    def _go_to(self, point: Array | None) -> None:
        if point is not None:
            self.model.go_to(point)

    def _draw(self) -> None:
        found, region, chart, colours = self.found, self.region.value, self.chart, theme.current()
        if found is None or region is None:
            return
        size = chart.width() / _PIXELS_AN_INCH, chart.height() / _PIXELS_AN_INCH
        self.model.tasks.run(
            _CURVE,
            lambda: paint_figure(curve_figure(found, found.region(region), size), colours),
            chart.show_image,
        )

    def _ask_for_peers(self) -> None:
        def take(peers: PeerChoice, facts: ScanFacts) -> None:
            self._peers, self._facts = peers, facts
            self.ask()

        is_scan = self.model.shown is not None and self.model.shown.kind == "scan"
        facts = self._facts if is_scan else None
        PeersDialog(self, self.model.state, self._peers, facts, take).open()


def _find_case(results: Results, who: Shown, facts: ScanFacts) -> Case:
    if who.kind == "subject":
        return subject_case(results, who.id)
    return scan_case(results, Path(who.id), **vars(facts))


class Deviation(QPushButton):
    """One of the largest deviations, in two lines."""

    def __init__(self, chosen: Callable[[int], object]) -> None:
        super().__init__()
        self.setCheckable(True)
        self.region = 0
        self.clicked.connect(lambda: chosen(self.region))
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
        example = "everyone, or for example CDR=0; site=Guys"
        self.where = basic.field("Among", example, "; ".join(now.where))
        self.where.setMinimumWidth(300)
        usual, form = Roster(state), Form()
        form.add("Among", self.where, note="Keep to the healthy, if the table says who they are.")

        def column(caption: str, found: str | None, named: str | None) -> basic.Choice:
            others = (name for name in state.covariates if name != found)
            choice = basic.Choice(
                caption, [(found or "no column", None), *others], named, widest=300
            )
            form.add(caption, choice, None)
            return choice

        self.age = column("Age", usual.age_column, now.age_column)
        self.sex = column("Sex", usual.sex_column, now.sex_column)
        persons: list = [("someone new", None), *dict.fromkeys(one.whose for one in state.subjects)]
        self.person = basic.Choice("Whose scan it is", persons, facts and facts.person, widest=300)
        ask = partial(ask_file, kinds=SCAN_FILES)
        self.segmentation = PathField("Its segmentation", (facts and facts.segmentation) or "", ask)
        self.flair = PathField("Its FLAIR", (facts and facts.flair) or "", ask)
        self.lesions = PathField("Its lesion mask", (facts and facts.lesions) or "", ask)
        if facts is not None:
            form.add("The scan is of", self.person, None)
            form.add("Lesion mask", self.lesions, note="What it marks is left out.")
        if facts is not None and "FLAIR" in state.contrasts[1:]:
            form.add("FLAIR", self.flair, note="To find its lesions as the subjects' were.")
        if facts is not None and state.has_regions and not regions_are_computed(state):
            form.add("Segmentation", self.segmentation, note="Only if made as the subjects' were.")
        self.body.addLayout(form)
        self.add_confirmation("OK", self._confirm)

    def _confirm(self) -> None:
        where = split_at(";", self.where.text())
        choice = PeerChoice(where, self.age.value, self.sex.value)
        Roster(self._state, **vars(choice))
        self.accept()
        files = (field.optional() for field in (self.segmentation, self.flair, self.lesions))
        self._chosen(choice, ScanFacts(self.person.value, *files))
