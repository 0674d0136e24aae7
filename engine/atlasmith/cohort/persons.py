"""Whose scan a subject is, where one person may have several."""

from __future__ import annotations

import re

_NAMES = (
    re.compile(r"^(.*?sub-[^_]+)_(?:[a-z]+-[^_]+_)*?(?:sess?|run)-"),  # BIDS
    re.compile(r"(OAS[12]_\d{4})_MR\d"),
    re.compile(r"(OAS[34]\d{4})_"),
)


def person_in(id: str) -> str | None:
    """The person in the id of a visit or a run: `sub-01` in `sub-01_ses-2`."""
    return next((found[1] for name in _NAMES if (found := name.search(id))), None)
