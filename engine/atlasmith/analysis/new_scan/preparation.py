"""One scan's brain mask, corrected brain and tissues, on the scan's own grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasmith.analysis.new_scan import batch
from atlasmith.cohort.entries import Entry
from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, refuse_overwriting
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.core.outputs import claiming
from atlasmith.io.formats.dispatch import inspect
from atlasmith.io.images import write_image
from atlasmith.pipeline.scans import read_scan, read_template
from atlasmith.prepare.head import NO_BRAIN
from atlasmith.prepare.tissues import is_human_brain, tissues
from atlasmith.registration.scan import Scan

_LEFT_ALONE = "It is no whole human head, so its mask is all that is brighter than its background."
_NO_TISSUES = "It does not look like a human brain in 3D, so it has no tissues."

_PARTS = ("mask", "brain", "tissues")
_BYTES_EACH = 1 << 29  # A 1 mm head, with the maps that its tissues are found from.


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
    species or ages. `n4` corrects the bias field in any scan, or in none; by default in whole
    heads.
    """
    return prepare_file(image, mask, n4, read_template(template) if template else None)


def prepare_file(
    image: PathLike, mask: PathLike | None, n4: bool | None, brain_template: Scan | None
) -> Prepared:
    scan, grid = read_scan(image, mask, n4, "auto", brain_template), inspect(image).grid
    if scan.doubt == NO_BRAIN:
        raise InputError(
            f"No brain was found in {image}. If it holds one, give a mask or a template."
        )
    human = (
        scan.head is not None and not (brain_template or mask or scan.doubt)
    ) or is_human_brain(scan)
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


def prepare_files(
    inputs: Sequence[PathLike] | PathLike,
    folder: PathLike,
    template: PathLike | None = None,
    n4: bool | None = None,
    overwrite: bool = False,
) -> Iterator[tuple[str, str | None]]:
    """Write each scan's mask, brain and tissues; yield its id and its warning, if any.

    A cohort table may bring masks. Scans that cannot be used raise one error after the others.
    """
    entries = batch.find_scans(inputs)
    paths = {
        entry.id: [Path(folder, f"{name}_{part}.nii.gz") for part in _PARTS]
        for entry, name in zip(entries, batch.file_stems(entries), strict=True)
    }
    given = [p for e in entries for p in (e.image, e.mask, e.segmentation, template) if p]
    refuse_overwriting((path for parts in paths.values() for path in parts), given)
    brain_template = read_template(template) if template else None

    def work(entry: Entry) -> tuple[str, str | None]:
        prepared = prepare_file(entry.image, entry.mask, n4, brain_template)
        for part, path in zip(_PARTS, paths[entry.id], strict=True):
            if (image := getattr(prepared, part)) is not None:
                write_image(image, path)
        return entry.id, prepared.warning

    claims = batch.claims("the brain", {id: parts[0] for id, parts in paths.items()}, entries)
    with claiming(folder, claims, overwrite):
        yield from batch.each_scan(_BYTES_EACH, work, entries, "Preparing")
