"""Denoised distances, on points whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from geometries import noisy_cohort, r_squared
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import cdist, pdist
from spirals import segment

from atlasmith.manifold import denoising
from atlasmith.manifold.fit import outlier_limit, projection_distances
from atlasmith.manifold.generative import place_by_geodesics
from atlasmith.manifold.labelling import Classifier, propagate_labels
from atlasmith.manifold.model import DenoisedManifold, learn_denoised, learn_manifold
from atlasmith.manifold.partition import normalised_cut
from atlasmith.manifold.reliability import judge_clusters
from atlasmith.manifold.removal import fit_removal


def denoised(points, **known):
    return learn_denoised(cdist(points, points), **known)


def first_of_each(classes, count):
    labels = np.full(len(classes), -1)
    for class_ in np.unique(classes):
        labels[np.flatnonzero(classes == class_)[:count]] = class_
    return labels


def test_distances_without_noise_are_left_alone():
    points = np.random.default_rng(0).normal(size=(30, 4))
    found = pdist(denoised(points).denoised.points)
    np.testing.assert_allclose(found, pdist(points), atol=1e-5)


def test_denoised_distances_are_nearer_the_truth_than_measured_ones():
    points, truth = noisy_cohort(80, [0.3, 0.25])
    found = pdist(denoised(points).denoised.points)
    assert (
        np.corrcoef(found, pdist(truth))[0, 1]
        > 0.95
        > np.corrcoef(pdist(points), pdist(truth))[0, 1]
    )


def test_a_swiss_roll_unfolds():
    random = np.random.default_rng(0)
    angle, height = random.uniform([1.5 * np.pi, 0], [4.5 * np.pi, 21], (1000, 2)).T
    found = denoised(np.column_stack([angle * np.cos(angle), height, angle * np.sin(angle)]))
    arc = (angle * np.hypot(1, angle) + np.arcsinh(angle)) / 2
    assert r_squared(found.embedding[:, :1], arc) > 0.99
    assert r_squared(found.embedding[:, :2], height) > 0.95


def test_noisy_pictures_of_spiral_segments_unfold():
    random = np.random.default_rng(0)
    planted = random.uniform([5, 1.5], [10, 4], (150, 2))
    pixels = np.array([ndimage.gaussian_filter(segment(*p).data, 2).ravel() for p in planted])
    embedding = denoised(pixels + random.normal(0, 10, pixels.shape)).embedding
    assert r_squared(embedding[:, :1], planted[:, 0]) > 0.95
    assert r_squared(embedding[:, :3], planted[:, 1]) > 0.7


def test_the_map_does_not_jump_where_the_plain_graph_does():
    start, end = (noisy_cohort(30, [0.3, 0.2], seed)[0] for seed in (0, 1))
    path = [start + share * (end - start) for share in np.linspace(0, 0.05, 25)]

    def largest_step(learn):
        maps = np.array([pdist(learn(cdist(p, p)).embedding[:, :2]) for p in path])
        return np.abs(np.diff(maps, axis=0)).max() / maps.mean()

    assert largest_step(learn_denoised) < 0.02 < 0.1 < largest_step(learn_manifold)


def test_new_scans_are_not_pulled_to_the_centre_and_subjects_land_on_themselves():
    points, truth = noisy_cohort(90, [0.25])
    manifold = denoised(points[:30])
    placed = [place_by_geodesics(manifold, row)[0] for row in cdist(points, points[:30])]
    np.testing.assert_allclose(placed[:30], manifold.embedding[:, 0], atol=1e-6)
    own, new = (np.polyfit(truth[r, 0], placed[r], 1)[0] for r in (slice(30), slice(30, None)))
    assert new / own == pytest.approx(1, abs=0.1)


def test_a_lesion_off_the_axes_shows_and_a_misfit_takes_no_axis():
    points, truth = noisy_cohort(40, [0.3])
    points[7, -1] += 3
    manifold = denoised(points, misfits=np.arange(40) == 7)
    assert r_squared(manifold.embedding[:, :1], truth[:, 0]) > 0.9
    distances = projection_distances(manifold)
    assert np.flatnonzero(distances > outlier_limit(distances)).tolist() == [7]


def test_a_large_cohorts_axes_are_the_exact_ones(monkeypatch):
    points = noisy_cohort(150, [0.4, 0.25])[0]
    monkeypatch.setattr(denoising, "_LARGEST_DENSE", 0)
    variances, axes = denoising.principal_axes(cdist(points, points), 20)
    vectors, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(variances[:2], lengths[:2] ** 2, rtol=1e-3)
    np.testing.assert_allclose(np.abs(np.sum(axes * vectors[:, :20], axis=0)[:2]), 1, atol=1e-3)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 3))
def test_any_tiny_cohort_has_a_map_that_can_be_stored(size, distinct, visits):
    points = np.eye(9)[np.arange(size) % distinct]
    manifold = denoised(points, persons=np.arange(size) // visits)
    manifold = DenoisedManifold.from_arrays(manifold.to_arrays())
    assert manifold.embedding.any() == (min(size, distinct) > 1)
    assert np.isfinite(place_by_geodesics(manifold, np.full(size, 2.0))).all()
    labels = np.arange(size) % 3 - (size > 1)
    classifier = Classifier(manifold, labels, manifold.persons)
    assert np.isfinite(classifier.partition().confidence).all()
    assert len(classifier.classes) < 2 or np.isfinite(classifier.axes()).all()


def test_labels_reach_a_weak_axis_and_size_for_new_scans_too():
    points, truth = noisy_cohort(400, [0.4] * 8 + [0.15])
    sizes = np.random.default_rng(5).normal(0, 0.1, 400)
    manifold = denoised(points[:150], sizes=sizes[:150])
    for classes in (truth[:, -1] > 0).astype(int), (sizes > 0).astype(int):
        labels = first_of_each(classes[:150], 35)
        classifier = Classifier(manifold, labels)
        plain = propagate_labels(learn_manifold(manifold.distances), labels)
        found, before = (
            np.mean((p.clusters == classes[:150])[labels < 0])
            for p in (classifier.partition(), plain)
        )
        assert found > max(0.75, before + 0.1)
        new = map(classifier.new_scan, cdist(points[150:], points[:150]), sizes[150:])
        assert np.mean(np.argmax(list(new), axis=1) == classes[150:]) > 0.75


def test_of_those_nine_tenths_sure_nine_tenths_are_right():
    right, sure = [], []
    for seed in range(20):
        points, truth = noisy_cohort(100, [0.3, 0.2], seed)
        blur = np.random.default_rng(seed).normal(0, 0.05 + 0.015 * seed, 100)
        classes = (truth[:, 0] + blur > 0).astype(int)
        labels = first_of_each(classes, 15)
        found = propagate_labels(denoised(points), labels)
        right += list((found.clusters == classes)[labels < 0])
        sure += list(found.confidence[labels < 0])
    assert np.mean(right, where=np.abs(np.subtract(sure, 0.9)) < 0.05) == pytest.approx(
        0.9, abs=0.04
    )
    assert np.mean(right) == pytest.approx(np.mean(sure), abs=0.04)


@pytest.mark.parametrize("denoise", [True, False])
def test_visits_do_not_make_random_labels_look_right(denoise):
    persons, by_person, by_visit = np.repeat(np.arange(20), 4), [], []
    for seed in range(8):
        random = np.random.default_rng(seed)
        points = noisy_cohort(20, [0.2], seed)[0][persons] + random.normal(0, 0.005, (80, 1000))
        manifold = (
            denoised(points, persons=persons) if denoise else learn_manifold(cdist(points, points))
        )
        labels = random.permutation(np.arange(20) % 2)[persons]
        by_person.append(Classifier(manifold, labels, persons).validation().accuracy)
        by_visit.append(Classifier(manifold, labels).validation().accuracy)
    assert np.mean(by_person) < 0.6 < 0.8 < np.mean(by_visit)


def test_a_labelled_person_is_drawn_where_a_fit_without_them_puts_them():
    points, truth = noisy_cohort(40, [0.3, 0.2])
    persons, labels = np.arange(40) // 2, first_of_each((truth[:, 1] > 0).astype(int), 8)
    manifold = denoised(points)
    drawn = Classifier(manifold, labels, persons).axes()[:, 0]
    for person in np.unique(persons[labels >= 0]):
        own = persons == person
        refitted = Classifier(manifold, np.where(own, -1, labels), persons).axes()[:, 0]
        np.testing.assert_allclose(
            drawn[own & (labels >= 0)], refitted[own & (labels >= 0)], atol=0.005
        )


def test_groups_lie_apart_and_recur_and_a_round_cloud_does_neither():
    def judged(points):
        manifold = denoised(points)
        return judge_clusters(manifold, normalised_cut(manifold, 2).clusters, np.arange(40))

    groups = noisy_cohort(40, [0.1])[0]
    groups[:15, -1] += 1
    assert vars(judged(groups)) == {"continuum": False, "recurred": 20, "draws": 20}
    cloud = judged(noisy_cohort(40, [0.01] * 5)[0])
    assert cloud.continuum
    assert cloud.recurred < 12


@given(st.integers(0, 1000))
def test_removal_gives_the_distances_of_least_squares_residuals(seed):
    random = np.random.default_rng(seed)
    design = np.column_stack([np.eye(3)[np.arange(31) % 3], random.normal(50, 20, 31)])
    points = random.normal(size=(31, 5)) + design @ random.normal(size=(4, 5))
    residuals = points - design @ np.linalg.lstsq(design[:30], points[:30])[0]
    measured, wanted = cdist(points, points[:30]), cdist(residuals, residuals[:30])
    removal = fit_removal(measured[:30], design[:30])
    np.testing.assert_allclose(removal.cohort(measured[:30]), wanted[:30], atol=1e-4)
    np.testing.assert_allclose(removal.new_scan(measured[30], design[30]), wanted[30], atol=1e-4)


def test_a_removed_site_is_at_chance_and_new_scans_are_no_farther_than_subjects():
    points, truth = noisy_cohort(120, [0.3])
    sites = np.arange(120) % 4
    points[:, -4:] += np.eye(4)[sites]
    measured = cdist(points, points[:60])
    removal = fit_removal(measured[:60], np.eye(4)[sites[:60]])
    before = denoised(points[:60])
    after = replace(before, distances=removal.cohort(measured[:60])).among(np.arange(60))
    assert Classifier(before, sites[:60]).validation().accuracy == 1
    assert Classifier(after, sites[:60]).validation().accuracy < 0.35
    assert r_squared(after.embedding[:, :1], truth[:60, 0]) > 0.85
    usual = np.median(after.distances)
    for rows in np.eye(4)[sites[60:]], map(removal.estimate, measured[60:]):
        new = list(map(removal.new_scan, measured[60:], rows))
        assert np.median(new) == pytest.approx(usual, rel=0.015)
