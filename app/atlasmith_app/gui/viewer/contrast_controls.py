"""Choosing the contrast on show, and a second one beside it."""

from __future__ import annotations

from PyQt6.QtCore import QObject
from PyQt6.QtGui import QAction

from atlasmith_app.gui.model.contrasts import ShownContrasts
from atlasmith_app.gui.widgets import basic

_WIDEST = 110  # pixels; a longer name would crowd the title out


class ContrastControls(QObject):
    """They are hidden in a study of one contrast, and over a scene that has its own."""

    def __init__(self, contrasts: ShownContrasts, parent: QObject) -> None:
        super().__init__(parent)
        self._contrasts, self._applies = contrasts, True
        self.next = QAction("Ne&xt contrast", self)
        self.next.setShortcut("M")
        self.pair = basic.switch(self, "&Two contrasts side by side", "Shift+M")
        self.shown = basic.Choice("The contrast on show (M). Shift+M puts a second beside it.")
        self.beside = basic.Choice("The second contrast")
        for choice in (self.shown, self.beside):
            choice.setMaximumWidth(_WIDEST)
        self.next.triggered.connect(lambda: self._show(contrasts.after(contrasts.shown)))
        self.pair.toggled.connect(self._pair)
        self.shown.currentIndexChanged.connect(lambda: self._show(self.shown.value))
        self.beside.currentIndexChanged.connect(
            lambda: contrasts.choose(contrasts.shown, self.beside.value)
        )
        contrasts.chosen.connect(self.follow)

    def apply_to_scene(self, applies: bool) -> None:
        if applies != self._applies:
            self._applies = applies
            self.follow()

    def follow(self) -> None:
        contrasts = self._contrasts
        self.shown.offer((name, name) for name in contrasts.names)
        self.beside.offer((name, name) for name in contrasts.names if name != contrasts.shown)
        self.shown.choose(contrasts.shown)
        self.beside.choose(contrasts.beside)
        self.shown.setVisible(self._applies and bool(contrasts.names))
        self.pair.setChecked(contrasts.beside is not None)
        for action in (self.next, self.pair):
            action.setVisible(self._applies and bool(contrasts.names))

    def _show(self, name: str | None) -> None:
        self._contrasts.choose(name, self._contrasts.beside)

    def _pair(self, on: bool) -> None:
        contrasts = self._contrasts
        if on != (contrasts.beside is not None):
            contrasts.choose(contrasts.shown, contrasts.after(contrasts.shown) if on else None)
