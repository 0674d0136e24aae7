"""`atlasmith segment`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith_app.cli.options import (
    Overwrite,
    ResultsFolder,
    StudyFolder,
    Threads,
    working_on,
)
from atlasmith_app.cli.place import NewScans
from atlasmith_app.cli.progress import tell


def segment(
    folder: StudyFolder,
    images: NewScans,
    output: ResultsFolder,
    quality: Annotated[
        str,
        typer.Option(
            metavar="fast|standard|best",
            help="best fuses the nearest subjects' segmentations; the others use the atlas.",
        ),
    ] = "standard",
    truth: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A true segmentation, for Dice. Once for each scan."),
    ] = None,
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Segment new scans from a study's atlases, and measure their regions."""
    from atlasmith.analysis.new_scan.segmentation import segment_all

    with working_on(folder, threads) as study:
        rows = segment_all(study.results(), images, output, quality, truth or (), overwrite)
    for row in rows:
        dice = "" if row["mean_dice"] is None else f", mean Dice {row['mean_dice']:.3f}"
        tell(f"{output / row['file']}: from {row['source']}{dice}")
        if row["warning"]:
            tell(f"Warning: {row['warning']}")
    tell(f"The regions' sizes are in {output / 'volumes.tsv'}")
