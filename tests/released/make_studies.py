"""Writes the archives in `studies/`. They are a record of release 0.1.0, so only that may run it.

Copy this folder into a checkout of commit 361e15f, and run there:

    PYTHONPATH=tests python tests/released/make_studies.py

Each archive holds a `study` whose subjects' files are gone, and what the release made of it:
`expected.json`, and the arrays of `expected.npz`.
"""

import json
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import shape_cohorts
from cohorts import write_cohort

import atlasmith
from atlasmith import Study
from atlasmith.study import edits


def scans(home, count, **phantom):
    """A cohort table in which every second pair of subjects has masks."""
    table = write_cohort(home / "scans", count, **phantom)
    header, *rows = table.read_text().split()
    for n in range(count):
        regions = atlasmith.read_segmentation(table.parent / f"s{n}_seg.nii.gz")
        mask = atlasmith.Segmentation((regions.data > 0).astype(np.uint8), regions.affine)
        mask.save(table.parent / f"s{n}_mask.nii.gz")
        rows[n] += f",{'FM'[n % 3 > 0]}," + (f"s{n}_mask.nii.gz" if n % 4 < 2 else "")
    table.write_text("\n".join([f"{header},sex,mask", *rows]))
    return table


def slices(home):
    table = scans(home, 17, size=28)
    study = Study.create(home / "study", table, n4=True, distance="pairwise", neighbours=2)
    study.map()
    study.exclude(["s0"])  # a founder of the reference
    (home / "regions.tsv").write_text("index\tname\tcolor\n3\tventricle\t#0000ff\n")
    study.import_regions(home / "regions.tsv")
    study.import_labels({"s0": "young", "s2": "young", "s8": "young", "s1": "old", "s7": "old"})
    study.edit(edits.split_cluster, "label:old")
    study.edit(edits.split_cluster, "split:1")
    study.edit(edits.merge_clusters, ["split:1", "split:2"])
    study.edit(edits.move_subjects, ["s4"], "split:1")
    study.edit(edits.rename_cluster, "split:1", "the rest")
    # An atlas whose regions come only from members that have no weight in it.
    weighted = {id for id, weight in study.weights("young").items() if weight}
    subjects = (
        replace(s, segmentation=None) if s.id in weighted else s for s in study.state.subjects
    )
    study.apply(replace(study.state, subjects=tuple(subjects)))
    study.place(home / "scans/s0.nii.gz")
    return study, {"s10": "new", "s12": "new"}


def volumes(home):
    settings = {"quality": "fast", "align": "rigid", "center": "median", "weighting": "equal"}
    study = Study.create(home / "study", scans(home, 6, ndim=3, size=14), **settings)
    study.import_labels({"s0": "young", "s2": "young", "s1": "old", "s3": "old"})
    study.edit(edits.split_cluster, "label:old")
    study.edit(edits.merge_clusters, ["label:young", "split:1"])
    study.edit(edits.move_subjects, ["s4"], "label:old")
    return study, {"s0": "new", "s1": "new"}


def segmentations(home):
    files = shape_cohorts.write_cohort(home / "scans", "segmentations", count=16)
    study = Study.create(home / "study", files, neighbours=2)
    study.import_labels({"s1": "small", "s5": "small", "s9": "large", "s14": "large"})
    study.edit(edits.split_cluster, "label:large")
    study.edit(edits.split_cluster, "split:1")
    study.edit(edits.merge_clusters, ["split:1", "split:2"])
    study.edit(edits.move_subjects, ["s12"], "split:1")
    return study, {"s2": "new", "s3": "new"}


def points(home):
    """With one label only, so that its clusters are found ones."""
    files = shape_cohorts.write_cohort(home / "scans", "points", count=10)
    study = Study.create(home / "study", files, clusters=2, neighbours=3)
    study.label(["s0", "s1"], "flat")
    study.edit(edits.split_cluster, "found:1")
    study.edit(edits.split_cluster, "found:2")
    study.edit(edits.merge_clusters, ["split:1", "split:2"])
    study.edit(edits.move_subjects, ["s2"], "split:1")
    study.edit(edits.recolor_cluster, "split:1", "#123456")
    return study, {"s8": "new", "s9": "new"}


def atlas_arrays(atlas):
    arrays = {"affine": atlas.image.affine}
    for name in ("image", "mean", "variance", "segmentation"):
        if (image := getattr(atlas, name)) is not None:
            arrays[name] = image.data
    if atlas.probabilities is not None:
        arrays["probability"] = atlas.probabilities.of(2).data
    if atlas.points is not None:
        arrays["points"] = atlas.points
    return arrays


def record(study):
    """Build the study, and note what it gives."""
    clusters = study.build()
    arrays = {"embedding": study.map().embedding, "distances": study.map().distances}
    arrays["probes"] = np.array([[0.0, 0, 0], [9, -6, 0], [-4, 11, 0]])
    facts = {"ids": study.map().ids, "clusters": []}
    for cluster in clusters:
        fields = {name: getattr(cluster, name) for name in ("id", "number", "name", "color")}
        facts["clusters"].append(
            {**fields, "members": cluster.members, "weights": study.weights(cluster)}
        )
        atlas = atlas_arrays(study.atlas(cluster))
        arrays |= {f"{cluster.number}/{name}": array for name, array in atlas.items()}
        for id, transform in study.transforms(cluster):
            if "points" not in atlas:
                arrays[f"probes/{id}"] = transform.map_points(arrays["probes"])
    study.stats()
    return facts, arrays


def write_archive(make, home):
    study, new_labels = make(home)
    with study:
        facts, arrays = record(study)
        with study.copy(home / "relabelled") as copy:
            copy.import_labels(new_labels)
            facts |= {"new labels": new_labels, "new members": copy.clusters()["new"].members}
            arrays |= {f"new/{name}": a for name, a in atlas_arrays(copy.atlas("new")).items()}
    with Study.open(home / "study") as study:
        study.clusters()  # stores the cuts again, which a build may prune
    (home / "expected.json").write_text(json.dumps(facts, indent=1))
    np.savez(home / "expected.npz", **arrays)
    files = [*home.glob("expected.*"), *home.glob("study/*.json"), *home.glob("study/cache/*")]
    with zipfile.ZipFile(Path(__file__).parent / f"studies/{make.__name__}.zip", "w") as archive:
        for file in sorted(files):
            content = file.read_bytes().replace(bytes(home), b"/elsewhere")
            name = zipfile.ZipInfo(file.relative_to(home).as_posix())
            archive.writestr(name, content, zipfile.ZIP_DEFLATED, 9)


if __name__ == "__main__":
    for make in (slices, volumes, segmentations, points):
        with tempfile.TemporaryDirectory() as folder:
            write_archive(make, Path(folder).resolve())
