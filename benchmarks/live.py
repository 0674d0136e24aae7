"""The atlas on show after a label, beside the finished one and the preview."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from atlasmith import Study
from atlasmith.core.geometry.transforms import Transform
from atlasmith.study import edits
from benchmarks import scores
from benchmarks.figures import Figure, data_folder

_MOST_MOVED = 10


def run(work: Path) -> Iterator[Figure]:
    heads = sorted((data_folder() / "ixi-heads" / "T1").iterdir())
    with Study.create(work / "study", heads, clusters=2) as study:
        study.map()
        yield from after_an_edit(study, 2)


def run_volumes(work: Path) -> Iterator[Figure]:
    table = data_folder() / "oasis-volumes" / "subjects.csv"
    with Study.create(work / "study", table, clusters=2) as study:
        study.map()
        yield from after_an_edit(study, 4)


def after_an_edit(study: Study, limit: int = 2) -> Iterator[Figure]:
    """Move the larger cluster's least certain members to the other: ten, or at most a third."""
    start = time.perf_counter()
    before = study.build()
    yield Figure("the first atlases", time.perf_counter() - start, "s")
    start = time.perf_counter()
    study.results().work_ahead()
    yield Figure("work in the window's idle time", time.perf_counter() - start, "s")

    second, first = sorted(before, key=lambda cluster: len(cluster.members))
    doubt = dict(zip(before.map.ids, before.confidence, strict=True))
    moved = sorted(first.members, key=doubt.__getitem__)[
        : min(_MOST_MOVED, len(first.members) // 3)
    ]
    start = time.perf_counter()
    study.edit(edits.move_subjects, moved, second.id)
    shown = [study.live_atlas(cluster) for cluster in study.clusters()]
    note = f"{len(moved)} subjects moved"
    yield Figure("the atlases on show", time.perf_counter() - start, "s", str(limit), note)
    finished = [study.atlas(cluster) for cluster in study.clusters()]
    yield Figure("finished", time.perf_counter() - start, "s")
    for cluster, live, atlas in zip(study.clusters(), shown, finished, strict=True):
        final = atlas.image.data
        brain = final > 0.1 * final.max() if atlas.mask is None else atlas.mask.data > 0
        for name, image, target in (
            ("on show", live.image, "0.97; r 0.995"),
            ("preview", study.preview(cluster).image, ""),
        ):
            data = Transform().resample(image, atlas.image.grid).data
            note = f"r {np.corrcoef(data[brain], final[brain])[0, 1]:.4f} within the brain"
            sharpness = scores.sharpness(data * brain, [final * brain])
            yield Figure(
                f"{cluster.name}, {name}", sharpness, "of the finished sharpness", target, note
            )
