"""The demo: a cohort of simulated brains, aged 20 to 90."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import platformdirs

from atlasmith.demo import anatomy
from atlasmith.errors import InputError
from atlasmith.formats.dispatch import inspect
from atlasmith.io.regions import Region, write_regions
from atlasmith.io.tables import write_table
from atlasmith.parallel import spread
from atlasmith.study.editable import EditableStudy
from atlasmith.study.store import is_study

YOUNGEST, OLDEST = 20, 90  # Years: adult life, over which the ventricles grow.
SUBJECTS, SPACING = 48, 2.0  # Enough for several atlases, at a size (mm) that builds quickly.

_COHORT = "simulated-cohort"

_REGIONS = (
    Region(anatomy.FLUID, "Cerebrospinal fluid", "#56b4e9"),
    Region(anatomy.GREY, "Grey matter", "#e69f00"),
    Region(anatomy.WHITE, "White matter", "#f2efe4"),
    Region(anatomy.VENTRICLES, "Lateral ventricles", "#0072b2"),
)


def default_folder() -> Path:
    return platformdirs.user_data_path("atlasmith", appauthor=False) / "demo"


def make_study(
    folder: str | os.PathLike[str] | None = None,
    subjects: int | None = None,
    spacing: float | None = None,
) -> Path:
    """Make `folder` a study of simulated brains, and return it. Nothing is registered yet.

    A demo that is already there stays as it is, with its labels and results.
    """
    folder = default_folder() if folder is None else Path(folder)
    if is_study(folder):
        _check_is_that_demo(folder, subjects, spacing)
        return folder
    if folder.is_file() or any(p.name != _COHORT for p in folder.glob("[!.]*")):
        raise InputError(f"{folder} holds something else. Give the demo a new or empty folder.")
    if subjects is not None and subjects < 2:
        raise InputError(f"A study takes at least 2 subjects, not {subjects}.")
    spacing = SPACING if spacing is None else spacing
    table = make_cohort(folder / _COHORT, subjects or SUBJECTS, spacing)
    EditableStudy.create(folder, table, name="Simulated demo", simulated=True).close()
    return folder


def _check_is_that_demo(folder: Path, subjects: int | None, spacing: float | None) -> None:
    with EditableStudy.open(folder, read_only=True) as study:
        state = study.state
    if not state.simulated:
        raise InputError(f"{folder} holds a study of your own. Give the demo another folder.")
    if subjects not in (None, len(state.subjects)) or (
        spacing is not None
        and not np.allclose(inspect(state.subjects[0].image).grid.spacing, spacing)
    ):
        raise InputError(f"{folder} holds a demo of another size. Give this one another folder.")


def make_cohort(
    folder: str | os.PathLike[str],
    subjects: int = SUBJECTS,
    spacing: float = SPACING,
    seed: int = 0,
) -> Path:
    """Write simulated scans and their tissue segmentations; return the path of the cohort table.

    The covariates are `age`, and a `score` that falls with atrophy. Atrophy follows age, faster
    in the old, and differs a little between people of the same age.
    """
    if subjects < 1 or not 0.5 <= spacing <= 10:
        raise InputError("A simulated cohort has at least 1 subject, and voxels of 0.5 to 10 mm.")
    folder = Path(folder)
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    template = anatomy.load_anatomy()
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
        images = anatomy.simulate(template, atrophy, spacing, random)
        for image, file in zip(images, files.values(), strict=True):
            image.save(folder / file)
        score = round(100 - 35 * atrophy + random.normal(0, 3))
        return {"id": name, **files, "age": int(ages[index]), "score": score}

    rows = list(spread(make, range(subjects), "Simulating brains"))
    write_regions(_REGIONS, folder / "dseg.tsv")
    table = folder / "subjects.csv"
    write_table(table, rows)
    return table
