"""A user's hands on the editor. As a program, it draws in a study and then waits to be killed."""

import sys
from pathlib import Path

import numpy as np
from PyQt6.QtCore import QPoint
from PyQt6.QtWidgets import QApplication
from window_driver import RIGHT, click, click_row, drag, open_study, press, type_into, wait_for

from atlasmith import Study
from atlasmith_app.gui.tools.application import make_window, responsive_interpreter
from atlasmith_app.gui.tools.outline.panel import OutlinePanel
from atlasmith_app.gui.widgets.preferences import Preferences


class Hands:
    """The open editor, with a region called Ball to draw."""

    def __init__(self, window, folder, on=None, new="Ball"):
        open_study(window, folder)
        self.window, self.model, self.panel = window, window.model, window.findChild(OutlinePanel)
        self.editor, self.toolbox = self.panel.editor, self.panel.toolbox
        assert not self.toolbox.isVisible() and not self.toolbox.items[0].isVisible()
        press(window, "D")
        self.turn_to(on)
        if new:
            self.add(new)

    def add(self, name):
        type_into(self.panel.regions.name, name)
        press(self.window, "Return")

    def turn_to(self, subject):
        if subject:
            click_row(self.window, subject)
        else:
            click(self.window.cards.cards[0])
        wait_for(lambda: self.editor.draft and self.editor.draft.ground.subject == subject)

    @property
    def view(self):
        return self.window.viewer.views.slices[0]

    def at(self, right=0, down=0, view=None):
        """The pixel that is some voxels from the middle of the slice."""
        view, grid = view or self.view, self.editor.draft.grid
        middle = grid.to_world(np.array(grid.shape) // 2)
        return view.to_screen(
            middle + grid.spacing[0] * ([right, down] @ view.plane.basis[:2])
        ).toPoint()

    def shown(self, value=None):
        """The voxels that the viewer shows of the chosen target."""
        picture = self.window.viewer.scene.pictures[0]
        return picture.segmentation.data == (value or picture.edited)

    def saved(self, what=1):
        """The same, as the study's file has them."""
        self.model.autosave.flush()
        ground, grid = self.editor.draft.ground, self.editor.draft.grid
        with Study.open(self.model.study.folder, read_only=True) as study:
            found = [o for o in study.state.outlines if (o.on, o.what) == (ground, what)]
        return found[0].drawing.on(grid) if found else np.zeros(grid.shape, bool)

    def slices(self):
        """The numbers of the axial slices that hold something."""
        axis = self.view.plane.axis_of(self.editor.draft.grid)
        return np.unique(np.nonzero(self.shown())[axis]).tolist()

    def wait(self):
        wait_for(lambda: not self.editor.obstacle)


def draw_and_correct(folder):
    """A ball on the atlas; in s1 a bar is added to it, and a stroke of the eraser is undone."""
    window = make_window(Preferences(folder.parent / "killed.ini"))
    window.setGeometry(0, 0, 1366, 768)
    window.show()
    hands = Hands(window, folder)
    click(hands.toolbox.in_3d, QPoint(8, 8))
    click(hands.view, hands.at(-4, -4))
    on_atlas = hands.shown().sum() * hands.editor.draft.grid.voxel_volume
    hands.turn_to("s1")
    carried = hands.shown()
    drag(hands.view, [hands.at(-4, -4), hands.at(-4, 0)])
    corrected = hands.shown()
    drag(hands.view, [hands.at(-4, -4), hands.at(-4, -2)], RIGHT)
    assert hands.shown().sum() < corrected.sum()
    press(window, "Ctrl+Z")
    wait_for(lambda: not hands.model.autosave.saving)
    np.savez(folder.parent / "seen.npz", on_atlas=on_atlas, carried=carried, corrected=corrected)
    print("saved", flush=True)
    wait_for(lambda: False)


if __name__ == "__main__":
    application = QApplication([])
    with responsive_interpreter():
        draw_and_correct(Path(sys.argv[1]))
