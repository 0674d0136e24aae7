import numpy as np
import pytest
from benchmarks import checks, contrasts
from cohorts import write_cohort
from phantoms import VENTRICLE, phantom, random_rotation
from scipy import ndimage

from atlasmith import Image, InputError, Study, read_image, register
from atlasmith.core.grid import apply_affine
from atlasmith.prepare.intensity import prepare
from atlasmith.regions.segment import dice, mean_dice
from atlasmith.registration.checks import judge

POINTS = np.array([[30.0, 0, 0], [0, 40, 0], [-20, -30, 0], [0, 0, 0]])
# Background, cortex, white matter, fluid and a nucleus.
CONTRASTS = {
    "T2": [0, 55, 35, 100, 45],
    "FLAIR": [0, 100, 65, 15, 85],
    "negative": [100, 40, 0, 80, 25],
    "CT": [-1000, 42, 26, 5, 36],
}


def painted(regions, contrast):
    data = np.float32(CONTRASTS[contrast])[regions.data]
    return Image(ndimage.gaussian_filter(data, 0.5), regions.affine)


def miss(result, planted):
    return np.abs(result.fixed_to_moving.map_points(POINTS) - apply_affine(planted, POINTS)).max()


@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("seed", "contrast"), list(enumerate(CONTRASTS)))
def test_a_planted_turn_is_found_across_contrasts(ndim, seed, contrast):
    size, planted = 96 if ndim == 2 else 48, random_rotation(ndim, seed)
    moving = painted(phantom(ndim, size, pose=planted)[1], contrast)
    result = register(phantom(ndim, size)[0], moving, align="rigid", linear=True)
    metric = "same" if contrast == "negative" else "cross"  # a negative is turned back
    assert (result.metric, result.doubt, result.fixed_to_moving.field) == (metric, None, None)
    assert miss(result, planted) < 1


@pytest.mark.parametrize("contrast", ["T2", "FLAIR"])
def test_a_larger_ventricle_is_matched_across_contrasts_but_not_as_one_contrast(contrast):
    (fixed, truth), (_, regions) = phantom(2, 96), phantom(2, 96, 1.4, seed=1)
    moving = painted(regions, contrast)
    found, forced = (register(fixed, moving, metric=metric) for metric in ("auto", "same"))
    assert mean_dice(truth, found.warp_segmentation(regions)) > 0.9
    assert mean_dice(truth, forced.warp_segmentation(regions)) < 0.8


def test_the_inverse_brings_the_fixed_regions_to_the_moving_scan():
    (fixed, regions), (moving, truth) = (
        phantom(2, 96),
        phantom(2, 80, 1.3, 1, random_rotation(2, 0)),
    )
    assert mean_dice(truth, register(fixed, moving).inverse().warp_segmentation(regions)) > 0.9


def test_scans_of_one_contrast_are_known_as_such():
    result = register(phantom(2, 96)[0], phantom(2, 96, 1.2, seed=1)[0])
    assert (result.metric, result.doubt) == ("same", None)


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_a_masked_lesion_does_not_pull_the_ventricle(side):
    healthy, regions = phantom(2, 96)
    x, y, _ = np.moveaxis(
        healthy.grid.to_world(np.moveaxis(np.indices(healthy.shape), 0, -1)), -1, 0
    )
    distance = np.hypot(x - 8, y - 10)
    ill = Image(np.where(distance < 9, np.float32(20), healthy.data), healthy.affine)
    images = (ill, healthy) if side == "fixed" else (healthy, ill)
    mask = {f"{side}_mask": Image(distance > 13, healthy.affine)}
    plain, masked = (
        dice(regions, register(*images, **given).warp_segmentation(regions))[VENTRICLE]
        for given in ({}, mask)
    )
    assert plain < 0.92 < 0.97 < masked


def test_wrong_masks_and_metrics_name_their_cause():
    image = phantom()[0]
    with pytest.raises(InputError, match=r"moving mask keeps 0\.0%"):
        register(image, image, moving_mask=Image(image.data == 0, image.affine))
    with pytest.raises(InputError, match="auto, same, cross"):
        register(image, image, metric="mutual")
    with pytest.raises(InputError, match="auto, off"):
        register(image, image, brain="on")


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_pose_is_doubted_though_the_outlines_agree(seed):
    fixed, moving = prepare(phantom(3, 48)[0]), prepare(phantom(3, 48, seed=seed)[0])
    half_turn = np.diag([*np.roll([1, -1, -1], seed), 1.0])
    assert judge(fixed, moving, np.eye(4)).doubt is None
    assert "failed" in judge(fixed, moving, half_turn).doubt


def test_noise_is_doubted_though_a_field_fits_it():
    fixed = phantom(2, 96)[0]
    assert "failed" in register(fixed, checks.noise(prepare(fixed), 2)).doubt


def test_half_a_brain_is_aligned_and_doubted():
    whole = phantom(3, 48)[0]
    result = register(whole, Image(whole.data[:, :, :24], whole.affine), linear=True)
    assert "of the anatomy is in both" in result.doubt


@pytest.mark.slow
def test_a_subject_of_another_contrast_is_aligned_and_flagged(tmp_path):
    table = write_cohort(tmp_path / "scans", 6, size=64)
    planted = random_rotation(2, 3)
    painted(phantom(2, 64, pose=planted)[1], "T2").save(tmp_path / "other.nii.gz")
    with Study.create(tmp_path / "study", table, quality="fast") as study:
        assert study.map().flags == {}
        assert "contrast" in study.place(tmp_path / "other.nii.gz").doubt
        found = study.segment(tmp_path / "other.nii.gz")
        assert mean_dice(phantom(2, 64, pose=planted)[1], found.segmentation) > 0.8
        assert "contrast" in found.warning
        study.add(tmp_path / "other.nii.gz")
        assert list(study.map().flags) == ["other"]
    with Study.open(tmp_path / "study") as study:
        assert "contrast" in study.map().flags["other"]


def test_whole_heads_of_two_contrasts_land_on_the_published_transform(data):
    visit = str(data / "ms-visits/patient12/study2")
    fixed, flair = (read_image(f"{visit}_{name}.nii.gz") for name in ("T1W", "FLAIR"))
    points = fixed.grid.centre + POINTS
    move = contrasts.displaced(fixed.grid.centre, 0)
    moving = Image(flair.data, move @ flair.affine)
    result = register(fixed, moving, align="rigid", linear=True, brain="off")
    wanted = apply_affine(move, contrasts.published(visit, "FLAIR", points))
    assert np.linalg.norm(result.fixed_to_moving.map_points(points) - wanted, axis=1).max() < 1.5
    assert (result.metric, result.doubt) == ("cross", None)


def test_a_turned_head_is_found_whatever_its_neck_and_field_of_view(data):
    files = [str(data / f"other-heads/{name}_{{}}.nii.gz") for name in ("clinic-01", "philips")]
    turn = random_rotation(3, 0)
    fixed, truth = (read_image(files[0].format(kind)) for kind in ("T1w", "mask"))
    moving, mask = (
        Image(image.data, turn @ image.affine)
        for image in (read_image(files[1].format(kind)) for kind in ("T1w", "mask"))
    )
    result = register(fixed, moving, linear=True, brain="off")
    assert checks.mask_dice(truth, mask, result.fixed_to_moving) > 0.93
