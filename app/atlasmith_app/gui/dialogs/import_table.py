"""The import's table of subjects, in which the user corrects what was matched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QAbstractTableModel, QModelIndex, QPoint, Qt, pyqtSignal
from PyQt6.QtGui import QColor, QIcon
from PyQt6.QtWidgets import QTableView

from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.kinds import Kind
from atlasmith.cohort.persons import is_person_column
from atlasmith.cohort.times import time_columns, with_times
from atlasmith_app.gui.dialogs.base import Dialog, ask_file
from atlasmith_app.gui.dialogs.import_draft import Draft
from atlasmith_app.gui.model.wording import without_flags, written
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import Choice, add_item, dress_table, passing_menu, tooltip

ID, IMAGE, CONTRASTS, PERSON, YEARS, SEGMENTATION, LABEL, COVARIATES = range(8)

_TITLES = ("Subject", "", "Contrasts", "Person", "Years", "Segmentation", "Label", "From the table")
_FIELDS = {ID: "id", IMAGE: "image", SEGMENTATION: "segmentation", LABEL: "label"}
_ROOT = QModelIndex()
_Role = Qt.ItemDataRole


def severity_sign(severity: str | None) -> QIcon:
    colours = theme.current()
    signs = {
        "error": ("close", colours.danger),
        "warning": ("warning", colours.warning),
        "note": ("info", colours.muted),
        None: ("check", colours.good),
    }
    return theme.glyph(*signs[severity])


class DraftRows(QAbstractTableModel):
    corrected = pyqtSignal()

    def __init__(self, parent: QTableView) -> None:
        super().__init__(parent)
        self.draft: Draft | None = None
        self._worst: dict[str | None, Problem] = {}
        self._lost: list[Problem] = []

    def take(self, draft: Draft | None) -> None:
        self.beginResetModel()
        self.draft, self._worst, self._lost = draft, {}, []
        self.endResetModel()

    def judge(self, problems: Sequence[Problem]) -> None:
        """`problems` has the gravest first."""
        self._worst = {problem.subject: problem for problem in reversed(problems)}
        self._lost = [problem for problem in problems if problem.contrast]
        # The check comes at any moment, and Qt would reset an id that is being typed.
        self._announce(IMAGE, CONTRASTS)

    def correct(self, line: int, **changes: Any) -> None:
        if self.draft is not None:
            self._adopt(self.draft.corrected(line, **changes))

    def _adopt(self, draft: Draft) -> None:
        self.draft = draft
        self._announce(ID, COVARIATES)
        self.corrected.emit()

    def _announce(self, first: int, last: int) -> None:
        self.dataChanged.emit(self.index(0, first), self.index(self.rowCount() - 1, last))

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self.draft.entries) if self.draft and not parent.isValid() else 0

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else COVARIATES + 1

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        file = (self.draft.found.kind if self.draft else Kind.SCANS).noun.capitalize()
        across = orientation == Qt.Orientation.Horizontal
        return (_TITLES[section] or file) if across and role == _Role.DisplayRole else None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        flags = super().flags(index)
        if index.column() in (ID, PERSON, LABEL):
            flags |= Qt.ItemFlag.ItemIsEditable
        return flags | Qt.ItemFlag.ItemIsUserCheckable if index.column() == ID else flags

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        if self.draft is None:
            return None
        entry, place = self.draft.entries[index.row()], index.column()
        included, problem = index.row() not in self.draft.left_out, self._worst.get(entry.id)
        if role in (_Role.DisplayRole, _Role.EditRole):
            return self._cell(self.draft, entry, place, whole=False)
        if role == _Role.ToolTipRole:
            if problem and place == ID:
                return tooltip(without_flags(str(problem)))
            return tooltip(self._cell(self.draft, entry, place, whole=True))
        if role == _Role.CheckStateRole and place == ID:
            return Qt.CheckState.Checked if included else Qt.CheckState.Unchecked
        if role == _Role.DecorationRole and place == IMAGE and included:
            return severity_sign(problem.severity if problem else None)
        if role == _Role.ForegroundRole and not included:
            return QColor(theme.current().faint)
        return None

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:
        if role == _Role.CheckStateRole and self.draft is not None:
            self._adopt(self.draft.including(index.row(), index.row() in self.draft.left_out))
        elif index.column() == LABEL:
            self.correct(index.row(), label=value.strip() or None)
        elif index.column() == PERSON and self.draft is not None:
            entry = self.draft.entries[index.row()]
            cells = {n: cell for n, cell in entry.covariates.items() if not is_person_column(n)}
            self.correct(index.row(), covariates=cells | {"person": value.strip() or entry.id})
        elif value.strip():
            self.correct(index.row(), id=value.strip())
        return True

    def _cell(self, draft: Draft, entry: Entry, place: int, whole: bool) -> str:
        if place == PERSON:
            return entry.whose
        if place == YEARS:
            return f"{draft.years[entry.id]:.2f}" if entry.id in draft.years else ""
        if place == CONTRASTS:
            lost = {problem.contrast for problem in self._lost if problem.subject == entry.id}
            scans = {n: path for n, path in draft.found.scans_of(entry).items() if n not in lost}
            return "\n".join(f"{n}: {p}" for n, p in scans.items()) if whole else ", ".join(scans)
        if place == IMAGE and draft.found.drive in entry.contrasts:
            entry = replace(entry, image=entry.contrasts[draft.found.drive])
        return _cell(entry, place, whole)


def _cell(entry: Entry, place: int, whole: bool) -> str:
    if place == COVARIATES:
        names = [name for name in entry.covariates if not is_person_column(name)]
        names.sort(key=lambda name: (name.lower() != "age", bool(time_columns([name]))))
        facts = [f"{name} {written(entry.covariates[name])}" for name in names]
        return "\n".join(facts) if whole else " · ".join(facts[:2] + ["…"] * (len(facts) > 2))
    value = getattr(entry, _FIELDS[place])
    if isinstance(value, Path):
        if whole:
            return str(value)
        return value.name if entry.id in value.name else f"{value.parent.name}/{value.name}"
    return value or ""


class DraftTable(QTableView):
    def __init__(self) -> None:
        super().__init__()
        self.rows = DraftRows(self)
        self.setModel(self.rows)
        dress_table(self)
        self.setAccessibleName("Subjects found")
        self.setSelectionMode(QTableView.SelectionMode.SingleSelection)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.customContextMenuRequested.connect(self._open_menu)
        self.doubleClicked.connect(lambda index: self._correct(index.row(), index.column()))
        if (header := self.horizontalHeader()) is not None:
            header.setStretchLastSection(True)

    def take(self, draft: Draft | None) -> None:
        self.rows.take(draft)
        scans = draft is None or draft.found.kind.has_intensities
        entries = draft.entries if draft else ()
        has_visits = len({entry.whose for entry in entries}) < len(entries)
        extra = {
            CONTRASTS: bool(draft and draft.found.contrasts),
            PERSON: has_visits,
            YEARS: has_visits and any(entry.time is not None for entry in entries),
        }
        is_crowded = any(extra.values())
        has_regions = not is_crowded or any(entry.segmentation for entry in entries)
        for place, is_shown in {**extra, SEGMENTATION: scans and has_regions}.items():
            self.setColumnHidden(place, not is_shown)
        widths = (160, 200, 120, 100, 52, 140, 56) if is_crowded else (170, 270, 0, 0, 0, 250, 70)
        for place, width in enumerate(widths):
            self.setColumnWidth(
                place, width + (0 if has_regions else 60 * (place in (IMAGE, CONTRASTS)))
            )

    def go_to(self, subject: str | None) -> None:
        ids = [entry.id for entry in self.rows.draft.entries] if self.rows.draft else []
        if subject in ids:
            self.selectRow(ids.index(subject))

    def _correct(self, line: int, place: int) -> None:
        draft = self.rows.draft
        if draft is None:
            return
        if place in (IMAGE, SEGMENTATION):
            title = f"Choose the file of {draft.entries[line].id}"
            ask_file(self, title, "", lambda path: self._take_file(line, place, path))
        elif place == COVARIATES and draft.found.rows:
            RowDialog(self, draft, line).open()

    def _take_file(self, line: int, place: int, path: Path) -> None:
        fields = [_FIELDS[place]]
        if (draft := self.rows.draft) is None:
            return
        entry, drive = draft.entries[line], draft.found.drive
        if place == IMAGE and drive not in (None, draft.found.driving):
            self.rows.correct(line, contrasts={**entry.contrasts, drive: path})
            return
        if draft.found.kind.is_regions:
            fields.append("segmentation")
        self.rows.correct(line, **dict.fromkeys(fields, path))
        self.setColumnHidden(SEGMENTATION, self.isColumnHidden(SEGMENTATION) and place == IMAGE)

    def _open_menu(self, position: QPoint) -> None:
        line, draft, viewport = self.rowAt(position.y()), self.rows.draft, self.viewport()
        if line < 0 or draft is None or viewport is None:
            return
        menu, correct = passing_menu(self), partial(self._correct, line)
        add_item(menu, "Change the id", lambda: self.edit(self.rows.index(line, ID)))
        add_item(menu, "Choose another file…", partial(correct, IMAGE))
        if draft.found.kind.has_intensities:
            add_item(menu, "Choose a segmentation…", partial(correct, SEGMENTATION))
            remove = partial(self.rows.correct, line, segmentation=None)
            add_item(menu, "Use no segmentation", remove, bool(draft.entries[line].segmentation))
        has_rows = bool(draft.found.rows)
        add_item(menu, "Choose its row of the table…", partial(correct, COVARIATES), has_rows)
        menu.popup(viewport.mapToGlobal(position))


class RowDialog(Dialog):
    """Gives a subject the label and covariates of another row of the table."""

    def __init__(self, table: DraftTable, draft: Draft, line: int) -> None:
        entry = draft.entries[line]
        super().__init__(table, "Row of the table", f"Which row is about {entry.id}?")
        rows = [(f"{row.id} (line {row.line})", row) for row in draft.found.rows]
        self.row = Choice("The table's rows", [("None", None), *rows])
        same = [row for _, row in rows if entry.covariates and row.covariates == entry.covariates]
        self.row.choose(min(same, key=lambda row: row.id != entry.id, default=None))
        self.body.addWidget(self.row)
        self.add_confirmation("Use this row", self.accept)

        def take() -> None:
            row = self.row.value
            own = replace(entry, covariates=row.covariates if row else {})
            if time_columns({*entry.covariates, *own.covariates}):
                others = [other for other in draft.entries if other is not entry]
                own = with_times([replace(own, time=None), *others], [])[0]
            table.rows.correct(
                line, label=row and row.label, covariates=own.covariates, time=own.time
            )

        self.accepted.connect(take)
