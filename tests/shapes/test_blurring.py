import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.labelspace import average
from atlasmith.core.image import Segmentation
from atlasmith.shapes.segmentations.descent import blurred_regions

STRIPES = Segmentation(np.tile(np.repeat([5, 7, 3], 9), (12, 1)), np.diag([1, 2, 1, 1]))


def test_smoothing_is_a_gaussian_of_each_indicator_and_invents_no_region():
    sharp = average([(STRIPES, np.indices(STRIPES.shape), 1.0)], STRIPES.grid)
    smooth = np.zeros((3, *STRIPES.shape))
    for code, corner, _, blurred in blurred_regions(sharp, 4.0):
        smooth[code - 1][tuple(map(slice, corner, corner + blurred.shape))] = blurred
    for region, found in zip((3, 5, 7), smooth, strict=True):
        indicator = (STRIPES.data == region).astype(float)
        expected = ndimage.gaussian_filter(indicator, (4, 2, 0), mode="nearest", truncate=3)
        assert np.allclose(found, expected, atol=1e-4)
    assert (sharp.regions[smooth.argmax(axis=0)] == STRIPES.data).all()
