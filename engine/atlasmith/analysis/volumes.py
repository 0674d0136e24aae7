"""The size of every region in every subject."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, refuse_overwriting
from atlasmith.io.regions import Region, complete_regions
from atlasmith.io.tables import write_table
from atlasmith.pipeline.results import Results
from atlasmith.study.state import State

_CUT = "The field of view cuts the brain, so the volumes are too small."
_NO_FLAIR = "Its lesions were found without a FLAIR, unlike others', so they are too small."


def volumes(results: Results, path: PathLike | None = None) -> list[dict[str, Any]]:
    """A row for each region of each included subject that has a segmentation, in its own scan.

    If some subject's tissues are in doubt, the rows also have a `warning`.
    """
    state = results.state
    if path is not None:
        refuse_overwriting([path], state.files)
    sizes, ndim = region_sizes(results), results.subjects().ndim
    regions = complete_regions(sorted(set().union(*sizes.values())), state.named_regions)
    rows = [row for id in sizes for row in volume_rows(id, sizes[id], regions, ndim)]
    if regions_are_computed(state) and (doubts := _doubts(results)):
        rows = [row | {"warning": doubts.get(row["id"])} for row in rows]
    if path is not None:
        write_table(path, rows)
    return rows


def region_sizes(results: Results) -> dict[str, dict[int, float]]:
    """Cubic millimetres by subject and region, square ones in 2D; `named_regions` has the names."""
    require_regions(results, "measure")
    return results.subjects().region_volumes()


def regions_are_computed(state: State) -> bool:
    """Whether any regions are a parcellation's or tissues, which a new scan can have as well."""
    return state.may_have_tissues or state.settings.parcellation is not None


def _doubts(results: Results) -> dict[str, str]:
    subjects = results.subjects()
    doubts = dict.fromkeys(subjects.cut() or (), _CUT) | dict(results.map().scan_flags)
    if not subjects.are_human():
        return doubts
    totals = subjects.totals()
    some_flair = any(one.from_flair for one in totals.values())
    for id, own in totals.items():
        said = [doubts.get(id), *own.doubts(), _NO_FLAIR if some_flair > own.from_flair else None]
        if any(said):
            doubts[id] = " ".join(filter(None, said))
    return doubts


def volume_rows(
    id: str, sizes: Mapping[int, float], regions: Iterable[Region], ndim: int
) -> list[dict[str, Any]]:
    """One scan's lines of a table of volumes; a region that it lacks has size 0."""
    column = "volume_mm3" if ndim == 3 else "area_mm2"
    return [
        {"id": id, "region": region.id, "name": region.name}
        | {column: round(sizes.get(region.id, 0.0), 9)}
        for region in regions
    ]


def require_regions(results: Results, purpose: str) -> None:
    if not results.has_regions():
        raise InputError(
            f"No subject of {results.state.name} has a segmentation, so there is nothing to "
            f"{purpose}. Give it a --parcellation, or a cohort table with a `segmentation` column. "
            "Tissues are found without one only in whole human brains in 3D, with --brain auto."
        )
