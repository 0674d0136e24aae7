"""`atlasmith register`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith_app.cli.options import Quality, ResultsFolder, Threads, working
from atlasmith_app.cli.progress import tell


def register(
    fixed: Annotated[Path, typer.Argument(metavar="FIXED", help="The scan that stays in place.")],
    moving: Annotated[Path, typer.Argument(metavar="MOVING", help="The scan that is warped.")],
    output: ResultsFolder,
    segmentation: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A segmentation of MOVING, to warp with it.")
    ] = None,
    quality: Quality = "standard",
    threads: Threads = None,
) -> None:
    """Register one scan to another, and write transforms that ITK and ANTs read."""
    from atlasmith.export.pair import register_files

    with working(threads):
        doubts = register_files(fixed, moving, output, segmentation, quality)
    for doubt in doubts:
        tell(f"Warning: {doubt}")
    tell(f"Wrote the warped scan and the transforms to {output}")
