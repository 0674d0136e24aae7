"""What older releases of our libraries lack. `packaging/check_lowest.py` runs these on them."""

import gzip
import struct

import h5py
import nibabel
import nibabel.testing
import numpy as np

from atlasmith import read_image


def test_an_mgz_of_unsigned_shorts_is_read(tmp_path):
    values = np.arange(60_000, 60_024, dtype=np.uint16).reshape(2, 3, 4)
    whole = bytearray(nibabel.MGHImage(values.view(np.int16), np.eye(4)).to_bytes())
    struct.pack_into(">i", whole, 20, 10)  # FreeSurfer's MRI_USHRT
    (tmp_path / "a.mgz").write_bytes(gzip.compress(whole))
    assert (read_image(tmp_path / "a.mgz").data == values).all()


def test_minc_2_is_read():
    path = nibabel.testing.data_path / "minc2_1_scale.mnc"
    assert h5py.is_hdf5(path)
    np.testing.assert_allclose(read_image(path).data, nibabel.load(path).get_fdata(), rtol=1e-6)
