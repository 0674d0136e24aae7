"""Taking a file through saved transforms."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from atlasmith.analysis.applying import warp
from atlasmith.cohort.appearance import appearance
from atlasmith.errors import InputError
from atlasmith.files import PathLike, refuse_overwriting
from atlasmith.formats.dispatch import inspect
from atlasmith.io import images
from atlasmith.io.saved_transforms import read_transforms
from atlasmith.progress import report


@dataclass(frozen=True)
class Applied:
    """Whether a file was warped as an "image" or a "segmentation", and what should be checked."""

    kind: str
    doubts: list[str]


def apply_files(
    folder: PathLike,
    image: PathLike,
    output: PathLike,
    inverse: bool = False,
    like: PathLike | None = None,
    segmentation: bool | None = None,
) -> Applied:
    """Write `image` as `apply` warps it. Unless `segmentation` says, its values tell what it is."""
    report("Reading", 0, 1)
    saved = read_transforms(folder, inverse)
    warps = Path(folder).glob("*warp.nii.gz")
    refuse_overwriting([output], [image, *warps, *([like] if like else [])])
    if segmentation is None:
        segmentation = appearance(Path(image)).patchy
    source = (images.read_segmentation if segmentation else images.read_image)(image)
    grid = inspect(like).grid if like else None
    report("Warping", 0, 1)
    try:
        warped = warp(saved, source, grid)
    except InputError as error:
        raise InputError(f"{image} cannot be taken through {folder}. {error}") from error
    images.write_image(warped, output, saved.planar)

    doubts = [f"{folder}: {saved.doubt}"] if saved.doubt else []
    on_source, on_target = (
        side is not None and images.is_same_grid(source.grid, side)
        for side in (saved.source, saved.target)
    )
    if saved.source is not None and on_target and not on_source:
        advice = "leave out --inverse" if inverse else "add --inverse"
        doubts.append(f"{image} was already on the result's grid. To go the other way, {advice}.")
    return Applied("segmentation" if segmentation else "image", doubts)
