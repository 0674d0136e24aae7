"""A doubt about a subject: its cause, and what follows from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum


class Gravity(IntEnum):
    """What a study does about a doubt. Each includes those before it."""

    NOTE = 0
    """It is told, but flags nobody."""
    WARNING = 1
    """The subject is flagged."""
    UNRELIABLE = 2
    """The subject is no peer in norms."""
    UNUSABLE = 3
    """The subject has no weight in atlases."""


_MEASURES = {
    Gravity.UNRELIABLE: "A study leaves it out of norms.",
    Gravity.UNUSABLE: "A study leaves it out of norms and atlases.",
}


@dataclass(frozen=True)
class Doubt:
    """`cause` and `consequence` are whole sentences, in which "it" is the subject's scan."""

    subject: str
    cause: str
    consequence: str
    gravity: Gravity = Gravity.WARNING
    contrast: str | None = None
    """The further contrast that it is about, if not the driving scan."""
    same_person: tuple[str, ...] = ()
    """If it is about repeat scans, all their ids."""

    @property
    def is_of_scan(self) -> bool:
        """Whether a look at the driving scan could settle it."""
        return not (self.contrast or self.same_person)

    @property
    def text(self) -> str:
        return " ".join(filter(None, (self.cause, self.consequence, _MEASURES.get(self.gravity))))

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}"


def by_subject(doubts: Iterable[Doubt], least: Gravity = Gravity.WARNING) -> dict[str, str]:
    """What there is to say of each subject, the gravest first. What a study does is said once."""
    own = defaultdict(list)
    for doubt in doubts:
        if doubt.gravity >= least:
            own[doubt.subject].append(doubt)
    return {subject: _joined(listed) for subject, listed in own.items()}


def in_words(doubts: Iterable[Doubt], least: Gravity = Gravity.WARNING) -> str | None:
    """The same for the doubts about one scan; None if there is nothing to say."""
    return " ".join(by_subject(doubts, least).values()) or None


def _joined(doubts: list[Doubt]) -> str:
    first, *others = sorted(doubts, key=lambda doubt: -doubt.gravity)
    return " ".join([first.text, *(f"{one.cause} {one.consequence}".strip() for one in others)])
