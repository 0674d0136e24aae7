import numpy as np
import window_driver as user
from phantoms import phantom, random_rotation

from atlasmith import Image, read_segmentation
from atlasmith.regions.segment import mean_dice
from atlasmith_app.gui.dialogs.pairs import ApplyDialog, RegisterDialog


def test_two_scans_are_registered_a_failure_is_told_and_regions_come_back(window, tmp_path):
    (fixed, regions), (moving, truth) = phantom(), phantom(pose=random_rotation(2, 0))
    noise = Image(np.random.default_rng(0).uniform(0, 99, fixed.shape), fixed.affine)
    for name, image in {"f": fixed, "m": moving, "regions": regions, "noise": noise}.items():
        image.save(tmp_path / f"{name}.nii")

    user.from_menu(window, "File", "Register two scans…")
    form = user.dialog(window, RegisterDialog)
    user.click(form.start)
    assert form.complaint.text() == "Name the fixed scan."
    user.click(form.fixed.browse)
    user.answer_with_path(window, tmp_path / "f.nii")
    user.type_into(form.folder.edit, str(tmp_path / "pair"))
    user.choose(form.kind, "Rigid only")
    for name, failed in (("noise", True), ("m", False)):
        user.type_into(form.moving.edit, str(tmp_path / f"{name}.nii"))
        user.click(form.start)
        user.settle(window)
        if not failed:
            assert "noise.nii" in user.answer_replace(window)
        assert form.outcome.text().startswith("Saved")
        assert ("probably failed" in form.complaint.text()) == failed
    assert not (tmp_path / "pair/warp.nii.gz").exists()
    user.push(form, "Close")

    user.activate(window)
    user.from_menu(window, "File", "Apply transforms…")
    form = user.dialog(window, ApplyDialog)
    for field, name in ((form.folder, "pair"), (form.image, "regions.nii"), (form.output, "r.nii")):
        user.type_into(field.edit, str(tmp_path / name))
    user.choose(form.inverse, "To the moving scan or the subject")
    (tmp_path / "r.nii").write_text("an earlier result")
    user.click(form.start)
    user.settle(window)
    assert "r.nii" in user.answer_replace(window)
    assert mean_dice(truth, read_segmentation(tmp_path / "r.nii")) > 0.85
    user.push(form, "Close")
