"""`atlasmith prepare`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith_app.cli.options import BiasCorrection, Overwrite, ResultsFolder, Threads, working
from atlasmith_app.cli.place import NewScans
from atlasmith_app.cli.progress import tell


def prepare(
    images: NewScans,
    output: ResultsFolder,
    template: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Find brains from this stripped scan, not from MNI152."),
    ] = None,
    n4: BiasCorrection = None,
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Find each head's brain, correct its bias field and classify its tissues."""
    from atlasmith.analysis.new_scan.preparation import prepare_files

    with working(threads):
        for id, warning in prepare_files(images, output, template, n4, overwrite):
            if warning:
                tell(f"Warning: {id}: {warning}")
    tell(f"Wrote the masks, brains and tissues to {output}")
