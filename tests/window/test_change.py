"""A person's change between visits, in the window."""

import numpy as np
import pandas as pd
import pytest
from phantoms import VENTRICLE, phantom
from window_driver import (
    answer_replace,
    cell,
    choose,
    click,
    click_row,
    from_menu,
    open_study,
    press,
    save_in,
    settle,
    wait_for,
)

from atlasmith import Study
from atlasmith.render.planes import value_at
from atlasmith.study import edits
from atlasmith_app.gui.tools.change import ChangePanel


@pytest.fixture
def panel(window, tmp_path):
    """Open on Bo, whose ventricle grows over three visits."""
    rows = ["id,image,segmentation,person,time"]
    visits = [("al", 0, 1.0), ("al", 1, 1.0), ("bo", 0, 1.0), ("bo", 1, 1.1), ("bo", 2, 1.2)]
    for person, year, ventricle in visits:
        id, (image, regions) = f"{person}{year}", phantom(2, 64, ventricle, ord(person[0]))
        image.save(tmp_path / f"{id}.nii.gz")
        regions.save(tmp_path / f"{id}_seg.nii.gz")
        rows.append(f"{id},{id}.nii.gz,{id}_seg.nii.gz,{person},{year}")
    (tmp_path / "table.csv").write_text("\n".join(rows))
    Study.create(tmp_path / "study", tmp_path / "table.csv", quality="fast").close()
    open_study(window, tmp_path / "study")
    click_row(window, "bo1")
    from_menu(window, "Explore", "Change between visits")
    settle(window)
    return window.findChild(ChangePanel)


def test_the_selected_persons_change_is_listed_shown_and_saved(window, panel, tmp_path):
    assert panel.found.visits == ("bo0", "bo2")
    assert not window.plot.isVisible()
    row = [part.region for part in panel.found.parts].index(VENTRICLE)
    assert panel.rows.rows[row]["% a year"] > 10
    click(panel.rows.viewport(), cell(panel.rows, row))
    overlay = window.viewer.scene.pictures[0].overlay
    assert value_at(overlay.image, window.viewer.display.cursor) > 20

    choose(panel.second, "bo1")
    settle(window)
    save_in(window, panel, tmp_path / "out")
    assert set(pd.read_table(tmp_path / "out" / "change.tsv").second) == {"bo1"}

    click(panel.close_button)
    assert window.plot.isVisible()
    assert window.model.scene is None


def test_the_visits_flicker_and_subtract_and_follow_the_cohort(window, panel):
    choose(panel.view, "Flicker")
    (view,) = window.viewer.views.slices
    for id in ("bo2", "bo0", "bo2"):
        wait_for(lambda id=id: [picture.name for picture in view.pictures] == [id], 60)

    choose(window.viewer.controls.comparison, "Difference")
    assert panel.view.currentText() == "Difference"
    later, earlier = (picture.image.data for picture in view.pictures)
    assert np.min(later - earlier) < -2 * np.max(later - earlier)  # fluid took the place of tissue

    window.model.edit("Exclude", edits.exclude, ["bo2"])
    assert panel.found is None and window.model.scene is None
    settle(window)
    assert panel.found.visits == ("bo0", "bo1")
    click(panel.close_button)
    assert window.viewer.display.look.comparison == "side"


def test_the_panel_and_the_viewer_are_about_one_person(window, panel, tmp_path):
    def titles():
        settle(window)
        return panel.found.person, window.viewer.title.text()

    save_in(window, panel, tmp_path / "out")
    click_row(window, "al1")
    assert titles() == ("al", "al")
    press(window, "O")
    assert titles() == ("al", "al1")
    save_in(window, panel, tmp_path / "out")
    assert "bo" in answer_replace(window, "Go back")
    assert set(pd.read_table(tmp_path / "out" / "change.tsv").second) == {"bo2"}

    choose(panel.person, "bo")
    assert titles() == ("bo", "bo")
    press(window, "O")
    assert titles() == ("bo", "bo0")
    click(window.cards.cards[0])
    assert panel.found is None and not panel.save.isEnabled() and panel.person.value is None
