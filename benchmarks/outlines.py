"""How well a cohort follows a few outlines, how well new scans are segmented, and how soon."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from atlasmith import Image, Study, read_segmentation
from atlasmith.analysis.outlines import next_to_outline
from atlasmith.analysis.volumes import volumes
from atlasmith.io.tables import write_table
from atlasmith.pipeline.canvas import with_outlines
from atlasmith.regions.segment import mean_dice
from atlasmith.study import outlines
from atlasmith.study.state import Ground, State
from benchmarks import heads, scores
from benchmarks.figures import Figure, data_folder
from benchmarks.rehearsal import rehearse

_DRAWS = 5


def run(work: Path, draws: int = _DRAWS) -> Iterator[Figure]:
    rows = scores.cohort(data_folder() / "hippocampus")
    with _study(work / "hippocampus", rows) as study:
        truths = {row["id"]: row["segmentation"] for row in rows}
        for count, target in ((1, "0.80"), (3, "0.84"), (10, "0.865")):
            dice, slope = np.mean(
                [_score(study, truths, _drawn(truths, count, n)) for n in range(draws)], 0
            )
            yield Figure(f"hippocampus from {count}", dice, "Dice", target, f"slope {slope:.2f}")
            chosen: list[str] = []
            while len(chosen) < count:
                chosen.append(next_to_outline(study.results(_given(study, truths, chosen))) or "")
            dice, slope = _score(study, truths, chosen)
            yield Figure("chosen by Next to outline", dice, "Dice", note=f"slope {slope:.2f}")


def run_mice(work: Path, draws: int = _DRAWS) -> Iterator[Figure]:
    scans = sorted((data_folder() / "mice" / "scans").iterdir())
    truths = {
        scan.name.split(".")[0]: str(scan.parents[1] / "labels" / scan.name) for scan in scans
    }
    rows = [{"id": id, "image": str(scan)} for id, scan in zip(truths, scans, strict=True)]
    with _study(work / "mice", rows) as study:
        found = [_score(study, truths, [id])[0] for id in _drawn(truths, draws, 0)]
    yield Figure("mice from 1", np.mean(found), "Dice", "0.88")


def run_segment(work: Path) -> Iterator[Figure]:
    train, test = (
        scores.cohort(data_folder() / "oasis-volumes", split) for split in ("train", "test")
    )
    with _study(work / "volumes", train, ("id", "image", "segmentation")) as study:
        study.results().outlined().prepare()
        for quality, target in (("standard", "0.76"), ("best", "0.79")):
            start, cpu = time.perf_counter(), time.process_time()
            found = [
                study.segment(r["image"], quality=quality, truth=r["segmentation"]) for r in test
            ]
            each = np.array([time.perf_counter() - start, time.process_time() - cpu]) / len(test)
            note = "{:.1f} s a scan, {:.1f} s of CPU".format(*each)
            yield Figure(
                f"segment, {quality}",
                np.mean([f.mean_dice or 0 for f in found]),
                "Dice",
                target,
                note,
            )


def run_live(work: Path) -> Iterator[Figure]:
    """A ball on the atlas, and then one head's hippocampus and a correction in another."""
    with _study(work / "heads", heads.cohort(False)) as study:
        study.build()
        study.results().work_ahead()
        canvas = study.results().canvas(study.clusters()[0])
        grid = canvas.image.grid
        away = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
        away -= grid.to_world(np.array(grid.shape) / 2)
        ball = Image(np.linalg.norm(away, axis=-1) < 8, grid.affine)
        yield _timed(
            "a ball on the atlas, in all heads",
            study,
            outlines.draw(study.state, canvas.ground, 1, ball),
            "3",
        )
        state = study.state
        for name, id in zip(
            ("an outline", "a second one", "a third"), study.map().ids, strict=False
        ):
            regions = read_segmentation(data_folder() / f"ixi-heads/DLMUSE/{id}_T1_DLMUSE.nii.gz")
            state = outlines.draw(state, Ground(id), 1, Image(regions.data == 47, regions.affine))
            yield _timed(f"{name} of a hippocampus, in all heads", study, state, "15")


def _timed(name: str, study: Study, state: State, target: str) -> Figure:
    start, cpu = time.perf_counter(), time.process_time()
    volumes(study.results(state))
    note = f"{time.process_time() - cpu:.1f} s of CPU"
    return Figure(name, time.perf_counter() - start, "s", target, note)


def _study(
    folder: Path, rows: Sequence[Mapping[str, str]], columns: Sequence[str] = ("id", "image")
) -> Study:
    rehearse()
    if folder.exists():
        return Study.open(folder)
    write_table(table := folder.with_suffix(".csv"), [{c: row[c] for c in columns} for row in rows])
    return Study.create(folder, table, clusters=1)


def _drawn(ids: Mapping[str, str], count: int, seed: int) -> list[str]:
    return np.random.default_rng(seed).choice(list(ids), count, replace=False).tolist()


def _given(study: Study, truths: Mapping[str, str], ids: Sequence[str]) -> State:
    subjects = (
        replace(s, segmentation=truths[s.id]) if s.id in ids else s for s in study.state.subjects
    )
    return replace(study.state, subjects=tuple(subjects))


def _score(study: Study, truths: Mapping[str, str], ids: Sequence[str]) -> tuple[float, float]:
    """The other subjects' mean Dice, and the slope of their found on their true volumes."""
    results = study.results(_given(study, truths, ids))
    subjects, found = results.subjects(), []
    sizes = subjects.region_volumes()
    for id in (id for id in truths if id not in ids):
        truth = read_segmentation(truths[id])
        regions = with_outlines(results.state, subjects.regions(id), truth.grid, Ground(id))
        found.append(
            [mean_dice(truth, regions), sum(truth.volumes().values()), sum(sizes[id].values())]
        )
    dice, true, measured = np.transpose(found)
    return dice.mean(), np.polyfit(true, measured, 1)[0]
