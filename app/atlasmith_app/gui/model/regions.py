"""Keeps the regions on show following the outlines."""

from __future__ import annotations

from PyQt6.QtCore import QObject, pyqtSignal

from atlasmith.api.study import Study
from atlasmith.pipeline.results import Results
from atlasmith.study.state import State


class FollowedRegions(QObject):
    refined = pyqtSignal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._study: Study | None = None

    def follow(self, study: Study | None, state: State) -> None:
        self._study = study

    def results(self, state: State) -> Results:
        assert self._study is not None
        return self._study.results(state)
