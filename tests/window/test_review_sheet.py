from dataclasses import replace

import numpy as np
from phantoms import phantom
from textured import write_people
from viewer_driver import pixels
from window_driver import (
    answer_with_path,
    cell,
    click,
    click_row,
    dialog,
    double_click,
    from_menu,
    open_study,
    press,
    push,
    settle,
    wait_for,
)

from atlasmith import Image, Study
from atlasmith.io.tables import read_table
from atlasmith.study import edits
from atlasmith_app.gui.panels.review import ReviewSheet


def test_a_flagged_subject_is_retried_masked_and_excluded_and_all_is_undone(window, built):
    affine, home = phantom(2, 40)[0].affine, built.parent
    Image(np.random.default_rng(0).uniform(0, 100, (40, 40)), affine).save(home / "noise.nii")
    Image(np.pad(np.ones((20, 20), np.uint8), 10), affine).save(home / "mask.nii")
    Image(np.zeros((40, 40), np.uint8), affine).save(home / "empty.nii")
    with Study.open(built) as study:
        study.add([home / "noise.nii"])
    open_study(window, built, finished=False)
    model, start = window.model, window.model.state
    push(window.notices, "Review…")
    sheet = dialog(window, ReviewSheet)
    assert sheet.cards.chosen == ["noise"] == sheet.rows.ids[:1] and sheet.rows.flag("noise")
    first = wait_for(lambda: sheet.rows.pictures.get("noise"))
    assert not first.isNull()

    push(sheet, "Retry")
    assert model.subjects["noise"].thorough and not sheet.retry.isEnabled()
    push(sheet, "Give a mask…")
    answer_with_path(window, home / "empty.nii")
    assert "marks nothing" in wait_for(sheet.complaint.text)
    push(sheet, "Give a mask…")
    answer_with_path(window, home / "mask.nii")
    assert wait_for(lambda: model.subjects["noise"].mask) == str(home / "mask.nii")
    wait_for(lambda: sheet.rows.is_shown("noise") and sheet.rows.pictures.get("noise") != first)
    push(sheet, "Exclude")
    wait_for(lambda: "noise" not in model.map.index and not window.notices.shown)
    assert sheet.rows.ids[0] == "noise" and sheet.exclude.text() == "Include"
    push(sheet, "Undo")
    press(sheet, "Ctrl+Z")
    press(sheet, "Ctrl+Z")
    assert model.state == start

    click(sheet.cards.viewport(), cell(sheet.cards, 1))
    double_click(sheet.cards.viewport(), cell(sheet.cards, 1))
    assert model.shown.id == sheet.rows.ids[1]


def test_only_the_cards_in_sight_are_drawn(window, built):
    with Study.open(built) as study:
        first = study.state.subjects[0]
        study.edit(edits.add_subjects, [replace(first, id=f"twin{n}") for n in range(60)])
    open_study(window, built, finished=False)
    press(window, "Ctrl+R")
    sheet = dialog(window, ReviewSheet)
    rows = sheet.rows
    wait_for(lambda: rows.pictures.get(rows.ids[0]) and not window.model.tasks.get("review"))
    assert rows.pictures.get(rows.ids[-1]) is None
    press(sheet, "End")
    wait_for(lambda: rows.pictures.get(rows.ids[-1]))
    assert rows.pictures.get(rows.ids[36]) is None


def test_volumes_are_saved_from_the_menu(opened, tmp_path):
    from_menu(opened, "File", "Export the volumes")
    answer_with_path(opened, tmp_path / "sizes.csv")
    settle(opened)
    assert len(read_table(tmp_path / "sizes.csv").rows) == 12 * 4


def test_the_skull_is_hidden_and_tissues_are_shown_on_request(window, data, tmp_path):
    heads = [data / f"other-heads/{name}_T1w.nii.gz" for name in ("uih", "philips")]
    Study.create(tmp_path / "heads", heads, clusters=1, quality="fast").close()
    open_study(window, tmp_path / "heads")

    def lit():
        settle(window)
        return (pixels(window.viewer.views.slices[0])[..., :3].min(axis=2) > 40).sum()

    head = lit()
    press(window, "B")
    assert 0.4 * head < lit() < 0.85 * head
    click_row(window, window.model.map.ids[0])
    settle(window)
    picture = window.viewer.views.groups[0][0]
    litres = (picture.image.data > 0.3 * picture.levels.white).sum() / 1e6
    assert 1.0 < litres * picture.image.grid.voxel_volume < 1.9
    assert picture.segmentation is None
    press(window, "S")
    settle(window)
    assert window.viewer.scene.pictures[0].regions == (1, 2, 3, 4)
    assert window.viewer.display.look.region(2).name == "White matter"


def test_repeat_scans_are_confirmed_and_denied_from_the_banner(window, tmp_path):
    Study.create(tmp_path / "people", write_people(tmp_path / "others"), quality="fast").close()
    open_study(window, tmp_path / "people", finished=False)
    model = window.model

    def asked():
        return " ".join(one.words for one in window.notices.shown if "same person" in one.words)

    assert "a, a2 and a3" in wait_for(asked) and "a2" in model.results.flags
    push(window.notices, "Select them")
    assert set(model.selection) == {"a", "a2", "a3"}
    push(window.notices, "Same person")
    wait_for(lambda: "b and copy" in asked())
    push(window.notices, "Different people")
    wait_for(lambda: model.results.is_mapped and not model.results.flags)
    assert not asked() and len(set(model.map.persons)) == 9
    press(window, "Ctrl+Z")
    wait_for(lambda: "b and copy" in asked())
