"""The window: one model, and views that subscribe to it."""

from __future__ import annotations

from pathlib import Path


def run(study_path: Path | None = None) -> int:
    """Open the window, on a study if one is named, and return the exit status when it closes."""
    from atlasmith_app.gui.application import run_application

    return run_application(study_path)
