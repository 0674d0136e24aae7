"""Keeps the regions on show following the outlines: first quickly, and then refined."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

from PyQt6.QtCore import QObject, QTimer, pyqtSignal

from atlasmith.api.study import Study
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import Atlas, AtlasSource, Cluster
from atlasmith.study.state import State
from atlasmith_app.gui.model.tasks import Priority, Tasks
from atlasmith_app.gui.model.updates import Updates

_QUICK, _REFINED = "quick regions", "refined regions"
_LULL_MS = 500  # Strokes come in bursts, and only the last of one is worth following.


def are_carried(state: State) -> bool:
    """Whether some subjects get regions from outlines that are not their own."""
    if not state.kind.has_intensities:
        return False
    given = [subject.segmentation is not None for subject in state.included]
    has_gaps = state.settings.parcellation is not None or not all(given)
    return bool(state.region_outlines) or (any(given) and has_gaps)


class FollowedRegions(QObject):
    changed = pyqtSignal()
    """`is_refined` may have changed."""
    refined = pyqtSignal()

    def __init__(self, updates: Updates, tasks: Tasks, parent: QObject) -> None:
        super().__init__(parent)
        self._updates, self._tasks = updates, tasks
        self._study: Study | None = None
        self._state = State("")
        self._sources: object = None
        self._atlases: tuple[AtlasSource, ...] | None = None
        """The finished atlases whose regions were last asked for."""
        self._were_carried = False
        self.is_refined = True
        """Whether every subject's refined regions are at hand, or none are carried."""
        self._lull = QTimer(self)
        self._lull.setSingleShot(True)
        self._lull.setInterval(_LULL_MS)
        self._lull.timeout.connect(self._start)
        for signal in (updates.clusters_changed, updates.atlas_changed, updates.status_changed):
            signal.connect(self._check)

    @property
    def is_waiting(self) -> bool:
        """Whether work is about to begin."""
        return self._lull.isActive()

    def follow(self, study: Study | None, state: State) -> None:
        if study is not self._study:
            self._were_carried = False
        self._study, self._state = study, state
        self._check()

    def _check(self) -> None:
        updates, state = self._updates, self._state
        sources = updates.map, state.without_labels, state.region_sources
        if sources != self._sources:
            self._stop()
            self._sources, self.is_refined = sources, not are_carried(state)
            self._were_carried |= not self.is_refined
            self.changed.emit()
        if self._study is None or updates.stopped or not updates.is_mapped:
            self._stop()
        elif self._were_carried:
            atlases = tuple(cluster.source for cluster in self._finished())
            if atlases != self._atlases:
                self._atlases = atlases
                self._lull.start()

    def _finished(self) -> list[Cluster]:
        return [*filter(self._updates.is_finished, self._updates.clusters or ())]

    def _stop(self) -> None:
        self._atlases = None
        self._lull.stop()
        self._tasks.cancel(_QUICK, _REFINED)

    def _start(self) -> None:
        assert self._study is not None
        results, clusters = self._study.results(self._state), self._finished()
        if not self.is_refined:
            quick = partial(_atlases, results.quick(), clusters)
            self._tasks.run(_QUICK, quick, self._take, priority=Priority.REQUESTED, on_error=_later)
        self._tasks.run(
            _REFINED,
            partial(_refined, self._study, results, clusters),
            self._take,
            title="Refining regions",
            priority=Priority.BACKGROUND,
            on_error=self._updates.fail,
            on_cancel=self._updates.stop,
        )

    def _take(self, result: tuple[AtlasSource, Atlas] | None) -> None:
        if result is not None:
            self._updates.replace_atlas(*result)
        elif not self.is_refined:
            self.is_refined = True
            self.changed.emit()
            self.refined.emit()


def _later(error: Exception) -> None:
    """Refining meets the same error, and reports it."""


def _atlases(results: Results, clusters: Sequence[Cluster]) -> Iterator[tuple[AtlasSource, Atlas]]:
    for cluster in clusters:
        yield cluster.source, results.atlas(cluster)


def _refined(
    study: Study, results: Results, clusters: Sequence[Cluster]
) -> Iterator[tuple[AtlasSource, Atlas] | None]:
    """None once the subjects are done, and then the atlases."""
    if are_carried(results.state):
        results.subjects().region_volumes()
    yield None
    yield from _atlases(results, clusters)
    study.prune_cache()
