import numpy as np
import pytest
from scipy.linalg import helmert
from shape_cohorts import blobs
from sklearn.decomposition import PCA

from atlasmith.shapes.modes import principal_modes
from atlasmith.shapes.segmentations.labelmodel import label_model
from atlasmith.shapes.segmentations.representations import NAMES, compare

SUBJECTS = [blobs(2, core, 36) for core in np.linspace(0.6, 1.3, 8)]


def test_modes_from_inner_products_are_scikit_learns():
    vectors = np.random.default_rng(0).normal(size=(7, 30)) + 5
    modes, expected = principal_modes(vectors @ vectors.T), PCA(6, whiten=True).fit(vectors)
    assert np.allclose(modes.variances, expected.explained_variance_)
    assert np.allclose(np.abs(modes.scores), np.abs(expected.transform(vectors)))
    assert np.allclose(modes.mixture(modes.scores) @ vectors, vectors)


def test_the_label_model_is_the_pca_of_the_simplex_coordinates():
    vertices = helmert(4).T / np.sqrt(2)  # of a regular simplex with unit edges
    points = [vertices[np.searchsorted([0, 1, 2, 7], s.data)].ravel() for s in SUBJECTS]
    model = label_model(SUBJECTS)
    assert np.allclose(model.modes.variances, PCA(7).fit(points).explained_variance_)
    for index, scores in enumerate(model.modes.scores):
        assert (model.shape(scores).data == model.subject(index).data).all()
    low, mean, high = (np.count_nonzero(model.shape([s]).data == 2) for s in (-1.5, 0, 1.5))
    assert min(low, high) < mean < max(low, high)
    assert label_model(SUBJECTS, regions=[2]).shape().regions.tolist() == [2]


def test_a_subject_with_a_twin_is_described_exactly_and_one_without_is_not():
    qualities = compare([*SUBJECTS[:3], *SUBJECTS[:3], SUBJECTS[-1]], [2]).qualities
    assert tuple(qualities) == NAMES
    for quality in qualities.values():
        assert quality.compactness[-1] == pytest.approx(1)
        assert quality.dice[:6].min() > 0.9
        assert quality.dice[6] < 1
        assert 0.5 < quality.specificity.min() <= quality.specificity.max() <= 1
    assert qualities["label space"].dice[:6].min() == 1
    # Mixtures of indicators cannot reach beyond the largest of the others.
    largest, alone = (np.count_nonzero(SUBJECTS[n].data == 2) for n in (2, -1))
    assert qualities["label space"].dice[6] == pytest.approx(2 * largest / (largest + alone))
