"""What an import finds: subjects' files, and the problems with them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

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


@dataclass(frozen=True)
class Problem:
    """An error rules its subject out. A warning is a doubt, and a note a repair or a choice."""

    subject: str | None
    path: Path | None
    severity: Severity
    message: str
    repair: str = ""

    def __str__(self) -> str:
        text = f"{self.message} {self.repair}".strip()
        return f"{self.subject}: {text}" if self.subject else text
