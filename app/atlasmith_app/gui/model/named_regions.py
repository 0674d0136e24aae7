"""Whether the open study could have named regions, and fetching them for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from PyQt6.QtCore import QObject, pyqtSignal

from atlasmith.analysis import named_regions
from atlasmith.api.study import Study
from atlasmith.study import spaces
from atlasmith.study.state import State
from atlasmith_app.gui.model.tasks import Priority, Tasks
from atlasmith_app.gui.model.updates import Updates

_LOOK, _FETCH = "look for human brains", "fetch named regions"


class NamedRegions(QObject):
    """`edit` is the model's. Whether the brains are human is known soon after the map is."""

    changed = pyqtSignal()

    def __init__(
        self, updates: Updates, tasks: Tasks, edit: Callable[..., bool], parent: QObject
    ) -> None:
        super().__init__(parent)
        self._updates, self._tasks, self._edit = updates, tasks, edit
        self._study: Study | None = None
        self._state, self._human = State(""), False
        self.problem = ""
        """Why a new study did not get the regions that its import asked for."""
        updates.map_changed.connect(self._look)

    @property
    def possible(self) -> bool:
        writable = self._study is not None and self._study.read_only is None
        return writable and self._human and named_regions.can_take(self._state)

    @property
    def offered(self) -> bool:
        return self.possible and named_regions.lacks(self._state)

    @property
    def busy(self) -> bool:
        return self._tasks.get(_FETCH) is not None

    @property
    def downloads(self) -> str:
        return named_regions.downloads(self._state.settings.space)

    def follow(self, study: Study | None, state: State) -> None:
        could = named_regions.can_take(self._state)
        before = self.possible, self.offered, self._state.settings
        is_other, self._study, self._state = study is not self._study, study, state
        if is_other or state.settings.parcellation:
            self.problem = ""
        if is_other:
            self._human = False
        elif not could:
            self._look()
        if is_other or before != (self.possible, self.offered, state.settings):
            self.changed.emit()

    def complain(self, problem: str) -> None:
        self.problem = problem
        self.changed.emit()

    def add(self, then: Callable[[], object] | None = None) -> None:
        """Fetch the regions, and make them the study's in one edit that can be undone."""

        def adopt(checked: State) -> None:
            if self._edit("Add named regions", spaces.adopt, checked) and then is not None:
                then()

        work = partial(spaces.choose, self._state, {"parcellation": named_regions.PARCELLATION})
        self._tasks.run(_FETCH, work, adopt, title="Fetching named regions")

    def _look(self) -> None:
        study, state, map = self._study, self._state, self._updates.map
        if study is None or map is None or map.ndim != 3 or not named_regions.can_take(state):
            return

        def take(human: bool) -> None:
            self._human = human
            self.changed.emit()

        if self._updates.is_mapped:
            self._tasks.run(
                _LOOK,
                lambda: study.results(state).subjects().are_human(),
                take,
                priority=Priority.REQUESTED,
                on_error=lambda _: take(False),
            )
