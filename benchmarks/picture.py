"""Our atlas and ANTsPy's template of the same simulated subjects, side by side; see `--keep`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure as Canvas

from atlasmith import Study, read_image
from atlasmith.core.geometry.transforms import Transform
from atlasmith.demo.cohort import make_cohort
from atlasmith.io.tables import read_table
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.linear import register_linear
from benchmarks import isolated, peers, scores
from benchmarks.figures import Figure

_SUBJECTS, _SPACING = 6, 3.0


def run(work: Path) -> Iterator[Figure]:
    table = make_cohort(work / "cohort", subjects=_SUBJECTS, spacing=_SPACING)
    files = [table.parent / row["image"] for row in read_table(table).rows]
    subjects = [read_image(file).data for file in files]
    ours = isolated.call("atlases:build", table, work / "study", {"clusters": 1})
    theirs = isolated.call(
        "peer_jobs:ants_template", files, work / "ants.nii", python=peers.python()
    )
    with Study.open(work / "study") as study:
        atlas = study.atlas(study.clusters()[0]).image
    template = read_image(work / "ants.nii")

    canvas = Canvas(figsize=(9, 6.4), facecolor="black", layout="constrained")
    canvas.suptitle(f"{_SUBJECTS} simulated subjects at {_SPACING:g} mm", color="white")
    shown = (("Atlasmith", atlas, ours), ("ANTsPy build_template", template, theirs))
    for row, (name, image, timing) in zip(canvas.subplots(2, 3), shown, strict=True):
        sharpness = scores.sharpness(image.data, subjects)
        yield Figure(name, f"{timing['seconds']:.0f} s, sharpness {sharpness:.2f}")
        scan = prepare(image)
        pose = Transform(register_linear(prepare(atlas), scan, "rigid").fixed_to_moving)
        data = pose.resample(scan.image, atlas.grid, order=3).data
        z, y, x = np.array(data.shape) // 2
        for axes, plane in zip(row, (data[z + 2], data[:, y], data[:, :, x + 5]), strict=True):
            axes.imshow(plane, "gray", vmin=0, vmax=1.15, origin="lower", interpolation="lanczos")
            axes.set_axis_off()
        row[1].set_title(f"{name}: {timing['seconds']:.0f} s", color="white")
    canvas.savefig(work / "atlases.png", dpi=100)
