"""`atlasmith subjects`. The next `atlasmith build -o STUDY` does the new work."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith.core.errors import InputError, some
from atlasmith_app.cli.options import (
    IdColumn,
    Ids,
    SkipBad,
    StudyFolder,
    Table,
    opened,
    tell_reference,
)
from atlasmith_app.cli.progress import progress_bars, tell
from atlasmith_app.cli.summary import show, tell_problems

app = typer.Typer(
    help="Add, exclude, link or retry subjects, or find their files.",
    rich_markup_mode=None,
    no_args_is_help=True,
)


@app.command()
def add(
    folder: StudyFolder,
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT", help="A cohort table, a folder or files.")
    ],
    table: Table = None,
    id_column: IdColumn = None,
    skip_bad: SkipBad = False,
) -> None:
    """Add subjects to a study."""
    from atlasmith.cohort.finding import find_cohort

    with opened(folder, to_change=True) as study:
        with progress_bars():
            cohort = find_cohort(
                inputs, table, id_column=id_column, drive=study.state.settings.drive
            )
        tell_problems(cohort, skip_bad)
        before, told = len(study.state.subjects), len(study.notes)
        study.add(cohort, skip_bad=skip_bad)
        for note in study.notes[told:]:
            tell(f"Note: {note}")
        show(f"Added {len(study.state.subjects) - before}; `atlasmith build -o STUDY` maps them.")


@app.command()
def exclude(folder: StudyFolder, ids: Ids) -> None:
    """Leave subjects out of the map and the atlases."""
    with opened(folder, to_change=True) as study:
        study.exclude(ids)
        tell_reference(study)


@app.command()
def include(folder: StudyFolder, ids: Ids) -> None:
    """Take excluded subjects back."""
    with opened(folder, to_change=True) as study:
        study.include(ids)


@app.command()
def link(folder: StudyFolder, ids: Ids) -> None:
    """Say that subjects are one person."""
    with opened(folder, to_change=True) as study:
        study.link(ids)
        person = study.state.subject(ids[0]).whose
        visits = [subject.id for subject in study.state.subjects if subject.whose == person]
    show(f"{some(visits, 20)} are now the person {person}.")


@app.command()
def unlink(folder: StudyFolder, ids: Ids) -> None:
    """Say that subjects are different people, however alike."""
    with opened(folder, to_change=True) as study:
        study.unlink(ids)
    show("`atlasmith build -o STUDY` maps them as different people.")


@app.command()
def retry(folder: StudyFolder, ids: Ids) -> None:
    """Search harder for subjects' brains and poses."""
    with opened(folder, to_change=True) as study:
        study.retry(ids)
        tell_reference(study)
    show("`atlasmith build -o STUDY` registers them again.")


@app.command()
def mask(
    folder: StudyFolder,
    id: Annotated[str, typer.Argument(metavar="ID", help="A subject's id.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="Not zero in the subject's brain.")
    ] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Take the subject's mask away.")] = False,
) -> None:
    """Give a subject a brain mask."""
    if clear == (file is not None):
        raise InputError("Give either a mask's file or --clear.")
    with opened(folder, to_change=True) as study:
        study.set_mask(id, file)
        tell_reference(study)
    show(f"`atlasmith build -o STUDY` registers {id} again.")


@app.command()
def relink(
    folder: StudyFolder,
    place: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the files are now.")],
) -> None:
    """Find files that have moved."""

    with opened(folder, to_change=True) as study:
        with progress_bars():
            found, missing = study.relink(place), study.check_files().missing
        show(f"Relinked {len(found)}.")
        if missing:
            tell(f"Warning: files are still missing for {some(list(missing))}.")
