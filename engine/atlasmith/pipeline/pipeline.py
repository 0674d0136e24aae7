"""What the results of an open study's states share."""

from __future__ import annotations

import threading
from collections import deque
from weakref import WeakSet

from atlasmith.pipeline.clusters import find_clusters
from atlasmith.pipeline.cohort import CohortResults
from atlasmith.pipeline.live import FinishedAtlases
from atlasmith.pipeline.outlines import Outlines
from atlasmith.pipeline.values import Clusters
from atlasmith.run.cache import Cache
from atlasmith.run.runner import Runner
from atlasmith.study.record import Files, Record
from atlasmith.study.state import State


class Pipeline:
    """Several threads may call it at once."""

    def __init__(self, cache: Cache, record: Record) -> None:
        self.runner, self.finished = Runner(cache), FinishedAtlases()
        self._record, self._lock = record, threading.Lock()
        self._cohorts = WeakSet[CohortResults]()
        self._recent = deque[CohortResults](maxlen=2)  # The others last while someone holds them.
        self._outlines = deque[Outlines](maxlen=4)
        self._latest: tuple[State, Clusters] | None = None

    def cohort(self, state: State, look_at_files: bool = False) -> CohortResults:
        """The results of all states that differ from this one only in their labels."""
        wanted = state.without_labels
        with self._lock:
            found = next((one for one in self._cohorts if one.state == wanted), None)
            if found is None or (look_at_files and not found.files.are_untouched()):
                if found is not None:
                    self._cohorts.remove(found)
                self._cohorts.add(found := CohortResults(self.runner, Files(self._record), wanted))
            if found not in self._recent:
                self._recent.append(found)
            return found

    def outlines(self, cohort: CohortResults, state: State, quick: bool) -> Outlines:
        """The regions of all states of a cohort that have the same outlines."""
        with self._lock:
            for known in self._outlines:
                is_same = known.cohort is cohort and known.quick == quick
                if is_same and known.state.region_sources == state.region_sources:
                    return known
            self._outlines.append(found := Outlines(cohort, state, quick))
            return found

    def clusters(self, cohort: CohortResults, state: State) -> Clusters:
        found, latest = cohort.map(), self._latest
        if latest is None or latest[0] is not state or latest[1].map is not found:
            latest = self._latest = state, find_clusters(cohort.cache, found, state, cohort.source)
        return latest[1]

    def forget(self) -> None:
        """Look at the files and the cache afresh from now on."""
        with self._lock:
            self._cohorts.clear()
            self._recent.clear()
            self._outlines.clear()
