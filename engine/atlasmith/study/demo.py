"""The demo: a cohort of simulated brains, aged 20 to 90."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from atlasmith.errors import InputError
from atlasmith.io.regions import Region, write_regions
from atlasmith.io.tables import write_table
from atlasmith.parallel import spread
from atlasmith.study import demo_anatomy

YOUNGEST, OLDEST = 20, 90

_REGIONS = (
    Region(demo_anatomy.FLUID, "Cerebrospinal fluid", "#56b4e9"),
    Region(demo_anatomy.GREY, "Grey matter", "#e69f00"),
    Region(demo_anatomy.WHITE, "White matter", "#f2efe4"),
    Region(demo_anatomy.VENTRICLES, "Lateral ventricles", "#0072b2"),
)


def make_cohort(
    folder: str | os.PathLike[str], subjects: int = 48, spacing: float = 2.0, seed: int = 0
) -> Path:
    """Write simulated scans and their tissue segmentations; return the path of the cohort table.

    The covariates are `age`, and a `score` that falls with atrophy. Atrophy follows age, faster
    in the old, and differs a little between people of the same age.
    """
    if subjects < 1 or not 0.5 <= spacing <= 10:
        raise InputError("A simulated cohort has at least 1 subject, and voxels of 0.5 to 10 mm.")
    folder = Path(folder)
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    anatomy = demo_anatomy.load_anatomy()
    ages = np.random.default_rng(seed).permutation(np.linspace(YOUNGEST, OLDEST, subjects).round())

    def make(index: int) -> dict[str, object]:
        random = np.random.default_rng([seed, index])
        life = (ages[index] - YOUNGEST) / (OLDEST - YOUNGEST)
        atrophy = (0.3 * life + 0.7 * life**2.2) * float(np.exp(random.normal(0, 0.08)))
        name = f"simulated-{index + 1:02d}"
        files = {
            "image": f"scans/{name}_T1w.nii.gz",
            "segmentation": f"scans/{name}_dseg.nii.gz",
        }
        images = demo_anatomy.simulate(anatomy, atrophy, spacing, random)
        for image, file in zip(images, files.values(), strict=True):
            image.save(folder / file)
        score = round(100 - 35 * atrophy + random.normal(0, 3))
        return {"id": name, **files, "age": int(ages[index]), "score": score}

    rows = list(spread(make, range(subjects), "Simulating brains"))
    write_regions(_REGIONS, folder / "dseg.tsv")
    table = folder / "subjects.csv"
    write_table(table, rows)
    return table
