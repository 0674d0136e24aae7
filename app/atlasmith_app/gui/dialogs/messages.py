"""Dialogs that tell: a refusal, a question before a loss, and an unexpected error."""

from __future__ import annotations

import platform
import traceback
from collections.abc import Callable

from PyQt6.QtCore import QT_VERSION_STR, Qt
from PyQt6.QtGui import QFontDatabase, QGuiApplication
from PyQt6.QtWidgets import QPlainTextEdit, QWidget

from atlasmith.core.version import __version__
from atlasmith_app.gui.dialogs.base import Dialog
from atlasmith_app.gui.model.wording import without_flags
from atlasmith_app.gui.widgets.basic import text

_SHORT = 500  # letters; a longer message gets a page that scrolls
_MOST_ERRORS = 20  # a fault that repeats must not flood the dialog


class MessageDialog(Dialog):
    def __init__(self, parent: QWidget, title: str, message: str) -> None:
        super().__init__(parent, title)
        self.message = message = without_flags(message)
        if len(message) <= _SHORT and message.count("\n") < 6:
            words = text(message, wrap=True)
            words.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
            self.body.addWidget(words)
        else:
            self.body.addWidget(_page(message))
        self.add_button("OK", self.accept, primary=True)


class ConfirmDialog(Dialog):
    """Enter takes the safe way."""

    def __init__(
        self, parent: QWidget, title: str, message: str, verb: str, confirmed: Callable[[], object]
    ) -> None:
        super().__init__(parent, title)
        self.message = message
        self.body.addWidget(text(message, wrap=True))
        self.add_button(verb, self.accept)
        self.add_button("Go back", self.reject, primary=True).setFocus()
        self.accepted.connect(confirmed)


class ErrorDialog(Dialog):
    """One dialog gathers all the errors that come while it is open."""

    def __init__(self, parent: QWidget, error: BaseException) -> None:
        super().__init__(
            parent,
            "Something went wrong",
            "This is a fault in Atlasmith. Your labels and settings are kept, and you can go on "
            "working. To report it, copy the details; they may name your files.",
        )
        versions = f"Python {platform.python_version()}, Qt {QT_VERSION_STR}, {platform.platform()}"
        self.details = _page(f"Atlasmith {__version__}, {versions}")
        fixed = QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont)
        fixed.setPixelSize(11)
        self.details.setFont(fixed)
        self._seen: set[str] = set()
        self.body.addWidget(self.details)
        self.copy = self.add_button("Copy the details", self._copy)
        self.add_button("Continue", self.accept, primary=True)
        self.add(error)

    def add(self, error: BaseException) -> None:
        trace = "".join(traceback.format_exception(error))
        if trace not in self._seen and len(self._seen) < _MOST_ERRORS:
            self._seen.add(trace)
            self.details.appendPlainText("\n" + trace)

    def _copy(self) -> None:
        if (clipboard := QGuiApplication.clipboard()) is not None:
            clipboard.setText(self.details.toPlainText())
            self.copy.setText("Copied")


def _page(words: str) -> QPlainTextEdit:
    page = QPlainTextEdit(words)
    page.setReadOnly(True)
    page.setMinimumSize(580, 240)
    return page
