"""Load the libraries and the kernels before the clock starts, as the peers' jobs load theirs."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from atlasmith import Image, Study
from atlasmith.pipeline.warmup import warm_up


def rehearse() -> None:
    """Build a study of three tiny blobs."""
    warm_up()
    x, y = np.mgrid[-1:1:24j, -1:1:24j]
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch) / f"blob-{width}.nii.gz" for width in (8, 10, 12)]
        for width, file in enumerate(files, 8):
            Image(np.exp(-6 * x**2 - width * y**2), np.eye(4)).save(file)
        with Study.create(Path(scratch) / "study", files, clusters=1) as study:
            study.build()
