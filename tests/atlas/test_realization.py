import numpy as np
import pytest
from benchmarks import scores
from hypothesis import given
from hypothesis import strategies as st
from phantoms import VENTRICLE, WHITE, phantom, random_rotation
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasmith import Image, Segmentation, Study, read_image
from atlasmith.atlas.fusion import detail_weights, fuse
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid
from atlasmith.io.tables import write_table
from atlasmith.prepare.intensity import prepare
from atlasmith.regions.segment import dice, mean_dice
from atlasmith.registration.linear import register_linear


def study_of(folder, subjects, **settings):
    folder.mkdir()
    rows = []
    for index, (image, regions) in enumerate(subjects):
        rows.append({"id": f"s{index}", "image": folder / f"{index}.nii"})
        image.save(rows[-1]["image"])
        if regions is not None:
            rows[-1]["segmentation"] = folder / f"{index}_dseg.nii"
            regions.save(rows[-1]["segmentation"])
    write_table(folder / "cohort.csv", rows)
    return Study.create(folder / "study", folder / "cohort.csv", **{"clusters": 1} | settings)


def atlas_of(folder, subjects):
    with study_of(folder, subjects, weighting="equal") as study:
        return study.atlas(study.clusters()[0])


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


@given(st.integers(0, 1000))
def test_the_mean_and_variance_are_those_of_the_covering_subjects(seed):
    rng = np.random.default_rng(seed)
    stack, weights = rng.uniform(0, 1, (5, 3, 20, 30)), rng.uniform(0.1, 1, 5)
    stack[1:][rng.random(stack[1:].shape) < 0.3] = np.nan
    fused = fuse(list(stack), weights, Grid(stack.shape[1:], np.eye(4)))
    known = np.ma.masked_invalid(stack)
    mean = np.ma.average(known, axis=0, weights=weights)
    variance = np.ma.average((known - mean) ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(fused.mean.data, mean, atol=1e-5)
    np.testing.assert_allclose(fused.variance.data, variance, atol=1e-5)
    assert (known.min(0) - 1e-5 <= fused.image.data).all()
    assert (fused.image.data <= known.max(0) + 1e-5).all()


def _weighed_and_fused(stack):
    grid, count = Grid(stack.shape[1:], np.eye(4)), len(stack)
    pairs = [[one, detail_weights(one, stack.mean(axis=0), 1 / count, grid)] for one in stack]
    return fuse([np.stack(pair, axis=1) for pair in pairs], np.ones(count), grid)


@pytest.mark.parametrize("shape", [(1, 48, 48), (24, 24, 24), (130, 130, 130)])
def test_one_subject_s_lesion_shows_less_than_in_the_plain_mean(shape):
    stack = 1 + 0.01 * np.random.default_rng(0).standard_normal((6, *shape), np.float32)
    lesion = tuple(slice(length // 2, length // 2 + 3) for length in shape)
    stack[0][lesion] -= 0.6
    assert 1 - _weighed_and_fused(stack).image.data[lesion].mean() < 0.6 / 6 / 2


@pytest.mark.parametrize("shape", [(1, 48, 48), (24, 24, 24)])
def test_the_subjects_that_show_the_shared_folds_clearly_decide(shape):
    folds = np.broadcast_to(0.7 + 0.15 * np.sin(np.arange(shape[2]), dtype=np.float32), shape)
    stack = np.array([folds] * 4 + [ndimage.gaussian_filter(folds, 2)] * 2)
    fused = _weighed_and_fused(stack)
    misses = [np.abs(image.data - folds).mean() for image in (fused.image, fused.mean)]
    assert misses[0] < 0.5 * misses[1]


def test_the_atlas_has_the_mean_shape_size_and_intensity(tmp_path):
    sizes = zip((0.8, 1.0, 1.2, 1.4), (1.1, 0.9, 1 / 1.1, 1 / 0.9), strict=True)
    subjects = [phantom(2, 96, v, pose=np.diag([s, s, 1, 1])) for v, s in sizes]
    atlas = atlas_of(tmp_path / "a", subjects)
    found, expected = atlas.segmentation.volumes(), phantom(2, 96, 1.1)[1].volumes()
    assert found[VENTRICLE] == pytest.approx(expected[VENTRICLE], rel=0.08)
    assert sum(found.values()) == pytest.approx(sum(expected.values()), rel=0.03)
    assert np.median(atlas.image.data[atlas.segmentation.data == WHITE]) == pytest.approx(100, 0.02)


@pytest.mark.slow
def test_partial_views_and_a_wild_outlier_leave_the_atlas_alone(tmp_path):
    whole = [phantom(2, 96, seed=seed)[0] for seed in range(7)]
    parts = [Image(image.data[:, :58], image.affine) for image in whole[:3]]
    noise = Image(np.random.default_rng(0).uniform(0, 500, whole[0].shape), whole[0].affine)
    clean = atlas_of(tmp_path / "a", [(image, None) for image in whole]).image
    spoilt = atlas_of(tmp_path / "b", [(i, None) for i in [*parts, *whole[3:], noise]]).image
    pose = Transform(register_linear(prepare(clean), prepare(spoilt), "rigid").fixed_to_moving)
    moved = pose.resample(spoilt, clean.grid).data
    assert correlation(moved, clean.data) > 0.98
    beyond = np.zeros(clean.shape, bool)
    beyond[:, -clean.shape[1] // 3 :] = True
    bright = beyond & (clean.data > 95)
    assert np.median(moved[bright]) == pytest.approx(100, rel=0.04)


def _turned(image, rotation):
    """The scan resampled on an upright grid, after a turn about its centre."""
    rotation[:3, 3] = image.grid.centre - rotation[:3, :3] @ image.grid.centre
    shape = np.where(np.array(image.shape) > 1, int(1.25 * max(image.shape)), 1)
    affine = image.affine.copy()
    affine[:3, 3] = image.grid.to_world((np.array(image.shape) - shape) // 2)
    return Transform(rotation).resample(image, Grid(tuple(shape), affine), order=3)


def _same_but_for_rotation(tmp_path, images, rotations):
    turned = [_turned(image, rotation) for image, rotation in zip(images, rotations, strict=True)]
    results = []
    for name, cohort in (("upright", images), ("turned", turned)):
        with study_of(
            tmp_path / name, [(i, None) for i in cohort], clusters=2, quality="fast"
        ) as s:
            clusters = s.clusters()
            atlas = s.atlas(clusters.of("s0")).image
            results.append((s.map().manifold.distances, set(clusters.of("s0").members), atlas))
    (before, members, atlas), (after, members_after, atlas_after) = results
    pairs = np.triu_indices(len(images), 1)
    assert correlation(before[pairs], after[pairs]) >= 0.98
    assert len(members ^ members_after) <= len(images) // 20
    pose = register_linear(prepare(atlas), prepare(atlas_after), "rigid").fixed_to_moving
    assert correlation(Transform(pose).resample(atlas_after, atlas.grid).data, atlas.data) > 0.97


@pytest.mark.long
def test_turning_every_real_slice_changes_nothing(data, tmp_path):
    images = [read_image(row["image"]) for row in scores.cohort(data / "oasis-slices")[:60]]
    rotations = np.tile(np.eye(4), (len(images), 1, 1))
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (len(images), 1))
    rotations[:, :3, :3] = Rotation.from_euler("y", angles).as_matrix()
    _same_but_for_rotation(tmp_path, images, rotations)


@pytest.mark.slow
@pytest.mark.long
def test_turning_every_volume_changes_nothing(tmp_path):
    ventricles = (0.8, 0.9, 1.0, 1.5, 1.6, 1.7)
    images = [phantom(3, 56, size, seed)[0] for seed, size in enumerate(ventricles)]
    _same_but_for_rotation(tmp_path, images, [random_rotation(3, seed) for seed in range(6)])


@pytest.mark.long
def test_the_atlas_of_the_training_slices_is_sharp_and_segments_the_others(data, tmp_path):
    train, test = (scores.cohort(data / "oasis-slices", split) for split in ("train", "test"))
    write_table(tmp_path / "train.csv", train, ["id", "image", "segmentation"])
    with Study.create(tmp_path / "study", tmp_path / "train.csv", clusters=1) as study:
        atlas = study.atlas(study.clusters()[0]).image
        found = [study.segment(row["image"], truth=row["segmentation"]).mean_dice for row in test]
    assert scores.sharpness(atlas.data, [read_image(row["image"]).data for row in train]) >= 0.90
    assert np.mean(found) > 0.835


def test_dice_is_counted_by_hand():
    truth, found = np.zeros((2, 10, 10), int)
    truth[:4], found[1:7] = 7, 7
    truth[9, :5] = 2**30
    truth, found = Segmentation(truth, np.diag([2.0, 3, 9, 1])), Segmentation(found, np.eye(4))
    assert dice(truth, found) == {7: 0.6, 2**30: 0}
    assert mean_dice(truth, found) == 0.6
    assert truth.volumes() == pytest.approx({7: 240, 2**30: 30})
