"""What an import finds: subjects' files, and the problems with them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from atlasmith.cohort.persons import person_among, person_in

Severity: TypeAlias = Literal["error", "warning", "note"]


@dataclass(frozen=True)
class Entry:
    """One subject, before it joins a study."""

    id: str
    image: Path
    """The subject's main file: its scan, or else its segmentation or its point set."""
    segmentation: Path | None = None
    mask: Path | None = None
    label: str | None = None
    covariates: dict[str, float | str] = field(default_factory=dict)
    """A missing value is left out."""
    contrasts: dict[str, Path] = field(default_factory=dict)
    """Its other scans by BIDS suffix. An `image` that stands in for the cohort's is among them."""
    person: str | None = None
    """Whose it is by its name or its tags. A person among the covariates wins over that."""
    time: float | None = None
    """In years."""
    from_first: bool = False
    """Whether `time` counts from its person's first visit in this import, as DICOM's does."""

    @property
    def whose(self) -> str:
        """Its person, or else its id."""
        return person_among(self.covariates) or self.person or person_in(self.id) or self.id

    @property
    def is_stand_in(self) -> bool:
        """Whether its image is of another contrast than the cohort's."""
        return self.image in self.contrasts.values()

    @property
    def files(self) -> list[Path]:
        paths = (self.image, self.segmentation, self.mask, *self.contrasts.values())
        return list(dict.fromkeys(filter(None, paths)))


@dataclass(frozen=True)
class Problem:
    """An error rules its subject out. A warning is a doubt, and a note a repair or a choice."""

    subject: str | None
    path: Path | None
    severity: Severity
    message: str
    repair: str = ""
    contrast: str | None = None
    """The contrast that the subject must go without."""

    def __str__(self) -> str:
        text = f"{self.message} {self.repair}".strip()
        return f"{self.subject}: {text}" if self.subject else text
