"""`atlasmith regions`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith.core.errors import InputError, some
from atlasmith_app.cli.options import Overwrite, StudyFolder, Threads, opened, working_on
from atlasmith_app.cli.progress import tell
from atlasmith_app.cli.summary import show

app = typer.Typer(
    help="Outline regions on a few subjects or on an atlas, and get them in everyone.",
    rich_markup_mode=None,
    no_args_is_help=True,
)

_ON = typer.Option("--on", metavar="ID|CLUSTER", help="The subject, or the cluster's atlas.")
RegionName = Annotated[str | None, typer.Argument(metavar="REGION", help="A name or an id.")]


@app.command()
def add(
    folder: StudyFolder,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A mask or a segmentation.")],
    on: Annotated[str, _ON],
    name: Annotated[
        str | None,
        typer.Option(
            "--name", metavar="NAME", help="The file's one region. A known name corrects it."
        ),
    ] = None,
    threads: Threads = None,
) -> None:
    """Add an outline that was drawn on a subject's scan, or on an exported atlas."""
    with working_on(folder, threads, to_change=True) as study:
        before = set(study.state.outlines)
        study.add_outline(file, on, name)
        state = study.state
    names = {region.id: region.name for region in state.outline_regions}
    new = [names[state.shown_id(one)] for one in state.outlines if one not in before]
    show(f"Outlined on {on}: {', '.join(new)}." if new else f"{file} is just as the study has it.")


@app.command("list")
def list_(folder: StudyFolder, threads: Threads = None) -> None:
    """Show what is outlined on whom, and the held-out Dice."""
    with working_on(folder, threads) as study:
        rows, held_out = study.outlines(), study.held_out_dice()
    for row in rows:
        on = [*(f"the atlas of {name}" for name in row["atlases"]), *row["subjects"]]
        plain = "; it follows no edge, so it is carried as drawn" * row["carried_as_drawn"]
        show(f"{row['region'] or '':>5}  {row['name']}: on {some(on)}{plain}")
    if not rows:
        show("Nothing is outlined. Draw in the window, or use `atlasmith regions add`.")
    if held_out:
        count = f"{held_out.subjects} subject{'s' * (held_out.subjects > 1)}"
        show(f"Held-out Dice: {held_out.dice:.2f}, of {count}, over all regions.")


@app.command()
def remove(
    folder: StudyFolder, region: RegionName = None, on: Annotated[str | None, _ON] = None
) -> None:
    """Remove a region's outlines, or those on one subject or atlas."""
    if region is None and on is None:
        raise InputError("Name a region, or a subject or a cluster with --on, or both.")
    with opened(folder, to_change=True) as study:
        before = len(study.state.outlines)
        study.remove_outlines(region, on)
        count = before - len(study.state.outlines)
    show(f"Removed {count} outline{'s' * (count > 1)}.")


@app.command("next")
def next_(folder: StudyFolder, region: RegionName = None, threads: Threads = None) -> None:
    """Print the id of the subject whose outline would help most."""
    with working_on(folder, threads) as study:
        id = study.next_to_outline(region)
    if id is None:
        tell("Every subject is outlined.")
    else:
        show(id)


@app.command()
def export(
    folder: StudyFolder,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder.")],
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Write every subject's regions on its scan's grid."""
    with working_on(folder, threads) as study:
        files = study.export_regions(output, overwrite=overwrite)
    tell(f"The regions of {len(files)} subjects are in {output}")
