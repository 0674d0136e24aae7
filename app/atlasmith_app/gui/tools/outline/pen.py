"""Turns the mouse on a slice into strokes. As in ITK-SNAP, left paints and right erases."""

from __future__ import annotations

from functools import partial

import numpy as np
from PyQt6.QtCore import QEvent, QLineF, QPointF, Qt
from PyQt6.QtGui import QColor, QKeyEvent, QMouseEvent, QPainter, QPen, QPolygonF

from atlasmith.core.grid import Array
from atlasmith.regions import painting
from atlasmith_app.gui.tools.outline.draft import Draft, value_of
from atlasmith_app.gui.tools.outline.editor import Editor
from atlasmith_app.gui.viewer.slice_view import SliceView

CROSSHAIR, BRUSH, ADAPTIVE, ERASER, POLYGON, FILL = (
    "crosshair",
    "brush",
    "wand",
    "eraser",
    "polygon",
    "bucket",
)
"""The tools, by their glyphs."""
BRUSHES = (BRUSH, ADAPTIVE, ERASER)

_Type, _Key = QEvent.Type, Qt.Key
_LEFT, _RIGHT = Qt.MouseButton.LeftButton, Qt.MouseButton.RightButton
_VIEWS_KEYS = Qt.KeyboardModifier.ShiftModifier | Qt.KeyboardModifier.ControlModifier
_POLYGON_KEYS = (_Key.Key_Return, _Key.Key_Enter, _Key.Key_Escape, _Key.Key_Backspace)
_NEAR = 7  # pixels; a click this near the first corner closes the polygon


class Pen:
    """`diameter` is in millimetres, and `tolerance` a share of the scan's black to white."""

    def __init__(self, editor: Editor) -> None:
        self._editor = editor
        self.tool, self.diameter, self.tolerance, self.in_3d = BRUSH, 5.0, 0.1, False
        self.plane = "Axial"
        """The name of the view that was last drawn in."""
        self._view: SliceView | None = None
        self._mouse: QPointF | None = None
        self._button: Qt.MouseButton | None = None
        self._stroke: tuple[Draft, object] | None = None
        self._last: Array = np.zeros(3)
        self._level = 0.0
        self._corners: list[Array] = []
        editor.changed.connect(self._follow)

    def use(self, tool: str) -> None:
        self.lift()
        self.tool, self._corners = tool, []
        self.redraw()

    def lift(self) -> None:
        """End the stroke, if there is one."""
        if self._button is not None:
            verb, self._button = "Erase" if self._erases else "Draw", None
            self._editor.finish(verb)
            self._editor.model.tasks.hold(False)

    def redraw(self) -> None:
        if self._view is not None:
            self._view.update()

    def take(self, view: SliceView, event: QEvent) -> bool:
        if self.tool == CROSSHAIR or self._editor.display.dragging_sets_window:
            return False
        if isinstance(event, QKeyEvent):
            return self._take_key(event)
        if event.type() in (_Type.Leave, _Type.WindowDeactivate, _Type.Hide) and view is self._view:
            self._mouse = None
            if event.type() != _Type.Leave:
                self.lift()
            view.update()
        if not isinstance(event, QMouseEvent):
            return False
        if event.type() == _Type.MouseMove:
            return self._move(view, event)
        if self._button is not None:
            if event.type() == _Type.MouseButtonRelease and event.button() == self._button:
                self.lift()
            return True
        if event.type() == _Type.MouseButtonRelease or event.modifiers() & _VIEWS_KEYS:
            return False
        if event.button() not in (_LEFT, _RIGHT):
            return False
        self._press(view, event)
        return True

    def draw(self, view: SliceView, painter: QPainter) -> None:
        if view is not self._view or self._editor.draft is None:
            return
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setBrush(Qt.BrushStyle.NoBrush)
        corners = [*map(view.to_screen, self._corners)]
        for colour, width in ((QColor(0, 0, 0, 160), 3), (QColor("white"), 1)):
            painter.setPen(QPen(colour, width))
            if corners:
                painter.drawPolyline(QPolygonF([*corners, *filter(None, [self._mouse])]))
                painter.drawEllipse(corners[0], 4, 4)
            elif self._mouse is not None and self.tool in BRUSHES:
                centre = self._editor.draft.grid.to_world(np.rint(self._voxel(view, self._mouse)))
                rim = view.to_screen(centre + view.plane.basis[0] * self.diameter / 2)
                radius = QLineF(middle := view.to_screen(centre), rim).length()
                painter.drawEllipse(middle, radius, radius)

    @property
    def _erases(self) -> bool:
        return self.tool == ERASER or self._button == _RIGHT

    def _follow(self) -> None:
        """A stroke or a polygon belongs to one target on one draft."""
        editor = self._editor
        if self._stroke is not None and self._stroke != (editor.draft, editor.target):
            self._stroke, self._corners = None, []
            self.lift()

    def _voxel(self, view: SliceView, place: QPointF) -> Array:
        """The voxel under the mouse, with a whole number for the slice on show."""
        assert self._editor.draft is not None
        grid = self._editor.draft.grid
        voxel, axis = grid.to_voxels(view.to_world(place)), view.plane.axis_of(grid)
        shown = view.plane.cut(grid, view.display.cursor).centre
        voxel[axis] = np.rint(grid.to_voxels(shown)[axis])
        return voxel

    def _axis(self, view: SliceView, draft: Draft) -> int | None:
        return None if self.in_3d and self.tool != POLYGON else view.plane.axis_of(draft.grid)

    def _press(self, view: SliceView, event: QMouseEvent) -> None:
        editor, draft = self._editor, self._editor.draft
        view.setFocus()
        if draft is None or editor.obstacle:
            editor.model.notify(editor.obstacle)
            return
        if view is not self._view:
            self._corners = []
            self.redraw()
        self._view, self._mouse, self.plane = view, event.position(), view.name
        self._stroke = draft, editor.target
        if editor.display.look.segmentation == "off":
            editor.display.change(segmentation="filled")
        voxel = self._voxel(view, event.position())
        if self.tool == POLYGON:
            self._add_corner(view, draft, event)
        elif self.tool == FILL:
            self._fill(draft, voxel, self._axis(view, draft), event.button() == _RIGHT)
        else:
            editor.model.tasks.hold(True)
            self._button, self._last = event.button(), voxel
            self._level = painting.intensity_at(draft.intensities, voxel)
            self._brush_to(view, draft, voxel)

    def _move(self, view: SliceView, event: QMouseEvent) -> bool:
        if (draft := self._editor.draft) is None:
            return False
        if not self._corners and self._button is None:
            self._view = view
        if view is self._view:
            self._mouse = event.position()
            view.update()
        buttons = event.buttons()
        if self._button is not None:
            self._brush_to(view, draft, self._voxel(view, event.position()))
            return True
        if event.modifiers() & _VIEWS_KEYS or not buttons & (_LEFT | _RIGHT):
            return False
        if self._corners and buttons & _LEFT and self._is_far(view, self._corners[-1], event):
            self._corners.append(draft.grid.to_world(self._voxel(view, event.position())))
        return True

    def _brush_to(self, view: SliceView, draft: Draft, voxel: Array) -> None:
        axis, start, self._last = self._axis(view, draft), self._last.copy(), voxel
        across = view.plane.axis_of(draft.grid)
        start[across] = voxel[across]  # The wheel may have turned, and no line runs between slices.
        if self.tool == ADAPTIVE:
            reach = self.tolerance * draft.intensity_range
            between = self._level - reach, self._level + reach
            values = draft.intensities
            patch = painting.adaptive_brush(
                values, draft.grid, start, voxel, self.diameter, between, axis
            )
        else:
            patch = painting.brush(draft.grid, start, voxel, self.diameter, axis)
        # The other views cut through the stroke. Past the edge, clipping could change the slice.
        last = np.array(draft.grid.shape) - 1
        view.display.move_cursor(draft.grid.to_world(np.rint(voxel).clip(0, last)))
        self._editor.paint(patch, self._erases)

    def _fill(self, draft: Draft, voxel: Array, axis: int | None, erase: bool) -> None:
        editor = self._editor
        if (np.rint(voxel) < 0).any() or (np.rint(voxel) >= draft.grid.shape).any():
            return
        layer, value = draft.layer(editor.target), value_of(editor.target)
        if erase:
            find = partial(painting.piece, layer, voxel, axis)
            editor.apply("Erase", find, f"There is nothing of {editor.name} here.", erase=True)
        else:
            find = partial(painting.fill, layer, voxel, value, axis)
            editor.apply("Fill", find, "Nothing was filled. Close the outline around this place.")

    def _is_far(self, view: SliceView, corner: Array, event: QMouseEvent) -> bool:
        return QLineF(view.to_screen(corner), event.position()).length() > _NEAR

    def _add_corner(self, view: SliceView, draft: Draft, event: QMouseEvent) -> None:
        corners = self._corners
        if event.button() == _RIGHT:
            self._close(erase=True)
        elif (
            event.type() == _Type.MouseButtonDblClick
            and (not corners or not self._is_far(view, corners[-1], event))
        ) or (len(corners) > 2 and not self._is_far(view, corners[0], event)):
            self._close()
        else:
            corners.append(draft.grid.to_world(self._voxel(view, event.position())))
        view.update()

    def _close(self, erase: bool = False) -> None:
        """The polygon goes into the slice that is on show now."""
        editor, draft, view = self._editor, self._editor.draft, self._view
        if len(self._corners) < 3 or draft is None or view is None:
            return
        corners = np.array([self._voxel(view, view.to_screen(one)) for one in self._corners])
        self._corners = []
        editor.paint(painting.polygon(draft.grid, corners, view.plane.axis_of(draft.grid)), erase)
        editor.finish("Erase" if erase else "Draw")

    def _take_key(self, event: QKeyEvent) -> bool:
        if not self._corners or event.key() not in _POLYGON_KEYS:
            return False
        event.accept()  # or the window's own shortcut would take the key
        if event.type() == _Type.KeyPress:
            if event.key() == _Key.Key_Escape:
                self._corners = []
            elif event.key() == _Key.Key_Backspace:
                self._corners.pop()
            else:
                self._close()
            self.redraw()
        return True
