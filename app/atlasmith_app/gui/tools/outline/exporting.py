"""Saves every subject's regions, and the table of their volumes and means."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QWidget

from atlasmith.analysis.outlines import export_regions
from atlasmith.analysis.volumes import volumes
from atlasmith.core.files import safe_name
from atlasmith_app.gui.dialogs.base import Dialog, Form, Ticks, ask_save
from atlasmith_app.gui.dialogs.saving import ask_to_save_into
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.window.files import TABLE

_LAYOUTS = (("A row for each subject", True), ("A row for each subject and region", False))


def save_regions(parent: QWidget, model: Model) -> None:
    def write(folder: Path, overwrite: bool) -> object:
        assert model.study is not None
        return export_regions(model.study.results(model.state), folder, overwrite)

    ask_to_save_into(parent, model, "Exporting regions", write)


class TableDialog(Dialog):
    def __init__(self, parent: QWidget, model: Model) -> None:
        super().__init__(parent, "Export the table", "Every region's volume in every subject.")
        self._window, self._model = parent, model
        self.wide = basic.Choice("The table's layout", _LAYOUTS)
        names = model.state.contrasts if model.state.kind.has_intensities else ()
        self.means = Ticks("Contrasts", [(name, name) for name in names])
        self.means.tick(lambda _: False)
        form = Form()
        note = "A subject's row also has its covariates, cluster and intracranial volume."
        form.add("Layout", self.wide, note=note)
        form.add("Add means of", self.means, shown=bool(names))
        self.body.addLayout(form)
        self.add_confirmation("Export…", self._ask)

    def _ask(self) -> None:
        model, wide, means = self._model, self.wide.value, self.means.ticked

        def write(path: Path) -> None:
            if model.study is not None:
                work = partial(volumes, model.study.results(model.state), path, wide, means)
                model.save_file(path, work, "Measuring volumes")

        self.accept()
        name = safe_name(f"{model.state.name} regions")
        ask_save(self._window, "Export the table", TABLE, name, write)
