"""Registering one file to another, with the results written for other tools."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from atlasmith.analysis.pair import register
from atlasmith.errors import InputError
from atlasmith.files import PathLike, atomic_folder
from atlasmith.formats import dispatch
from atlasmith.io import images
from atlasmith.io.transforms import RECORD, is_planar, write_transforms
from atlasmith.parallel import spread
from atlasmith.progress import report
from atlasmith.registration.schedules import check_quality

_RESULTS = (
    "warped.nii.gz",
    "segmentation.nii.gz",
    "affine.txt",
    "affine.mat",
    "warp.nii.gz",
    "inverse_warp.nii.gz",
    RECORD,
)


def register_files(
    fixed: PathLike,
    moving: PathLike,
    folder: PathLike,
    segmentation: PathLike | None = None,
    quality: str = "standard",
    fixed_mask: PathLike | None = None,
    moving_mask: PathLike | None = None,
    **options: Any,
) -> list[str]:
    """Write the moving scan and its segmentation on the fixed grid, and the transforms.

    They replace an earlier registration's files in `folder`. `options` go to `register`. Returns
    doubts about the inputs and the result.
    """
    check_quality(quality)
    given = fixed, moving, segmentation, fixed_mask, moving_mask
    inputs = [Path(path) for path in given if path is not None]
    outputs = {Path(folder, name).resolve() for name in _RESULTS}
    if clash := next((path for path in inputs if path.resolve() in outputs), None):
        raise InputError(f"{clash} would be overwritten by a result. Choose another folder.")
    report("Reading", 0, 1)
    target, source = spread(images.read_image, inputs[:2])
    for path, image in zip(inputs, (target, source), strict=False):
        if image.data.min() == image.data.max():
            raise InputError(f"{path} is empty: all its voxels are alike.")
    if target.ndim != source.ndim:
        raise InputError(
            f"{fixed} is {target.ndim}D and {moving} is {source.ndim}D. Give two of one kind."
        )
    regions = None if segmentation is None else images.read_on_grid(segmentation, source.grid)
    if regions is not None and not regions.data.any():
        raise InputError(f"{segmentation} has no region within {moving}. Is it another scan's?")
    for name, mask in (("fixed_mask", fixed_mask), ("moving_mask", moving_mask)):
        options[name] = None if mask is None else images.read_image(mask)
    planar = is_planar(fixed) and is_planar(moving)

    with atomic_folder(folder, overwrite=True, stale=_RESULTS) as draft:
        report("Registering", 0, 1)
        result = register(target, source, quality, **options)
        transform, grid = result.fixed_to_moving, result.fixed_grid

        def write_images() -> None:
            images.write_image(result.warp_image(source), draft / "warped.nii.gz", planar)
            if regions is not None:
                warped = result.warp_segmentation(regions)
                images.write_image(warped, draft / "segmentation.nii.gz", planar)

        def write_fields() -> None:
            there = back = None
            if transform.field is not None:
                there = transform.displacement(grid)
                back = transform.inverse_displacement(grid, fitted=True)
            write_transforms(
                transform.affine, there, back, grid, draft, "", moving, fixed, planar, result.doubt
            )

        list(spread(lambda write: write(), [write_fields, write_images], "Writing"))
    notes = [
        f"{path} {note.message}. {note.repair}"
        for path in inputs
        for note in dispatch.inspect(path).notes
        if note.doubtful
    ]
    if result.doubt:
        notes.append(f"{result.doubt} Lay {Path(folder, 'warped.nii.gz')} over {fixed} to check.")
    return notes
