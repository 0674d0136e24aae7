import numpy as np

from atlasmith.core.geometry.sampling import widen


def test_every_half_widens_as_numpy_widens_it_whatever_the_layout():
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16).reshape(16, 64, 64)
    halves.flags.writeable = False
    for data in (halves, halves.T, halves[::-2, 3:]):
        with np.errstate(invalid="ignore"):
            np.testing.assert_array_equal(widen(data), data.astype(np.float32), strict=True)
