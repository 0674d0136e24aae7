"""The window: one model, and views that subscribe to it."""

from __future__ import annotations

import gc
from pathlib import Path


def run(study_path: Path | None = None) -> int:
    """Open the window, on a study if one is named, and return the exit status when it closes."""
    gc.disable()  # Imports leave little garbage, and looking for it takes a tenth of their time.
    from atlasmith_app.gui.tools.application import run_application

    return run_application(study_path)
