"""`atlasmith change`."""

from __future__ import annotations

from typing import Annotated

import typer

from atlasmith_app.cli.options import (
    Overwrite,
    ResultsFolder,
    StudyFolder,
    Threads,
    working_on,
)
from atlasmith_app.cli.progress import tell


def change(
    folder: StudyFolder,
    person: Annotated[
        str, typer.Argument(metavar="PERSON", help="A person, or the id of one of their visits.")
    ],
    output: ResultsFolder,
    visits: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="ID ID", help="From and to.  [default: the earliest and the latest]"),
    ] = None,
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Measure how a person's brain changed between two visits."""
    with working_on(folder, threads) as study:
        found = study.change(person, output, visits=visits, overwrite=overwrite)
    tell(found.summary)
    for note in found.notes:
        tell(f"Note: {note}")
    for warning in found.warnings:
        tell(f"Warning: {warning}")
    tell(f"Wrote {output / 'change.tsv'}")
