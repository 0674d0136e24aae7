"""The atlas on show after a label, beside the finished one and the preview."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from atlasmith import Study
from atlasmith.geometry.transforms import Transform
from atlasmith.study import edits
from benchmarks import scores
from benchmarks.figures import Figure, data_folder

_MOVED = 10


def run(work: Path) -> Iterator[Figure]:
    heads = sorted((data_folder() / "ixi-heads" / "T1").iterdir())
    with Study.create(work / "study", heads, clusters=2) as study:
        yield from after_an_edit(study)


def after_an_edit(study: Study) -> Iterator[Figure]:
    """Move the ten least certain members of the first cluster to the second."""
    before = study.build()
    first, second = before[:2]
    doubt = dict(zip(before.map.ids, before.confidence, strict=True))
    start = time.perf_counter()
    study.edit(
        edits.move_subjects, sorted(first.members, key=doubt.__getitem__)[:_MOVED], second.id
    )
    shown = [study.live_atlas(cluster) for cluster in study.clusters()]
    yield Figure("the atlases on show", time.perf_counter() - start, "s", "2")
    finished = [study.atlas(cluster) for cluster in study.clusters()]
    yield Figure("finished", time.perf_counter() - start, "s")
    for cluster, live, atlas in zip(study.clusters(), shown, finished, strict=True):
        final = atlas.image.data
        brain = final > 0.1 * final.max() if atlas.mask is None else atlas.mask.data > 0
        for name, image in (("on show", live.image), ("preview", study.preview(cluster).image)):
            data = Transform().resample(image, atlas.image.grid).data
            note = f"r {np.corrcoef(data[brain], final[brain])[0, 1]:.4f} within the brain"
            sharpness = scores.sharpness(data * brain, [final * brain])
            yield Figure(
                f"{cluster.name}, {name}", sharpness, "of the finished sharpness", "", note
            )
