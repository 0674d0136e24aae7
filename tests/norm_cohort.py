"""A study of slices whose ventricles are known to grow with age, with a few planted cases."""

import numpy as np
from phantoms import phantom

from atlasmith import Study
from atlasmith.io.tables import write_table

PEOPLE = 24
SWOLLEN = "p05"  # young, with the ventricles of the old
NAMES = "index\tname\n1\tCortex\n2\tWhite matter\n3\tVentricle <b>\n4\tNucleus\n"
VENTRICLE = (-4, 10, 0)


def usual_ventricle(age):
    return 0.9 + (age - 20) / 110


def write_scan(folder, name, ventricle, seed):
    """Heads differ in size by a few percent."""
    scale = np.exp(np.random.default_rng(seed).normal(0, 0.03))
    image, segmentation = phantom(2, 64, ventricle, seed, np.diag([scale, scale, 1, 1]))
    image.save(folder / f"{name}.nii.gz")
    segmentation.save(folder / f"{name}_seg.nii.gz")
    return {"id": name, "image": f"{name}.nii.gz", "segmentation": f"{name}_seg.nii.gz"}


def make_study(folder):
    """People p00 to p23, aged 20 to 89; p05 has a later visit. `new` is a usual scan at 50."""
    random, rows = np.random.default_rng(0), []
    for n in range(PEOPLE):
        name, age = f"p{n:02}", 20 + 3 * n
        size = 1.7 if name == SWOLLEN else usual_ventricle(age) * random.normal(1, 0.04)
        facts = {"person": name, "Age": age, "Sex": "FM"[n % 2], "site": "AB"[n % 4 == 3]}
        rows.append(write_scan(folder, name, size, n) | facts)
    rows.append(rows[5] | write_scan(folder, "p05-later", 1.72, 50) | {"Age": 37})
    write_scan(folder, "new", usual_ventricle(50), 60)
    write_table(folder / "subjects.csv", rows)
    (folder / "dseg.tsv").write_text(NAMES)
    with Study.create(folder / "study", folder / "subjects.csv", quality="fast") as made:
        made.build()
    return folder
