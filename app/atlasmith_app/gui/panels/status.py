"""The status bar: work in progress with its Cancel, passing messages, and the viewer's readout."""

from __future__ import annotations

from PyQt6.QtWidgets import QSizePolicy, QStatusBar

from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.panels.coordinates import Coordinates
from atlasmith_app.gui.widgets.basic import ElidedText, button, frame, row, timer
from atlasmith_app.gui.widgets.progress_bar import ProgressBar

_MESSAGE_MS = 8000  # time to notice a sentence and read it


class StatusBar(QStatusBar):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self._model, self._stage = model, ""
        self.setSizeGripEnabled(False)
        self.bar = ProgressBar(model.tasks, 110)
        self.activity, self.message = ElidedText("", "note"), ElidedText()
        self.readout = ElidedText("", "note")
        for label in (self.activity, self.readout):
            label.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        self.message.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.cancel = button(
            "Cancel", model.tasks.cancel_foremost, "quiet", "Finished work is kept"
        )
        self.resume = button("Resume", model.results.resume, "quiet", "Go on where it stopped")
        self.coordinates = Coordinates(model)
        parts = self.bar, self.cancel, self.resume, self.activity, 12, self.message, self.readout
        layout = row(*parts, self.coordinates, spacing=8, margins=(10, 0, 10, 0))
        layout.setStretchFactor(self.message, 1)
        content = frame(layout)
        content.setFixedHeight(25)
        self.addPermanentWidget(content, 1)
        self._fade = timer(self, _MESSAGE_MS, self.message.clear, once=True)
        self.bar.described.connect(self._take_stage)
        model.results.status_changed.connect(self._refresh)
        model.study_changed.connect(self.message.clear)
        model.notified.connect(self._say)
        self._refresh()

    def _say(self, message: str) -> None:
        self.message.setText(message)
        self._fade.start()

    def _take_stage(self, stage: str) -> None:
        self._stage = stage
        self._refresh()

    def _refresh(self) -> None:
        stopped = self._model.results.stopped and not self._stage
        resting = "Stopped" if stopped else "Ready" if self._model.study else ""
        self.activity.setText(self._stage or resting)
        self.cancel.setVisible(bool(self._stage))
        self.resume.setVisible(stopped)
