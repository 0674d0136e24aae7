"""The peers' own environments: ANTsPy holds NumPy and SciPy back, so they cannot share ours."""

from __future__ import annotations

import os
import subprocess
import venv
from pathlib import Path

PACKAGES = {
    "ants": ("antspyx", "picsl_greedy"),
    "deepbet": ("torch==2.13.0", "deepbet"),
    "convexadam": ("torch==2.13.0", "convexAdam==0.2.0"),
    "fireants": ("torch==2.13.0", "fireants==1.5.0"),
    "elastix": ("itk-elastix==0.25.4",),
}


def python(which: str = "ants") -> Path:
    """The interpreter that has some peers, made on first use in ATLASMITH_PEERS, if set."""
    home = Path(os.environ.get("ATLASMITH_PEERS") or Path(__file__).parent / ".peers") / which
    interpreter = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not interpreter.exists():
        venv.create(home, with_pip=True)
    ready = home / "ready"
    if not ready.exists():
        subprocess.run(
            [interpreter, "-m", "pip", "install", "--quiet", *PACKAGES[which]], check=True
        )
        ready.touch()
    return interpreter
