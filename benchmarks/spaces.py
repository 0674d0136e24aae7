"""CerebrA's volumes beside DLMUSE's, a marker's side in MNI space, and ANTsPy on our chains."""

from __future__ import annotations

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from atlasmith import Image, Study, read_image, read_segmentation
from atlasmith.core.grid import Array
from atlasmith.io.images import canonical
from atlasmith.io.tables import write_table
from benchmarks import heads, peers
from benchmarks.figures import Figure, data_folder

# Each structure's name in CerebrA, its two ids in DLMUSE, and the target.
_STRUCTURES = {
    "Lateral Ventricle": ((51, 52), "0.97"),
    "Hippocampus": ((47, 48), "0.96"),
    "Inferior Lateral Ventricle": ((49, 50), ""),
    "Thalamus": ((59, 60), ""),
    "Caudate": ((36, 37), "0.96"),
    "Putamen": ((57, 58), ""),
    "Amygdala": ((31, 32), ""),
}
_LEFT_PUTAMEN, _MARKER_RADIUS = 58, 5.0
_SUBJECTS = 4
_ANTS = """
import json, sys
import ants, numpy

for space, scan, atlas, subject, result in json.load(sys.stdin):
    space, scan = ants.image_read(space), ants.image_read(scan)
    there = lambda folder: [f"{folder}/warp.nii.gz", f"{folder}/affine.txt"]
    back = [f"{subject}/space/affine.mat", f"{subject}/space/inverse_warp.nii.gz"]
    numpy.savez(
        result,
        composed=ants.apply_transforms(space, scan, there(f"{subject}/space")).numpy(),
        listed=ants.apply_transforms(space, scan, there(atlas) + there(subject)).numpy(),
        back=ants.apply_transforms(scan, space, back, whichtoinvert=[True, False]).numpy(),
    )
"""


def run(work: Path, count: int | None = None) -> Iterator[Figure]:
    """`count` takes only the first subjects."""
    os.environ["TEMPLATEFLOW_HOME"] = str(data_folder() / "templateflow")
    write_table(work / "heads.csv", heads.cohort(masked=False)[:count])
    with Study.create(work / "heads", work / "heads.csv", parcellation="CerebrA") as study:
        yield from agreement(study)
    yield from chains(work)


def agreement(study: Study) -> Iterator[Figure]:
    """On every second subject: the refinement was chosen on the others."""
    ours = {(row["id"], row["name"]): row["volume_mm3"] for row in study.volumes()}
    ids = [subject.id for subject in study.state.included]
    theirs = [read_segmentation(_dlmuse(id)).volumes() for id in ids]
    for name, (regions, target) in _STRUCTURES.items():
        found = np.array([ours[id, f"Left {name}"] + ours[id, f"Right {name}"] for id in ids])
        true = np.array([sum(sizes.get(region, 0) for region in regions) for sizes in theirs])
        note = (
            f"{len(ids[1::2])} subjects; all {len(ids)}: {np.corrcoef(found, true)[0, 1]:.3f}; "
            f"{found.mean() / true.mean():.2f} times DLMUSE's volume"
        )
        correlation = np.corrcoef(found[1::2], true[1::2])[0, 1]
        yield Figure(f"CerebrA against DLMUSE, {name.lower()}", correlation, "r", target, note)


def chains(work: Path) -> Iterator[Figure]:
    """A few heads with a bright ball in the left putamen, half of them stored the other way."""
    scans = {}
    for number, row in enumerate(heads.cohort(masked=False)[:_SUBJECTS]):
        scans[row["id"]] = work / f"{row['id']}.nii.gz"
        image = canonical(_marked(read_image(row["image"]), row["id"]))
        (_stored_leftward(image) if number % 2 else image).save(scans[row["id"]])
    with Study.create(work / "marked", list(scans.values()), clusters=1, space="MNI152") as study:
        export = study.export(work / "export", transforms=True)
        placed = {id: study.in_space(subject=id) for id in scans}
    path = next(export.rglob("*_space-MNI152_T1w.nii.gz"))
    atlas, mask = read_image(path), read_image(next(export.rglob("*MNI152_desc-brain_mask.nii.gz")))
    brain = atlas.data * mask.data
    marker = atlas.grid.to_world(np.argwhere(brain > 0.9 * brain.max()).mean(axis=0))
    note = f"at {placed[row['id']].format(marker)}"
    yield Figure("a marker in the left putamen, x in MNI152", marker[0], "mm", "< 0", note)

    jobs = [
        (path, scan, export / "space/cohort-1", export / "transforms" / id, work / f"{id}.npz")
        for id, scan in scans.items()
    ]
    request = json.dumps(jobs, default=str)
    subprocess.run([peers.python(), "-c", _ANTS], input=request, text=True, check=True)
    errors = []
    for id, file in scans.items():
        scan, theirs = read_image(file), np.load(work / f"{id}.npz")
        ours, inside = placed[id].warp_image(scan).data, mask.data > 0
        back = placed[id].space_to_own.inverse().resample(atlas, scan.grid).data
        own = placed[id].space_to_own.inverse().resample(mask, scan.grid, 0).data > 0
        pairs = ("composed", ours, inside), ("listed", ours, inside), ("back", back, own)
        errors.append([_difference(theirs[name][at], data[at]) for name, data, at in pairs])
    composed, listed, back = 100 * np.max(errors, axis=0)
    note = f"RMS over the mean value, in the brain; worst of {_SUBJECTS}"
    yield Figure("ANTsPy against ours, subject to space", composed, "%", "< 1", note)
    yield Figure("ANTsPy against ours, space to subject", back, "%", "< 1", note)
    note = "our one field samples the two at the atlas's voxels"
    yield Figure("ANTsPy chaining the atlas's and the subject's files", listed, "%", note=note)


def _dlmuse(id: str) -> Path:
    return data_folder() / "ixi-heads" / "DLMUSE" / f"{id}_T1_DLMUSE.nii.gz"


def _marked(image: Image, id: str) -> Image:
    regions = read_segmentation(_dlmuse(id))
    middle = regions.grid.to_world(np.argwhere(regions.data == _LEFT_PUTAMEN).mean(axis=0))
    points = image.grid.to_world(np.moveaxis(np.indices(image.shape), 0, -1))
    ball = np.linalg.norm(points - middle, axis=-1) < _MARKER_RADIUS
    return Image(np.where(ball, 2 * image.data[regions.data > 0].max(), image.data), image.affine)


def _stored_leftward(image: Image) -> Image:
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = image.shape[0] - 1
    return Image(image.data[::-1], image.affine @ flip)


def _difference(theirs: Array, ours: Array) -> float:
    return float(np.sqrt(np.mean((theirs - ours) ** 2)) / ours.mean())
