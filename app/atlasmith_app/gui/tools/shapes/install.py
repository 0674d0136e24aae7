"""Adds the view of a cluster's shapes to the window."""

from __future__ import annotations

from PyQt6.QtCore import QObject
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QMenu

from atlasmith.pipeline.values import Cluster
from atlasmith_app.gui.dialogs.base import raise_open
from atlasmith_app.gui.widgets.basic import add_item
from atlasmith_app.gui.window.window import Window


class Shapes(QObject):
    """An item in the Explore menu, and one in each cluster's."""

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        self._window, self._model = window, window.model
        self.action = QAction(self)
        self.action.triggered.connect(lambda: self._open(None))
        window.menus.menu("E&xplore").addAction(self.action)
        window.context_menus.cluster_menu_opening.connect(self._offer)
        self._model.clusters_changed.connect(self._follow)
        self._model.study_changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        scans = self._model.state.kind.has_intensities
        self.action.setText("&Mean Shape of a Region…" if scans else "&Mean Shape and Modes…")
        self.action.setEnabled(any(map(self._has_shapes, self._model.clusters or ())))

    def _has_shapes(self, cluster: Cluster) -> bool:
        state = cluster.state
        if state.may_have_tissues:
            return self._model.has_regions
        return not state.kind.has_intensities or any(
            state.subject(id).segmentation for id in cluster.members
        )

    def _offer(self, menu: QMenu, cluster: Cluster) -> None:
        if self._has_shapes(cluster):
            add_item(menu, self.action.text().replace("&", ""), lambda: self._open(cluster.id))

    def _open(self, cluster: str | None) -> None:
        from atlasmith_app.gui.tools.shapes.dialog import ShapeDialog

        shown = self._model.shown
        if cluster is None and shown is not None and shown.is_atlas:
            cluster = shown.id
        dialog = raise_open(self._window, ShapeDialog) or ShapeDialog(self._window, self._model)
        dialog.show_cluster(cluster)
        dialog.show()
