"""Writes the archives of format 2 in `studies/`. Only commit b3fedb5 may run it.

Copy this folder into a checkout of that commit, and run there:

    PYTHONPATH=tests:tests/released python tests/released/make_format_2.py

The archives are laid out as those of `make_studies.py` are. `expected.json` also has the regions'
volumes, and `expected.npz` the atlases of the further contrasts.
"""

import shutil
from pathlib import Path

import make_studies
import numpy as np
from cohorts import write_cohort, write_subject
from contrast_cohorts import write_contrasts
from space_files import write_space

import atlasmith
from atlasmith import Study
from atlasmith.study import edits


def edit_clusters(study, moved):
    study.edit(edits.split_cluster, "label:old")
    study.edit(edits.merge_clusters, ["label:old", "split:1"])
    study.edit(edits.move_subjects, [moved], "label:old")


def with_columns(table, **columns):
    header, *rows = table.read_text().split()
    rows = [",".join([row, *(str(c(n)) for c in columns.values())]) for n, row in enumerate(rows)]
    table.write_text("\n".join([",".join([header, *columns]), *rows]))
    return table


def contrasts(home):
    """Further contrasts, a mask, a parcellation, a removed covariate and an excluded subject."""
    table = write_contrasts(home / "scans", 9, ("T2w", "lesion"), lacking=[(3, "T2w")])
    space, parcellation = write_space(home / "scans/space", size=48)
    study = Study.create(
        home / "study",
        with_columns(table, site=lambda n: "AB"[n // 2 % 2]),
        quality="fast",
        neighbours=3,
        remove=["site"],
        space=space,
        parcellation=parcellation,
    )
    scan = atlasmith.read_image(home / "scans/s1_T1w.nii.gz")
    mask = atlasmith.Segmentation((scan.data > 0).astype(np.uint8), scan.affine)
    mask.save(home / "scans/s1_mask.nii.gz")
    study.set_mask("s1", home / "scans/s1_mask.nii.gz")
    study.retry(["s2"])
    study.map()
    study.exclude(["s8"])  # one of those that the reference was made from
    study.import_labels({"s0": "young", "s2": "young", "s1": "old", "s7": "old"})
    edit_clusters(study, "s4")
    return study, {"s5": "new", "s6": "new"}


def visits(home):
    """Volumes of five people, two of whom came twice. The last two scans were added later."""
    columns = {"person": lambda n: f"p{n % 2 if n < 4 else n}", "time": lambda n: 1.5 * (n // 2)}
    table = with_columns(write_cohort(home / "scans", 5, ndim=3, size=14), **columns)
    for n in (2, 3):
        write_subject(home / "scans", f"s{n}", (1.6 if n % 2 else 0.8), n - 2, ndim=3, size=14)
    study = Study.create(home / "study", table, quality="fast", symmetric=True, spacing=14)
    study.map()
    study.add(write_cohort(home / "later", 2, first=5, ndim=3, size=14))
    study.import_labels({"s0": "young", "s6": "young", "s1": "old", "s5": "old"})
    edit_clusters(study, "s4")
    return study, {"s4": "new", "s6": "new"}


def recipe_1(home):
    """Format 1's atlases in a study of format 2, and a reference with a subject that has left."""
    table = write_cohort(home / "scans", 8, size=28)
    study = Study.create(home / "study", table, recipe=1, quality="fast", neighbours=3)
    study.map()
    study.edit(edits.remove_subjects, ["s3"])
    study.import_labels({"s0": "young", "s2": "young", "s1": "old", "s7": "old"})
    edit_clusters(study, "s4")
    return study, {"s5": "new", "s6": "new"}


def record(study, record_format_1=make_studies.record):
    facts, arrays = record_format_1(study)
    facts["volumes"] = study.volumes()
    for cluster in study.clusters():
        for atlas in study.results().contrast_atlases(cluster):
            arrays[f"{atlas.contrast} of {cluster.number}"] = atlas.image.data
    return facts, arrays


if __name__ == "__main__":
    make_studies.record = record
    for make in (contrasts, visits, recipe_1):
        # The path of a space enters its results' keys, so it cannot be rewritten afterwards.
        (home := Path("/elsewhere")).mkdir()
        make_studies.write_archive(make, home)
        shutil.rmtree(home)
