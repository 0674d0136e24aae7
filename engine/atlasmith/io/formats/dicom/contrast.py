"""A series' contrast, from what its tags state, what it is called, and how it was timed."""

from __future__ import annotations

import re

from atlasmith.io.formats.dicom.tags import Acquisition

_MODALITIES = {"CT": "CT", "PT": "pet"}
_STATED = {
    "FLUID_ATTENUATED": "FLAIR",
    "T1": "T1w",
    "T2": "T2w",
    "T2_STAR": "T2starw",
    "PROTON_DENSITY": "PDw",
}
# The first that fits counts: a "T1 FLAIR" is T1-weighted, and a "T2 FLAIR" is a FLAIR.
_CALLED = {
    "T1w": r"(?<![a-z])[se]?t1(?!\d)|mp.?2?.?rage|spgr|bravo|(?<![a-z])tfl",
    "FLAIR": r"flair|da(rk)?.?fl(uid)?",
    "T2starw": r"t2.?(\*|star)|(?<![a-z])(swi|swan)",
    "T2w": r"(?<![a-z])[se]?t2(?!\d)",
    "PDw": r"(?<![a-z])pdw?(?![a-z])",
}
# Milliseconds. Fluid is nulled by a long inversion; T1 shows with a short echo after a shorter
# inversion or a short repetition; T2 needs a long echo.
_NULLS_FLUID, _SHORT_REPETITION, _SHORT_ECHO, _LONG_ECHO = 1500, 1000, 30, 60
_GRADIENT_ECHO = 12  # From here on a gradient echo shows T2* more than T1.


def contrast_of(made: Acquisition) -> str | None:
    """The BIDS suffix, if the tags tell."""
    if made.modality in _MODALITIES:
        return _MODALITIES[made.modality]
    name = made.description.casefold()
    called = [contrast for contrast, pattern in _CALLED.items() if re.search(pattern, name)]
    stated = [contrast for code, contrast in _STATED.items() if code in made.technique]
    timed = _timed(made)
    # One name covers both echoes of a PD and T2 series, and a FLAIR may be called a T2.
    if timed in ("FLAIR", "PDw", "T2w") and called[:1] in (["T2w"], ["PDw"]):
        return timed
    return next(iter([*called, *stated]), timed)


def _timed(made: Acquisition) -> str | None:
    echo, repetition = made.echo_time, made.repetition_time
    if not echo or not repetition:
        return None
    if echo >= _LONG_ECHO:
        return "FLAIR" if made.inversion_time >= _NULLS_FLUID else "T2w"
    if "GR" in made.technique:
        return "T2starw" if echo >= _GRADIENT_ECHO else "T1w"
    if echo < _SHORT_ECHO and (made.inversion_time or repetition < _SHORT_REPETITION):
        return "T1w"
    return "PDw" if repetition >= _SHORT_REPETITION else None
