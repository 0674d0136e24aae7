"""A person's visits on the plot: the arrows between them, and the strip that offers the others."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from PyQt6.QtWidgets import QFrame, QMenu, QToolButton

from atlasmith.cohort.times import YEAR
from atlasmith.study import timeline
from atlasmith.study.state import State, Subject
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.plot.marks import Journeys
from atlasmith_app.gui.widgets.basic import ElidedText, add_item, button, menu_text, row, tooltip

_MOST_BUTTONS = 4  # more would widen the plot, so they go into a menu


def journeys(state: State, rows: Mapping[str, int]) -> Journeys:
    """Each step from a visit to the next, among the subjects that have `rows` on the map."""
    steps, directed, persons = [], [], []
    for number, visits in enumerate(timeline.timelines(state).values()):
        is_ordered = timeline.is_ordered(visits)
        for first, second in pairwise(visit for visit in visits if visit.id in rows):
            steps.append((rows[first.id], rows[second.id]))
            directed.append(is_ordered and timeline.years_between(first, second) != 0)
            persons.append(number)
    return Journeys(
        np.array(steps, int).reshape(-1, 2), np.array(directed, bool), np.array(persons, int)
    )


def captions(visits: Sequence[Subject]) -> list[str]:
    """Such as `Visit 2, +1.5 y`."""
    words = []
    for number, visit in enumerate(visits, 1):
        years = timeline.years_between(visits[0], visit) or 0
        since = f"{years:+.1f} y" if abs(years) >= 1 else f"{years * YEAR:+.0f} d"
        words.append(f"Visit {number}" + f", {since}" * bool(years))
    return words


def _chip(words: str, pressed: Callable[[], object]) -> QToolButton:
    chip = QToolButton()
    chip.setText(words)
    chip.setCheckable(True)
    chip.clicked.connect(lambda: pressed())
    return chip


class VisitStrip(QFrame):
    """While the selection is of one person with several visits, a button for each."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._model = model
        self.person = ElidedText("", "muted")
        self.buttons = [_chip("", partial(self._pick, at)) for at in range(_MOST_BUTTONS)]
        self.menu = QMenu(self)
        self.more = button("Visits", int, "quiet")
        self.more.setMenu(self.menu)
        tip = "Select all the person's visits, so that a label goes to the person"
        self.everyone = _chip("All", self._select_all)
        self.everyone.setToolTip(tooltip(tip))
        self._visits: tuple[Subject, ...] = ()
        parts = self.person, *self.buttons, self.more, self.everyone
        self.setLayout(row(*parts, spacing=2, margins=(4, 0, 0, 0)))
        # The plot must not jump under the pointer when the strip's buttons come and go.
        self.setFixedHeight(self.sizeHint().height())
        model.selection_changed.connect(self._follow)
        model.state_changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        model = self._model
        self.setVisible(model.state.has_visits)
        persons = {model.subjects[id].whose for id in model.selection if id in model.subjects}
        visits = timeline.visits_of(model.state, *persons) if len(persons) == 1 else ()
        self._visits = visits = visits if len(visits) > 1 else ()
        self.person.setText(visits[0].whose if visits else "Lines join a person's visits.")
        words, chosen = captions(visits), set(model.selection)
        is_all = bool(visits) and all(visit.id in chosen for visit in visits)
        for at, one in enumerate(self.buttons):
            one.setVisible(at < len(visits) <= _MOST_BUTTONS)
            if at < len(visits):
                one.setText(words[at])
                one.setToolTip(tooltip(visits[at].id))
                one.setChecked(visits[at].id in chosen and not is_all)
        self.menu.clear()
        for at, visit in enumerate(visits):
            add_item(self.menu, menu_text(f"{words[at]}\t{visit.id}"), partial(self._pick, at))
        self.more.setVisible(len(visits) > _MOST_BUTTONS)
        self.everyone.setVisible(bool(visits))
        self.everyone.setChecked(is_all)

    def _pick(self, at: int) -> None:
        self._model.pick(self._visits[at].id)
        self._follow()

    def _select_all(self) -> None:
        self._model.select(visit.id for visit in self._visits)
        self._follow()
