"""From a map of t to a map of p that is corrected for testing the whole brain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from atlasmith.core.grid import Array
from atlasmith.core.progress import report
from atlasmith.core.threads import serial_blas, spread
from atlasmith.stats.clusters import cluster_mass, neighbours, tfce
from atlasmith.stats.permutation import LinearTest

INFERENCES = {
    "peak": "corrected for the whole brain",
    "tfce": "corrected for the whole brain by TFCE",
    "cluster": "corrected for the whole brain by cluster mass",
    "fdr": "as a false discovery rate over the voxels",
}
"""The kinds of inference, and what their p is."""

CLUSTER_FORMING = 0.001
"""The two-sided, uncorrected p below which voxels form clusters."""

_TITLE = "Permuting"
_HELD = 50_000_000  # Values of shuffled maps at a time. The subjects' are read again for the next.
_TIE = 1 - 1e-4  # A shuffle that only restates the model must count as equal to it.


@serial_blas()
def corrected(
    inference: str,
    test: LinearTest,
    t: Array,
    mask: Array,
    parts: Sequence[Callable[[], Array]],
    shuffles: Array,
) -> Array:
    """The p of each voxel of the `mask`, whose map is `t`.

    The `parts` read the subjects' values (subjects, voxels), a run of the voxels each. Where
    nothing is measured, they and `t` are 0.
    """
    if inference == "fdr":
        from scipy.stats import false_discovery_control

        found = np.ones(len(t))
        found[t != 0] = false_discovery_control(test.p(t[t != 0])) if t.any() else 1
        return found
    if inference == "peak":

        def largest(read: Callable[[], Array]) -> Array:
            values = read()
            return test.maxima(values[:, values.any(axis=0)], shuffles)

        return test.corrected_p(t, np.max(list(spread(largest, parts, _TITLE)), axis=0))

    score = partial(tfce, around=neighbours(mask))
    if inference == "cluster":
        threshold = -float(special.stdtrit(test.freedom, CLUSTER_FORMING / 2))
        score = partial(cluster_mass, around=neighbours(mask), threshold=threshold)
    maxima: list[float] = []
    step = max(_HELD // len(t), 1)
    for first in range(0, len(shuffles), step):
        report(_TITLE, first, len(shuffles))
        maps = _shuffled_maps(test, parts, shuffles[first : first + step], len(t))
        maxima += spread(lambda one: float(score(one).max()), maps)
    report(_TITLE, len(shuffles), len(shuffles))
    lower = np.searchsorted(np.sort(maxima), _TIE * score(t))
    return (len(maxima) - lower + 1) / (len(maxima) + 1)


def _shuffled_maps(
    test: LinearTest, parts: Sequence[Callable[[], Array]], shuffles: Array, voxels: int
) -> Array:
    maps, start = np.empty((len(shuffles), voxels), np.float32), 0
    for block in spread(lambda read: test.shuffled_t(read(), shuffles), parts):
        maps[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return maps
