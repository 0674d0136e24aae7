"""isal and the font have no wheel on some systems, and conda lacks the font."""

import gzip
import importlib
import sys
import zlib

import nibabel
import numpy as np

from atlasmith import Image, read_image
from atlasmith.core import filesystem as deflate
from atlasmith.io.formats import streams
from atlasmith.run import arrayfile


def test_files_pass_between_installations_with_and_without_isal(tmp_path, monkeypatch):
    voxels = np.random.default_rng(0).integers(0, 9, (50, 50, 50)).astype(np.float32)

    def write(name):
        Image(voxels, np.eye(4)).save(tmp_path / f"{name}.nii.gz")
        with (tmp_path / name).open("wb") as file:
            arrayfile.write_arrays(file, {"voxels": voxels}, compress=True)

    def check(name):
        assert (nibabel.load(tmp_path / f"{name}.nii.gz").get_fdata() == voxels).all()
        assert (read_image(tmp_path / f"{name}.nii.gz").data == voxels).all()
        assert (arrayfile.read_arrays(tmp_path / name)["voxels"] == voxels).all()

    write("with")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "isal", None)
        plain = importlib.util.module_from_spec(deflate.__spec__)
        deflate.__spec__.loader.exec_module(plain)
        assert (plain.gzip, plain.zlib) == (gzip, zlib)
        patch.setattr(streams, "gzip", plain.gzip)
        patch.setattr(arrayfile, "zlib", plain.zlib)
        write("without")
        check("with")
    check("without")


def test_without_the_font_package_the_window_has_the_systems_font(qapp, monkeypatch):
    from atlasmith_app.gui.widgets import theme

    monkeypatch.setitem(sys.modules, "fontpkg_inter", None)
    assert theme._typeface().families() == qapp.font().families()
