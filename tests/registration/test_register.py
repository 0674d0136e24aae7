import numpy as np
import pytest
from benchmarks import scores
from phantoms import phantom, random_rotation
from scipy.spatial.transform import Rotation

import atlasmith
from atlasmith import Image, InputError, register
from atlasmith.core.errors import Cancelled
from atlasmith.core.grid import apply_affine
from atlasmith.core.progress import Monitor, monitored
from atlasmith.core.threads import threads
from atlasmith.prepare.intensity import prepare
from atlasmith.regions.segment import mean_dice
from atlasmith.registration.linear import register_linear

POINTS = np.array([[30.0, 0, 0], [0, 40, 0], [-20, -30, 0], [0, 0, 0]])


def miss(found, planted):
    return np.abs(apply_affine(found, POINTS) - apply_affine(planted, POINTS)).max()


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_a_planted_affine_is_found_however_it_turns(ndim, seed):
    planted = random_rotation(ndim, seed) @ np.diag([1.08, 0.93, 1.0, 1])
    planted[:2, 3] = 4, -6
    fixed, moving = (phantom(ndim, 64 if ndim == 2 else 40, pose=p)[0] for p in (None, planted))
    assert miss(register_linear(prepare(fixed), prepare(moving)).fixed_to_moving, planted) < 1


def test_a_rigid_alignment_does_not_scale():
    fixed, moving = phantom()[0], phantom(pose=np.diag([1.15, 1.1, 1, 1]))[0]
    linear = register(fixed, moving, align="rigid").fixed_to_moving.affine[:3, :3]
    np.testing.assert_allclose(linear @ linear.T, np.eye(3), atol=1e-5)


def test_slices_in_different_planes_are_matched():
    fixed = phantom(size=64)[0]
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("xz", [115, 40], degrees=True).as_matrix()
    pose[:3, 3] = 200, -30, 70
    result = register(fixed, Image(fixed.data, pose @ fixed.affine))
    np.testing.assert_allclose(
        result.fixed_to_moving.map_points(POINTS), apply_affine(pose, POINTS), atol=0.3
    )


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("quality", ["fast", "standard", "best"])
def test_a_larger_ventricle_is_matched_without_folding(ndim, quality):
    size = 96 if ndim == 2 else 48
    (fixed, truth), (moving, regions) = phantom(ndim, size), phantom(ndim, size, 1.5, seed=1)
    result = register(fixed, moving, quality)
    assert mean_dice(truth, regions) < 0.85
    assert mean_dice(truth, result.warp_segmentation(regions)) > 0.9
    assert scores.folding(result.fixed_to_moving, fixed) == 0


@pytest.mark.parametrize("zero_filled", [False, True])
def test_a_partial_field_of_view_is_not_stretched(zero_filled):
    whole = phantom(3, 48)[0]
    part = whole.data.copy()
    part[:, :, 27:] = 0
    result = register(whole, Image(part if zero_filled else part[:, :, :27], whole.affine))
    points = np.vstack([POINTS, [0, 0, 30]])
    assert np.abs(result.fixed_to_moving.map_points(points) - points).max() < 2


def _hot(data):
    data[30, 30] = 1e7
    return data


def _standardised(data):
    inside = data > 0
    return np.where(inside, (data - data[inside].mean()) / data[inside].std(), 0)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d * 1e6,
        lambda d: d * 1e-6,
        lambda d: d + 500,
        lambda d: d - 1024,
        _hot,
        _standardised,
    ],
)
def test_scale_background_and_hot_voxels_leave_the_scan_as_it_was(spoil):
    image = phantom(size=64)[0]
    clean, spoilt = prepare(image), prepare(Image(spoil(image.data.copy()), image.affine))
    assert spoilt.image.shape == clean.image.shape
    assert np.quantile(np.abs(spoilt.image.data - clean.image.data), 0.99) < (
        0.25 if spoil is _standardised else 1e-3
    )
    assert spoilt.image.data.max() <= 1.6


def test_the_result_does_not_depend_on_the_threads():
    fixed, moving = phantom(3, 64)[0], phantom(3, 64, 1.3, seed=2)[0]
    fields = []
    for count in (1, 3):
        with threads(count):
            fields.append(register(fixed, moving).fixed_to_moving.field.vectors)
    np.testing.assert_array_equal(*fields)


def test_the_images_are_not_changed():
    image = phantom()[0]
    before = image.data.copy()
    register(image, image)
    np.testing.assert_array_equal(image.data, before)


@pytest.mark.parametrize("shape", [(3, 3, 1), (2, 2, 2), (40, 3, 5), (6, 50, 1)])
def test_tiny_images_register(shape):
    image = Image(np.random.default_rng(0).uniform(1, 2, shape), np.eye(4))
    assert np.isfinite(register(image, image).warp_image(image).data).all()


def test_wrong_calls_name_their_cause():
    flat, solid = phantom()[0], phantom(3, 20)[0]
    with pytest.raises(InputError, match=r"moving image .* empty"):
        register(flat, Image(np.zeros(flat.shape), flat.affine))
    with pytest.raises(InputError, match="3D image cannot be registered to a 2D"):
        register(flat, solid)
    with pytest.raises(InputError, match="fast, standard, best"):
        register(flat, flat, "superb")


def test_cancelling_stops_a_registration():
    monitor, image = Monitor(), phantom()[0]
    monitor.cancel()
    with monitored(monitor), pytest.raises(Cancelled):
        register(image, image)


@pytest.fixture(scope="module")
def three_pairs(data):
    """Each pair's Dice, share of folded voxels, and round trip's error in voxels."""
    measured = []
    for pair in scores.PAIRS:
        files = [str(data / "oasis-volumes" / f"{subject}_{{}}.nii.gz") for subject in pair]
        fixed, moving = (atlasmith.read_image(file.format("SS")) for file in files)
        truth, regions = (atlasmith.read_segmentation(file.format("glm")) for file in files)
        result = register(fixed, moving)
        dice = mean_dice(truth, result.warp_segmentation(regions, nearest=True))
        transform = result.fixed_to_moving
        measured.append(
            (dice, scores.folding(transform, fixed), scores.round_trip(transform, fixed))
        )
    return np.transpose(measured)


def test_the_three_pairs_pass_the_dice_of_greedy(three_pairs):
    dice, folding, round_trips = three_pairs
    assert dice.mean() >= 0.633 + 0.015
    assert folding.max() < 0.01
    assert round_trips.mean() < 0.05


@pytest.mark.parametrize("pair", range(3))
def test_each_pair_is_inverted_to_a_twentieth_of_a_voxel(three_pairs, pair):
    assert three_pairs[2, pair] < 0.05
