"""Slices through a shape model in label space, with the subjects' outlines over it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from PyQt6.QtCore import QRectF, QSizeF, Qt
from PyQt6.QtGui import QColor, QKeyEvent, QPainter, QPaintEvent, QWheelEvent
from PyQt6.QtWidgets import QGridLayout, QWidget

from atlasmith.core.grid import Array
from atlasmith.shapes.segmentations.labelmodel import LabelModel
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.painting import centred, to_qimage, write

_MOST_OUTLINES = 40  # more would only blur into a band
_PIXELS = 420  # a slice is enlarged to about this, so that outlines are thin
_MARGIN = 20  # pixels, for the letters of the sides
_STEPS = {Qt.Key.Key_PageUp: 1, Qt.Key.Key_Up: 1, Qt.Key.Key_PageDown: -1, Qt.Key.Key_Down: -1}


class Section(QWidget):
    """One plane across an axis of the model's grid, radiological. The wheel steps through it."""

    def __init__(self, model: LabelModel, axis: int, colours: Mapping[int, str]) -> None:
        super().__init__()
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self._model, self._axis = model, axis
        self._ids = np.array([0, *sorted(colours)])
        self._palette = np.array([QColor(colours.get(id, "#000")).getRgb() for id in self._ids])
        self._palette[0] = 0
        self._scores, self._with_subjects = np.zeros(0), True
        edges = np.delete(model.grid.affine[:3, :3], axis, axis=1)
        self._letters = [("RL", "AP", "SI")[way] for way in np.abs(edges).argmax(axis=0)]
        self._fine = max(1, _PIXELS // max(model.grid.shape))
        self.index = model.middle[axis]
        self._cut()

    def show_shape(self, scores: Array, with_subjects: bool) -> None:
        self._scores, self._with_subjects = scores, with_subjects
        self.regions = self._upright(self._plane.shape(scores).data)
        order = np.argsort(self._ids)
        pixels = self._palette[order[np.searchsorted(self._ids[order], self.regions)]]
        self._layers = [to_qimage(pixels * [1, 1, 1, 0.8])]
        ink = QColor(theme.current().text).getRgb()[:3]
        for outline, shown in ((self._outlines, with_subjects), (self._mean, scores.any())):
            if shown:
                self._layers.append(
                    to_qimage(np.dstack([np.full((*outline.shape, 3), ink), outline]))
                )
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        colours = theme.current()
        rows, columns = np.delete(self._model.grid.shape * self._model.grid.spacing, self._axis)
        room = QRectF(self.rect()).adjusted(_MARGIN, _MARGIN, -_MARGIN, -_MARGIN)
        box = centred(QSizeF(columns, rows), room)
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(colours.window))
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            for layer in self._layers:
                painter.drawImage(box, layer)
            x, y = (self.width() - _MARGIN) / 2, (self.height() - _MARGIN) / 2
            places = (x, 0), (x, 2 * y), (0, y), (2 * x, y)
            for letter, place in zip("".join(self._letters), places, strict=True):
                spot = QRectF(*place, _MARGIN, _MARGIN)
                write(
                    painter,
                    spot,
                    letter,
                    colours.muted,
                    theme.font(11),
                    Qt.AlignmentFlag.AlignHCenter,
                )

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event is not None:
            self._step(int(np.sign(event.angleDelta().y())))

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.key() in _STEPS:
            self._step(_STEPS[Qt.Key(event.key())])
        else:
            super().keyPressEvent(event)

    def _step(self, by: int) -> None:
        self.index = int(np.clip(self.index + by, 0, self._model.grid.shape[self._axis] - 1))
        self._cut()

    def _cut(self) -> None:
        self._plane = self._model.section(self._axis, self.index)
        count = len(self._model.modes.weights)
        some = range(0, count, 1 + count // _MOST_OUTLINES)
        crowd = sum(_outline(self._upright(self._plane.subject(index).data)) for index in some)
        self._outlines = 200 * np.sqrt(crowd / len(some))
        self._mean = 255 * _outline(self._upright(self._plane.shape().data))
        self.show_shape(self._scores, self._with_subjects)

    def _upright(self, data: Array) -> Array:
        """The grid's axes run up, forward and right; a picture's rows run down."""
        plane = data.squeeze(self._axis)[::-1, ::-1]
        return plane.repeat(self._fine, axis=0).repeat(self._fine, axis=1)


class Sections(QWidget):
    """The three planes of a volume, or the one of a slice."""

    def __init__(self) -> None:
        super().__init__()
        self.planes: Sequence[Section] = ()
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(2)

    def show_model(self, model: LabelModel, colours: Mapping[int, str]) -> None:
        for plane in self.planes:
            self._grid.removeWidget(plane)
            plane.deleteLater()
        axes = range(3) if model.grid.ndim == 3 else [model.grid.shape.index(1)]
        self.planes = [Section(model, axis, colours) for axis in axes]
        for plane, place in zip(self.planes, ((0, 0, 2, 1), (1, 1), (0, 1)), strict=False):
            self._grid.addWidget(plane, *place)

    def show_shape(self, scores: Array, with_subjects: bool) -> None:
        for plane in self.planes:
            plane.show_shape(scores, with_subjects)


def _outline(regions: Array) -> Array:
    return (regions != np.roll(regions, 1, axis=0)) | (regions != np.roll(regions, 1, axis=1))
