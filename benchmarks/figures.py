"""What a benchmark reports, and where it finds the real scans."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Figure:
    """One measured value, with the target that it stands beside."""

    name: str
    value: float | str
    unit: str = ""
    target: str = ""
    note: str = ""


def data_folder() -> Path:
    folder = Path(os.environ.get("ATLASMITH_DATA", ""))
    if not (folder / "oasis-slices").is_dir():
        raise SystemExit("Set ATLASMITH_DATA to the folder of real scans; see docs/benchmarks.md.")
    return folder.resolve()
