from dataclasses import replace

import numpy as np
import pytest
import window_driver as user
from hypothesis import given
from hypothesis import strategies as st
from space_files import NAMES, nucleus, write_space

from atlasmith import Study
from atlasmith.render.scene import COMMON, Picture, Scene
from atlasmith_app.gui.dialogs.settings import SettingsDialog
from atlasmith_app.gui.panels.coordinates import parse_point

THERE = ", ".join(f"{value:.0f}" for value in nucleus(2))


def space_page(window):
    user.press(window, "Ctrl+,")
    form = user.dialog(window, SettingsDialog)
    bar = form.tabs.tabBar()
    index = [bar.tabText(n) for n in range(bar.count())].index("Space")
    user.click(bar, bar.tabRect(index).center())
    return form


def go_to(window, words):
    user.settle(window)
    user.press(window, "Ctrl+J")
    assert window.status.coordinates.field.hasFocus()
    user.type_into(window.status.coordinates.field, words)
    user.press(window, "Return")
    return window.status.readout.text()


def test_a_space_is_chosen_and_its_coordinates_lead_to_the_named_region(opened, tmp_path):
    space, parts = write_space(tmp_path / "space")
    model, coordinates = opened.model, opened.status.coordinates
    user.click_subject(opened, "s08")  # Its picture with the given regions must not be kept.
    user.settle(opened)
    assert not coordinates.isVisible() and " mm" in opened.status.readout.text()
    form = space_page(opened)
    user.type_into(form.space.space.lineEdit(), str(space))
    user.type_into(form.space.parcellation.lineEdit(), str(tmp_path / "gone.nii"))
    user.click(form.apply)
    assert "gone.nii is neither a file nor a name" in user.wait_for(form.complaint.text)
    user.type_into(form.space.parcellation.lineEdit(), str(parts))
    user.click(form.apply)
    user.wait_for(lambda: model.state.parcels)
    user.settle(opened)
    assert coordinates.name.text() == "my-space" and " mm" not in opened.status.readout.text()

    assert go_to(opened, THERE).endswith(NAMES[40])
    assert coordinates.field.text() == THERE
    user.press(opened, "]")
    assert model.shown.is_atlas and go_to(opened, "0 0 0").endswith(NAMES[30])
    assert go_to(opened, THERE).endswith(NAMES[40])

    before = opened.viewer.display.cursor.copy()
    for words, answer in (("up", "three numbers"), ("900, 0, 0", "lies outside")):
        go_to(opened, words)
        assert answer in opened.status.message.text()
        user.press(opened, "Esc")
        assert coordinates.field.text() == THERE
    assert np.array_equal(opened.viewer.display.cursor, before)

    user.press(opened, "Ctrl+Z")
    user.settle(opened)
    assert not coordinates.isVisible() and opened.status.readout.text().endswith("Region 4")


def test_scans_and_the_common_frame_have_coordinates_and_other_pictures_none(
    window, built, tmp_path
):
    with Study.open(built) as study:
        study.configure(space=write_space(tmp_path / "space")[0])
        common, placed = study.results().template().atlas().image, study.in_space()
    user.open_study(window, built)
    user.click_subject(window, "s03")
    user.press(window, "O")
    assert go_to(window, THERE).endswith("Region 4")
    assert "as scanned" in window.viewer.note.text()

    picture = Picture.of("common", common)
    window.model.show_scene(Scene("Elsewhere", (picture,)))
    user.settle(window)
    assert not window.status.coordinates.field.text() and " mm" in window.status.readout.text()
    for origin in (COMMON, placed):
        window.model.show_scene(Scene("Common", (replace(picture, origin=origin),)))
        go_to(window, "0, 0, 0")
        value = float(go_to(window, THERE).split()[-1])
        assert value == pytest.approx(75, abs=6)  # the nucleus's intensity


@given(
    st.lists(st.integers(-2000, 2000), min_size=3, max_size=3),
    st.sampled_from(
        ["{}, {}, {}", "({} {} {})", "x={}; y={}; z={}", "[{},{},{}] mm", "{}\t{}\t{}"]
    ),
    st.sampled_from(["-", "\u2212", "\u2013"]),
)
def test_coordinates_are_read_as_papers_print_them(tenths, pattern, minus):
    point = np.array(tenths) / 10
    assert parse_point(pattern.format(*point).replace("-", minus)) == pytest.approx(point)
