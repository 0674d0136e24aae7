"""The sheet's subjects, and their pictures, which are made as they come into sight."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from PyQt6.QtCore import QAbstractListModel, QModelIndex, QObject, Qt
from PyQt6.QtGui import QImage

from atlasmith.analysis.review import review_picture, worst_first
from atlasmith.core.errors import AtlasmithError
from atlasmith.core.grid import Array
from atlasmith.pipeline.values import CohortMap
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.widgets import basic

TASK = "review"
_KEPT = 120  # pictures, about 100 MB


class ReviewRows(QAbstractListModel):
    """The order is kept through edits, so that the user's place is; `sort_again` renews it."""

    def __init__(self, model: Model, parent: QObject) -> None:
        super().__init__(parent)
        self._model = model
        self.ids: list[str] = []
        self._pictures: dict[str, tuple[CohortMap, QImage]] = {}
        """Each with the key of the map that it was drawn for."""
        self._wanted: list[tuple[CohortMap, str]] = []
        self.sort_again()
        model.state_changed.connect(self._follow)
        model.map_changed.connect(self._follow)
        model.results.status_changed.connect(self._follow)

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return 0 if parent is not None and parent.isValid() else len(self.ids)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        id = self.ids[index.row()]
        if role == Qt.ItemDataRole.ToolTipRole:
            return basic.tooltip(f"{id}\n{self.remark(id)}".strip())
        return id if role == Qt.ItemDataRole.DisplayRole else None

    def sort_again(self) -> None:
        cohort, subjects = self._model.map, self._model.subjects
        mapped = [id for id in worst_first(cohort) if id in subjects] if cohort else []
        self.beginResetModel()
        self.ids = list(dict.fromkeys([*mapped, *subjects]))
        self.endResetModel()

    def picture(self, id: str) -> QImage | None:
        """The latest that there is, which may be of an earlier map."""
        return self._pictures[id][1] if id in self._pictures else None

    def match(self, id: str) -> float | None:
        cohort = self._model.map
        return float(cohort.similarity[cohort.index[id]]) if cohort and self.is_shown(id) else None

    def is_shown(self, id: str) -> bool:
        """Whether the map has the subject as it now is."""
        clusters, subject = self._model.clusters, self._model.subjects.get(id)
        if not clusters or id not in clusters.map.index:
            return False
        return clusters[0].state.subject(id) == subject

    def flag(self, id: str) -> str:
        cohort = self._model.map
        return cohort.scan_flags.get(id, "") if cohort and self.is_shown(id) else ""

    def remark(self, id: str) -> str:
        subject = self._model.subjects[id]
        if subject.excluded:
            return "Excluded."
        if not self.is_shown(id):
            return "Not registered yet." if self._model.results.stopped else "Registering…"
        done = ["Retried."] * subject.thorough + ["Its mask was given."] * bool(subject.mask)
        return " ".join([*done, self.flag(id)]).strip()

    def request(self, rows: range) -> None:
        """Draw the pictures that these rows lack, in place of those asked for before."""
        model, study, clusters = self._model, self._model.study, self._model.clusters
        if study is None or not clusters:
            return
        cohort, results = clusters.map, study.results(clusters[0].state)
        ids = [self.ids[row] for row in rows if self.ids[row] in clusters.map.index]
        wanted = [(cohort, id) for id in ids if self._pictures.get(id, (None,))[0] is not cohort]
        if not wanted or (model.tasks.get(TASK) and set(wanted) <= set(self._wanted)):
            return
        self._wanted = wanted

        def work() -> Iterator[tuple[str, QImage]]:
            for _, id in wanted:
                try:
                    yield id, _to_qimage(review_picture(results, id))
                except AtlasmithError:
                    yield id, QImage()  # the viewer says what is wrong, once it is shown there

        model.tasks.run(TASK, work, lambda made: self._keep(cohort, *made))

    def _keep(self, cohort: CohortMap, id: str, picture: QImage) -> None:
        self._pictures.pop(id, None)
        self._pictures[id] = cohort, picture
        if len(self._pictures) > _KEPT:
            del self._pictures[next(iter(self._pictures))]
        self._follow()

    def _follow(self) -> None:
        if self._model.subjects.keys() != set(self.ids):
            self.sort_again()
        elif self.ids:
            self.dataChanged.emit(self.index(0), self.index(len(self.ids) - 1))


def _to_qimage(pixels: Array) -> QImage:
    rows, columns, _ = pixels.shape
    return QImage(pixels.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()
