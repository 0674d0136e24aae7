"""The frame that all dialogs share, the small questions, and the dialogs that only tell."""

from __future__ import annotations

import os
import platform
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from PyQt6.QtCore import QT_VERSION_STR, Qt
from PyQt6.QtGui import QColor, QFontDatabase, QGuiApplication
from PyQt6.QtWidgets import (
    QColorDialog,
    QDialog,
    QFileDialog,
    QFormLayout,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPlainTextEdit,
    QPushButton,
    QSizePolicy,
    QToolButton,
    QWidget,
)

from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.version import __version__
from atlasmith.study.edits import PALETTE
from atlasmith_app.gui.model.wording import without_flags
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import Part, button, column, field, row, tell, text

PathsChosen = Callable[[list[Path]], object]
_Mode: TypeAlias = QFileDialog.FileMode
D = TypeVar("D", bound=QDialog)

_CHOOSER_GLYPHS = {
    "backButton": "left",
    "forwardButton": "right",
    "toParentButton": "up",
    "newFolderButton": "plus",
    "listModeButton": "grid",
    "detailModeButton": "list",
}
_MOST_TICKS = 4  # rows in sight; more are scrolled to
_SHORT = 500  # letters; a longer message gets a page that scrolls
_MOST_ERRORS = 20  # a fault that repeats must not flood the dialog


class Dialog(QDialog):
    """A title, a body, a line for what is wrong, and buttons. It is deleted when it closes."""

    def __init__(self, parent: QWidget | None, title: str, subtitle: str = "") -> None:
        super().__init__(parent.window() if parent else None)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle(title)
        self.setMinimumWidth(440)
        self.heading = text(title, "title", wrap=True)
        self.subtitle = text(subtitle, "muted", wrap=True)
        self.complaint = text("", "danger", wrap=True)
        self.body = column(spacing=10)
        self.footer = row(spacing=8)
        self.footer.addStretch(0)
        parts = self.heading, self.subtitle, 8, self.body, column(2, self.complaint, 4, self.footer)
        self.setLayout(column(*parts, spacing=4, margins=(22, 18, 22, 16), grow=self.body))
        self.subtitle.setVisible(bool(subtitle))
        self.complaint.hide()

    def add_button(
        self, words: str, pressed: Callable[[], object], primary: bool = False
    ) -> QPushButton:
        """Enter presses the primary button. An `AtlasmithError` is shown above the buttons."""

        def attempt() -> None:
            try:
                pressed()
            except AtlasmithError as error:
                self.complain(error)

        made = button(words, attempt, "primary" if primary else "")
        made.setMinimumWidth(max(84, made.sizeHint().width()))
        made.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.footer.addWidget(made)
        made.setDefault(primary)
        return made

    def add_confirmation(self, words: str, pressed: Callable[[], object]) -> QPushButton:
        """Cancel, and the primary button, which is returned."""
        self.add_button("Cancel", self.reject)
        return self.add_button(words, pressed, primary=True)

    def complain(self, message: str | Exception) -> None:
        tell(self.complaint, without_flags(str(message)))
        self.grow()

    def grow(self) -> None:
        """Become tall enough for wrapped text, which Qt leaves out of a window's minimum."""
        if self.isVisible() and (layout := self.layout()) is not None:
            layout.activate()
            needed = layout.minimumHeightForWidth(self.width())
            self.resize(self.width(), max(self.height(), needed))


class Form(QFormLayout):
    """Captions on the left; fields on the right, each with a plain explanation under it."""

    def __init__(self) -> None:
        super().__init__()
        self.setHorizontalSpacing(16)
        self.setVerticalSpacing(12)
        self.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)

    def add(self, caption: str, *parts: Part, note: str | QWidget = "", shown: bool = True) -> None:
        label = text(caption)
        label.setMinimumHeight(26)
        label.setAlignment(Qt.AlignmentFlag.AlignTop)
        label.setContentsMargins(0, 5, 0, 0)
        line = row(*parts)
        line.addStrut(26)
        cell = column(line, spacing=4)
        if note:
            cell.addWidget(text(note, "note", wrap=True) if isinstance(note, str) else note)
        self.addRow(label, cell)
        if not shown:
            self.setRowVisible(cell, False)


class Ticks(QListWidget):
    """A short list of values to tick, each shown under a caption."""

    def __init__(self, name: str, options: Sequence[tuple[str, Any]]) -> None:
        super().__init__()
        self.setAccessibleName(name)
        self._items = [(QListWidgetItem(caption, self), value) for caption, value in options]
        self.setFixedHeight(min(len(options), _MOST_TICKS) * max(self.sizeHintForRow(0), 0) + 6)

    @property
    def ticked(self) -> list[Any]:
        return [value for item, value in self._items if item.checkState() == Qt.CheckState.Checked]

    def tick(self, is_on: Callable[[Any], bool]) -> None:
        for item, value in self._items:
            item.setCheckState(Qt.CheckState.Checked if is_on(value) else Qt.CheckState.Unchecked)


class PathField(QWidget):
    """A path, to type or to choose: a folder's, unless there is another way to `ask`."""

    def __init__(
        self, title: str, path: Path | str = "", ask: Callable[..., None] | None = None
    ) -> None:
        super().__init__()
        self.edit = field(title, words=str(path))
        self.browse = button("Choose…", lambda: (ask or ask_folder)(self, title, chosen=self.take))
        self.setLayout(row(self.edit, self.browse))

    def take(self, path: Path) -> None:
        self.edit.setText(str(path))
        self.edit.setModified(True)

    def path(self, missing: str = "Name a folder.") -> Path:
        if (path := self.optional()) is None:
            raise InputError(missing)
        return path

    def optional(self) -> Path | None:
        if not (typed := self.edit.text().strip()):
            return None
        # A bare name goes to the home folder: a window has no working directory that users know.
        return Path.home() / os.path.expanduser(typed)  # noqa: PTH111


class NameDialog(Dialog):
    def __init__(
        self, parent: QWidget, title: str, name: str, chosen: Callable[[str], object]
    ) -> None:
        super().__init__(parent, title)
        self.name = QLineEdit(name)
        self.name.selectAll()
        self.body.addWidget(self.name)
        confirm = self.add_confirmation("OK", self.accept)
        confirm.setEnabled(bool(name))
        self.name.textChanged.connect(lambda typed: confirm.setEnabled(bool(typed.strip())))
        self.accepted.connect(lambda: chosen(self.name.text()))


def raise_open(window: QWidget, kind: type[D]) -> D | None:
    """Bring the open dialog of a class to the front, if there is one."""
    dialog = next((one for one in window.findChildren(kind) if one.isVisible()), None)
    if dialog is not None:
        dialog.raise_()
        dialog.activateWindow()
    return dialog


def ask_colour(parent: QWidget, title: str, colour: str, chosen: Callable[[str], object]) -> None:
    for place, safe in enumerate(PALETTE):
        QColorDialog.setCustomColor(place, QColor(safe))
    dialog = QColorDialog(QColor(colour), parent.window())
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setWindowTitle(title)
    dialog.colorSelected.connect(lambda picked: chosen(picked.name()))
    dialog.open()


def ask_folder(parent: QWidget, title: str, chosen: Callable[[Path], object]) -> None:
    _file_dialog(parent, title, "", _Mode.Directory, lambda paths: chosen(paths[0])).open()


def ask_files(parent: QWidget, title: str, kinds: str, chosen: PathsChosen) -> None:
    _file_dialog(parent, title, kinds, _Mode.ExistingFiles, chosen).open()


def ask_file(parent: QWidget, title: str, kinds: str, chosen: Callable[[Path], object]) -> None:
    _file_dialog(parent, title, kinds, _Mode.ExistingFile, lambda paths: chosen(paths[0])).open()


def ask_save(
    parent: QWidget, title: str, kinds: str, name: str, chosen: Callable[[Path], object]
) -> None:
    """`kinds` reads "PNG picture (*.png);;SVG drawing (*.svg)"; a bare name gets the chosen end."""
    dialog = _file_dialog(parent, title, kinds, _Mode.AnyFile, lambda paths: chosen(paths[0]))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)

    def follow(kind: str) -> None:
        dialog.setDefaultSuffix(kind.partition("*.")[2].split()[0].rstrip(")"))

    follow(kinds.split(";;")[0])
    dialog.filterSelected.connect(follow)
    dialog.selectFile(name)
    dialog.open()


def _file_dialog(
    parent: QWidget, title: str, kinds: str, mode: _Mode, chosen: PathsChosen
) -> QFileDialog:
    dialog = QFileDialog(parent.window(), title, "", kinds)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setFileMode(mode)
    dialog.setOption(QFileDialog.Option.ShowDirsOnly, mode == _Mode.Directory)
    dialog.resize(780, 500)
    # Where the desktop has no chooser, Qt's own comes with black arrows whatever the theme.
    for arrow in dialog.findChildren(QToolButton):
        if arrow.objectName() in _CHOOSER_GLYPHS:
            theme.set_glyph(arrow, _CHOOSER_GLYPHS[arrow.objectName()])
    dialog.accepted.connect(lambda: chosen([Path(name) for name in dialog.selectedFiles()]))
    return dialog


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
