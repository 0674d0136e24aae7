"""The editor, by mouse and keys, on small volumes. s0 is stored oblique, with its axes swapped."""

import shutil

import numpy as np
import pytest
from phantoms import phantom
from PyQt6.QtCore import QPoint
from scipy.spatial.transform import Rotation
from window_driver import (
    RIGHT,
    cell,
    choose,
    click,
    click_row,
    double_click,
    drag,
    open_study,
    press,
    push,
    settle,
    type_into,
    wait_for,
)

from atlasmith import Study
from atlasmith.core.image import Image
from atlasmith_app.gui.tools.outline.panel import OutlinePanel

SIZE = 32
VOXEL = 170 / SIZE


@pytest.fixture(scope="session")
def _volumes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("volumes")
    (folder / "scans").mkdir()
    for n in range(4):
        image, _ = phantom(3, SIZE, 0.8 + 0.25 * n, seed=n)
        if n == 0:
            turn = np.eye(4)
            turn[:3, :3] = Rotation.from_euler("xyz", [14, -9, 20], degrees=True).as_matrix()
            image = Image(image.data.transpose(2, 0, 1), (turn @ image.affine)[:, [2, 0, 1, 3]])
        image.save(folder / "scans" / f"s{n}.nii.gz")
    with Study.create(folder / "study", folder / "scans", clusters=1, quality="fast") as study:
        study.build()
    return folder / "study"


@pytest.fixture
def folder(_volumes, tmp_path):
    return shutil.copytree(_volumes, tmp_path / "study")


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
        return view.to_screen(middle + VOXEL * ([right, down] @ view.plane.basis[:2])).toPoint()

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


def test_brushes_paint_whole_voxels_of_an_oblique_scan_and_each_stroke_is_undone(window, folder):
    hands = Hands(window, folder, "s0")
    assert hands.editor.draft.grid.spacing == pytest.approx([VOXEL] * 3)
    click(hands.view, hands.at())
    disc = hands.shown()
    assert disc.sum() == 21 and len(hands.slices()) == 1  # The lattice points within 2.5.
    assert np.array_equal(hands.saved(), disc)
    for view in window.viewer.views.slices:  # All three cut through the stroke, and show it.
        near = view.to_screen(window.viewer.display.cursor).toPoint() + QPoint(2, 2)
        assert view.grab().toImage().pixelColor(near).saturation() > 40

    for _ in range(4):
        press(window, "-")
    drag(hands.view, [hands.at(-6, 5), hands.at(6, 5)])
    assert hands.shown().sum() == 21 + 13 and len(hands.slices()) == 1
    drag(hands.view, [hands.at(-6, 5), hands.at(-4, 5)], RIGHT)
    press(window, "Shift+E")
    click(hands.view, hands.at(6, 5))
    assert hands.saved().sum() == 21 + 9
    for count in (21 + 10, 21 + 13, 21, 0):
        press(window, "Ctrl+Z")
        assert hands.shown().sum() == hands.saved().sum() == count
    press(window, "Ctrl+Shift+Z")
    assert np.array_equal(hands.shown(), disc)

    press(window, "Shift+B")
    press(window, "+")
    press(window, "+")
    click(hands.toolbox.in_3d, QPoint(8, 8))
    double_click(hands.view, hands.at(-7, 0))
    assert hands.saved().sum() == 21 + 19 and len(window.viewer.views.slices) == 3

    press(window, "D")
    assert window.plot.isVisible() and not hands.toolbox.isVisible()
    steps = len(hands.model.undo_steps)
    wait_for(lambda: window.viewer.scene and window.viewer.scene.drawable is None)
    click(hands.view)
    assert len(hands.model.undo_steps) == steps


def test_polygons_filling_interpolation_and_painting_over(window, folder):
    hands = Hands(window, folder, "s1")

    def square(half):
        for corner in ((-1, -1), (1, -1), (1, 1), (-1, 1)):
            click(hands.view, hands.at(*np.multiply(corner, half)))

    press(window, "Shift+P")
    square(1.5)
    press(window, "Esc")
    assert hands.model.selection == ("s1",) and not hands.shown().any()
    square(4.5)
    press(window, "Return")
    assert hands.saved().sum() == 81
    square(2.5)
    click(hands.view, hands.at(), RIGHT)
    assert hands.saved().sum() == 81 - 25

    press(window, "Shift+F")
    for place, count in (((7, 0), 81 - 25), ((0, 0), 81)):
        click(hands.view, hands.at(*place))
        hands.wait()
        assert hands.saved().sum() == count

    for _ in range(4):
        press(window, "PgUp")
    press(window, "Shift+P")
    square(4.5)
    click(hands.view, hands.at(-4.5, -4.5))
    push(hands.toolbox, "Interpolate slices")
    hands.wait()
    assert hands.saved().sum() == 5 * 81 and len(hands.slices()) == 5

    hands.add("Rim")
    press(window, "Shift+B")
    for over, rim, taken in (("No region", 8, 0), ("Only Ball", 21, 13)):
        choose(hands.toolbox.over, over)
        click(hands.view, hands.at(4, 0))
        assert (hands.saved(2).sum(), hands.saved(1).sum()) == (rim, 5 * 81 - taken)
    press(window, "Ctrl+Z")
    assert hands.shown(1).sum() == hands.saved(1).sum() == 5 * 81


def test_the_adaptive_brush_keeps_to_its_tissue_and_masks_are_corrected(window, folder):
    hands = Hands(window, folder, "s3")
    draft, model = hands.editor.draft, hands.model
    press(window, "Shift+A")
    for _ in range(12):
        press(window, "+")
    click(hands.view, hands.at(1, -1))  # in the ventricle
    clicked = draft.intensities[
        tuple(np.rint(draft.grid.to_voxels(window.viewer.display.cursor)).astype(int))
    ]
    painted = draft.intensities[hands.saved()]
    assert 3 < painted.size < 100  # The whole disc has 225.
    assert np.abs(painted - clicked).max() < 0.25 * draft.contrast

    regions = hands.panel.regions.list
    click(regions.viewport(), cell(regions, 1))
    brain, before = hands.shown(), model.map
    press(window, "Shift+E")
    click(hands.view, hands.at(12, 0))
    corrected = hands.saved("mask")
    assert 0 < (brain & ~corrected).sum() <= 225 and not (corrected & ~brain).any()
    wait_for(lambda: model.map is not before)
    assert hands.editor.draft is draft and np.array_equal(hands.shown(), corrected)

    click(regions.viewport(), cell(regions, 2))
    press(window, "Shift+B")
    click(hands.view, hands.at())
    assert hands.saved("lesions").sum() == 225
    hands.turn_to(None)
    assert regions.count() == 1 and hands.editor.target == 1


def test_slices_are_drawn_on_and_a_nicked_region_stays_as_it_was_given(window, built):
    hands = Hands(window, built, "s02")
    given = window.viewer.scene.pictures[0].segmentation.data.copy()
    click(hands.view)
    ball = hands.editor.target
    assert ball == given.max() + 1 and hands.saved(ball).sum() == 21
    assert [outline.what for outline in hands.model.state.outlines] == [ball]
    press(window, "Ctrl+Z")
    assert np.array_equal(window.viewer.scene.pictures[0].segmentation.data, given)
    settle(window)
