"""The files of `atlasmith prepare`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from atlasmith.analysis import newcomers
from atlasmith.analysis.preparation import prepare_file
from atlasmith.cohort.entries import Entry
from atlasmith.files import PathLike, refuse_overwriting
from atlasmith.io.images import write_image
from atlasmith.pipeline.kinds.scan_files import read_lender

_PARTS = ("mask", "brain", "tissues")
_BYTES_EACH = 1 << 29  # A 1 mm head, with the maps that its tissues are found from.


def prepare_files(
    inputs: Sequence[PathLike] | PathLike,
    folder: PathLike,
    template: PathLike | None = None,
    n4: bool | None = None,
) -> Iterator[tuple[str, str | None]]:
    """Write each scan's mask, brain and tissues; yield its id and its warning, if any.

    A cohort table may bring masks. Scans that cannot be used raise one error after the others.
    """
    entries = newcomers.find_newcomers(inputs)
    paths = {
        entry.id: [Path(folder, f"{name}_{part}.nii.gz") for part in _PARTS]
        for entry, name in zip(entries, newcomers.file_stems(entries), strict=True)
    }
    given = [p for e in entries for p in (e.image, e.mask, e.segmentation, template) if p]
    refuse_overwriting((path for parts in paths.values() for path in parts), given)
    lender = read_lender(template) if template else None

    def work(entry: Entry) -> tuple[str, str | None]:
        prepared = prepare_file(entry.image, entry.mask, n4, lender)
        for part, path in zip(_PARTS, paths[entry.id], strict=True):
            if (image := getattr(prepared, part)) is not None:
                write_image(image, path)
        return entry.id, prepared.warning

    return newcomers.each_newcomer(_BYTES_EACH, work, entries, "Preparing")
