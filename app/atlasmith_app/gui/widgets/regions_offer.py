"""The offer of named regions, for each view that would show more with them."""

from __future__ import annotations

from PyQt6.QtWidgets import QWidget

from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.widgets import basic

ADD = "Add named regions"


class RegionsOffer(QWidget):
    """It takes no room unless the study lacks them. In a narrow `width` its parts stack."""

    def __init__(self, parent: QWidget, model: Model, width: int = 0) -> None:
        super().__init__(parent)
        self._regions = regions = model.named_regions
        self.words = basic.text("", "note", wrap=True)
        self.add = basic.button(
            ADD, regions.add, tip="The hippocampus, caudate, ventricles and others"
        )
        self._width = width
        if width:
            self.setLayout(basic.column(self.add, self.words))
        else:
            self.setLayout(basic.row(self.words, self.add, spacing=8, grow=self.words))
        self._follow()
        regions.changed.connect(self._follow)
        model.tasks.changed.connect(self._follow_work)

    def _follow_work(self) -> None:
        self.add.setEnabled(not self._regions.busy)

    def _follow(self) -> None:
        if offered := self._regions.offered:
            self.words.setText(self._regions.downloads)
            if self._width:  # A popup takes its size before its text is wrapped.
                self.words.setFixedHeight(self.words.heightForWidth(self._width))
        self.setVisible(offered)
