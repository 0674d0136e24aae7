"""The cluster editor."""

from __future__ import annotations

from PyQt6.QtCore import QModelIndex, QPoint, QPointF, QRectF, QSignalBlocker, QSize, Qt
from PyQt6.QtGui import QColor, QPainter
from PyQt6.QtWidgets import (
    QListWidget,
    QStackedLayout,
    QStyle,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QWidget,
)

from atlasmith.pipeline.values import Cluster
from atlasmith.study import edits
from atlasmith_app.gui.dialogs.context_menus import ContextMenus
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import Summary
from atlasmith_app.gui.panels.histogram import draw_histogram, summaries
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import Choice, EmptyState, button, column, row, text, write

_MOST_CLUSTERS = 30  # on offer; a longer list is hard to choose from


class ClusterEditor(QWidget):
    def __init__(self, model: Model, menus: ContextMenus) -> None:
        super().__init__()
        self._model, self._menus = model, menus
        self._rows = _Rows(self)
        self.number = Choice("How many clusters to find. Two or more labels in use take over.")
        self.number.activated.connect(self._choose_number)
        self.covariate = Choice("The covariate that describes each cluster")
        self.covariate.setMaximumWidth(110)
        self.covariate.activated.connect(lambda: model.describe_by(self.covariate.value))
        self.list = QListWidget()
        self.list.setAccessibleName("Clusters")
        self.list.setItemDelegate(self._rows)
        self.list.setSelectionMode(QListWidget.SelectionMode.ExtendedSelection)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.list.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.list.customContextMenuRequested.connect(self._open_menu)
        self.list.itemSelectionChanged.connect(self._choose)
        self.list.clicked.connect(self._choose)
        self.list.doubleClicked.connect(lambda at: menus.rename_cluster(self._rows.at(at)))
        self.merge = button("Merge", lambda: menus.merge(self.chosen), tip="Ctrl-click two or more")
        self.split = button("Split", lambda: menus.split(self.chosen[0]), tip="Cut it in two")
        tip = "List the cluster's subjects below, by their weight in its atlas"
        self.members = button("By weight", self._list_members, tip=tip)
        self._pages = QStackedLayout()
        self._pages.addWidget(EmptyState("No clusters yet", "They appear once the map is made."))
        self._pages.addWidget(self.list)
        top = row(text("Number", "muted"), self.number, None, self.covariate)
        bottom = row(self.merge, self.split, None, self.members)
        layout = column(top, self._pages, bottom, margins=(0, 8, 0, 0))
        layout.setStretchFactor(self._pages, 1)
        self.setLayout(layout)
        model.state_changed.connect(self._offer)
        model.clusters_changed.connect(self._refresh)
        model.covariate_changed.connect(self._refresh)
        model.shown_changed.connect(self._follow_shown)

    @property
    def chosen(self) -> list[Cluster]:
        return [self._rows.at(index) for index in sorted(self.list.selectedIndexes())]

    def _offer(self) -> None:
        state = self._model.state
        by_labels, wanted = len(state.labels_in_use) >= 2, state.settings.clusters
        counts = {*range(1, min(len(state.included), _MOST_CLUSTERS) + 1), wanted} - {"auto"}
        numbers = [("Auto", "auto"), *((str(n), n) for n in sorted(counts))]
        self.number.offer([("By labels", wanted)] if by_labels else numbers)
        self.number.choose(wanted)
        self.number.setEnabled(not by_labels)
        self.covariate.offer((name, name) for name in state.covariates)
        self.covariate.choose(self._model.covariate)
        self.covariate.setVisible(bool(state.covariates))

    def _choose_number(self) -> None:
        name = "Change the number of clusters"
        if not self._model.edit(name, edits.configure, clusters=self.number.value):
            self._offer()

    def _refresh(self) -> None:
        model, rows = self._model, self._rows
        clusters = list(model.clusters or ())
        same = [cluster.id for cluster in clusters] == [cluster.id for cluster in rows.clusters]
        rows.clusters, rows.summaries = clusters, summaries(model)
        self.covariate.choose(model.covariate)
        with QSignalBlocker(self.list):
            if not same:
                self.list.clear()
                self.list.addItems([""] * len(clusters))
            for place, cluster in enumerate(clusters):
                if (item := self.list.item(place)) is not None:
                    item.setText(cluster.name)
        self._pages.setCurrentIndex(bool(clusters))
        self._follow_shown()
        if (viewport := self.list.viewport()) is not None:
            viewport.update()

    def _follow_shown(self) -> None:
        shown, ids = self._model.shown, [cluster.id for cluster in self._rows.clusters]
        chosen = [cluster.id for cluster in self.chosen]
        if shown and shown.is_atlas and shown.id in ids and shown.id not in chosen:
            with QSignalBlocker(self.list):
                self.list.clearSelection()
                self.list.setCurrentRow(ids.index(shown.id))
        self._enable()

    def _choose(self) -> None:
        if len(chosen := self.chosen) == 1:
            self._model.show_atlas(chosen[0].id)
        self._enable()

    def _enable(self) -> None:
        chosen = self.chosen
        self.merge.setEnabled(len(chosen) > 1)
        self.split.setEnabled(len(chosen) == 1 and len(chosen[0].members) > 1)
        self.members.setEnabled(len(chosen) == 1)

    def _list_members(self) -> None:
        self._model.list_subjects(self.chosen[0].id)

    def _open_menu(self, position: QPoint) -> None:
        if (index := self.list.indexAt(position)).isValid():
            self._menus.for_cluster(self._rows.at(index)).popup(self.list.mapToGlobal(position))


class _Rows(QStyledItemDelegate):
    """Paints a cluster: its name and size, and its covariate in words and as a histogram."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.clusters: list[Cluster] = []
        self.summaries: dict[str, Summary] = {}

    def at(self, index: QModelIndex) -> Cluster:
        return self.clusters[index.row()]

    def sizeHint(self, option: QStyleOptionViewItem, index: QModelIndex) -> QSize:
        return QSize(100, 46)

    def paint(
        self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex
    ) -> None:
        if painter is None:
            return
        cluster, colours = self.at(index), theme.current()
        box, summary = QRectF(option.rect).adjusted(0, 1, 0, -1), self.summaries.get(cluster.id)
        painter.save()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(Qt.PenStyle.NoPen)
        if option.state & QStyle.StateFlag.State_Selected:
            painter.setBrush(QColor(colours.selection))
            painter.drawRoundedRect(box, 6, 6)
        painter.setBrush(QColor(cluster.color))
        painter.drawEllipse(box.topLeft() + QPointF(12, 14), 5, 5)
        chart = min(0.3 * box.width(), 130) if summary else 0
        line = QRectF(box.left() + 24, box.top() + 5, box.width() - chart - 36, 18)
        painter.setFont(theme.font(13, bold=True))
        write(painter, line, cluster.name, colours.text)
        painter.setFont(theme.font(12))
        facts = f"n = {len(cluster.members):,}"
        if summary is not None:
            facts += f"  ·  {summary.words}"
        write(painter, line.translated(0, 17), facts, colours.muted)
        if summary is not None:
            place = QRectF(box.right() - chart - 7, box.top() + 7, chart, box.height() - 11)
            draw_histogram(painter, place, summary, cluster.color)
        painter.restore()
