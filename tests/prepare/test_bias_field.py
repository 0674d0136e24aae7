import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from phantoms import phantom
from scipy import ndimage

from atlasmith import Image, read_image
from atlasmith.prepare.bias_field import bias_field

CONTRASTS = {"T1": [0, 60, 100, 20, 75], "T2": [0, 90, 60, 200, 80]}
_, REGIONS = phantom(3, 56)
BRAIN = REGIONS.data > 0


def shaded(contrast, coil):
    """The phantom under a coil at `coil`, in mm, and the true field's logarithm."""
    points = REGIONS.grid.to_world(np.moveaxis(np.indices(REGIONS.shape), 0, -1))
    field = -np.log(60**2 + ((points - coil) ** 2).sum(axis=-1)) / 2
    field -= field[BRAIN].mean()
    noise = np.random.default_rng(0).normal(0, 2, BRAIN.shape)
    data = np.array(CONTRASTS[contrast])[REGIONS.data] * np.exp(field) + noise
    return Image(data, REGIONS.affine), field


@settings(max_examples=5)
@given(st.sampled_from(list(CONTRASTS)), st.floats(0, 6.3), st.floats(-60, 60))
def test_a_planted_field_is_recovered_in_any_contrast(contrast, angle, height):
    image, true = shaded(contrast, [90 * np.cos(angle), 90 * np.sin(angle), height])
    field = bias_field(image, BRAIN)
    found = np.log(field)
    assert field.dtype == np.float32
    assert abs(found[BRAIN].mean()) < 1e-4
    assert true[BRAIN].std() > 0.1 > 5 * (found - true)[BRAIN].std()
    assert true[BRAIN].min() - 0.2 < found.min() < found.max() < true[BRAIN].max() + 0.2


def test_anatomy_is_not_taken_for_bias():
    image, regions = phantom(3, 56, ventricle=2.2)
    assert np.log(bias_field(image, regions.data > 0))[regions.data > 0].std() < 0.01


@pytest.mark.parametrize("value", [0, -5, 7, np.nan])
def test_a_featureless_image_has_a_flat_field(value):
    image = Image(np.full(BRAIN.shape, value, np.float32), REGIONS.affine)
    assert np.allclose(bias_field(image, BRAIN), 1, atol=0.01)
    assert (bias_field(image, np.zeros_like(BRAIN)) == 1).all()


def test_white_matter_of_a_raw_head_becomes_even_from_stem_to_vertex(data):
    image = read_image(data / "ixi-heads/T1/IXI013-HH-1212_T1.nii.gz")
    regions = read_image(data / "ixi-heads/DLMUSE/IXI013-HH-1212_T1_DLMUSE.nii.gz").data
    corrected = image.data / bias_field(image, regions > 0)
    parts = [ndimage.binary_erosion(regions == id) for id in (35, 40, 81, 83, 85, 87)]
    before, after = ([np.median(d[part]) for part in parts] for d in (image.data, corrected))
    assert max(before) / min(before) > 1.15
    assert max(after) / min(after) < 1.05
