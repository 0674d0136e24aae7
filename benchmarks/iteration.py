"""One iteration at the finest level, beside the time that its memory traffic alone would take."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from atlasmith import read_image
from atlasmith.geometry.transforms import Transform
from atlasmith.parallel import spread, thread_count
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.deformable import register_deformable
from atlasmith.registration.linear import register_linear
from atlasmith.registration.schedules import schedule
from benchmarks.figures import Figure, data_folder
from benchmarks.scores import PAIRS

# Float32 arrays that an iteration reads or writes once each. On the images' grid: moving, warped
# twice, and the fixed image with its mean and gain. On the field's grid: three components each of
# the field (read twice, written once), the force and the velocity (twice each); pressure twice.
_IMAGE_PASSES, _FIELD_PASSES = 6, 23
_EXTRA = 10


def run(work: Path) -> Iterator[Figure]:
    folder = data_folder() / "oasis-volumes"
    fixed, moving = (prepare(read_image(folder / f"{id_}_SS.nii.gz")) for id_ in PAIRS[0])
    start = Transform(register_linear(fixed, moving).fixed_to_moving)
    bandwidth = _bandwidth()
    yield Figure("memory bandwidth, all threads", bandwidth / 1e9, "GB/s", "", "read plus write")
    for quality in ("standard", "best"):
        level = schedule(fixed.grid, quality)[-1]
        few, many = (
            partial(register_deformable, fixed, moving, start, [replace(level, iterations=count)])
            for count in (1, 1 + _EXTRA)
        )
        field = few().field.grid.size
        floats = field * (_FIELD_PASSES + _IMAGE_PASSES * (8 if level.coarse_field else 1))
        note = f"its memory traffic alone: {4e3 * floats / bandwidth:.0f} ms"
        milliseconds = 1e3 * (_quickest(many) - _quickest(few)) / _EXTRA
        yield Figure(f"{quality}, one iteration at 1 mm", milliseconds, "ms", "", note)


def _quickest(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _bandwidth() -> float:
    """Bytes a second when every thread scales an array that no cache can hold."""
    arrays = np.ones((thread_count(), 2, 50_000_000), np.float32)
    return arrays.nbytes / _quickest(
        lambda: list(spread(lambda pair: np.multiply(pair[0], 2, out=pair[1]), arrays))
    )
