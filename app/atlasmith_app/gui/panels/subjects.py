"""The subject table, which sorts, filters and shares the selection."""

from __future__ import annotations

import itertools

from PyQt6.QtCore import (
    QItemSelection,
    QItemSelectionModel,
    QModelIndex,
    QPoint,
    QRect,
    QSignalBlocker,
    Qt,
)
from PyQt6.QtGui import QColor, QPainter, QPaintEvent
from PyQt6.QtWidgets import (
    QApplication,
    QFrame,
    QHeaderView,
    QStyle,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableView,
)

from atlasmith_app.gui.dialogs.context_menus import ContextMenus
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.panels.subject_rows import (
    CLUSTER,
    LABEL,
    LISTINGS,
    SUBJECT,
    WEIGHT,
    SubjectRows,
    TableColumn,
)
from atlasmith_app.gui.widgets import basic, theme
from atlasmith_app.gui.widgets.basic import Choice, button, column, row, text

_Select = QItemSelectionModel.SelectionFlag


class SubjectTable(QFrame):
    def __init__(self, model: Model, menus: ContextMenus) -> None:
        super().__init__()
        self.setProperty("role", "panel")
        self._model, self._menus = model, menus
        self._selecting = False
        self._widths: dict[TableColumn, int] = {}
        self.rows = SubjectRows(model)
        self.count = text("", "note")
        tip = "These registered badly or lie far from the rest: have a look at them"
        self.flagged = button("", lambda: model.list_subjects("flagged"), "quiet", tip)
        self.search = basic.field("Filter the subjects", "Filter")
        self.search.setToolTip(
            basic.tooltip("Words, or comparisons such as age>60 or confidence<70")
        )
        self.search.setClearButtonEnabled(True)
        self.listing = Choice("Which subjects to list")
        self.listing.setFixedWidth(112)
        self.header = QHeaderView(Qt.Orientation.Horizontal)
        self.view = SubjectCells(self.rows, self.header)
        self._marked = QItemSelectionModel(self.rows)
        self.view.setSelectionModel(self._marked)
        empty = basic.EmptyState("No such subjects", "Clear the filter, or list all.")
        self._pages = basic.pages(empty, self.view)
        title = text("Subjects", "heading")
        title.setMinimumHeight(24)
        top = row(title, self.count, None, self.flagged)
        layout = column(top, row(self.search, self.listing), self._pages, margins=(10, 6, 10, 6))
        self.setLayout(layout)

        self.search.textChanged.connect(self._search)
        self.listing.activated.connect(lambda: model.list_subjects(self.listing.value))
        self.header.sectionClicked.connect(self._sort)
        self.header.sectionResized.connect(self._keep_width)
        self._marked.selectionChanged.connect(self._select)
        self.view.clicked.connect(self._show_current)
        self.view.customContextMenuRequested.connect(self._open_menu)
        model.study_changed.connect(self._start)
        model.clusters_changed.connect(self._take_clusters)
        model.results.doubts_changed.connect(self._take_clusters)
        model.listing_changed.connect(self._take_listing)
        model.selection_changed.connect(self._take_selection)
        for signal in (model.state_changed, model.covariate_changed, model.results.weights_changed):
            signal.connect(self._refresh)

    def _start(self) -> None:
        self._widths.clear()
        self.rows.order = None
        self.search.clear()

    def _take_clusters(self) -> None:
        model = self._model
        options = [(word.capitalize(), word) for word in LISTINGS]
        self.listing.offer(options + [(c.name, c.id) for c in model.clusters or ()])
        flags = len(model.results.flags)
        basic.tell(self.flagged, f"{flags:,} flagged" if flags else "")
        if model.listing not in LISTINGS and model.cluster(model.listing) is None:
            model.list_subjects("all")
        self._refresh()

    def _take_listing(self) -> None:
        self.listing.choose(self._model.listing)
        if self._model.listing not in LISTINGS:
            self.rows.order = WEIGHT, True
        elif self.rows.order == (WEIGHT, True):
            self.rows.order = None
        self._refresh()
        self.view.scrollToTop()

    def _search(self, words: str) -> None:
        self.rows.search = words
        self._refresh()

    def _sort(self, section: int) -> None:
        """Upwards, downwards, and back to the study's own order."""
        chosen = self.rows.columns[section]
        order = self.rows.order
        self.rows.order = None if order == (chosen, True) else (chosen, order == (chosen, False))
        self._refresh()

    def _refresh(self) -> None:
        rows = self.rows
        if reset := rows.refresh():
            self._mark_selection()
        for section, shown in enumerate(rows.columns):
            if reset or shown in (LABEL, CLUSTER):
                self.header.resizeSection(section, self._widths.get(shown) or self._width(shown))
        by, downwards = rows.order or (None, False)
        order = Qt.SortOrder.DescendingOrder if downwards else Qt.SortOrder.AscendingOrder
        self.header.setSortIndicator(rows.columns.index(by) if by in rows.columns else -1, order)
        listed, total = len(rows.ids), len(self._model.subjects)
        self.count.setText(f"{total:,}" if listed == total else f"{listed:,} of {total:,}")
        self._pages.setCurrentIndex(bool(listed))
        self.view.repaint_changes()

    def _width(self, shown: TableColumn) -> int:
        model, measure = self._model, self.view.fontMetrics().horizontalAdvance
        if shown is LABEL:
            sample = [label.name for label in model.state.labels]
        elif shown is CLUSTER:
            sample = [cluster.name for cluster in model.clusters or ()]
        else:
            sample = [self.rows.words(id, shown) for id in itertools.islice(model.subjects, 60)]
        widest = max(map(measure, sample), default=0) + (22 if shown is SUBJECT else 0)
        return min(max(widest, measure(shown.title) + 16) + 18, 200 if shown is SUBJECT else 130)

    def _keep_width(self, section: int, before: int, width: int) -> None:
        if self.header.underMouse() and QApplication.mouseButtons() & Qt.MouseButton.LeftButton:
            self._widths[self.rows.columns[section]] = width

    def _take_selection(self) -> None:
        if self._selecting:
            return
        if self._model.listing == "selected":
            self._refresh()
        self._mark_selection()
        if len(self._model.selection) == 1 and self._marked.hasSelection():
            self.view.scrollTo(self._marked.currentIndex())

    def _mark_selection(self) -> None:
        chosen, ranges, start = set(self._model.selection), QItemSelection(), 0
        rows, last = self.rows, len(self.rows.columns) - 1
        for selected, run in itertools.groupby(rows.ids, chosen.__contains__):
            stop = start + len(list(run))
            if selected:
                ranges.select(rows.createIndex(start, 0), rows.createIndex(stop - 1, last))
            start = stop
        with QSignalBlocker(self._marked):
            self._marked.reset()  # or Qt compares every old range with every new one
            self._marked.select(ranges, _Select.Select)
            if not ranges.isEmpty():
                self._marked.setCurrentIndex(rows.index(ranges[0].top(), 0), _Select.NoUpdate)
        self.view.repaint_all()

    def _select(self) -> None:
        ranges = self._marked.selection()
        spans = (range(ranges[n].top(), ranges[n].bottom() + 1) for n in range(len(ranges)))
        self._selecting = True
        try:
            self._model.select(self.rows.ids[n] for n in itertools.chain(*spans))
        finally:
            self._selecting = False
        if len(self._model.selection) == 1:
            self._model.show_subject(self._model.selection[0])

    def _show_current(self) -> None:
        current = self._marked.currentIndex()
        if current.isValid() and (id := self.rows.ids[current.row()]) in self._model.selection:
            self._model.show_subject(id)

    def _open_menu(self, position: QPoint) -> None:
        below_header = position + QPoint(0, self.header.height())
        self._menus.for_subjects().popup(self.view.mapToGlobal(below_header))


class SubjectCells(QTableView):
    """Paints the table, which has to keep up with every label."""

    def __init__(self, rows: SubjectRows, header: QHeaderView) -> None:
        super().__init__()
        self._rows, self._painter = rows, _CellPainter(rows)
        self.setModel(rows)
        self.setHorizontalHeader(header)
        header.setSectionsClickable(True)
        header.setSortIndicatorShown(True)
        basic.dress_table(self)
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
        sign = rows.sign(id) if shown is SUBJECT else None
        return rows.words(id, shown), rows.is_excluded(id), sign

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
