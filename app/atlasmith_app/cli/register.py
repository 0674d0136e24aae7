"""`atlasmith register` and `atlasmith apply`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from atlasmith_app.cli.options import Overwrite, Quality, ResultsFolder, Threads, working
from atlasmith_app.cli.progress import tell

_MASK = "Voxels of {} where this is zero, as in a lesion, are not compared."


def register(
    fixed: Annotated[Path, typer.Argument(metavar="FIXED", help="The scan that stays in place.")],
    moving: Annotated[Path, typer.Argument(metavar="MOVING", help="The scan that is warped.")],
    output: ResultsFolder,
    segmentation: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A segmentation of MOVING, to warp with it.")
    ] = None,
    quality: Quality = "standard",
    metric: Annotated[
        str,
        typer.Option(
            metavar="auto|same|cross", help="Whether the scans share a contrast; auto finds out."
        ),
    ] = "auto",
    align: Annotated[
        str, typer.Option(metavar="affine|rigid", help="The linear part of the transform.")
    ] = "affine",
    linear: Annotated[
        bool, typer.Option("--linear", help="Stop after the linear part: no deformation.")
    ] = False,
    fixed_mask: Annotated[
        Path | None, typer.Option(metavar="FILE", help=_MASK.format("FIXED"))
    ] = None,
    moving_mask: Annotated[
        Path | None, typer.Option(metavar="FILE", help=_MASK.format("MOVING"))
    ] = None,
    brain: Annotated[
        str, typer.Option(metavar="auto|off", help="In whole heads, compare only the brains.")
    ] = "auto",
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Register one scan to another, and write transforms that ITK and ANTs read."""
    from atlasmith.analysis.pair.register import register_files

    with working(threads):
        doubts = register_files(
            fixed,
            moving,
            output,
            segmentation,
            quality,
            fixed_mask,
            moving_mask,
            overwrite,
            metric=metric,
            align=align,
            linear=linear,
            brain=brain,
        )
    for doubt in doubts:
        tell(f"Warning: {doubt}")
    tell(f"Wrote the warped scan and the transforms to {output}")


def apply(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="One pair's or one subject's transforms.")
    ],
    image: Annotated[
        Path,
        typer.Argument(
            metavar="IMAGE", help="An image or segmentation in the moving scan's space."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The file for the result.")
    ],
    inverse: Annotated[
        bool,
        typer.Option("--inverse", help="From the fixed scan or the atlas, to the moving scan."),
    ] = False,
    like: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the result on this image's grid.")
    ] = None,
    segmentation: Annotated[
        bool | None,
        typer.Option(
            "--segmentation/--no-segmentation",
            help="Whether IMAGE holds regions, which are never blended.  [default: by its values]",
        ),
    ] = None,
    threads: Threads = None,
) -> None:
    """Take an image or a segmentation through saved transforms, either way."""
    from atlasmith.analysis.pair.apply import apply_files

    with working(threads):
        applied = apply_files(folder, image, output, inverse, like, segmentation)
    for doubt in applied.doubts:
        tell(f"Warning: {doubt}")
    tell(f"Wrote the warped {applied.kind} to {output}")
