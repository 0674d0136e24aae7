"""`atlasmith align-segmentations`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith.core.errors import InputError
from atlasmith_app.cli.options import Overwrite, ResultsFolder, Threads, working
from atlasmith_app.cli.progress import tell
from atlasmith_app.cli.summary import show


def align_segmentations(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Segmentations, or a folder of them.")
    ],
    output: ResultsFolder,
    start: Annotated[
        str,
        typer.Option(
            metavar="auto|pairs|composed|none",
            help="The coarse start, from the regions' moments: of all pairs, composed from one "
            "subject's, or none. auto takes all pairs of up to 200 subjects.",
        ),
    ] = "auto",
    weight: Annotated[
        list[str] | None,
        typer.Option(metavar="REGION=W", help="A region's weight, in place of 1. May be repeated."),
    ] = None,
    rigid: Annotated[bool, typer.Option("--rigid", help="Only turn and shift.")] = False,
    deformable: Annotated[
        bool, typer.Option("--deformable", help="Go on with a deformable stage.")
    ] = False,
    shape_model: Annotated[
        bool,
        typer.Option(
            "--shape-model", help="Add a PCA, compared with binary and signed distance maps."
        ),
    ] = False,
    model_region: Annotated[
        list[int] | None,
        typer.Option(metavar="REGION", help="Model this region, not all. May be repeated."),
    ] = None,
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Align segmentations to their own mean, and write probability maps."""
    from atlasmith.api import shapes

    with working(threads):
        result = shapes.align_segmentations(
            files,
            output,
            start=start,
            region_weights=dict(map(_weight, weight or ())),
            rigid=rigid,
            deformable=deformable,
            shape_model=shape_model,
            model_regions=model_region,
            overwrite=overwrite,
        )
    for when, shares in (("before", result.before), ("after", result.after)):
        show(
            f"Misaligned {when + ':':<7} {shares.of_image.mean():6.2%} of the voxels, "
            f"{shares.of_foreground.mean():6.2%} of the foreground"
        )
    tell(f"Wrote {len(result.names)} aligned segmentations and their mean to {output}")


def _weight(text: str) -> tuple[int, float]:
    region, _, weight = text.partition("=")
    try:
        return int(region), float(weight)
    except ValueError:
        raise InputError(
            f"--weight takes a region's id and a number, such as 17=0.5, not {text!r}."
        ) from None
