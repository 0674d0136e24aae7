import itertools

import numpy as np
import pytest
from geometries import blobs, manifold_of, rolled_sheet
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, linprog, minimize

from atlasmith.atlas.localize import atlas_weights, distances_to_centre, heaviest, localize


def whole_programme(geodesics):
    """Every constraint of Xie's equation 9, as rows with `rows @ a >= bounds`."""
    unit, rows, bounds = np.eye(len(geodesics)), [], []
    for i, j in itertools.combinations(range(len(geodesics)), 2):
        rows += [unit[i] + unit[j], unit[i] - unit[j], unit[j] - unit[i]]
        bounds += [geodesics[i, j], -geodesics[i, j], -geodesics[i, j]]
    return np.vstack([rows, unit]), np.concatenate([bounds, np.zeros(len(unit))])


@given(st.integers(0, 1000), st.integers(3, 18))
def test_the_mean_agrees_with_the_whole_programme(seed, size):
    geodesics = manifold_of(blobs([size], seed=seed)[0], 4).graph.geodesics()
    rows, bounds = whole_programme(geodesics)
    direct = minimize(
        lambda a: a @ a,
        geodesics.max(axis=1),
        jac=lambda a: 2 * a,
        constraints=LinearConstraint(rows, bounds),
        method="SLSQP",
    )
    np.testing.assert_allclose(distances_to_centre(geodesics), direct.x, atol=0.01 * bounds.max())


@given(st.integers(0, 1000), st.integers(3, 40))
def test_the_median_agrees_with_the_whole_programme(seed, size):
    geodesics = manifold_of(blobs([size], seed=seed)[0], 4).graph.geodesics()
    rows, bounds = whole_programme(geodesics)
    found = distances_to_centre(geodesics, "median")
    assert found.sum() == pytest.approx(linprog(np.ones(size), -rows, -bounds).fun, rel=2e-3)
    assert (rows @ found - bounds).min() > -5e-3 * geodesics.mean()


@pytest.mark.parametrize(("center", "average"), [("mean", np.mean), ("median", np.median)])
@pytest.mark.parametrize("shape", ["line", "arc"])
def test_the_centre_of_a_curve_is_the_average_of_arc_length(shape, center, average):
    along = 5 * np.linspace(0, 1, 61) ** 2
    points = along[:, None] if shape == "line" else np.column_stack([np.cos(along), np.sin(along)])
    found = localize(manifold_of(points, 2), np.arange(61), center)
    np.testing.assert_allclose(found.distances, np.abs(along - average(along)), atol=0.03)
    assert found.weights.argmax() == np.abs(along - average(along)).argmin()


def test_landmarks_find_the_same_centre():
    manifold = manifold_of(rolled_sheet(300, noise=0.03)[0])
    exact = localize(manifold, np.arange(300), most_landmarks=300)
    quick = localize(manifold, np.arange(300), most_landmarks=100)
    assert np.abs(quick.distances - exact.distances).mean() < 0.1 * exact.distances.mean()


@pytest.mark.parametrize(
    ("members", "weights"), [([4], [1]), ([0, 4], [0.5, 0.5]), ([1, 2, 3], [1 / 3] * 3)]
)
def test_clusters_of_one_of_two_and_of_duplicates_share_equally(members, weights):
    manifold = manifold_of(np.array([[0], [1], [1], [1], [5.0]]))
    np.testing.assert_allclose(localize(manifold, np.array(members)).weights, weights)


def test_weights_are_gaussian_and_stop_at_95_percent():
    kept = np.exp([-1, 0, -1 / 4, -9 / 4])
    found = atlas_weights(np.array([2, 0, 1, 3, 4, 9.0]), neighbours=3)
    np.testing.assert_allclose(found, [*kept / kept.sum(), 0, 0])


def test_tied_subjects_are_kept_together():
    np.testing.assert_allclose(heaviest(np.ones(50)), 1 / 50)
