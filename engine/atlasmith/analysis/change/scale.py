"""The scanner's scale at two visits, as the skull shows it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.analysis.norms.peers import Roster
from atlasmith.pipeline.results import Results
from atlasmith.registration.longitudinal import Halfway
from atlasmith.study.state import Subject

_SAME_BRAIN = 0.6  # One person's scans match at 0.7 to 0.99, and two people's under 0.5.
_ADULT = 20  # Years. Until then the skull grows.
_NOTABLE = 0.6  # Percent. In one scanner, an adult's skull differs by up to 0.4.


@dataclass(frozen=True)
class Skull:
    """The change of the skull's volume in `percent`, and whether it is taken out of the brain's.

    It is not if the skull may have grown: in a child, and in any other species.
    """

    percent: float
    is_corrected: bool
    age_is_known: bool

    @property
    def correction(self) -> float:
        """The logarithm of the ratio that is taken out."""
        return float(2 * np.arctanh(self.percent / 200)) if self.is_corrected else 0.0

    def columns(self) -> dict[str, float | str]:
        corrected = "yes" if self.is_corrected else "no"
        return {"skull_percent": round(self.percent, 4), "scale_corrected": corrected}


def is_one_brain(found: Halfway) -> bool:
    return not found.doubt and found.match >= _SAME_BRAIN


def compare_skulls(
    results: Results, pair: Sequence[Subject], found: Halfway, are_heads: bool
) -> Skull | None:
    if not are_heads or not is_one_brain(found):
        return None
    subjects, roster = results.subjects(), Roster(results.state)
    ages = [age for visit in pair if (age := roster.years_old(visit)) is not None]
    percent = 200 * np.tanh(subjects.skull_change(pair[0].id, pair[1].id) / 2)
    is_grown = subjects.are_human() and min(ages, default=_ADULT) >= _ADULT
    return Skull(float(percent), is_grown, bool(ages))


def skull_notes(skull: Skull | None, brain: float) -> Iterator[str]:
    """`brain` is its change in percent, after any correction."""
    if skull is None:
        yield "The skulls cannot be compared, so a change of the scanner's scale would go unseen."
    elif skull.is_corrected:
        plain = 200 * np.tanh(np.arctanh(brain / 200) + skull.correction / 2)
        yield (
            f"The skull's change of {skull.percent:+.2f}% is taken as the scanner's, and is "
            f"corrected for. Without that, the brain's would be {plain:+.2f}%."
        )
    else:
        yield f"The skull changed by {skull.percent:+.2f}%. It may grow, so nothing is corrected."


def skull_warnings(skull: Skull | None) -> Iterator[str]:
    if skull is None or abs(skull.percent) < _NOTABLE:
        return
    said = f"The skull and scalp changed size by {skull.percent:+.1f}%"
    if not skull.is_corrected:
        yield f"{said}. Unless the head grew, the scanner's scale did, and every figure is off."
        return
    yield (
        f"{said}, so the scanner's scale or its distortion correction differs between the visits. "
        "The figures are corrected for the scale, but an uneven distortion remains in them."
        + " If this is a child, give the table an age, so that growth is not taken out."
        * (not skull.age_is_known)
    )
