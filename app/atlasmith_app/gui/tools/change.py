"""A person's change between two visits: a panel in the plot's place, and scenes for the viewer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.analysis.change.measure import Change, change
from atlasmith.core.image import Image
from atlasmith.pipeline.results import Results
from atlasmith.render.scene import Overlay, Picture, Scene
from atlasmith.study.state import State
from atlasmith.study.timeline import timelines
from atlasmith_app.gui.tools.question import NoQuestion, QuestionPanel
from atlasmith_app.gui.viewer.controls import COMPARISONS
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.widgets.results import Rows
from atlasmith_app.gui.window.window import Window

_MAP = "map"
_VIEWS = (("Local volume change", _MAP), *COMPARISONS)
_LIMIT = 20.0  # percent; fixed, so that a rescan's noise stays faint


class ChangePanel(QuestionPanel[tuple[str, str], Change]):
    """It is about the person whose visit the window is about. Its question is two visits' ids."""

    needs_map = False
    busy, refusal = "Registering the visits", "The change cannot be measured"

    def __init__(self, window: Window) -> None:
        super().__init__(window, "&Change between visits…")
        self._display = window.viewer.display
        self._scenes: dict[str, Scene] = {}
        self._visits: list[str] = []
        self._usual = "side"
        self.person = basic.Choice("Whose visits are compared", chosen=self._take_person)
        self.person.setPlaceholderText("Choose…")
        self.first, self.second = basic.Choice("From this visit"), basic.Choice("To this visit")
        self.view = basic.Choice("What the viewer shows of the visits", _VIEWS, chosen=self._show)
        self.summary = basic.text("", wrap=True)
        self.notes = basic.text("", "note", wrap=True)
        self.warnings = basic.text("", "warning", wrap=True)
        self.rows = Rows()
        since, until = basic.text("from", "muted"), basic.text("to", "muted")
        for choice in (choices := (self.person, self.first, self.second)):
            choice.setMinimumWidth(80)
        question = basic.row(self.person, since, self.first, until, self.second, grow=choices)
        answer = basic.column(self.summary, self.warnings, self.rows, self.notes, grow=self.rows)
        self.lay_out(self.view, question, basic.frame(answer))

        self.first.activated.connect(partial(self._take_visit, self.first, self.second))
        self.second.activated.connect(partial(self._take_visit, self.second, self.first))
        self.rows.cellClicked.connect(self._go_to)
        self._display.look_changed.connect(self._follow_look)
        self.closed.connect(lambda: self._display.change(comparison=self._usual))

    def is_possible(self, state: State) -> bool:
        return state.kind.has_intensities and state.has_visits

    def question(self) -> tuple[str, str]:
        persons, subject = timelines(self.model.state), self.model.subject
        self.person.offer(persons)
        self.person.choose(subject and subject.whose)
        ids = [visit.id for visit in persons.get(self.person.value, ())]
        if ids != self._visits:
            self._visits = ids
            selected = [id for id in ids if id in self.model.selection]
            ends = selected if len(selected) == 2 else ids
            for choice, end in ((self.first, 0), (self.second, -1)):
                choice.offer(ids)
                choice.choose(ends[end] if ends else None)
        if not ids:
            raise NoQuestion("Choose a person", "Click a visit of someone who has several.")
        return self.first.value, self.second.value

    def work(self, results: Results, visits: tuple[str, str]) -> Iterator[tuple[Change, Any]]:
        found = change(results, results.state.subject(visits[0]).whose, visits)
        yield found, _scenes(found, results.state.simulated)

    def take(self, found: Change, scenes: dict[str, Scene], is_first: bool) -> None:
        self._scenes = scenes
        self.summary.setText(found.summary)
        basic.tell(self.warnings, " ".join(found.warnings))
        basic.tell(self.notes, " ".join(found.notes))
        unit = "mm³" if found.log_jacobian.ndim == 3 else "mm²"
        self.rows.fill(
            [
                {"Part": part.name, "Change, %": round(part.percent, 2)}
                | {"Noise, ±%": round(part.noise, 2)}
                | ({"% a year": round(part.percent / found.years, 2)} if found.years else {})
                | {f"From, {unit}": _size(part.first), f"To, {unit}": _size(part.second)}
                for part in found.parts
            ]
        )
        self._show()

    def write(self, results: Results, found: Change, folder: Path, overwrite: bool) -> None:
        from atlasmith.analysis.change.writer import write_change

        write_change(found, folder, results.state, overwrite)

    def _open(self) -> None:
        """Turn to a selected visit; or, from an atlas, to the first person who has several."""
        model, persons = self.model, timelines(self.model.state)
        self._usual, self._visits = self._display.look.comparison, []
        wanted = [id for id in model.selection if model.subjects[id].whose in persons]
        if model.shown is None or model.shown.is_atlas:
            wanted += [visits[0].id for visits in persons.values()]
        if wanted and not (model.subject and model.subject.id in wanted):
            model.show_subject(wanted[0])
        super()._open()

    def _take_person(self) -> None:
        self.model.pick(timelines(self.model.state)[self.person.value][0].id)

    def _take_visit(self, chosen: basic.Choice, other: basic.Choice) -> None:
        if chosen.value == other.value:
            other.setCurrentIndex(0 if chosen.currentIndex() else other.count() - 1)
        self.ask()

    def _show(self) -> None:
        if self.found is not None:
            self.model.show_scene(self._scenes[self.view.value])
            if self.view.value != _MAP:
                self._display.change(comparison=self.view.value)

    def _follow_look(self) -> None:
        """The viewer's own bar also chooses how the visits are compared."""
        scene, wanted = self.model.scene, self._display.look.comparison
        if scene in self._scenes.values() and self.view.value not in (_MAP, wanted):
            self.view.choose(wanted)
            self._show()

    def _go_to(self, row: int) -> None:
        assert self.found is not None
        self._show()
        self.model.go_to(self.found.parts[row].point)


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
