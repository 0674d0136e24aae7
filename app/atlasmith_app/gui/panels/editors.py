"""The two editors in tabs, over what the last edit did and how good the labels are."""

from __future__ import annotations

from PyQt6.QtWidgets import QFrame, QMenu

from atlasmith_app.gui.dialogs.context_menus import ContextMenus
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.panels.clusters import ClusterEditor
from atlasmith_app.gui.panels.labels import LabelEditor
from atlasmith_app.gui.widgets.basic import (
    ElidedText,
    button,
    column,
    frame,
    row,
    tabs,
    text,
    tooltip,
)


class Editors(QFrame):
    def __init__(self, model: Model, menus: ContextMenus, label_menu: QMenu) -> None:
        super().__init__()
        self.setProperty("role", "panel")
        self._model = model
        self.labels = LabelEditor(model, menus, label_menu)
        self.clusters = ClusterEditor(model, menus)
        self.tabs = tabs({"Labels": self.labels, "Clusters": self.clusters})
        self.accuracy = text("", "note", wrap=True)
        self.accuracy.setMinimumHeight(32)  # two lines, so that the editors do not jump
        tip = "List the subjects that the last edit moved to another cluster"
        self.moved = button("", lambda: model.list_subjects("moved"), "quiet", tip)
        self.warning = ElidedText("", "warning")
        self.warning.hide()
        last = row(self.accuracy, self.moved)
        last.setStretchFactor(self.accuracy, 1)
        footer = column(frame(role="rule"), self.warning, last, spacing=3)
        self.setLayout(column(self.tabs, footer, spacing=8, margins=(10, 4, 10, 4)))
        model.clusters_changed.connect(self._refresh)
        model.results.status_changed.connect(self._refresh)

    def _refresh(self) -> None:
        clusters, results = self._model.clusters, self._model.results
        self.moved.setText(f"{len(results.moved):,} moved")
        self.moved.setVisible(bool(results.moved))
        warnings = results.assessment.warnings
        self.warning.setText(warnings[0].partition(", so ")[0] if warnings else "")
        self.warning.setToolTip(tooltip(" ".join(warnings)))
        self.warning.setVisible(bool(warnings))
        if clusters is None:
            words, tip = "", ""
        elif results.assessment.reliability is not None:
            words = results.assessment.summary
            tip = "The cohort is resampled and clustered again, to see how stable the clusters are."
        elif not clusters.by_labels:
            words = "Clusters by similarity alone"
            tip = "Once two labels are in use, the clusters follow them."
        elif results.assessment.validation is None:
            words = "Clusters follow the labels"
            tip = "Label a few more to learn how well labels are predicted."
        else:
            words = f"Held-out labels: {results.assessment.validation}"
            tip = "Each person's labels are hidden in turn, and predicted from the others'."
        self.accuracy.setText(words)
        self.accuracy.setToolTip(tooltip(tip))
