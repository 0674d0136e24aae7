"""Whole sittings at the window, by mouse and keys."""

import csv

import numpy as np
import pytest
import window_driver as user
from PyQt6.QtCore import QPoint

import atlasmith
from atlasmith_app.gui.dialogs.importing import ImportDialog
from atlasmith_app.gui.dialogs.saving import ExportDialog, SavedDialog
from atlasmith_app.gui.model.model import Shown

YOUNG = {f"s{n:02}" for n in range(6)}
OLD = {f"s{n:02}" for n in range(6, 12)}


def groups(window):
    return {cluster.name: set(cluster.members) for cluster in window.model.clusters}


def export(window, folder):
    user.click(window.header.export)
    form = user.dialog(window, ExportDialog)
    user.type_into(form.folder.edit, str(folder))
    user.press(form, "Return")
    user.push(user.dialog(window, SavedDialog), "Close")
    with (folder / "participants.tsv").open(encoding="utf-8") as table:
        return {row["id"]: row for row in csv.DictReader(table, delimiter="\t")}


def ventricle_area(atlas):
    """Square millimetres of the phantom's ventricle, which is region 3."""
    return (atlas.segmentation.data == 3).sum() * atlas.segmentation.grid.voxel_volume


def test_idle_time_prepares_the_subjects_that_have_no_weight_yet(new_window, built):
    with atlasmith.Study.open(built) as study:
        ahead, cache = study.results()._cohort.common().ahead, study.results()._cache
        cache.discard(ahead[0])
    window = new_window()
    user.open_study(window, built)
    user.settle(window)
    assert len(ahead) == 12
    user.wait_for(lambda: all(map(cache.has, ahead)), 120)


def test_labels_move_clusters_and_atlases_are_exported_and_survive(new_window, built, tmp_path):
    window = new_window()
    user.open_study(window, built)
    user.add_labels(window, "young", "old")
    user.click_subject(window, "s00")
    user.click_subject(window, "s03", held=user.SHIFT)
    user.press(window, "1")
    user.click_row(window, "s11")
    user.press(window, "2")
    user.settle(window)
    assert groups(window) == {"young": YOUNG, "old": OLD}

    young, old = (ventricle_area(window.model.atlas(c.id)) for c in window.model.clusters)
    assert old > 3 * young, "the planted ventricles differ about fivefold"

    card, rounds = window.cards.cards[0], []
    before, picture = window.model.atlas(card.cluster.id), card.picture
    window.model.atlas_changed.connect(
        lambda id: id == card.cluster.id and rounds.append(window.model.atlas(id).round)
    )
    for subject in ("s06", "s07", "s08"):
        user.click_row(window, subject, held=user.PLAIN if subject == "s06" else user.CONTROL)
    user.press(window, "1")
    user.settle(window)
    after = window.model.atlas(card.cluster.id)
    assert groups(window)["young"] >= YOUNG | {"s06", "s07", "s08"}
    assert rounds == list(range(after.rounds + 1)), "a preview, and then every round"
    assert not np.array_equal(after.image.data, before.image.data)
    assert card.picture != picture
    assert card.stage == ("Finished", 1)

    rows = export(window, tmp_path / "out")
    assert (rows["s07"]["label"], rows["s01"]["cluster"]) == ("young", "young")
    (file,) = (tmp_path / "out").glob("tpl-*/cohort-1/anat/*_T1w.nii.gz")
    assert np.isclose(atlasmith.read_image(file).data.sum(), after.image.data.sum(), rtol=1e-3)

    user.press(window, "Ctrl+Q")
    assert not window.isVisible()
    window = new_window()
    user.click(window.welcome.recent[0])
    user.wait_for(lambda: window.model.clusters)
    assert window.model.study.read_only is None
    assert window.model.state.assignments == {
        **dict.fromkeys(("s00", "s03", "s06", "s07", "s08"), "young"),
        "s11": "old",
    }
    assert [(row.name.text(), row.count.text()) for row in window.editors.labels.rows] == [
        ("young", "5"),
        ("old", "1"),
    ]


def test_a_clinician_compares_an_outlier_with_its_atlas(window, built):
    user.click(window.welcome.open)
    user.answer_with_path(window, built)
    user.wait_for(lambda: window.model.clusters)
    user.settle(window)
    plot, ids = window.plot, window.model.map.ids

    user.choose(plot.colour, "age")
    assert plot.legend.colouring.ends == ("20", "80")
    screen = plot.canvas.grab().toImage()
    youngest, oldest = (screen.pixelColor(user.point_of(window, id)) for id in ("s00", "s11"))
    assert youngest.blue() > youngest.green(), "viridis starts in violet"
    assert oldest.green() > 200 > 100 > oldest.blue(), "and ends in yellow"

    outlier = ids[np.linalg.norm(plot.canvas.marks.points, axis=1).argmax()]
    user.move(plot.canvas, user.point_of(window, outlier) + QPoint(2, 0))
    assert plot.hover.isVisible()
    assert ("age", f"{window.model.subjects[outlier].covariates['age']:g}") in plot.hover.facts
    user.click_subject(window, outlier)
    user.settle(window)
    assert window.model.shown == Shown("subject", outlier)
    assert window.subjects.view.selectedIndexes()[0].data() == outlier

    user.press(window, "C")
    user.settle(window)
    subject, atlas = window.viewer.scene.pictures
    assert outlier in subject.name
    own = window.model.atlas(window.model.clusters.of(outlier).id)
    assert np.array_equal(atlas.image.data, own.image.data)


@pytest.mark.usefixtures("blank_plots")
def test_a_researcher_imports_labels_merges_undoes_and_exports(window, cohort, tmp_path):
    user.drop(window, cohort / "scans")
    form = user.dialog(window, ImportDialog)
    user.click(form.add_table)
    user.answer_with_path(window, cohort / "people.csv")
    user.settle(window)
    assert form.summary.text() == "12 subjects  ·  12 with a segmentation  ·  2 covariates"
    assert "Building takes" in form.forecast.text()
    user.type_into(form.name, "Ageing")
    user.click(form.confirm)
    user.wait_for(lambda: window.model.clusters)
    assert window.model.study.folder == tmp_path / "studies" / "Ageing"

    user.add_labels(window, "young", "old", "oldest")
    for key, subject in (("1", "s01"), ("2", "s06"), ("3", "s11")):
        user.click_row(window, subject)
        user.press(window, key)
    user.wait_for(lambda: list(groups(window)) == ["young", "old", "oldest"])
    three = groups(window)

    user.click(window.editors.labels.rows[2].more)
    user.pick("Merge into", "old")
    user.wait_for(lambda: len(window.model.clusters) == 2)
    assert groups(window) == {"young": YOUNG, "old": OLD}
    user.press(window, "Ctrl+Z")
    user.wait_for(lambda: groups(window) == three)

    rows = export(window, tmp_path / "out")
    assert {id for id, row in rows.items() if row["cluster"] == "oldest"} == three["oldest"]
    assert float(rows["s11"]["age"]) == 80
    assert len(list((tmp_path / "out").glob("tpl-Ageing/cohort-*/anat/*_T1w.nii.gz"))) == 3
    assert (tmp_path / "out" / "report.html").stat().st_size > 10_000
