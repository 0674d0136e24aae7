"""A slider along each mode of variation."""

from __future__ import annotations

import numpy as np
from PyQt6.QtCore import QSignalBlocker, Qt, pyqtSignal
from PyQt6.QtWidgets import QFrame, QScrollArea, QSlider, QWidget

from atlasmith.core.grid import Array
from atlasmith_app.gui.widgets.basic import button, column, frame, row, text

MOST_MODES = 10  # later modes hold too little variance to see
_STEPS, _REACH = 10, 3
"""Steps in a standard deviation, and standard deviations to either side."""


class ModeSliders(QWidget):
    moved = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.sliders = [QSlider(Qt.Orientation.Horizontal) for _ in range(MOST_MODES)]
        self._captions = [text() for _ in self.sliders]
        self._values = [text("", "muted") for _ in self.sliders]
        self._rows = []
        self._count = 0
        for mode, slider in enumerate(self.sliders):
            slider.setRange(-_REACH * _STEPS, _REACH * _STEPS)
            slider.setPageStep(_STEPS)
            slider.setAccessibleName(f"Mode {mode + 1}")
            slider.valueChanged.connect(self._follow)
            heading = row(self._captions[mode], None, self._values[mode])
            self._rows.append(frame(column(heading, slider, spacing=0)))
        self._note = text("", "note", wrap=True)
        self.reset = button("Back to the Mean", self._reset)
        scroll = QScrollArea()
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setWidget(
            frame(column(self._note, *self._rows, None, spacing=8, margins=(0, 0, 6, 0)))
        )
        self.setLayout(column(text("Modes of variation", "heading"), scroll, self.reset))
        self.setFixedWidth(236)
        self.offer(None)

    @property
    def scores(self) -> Array:
        """In standard deviations."""
        return np.array([slider.value() / _STEPS for slider in self.sliders[: self._count]])

    def offer(self, explained: Array | None) -> None:
        """Show a slider for each of these shares of the variance; None while there are none yet."""
        shares = np.zeros(0) if explained is None else explained[:MOST_MODES]
        self._count = len(shares)
        for mode, share in enumerate(shares):
            self._captions[mode].setText(f"Mode {mode + 1} · {share:.0%}")
            self._rows[mode].setToolTip(f"This mode holds {share:.1%} of the variance.")
        for mode, part in enumerate(self._rows):
            part.setVisible(mode < self._count)
        waiting = "They appear when the mean is finished."
        self._note.setText(waiting if explained is None else "These shapes do not differ.")
        self._note.setVisible(not self._count)
        self._reset()

    def _reset(self) -> None:
        for slider in self.sliders:
            with QSignalBlocker(slider):
                slider.setValue(0)
        self._follow()

    def _follow(self) -> None:
        for label, score in zip(self._values, self.scores, strict=False):
            label.setText(f"{score:+.1f} SD".replace("-", "\N{MINUS SIGN}") if score else "0 SD")
        self.reset.setEnabled(bool(self.scores.any()))
        self.moved.emit()
