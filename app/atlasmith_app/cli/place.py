"""`atlasmith place`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith.core.errors import InputError, some
from atlasmith_app.cli.options import (
    Overwrite,
    ResultsFolder,
    StudyFolder,
    Threads,
    working_on,
)
from atlasmith_app.cli.progress import tell

NewScans = Annotated[
    list[Path],
    typer.Argument(metavar="IMAGE...", help="Scans, folders of scans, or a cohort table."),
]


def place(
    folder: StudyFolder,
    images: NewScans,
    output: ResultsFolder,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="The scans' value of a removed covariate."),
    ] = None,
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Place new scans on a study's manifold, without changing the study."""
    from atlasmith.analysis.new_scan.placement import place_all

    pairs = [text.partition("=") for text in covariate or ()]
    if wrong := [name for name, _, value in pairs if not value]:
        raise InputError(f"--covariate {wrong[0]} has no value. Write one like site=Guys.")
    with working_on(folder, threads) as study:
        given = {name.strip(): value for name, _, value in pairs}
        rows = place_all(study.results(), images, output, given, overwrite)
    for row in rows:
        outlier = "" if row["outlier"] == "no" else f"; an outlier, {row['outlier']}"
        tell(
            f"{row['id']}: {row['cluster']} (confidence {row['confidence']:.2f}), farther from "
            f"the manifold than {row['percentile']:.0f}% of the subjects{outlier}"
        )
        if row["doubt"]:
            tell(f"Warning: {row['id']}: {row['doubt']}")
    if guessed := [f"{row['id']} ({row['estimated']})" for row in rows if "estimated" in row]:
        tell(
            f"Note: removed covariates were missing or new, and so estimated, for {some(guessed)}. "
            "Give them with --covariate or in a cohort table."
        )
    tell(f"Wrote {output / 'placements.tsv'}")
