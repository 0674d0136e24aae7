"""One iteration at the finest level, beside the time that its memory traffic alone would take."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from atlasmith import read_image
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.threads import spread, thread_count
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.linear import register_linear
from atlasmith.registration.schedules import passes
from atlasmith.registration.symmetric import register_symmetric
from benchmarks.figures import Figure, data_folder
from benchmarks.scores import PAIRS

# Words of four bytes that an iteration reads or writes once, for each node: three components each
# of the field (read twice, written once), the force and the velocity (twice each); the pressure
# twice; and in each image a cell of two words, one of which the next node shares if it is as near.
_NODE_WORDS, _IMAGES = 23, 2
_EXTRA = 20


def run(work: Path) -> Iterator[Figure]:
    folder = data_folder() / "oasis-volumes"
    fixed, moving = (prepare(read_image(folder / f"{id_}_SS.nii.gz")) for id_ in PAIRS[0])
    start = Transform(register_linear(fixed, moving).fixed_to_moving)
    bandwidth = _bandwidth()
    yield Figure("memory bandwidth, all threads", bandwidth / 1e9, "GB/s", "", "read plus write")
    for quality in ("standard", "best"):
        level = passes(fixed.grid, quality)[-1]
        few, many = (
            partial(register_symmetric, fixed, moving, start, [replace(level, iterations=count)])
            for count in (2, 2 + _EXTRA)
        )
        words = few().field.grid.size * (_NODE_WORDS + _IMAGES * level.nodes)
        seconds, least = (_quickest(many) - _quickest(few)) / _EXTRA, 4 * words / bandwidth
        note = f"{1e3 * seconds:.1f} ms against {1e3 * least:.1f} ms"
        name = f"{quality}, one iteration over its memory traffic"
        yield Figure(name, seconds / least, "times", "4", note)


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
