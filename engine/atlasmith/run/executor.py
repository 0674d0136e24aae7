"""What it takes to make steps somewhere, and the plainest place: this process's threads."""

from __future__ import annotations

import functools
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from atlasmith.core.errors import InputError
from atlasmith.core.memory import worker_count
from atlasmith.core.threads import spread
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step

Outcome: TypeAlias = tuple[str, str | None]
Outcomes: TypeAlias = Generator[Outcome, None, None]


class Executor(Protocol):
    def run(self, cache: Cache, steps: Sequence[Step[Any]]) -> Outcomes:
        """Bring steps whose needs are cached into the cache; yield what `attempt` gives for each.

        Closing the generator stops the work.
        """


@dataclass(frozen=True)
class Threads:
    """As many threads as there are cores, and as fit into memory at `bytes_each`."""

    bytes_each: int = 0

    def run(self, cache: Cache, steps: Sequence[Step[Any]]) -> Outcomes:
        count = worker_count(self.bytes_each) if len(steps) > 1 else 1
        yield from spread(lambda step: attempt(cache, step), steps, workers=count)


def attempt(cache: Cache, step: Step[Any]) -> Outcome:
    """Produce a step; give its key, and the message if it refused its input."""
    try:
        cache.produce(step)
    except InputError as error:
        return step.key, str(error)
    return step.key, None


borrowed_cache = functools.lru_cache(maxsize=1)(Cache)
"""A study's cache in a process that works for another, kept from one batch to the next."""
