"""Point sets over their mean. In 3D, a drag turns them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from PyQt6.QtCore import QLineF, QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QKeyEvent, QMouseEvent, QPainter, QPaintEvent, QPen, QWheelEvent
from PyQt6.QtWidgets import QWidget
from pyqtgraph.functions import create_qpolygonf, ndarray_from_qpolygonf
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from atlasmith.core.grid import Array
from atlasmith.shapes.points.pointset import thinned
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.painting import write

_MOST_POINTS = 9_000  # more would make turning jerky
_DEPTHS = 5  # shades of nearness; each costs a drawing call
_ARROWS = {
    Qt.Key.Key_Left: (-20, 0),
    Qt.Key.Key_Right: (20, 0),
    Qt.Key.Key_Up: (0, -20),
    Qt.Key.Key_Down: (0, 20),
}


class Cloud(QWidget):
    """Draws `shape` in `colour`, over the `mean` if that differs, over the subjects' centres."""

    def __init__(self) -> None:
        super().__init__()
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setAccessibleName("The shapes over their mean")
        self.colour, self.letters, self.with_subjects = theme.current().accent, "xyz", True
        self.shape = self.mean = np.zeros((0, 3))
        self.turn = np.eye(3)
        self._subjects: Sequence[Array] = ()
        self._crowd = self.mean
        self._marked: Sequence[int] = ()
        self._edges = np.zeros((0, 2), int)
        self._middle, self._reach, self._zoom, self._flat = np.zeros(3), np.ones(2), 1.0, True
        self._held = QPointF()

    def show_annealing(self, mean: Array, sets: Sequence[Array]) -> None:
        """A mean whose centres are still parting, over sets of radius 1 about the origin."""
        self._take(mean, sets)
        self._edges, self._marked, self._middle = self._edges[:0], (), np.zeros(3)
        self._reach = 1.3 * np.quantile(np.abs(self._crowd[:, :2]), 0.97, axis=0) + 0.1
        self.update()

    def show_mean(self, mean: Array, subjects: Array) -> None:
        self._take(mean, list(subjects))
        self._middle = (self.mean.min(axis=0) + self.mean.max(axis=0)) / 2
        offsets = self.mean - self._middle
        radius = np.linalg.norm(offsets, axis=1).max()
        self._reach = np.abs(offsets[:, :2]).max(axis=0) + 0.2 * radius
        if not self._flat:
            self._reach = np.array([1.2, 0.95]) * radius
            axes = np.linalg.eigh(np.cov(offsets.T))[1].T[::-1]
            axes *= np.sign(axes[range(3), np.abs(axes).argmax(axis=1)])[:, None]
            self.turn = np.array([axes[0], axes[1], np.cross(axes[0], axes[1])])
            self._turn_by(30, -50)
        self._edges = _neighbours(mean)
        self.update()

    def show_shape(self, points: Array) -> None:
        self.shape = _spatial(points)
        self.update()

    def mark(self, subjects: Sequence[int]) -> None:
        self._marked = subjects
        self.update()

    def clear(self) -> None:
        self.shape = self.mean = np.zeros((0, 3))
        self.turn, self._zoom = np.eye(3), 1.0
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        colours = theme.current()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(colours.window))
            if not len(self.mean):
                return
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if self.with_subjects:
                few = len(self._crowd) < 1500
                self._dots(
                    painter, self._crowd, colours.muted, 3.6 if few else 2.6, 0.8 if few else 0.55
                )
            for subject in self._marked[:20]:
                self._dots(painter, _spatial(self._subjects[subject]), colours.warning, 5, 1)
            if not np.array_equal(self.shape, self.mean):
                self._lines(painter, self.mean, colours.text, 1.0 if self._flat else 0.35)
            self._lines(painter, self.shape, self.colour, 2.0)
            self._dots(painter, self.shape, self.colour, 6.5, 1)
            self._compass(painter)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event is not None:
            self._held = event.position()

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event is not None:
            moved, self._held = event.position() - self._held, event.position()
            self._turn_by(moved.x(), moved.y())

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.key() in _ARROWS:
            self._turn_by(*_ARROWS[Qt.Key(event.key())])
        else:
            super().keyPressEvent(event)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event is not None:
            self._zoom = float(np.clip(self._zoom * 1.001 ** event.angleDelta().y(), 0.4, 5))
            self.update()

    def _take(self, mean: Array, subjects: Sequence[Array]) -> None:
        self.shape = self.mean = _spatial(mean)
        self._subjects, self._flat = subjects, mean.shape[1] == 2
        self._crowd = _spatial(thinned(np.vstack(subjects), _MOST_POINTS))

    def _turn_by(self, right: float, down: float) -> None:
        if not self._flat:
            self.turn = Rotation.from_rotvec([down / 110, right / 110, 0]).as_matrix() @ self.turn
            self.update()

    def _project(self, points: Array) -> tuple[Array, Array]:
        """Pixels, and nearness in whole steps from 1 to `_DEPTHS`."""
        seen = (points - self._middle) @ self.turn.T
        half = np.array([self.width(), self.height()]) / 2
        pixels = half + seen[:, :2] * [1, -1] * self._zoom * (half / self._reach).min()
        if self._flat:
            return pixels, np.full(len(points), _DEPTHS)
        depth = np.abs((self.mean - self._middle) @ self.turn[2]).max() + 1e-12
        return pixels, np.ceil(_DEPTHS * (0.5 + 0.6 * seen[:, 2] / depth)).clip(1, _DEPTHS)

    def _dots(
        self, painter: QPainter, points: Array, colour: str, size: float, alpha: float
    ) -> None:
        pixels, nearness = self._project(points)
        for level in np.unique(nearness):
            near = level / _DEPTHS
            polygon = create_qpolygonf(np.count_nonzero(nearness == level))
            ndarray_from_qpolygonf(polygon)[:] = pixels[nearness == level]
            painter.setPen(_pen(colour, size * (0.5 + 0.5 * near), alpha * near))
            painter.drawPoints(polygon)

    def _lines(self, painter: QPainter, points: Array, colour: str, width: float) -> None:
        pixels, nearness = self._project(points)
        levels = nearness[self._edges].min(axis=1)
        for level in np.unique(levels):
            painter.setPen(
                _pen(colour, width if self._flat else width / 1.6, (level / _DEPTHS) ** 1.5)
            )
            for first, second in pixels[self._edges[levels == level]]:
                painter.drawLine(QLineF(*first, *second))

    def _compass(self, painter: QPainter) -> None:
        colours, origin = theme.current(), np.array([46, self.height() - 46])
        for letter, way in zip(self.letters[: 3 - self._flat], self.turn.T, strict=False):
            painter.setPen(_pen(colours.faint, 1.2, 1))
            painter.drawLine(QLineF(*origin, *(origin + 24 * way[:2] * [1, -1])))
            box = QRectF(*(origin + 34 * way[:2] * [1, -1] - 8), 16, 16)
            write(
                painter, box, letter, colours.muted, theme.font(11), Qt.AlignmentFlag.AlignHCenter
            )


def _spatial(points: Array) -> Array:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _pen(colour: str, width: float, alpha: float) -> QPen:
    shade = QColor(colour)
    shade.setAlphaF(alpha)
    return QPen(shade, width, cap=Qt.PenCapStyle.RoundCap)


def _neighbours(mean: Array) -> Array:
    """Pairs of centres to join: along an outline, which they are in the order of, or nearest."""
    rows = np.arange(len(mean))
    if mean.shape[1] == 2:
        pairs = np.column_stack([rows, np.roll(rows, -1)])
    else:
        nearest = KDTree(mean).query(mean, min(6, len(mean)))[1][:, 1:]
        pairs = np.column_stack([rows.repeat(nearest.shape[1]), nearest.ravel()])
        pairs = np.unique(np.sort(pairs), axis=0)
    lengths = np.linalg.norm(mean[pairs[:, 0]] - mean[pairs[:, 1]], axis=1)
    return pairs[lengths < 2.5 * np.median(lengths)]
