"""What the pipeline needs to know about a kind of subject: its alignment, distance and mean."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from atlasmith.image import Array, Segmentation
from atlasmith.study.results import Atlas, SubjectView
from atlasmith.study.state import Settings
from atlasmith.study.steps import Keyed, Step

if TYPE_CHECKING:
    from atlasmith.study.cache import Cache
    from atlasmith.study.runner import Runner

Source: TypeAlias = Keyed[str]
"""A file as a stage's argument: `value` is its path, and `key` a hash of its content."""


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """The included subjects' steps as far as their alignment, by id in the table's order."""

    runner: Runner
    settings: Settings
    ndim: int
    reference: Step[Any]
    subjects: Mapping[str, Step[Any]]
    """Each subject as `Kind.read` gives it."""
    segmentations: Mapping[str, Step[Segmentation]]
    """For the scans that have one."""
    alignments: Mapping[str, Step[Any]]

    @property
    def cache(self) -> Cache:
        return self.runner.cache


@dataclass(frozen=True, eq=False)
class Realization:
    """The steps that make one cluster's atlas."""

    rounds: Sequence[Step[Atlas]]
    """The preview first, the finished atlas last. All but the last are best made scratch."""
    transforms: Mapping[str, Step[Any]]
    """From the finished atlas to each member; made on demand, unless a round needs them."""


class Kind(Protocol):
    """Methods that return steps only describe work; a cohort's worth takes milliseconds."""

    def read(self, image: Source, mask: Source | None, settings: Settings) -> Step[Any]:
        """The subject from its file. The step raises `InputError` naming a file that is bad."""

    def ndim(self, subject: Any) -> int:
        """2 or 3, for a value that `read` gave."""

    def reference(self, founders: Sequence[Step[Any]], settings: Settings) -> Step[Any]:
        """The cohort's common frame, from a few subjects."""

    def alignment(self, reference: Step[Any], subject: Step[Any], settings: Settings) -> Step[Any]:
        """A subject in that frame: a value with a `similarity` from 0 to 1.

        The step raises `InputError` for a subject that does not fit, such as 2D among 3D.
        """

    def distances(self, frame: Frame) -> Step[Array]:
        """(N, N) float32, in the order of `frame.alignments`.

        If the step cannot be described before others are known, `frame.runner` makes those.
        """

    def realization(self, frame: Frame, weights: Mapping[str, float]) -> Realization:
        """The weighted mean of a cluster. Weights sum to 1; some members have none."""

    def view(
        self, frame: Frame, subject: str, transform: Step[Any] | None, warped: bool
    ) -> SubjectView:
        """A subject through one of `Realization.transforms`, or else through its alignment.

        Unless `warped`, only the linear part is applied, so that the subject keeps its shape.
        """


def kind_named(name: str) -> Kind:
    """The `KIND` of the module of that name beside this one; `name` is one of `state.KINDS`."""
    return importlib.import_module(f"atlasmith.study.kinds.{name}").KIND
