"""`atlasmith synthesize`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith.core.errors import InputError
from atlasmith_app.cli.options import StudyFolder, Threads, working_on
from atlasmith_app.cli.progress import tell

_CENTRES = ("mean", "median", "mode")


def synthesize(
    folder: StudyFolder,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".nii.gz for the voxels (4D for several brains), .png for a picture, "
            ".gif for an animation.",
        ),
    ],
    at: Annotated[
        str | None,
        typer.Option(metavar="X1,X2,...", help="Coordinates, or one of mean, median and mode."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A covariate's value, as age=70; may be repeated."),
    ] = None,
    along: Annotated[
        str | None,
        typer.Option(metavar="NAME[=A..B]", help="A series over a covariate, as age=20..90."),
    ] = None,
    grid: Annotated[
        str | None, typer.Option(metavar="x1,x2", help="A grid of brains over two axes.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(metavar="N", help="Brains in a series (25), or on a side of a grid (5)."),
    ] = None,
    refine: Annotated[
        bool | None,
        typer.Option(
            "--refine/--preview",
            help="Register the subjects to each brain, for a sharp one. Default: for one brain.",
            show_default=False,
        ),
    ] = None,
    contrast: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Another of the study's contrasts, as FLAIR."),
    ] = None,
    threads: Threads = None,
) -> None:
    """Make the brain at a point of the embedding, or at a value of a covariate."""
    if sum(map(bool, (at, grid, where or along))) != 1:
        raise InputError("Say which brain to make, with one of --at, --where, --along and --grid.")
    from atlasmith.analysis.synthesis.synthesizer import Synthesizer
    from atlasmith.analysis.synthesis.writer import write_brains

    values, columns = _values(where or []), None
    with working_on(folder, threads) as study:
        synthesizer = Synthesizer(study.results()).in_contrast(contrast)
        if at in _CENTRES:
            mixtures = [synthesizer.centres()[at]]
        elif at:
            mixtures = [synthesizer.at(_numbers(at, ",", "--at 1.5,-0.3"))]
        elif grid:
            axes = _numbers(grid.lower().replace("x", ""), ",", "--grid x1,x2", 2)
            columns = 5 if steps is None else steps
            rows = synthesizer.grid([int(axis) - 1 for axis in axes], columns)
            mixtures = [mixture for row in rows for mixture in row]
        elif along:
            name, _, text = along.partition("=")
            ends = _numbers(text, "..", "--along age=20..90", 2) if text else None
            span = (ends[0], ends[1]) if ends else None
            mixtures = synthesizer.along(name, 25 if steps is None else steps, span, values)
        else:
            mixtures = [synthesizer.where(values)]
        sharp = len(mixtures) == 1 if refine is None else refine
        write_brains(synthesizer, mixtures, output, sharp, columns)

    for mixture in mixtures:
        if mixture.warning:
            tell(f"Warning: {mixture.warning}")
    first, last = mixtures[0], mixtures[-1]
    if first is last:
        tell(f"Wrote {output}: {first.name}, from {len(first.weights)} subjects")
    else:
        tell(f"Wrote {output}: {len(mixtures)} brains, from {first.name} to {last.name}")


def _values(conditions: list[str]) -> dict[str, float | str]:
    values: dict[str, float | str] = {}
    for condition in conditions:
        name, _, value = (part.strip() for part in condition.partition("="))
        if not name or not value:
            raise InputError(f"--where {condition} gives no value. Write it like --where age=70.")
        values[name] = value
    return values


def _numbers(text: str, separator: str, example: str, count: int | None = None) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(separator)]
        if count in (None, len(numbers)) and all(abs(number) < 1e100 for number in numbers):
            return numbers
    except ValueError:
        pass
    raise InputError(f"{text!r} cannot be read as numbers. Write it like {example}.")
