"""What is on show follows the study's state: no less, and no more."""

import numpy as np
import window_driver as user
from phantoms import phantom

from atlasmith import Segmentation, Study
from atlasmith.io.regions import Region
from atlasmith.study import edits
from atlasmith_app.gui.dialogs.importing import ImportDialog


def add_table(window, table):
    user.press(window, "Ctrl+I")
    form = user.dialog(window, ImportDialog)
    user.drop(form, table)
    user.settle(window)
    user.click(form.confirm)
    user.settle(window)


def picture(window):
    user.settle(window)
    return window.viewer.scene.pictures[0]


def test_segmentations_and_a_mask_that_are_added_reach_what_is_on_show(window, cohort, tmp_path):
    scans = sorted(cohort.glob("scans/s0[0-3]_T1w.nii.gz"))
    ids = [scan.name[:3] for scan in scans]
    rows = [f"{id},{scan}" for id, scan in zip(ids, scans, strict=True)]
    (tmp_path / "scans.csv").write_text("\n".join(["id,image", *rows]))
    Study.create(tmp_path / "study", tmp_path / "scans.csv", clusters=1, quality="fast").close()
    user.open_study(window, tmp_path / "study")
    assert not picture(window).regions

    rows = [f"{row},{cohort}/scans/{row[:3]}_dseg.nii.gz" for row in rows]
    (tmp_path / "regions.csv").write_text("\n".join(["id,image,segmentation", *rows]))
    add_table(window, tmp_path / "regions.csv")
    atlas, card = picture(window), window.cards.cards[0].picture
    assert window.model.shown.is_atlas and atlas.regions == (1, 2, 3, 4)
    assert window.viewer.controls.overlays.list.count() == 4
    user.click_row(window, "s01")
    assert picture(window).regions == (1, 2, 3, 4) and picture(window).mask is None

    image, regions = phantom(2, 40, 0.73, seed=1)
    Segmentation((regions.data > 1).astype(np.uint8), image.affine).save(tmp_path / "mask.nii.gz")
    before = picture(window)
    window.model.edit("Mask", edits.set_mask, "s01", str(tmp_path / "mask.nii.gz"))
    assert not np.array_equal(picture(window).image.data, before.image.data)
    user.click(window.cards.cards[0])
    assert not np.array_equal(picture(window).image.data, atlas.image.data)
    assert window.cards.cards[0].picture != card


def test_the_number_of_clusters_and_the_regions_names_leave_the_map_alone(opened):
    model, tasks = opened.model, set()
    user.press(opened, "P")
    cohort, atlas = model.map, model.atlas(model.clusters[0].id)
    model.tasks.changed.connect(lambda: tasks.update(task.name for task in model.tasks))
    model.edit("Name", edits.name_regions, [Region(3, "Fluid", "#0000ff")])
    user.settle(opened)
    assert model.atlas(model.clusters[0].id) is atlas
    model.edit("Number", edits.configure, clusters=3)
    user.settle(opened)
    assert len(model.clusters) == 3 and model.map is cohort and "map" not in tasks
    assert opened.viewer.note.text().startswith("synthesized"), "a new map would end the probe"
