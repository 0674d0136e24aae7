"""Masks and brains of single scans, from the File menu."""

import numpy as np
import window_driver as user
from phantoms import phantom

from atlasmith import read_image
from atlasmith.analysis.new_scan.preparation import prepare_files


def test_the_menu_writes_a_scans_mask_and_says_what_it_left_undone(window, tmp_path):
    image = phantom()[0]
    image.save(tmp_path / "slice.nii.gz")
    (tmp_path / "out").mkdir()
    failures = []
    window.model.failed.connect(failures.append)
    user.from_menu(window, "File", "Find brains and tissues…")
    user.answer_with_path(window, tmp_path / "slice.nii.gz")
    user.answer_with_path(window, tmp_path / "out")
    user.wait_for(lambda: failures)
    assert "no tissues" in str(failures[0])
    assert np.array_equal(read_image(tmp_path / "out/slice_mask.nii.gz").data > 0, image.data > 0)
    user.push(user.dialog(window), "OK")


def test_another_scan_of_the_same_name_does_not_replace_a_mask_unasked(window, tmp_path):
    (tmp_path / "out").mkdir()
    for seed in range(2):
        (tmp_path / str(seed)).mkdir()
        phantom(seed=seed)[0].save(tmp_path / f"{seed}/slice.nii.gz")
    list(prepare_files(tmp_path / "0/slice.nii.gz", tmp_path / "out"))
    first = (tmp_path / "out/slice_brain.nii.gz").read_bytes()
    user.from_menu(window, "File", "Find brains and tissues…")
    user.answer_with_path(window, tmp_path / "1/slice.nii.gz")
    user.answer_with_path(window, tmp_path / "out")
    user.settle(window)
    assert "slice" in user.answer_replace(window, "Go back")
    assert (tmp_path / "out/slice_brain.nii.gz").read_bytes() == first
