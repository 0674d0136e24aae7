"""Whose scan a subject is, where one person may have several."""

from __future__ import annotations

import re
from collections.abc import Mapping

from atlasmith.io.columns import column_key

_NAMES = (
    re.compile(r"^(.*?sub-[^_]+)_(?:[a-z]+-[^_]+_)*?(?:sess?|run)-"),  # BIDS
    re.compile(r"(OAS[12]_\d{4})_MR\d"),
    re.compile(r"(OAS[34]\d{4})_"),
)


def person_in(id: str) -> str | None:
    """The person in the id of a visit or a run: `sub-01` in `sub-01_ses-2`."""
    return next((found[1] for name in _NAMES if (found := name.search(id))), None)


def is_person_column(name: str) -> bool:
    return column_key(name) in ("person", "personid")


def person_among(cells: Mapping[str, float | str | None]) -> str | None:
    """The person that a row of a table names."""
    for name, cell in cells.items():
        if cell is not None and is_person_column(name):
            return cell.strip() if isinstance(cell, str) else f"{cell:.15g}"
    return None
