"""`atlasmith place`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith_app.cli.options import ResultsFolder, StudyFolder, Threads, opened, working
from atlasmith_app.cli.progress import tell

NewScans = Annotated[
    list[Path],
    typer.Argument(metavar="IMAGE...", help="Scans, folders of scans, or a cohort table."),
]


def place(
    folder: StudyFolder, images: NewScans, output: ResultsFolder, threads: Threads = None
) -> None:
    """Place new scans on a study's manifold, without changing the study."""
    from atlasmith.analysis.placement import place_all

    with opened(folder) as study, working(threads):
        rows = place_all(study.results(), images, output)
    for row in rows:
        outlier = "" if row["outlier"] == "no" else f"; an outlier, {row['outlier']}"
        tell(
            f"{row['id']}: {row['cluster']} (confidence {row['confidence']:.2f}), farther from "
            f"the manifold than {row['percentile']:.0f}% of the subjects{outlier}"
        )
        if row["doubt"]:
            tell(f"Warning: {row['id']}: {row['doubt']}")
    tell(f"Wrote {output / 'placements.tsv'}")
