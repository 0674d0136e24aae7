"""Masks and brains of single scans, from the File menu."""

import numpy as np
import window_driver as user
from phantoms import phantom

from atlasmith import read_image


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
