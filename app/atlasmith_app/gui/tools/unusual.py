"""Asks "What is unusual here?" of the selected subject, or of the placed scan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from PyQt6.QtCore import QObject

from atlasmith.analysis.norms.cases import Case, scan_case, subject_case
from atlasmith.analysis.norms.centiles import MAP_LIMIT, MAP_THRESHOLD, Centiles
from atlasmith.analysis.norms.cohort import Norms
from atlasmith.analysis.norms.peers import as_age
from atlasmith.analysis.norms.writer import curve_figure, write_centiles
from atlasmith.core.errors import AtlasmithError
from atlasmith.core.grid import Array
from atlasmith.io.formats.dispatch import stem
from atlasmith.render.scene import Overlay, Picture, Scene
from atlasmith.study.state import State
from atlasmith_app.gui.dialogs.base import ask_folder
from atlasmith_app.gui.dialogs.export import ExportedDialog
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.tools.chart import paint_figure
from atlasmith_app.gui.tools.new_scan import NewScanStrip
from atlasmith_app.gui.tools.unusual_panel import (
    QUESTION,
    PeerChoice,
    PeersDialog,
    ScanFacts,
    UnusualPanel,
)
from atlasmith_app.gui.tools.walk import simulated
from atlasmith_app.gui.widgets import basic, theme
from atlasmith_app.gui.widgets.basic import DropTarget
from atlasmith_app.gui.window.window import Window

_JUDGE, _CURVE, _GO = "set against peers", "draw the centiles", "find the region"
_PIXELS_AN_INCH = 96  # at which a figure's letters are as large as the window's
_MAP_NAME = "Local volume against the peers', in standard deviations"


class Unusual(QObject):
    """While `switch` is on, the panel stands in the plot's place and follows the selection."""

    def __init__(self, window: Window, new_scan: NewScanStrip) -> None:
        super().__init__(window)
        self._window, self._model, self._new_scan = window, window.model, new_scan
        self.switch = basic.switch(self, QUESTION.replace("unusual", "&unusual"), "U", "info")
        self.panel = panel = UnusualPanel()
        window.show_beside_viewer(panel, False)
        self.found: Centiles | None = None
        self._who: str | Path | None = None
        self._choice = PeerChoice()
        self._facts = ScanFacts()
        self._norms: Norms | None = None
        self._case: Case | None = None
        self._scene: Scene | None = None
        self._region: int | None = None
        self._asked: tuple[object, ...] = ()

        self.switch.toggled.connect(self._toggle)
        panel.close_button.clicked.connect(self.put_away)
        panel.displaced.connect(self.put_away)
        panel.chosen.connect(self.choose)
        panel.chart.resized.connect(self._draw)
        panel.age.returnPressed.connect(self._judge)
        panel.age.returnPressed.connect(panel.setFocus)  # Keys are shortcuts again.
        panel.age.editingFinished.connect(self._follow_fields)
        panel.sex.activated.connect(self._follow_fields)
        panel.peers.clicked.connect(self._ask_for_peers)
        panel.save.clicked.connect(lambda: ask_folder(panel, "Save the page in", self._save))
        DropTarget(panel, new_scan.accepts, lambda paths: new_scan.place(min(paths)))
        new_scan.opened.connect(lambda: self._turn_to(new_scan.path))
        self._model.selection_changed.connect(lambda: self._turn_to(self._selected))
        self._model.state_changed.connect(self._follow_state)
        self._model.map_changed.connect(self._follow_state)
        self._model.study_changed.connect(self._start_over)
        self._model.results.files_changed.connect(self._start_over)
        self._model.theme_changed.connect(self._draw)
        self._start_over()

    def put_away(self) -> None:
        self.switch.setChecked(False)

    def choose(self, region: int) -> None:
        """Draw a region's curve, and move the crosshair into it."""
        found, self._region = self.found, region
        assert found is not None
        self.panel.mark(region)
        self._model.show_scene(self._scene)
        self._draw()
        self._model.tasks.run(_GO, lambda: found.position(region), self._go_to)

    def _go_to(self, point: Array | None) -> None:
        if point is not None:
            self._model.go_to(point)

    @property
    def _selected(self) -> str | None:
        return self._model.selection[0] if len(self._model.selection) == 1 else None

    def _start_over(self) -> None:
        self.put_away()
        self._choice, self._norms = PeerChoice(), None
        self._follow_state()

    def _follow_state(self) -> None:
        state = self._model.state
        self.switch.setEnabled(self._model.map is not None and state.kind.has_voxels)
        if not self.switch.isEnabled():
            self.put_away()
        if self._norms is not None and not _measures_alike(self._norms.results.state, state):
            self._norms = self._case = None
            self._judge()

    def _toggle(self, on: bool) -> None:
        self._window.show_beside_viewer(self.panel, on)
        if not on:
            self._forget()
            self._who = self._case = None
        elif self._new_scan.is_open and (self._model.scene or not self._selected):
            self._turn_to(self._new_scan.path)
        elif self._selected:
            self._turn_to(self._selected)
        else:
            self.panel.ask_about("", (), age=False, sex=False)
            self.panel.say("Choose a subject", "Click one in the list, or drop a new scan here.")

    def _turn_to(self, who: str | Path | None) -> None:
        if who is None or not self.switch.isChecked():
            return
        self._forget()
        self._who, self._case, self._facts = who, None, ScanFacts()
        if isinstance(who, Path):
            self._model.select(())  # so that a click on any subject turns to it
        subject = self._model.subjects[who] if isinstance(who, str) else None
        roster = self._cohort().roster
        age = bool(roster.age_column) and (subject is None or roster.age(subject) is None)
        sex = bool(roster.sex_column) and (subject is None or roster.sex(subject) is None)
        self.panel.ask_about(subject.id if subject else stem(who), roster.sexes, age, sex)
        if subject is None and age:
            self.panel.say("How old is this person?", "Type the age above, and press Enter.")
            self.panel.age.setFocus()
        else:
            self._judge()

    def _cohort(self) -> Norms:
        if self._norms is None:
            assert self._model.study is not None
            results = self._model.study.results(self._model.state)
            try:
                self._norms = Norms(results, **vars(self._choice))
            except AtlasmithError as error:  # The table has changed under the choice.
                self._choice, self._norms = PeerChoice(), Norms(results)
                self._model.notify(f"Everyone is a peer again. {error}")
        return self._norms

    def _follow_fields(self) -> None:
        typed = self.panel.age.text().strip(), self.panel.sex.value
        if typed != self._asked and (typed[0] or self._asked):
            self._judge()

    def _judge(self) -> None:
        if (who := self._who) is None:
            return
        self._forget()
        typed, sex = self._asked = self.panel.age.text().strip(), self.panel.sex.value
        if (age := as_age(typed.replace(",", "."))) is None and typed:
            self.panel.say("That is not an age", "Type a number, in the unit of the study's table.")
            return
        norms, known, cohort = self._cohort(), self._case, f"{simulated(self._model)}peers"
        facts = self._facts

        def work() -> Iterator[tuple[Centiles, Scene]]:
            case = known or (
                scan_case(norms.results, who, segmentation=facts.segmentation, person=facts.person)
                if isinstance(who, Path)
                else subject_case(norms.results, who)
            )
            found = norms.centiles(case, age, sex, map=False)
            picture = Picture.of(found.id, found.image, found.segmentation)
            scene = Scene(found.id, (picture,), f"against {len(found.peers.ids)} {cohort}")
            yield found, scene
            if (found := norms.with_map(found)).map is not None:
                overlay = Overlay(_MAP_NAME, found.map.image, MAP_LIMIT, True, MAP_THRESHOLD)
                origin = found.in_space() if norms.results.state.settings.space else None
                picture = replace(picture, overlay=overlay, origin=origin)
                yield found, replace(scene, pictures=(picture,))

        self.panel.say("Measuring…", "The first subject takes longest.")
        self._model.tasks.run(
            _JUDGE,
            work,
            lambda result: self._take(*result),
            title=f"Setting {stem(who) if isinstance(who, Path) else who} against their peers",
            priority=Priority.REQUESTED,
            on_error=lambda error: self._give_up(str(error)),
            on_cancel=lambda: self._give_up("It was cancelled."),
        )

    def _take(self, found: Centiles, scene: Scene) -> None:
        is_first, on_show = self.found is None, self._model.scene is self._scene
        self._case, self.found, self._scene = found.case, found, scene
        if is_first or on_show:
            self._model.show_scene(scene)
        waiting = "The map of where it deviates is on its way."
        is_scan = self._model.state.kind.has_intensities
        self.panel.map_note.setText(str(found.map or waiting * is_scan))
        if is_first:
            self.panel.show_centiles(found)
            self.panel.chart.show_image(None)
            if found.regions:
                self.choose(found.regions[0].region.id)

    def _give_up(self, why: str) -> None:
        if self.found is None:
            self.panel.say("There are no centiles", why)
        else:
            self.panel.map_note.setText(f"There is no map. {why}")

    def _forget(self) -> None:
        self._model.tasks.cancel(_JUDGE, _CURVE, _GO)
        if self._scene is not None and self._model.scene is self._scene:
            self._model.show_scene(None)
        self.found = self._scene = self._region = None
        self._asked = ()

    def _draw(self) -> None:
        found, region, chart, colours = self.found, self._region, self.panel.chart, theme.current()
        if found is None or region is None:
            return
        size = chart.width() / _PIXELS_AN_INCH, chart.height() / _PIXELS_AN_INCH
        self._model.tasks.run(
            _CURVE,
            lambda: paint_figure(curve_figure(found, found.region(region), size), colours),
            chart.show_image,
        )

    def _ask_for_peers(self) -> None:
        def take(choice: PeerChoice, facts: ScanFacts) -> None:
            if facts != self._facts:
                self._facts, self._case = facts, None
            self._choice, self._norms = choice, None
            self._judge()

        facts = self._facts if isinstance(self._who, Path) else None
        PeersDialog(self.panel, self._model.state, self._choice, facts, take).open()

    def _save(self, folder: Path) -> None:
        norms, found = self._norms, self.found
        if norms is None or found is None:
            return
        self._model.tasks.run(
            f"save {folder}",
            lambda: write_centiles(norms.with_map(found), folder),
            lambda page: ExportedDialog(self.panel, folder, "The page is saved", page.name).open(),
            title=f"Saving the page of {found.id}",
            priority=Priority.REQUESTED,
        )


def _measures_alike(one: State, other: State) -> bool:
    """Labels and clusters do not enter a norm."""
    return (
        one.subjects is other.subjects
        and one.settings == other.settings
        and one.named_regions == other.named_regions
    )
