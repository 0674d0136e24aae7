"""How often a regression's p is small when there is nothing to find."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from nulls import DESIGNS, null_p

_RUNS = 2000  # The share under 0.05 then has a standard error of half a point.


def run(work: Path) -> Iterator[Figure]:
    random = np.random.default_rng(2)
    for name, design in DESIGNS.items():
        found = np.array([null_p(random, *design) for _ in range(_RUNS)])
        note = f"{100 * np.mean(found < 0.001):.2f}% under 0.001"
        yield Figure(f"p < 0.05: {name}", 100 * float(np.mean(found < 0.05)), "%", "5", note)
