"""`atlasmith volumes`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith_app.cli.options import StudyFolder, Threads, opened, working
from atlasmith_app.cli.progress import tell


def volumes(
    folder: StudyFolder,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv, .tsv or .xlsx table.")
    ],
    threads: Threads = None,
) -> None:
    """Measure each subject's regions, or else its grey matter, white matter and CSF."""
    with opened(folder) as study, working(threads):
        measured = {row["id"] for row in study.volumes(output)}
        count = len(study.state.included)
        flagged = study.map().flags if study.state.may_have_tissues else {}
    tell(f"The regions' sizes in {len(measured)} of {count} subjects are in {output}")
    for id, reason in flagged.items():
        tell(f"Warning: the tissues of {id} may be wrong. {reason}")
