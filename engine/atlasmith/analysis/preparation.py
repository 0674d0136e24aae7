"""One scan's brain mask, corrected brain and tissues, on the scan's own grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.errors import InputError
from atlasmith.files import PathLike
from atlasmith.formats.dispatch import inspect
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Grid
from atlasmith.image import Image, Segmentation
from atlasmith.pipeline.kinds.scan_files import read_lender, read_scan
from atlasmith.prepare.head import NO_BRAIN
from atlasmith.prepare.tissues import is_human_brain, tissues
from atlasmith.registration.scan import Scan

_LEFT_ALONE = "It is no whole human head, so its mask is all that is brighter than its background."
_NO_TISSUES = "It does not look like a human brain in 3D, so it has no tissues."


@dataclass(frozen=True, eq=False)
class Prepared:
    """`tissues` are 1 for grey matter, 2 for white matter and 3 for CSF, in a human brain alone.

    `warning` says what should be checked by eye, or was not done.
    """

    mask: Segmentation
    brain: Image
    tissues: Segmentation | None
    warning: str | None


def prepare_scan(
    image: PathLike,
    *,
    mask: PathLike | None = None,
    template: PathLike | None = None,
    n4: bool | None = None,
) -> Prepared:
    """Find the brain in a head, correct its bias field and classify its tissues, as a study does.

    A `mask` wins over the search. `template` is a stripped scan to find the brain from, for other
    species or ages. `n4` corrects shading in any scan, or in none; by default in whole heads.
    """
    return prepare_file(image, mask, n4, read_lender(template) if template else None)


def prepare_file(
    image: PathLike, mask: PathLike | None, n4: bool | None, lender: Scan | None
) -> Prepared:
    scan, grid = read_scan(image, mask, n4, "auto", lender), inspect(image).grid
    if scan.doubt == NO_BRAIN:
        raise InputError(
            f"No brain was found in {image}. If it holds one, give a mask or a template."
        )
    human = (scan.head is not None and not (lender or mask or scan.doubt)) or is_human_brain(scan)
    stripped = scan.head is not None or mask or human
    notes = [scan.doubt, None if stripped else _LEFT_ALONE, None if human else _NO_TISSUES]
    return Prepared(
        _regions_on(scan.mask, grid),
        Transform().resample(scan.image, grid, order=0).scaled(scan.scale),
        _regions_on(tissues(scan), grid) if human else None,
        " ".join(filter(None, notes)) or None,
    )


def _regions_on(regions: Segmentation, grid: Grid) -> Segmentation:
    """The scan was only cropped and reordered, so the nearest voxel is the same voxel."""
    return Segmentation(
        Transform().resample(regions, grid, order=0).data.astype(np.uint8), grid.affine
    )
