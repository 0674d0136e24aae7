"""Placing one contrast, or one mask, in the world of a driving scan."""

from contextlib import suppress

import numpy as np
import pytest
from benchmarks.contrasts import published
from contrast_cohorts import contrast, moved_by
from hypothesis import given, settings
from hypothesis import strategies as st
from phantoms import phantom, random_rotation

from atlasmith import Image, InputError, read_image
from atlasmith.core.geometry.grids import regrid, subgrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid, apply_affine
from atlasmith.prepare.contrasts import (
    ContrastFit,
    align_contrast,
    drawn_on,
    place_contrast,
    place_mask,
)
from atlasmith.prepare.head import prepare_head
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.scan import pull

POINTS = np.array([[40.0, 0, 0], [-30, 40, 10], [0, -50, -25]])


@pytest.fixture(scope="module")
def driver():
    return prepare(phantom(3, 56)[0])


@pytest.mark.parametrize("pose", [moved_by(1, 3), random_rotation(3, 2)], ids=["near", "any turn"])
def test_a_planted_pose_is_found_and_is_rigid(driver, pose):
    fit = align_contrast(driver, contrast("T2w", pose=pose, ndim=3, size=64))
    assert fit.failure is None
    assert apply_affine(fit.pose, POINTS) == pytest.approx(apply_affine(pose, POINTS), abs=1)
    assert fit.pose[:3, :3] @ fit.pose[:3, :3].T == pytest.approx(np.eye(3), abs=1e-6)


def test_a_slab_matches_as_well_and_the_zeros_around_it_are_no_measurements(driver):
    whole = contrast("Chimap", ndim=3, size=64)
    whole.data[...] += np.float32(0.1) * (whole.data != 0)
    slab = Image(whole.data * (np.abs(np.arange(64) - 32) < 7), whole.affine)
    full, part = (place_contrast(driver, image, True, None) for image in (whole, slab))
    assert part.fit.failure is None and part.fit.match > 0.75 * full.fit.match
    column = subgrid(Grid((1, 1, 1), np.eye(4)), np.array([-25, 0, 0]), np.array([-23, 2, 31]))
    within, *_, above = pull(part.scan, Transform(), column)[0, 0] * part.fit.scale
    assert within == pytest.approx(0.06, abs=0.005) and np.isnan(above)


def test_bright_vessels_are_not_clipped():
    image = contrast("T2w")
    image.data[30, 40] = 20 * image.data.max()
    placed = place_contrast(prepare(phantom(2, 64)[0]), image, False, None, known=True)
    assert placed.scan.image.data.max() * placed.fit.scale > 0.95 * image.data.max()


@given(st.permutations(range(3)), st.tuples(*[st.booleans()] * 3), st.integers(0, 3))
def test_a_mask_is_known_by_its_scans_voxels_however_it_is_stored(order, flips, crop):
    scan = Grid((12, 14, 9), moved_by(3, 3) @ np.diag([0.5, 0.5, 4, 1]))
    part = subgrid(scan, np.full(3, crop), np.array(scan.shape))
    affine = part.affine.copy()
    for axis in np.flatnonzero(flips):
        affine[:3, 3] += affine[:3, axis] * (part.shape[axis] - 1)
        affine[:3, axis] *= -1
    mask = Grid(tuple(part.shape[axis] for axis in order), affine[:, [*order, 3]])
    others = [Grid(scan.shape, np.eye(4)), regrid(scan, 0.5), regrid(scan, 3)]
    assert drawn_on(mask, others) is None
    assert drawn_on(mask, [*others, scan]) == 3

    pose = moved_by(4, 3)
    placed = place_mask(Image(np.full(mask.shape, 7.0), mask.affine), ContrastFit(pose, scan, 1.0))
    voxels = Grid(scan.shape, np.linalg.inv(pose) @ scan.affine)
    values = pull(placed.scan, Transform(), voxels)
    assert values.sum() == pytest.approx(part.size, rel=1e-3) and values.max() < 1.001


@settings(max_examples=12)
@given(
    st.tuples(*[st.sampled_from([1, 2, 5, 20])] * 3),
    st.sampled_from([0.0, 0.002, 0.5, 1.0]),
    st.sampled_from([0.1, 8.0]),
    st.booleans(),
)
@pytest.mark.long
def test_what_is_no_brain_is_refused_or_fails_and_never_crashes(driver, shape, share, size, units):
    rng = np.random.default_rng(0)
    data = (rng.random(shape) < share) * rng.normal(3, 2, shape).astype(np.float32)
    with suppress(InputError):
        assert place_contrast(
            driver, Image(data, np.diag([size] * 3 + [1])), units, None
        ).fit.failure


@pytest.mark.long
def test_a_real_t2_lies_where_its_publishers_put_it_and_a_strangers_matches_half_as_well(data):
    visit = data / "ms-visits" / "patient01" / "study1"
    driver = prepare_head(read_image(f"{visit}_T1W.nii.gz"))
    points = driver.grid.to_world(np.argwhere(driver.image.data > 0)[::5000])
    own = align_contrast(driver, read_image(f"{visit}_T2W.nii.gz"))
    misses = apply_affine(own.pose, points) - published(str(visit), "T2W", points)
    assert own.failure is None and np.linalg.norm(misses, axis=1).mean() < 0.6
    other = align_contrast(driver, read_image(data / "ms-visits/patient12/study1_T2W.nii.gz"))
    assert other.match < 0.55 * own.match
