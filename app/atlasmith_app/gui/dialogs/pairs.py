"""Registering two scans and applying saved transforms, with or without a study."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QCheckBox, QWidget

from atlasmith.core.outputs import WouldReplace
from atlasmith.registration.schedules import QUALITIES
from atlasmith_app.gui.dialogs.base import Dialog, Form, PathField, ask_file, ask_save
from atlasmith_app.gui.dialogs.saving import SAVING, save_into
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.widgets.basic import Choice, text

_file_field = partial(PathField, ask=partial(ask_file, kinds=""))
_WORKING = "Working…"

_Job = Callable[[Path, bool], list[str]]
"""Writes to a path, overwriting or not, and returns its warnings."""


class _JobDialog(Dialog):
    """A form that stays open while its job runs, and then tells the outcome."""

    def __init__(self, parent: QWidget, model: Model, title: str, subtitle: str, verb: str) -> None:
        super().__init__(parent, title, subtitle)
        self.setMinimumWidth(620)
        self._model, self._task = model, ""
        self.form, self.outcome = Form(), text("", "muted", wrap=True)
        self.body.addLayout(self.form)
        self.body.addWidget(self.outcome)
        self.add_button("Close", self.reject)
        self.start = self.add_button(verb, self._start, primary=True)
        self.finished.connect(lambda: model.tasks.cancel(self._task))
        model.tasks.changed.connect(self._follow)

    def job(self) -> tuple[_Job, Path]:
        """The work, and where it writes."""
        raise NotImplementedError

    def _start(self) -> None:
        job, path = self.job()

        def saved(doubts: list[str]) -> None:
            self.outcome.setText(f"Saved {path}")
            self.complain("\n".join(doubts))

        self._task = f"{SAVING} {path}"
        self.outcome.clear()
        self.complain("")
        save_into(self, self._model, path, self.windowTitle(), job, saved, self.complain)

    def _follow(self) -> None:
        is_busy = self._model.tasks.get(self._task) is not None
        self.start.setEnabled(not is_busy)
        if self.outcome.text() in ("", _WORKING):
            self.outcome.setText(_WORKING * is_busy)


class RegisterDialog(_JobDialog):
    def __init__(self, parent: QWidget, model: Model) -> None:
        about = "Warps one scan onto another, and writes transforms that ITK and ANTs read."
        super().__init__(parent, model, "Register two scans", about, "Register")
        self.fixed, self.moving, self.regions, self.fixed_mask, self.moving_mask = (
            _file_field(title)
            for title in ("Fixed scan", "Moving scan", "Segmentation", "Fixed mask", "Moving mask")
        )
        self.folder = PathField("Write into")
        kinds = {
            "Affine, then deformable": ("affine", False),
            "Rigid, then deformable": ("rigid", False),
            "Affine only": ("affine", True),
            "Rigid only": ("rigid", True),
        }
        self.kind = Choice("Transform", kinds.items())
        self.quality = Choice(
            "Quality", [(name.capitalize(), name) for name in QUALITIES], value="standard"
        )
        metrics = {"Find out": "auto", "The same": "same", "Different": "cross"}
        self.contrasts = Choice("Contrasts", metrics.items())
        self.brain = QCheckBox("In whole heads, compare only the brains")
        self.brain.setChecked(True)
        add = self.form.add
        add("Fixed scan", self.fixed)
        add("Moving scan", self.moving)
        add("Segmentation", self.regions, note="Optional: the moving scan's, to warp with it.")
        add("Fixed mask", self.fixed_mask)
        note = "Optional: voxels where a mask is zero, as in a lesion, are not compared."
        add("Moving mask", self.moving_mask, note=note)
        add("Transform", self.kind, self.quality, note="Rigid only suits two scans of one visit.")
        add("Contrasts", self.contrasts, self.brain)
        add("Write into", self.folder)

    def job(self) -> tuple[_Job, Path]:
        from atlasmith.analysis.pair.register import register_files

        scans = self.fixed.path("Name the fixed scan."), self.moving.path("Name the moving scan.")
        folder, (align, linear) = self.folder.path(), self.kind.value
        register = partial(
            register_files,
            *scans,
            segmentation=self.regions.optional(),
            quality=self.quality.value,
            fixed_mask=self.fixed_mask.optional(),
            moving_mask=self.moving_mask.optional(),
            metric=self.contrasts.value,
            align=align,
            linear=linear,
            brain="auto" if self.brain.isChecked() else "off",
        )
        return lambda folder, overwrite: register(folder, overwrite=overwrite), folder


class ApplyDialog(_JobDialog):
    def __init__(self, parent: QWidget, model: Model) -> None:
        about = "Takes an image or a segmentation through a pair's or a subject's transforms."
        super().__init__(parent, model, "Apply transforms", about, "Apply")
        self.folder = PathField("Transforms")
        self.image, self.like = _file_field("Image"), _file_field("Grid")
        ways = {"To the fixed scan or the atlas": False, "To the moving scan or the subject": True}
        self.inverse = Choice("Direction", ways.items())
        kinds = {"Find out": None, "Intensities": False, "Regions": True}
        self.regions = Choice("It holds", kinds.items())
        save = partial(ask_save, kinds="NIfTI image (*.nii.gz)", name="warped")
        self.output = PathField("Save as", ask=save)
        add = self.form.add
        add("Transforms", self.folder, note="The folder that holds affine.txt.")
        add("Image", self.image)
        add("It holds", self.regions)
        add("Direction", self.inverse)
        add("Grid", self.like, note="Optional: an image whose grid the result is to have.")
        add("Save as", self.output)

    def job(self) -> tuple[_Job, Path]:
        from atlasmith.analysis.pair.apply import apply_files

        folder, image = self.folder.path(), self.image.path("Name an image.")
        output = self.output.path("Name a file for the result.")
        inverse, like, regions = self.inverse.value, self.like.optional(), self.regions.value

        def write(output: Path, overwrite: bool) -> list[str]:
            if output.is_file() and not overwrite:
                raise WouldReplace(f"{output} exists, and would be lost.")
            return apply_files(folder, image, output, inverse, like, regions).doubts

        return write, output
