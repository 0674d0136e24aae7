import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from shape_cohorts import along, bean, outline_error, pebble, procrustes, spoilt

from atlasmith.api.shapes import mean_shape
from atlasmith.core.errors import InputError
from atlasmith.core.image import Segmentation
from atlasmith.io.points import read_points
from atlasmith.shapes.points.meanshape import overlap_entropy
from atlasmith.shapes.points.pointset import boundary_points, in_plane
from atlasmith.shapes.points.splines import fit_spline

BENDS = np.linspace(0.6, 1.4, 6)


@pytest.fixture(scope="module")
def beans():
    rng = np.random.default_rng(0)
    outlines = [bean(bend) * (0.9 + 0.04 * n) + 10 * n for n, bend in enumerate(BENDS)]
    sets, stages = [spoilt(outline, rng) for outline in outlines], []
    return outlines, sets, mean_shape(sets, watch=stages.append), stages


@pytest.mark.parametrize(("ndim", "kernel"), [(2, "thin_plate_spline"), (3, "linear")])
def test_splines_are_scipys(ndim, kernel):
    knots, targets, probes = np.random.default_rng(0).normal(size=(3, 20, ndim))
    knots /= np.sqrt(knots.var(axis=0).sum())
    expected = RBFInterpolator(knots, targets, kernel=kernel, smoothing=0.3, degree=1)(probes)
    assert np.allclose(fit_spline(knots, targets, 0.3)(probes), expected)
    assert np.allclose(fit_spline(50 * knots, 50 * targets, 0.3)(50 * probes), 50 * expected)


def test_the_mean_is_the_procrustes_mean_at_the_cohorts_pose_and_size(beans):
    outlines, _, shape, stages = beans
    truth = procrustes(outlines)
    assert outline_error(shape.mean, truth) < 0.004
    assert outline_error(truth, shape.mean) < 0.006
    assert 0.03 < shape.outliers.mean() < 0.15
    for centres, outline in zip(shape.centres, outlines, strict=True):
        assert outline_error(centres, outline) < 0.006
    assert stages[0].mean.std() < stages[-1].mean.std()
    assert stages[0].temperature > 50 * stages[-1].temperature


def test_the_splines_lead_both_ways_and_the_first_mode_is_the_bend(beans):
    outlines, _, shape, _ = beans
    truth = procrustes(outlines)
    for index, outline in enumerate(outlines):
        assert outline_error(shape.subject_to_mean(index)(outline), truth) < 0.008
        assert outline_error(shape.mean_to_subject(index)(truth), outline) < 0.008
    assert abs(np.corrcoef(shape.modes.scores[:, 0], BENDS)[0, 1]) > 0.95
    assert np.abs(shape.shape(shape.modes.scores[0]) - shape.aligned[0]).max() < 0.2


def test_the_order_of_sets_and_of_points_changes_nothing(beans):
    _, sets, shape, _ = beans
    again = mean_shape([points[::-1] for points in sets[::-1]])
    assert np.array_equal(again.mean, shape.mean)
    assert np.array_equal(again.centres, shape.centres[::-1])


def test_a_set_with_no_weight_leaves_the_mean_alone():
    outlines = [along(bean(bend), np.arange(70) / 70) for bend in (0.6, 1.4)]
    assert outline_error(mean_shape(outlines, weights=[1, 0]).mean, outlines[0]) < 0.004


def test_turned_surfaces_are_matched():
    turns = Rotation.from_rotvec([[0, 0, 0], [1.5, 0, 0], [0, 2, 2]])
    sets = [turn.apply(pebble(count=500, seed=n)) for n, turn in enumerate(turns)]
    shape = mean_shape(sets, centres=70)
    unturned = np.array([t.inv().apply(c) for t, c in zip(turns, shape.centres, strict=True)])
    assert np.linalg.norm(unturned - unturned.mean(axis=0), axis=2).mean() < 2
    assert KDTree(pebble(count=20_000)).query(unturned.mean(axis=0))[0].mean() < 0.7


def test_the_callosum_mean_is_within_the_target(data):
    outlines = [read_points(path) for path in sorted((data / "callosum").glob("*.lpts"))]
    rng, truth = np.random.default_rng(0), procrustes(outlines)
    shape = mean_shape([spoilt(outline, rng, even=False) for outline in outlines])
    assert outline_error(shape.mean, truth) < 0.006
    assert outline_error(truth, shape.mean) < 0.006


def test_overlap_entropy_is_a_gaussians_and_prefers_a_spline_that_can_bend():
    clouds = np.random.default_rng(0).normal(scale=0.3, size=(3, 600, 2))
    assert overlap_entropy(clouds, 0.06) == pytest.approx(np.log(2 * np.pi * np.e * 0.09), abs=0.15)
    sets = [along(bean(bend), np.arange(120) / 120) for bend in (0.3, 1, 1.7)]
    shape = mean_shape(sets, centres=30, regularisation="auto")
    entropies = {trial.regularisation: trial.entropy for trial in shape.trials}
    assert shape.regularisation == min(entropies, key=entropies.get) < max(entropies)


def test_a_boundary_lies_halfway_between_voxels_in_any_plane():
    data = np.zeros((4, 1, 4), np.uint8)
    data[1, 0, 2], data[3, 0, 3] = 5, 6
    coronal = Segmentation(data, np.diag([-2.0, 1, 3, 1]))
    points = in_plane(boundary_points(coronal, [5]), coronal.grid)
    assert sorted(map(tuple, points.round(6))) == [(-3, 6), (-2, 4.5), (-2, 7.5), (-1, 6)]


def test_a_few_landmarks_and_a_flat_set_in_3d_have_a_mean():
    corners = np.array([[0, 0, 1], [10, 0, 1], [11, 4, 1], [0, 7, 1], [4, 12, 1.0]])
    shape = mean_shape([corners, corners[::-1] + 2])
    assert KDTree(shape.mean).query(corners + 1)[0].max() < 0.2
    assert np.allclose(shape.subject_to_mean(0)(corners), corners + 1, atol=0.2)


@pytest.mark.parametrize(
    ("second", "settings", "message"),
    [
        (np.empty((0, 2)), {}, "subject-2 is empty"),
        (np.outer(np.arange(9), [1, 2]), {}, "subject-2 has collinear points"),
        (np.ones((9, 2)), {}, "subject-2 is a single point"),
        (pebble(), {}, "subject-1 is 2D and subject-2 is 3D"),
        (bean() * [1, np.nan], {}, "not finite"),
        (bean(), {"centres": 2}, "number of centres"),
        (bean(), {"regularisation": 0}, "above 0"),
        (bean(), {"region": 3}, "have no regions"),
        (bean(), {"weights": [0, 0]}, "one weight"),
    ],
)
def test_what_has_no_mean_is_named(second, settings, message):
    with pytest.raises(InputError, match=message):
        mean_shape([bean(), second], **settings)
