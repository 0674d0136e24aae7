"""The sheet's list: a card for each subject, in as many columns as fit."""

from __future__ import annotations

from PyQt6.QtCore import QModelIndex, QRectF, QSize, Qt
from PyQt6.QtGui import QColor, QPainter, QPaintEvent, QPen, QResizeEvent
from PyQt6.QtWidgets import QListView, QStyle, QStyledItemDelegate, QStyleOptionViewItem

from atlasmith_app.gui.panels.review.rows import ReviewRows
from atlasmith_app.gui.viewer.sketches import draw_sketch
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import write

_NARROWEST = {1: 250, 3: 520}  # pixels of a card, by its number of planes
_DIMMED = 0.65  # of black over a picture that is out of date
_CAPTION, _GAP, _PADDING = 46, 4, 7


class Cards(QListView):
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
        painter.setPen(QPen(QColor(colours.accent if chosen else colours.border), 1 + chosen))
        painter.setBrush(QColor(colours.warning_ground if rows.flag(id) else colours.raised))
        painter.drawRoundedRect(card, 8, 8)

        line, match = QRectF(inner.left() + 2, inner.top(), inner.width() - 4, 20), rows.match(id)
        painter.setFont(theme.font(13, bold=True))
        write(painter, line.adjusted(0, 0, -90, 0), id, colours.text)
        painter.setFont(theme.font(12))
        if match is not None:
            write(painter, line, f"Match {match:.0%}", colours.muted, Qt.AlignmentFlag.AlignRight)
        tone = colours.warning if rows.flag(id) else colours.muted
        write(painter, line.translated(0, 20), rows.remark(id), tone)
        tile = inner.adjusted(0, _CAPTION, 0, 0)
        draw_sketch(painter, tile, rows.picture(id))
        if not rows.is_shown(id):
            painter.setOpacity(_DIMMED)
            draw_sketch(painter, tile, None)
        painter.restore()
