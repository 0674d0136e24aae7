"""The demo: a cohort of simulated brains, aged 20 to 90."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import platformdirs

from atlasmith.core.errors import InputError
from atlasmith.core.image import Image
from atlasmith.core.threads import spread
from atlasmith.demo import anatomy
from atlasmith.io.formats.dispatch import inspect
from atlasmith.io.regions import Region, write_regions
from atlasmith.io.tables import write_table
from atlasmith.study.editable import EditableStudy
from atlasmith.study.store import is_study

YOUNGEST, OLDEST = 20, 90  # Years: adult life, over which the ventricles grow.
SUBJECTS, SPACING = 48, 2.0  # Enough for several atlases, at a size (mm) that builds quickly.

_COHORT = "simulated-cohort"
_COLUMNS = {"T1w": "image", "dseg": "segmentation", "T2w": "T2w"}
_RETURNING, _WITH_T2 = 8, 3  # One subject in so many is a second visit; one person has a T2w.
_MIDDLE_AGE, _INTERVALS = 45, (8, 6, 10)  # Years: late and long enough for a change to show.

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
    in the old, and differs a little between people of the same age. One subject in eight is the
    second visit of someone older, and one in three has a T2w too, in another pose.
    """
    if subjects < 1 or not 0.5 <= spacing <= 10:
        raise InputError("A simulated cohort has at least 1 subject, and voxels of 0.5 to 10 mm.")
    folder = Path(folder)
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    template = anatomy.load_anatomy()
    persons = subjects - subjects // _RETURNING
    ages = np.random.default_rng(seed).permutation(np.linspace(YOUNGEST, OLDEST, persons).round())
    by_age = np.argsort(ages).tolist()
    older = [at for at in by_age if _MIDDLE_AGE <= ages[at] <= OLDEST - max(_INTERVALS)]
    picks = np.linspace(0, len(older) - 1, subjects - persons).round().astype(int)
    returns = {older[pick]: _INTERVALS[n % len(_INTERVALS)] for n, pick in enumerate(picks)}

    def make(index: int) -> list[dict[str, object]]:
        random, person = np.random.default_rng([seed, index]), f"simulated-{index + 1:02d}"
        pace = float(np.exp(random.normal(0, 0.08)))
        shape = anatomy.draw_shape(template, random)
        rows: list[dict[str, object]] = []
        for years in (0, returns[index]) if index in returns else (0,):
            age, name = int(ages[index]) + years, person + "_v2" * bool(years)
            life = (age - YOUNGEST) / (OLDEST - YOUNGEST)
            atrophy = (0.3 * life + 0.7 * life**2.2) * pace
            if years:
                shape = anatomy.reposed(template, shape, anatomy.draw_movement(random))
            scans = anatomy.simulate(template, shape, atrophy, spacing, random)
            images: dict[str, Image] = dict(zip(("T1w", "dseg"), scans, strict=True))
            if by_age.index(index) % _WITH_T2 == 0:
                moved = anatomy.reposed(template, shape, anatomy.draw_movement(random))
                images["T2w"], _ = anatomy.simulate(
                    template, moved, atrophy, spacing, random, "T2w"
                )
            files = {_COLUMNS[suffix]: f"scans/{name}_{suffix}.nii.gz" for suffix in images}
            for image, file in zip(images.values(), files.values(), strict=True):
                image.save(folder / file)
            score = round(100 - 35 * atrophy + random.normal(0, 3))
            visit = {"person": person, "time": years} if returns else {}
            rows.append({"id": name, **files, **visit, "age": age, "score": score})
        return rows

    rows = [row for own in spread(make, range(persons), "Simulating brains") for row in own]
    write_regions(_REGIONS, folder / "dseg.tsv")
    table = folder / "subjects.csv"
    write_table(table, rows)
    return table
