"""Values that overflowed, skulls that are not dark, and regions that a warp loses."""

import diseases
import nibabel as nb
import numpy as np
import pytest
from phantoms import phantom

from atlasmith import Image, Segmentation, prepare_scan, read_image, read_segmentation
from atlasmith.analysis.pair.apply import apply_files
from atlasmith.analysis.pair.register import register_files
from atlasmith.cohort.contrast_names import is_quantitative
from atlasmith.prepare.intensity import odd_background


@pytest.mark.parametrize("bits", ["1", "2"])
def test_unsigned_values_that_were_stored_as_signed_are_read_as_meant(tmp_path, bits):
    image, top = phantom(3, 32)[0], np.iinfo(f"u{bits}").max
    meant = (image.data * 0.006 * top).astype(f"u{bits}")
    nb.save(nb.Nifti1Image(meant.view(f"i{bits}"), image.affine), tmp_path / "scan.nii")
    assert np.array_equal(read_image(tmp_path / "scan.nii").data, meant)


def test_a_phase_image_keeps_its_negative_values(tmp_path):
    phase = (np.indices((40, 30, 20)).sum(axis=0) * 3001).astype(np.int16)
    nb.save(nb.Nifti1Image(phase, np.eye(4)), tmp_path / "phase.nii")
    assert np.array_equal(read_image(tmp_path / "phase.nii").data, phase)


def test_t1rho_has_units():
    assert is_quantitative("T1rho")


@pytest.mark.parametrize("kind", ["MP2RAGE", "inversion recovery"])
def test_a_head_whose_skull_is_not_dark_is_doubted(data, tmp_path, kind):
    image, regions = diseases.ixi_head(data, "014")
    level = image.data / np.median(image.data[np.isin(regions, range(81, 89))])
    solid, rng = (regions > 0) | (level > 0.3), np.random.default_rng(0)
    air = rng.uniform(-0.5, 0.5, level.shape) if kind == "MP2RAGE" else 0
    values = np.where(solid, np.clip(level - 0.75, -0.5, 0.5), air) + rng.normal(
        0, 0.01, level.shape
    )
    Image((values + 0.5 * (kind == "MP2RAGE")).astype("f4"), image.affine).save(tmp_path / "s.nii")
    assert kind in prepare_scan(tmp_path / "s.nii").warning


def test_ordinary_heads_have_no_odd_background(data):
    files = [*data.glob("other-heads/*_T1w.nii.gz"), *data.glob("ms-visits/*/study1_*.nii.gz")]
    assert files and not any(odd_background(read_image(file)) for file in files)


def test_register_and_apply_name_the_regions_that_are_lost(tmp_path):
    (fixed, _), (moving, regions) = phantom(2, 40), phantom(2, 120, seed=1)
    marks = regions.data.copy()
    marks[40, 60], marks[80, 50] = 17, 23
    files = [tmp_path / f"{name}.nii" for name in ("fixed", "moving", "marks")]
    for image, file in zip((fixed, moving, Segmentation(marks, moving.affine)), files, strict=True):
        image.save(file)
    notes = register_files(*files[:2], tmp_path / "pair", files[2], "fast")
    applied = apply_files(tmp_path / "pair", files[2], tmp_path / "out.nii", segmentation=True)
    assert read_segmentation(tmp_path / "out.nii").data.max() == 4
    assert notes == applied.doubts and "loses 2 of its regions: 17, 23" in notes[0]
