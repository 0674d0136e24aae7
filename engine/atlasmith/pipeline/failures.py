"""Steps that refused their input, told as problems of their subjects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from atlasmith.core.errors import InputError
from atlasmith.run.runner import StepsFailed
from atlasmith.run.steps import Step


class BadSubjects(InputError):
    """Subjects that cannot be used. `problems` has the cause for each id."""

    def __init__(self, problems: Mapping[str, str]) -> None:
        lines = [f"{id}: {message}" for id, message in problems.items()]
        count = "1 subject" if len(lines) == 1 else f"{len(lines)} subjects"
        super().__init__(
            "\n  ".join([f"{count} cannot be used:", *lines])
            + "\nMend or relink the files, or go on without them (--skip-bad)."
        )
        self.problems = dict(problems)


@contextmanager
def naming_subjects(*groups: Mapping[str, Step[Any]]) -> Iterator[None]:
    """Turn the failures of these steps into problems of their subjects."""
    try:
        yield
    except StepsFailed as failed:
        problems = {
            id: failed.failures[step.key]
            for group in reversed(groups)
            for id, step in group.items()
            if step.key in failed.failures
        }
        if problems:
            raise BadSubjects(problems) from None
        raise


def require_ndim(path: str, ndim: int, cohort_ndim: int) -> None:
    if ndim != cohort_ndim:
        raise InputError(
            f"{path} is {ndim}D, among {cohort_ndim}D subjects; a study holds one or the other."
        )


def file_of(subject: Step[Any]) -> str:
    """The path that a subject is read from, for messages.

    A child process is not sent it; its parent meets any error again, and tells of it.
    """
    first = next(iter(subject.arguments), None)
    return file_of(first) if isinstance(first, Step) else first.value if first else ""
