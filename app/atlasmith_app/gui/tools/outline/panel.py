"""The editor's panel at the viewer's side, and its menu."""

from __future__ import annotations

from PyQt6.QtWidgets import QMenu

from atlasmith_app.gui.tools.outline.editor import Editor
from atlasmith_app.gui.tools.outline.region_list import RegionList
from atlasmith_app.gui.tools.outline.toolbox import Toolbox
from atlasmith_app.gui.tools.surface import Tool
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.window.window import Window

_WIDTH = 244  # pixels


class OutlinePanel(Tool):
    """While it is open the viewer has the plot's room, and shows the scan's own voxels."""

    def __init__(self, window: Window) -> None:
        super().__init__("", "&Draw outlines", "D", "pencil")
        self._window, self.model = window, window.model
        model, display = window.model, window.viewer.display
        self.editor = editor = Editor(model, display, self)
        self.regions, self.toolbox = RegionList(editor), Toolbox(editor)
        self.lack = basic.text("", "warning", wrap=True)
        self._more = QMenu(self)
        self._more.aboutToShow.connect(self._fill_more)
        self._look = "off"
        more = basic.tool("more", "Rename, colour or discard the region", menu=self._more)
        header = basic.row(basic.ElidedText("Outlines", "heading"), more, self.close_button)
        parts = header, self.regions, self.lack, self.toolbox
        self.setLayout(basic.column(*parts, margins=(6, 0, 4, 0), grow=self.regions))
        self.setFixedWidth(_WIDTH)
        window.show_in_viewer(self, False)
        window.viewer.controls.buttons.insertWidget(2, basic.action_button(self.switch))

        menu = window.menus.menu("&Regions")
        menu.addAction(self.switch)
        menu.addSeparator()
        menu.addActions(self.toolbox.items)
        self.opened.connect(self._open)
        self.closed.connect(self._close)
        editor.changed.connect(self._follow)
        model.study_changed.connect(self.put_away)
        model.map_changed.connect(self._enable)
        self._enable()

    def _enable(self) -> None:
        model = self.model
        self.switch.setEnabled(model.map is not None and model.state.kind.has_intensities)
        if not self.switch.isEnabled():
            self.put_away()
        for action in self.toolbox.items:
            action.setVisible(self.is_open)

    def _open(self) -> None:
        display = self.editor.display
        self._window.show_in_viewer(self, True)
        self._look = display.look.segmentation
        self.editor.set_open(True)
        if self._look == "off":
            display.change(segmentation="filled")
        self._enable()

    def _close(self) -> None:
        self.toolbox.pen.lift()
        if not self.model.state.region_outlines:  # With outlines, the user will want to see them.
            self.editor.display.change(segmentation=self._look)
        self.editor.set_open(False)
        self._window.show_in_viewer(self, False)
        self._enable()

    def _follow(self) -> None:
        editor = self.editor
        editor.display.pen = self.toolbox.pen if editor.draft else None
        basic.tell(self.lack, "" if editor.draft and editor.target else editor.obstacle)

    def _fill_more(self) -> None:
        self._more.clear()
        self.regions.fill_menu(self._more)
