import numpy as np
import pytest
from geometries import blobs, manifold_of, rolled_sheet
from hypothesis import given
from hypothesis import strategies as st

from atlasmith.core.errors import InputError
from atlasmith.manifold.labelling import Classifier, Validation, next_to_label, propagate_labels
from atlasmith.manifold.partition import normalised_cut, split


def same_groups(first, second):
    return np.array_equal(first[:, None] == first, second[:, None] == second)


def labelled(truth, subjects):
    labels = np.full(len(truth), -1)
    labels[subjects] = truth[subjects]
    return labels


@pytest.mark.parametrize("sizes", [[40, 25], [30, 50, 20], [25, 25, 40, 15, 30]])
def test_auto_finds_the_planted_clouds(sizes):
    points, truth = blobs(sizes)
    found = normalised_cut(manifold_of(points))
    assert same_groups(found.clusters, truth)
    assert found.confidence.min() > 0.9


def test_the_cut_follows_two_rings_that_no_straight_line_parts():
    angles = np.linspace(0, 2 * np.pi, 80, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    found = normalised_cut(manifold_of(np.concatenate([ring, 3 * ring]), 5), 2)
    assert same_groups(found.clusters, np.repeat([0, 1], 80))


def test_one_wild_outlier_does_not_take_a_cluster():
    points, truth = blobs([40, 40], gap=6)
    found = normalised_cut(manifold_of(np.vstack([points, np.full(8, -500.0)])), 2)
    assert same_groups(found.clusters[:80], truth)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 4))
def test_no_cluster_is_empty_even_among_duplicates(size, count, distinct):
    manifold = manifold_of(np.arange(size)[:, None] % distinct)
    if count > size:
        with pytest.raises(InputError, match=f"{count} clusters .* {size} subjects"):
            normalised_cut(manifold, count)
    else:
        assert set(normalised_cut(manifold, count).clusters) == set(range(count))


def test_splitting_parts_two_merged_clouds():
    points, truth = blobs([30, 20, 25])
    members = np.flatnonzero(truth != 1)[::-1]
    assert same_groups(split(manifold_of(points), members).clusters, truth[members])


@pytest.mark.parametrize(
    "subjects", [[0, 150, 270], [*range(60), 150, 270]], ids=["one each", "very uneven"]
)
def test_labels_reach_their_own_clouds_and_a_small_corner(subjects):
    points, truth = blobs([150, 120, 14], gap=7)
    found = propagate_labels(manifold_of(points), labelled(2 * truth + 1, subjects))
    for cloud in range(3):
        assert np.mean(found.clusters[truth == cloud] == 2 * cloud + 1) > 0.9


def test_a_class_in_the_corner_of_one_sheet_stays_there():
    points, flat = rolled_sheet(400)
    truth = ((flat[:, 0] < 0.9) & (flat[:, 1] < 0.7)).astype(int)
    subjects = [*np.flatnonzero(truth)[:4], *np.flatnonzero(truth == 0)[:40]]
    found = propagate_labels(manifold_of(points), labelled(truth, subjects)).clusters
    assert found[truth == 1].mean() > 0.8
    assert found[truth == 0].mean() < 0.08


def test_confidence_is_lowest_at_the_boundary():
    points, flat = rolled_sheet(300)
    truth = (flat[:, 0] > 2.25).astype(int)
    found = propagate_labels(manifold_of(points), labelled(truth, np.arange(30)))
    gap = np.abs(flat[30:, 0] - 2.25)
    assert found.confidence[30:][gap < 0.2].mean() < 0.8 < found.confidence[30:][gap > 1].min()


@given(st.integers(0, 1000), st.integers(2, 40))
def test_a_labelled_subject_keeps_even_a_senseless_label(seed, size):
    labels = np.random.default_rng(seed).integers(-1, 4, size)
    labels[0] = 2
    found = propagate_labels(manifold_of(blobs([size], seed=seed)[0]), labels)
    assert (found.clusters == labels)[labels >= 0].all()
    assert set(found.clusters) == set(labels) - {-1}
    assert ((found.confidence > 0) & (found.confidence <= 1)).all()


def test_held_out_accuracy_counts_the_wrong_labels():
    points, truth = blobs([50, 50])
    manifold, labels = manifold_of(points), labelled(truth, np.arange(0, 100, 5))
    assert Classifier(manifold, labels).validation() == Validation(20, 20)
    labels[[0, 50]] = 1, 0
    assert Classifier(manifold, labels).validation() == Validation(18, 20)
    assert Classifier(manifold, labelled(truth, [0, 50])).validation() is None


def test_the_next_to_label_is_in_the_cloud_that_has_none():
    points, truth = blobs([40, 40, 40])
    manifold, labels = manifold_of(points), labelled(truth, [0, 1, 40, 41])
    first = next_to_label(manifold, labels)
    assert truth[first] == 2
    assert next_to_label(manifold, labels, skip=np.array([first])) != first
    assert next_to_label(manifold, truth) is None
