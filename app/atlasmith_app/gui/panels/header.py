"""The line above the views: which study this is, whether it is saved, and the main actions."""

from __future__ import annotations

from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QSizePolicy, QWidget

from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import count_of
from atlasmith_app.gui.widgets.basic import ElidedText, action_button, button, row, text, tooltip


class TitleBar(QWidget):
    def __init__(
        self, model: Model, undo: QAction, redo: QAction, settings: QAction, export: QAction
    ) -> None:
        super().__init__()
        self._model = model
        self.name = ElidedText("", "title")
        self.facts, self.saved = text("", "muted"), text("", "note")
        self.name.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        self.simulated = text("Simulated", "chip")
        self.simulated.setFixedHeight(20)
        self.simulated.setToolTip("These brains were made by a program; they are no one's scans")
        self.undo, self.redo = action_button(undo), action_button(redo)
        tip = "The method, the cache and this computer"
        self.settings = button("Settings", settings.trigger, tip=tip, glyph="settings")
        tip = "Write the atlases and a report"
        self.export = button("Export", export.trigger, "primary", tip, glyph="export")
        left = self.name, 4, self.simulated, 4, self.facts
        right = self.saved, 6, self.undo, self.redo, 6, self.settings, self.export
        self.setLayout(row(*left, None, *right, margins=(5, 0, 0, 0)))
        for signal in (model.state_changed, model.map_changed, model.autosave.changed):
            signal.connect(self._refresh)

    def _refresh(self) -> None:
        model, state = self._model, self._model.state
        if model.study is None:
            return
        self.name.setText(state.name)
        self.name.setToolTip(tooltip(str(model.study.folder)))
        self.simulated.setVisible(state.simulated)
        facts = [count_of(len(state.included), "subject")]
        if excluded := len(state.subjects) - len(state.included):
            facts[0] += f", {excluded:,} excluded"
        facts.append((f"{model.map.ndim}D " if model.map else "") + f"{state.kind.noun}s")
        self.facts.setText("  ·  ".join(facts))
        if model.autosave.saving:
            self.saved.setText("Saving…")
        elif model.autosave.error is not None:
            self.saved.setText("Not saved")
        else:
            self.saved.setText("Read-only" if model.study.read_only else "Saved")
