"""Lays a user's file over the editor's picture, and takes it in as an outline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from PyQt6.QtWidgets import QWidget

from atlasmith.analysis.outlines import with_outline_file
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid
from atlasmith.io.formats.dispatch import stem
from atlasmith.io.images import read_image
from atlasmith.regions.painting import Patch
from atlasmith.render.scene import Overlay
from atlasmith.study.state import State
from atlasmith_app.gui.dialogs.base import NameDialog
from atlasmith_app.gui.tools.outline.editor import Editor
from atlasmith_app.gui.widgets import basic

_READ, _TAKE = "read overlay", "take outline file"


@dataclass(frozen=True, eq=False)
class _Laid:
    path: Path
    overlay: Overlay
    regions: int
    """How many ids it holds; 0 for a map of other values."""


def _read(path: Path, grid: Grid, ground: str) -> _Laid:
    """The file is placed by its own header, as any other viewer would place it."""
    image = read_image(path)
    values = image.data[image.data != 0]
    are_ids = bool((values == np.rint(values)).all() and (values > 0).all())
    laid = Transform().resample(image, grid, order=0 if are_ids else 1)
    if not values.size:
        raise InputError(f"{path} holds only zeros.")
    if not laid.data.any():
        raise InputError(f"{path} lies outside {ground}. Show the scan that it was made on.")
    if not are_ids:
        return _Laid(path, Overlay.of(path.name, laid, signed=bool(values.min() < 0)), 0)
    overlay = Overlay(path.name, laid, float(values.max()), threshold=0.5)
    return _Laid(path, overlay, len(np.unique(values)))


class OwnFile(QWidget):
    """It takes no room while no file is laid over."""

    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self._editor, self._model = editor, editor.model
        self._laid: _Laid | None = None
        self._wanted: Path | None = None
        self.name = basic.ElidedText("", "muted")
        tip = "Copy the file's regions into the study, as drawn on this picture"
        self.take = basic.button("Take as outline", self._ask_to_take, "quiet", tip)
        away = basic.tool("close", "Take the file away", partial(editor.lay_over, None))
        self.setLayout(basic.row(self.name, self.take, away, spacing=2, grow=self.name))
        self.hide()
        editor.changed.connect(self._follow)

    def lay(self, path: Path) -> None:
        """Now, or as soon as the editor has its picture."""
        self._wanted = path
        self._follow()

    def _follow(self) -> None:
        editor, draft = self._editor, self._editor.draft
        if self._wanted is not None and draft is not None:
            work = partial(_read, self._wanted, draft.grid, draft.ground.name)
            self._model.tasks.run(_READ, work, self._show)
        elif draft is None:
            self._model.tasks.cancel(_READ)
        if draft is not None or not editor.is_open:
            self._wanted = None
        self.setVisible(draft is not None and editor.overlay is not None)

    def _show(self, laid: _Laid) -> None:
        self._laid = laid
        self.name.setText(laid.path.name)
        self.name.setToolTip(basic.tooltip(str(laid.path)))
        self.take.setVisible(bool(laid.regions))
        self._editor.lay_over(laid.overlay)

    def _ask_to_take(self) -> None:
        editor, laid = self._editor, self._laid
        assert laid is not None
        if isinstance(editor.target, str):
            editor.replace_target(Patch.of(laid.overlay.image.data > 0))
            editor.lay_over(None)
        elif laid.regions > 1:
            self._take(laid.path, None)
        else:
            chosen = partial(self._take, laid.path)
            NameDialog(self, "Which region does it outline?", stem(laid.path), chosen).open()

    def _take(self, path: Path, name: str | None) -> None:
        editor, model, before = self._editor, self._model, self._model.state
        if (on := editor.on) is None:
            return

        def adopt(state: State, taken: State) -> State:
            if (state.regions, state.outlines) != (before.regions, before.outlines):
                raise InputError(f"The outlines changed while {path.name} was read. Take it again.")
            return replace(state, regions=taken.regions, outlines=taken.outlines)

        def arrived(taken: State) -> None:
            if model.edit(f"Take in {path.name}", adopt, taken):
                editor.lay_over(None)
                if taken.region_outlines:
                    editor.choose(taken.shown_id(taken.region_outlines[-1]))

        work = partial(with_outline_file, model.results_of(before), path, on, name)
        model.tasks.run(_TAKE, work, arrived, title=f"Reading {path.name}")
