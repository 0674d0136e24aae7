"""The peers' own environment: ANTsPy holds NumPy and SciPy back, so it cannot share ours."""

from __future__ import annotations

import os
import subprocess
import venv
from pathlib import Path

PACKAGES = ("antspyx", "picsl_greedy")


def python() -> Path:
    """The interpreter that has the peers, made on first use. ATLASMITH_PEERS names another home."""
    home = Path(os.environ.get("ATLASMITH_PEERS") or Path(__file__).parent / ".peers")
    interpreter = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not interpreter.exists():
        venv.create(home, with_pip=True)
    ready = home / "ready"
    if not ready.exists():
        subprocess.run([interpreter, "-m", "pip", "install", "--quiet", *PACKAGES], check=True)
        ready.touch()
    return interpreter
