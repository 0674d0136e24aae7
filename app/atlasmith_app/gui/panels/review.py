"""The review sheet, with what can be done about a subject that went wrong."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QAbstractListModel, QModelIndex, QObject, QRectF, QSize, Qt
from PyQt6.QtGui import (
    QImage,
    QKeySequence,
    QPainter,
    QPaintEvent,
    QResizeEvent,
    QShortcut,
)
from PyQt6.QtWidgets import (
    QLabel,
    QListView,
    QStyle,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QWidget,
)

from atlasmith.analysis.review import EDGES, OUTLINE, review_picture, worst_first
from atlasmith.core.doubts import Gravity, in_words
from atlasmith.pipeline.results import Results
from atlasmith.study import edits, intake
from atlasmith_app.gui.dialogs.base import Dialog, ask_file, raise_open
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import count_of
from atlasmith_app.gui.viewer.sketches import Sketches, draw_sketch
from atlasmith_app.gui.widgets import basic, theme
from atlasmith_app.gui.widgets.basic import button, row, text
from atlasmith_app.gui.widgets.painting import rounded, to_qimage, write

_MASK_TASK = "check mask"
_TASK = "review"
_KEPT = 120  # pictures, about 100 MB
_NARROWEST = {1: 250, 3: 520}  # pixels of a card, by its number of planes
_DIMMED = 0.65  # of black over a picture that is out of date
_CAPTION, _GAP, _PADDING = 46, 4, 7


def open_review(parent: QWidget, model: Model) -> None:
    if not raise_open(parent.window() or parent, ReviewSheet):
        ReviewSheet(parent, model).show()


class ReviewSheet(Dialog):
    """It stays open beside the window, whose viewer shows the subject that is double-clicked."""

    def __init__(self, parent: QWidget, model: Model) -> None:
        super().__init__(
            parent,
            "Review the subjects",
            "Each scan in its own shape, the worst first. The outline should follow the brain, "
            "and the reference's edges its surface and ventricles.",
        )
        assert model.map is not None
        self._model = model
        self.rows = ReviewRows(model, self, _draw)
        self.cards = Cards(self.rows, 3 if model.map.ndim == 3 else 1)
        self.summary = text("", "muted")
        key = *_key(OUTLINE, "Brain's outline"), 10, *_key(EDGES, "Reference's edges")
        again = button("Sort again", self.rows.sort_again, "quiet", "Put the worst first again")
        self.body.addLayout(row(*key, None, self.summary, again))
        self.body.addWidget(self.cards, 1)
        self.undo = self.add_button("Undo", model.undo)
        self.exclude = self.add_button("Exclude", self._exclude)
        self.retry = self.add_button("Retry", self._retry)
        self.retry.setToolTip("Search harder for the brain, and for its pose")
        self.give_mask = self.add_button("Give a mask…", self._ask_for_mask)
        self.add_button("Close", self.accept, primary=True)
        for keys, action in (("Ctrl+Z", model.undo), ("Ctrl+Shift+Z", model.redo)):
            QShortcut(QKeySequence(keys), self).activated.connect(action)
        QShortcut(QKeySequence("Del"), self).activated.connect(self.exclude.click)

        self.cards.doubleClicked.connect(lambda index: model.pick(self.rows.ids[index.row()]))
        if (selection := self.cards.selectionModel()) is not None:
            selection.selectionChanged.connect(self._follow)
        for signal in (self.rows.modelReset, self.rows.dataChanged):
            signal.connect(self._follow)
        model.study_changed.connect(self.reject)
        self.finished.connect(lambda: model.tasks.cancel(_TASK, _MASK_TASK))
        self.cards.setCurrentIndex(self.rows.index(0))
        self.cards.setFocus()
        window = parent.window() or parent
        self.resize(min(1240, window.width() - 60), min(900, window.height() - 40))

    def _follow(self) -> None:
        model, chosen = self._model, self.cards.chosen
        subjects = [model.subjects[id] for id in chosen if id in model.subjects]
        included = [subject for subject in subjects if not subject.excluded]
        self.undo.setEnabled(bool(model.undo_steps))
        self.exclude.setEnabled(bool(subjects))
        self.exclude.setText("Include" if subjects and not included else "Exclude")
        self.retry.setEnabled(any(not subject.thorough for subject in included))
        self.give_mask.setEnabled(len(subjects) == 1)
        flagged = sum(bool(self.rows.flag(id)) for id in model.results.flags)
        self.summary.setText(f"{count_of(len(model.state.included), 'subject')}, {flagged} flagged")

    def _exclude(self) -> None:
        chosen, verb = self.cards.chosen, self.exclude.text()
        name = f"{verb} {count_of(len(chosen), 'subject')}"
        self._model.edit(name, edits.exclude, chosen, verb == "Exclude")

    def _retry(self) -> None:
        chosen = self.cards.chosen
        self._model.edit(f"Retry {count_of(len(chosen), 'subject')}", edits.retry, chosen)

    def _ask_for_mask(self) -> None:
        id = self.cards.chosen[0]
        ask_file(self, f"A brain mask for {id}", "", partial(self._take_mask, id))

    def _take_mask(self, id: str, path: Path) -> None:
        model = self._model
        self.complain("")
        model.tasks.run(
            _MASK_TASK,
            partial(intake.checked_mask, model.state.subject(id), path),
            lambda mask: model.edit(f"Give {id} a mask", edits.set_mask, id, mask),
            on_error=self.complain,
        )


def _key(colour: str, words: str) -> tuple[QLabel, QLabel]:
    dot = QLabel()
    dot.setPixmap(theme.swatch(colour).pixmap(14, 14))
    return dot, text(words, "muted")


class ReviewRows(QAbstractListModel):
    """The order is kept through edits, so that the user's place is; `sort_again` renews it."""

    def __init__(
        self, model: Model, parent: QObject, draw: Callable[[Results, str], QImage]
    ) -> None:
        super().__init__(parent)
        self._model = model
        self.ids: list[str] = []
        self.pictures = Sketches(model, self, draw, _KEPT)
        self.pictures.arrived.connect(self._follow)
        self.sort_again()
        model.state_changed.connect(self._follow)
        model.map_changed.connect(self._follow)
        model.results.doubts_changed.connect(self._follow)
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
        order = worst_first(cohort, self._model.results.doubts) if cohort else []
        mapped = [id for id in order if id in subjects]
        self.beginResetModel()
        self.ids = list(dict.fromkeys([*mapped, *subjects]))
        self.endResetModel()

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
        return self._doubts(id, Gravity.WARNING)

    def _doubts(self, id: str, least: Gravity) -> str:
        doubts = (one for one in self._model.results.doubts if one.subject == id)
        words = in_words((one for one in doubts if one.is_of_scan), least)
        return words if words and self.is_shown(id) else ""

    def remark(self, id: str) -> str:
        subject = self._model.subjects[id]
        if subject.excluded:
            return "Excluded."
        if not self.is_shown(id):
            return "Not registered yet." if self._model.results.stopped else "Registering…"
        done = ["Retried."] * subject.thorough + ["Its mask was given."] * bool(subject.mask)
        return " ".join([*done, self._doubts(id, Gravity.NOTE)]).strip()

    def request(self, rows: range) -> None:
        """Draw the pictures that these rows lack, in place of those asked for before."""
        mapped = self._model.map.index if self._model.map else ()
        self.pictures.request(_TASK, [self.ids[row] for row in rows if self.ids[row] in mapped])

    def _follow(self) -> None:
        if self._model.subjects.keys() != set(self.ids):
            self.sort_again()
        elif self.ids:
            self.dataChanged.emit(self.index(0), self.index(len(self.ids) - 1))


def _draw(results: Results, id: str) -> QImage:
    return to_qimage(review_picture(results, id))


class Cards(QListView):
    """A card for each subject, in as many columns as fit."""

    def __init__(self, rows: ReviewRows, planes: int) -> None:
        super().__init__()
        self._rows, self._planes = rows, planes
        self.setAccessibleName("Subjects, the worst match first")
        self.setModel(rows)
        self.setItemDelegate(_Card(rows, self))
        self.setFlow(self.Flow.LeftToRight)
        self.setWrapping(True)
        self.setUniformItemSizes(True)
        self.setResizeMode(self.ResizeMode.Adjust)
        self.setSelectionMode(self.SelectionMode.ExtendedSelection)
        self.setVerticalScrollMode(self.ScrollMode.ScrollPerPixel)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOn)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumSize(_NARROWEST[planes] + 30, 300)
        self._columns = 1

    @property
    def chosen(self) -> list[str]:
        return [self._rows.ids[row] for row in sorted(i.row() for i in self.selectedIndexes())]

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        room = self.maximumViewportSize().width() - 2
        self._columns = max(1, room // _NARROWEST[self._planes])
        width, frame = room // self._columns, 2 * (_GAP + _PADDING)
        self.setGridSize(QSize(width, (width - frame) // self._planes + frame + _CAPTION))
        super().resizeEvent(event)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        """What is painted is in sight: ask for its pictures, and for the next line's."""
        super().paintEvent(event)
        top, height = self.verticalOffset(), max(self.gridSize().height(), 1)
        first, last = top // height, (top + self.height()) // height + 2
        count = len(self._rows.ids)
        self._rows.request(range(first * self._columns, min(last * self._columns, count)))


class _Card(QStyledItemDelegate):
    def __init__(self, rows: ReviewRows, view: Cards) -> None:
        super().__init__(view)
        self._rows, self._view = rows, view

    def sizeHint(self, option: QStyleOptionViewItem, index: QModelIndex) -> QSize:
        return self._view.gridSize()

    def paint(
        self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex
    ) -> None:
        assert painter is not None
        rows, colours = self._rows, theme.current()
        id, chosen = rows.ids[index.row()], bool(option.state & QStyle.StateFlag.State_Selected)
        card = QRectF(option.rect).adjusted(_GAP, _GAP, -_GAP, -_GAP)
        inner = card.adjusted(_PADDING, _PADDING, -_PADDING, -_PADDING)
        painter.save()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        ground = colours.warning_ground if rows.flag(id) else colours.raised
        rounded(painter, card, ground, 8, colours.accent if chosen else colours.border, 1 + chosen)

        line, match = QRectF(inner.left() + 2, inner.top(), inner.width() - 4, 20), rows.match(id)
        write(painter, line.adjusted(0, 0, -90, 0), id, colours.text, theme.font(13, bold=True))
        if match is not None:
            right = Qt.AlignmentFlag.AlignRight
            write(painter, line, f"Match {match:.0%}", colours.muted, side=right)
        tone = colours.warning if rows.flag(id) else colours.muted
        write(painter, line.translated(0, 20), rows.remark(id), tone)
        tile = inner.adjusted(0, _CAPTION, 0, 0)
        draw_sketch(painter, tile, rows.pictures.get(id))
        if not rows.is_shown(id):
            painter.setOpacity(_DIMMED)
            draw_sketch(painter, tile, None)
        painter.restore()
