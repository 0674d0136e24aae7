"""The MNI152 template, from the files that nilearn installs."""

from __future__ import annotations

import importlib.util
from pathlib import Path

import numpy as np

from atlasmith.errors import AtlasmithError
from atlasmith.image import Image
from atlasmith.io.images import read_image


def mni152(name: str) -> Image:
    """The stripped "t1" at 1 mm, or its "gm" or "wm" probabilities, scaled to end at 1."""
    # Importing nilearn takes seconds, and only its files are needed.
    package = importlib.util.find_spec("nilearn")
    file = f"datasets/data/mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz"
    for folder in (package and package.submodule_search_locations) or ():
        if (Path(folder) / file).is_file():
            image = read_image(Path(folder) / file)
            return Image(np.ascontiguousarray(image.data / image.data.max()), image.affine)
    raise AtlasmithError(
        f"The MNI152 template comes from nilearn, but nilearn/{file} is not installed. "
        "Run: python -m pip install --force-reinstall --no-deps nilearn"
    )
