import numpy as np
import pytest
from geometries import blobs, manifold_of, r_squared, rolled_sheet
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.distance import cdist

from atlasmith.manifold import distances as module
from atlasmith.manifold.distances import nearest, pairwise, shortlist, with_measured_pairs
from atlasmith.manifold.embedding import isomap, laplacian_spectrum, principal_coordinates
from atlasmith.manifold.graph import neighbour_graph, subgraph
from atlasmith.manifold.model import Manifold


def test_blocked_distances_are_scipys_even_far_from_the_origin(monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_VALUES", 7 * 50)
    features = (np.random.default_rng(0).normal(size=(23, 50)) + 1e4).astype(np.float32)
    features[20] = features[3]
    found = pairwise(list(features))
    np.testing.assert_allclose(found, cdist(features, features), rtol=1e-5)
    assert found[3, 20] == 0
    assert (found == found.T).all()


@given(st.permutations(range(20)), st.integers(1, 20), st.integers(2, 20))
def test_known_distances_are_kept_and_only_the_new_are_measured(order, earlier, now):
    everyone = np.random.default_rng(0).normal(size=(20, 9))
    chosen = np.array(order[:now])
    old = chosen < earlier
    doubled = 2 * cdist(everyone[:earlier], everyone[:earlier])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_BLOCK_VALUES", 3 * 9)
        found = pairwise(everyone[chosen], (doubled, np.where(old, chosen, -1)))
    expected = cdist(everyone[chosen], everyone[chosen]) * (1 + np.outer(old, old))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_pieces_are_joined_by_their_shortest_edges():
    line = np.array([0, 1, 2, 10, 11, 12, 30, 31.0])[:, None]
    graph = neighbour_graph(cdist(line, line), 1)
    np.testing.assert_allclose(graph.geodesics(), cdist(line, line))


def test_a_subgraph_with_no_edges_of_its_own_is_joined():
    line = np.arange(12.0)[:, None]
    members = np.array([9, 0, 4])
    graph = subgraph(
        neighbour_graph(cdist(line, line), 2), lambda a, b: cdist(line[a], line[b]), members
    )
    np.testing.assert_allclose(graph.geodesics(), cdist(line[members], line[members]))


def test_isomap_unrolls_a_sheet_as_scikit_learn_does():
    from sklearn.manifold import Isomap

    points, flat = rolled_sheet(300)
    ours = manifold_of(points).embedding
    theirs = Isomap(n_neighbors=10, n_components=3).fit_transform(points)
    np.testing.assert_allclose(np.abs(ours[:, :3]), np.abs(theirs), atol=1e-5)
    assert r_squared(ours[:, :1], flat[:, 0]) > 0.99


def test_landmarks_give_nearly_the_exact_embedding():
    manifold = manifold_of(rolled_sheet(400)[0])
    exact, quick = manifold.embedding[:, :2], isomap(manifold.graph, 80).coordinates[:, :2]
    assert np.abs(np.abs(exact) - np.abs(quick)).mean() < 0.02 * exact.std()


def test_dense_and_sparse_eigenvectors_solve_the_generalised_problem():
    graph = manifold_of(rolled_sheet(260)[0]).graph
    similarity = graph.matrix(np.exp(-((graph.lengths / 0.4) ** 2))).toarray()
    degree = np.diag(similarity.sum(axis=1))
    values, vectors = linalg.eigh(degree - similarity, degree)
    for largest_dense in (0, 1000):
        spectrum = laplacian_spectrum(graph, 0.4, largest_dense)
        np.testing.assert_allclose(spectrum.values, values[:100], atol=1e-7)
        wanted = np.abs(vectors[:, :6]) * np.sqrt(degree.sum())
        np.testing.assert_allclose(np.abs(spectrum.vectors[:, :6]), wanted, atol=1e-5)


def test_principal_coordinates_are_the_singular_vectors():
    points = blobs([20, 30])[0]
    left, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    found = principal_coordinates(cdist(points, points))
    np.testing.assert_allclose(np.abs(found[:, :8]), np.abs(left * sizes), atol=1e-6)


@given(st.integers(0, 1000), st.integers(6, 60))
def test_the_embedding_does_not_flip_when_the_subjects_are_shuffled(seed, count):
    points = rolled_sheet(count, seed, noise=0.05)[0]
    order = np.random.default_rng(seed).permutation(count)
    first, second = manifold_of(points), manifold_of(points[order])
    np.testing.assert_allclose(second.embedding[:, :2], first.embedding[order, :2], atol=1e-6)
    np.testing.assert_allclose(second.eigenmap[:, :2], first.eigenmap[order, :2], atol=1e-6)


@pytest.mark.parametrize("line", [[0], [0, 4], [0, 1, 5], [2, 2, 2], [0, 0, 3, 3]])
def test_tiny_and_duplicated_cohorts_keep_their_distances_in_ten_coordinates(line):
    points = np.array(line, float)[:, None]
    manifold = Manifold.from_arrays(manifold_of(points).to_arrays())
    assert manifold.embedding.shape == manifold.eigenmap.shape == (len(line), 10)
    found = cdist(manifold.embedding, manifold.embedding)
    np.testing.assert_allclose(found, cdist(points, points), atol=1e-6)


def test_only_measured_pairs_become_neighbours():
    points = blobs([60])[0]
    true, cheap = cdist(points, points), 7 * cdist(points[:, :5], points[:, :5])
    pairs = shortlist(cheap, 12)
    merged = with_measured_pairs(cheap, pairs, true[tuple(pairs.T)])
    rows, found = np.arange(60)[:, None], nearest(merged, 10)
    np.testing.assert_allclose(merged[rows, found], true[rows, found], rtol=1e-6)
    every = shortlist(cheap)
    merged = with_measured_pairs(cheap, every, true[tuple(every.T)])
    np.testing.assert_allclose(merged, true, rtol=1e-6)
