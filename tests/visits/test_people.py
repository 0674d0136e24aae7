"""The map of persons, on points whose distances are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from atlasmith.atlas.localize import localize
from atlasmith.manifold.generative import place_by_geodesics
from atlasmith.manifold.labelling import Classifier
from atlasmith.manifold.model import learn_denoised, learn_manifold
from atlasmith.manifold.partition import normalised_cut, split
from atlasmith.manifold.people import Joined, Visits, learn_joined


def cohort(count, seed=0):
    """Two groups along a line, each point with a pattern of its own."""
    random = np.random.default_rng(seed)
    points = random.normal(0, 0.1, (count, 60))
    points[:, 0] += 6 * (np.arange(count) % 2) + random.normal(0, 0.7, count)
    return points


def distances(points):
    return cdist(points, points).astype(np.float32)


def joined(points, persons, denoised=True, doubted=()):
    size, measured = len(points), distances(points)
    visits = Visits.of(measured, np.array(persons), np.arange(size), np.isin(range(size), doubted))
    denoising = (np.zeros(size), np.zeros(size, bool)) if denoised else None
    return Joined.from_arrays(learn_joined(measured, 5, visits, denoising).to_arrays())


@given(st.integers(0, 1000), st.integers(1, 9), st.booleans())
def test_a_person_lies_at_the_mean_of_their_visits(seed, people, denoised):
    random = np.random.default_rng(seed)
    persons = np.r_[np.arange(people), random.integers(0, people, 6)]
    points = random.normal(size=(len(persons), 20))
    means = np.array([points[persons == person].mean(axis=0) for person in range(people)])
    model = joined(points, persons, denoised)
    assert model.people.distances == pytest.approx(distances(means), abs=1e-3)
    weights = localize(model, np.arange(len(persons))).weights
    assert weights.sum() == pytest.approx(1)
    assert len(normalised_cut(model, 2).clusters) == len(persons)


@pytest.mark.parametrize("denoised", [True, False])
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-4), (0.003, 0.02)])
def test_ten_copies_change_neither_the_map_nor_the_clusters_nor_the_weights(
    denoised, noise, tolerance
):
    points = cohort(24)
    alone = (learn_denoised if denoised else learn_manifold)(distances(points), 5)
    copies = points[3] + np.random.default_rng(1).normal(0, noise, (10, 60))
    persons = np.r_[np.arange(24), [3] * 10]
    model = joined(np.vstack([points, copies]), persons, denoised)
    assert model.embedding[:, 0] == pytest.approx(alone.embedding[persons, 0], abs=10 * tolerance)
    clusters = normalised_cut(alone).clusters
    assert (normalised_cut(model).clusters == clusters[persons]).all()
    own, members = np.flatnonzero(clusters == clusters[3]), clusters[persons] == clusters[3]
    weights = np.bincount(persons[members], localize(model, np.flatnonzero(members)).weights)
    assert weights[own] == pytest.approx(localize(alone, own).weights, abs=tolerance)
    assert (split(model, np.flatnonzero(members)).clusters[:12] == split(alone, own).clusters).all()


def test_a_label_on_ten_copies_counts_as_one():
    points, labels = cohort(24), np.r_[0, 1, 1, 0, 0, 1, [-1] * 18]
    persons = np.r_[np.arange(24), [3] * 10]
    alone = Classifier(learn_denoised(distances(points), 5), labels)
    copied = Classifier(joined(points[persons], persons), labels[persons], persons)
    expected = alone.partition().confidence[persons]
    assert copied.partition().confidence == pytest.approx(expected, abs=1e-3)
    assert copied.validation() == alone.validation()


def test_copies_divide_one_visits_share_and_a_doubted_visit_has_none():
    points = cohort(6)[[0, 1, 1, 1, 2, 3, 4, 5]]
    visits = joined(points, [0, 0, 0, 0, 0, 1, 2, 3], doubted=[4, 5]).visits
    assert visits.shares() == pytest.approx([1 / 2, 1 / 6, 1 / 6, 1 / 6, 0, 1, 1, 1])
    assert visits.shares(np.array([1, 2, 5])) == pytest.approx([1 / 2, 1 / 2, 1])
    assert visits.shares(np.array([4])) == pytest.approx([1])


def test_a_person_who_changes_much_has_visits_in_both_clusters():
    points = cohort(24)
    later = points[0] + np.eye(60)[0] * 6
    model = joined(np.vstack([points, later]), [*range(24), 0])
    clusters = normalised_cut(model, 2).clusters
    assert clusters[0] == clusters[2] != clusters[1] == clusters[24]
    assert abs(model.embedding[24, 0] - model.embedding[0, 0]) == pytest.approx(6, abs=1.5)
    for row in (0, 5, 24):
        again = place_by_geodesics(model, model.distances[row])
        assert again == pytest.approx(model.embedding[row], abs=1e-3)
