"""Asks where to export and what, runs the export, and says where the result is."""

from __future__ import annotations

from pathlib import Path

from PyQt6.QtCore import QUrl
from PyQt6.QtGui import QDesktopServices
from PyQt6.QtWidgets import QCheckBox, QLineEdit, QWidget

from atlasmith.api.study import Study
from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.files import is_vacant
from atlasmith.pipeline.warmup import ensure_compiled
from atlasmith.study import edits
from atlasmith_app.gui.dialogs.base import Dialog, FolderField, Form
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.widgets.basic import text

TASK = "export"


class ExportDialog(Dialog):
    def __init__(self, parent: QWidget, model: Model, study: Study) -> None:
        super().__init__(
            parent,
            "Export the atlases",
            "A BIDS template dataset that ITK-SNAP, Slicer and ANTs read: each atlas as NIfTI, a "
            "table of the subjects, and a report to open in a browser.",
        )
        self.setMinimumWidth(580)
        self._model, self._study, self._window = model, study, parent
        self.folder = FolderField(
            "Export into", study.folder.with_name(f"{study.folder.name}-export")
        )
        self.transforms = QCheckBox("Transforms between each subject and its atlas")
        self.meshes = QCheckBox("Region surfaces")
        self.meshes.setEnabled(model.has_regions and (model.map is None or model.map.ndim == 3))
        self.overwrite = QCheckBox("Replace an earlier export in this folder")
        self._occupied = text("The folder is not empty. Other files in it are left alone.", "note")
        form = Form()
        form.add("Folder", self.folder)
        self.contrast = QLineEdit(model.state.modality)
        if model.state.kind.has_intensities:
            note = "The atlases' file names end in it: T1w, T2w, FLAIR, CT…"
            form.add("Contrast", self.contrast, note=note)
        note = "As ITK and ANTs apply them. This takes longer, and much more disk."
        form.add("Also", self.transforms, note=note)
        note = "PLY meshes of each atlas's regions, in RAS millimetres. They need 3D segmentations."
        form.add("", self.meshes, note=note)
        form.add("", self.overwrite, note=self._occupied)
        self._form = form
        self.body.addLayout(form)
        atlases = (model.results.is_finished(cluster) for cluster in model.clusters or ())
        if not model.results.is_mapped or not all(atlases):
            self.body.addWidget(text("Atlases that are not finished are finished first.", "muted"))
        self.add_button("Cancel", self.reject)
        self.export = self.add_button("Export", self._export, primary=True)
        self.folder.edit.textChanged.connect(self._look_at_folder)
        self._look_at_folder()

    def _is_occupied(self) -> bool:
        try:
            return not is_vacant(self.folder.path())
        except (OSError, ValueError):
            return False  # the export itself says what is wrong with the path

    def _look_at_folder(self) -> None:
        self.overwrite.setChecked(False)
        self._form.setRowVisible(self._form.rowCount() - 1, self._is_occupied())
        self.complain("")

    def _export(self) -> None:
        model, study, window, folder = self._model, self._study, self._window, self.folder.path()
        transforms, meshes = self.transforms.isChecked(), self.meshes.isChecked()
        overwrite = self.overwrite.isChecked()
        if model.tasks.get(TASK) is not None:
            raise InputError("An export is under way. Wait for it, or cancel it in the status bar.")
        if self._is_occupied() and not overwrite:
            raise InputError("Choose an empty folder, or agree to replace the export in this one.")
        if edits.set_contrast(model.state, self.contrast.text()).modality != model.state.modality:
            model.edit("Name the contrast", edits.set_contrast, self.contrast.text())

        def work() -> Path:
            model.autosave.flush()
            if (error := model.autosave.error) is not None:
                raise AtlasmithError(f"The latest changes must be saved before an export. {error}")
            ensure_compiled()
            return study.export(folder, transforms=transforms, overwrite=overwrite, meshes=meshes)

        model.tasks.run(
            TASK,
            work,
            lambda written: ExportedDialog(window, written).open(),
            title="Exporting",
            priority=Priority.REQUESTED,
            on_cancel=lambda: model.notify("The export was cancelled; nothing was written."),
        )
        self.accept()


class ExportedDialog(Dialog):
    def __init__(
        self,
        parent: QWidget,
        folder: Path,
        title: str = "The atlases are exported",
        page: str = "report.html",
    ) -> None:
        super().__init__(parent, title, str(folder))
        self.folder = folder
        self.add_button("Close", self.accept)
        self.add_button("Open the folder", lambda: self._open(folder))
        self.add_button("Open the report", lambda: self._open(folder / page), primary=True)

    def _open(self, path: Path) -> None:
        if not QDesktopServices.openUrl(QUrl.fromLocalFile(str(path))):
            raise AtlasmithError(f"No program on this computer offered to open {path}.")
        self.accept()
