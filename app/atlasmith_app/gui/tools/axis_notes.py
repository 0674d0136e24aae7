"""Explains the plot's axes: the covariate that follows each, and the brains at its ends."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from PyQt6.QtCore import QObject, pyqtSignal
from PyQt6.QtGui import QImage

from atlasmith.analysis.embedding.axes import followers
from atlasmith.analysis.synthesis.synthesizer import Mixture
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.tools.surface import Surface
from atlasmith_app.gui.tools.walk import Walk
from atlasmith_app.gui.viewer.sketches import sketch, sketch_atlas
from atlasmith_app.gui.widgets import basic

_TASK = "explain the axes"

Note = tuple[int, str, list[Mixture], list[QImage]]
"""An axis's number, the words on its covariate, and its ends as mixtures and as pictures."""


class AxisNotes(QObject):
    picked = pyqtSignal(object)
    """The `Mixture` whose brain was clicked."""

    def __init__(self, surface: Surface, walk: Walk, parent: QObject) -> None:
        super().__init__(parent)
        self._surface, self._model, self._walk = surface, surface.model, walk
        self._axes = surface.plot.canvas.axes
        self.ends: dict[int, list[Mixture]] = {}
        self.switch = basic.switch(self, "&Brains at the axes' ends")
        self.switch.setChecked(True)
        for changed in (self.switch.toggled, surface.plot.axes_changed, self._model.map_changed):
            changed.connect(self._explain)
        for number, axis in enumerate(self._axes):
            axis.end_clicked.connect(partial(self._pick, number))

    def _explain(self) -> None:
        self._model.tasks.cancel(_TASK)
        with_brains = self.switch.isChecked()
        self._surface.plot.canvas.keep_room_for_brains(with_brains)
        for axis in self._axes:
            axis.describe(axis.name)
        if self._model.map is None:
            return
        state, brains, view = self._model.mapped.state, self._walk.brains, self._surface.view
        points = self._surface.points

        def picture(mixture: Mixture) -> QImage:
            if state.kind.has_intensities:
                return sketch(brains.synthesizer.in_contrast(None).morph(mixture))
            return sketch_atlas(next(brains.synthesizer.refine(mixture)), state.kind, state.regions)

        def work() -> Iterator[Note]:
            remarks = [str(found or "") for found in followers(state, points)]
            yield from ((number, remark, [], []) for number, remark in enumerate(remarks))
            for number, remark in enumerate(remarks if with_brains else ()):
                ends = view(brains.synthesizer).ends(number)
                yield number, remark, ends, list(map(picture, ends))

        # Nobody asked for this, so a missing scan is left for the other views to report.
        self._model.tasks.run(
            _TASK, work, self._take, priority=Priority.REQUESTED, on_error=lambda error: None
        )

    def _take(self, note: Note) -> None:
        number, remark, self.ends[number], pictures = note
        self._axes[number].describe(self._axes[number].name, remark, pictures)

    def _pick(self, number: int, end: int) -> None:
        self.picked.emit(self.ends[number][end])
