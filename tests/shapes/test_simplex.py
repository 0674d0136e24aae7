import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import pdist

from atlasmith.geometry.grids import regrid
from atlasmith.image import Segmentation
from atlasmith.shapes.segmentations import simplex

STRIPES = Segmentation(np.tile(np.repeat([5, 7, 3], 9), (12, 1)), np.diag([1, 2, 1, 1]))


@given(st.integers(2, 40))
def test_all_regions_are_equally_far_apart_and_probabilities_come_back(count):
    assert np.allclose(pdist(simplex.vertices(count)), 1)
    mixtures = np.random.default_rng(count).dirichlet(np.ones(count), 5)
    points = simplex.to_label_space(mixtures)
    assert points.shape == (5, count - 1)
    assert np.allclose(simplex.to_probabilities(points), mixtures)
    assert np.allclose(pdist(points) ** 2, pdist(mixtures) ** 2 / 2)


def test_smoothing_is_a_gaussian_of_each_indicator_and_invents_no_region():
    smooth = simplex.smooth(STRIPES, 4.0)
    for region in (3, 5, 7):
        indicator = (STRIPES.data == region).astype(float)
        expected = ndimage.gaussian_filter(indicator, (4, 2, 0), mode="nearest", truncate=3)
        assert np.allclose(smooth.of(region).data, expected, atol=1e-4)
    assert (smooth.most_likely().data == STRIPES.data).all()


def test_resizing_keeps_the_stripes_and_drops_what_is_too_thin():
    data = STRIPES.data.copy()
    data[:, 4] = 9
    small = simplex.resize(Segmentation(data, STRIPES.affine), regrid(STRIPES.grid, 3))
    assert (small.data[:, :, 0] == np.repeat([5, 7, 3], 3)).all()
