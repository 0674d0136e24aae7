"""A person's change between two visits: a panel in the plot's place, and scenes for the viewer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtGui import QAction, QHideEvent
from PyQt6.QtWidgets import QFrame

from atlasmith.core.image import Image
from atlasmith.render.scene import Overlay, Picture, Scene
from atlasmith.study.state import Subject
from atlasmith.study.timeline import timelines
from atlasmith_app.gui.dialogs.base import ask_folder
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.tools.rows import Rows
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.window.window import Window

if TYPE_CHECKING:
    from atlasmith.analysis.change.measure import Change

_TASK = "measure change"
_MAP = "map"
_VIEWS = (  # All but the map are the viewer's own ways to compare two pictures.
    ("Local volume change", _MAP),
    ("Flicker", "flicker"),
    ("Difference", "difference"),
    ("Side by side", "side"),
    ("Checkerboard", "checkerboard"),
)
_LIMIT = 20.0  # percent; fixed, so that a rescan's noise stays faint


class ChangePanel(QFrame):
    """Opened from the Explore menu, for the person who is selected."""

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        self.setProperty("role", "panel")
        self._window, self._model, self._display = window, window.model, window.viewer.display
        self.found: Change | None = None
        self._scenes: dict[str, Scene] = {}
        self._timelines: dict[str, tuple[Subject, ...]] = {}
        self._basis: tuple[object, ...] = ()
        self._is_open, self._usual = False, "side"
        self.action = QAction("&Change between visits…", self)
        window.menus.menu("E&xplore").addAction(self.action)
        self.person = basic.Choice("Whose visits are compared")
        self.first, self.second = basic.Choice("From this visit"), basic.Choice("To this visit")
        self.view = basic.Choice("What the viewer shows of the visits", _VIEWS)
        self.summary = basic.text("", wrap=True)
        self.notes = basic.text("", "note", wrap=True)
        self.warnings = basic.text("", "warning", wrap=True)
        self.rows = Rows()
        self.save = basic.button("Save…", lambda: ask_folder(self, "Save in", self._save))
        self.close_button = basic.tool("close", "Back to the plot", self.put_away)
        self._lay_out()

        self.action.triggered.connect(self.open)
        self.person.activated.connect(self._take_person)
        self.first.activated.connect(partial(self._take_visit, self.first, self.second))
        self.second.activated.connect(partial(self._take_visit, self.second, self.first))
        self.view.activated.connect(self._show)
        self.rows.cellClicked.connect(self._go_to)
        self._display.look_changed.connect(self._follow_look)
        self._model.study_changed.connect(self.put_away)
        self._model.results.files_changed.connect(self.put_away)
        self._model.state_changed.connect(self._follow_state)
        self._follow_state()
        self.hide()

    def _lay_out(self) -> None:
        title = basic.text("Change between visits", "heading")
        choices = basic.row(
            self.person, basic.text("from", "muted"), self.first, basic.text("to", "muted")
        )
        choices.addWidget(self.second)
        for choice in (self.person, self.first, self.second):
            choice.setMinimumWidth(80)
            choices.setStretchFactor(choice, 1)
        header = basic.row(4, title, None, self.view, self.save, self.close_button)
        layout = basic.column(header, choices, self.summary, self.warnings, margins=8)
        layout.addWidget(self.rows, 1)
        layout.addWidget(self.notes)
        self.setLayout(layout)

    def open(self) -> None:
        """Compare two selected visits, or else the first and last of the person on show."""
        model = self._model
        self._timelines = timelines(model.state)
        looked_at = [*model.selection, *([model.shown.id] if model.shown else [])]
        whose = (model.subjects[id].whose for id in looked_at if id in model.subjects)
        self.person.offer((person, person) for person in self._timelines)
        self.person.choose(next((p for p in whose if p in self._timelines), self.person.value))
        if not self._is_open:
            self._is_open, self._usual = True, self._display.look.comparison
        self._window.show_beside_viewer(self)
        self._take_person()

    def put_away(self) -> None:
        if self._is_open:
            self._is_open = False
            self._clear()
            self._display.change(comparison=self._usual)
            self._window.show_beside_viewer(self, False)

    def hideEvent(self, event: QHideEvent | None) -> None:
        if self.isHidden():  # Another panel took its place; a minimised window does not count.
            self.put_away()

    def _follow_state(self) -> None:
        """Other scans, times or settings would make the figures stale; labels do not matter."""
        state = self._model.state
        self.action.setEnabled(state.kind.has_intensities and state.has_visits)
        basis, self._basis = self._basis, (state.subjects, state.settings, state.named_regions)
        if basis != self._basis:
            self.put_away()

    def _take_person(self) -> None:
        ids = [visit.id for visit in self._timelines[self.person.value]]
        selected = [id for id in ids if id in self._model.selection]
        ends = selected if len(selected) == 2 else (ids[0], ids[-1])
        for choice, id in zip((self.first, self.second), ends, strict=True):
            choice.offer((id, id) for id in ids)
            choice.choose(id)
        self._measure()

    def _take_visit(self, chosen: basic.Choice, other: basic.Choice) -> None:
        if chosen.value == other.value:
            other.setCurrentIndex(0 if chosen.currentIndex() else other.count() - 1)
        self._measure()

    def _measure(self) -> None:
        study, state = self._model.study, self._model.state
        assert study is not None
        person, visits = self.person.value, (self.first.value, self.second.value)

        def work() -> tuple[Change, dict[str, Scene]]:
            found = study.change(person, visits=visits, state=state)
            return found, _scenes(found, state.simulated)

        self._clear()
        self._say("Registering the visits…")
        self._model.tasks.run(
            _TASK,
            work,
            lambda result: self._take(*result),
            title=f"Measuring the change of {person}",
            priority=Priority.REQUESTED,
            on_error=lambda error: self._say("", str(error)),
            on_failure=self.put_away,
            on_cancel=self.put_away,
        )

    def _clear(self) -> None:
        self._model.tasks.cancel(_TASK)
        if self._model.scene in self._scenes.values():
            self._model.show_scene(None)
        self.found, self._scenes = None, {}
        self.rows.fill([])

    def _say(self, summary: str, warnings: str = "", notes: str = "") -> None:
        for label, words in (
            (self.summary, summary),
            (self.warnings, warnings),
            (self.notes, notes),
        ):
            label.setText(words)
            label.setVisible(bool(words))
        for control in (self.view, self.save):
            control.setEnabled(self.found is not None)

    def _take(self, found: Change, scenes: dict[str, Scene]) -> None:
        self.found, self._scenes = found, scenes
        self._say(found.summary, " ".join(found.warnings), " ".join(found.notes))
        unit = "mm³" if found.log_jacobian.ndim == 3 else "mm²"
        self.rows.fill(
            [
                {"Part": part.name, "Change, %": round(part.percent, 2)}
                | ({"% a year": round(part.percent / found.years, 2)} if found.years else {})
                | {f"From, {unit}": _size(part.first), f"To, {unit}": _size(part.second)}
                for part in found.parts
            ]
        )
        self._show()

    def _show(self) -> None:
        view = self.view.value
        self._model.show_scene(self._scenes[view])
        if view != _MAP:
            self._display.change(comparison=view)

    def _follow_look(self) -> None:
        """The viewer's own bar also chooses how the visits are compared."""
        scene, wanted = self._model.scene, self._display.look.comparison
        if scene in self._scenes.values() and self.view.value not in (_MAP, wanted):
            self.view.choose(wanted)
            self._show()

    def _go_to(self, row: int) -> None:
        assert self.found is not None
        self._show()
        self._model.go_to(self.found.parts[row].point)

    def _save(self, folder: Path) -> None:
        from atlasmith.analysis.change.writer import write_change

        if self.found is not None:
            write = partial(write_change, self.found, folder, self._model.state)
            self._model.save_file(folder, write, "Saving the change")


def _size(value: float) -> float:
    return round(value) if value >= 100 else value


def _scenes(found: Change, simulated: bool) -> dict[str, Scene]:
    def scene(note: str, *pictures: Picture) -> Scene:
        note = "simulated · " * simulated + note
        return Scene(found.person, pictures, note, compared=len(pictures) == 2)

    grid = found.log_jacobian.grid
    mean = Image((found.images[0].data + found.images[1].data) / 2, grid.affine)
    both = Picture.of(found.person, mean, found.segmentation, mask=found.mask)
    first, second = (
        replace(both, name=id, image=image).stripped
        for id, image in zip(found.visits, found.images, strict=True)
    )
    percent = Image(200 * np.tanh(found.log_jacobian.data / 2), grid.affine)
    overlay = replace(Overlay.of("Local volume change", percent, True, _LIMIT), unit="%")
    scenes = {view: scene("two visits, aligned", first, second) for _, view in _VIEWS}
    scenes[_MAP] = scene("the mean of two visits", replace(both, overlay=overlay).stripped)
    scenes["difference"] = scene("two visits, aligned", second, first)
    return scenes
