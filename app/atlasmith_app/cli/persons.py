"""The commands about one person: `norms` and `change`."""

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
from atlasmith_app.cli.progress import printable, tell


def norms(
    folder: StudyFolder,
    who: Annotated[
        str, typer.Argument(metavar="ID|IMAGE", help="A subject's id, or a scan from outside.")
    ],
    output: ResultsFolder,
    age: Annotated[
        float | None, typer.Option(metavar="N", help="In the table's unit.  [default: the table's]")
    ] = None,
    sex: Annotated[
        str | None, typer.Option(metavar="TEXT", help="F, M or a code.  [default: the table's]")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="CONDITION", help="Only peers with, say, CDR=0; may be repeated."),
    ] = None,
    person: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Whose scan it is, if the study has others of theirs."),
    ] = None,
    segmentation: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The scan's own, made as the subjects' were."),
    ] = None,
    mask: Annotated[Path | None, typer.Option(metavar="FILE", help="The scan's brain.")] = None,
    flair: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its FLAIR, if the subjects have theirs.")
    ] = None,
    lesions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A mask of its lesions, to leave out.")
    ] = None,
    age_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The covariate that holds ages.")
    ] = None,
    sex_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The covariate that holds sexes.")
    ] = None,
    map: Annotated[
        bool, typer.Option("--map/--no-map", help="Also map where local volume deviates.")
    ] = True,
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Set one subject or scan against their peers: centiles, a map, and a page to print."""
    from atlasmith.analysis.norms.centiles import RESEARCH_ONLY
    from atlasmith.analysis.norms.cohort import Norms
    from atlasmith.analysis.norms.writer import write_centiles

    with working_on(folder, threads, by_region=True) as study:
        cohort = Norms(study.results(), where or (), age_column, sex_column)
        found = cohort.of(
            who,
            age=age,
            sex=sex,
            person=person,
            segmentation=segmentation,
            mask=mask,
            flair=flair,
            lesions=lesions,
            map=map,
        )
        page = write_centiles(found, output, overwrite)
    lines = [f"{found.id}. {found.person} {found.basis}", found.headline]
    lines += [f"  {one}" for one in found.largest] + [str(found.map)] * bool(found.map)
    for line in (*lines, RESEARCH_ONLY):
        print(printable(line))
    for warning in found.warnings:
        tell(f"Warning: {warning}")
    tell(f"The page to print is {page}")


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
    with working_on(folder, threads, by_region=True) as study:
        found = study.change(person, output, visits=visits, overwrite=overwrite)
    tell(found.summary)
    for note in found.notes:
        tell(f"Note: {note}")
    for warning in found.warnings:
        tell(f"Warning: {warning}")
    tell(f"Wrote {output / 'change.tsv'}")
