"""The offer of CerebrA's regions, on real brains. The network is a stand-in."""

import os
import shlex
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import requests
import window_driver as user
from phantoms import phantom
from PyQt6.QtCore import QPoint

from atlasmith import Image, Study, read_image
from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.io.tables import read_table
from atlasmith_app.cli import main
from atlasmith_app.gui.dialogs.base import Dialog, MessageDialog
from atlasmith_app.gui.dialogs.importing import ImportDialog
from atlasmith_app.gui.panels.notices import Notices
from atlasmith_app.gui.tools.install import Explore
from atlasmith_app.gui.widgets.regions_offer import RegionsOffer


@pytest.fixture(scope="module")
def brains(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("brains")
    for id in ("1004", "1107"):
        image = read_image(data / f"oasis-volumes/{id}_SS.nii.gz")
        grid = regrid(image.grid, 4)
        Image(resize(image.data, image.grid, grid, 0.3), grid.affine).save(folder / f"{id}.nii")
    return folder


@pytest.fixture(scope="module")
def templates(data, tmp_path_factory):
    """The template's files at 3 mm, for speed."""
    folder = tmp_path_factory.mktemp("server") / "tpl-MNI152NLin2009cSym"
    shutil.copytree(data / "templateflow" / folder.name, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    for file in folder.glob("*.nii.gz"):
        image = read_image(file)
        Image(image.data[::3, ::3, ::3], image.affine * [3, 3, 3, 1]).save(file)
    return folder.parent


def create(window, scans):
    user.drop(window, scans)
    form = user.dialog(window, ImportDialog)
    user.settle(window)
    return form


def test_the_import_offers_them_ticked(window, brains, templates, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(templates))
    form = create(window, brains)
    assert form.regions.isVisible() and form.regions.isChecked()
    assert "already on this computer" in form.regions_note.text()
    user.push(form, "Create the study")
    user.wait_for(lambda: window.model.study)
    assert "Left Hippocampus" in {region.name for region in window.model.state.named_regions}


def test_unticked_nothing_is_fetched(window, brains):
    form = create(window, brains)
    user.click(form.regions, form.regions.rect().topLeft() + QPoint(8, 10))
    user.push(form, "Create the study")
    user.wait_for(lambda: window.model.study)
    assert window.model.state.settings.space is None and not window.model.named_regions.problem


def test_other_brains_do_not_get_them(window, data, tmp_path):
    form = create(window, data / "mice")
    assert not form.regions.isVisible()
    form.reject()
    (scans := tmp_path / "scans").mkdir()
    for seed in range(2):  # Of a human's size, so that only their anatomy tells.
        Image(phantom(3, 32, seed=seed)[0].data, np.diag([6, 6, 6, 1])).save(scans / f"s{seed}.nii")
    user.push(create(window, scans), "Create the study")
    user.wait_for(lambda: window.model.study)
    assert window.model.state.settings.parcellation is None
    assert "do not look like whole human brains" in window.findChild(Notices).shown[0].words


@pytest.mark.long
def test_offline_the_study_is_made_and_one_click_adds_them_later(
    window, brains, templates, tmp_path, monkeypatch
):
    model = window.model
    form = create(window, brains)
    assert "Downloads CerebrA and its MNI template from TemplateFlow" in form.regions_note.text()
    user.push(form, "Create the study")
    user.wait_for(lambda: model.named_regions.offered)
    notices = window.findChild(Notices)
    assert "TemplateFlow cannot be reached" in notices.shown[0].words
    user.push(notices, "Details")
    details = user.dialog(window, MessageDialog)
    assert "atlas-CerebrA_dseg.nii.gz" in details.message
    user.push(details, "OK")

    def get(url, **_):
        content = templates.joinpath(*url.split("/")[-2:]).read_bytes()
        return SimpleNamespace(status_code=200, headers={}, iter_content=lambda _: [content])

    monkeypatch.setattr(requests, "get", get)
    explore = window.findChild(Explore)
    user.activate(window)
    user.press(window, "U")
    user.push(explore.unusual, "Add named regions")
    user.wait_for(lambda: model.state.settings.parcellation)
    assert all(offer.isHidden() for offer in window.findChildren(RegionsOffer))
    assert not any("named regions" in notice.words for notice in notices.shown)

    model.undo()
    user.wait_for(lambda: model.named_regions.offered)
    for view in (explore.compare, explore.change, window.viewer.controls.overlays):
        assert not view.findChild(RegionsOffer).isHidden()
    user.from_menu(window, "File", "Export the volumes…")
    user.push(user.dialog(window, Dialog), "Add named regions")
    user.answer_with_path(window, table := tmp_path / "volumes.csv")
    user.wait_for(table.exists)
    sizes = [float(r["volume_mm3"]) for r in read_table(table).rows if "Hippocampus" in r["name"]]
    assert len(sizes) == 4 and all(2500 < size < 5500 for size in sizes)


def test_the_command_lines_hint_can_be_run(brains, templates, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(templates))
    folder = tmp_path / "my study"
    assert main(["build", str(brains), "-o", str(folder), "--no-atlases"]) == 0
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "atlasmith build" in line)
    words = [word.strip('"') for word in shlex.split(line, posix=os.name != "nt")]
    assert main([*words[1:], "--no-atlases"]) == 0
    assert "Hint" not in capsys.readouterr().err
    with Study.open(folder) as study:
        assert len(study.state.parcels) == 102
