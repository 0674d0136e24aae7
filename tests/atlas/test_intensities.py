import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atlasmith.core.geometry import labelspace
from atlasmith.core.image import Segmentation
from atlasmith.regions.segment import given_intensities

RADII = np.linalg.norm(np.moveaxis(np.indices((48, 48, 1)), 0, -1) - [23.5, 23.5, 0], axis=-1)


def rings(inner):
    return Segmentation(np.select([inner > RADII, RADII < 21], [7, 3], 0), np.eye(4))


def prior():
    """Its inner disc ends between 8 and 12 voxels from the centre, most likely at 10."""
    here = np.indices(RADII.shape)
    return labelspace.average([(rings(r), here, 1.0) for r in (8, 9, 10, 11, 12)], rings(8).grid)


@pytest.mark.parametrize("brightness", [(0.3, 1.0), (1.0, 0.3)])
@pytest.mark.parametrize("inner", [9, 11])
def test_a_border_moves_to_the_scans_own_in_any_contrast(inner, brightness):
    truth = rings(inner).data
    scan = np.select([truth == 7, truth == 3], brightness, 0)
    scan = scan + np.random.default_rng(0).normal(0, 0.02, scan.shape)
    assert (prior().most_likely().data != truth).sum() > 50
    assert (given_intensities(prior(), scan).most_likely().data == truth).all()


@given(st.integers(0, 2**16))
def test_noise_leaves_probabilities_and_moves_nothing_that_is_certain(seed):
    scan = np.random.default_rng(seed).normal(size=RADII.shape)
    posterior = given_intensities(prior(), scan)
    assert posterior.of(7).data + posterior.of(3).data == pytest.approx(
        1.0 * (RADII < 21), abs=1e-5
    )
    assert posterior.of(7).data[RADII < 8] == pytest.approx(1, abs=1e-5)
