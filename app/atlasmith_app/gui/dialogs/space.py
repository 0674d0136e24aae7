"""The settings' page for the space and the parcellation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QComboBox, QStyledItemDelegate

from atlasmith.study import spaces, templateflow
from atlasmith.study.state import Settings, State
from atlasmith_app.gui.dialogs.base import Dialog, Form, ask_file
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.widgets.basic import button, text

_TASK, _NONE = "choose the space", "None"
_USUAL = (spaces.MNI152, templateflow.CEREBRA_SPACE, "MNI152NLin2009cAsym", "MNI152NLin6Asym")


class SpaceForm(Form):
    """Each field takes a name from its list, any other name, or a file."""

    def __init__(self, dialog: Dialog, model: Model) -> None:
        super().__init__()
        self._dialog, self._model = dialog, model
        self.space = self._field(
            "Space",
            _USUAL,
            "A public template that the atlases are mapped to, for coordinates and for the "
            "export. MNI152 is installed; other names are downloaded from TemplateFlow.",
        )
        self.parcellation = self._field(
            "Parcellation",
            ["CerebrA"],
            "Named regions drawn on the space. Every subject and atlas gets them, in place of "
            "tissues or given segmentations, which return when you choose None.",
        )
        self.busy = text("", "note")
        self.addRow("", self.busy)
        self.space.textActivated.connect(self._follow_space)
        # It may hold addresses to copy.
        dialog.complaint.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        dialog.finished.connect(lambda: model.tasks.cancel(_TASK))

    def show_settings(self, settings: Settings) -> None:
        self.space.setCurrentText(settings.space or _NONE)
        self.parcellation.setCurrentText(settings.parcellation or _NONE)

    def when_checked(self, go_on: Callable[[Callable[[State], State]], object]) -> None:
        """Call `go_on` with the edit that makes the choice, once its files are fetched and read."""
        state, fields = self._model.state, {"space": self.space, "parcellation": self.parcellation}
        typed = {name: _typed(field) for name, field in fields.items()}
        chosen = {name: new for name, new in typed.items() if new != getattr(state.settings, name)}
        if not chosen:
            go_on(lambda state: state)
            return

        def finish(checked: State) -> None:
            self.busy.clear()
            go_on(partial(_adopt, checked))

        self._dialog.complain("")
        self.busy.setText("Fetching and checking the files\u2026")
        self._model.tasks.run(
            _TASK,
            partial(spaces.choose, state, chosen),
            finish,
            priority=Priority.INTERACTIVE,
            on_failure=self.busy.clear,
            on_error=lambda error: self._dialog.complain(str(error)),
        )

    def _follow_space(self, name: str) -> None:
        if name == _NONE:
            self.parcellation.setCurrentText(_NONE)

    def _field(self, caption: str, names: Iterable[str], note: str) -> QComboBox:
        field = QComboBox()
        field.setEditable(True)
        field.setCompleter(None)
        field.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        field.setItemDelegate(QStyledItemDelegate(field))
        field.setAccessibleName(caption)
        field.setMinimumWidth(300)
        field.addItems([_NONE, *names])

        def take(path: Path) -> None:
            field.setCurrentText(str(path))

        browse = button("File\u2026", lambda: ask_file(self._dialog, caption, "", take))
        for control in (field, browse):
            control.setEnabled(self._model.state.kind.has_intensities)
        self.add(caption, field, browse, None, note=note)
        return field


def _typed(field: QComboBox) -> str | None:
    words = field.currentText().strip()
    return None if words in ("", _NONE) else words


def _adopt(checked: State, state: State) -> State:
    space, parcellation = checked.settings.space, checked.settings.parcellation
    settings = replace(state.settings, space=space, parcellation=parcellation)
    return replace(state, settings=settings, parcels=checked.parcels)
