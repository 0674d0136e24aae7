"""Made-up people, each with fine detail of their own, as folds give real ones."""

import shutil

import numpy as np
from phantoms import phantom
from scipy import ndimage

from atlasmith import Image


def scan_of(person, visit):
    image = phantom(2, 64, 1 + 0.03 * person, person)[0]
    folds = ndimage.gaussian_filter(np.random.default_rng(person).normal(size=image.shape), 0.8)
    noise = np.random.default_rng([person, visit]).normal(1, 0.01, image.shape)
    data = image.data * (1 + 0.18 * folds / folds.std()).clip(0.3) * noise
    return Image(np.roll(data, visit, 0).astype(np.float32), image.affine)


def write_people(folder):
    """Eight people, a to h. a2 and a3 are further scans of a, and `copy` is b's file again."""
    folder.mkdir()
    scans = {id: (n, 0) for n, id in enumerate("abcdefgh")} | {"a2": (0, 1), "a3": (0, 2)}
    for id, whose in scans.items():
        scan_of(*whose).save(folder / f"{id}.nii.gz")
    shutil.copy(folder / "b.nii.gz", folder / "copy.nii.gz")
    rows = [f"{id},{id}.nii.gz,{30 + 5 * n}" for id, (n, _) in (scans | {"copy": (1, 0)}).items()]
    (folder / "subjects.csv").write_text("\n".join(["id,image,age", *rows]) + "\n")
    return folder / "subjects.csv"
