"""Paints the subject table, which has to keep up with every label."""

from __future__ import annotations

from PyQt6.QtCore import QModelIndex, QRect, Qt
from PyQt6.QtGui import QColor, QPainter, QPaintEvent
from PyQt6.QtWidgets import (
    QHeaderView,
    QStyle,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableView,
)

from atlasmith_app.gui.panels.subject_rows import SUBJECT, SubjectRows
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import dress_table


class SubjectCells(QTableView):
    def __init__(self, rows: SubjectRows, header: QHeaderView) -> None:
        super().__init__()
        self._rows, self._painter = rows, _CellPainter(rows)
        self.setModel(rows)
        self.setHorizontalHeader(header)
        header.setSectionsClickable(True)
        header.setSortIndicatorShown(True)
        dress_table(self)
        self.setItemDelegate(self._painter)
        self.setAccessibleName("Subjects")
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        rows.modelReset.connect(self._painter.painted.clear)

    def repaint_all(self) -> None:
        if (viewport := self.viewport()) is not None:
            viewport.update()

    def repaint_changes(self) -> None:
        """Repaint the cells on the screen that no longer say what they were painted with."""
        painter, rows = self._painter, self._rows
        top = self.rowAt(0)
        in_sight = range(top, top + self.height() // max(self.rowHeight(top), 1) + 2)
        for cell, was in list(painter.painted.items()):
            if cell[0] not in in_sight:
                del painter.painted[cell]
            elif painter.content(*cell) != was:
                self.update(rows.index(*cell))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        # Entering from Python takes the interpreter's lock once for the whole table. Otherwise
        # every cell would queue for it behind a build.
        super().paintEvent(event)


class _CellPainter(QStyledItemDelegate):
    """Paints a cell in one call, where Qt's own delegate would ask the model seven questions."""

    def __init__(self, rows: SubjectRows) -> None:
        super().__init__(rows)
        self._rows = rows
        self.painted: dict[tuple[int, int], tuple[str, bool, tuple[str, str] | None]] = {}

    def content(self, row: int, column: int) -> tuple[str, bool, tuple[str, str] | None]:
        """The words, whether they are faint, and the sign before them."""
        rows = self._rows
        id, shown = rows.ids[row], rows.columns[column]
        return (
            rows.words(id, shown),
            rows.is_excluded(id),
            rows.sign(id) if shown is SUBJECT else None,
        )

    def paint(
        self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex
    ) -> None:
        if painter is None:
            return
        cell, colours = (index.row(), index.column()), theme.current()
        words, faint, sign = self.painted[cell] = self.content(*cell)
        if QStyle.StateFlag.State_Selected in option.state:
            painter.fillRect(option.rect, QColor(colours.selection))
        box = option.rect.adjusted(7, 0, -7, 0)
        if sign is not None:
            glyph, colour = sign
            icon = theme.glyph(glyph, colour) if glyph else theme.swatch(colour)
            icon.paint(painter, QRect(box.left(), box.center().y() - 7, 15, 15))
            box.setLeft(box.left() + 21)
        if words:
            words = option.fontMetrics.elidedText(words, Qt.TextElideMode.ElideMiddle, box.width())
            painter.setPen(QColor(colours.faint if faint else colours.text))
            side = self._rows.alignment(self._rows.columns[cell[1]])
            painter.drawText(box, side.value | Qt.TextFlag.TextSingleLine.value, words)
