"""`atlasmith demo`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith.core.errors import AtlasmithError
from atlasmith_app.cli import options, summary
from atlasmith_app.cli.progress import progress_bars, tell
from atlasmith_app.cli.qt_probe import has_display, probe_qt


def demo(
    folder: Annotated[
        Path | None,
        typer.Argument(
            metavar="DIR", help="The study's folder.  [default: in your user data folder]"
        ),
    ] = None,
    no_window: Annotated[
        bool, typer.Option("--no-window", help="Export the atlases to DIR/export instead.")
    ] = False,
    subjects: Annotated[
        int | None, typer.Option(metavar="N", help="How many brains.  [default: 48]")
    ] = None,
    spacing: Annotated[
        float | None, typer.Option(metavar="MM", help="The size of their voxels.  [default: 2]")
    ] = None,
) -> None:
    """Build a study of simulated brains, aged 20 to 90, and open it.

    With no display it exports the atlases, and says where. Run again, it reuses the study.
    """
    from atlasmith.demo.cohort import make_study
    from atlasmith.pipeline.warmup import ensure_compiled

    window = not no_window and _window_can_open()
    with progress_bars():
        folder = make_study(folder, subjects, spacing)
    with options.opened(folder, to_change=True) as study:
        with progress_bars():
            ensure_compiled()
            clusters = study.build()
        summary.show(f"{study.folder}: {len(study.state.included)} simulated subjects")
        summary.show_clusters(study, clusters)
        if not window:
            with progress_bars():
                export = study.export(study.folder / "export", overwrite=True)
            summary.show(f"The simulated atlases are in {export}")
            summary.show(f"Open {export / 'report.html'} in a browser to see them.")
    if window:
        from atlasmith_app import gui

        raise typer.Exit(gui.run(folder))


def _window_can_open() -> bool:
    if not has_display():
        tell("There is no display, so the demo will be exported instead of shown.")
        return False
    try:
        probe_qt()
    except AtlasmithError as error:
        tell(f"The window cannot open, so the demo will be exported instead: {error}")
        tell("`atlasmith doctor` says how to mend that.")
        return False
    return True
