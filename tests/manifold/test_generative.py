import numpy as np
import pytest
from geometries import blobs, manifold_of, r_squared, rolled_sheet
from scipy import stats
from scipy.spatial.distance import cdist

from atlasmith.core.errors import InputError
from atlasmith.manifold.fit import density_map, judge_fit, left_out_distances
from atlasmith.manifold.generative import (
    Kernel,
    covariate_weights,
    distance_to_mean,
    place_by_geodesics,
    place_by_regression,
    vote,
)


def test_a_subject_placed_again_lands_on_itself():
    points, truth = blobs([40, 40], gap=4)
    manifold = manifold_of(points)
    for subject in (0, 17, 79):
        distances = manifold.distances[subject]
        found = place_by_geodesics(manifold, distances)
        np.testing.assert_allclose(found, manifold.embedding[subject], atol=1e-6)
        assert vote(distances, truth, np.full(80, 0.9), 10) == (truth[subject], pytest.approx(0.9))


def test_geodesics_place_new_scans_at_full_scale_where_regression_shrinks_them():
    points, flat = rolled_sheet(300, noise=0.1)
    manifold, distances = manifold_of(points[:250]), cdist(points[250:], points[:250])
    slope = np.polyfit(flat[:250, 0], manifold.embedding[:, 0], 1)[0]
    by_geodesics, by_regression = (
        np.polyfit(flat[250:, 0], [place(manifold, row)[0] for row in distances], 1)[0] / slope
        for place in (place_by_geodesics, place_by_regression)
    )
    assert by_geodesics == pytest.approx(1, abs=0.05)
    assert by_regression < by_geodesics - 0.05


def test_the_distance_to_a_weighted_mean_follows_from_distances_alone():
    points, weights = blobs([21])[0], np.random.default_rng(1).dirichlet(np.ones(20))
    between = cdist(points, points)
    found = distance_to_mean(between[:20, :20], between[20, :20], weights)
    assert found == pytest.approx(np.linalg.norm(points[20] - weights @ points[:20]))


def test_the_kernel_knows_its_mode_its_median_and_what_is_far():
    points = blobs([150, 50], gap=10)[0][:, :2]
    kernel = Kernel(points)
    assert np.linalg.norm(kernel.mode() - [10, 0]) < 0.8
    offsets = points - kernel.median()
    assert np.linalg.norm((offsets / np.linalg.norm(offsets, axis=1)[:, None]).mean(0)) < 0.01
    assert not kernel.is_far(points[3])
    assert kernel.is_far(np.array([5, 5]))
    assert kernel.weights(np.array([1e6, 0])).argmax() == points[:, 0].argmax()


def test_covariate_weights_centre_on_the_value_or_on_the_nearest_end():
    ages = np.linspace(20, 90, 141)[:, None]
    assert covariate_weights(ages, np.array([60])) @ ages == pytest.approx([60], abs=0.01)
    assert covariate_weights(ages, np.array([300])) @ ages == pytest.approx([90], abs=1)


def test_a_bent_sheet_has_two_dimensions_where_pca_needs_three():
    fit = judge_fit(manifold_of(rolled_sheet(250, noise=0.01)[0] * np.r_[1, 1, 2, [1] * 27]))
    assert fit.suggested_dimension == 2
    assert fit.isomap_residual[1] < 0.01 < fit.pca_residual[1]
    assert fit.projection_error[1] < 0.5 * fit.pca_error[1]


def test_pcas_left_out_error_is_that_of_refitting_scikit_learn():
    from sklearn.decomposition import PCA

    points = rolled_sheet(30, noise=0.2)[0]
    errors = []
    for subject, point in enumerate(points):
        model = PCA(3).fit(np.delete(points, subject, axis=0))
        errors.append(np.linalg.norm(model.inverse_transform(model.transform([point])) - point))
    unit = np.sort(cdist(points, points))[:, 1].mean()
    assert judge_fit(manifold_of(points)).pca_error[2] == pytest.approx(np.mean(errors) / unit)


def test_keeping_the_coordinates_gives_nearly_the_error_of_refitting():
    manifold, some = manifold_of(rolled_sheet(150, noise=0.1)[0]), np.arange(20)
    kept, refitted = (left_out_distances(manifold, some, [2], refit).mean() for refit in (0, 1))
    assert kept == pytest.approx(refitted, rel=0.02)


def test_a_point_off_the_sheet_and_one_beyond_its_end_are_the_outliers():
    points = rolled_sheet(200, noise=0.05)[0]
    points[0, 20] += 1.5
    points[1, 2] += 5
    fit = judge_fit(manifold_of(points))
    assert fit.distance_outliers[:2].all()
    assert fit.density_outliers[1]
    assert (fit.distance_outliers | fit.density_outliers)[2:].mean() < 0.03


def test_three_subjects_are_too_few_to_judge():
    with pytest.raises(InputError, match="at least 4"):
        judge_fit(manifold_of(np.eye(3)))


def test_the_density_is_that_of_the_cloud_and_its_contours_hold_their_shares():
    points = np.random.default_rng(0).normal(size=(3000, 2)) * [3, 1]
    found = density_map(points)
    true = np.outer(stats.norm(0, 3).pdf(found.x), stats.norm.pdf(found.y))
    assert r_squared(found.values.ravel(), true.ravel()) > 0.98
    np.testing.assert_allclose(found.levels / true.max(), [0.05, 0.25, 0.5, 0.75], atol=0.07)
