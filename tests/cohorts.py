"""Small cohorts on disk, and a look into a study's cache from outside."""

from collections import Counter

import numpy as np
from phantoms import phantom

SMALL, LARGE = 0.7, 1.5


def write_subject(folder, name, ventricle, seed, ndim=2, size=36):
    image, segmentation = phantom(ndim, size, ventricle, seed)
    image.data[...] *= np.random.default_rng(seed).normal(1, 0.01, image.shape)
    image.save(folder / f"{name}.nii.gz")
    segmentation.save(folder / f"{name}_seg.nii.gz")


def write_cohort(folder, count=8, first=0, **kind):
    """Subjects s0, s1, ...: the even ones young, with small ventricles; the odd ones old."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = ["id,image,segmentation,age"]
    for n in range(first, first + count):
        write_subject(folder, f"s{n}", (LARGE if n % 2 else SMALL) + 0.01 * n, n, **kind)
        rows.append(f"s{n},s{n}.nii.gz,s{n}_seg.nii.gz,{(70 if n % 2 else 20) + n}")
    (folder / "subjects.csv").write_text("\n".join(rows) + "\n")
    return folder / "subjects.csv"


def cache_files(folder):
    """Each result's name, with what tells it from one that is written again."""
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("cache/*.arrays")}


def made_since(before, folder):
    """How many results of each stage were written since `before = cache_files(folder)`."""
    new = cache_files(folder).items() - before.items()
    return Counter(name.split("-")[0] for name, _ in new)
