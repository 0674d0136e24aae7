"""The contrast that the user looks at, and its atlases, which follow the driving ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from PyQt6.QtCore import QObject, pyqtSignal

from atlasmith.api.study import Study
from atlasmith.cohort.contrast_names import in_order
from atlasmith.pipeline.values import Atlas, AtlasSource, Cluster
from atlasmith.study.state import State
from atlasmith_app.gui.model.tasks import Priority, Tasks
from atlasmith_app.gui.model.updates import Updates

_PREVIEWS, _ATLASES = "contrast previews", "contrast atlases"

_Wish = tuple[Cluster, str]


@dataclass(frozen=True, eq=False)
class ShownAtlas:
    """A cluster's atlas of a further contrast; None if no member has one that can be used."""

    cluster: Cluster
    contrast: str
    atlas: Atlas | None
    count: int = 0
    """The subjects that it holds."""
    peak: float = 0.0
    """Its highest value."""


class ShownContrasts(QObject):
    """Only the contrasts on show are made. Earlier atlases stay until newer ones arrive."""

    chosen = pyqtSignal()
    """`names`, `shown` or `beside` changed."""
    arrived = pyqtSignal()

    def __init__(self, results: Updates, tasks: Tasks, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self._results, self._tasks = results, tasks
        self._study: Study | None = None
        self._held: dict[tuple[str, str], ShownAtlas] = {}
        self._asked: dict[str, set[tuple[str, AtlasSource, str]]] = {}
        self.names: tuple[str, ...] = ()
        """The driving contrast first. Empty unless there are several."""
        self.shown: str | None = None
        self.beside: str | None = None
        """The contrast that stands next to `shown`, if two do."""
        for signal in (results.clusters_changed, results.atlas_changed, results.status_changed):
            signal.connect(self._make)

    def follow(self, study: Study | None, state: State) -> None:
        if study is not self._study:
            self._study, self._held, self.shown, self.beside = study, {}, None, None
        others = in_order(set(state.contrasts[1:]))
        names = (state.modality, *others) if others else ()
        if names != self.names or self.shown is None:
            self.names = names
            self.choose(self.shown, self.beside)

    def choose(self, shown: str | None, beside: str | None = None) -> None:
        """Names that the study lacks give way: to the driving contrast, and to the next one."""
        self.shown = shown if shown in self.names else next(iter(self.names), None)
        if beside is not None and (beside not in self.names or beside == self.shown):
            beside = self.after(self.shown)
        self.beside = beside
        self._make()
        self.chosen.emit()

    def after(self, name: str | None) -> str | None:
        """The next contrast, in a circle."""
        names = self.names
        return names[(names.index(name) + 1) % len(names)] if name in names else None

    def further(self, name: str | None) -> str | None:
        """The name, unless it is that of the contrast that drives the map."""
        return name if name in self.names[1:] else None

    def held(self, cluster: Cluster, contrast: str) -> ShownAtlas | None:
        return self._held.get((cluster.id, contrast))

    def is_current(self, cluster: Cluster, contrast: str) -> bool:
        held = self.held(cluster, contrast)
        return held is not None and held.cluster.source is cluster.source

    def peak(self, contrast: str) -> float:
        """The highest value in any cluster's atlas, so that they can share their colours."""
        return max((one.peak for one in self._held.values() if one.contrast == contrast), default=0)

    def _make(self) -> None:
        results = self._results
        clusters = results.clusters or ()
        ids = {cluster.id for cluster in clusters}
        self._held = {key: held for key, held in self._held.items() if key[0] in ids}
        previews, atlases = [], []
        for cluster in filter(results.is_current, clusters):
            for name in (self.shown, self.beside):
                if name is None or name not in cluster.state.contrasts[1:]:
                    continue
                if not self.is_current(cluster, name):
                    previews.append((cluster, name))
                elif results.is_finished(cluster) and not results.stopped:
                    atlas = self._held[cluster.id, name].atlas
                    if atlas is not None and not atlas.finished:
                        atlases.append((cluster, name))
        self._run(_PREVIEWS, previews, _at_hand)
        waiting = {"title": "Averaging contrasts", "priority": Priority.BACKGROUND}
        self._run(_ATLASES, atlases, Study.atlas, on_cancel=results.stop, **waiting)

    def _run(
        self,
        task: str,
        wishes: Sequence[_Wish],
        make: Callable[[Study, Cluster, str], Atlas],
        **how: Any,
    ) -> None:
        """What was asked for is not asked for again, even if it failed, until the wishes change."""
        wanted = {(cluster.id, cluster.source, name) for cluster, name in wishes}
        if self._study is None or not wanted:
            self._asked.pop(task, None)
            self._tasks.cancel(task)
        elif not wanted <= self._asked.get(task, set()):
            self._asked[task] = wanted
            work = partial(_make_all, self._study, wishes, make)
            self._tasks.run(task, work, self._take, **how)

    def _take(self, held: ShownAtlas) -> None:
        self._held[held.cluster.id, held.contrast] = held
        self._make()
        self.arrived.emit()


def _make_all(
    study: Study,
    wishes: Sequence[_Wish],
    make: Callable[[Study, Cluster, str], Atlas],
) -> Iterator[ShownAtlas]:
    for cluster, name in wishes:
        if count := study.results(cluster.state).contrast_counts(cluster)[name]:
            atlas = make(study, cluster, name)
            yield ShownAtlas(cluster, name, atlas, count, float(atlas.image.data.max()))
        else:
            yield ShownAtlas(cluster, name, None)


def _at_hand(study: Study, cluster: Cluster, contrast: str) -> Atlas:
    """The finished atlas if it has been made, and otherwise the preview."""
    results = study.results(cluster.state)
    return results.cached_atlas(cluster, contrast) or results.preview(cluster, contrast)
