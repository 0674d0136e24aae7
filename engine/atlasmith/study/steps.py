"""Cached work, described before it is done.

A function decorated with `stage` does nothing when it is called: it returns a `Step`, whose key is
a hash of the function's name and its arguments. Steps among the arguments are the step's needs.
Reuse, resuming after a crash and running on other machines all follow from that.

    @stage("Smoothing", Image)
    def smoothed(cache: Cache, image: Step[Image], width: float) -> Image:
        return smooth(cache.get(image), width)

    cache.get(smoothed(source, 2.0))
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

if TYPE_CHECKING:
    from atlasmith.study.cache import Cache

T = TypeVar("T")
P = ParamSpec("P")

RESULTS_VERSION = 3
"""Part of every key. Raise it when a stage would now compute something else."""


@dataclass(frozen=True, eq=False)
class Keyed(Generic[T]):
    """An argument that enters a step's key as `key` alone, and is not one of its needs."""

    key: str
    value: T


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Step(Generic[T]):
    """One result that the cache holds or can make."""

    stage: Stage[..., T]
    arguments: tuple[Any, ...]
    key: str
    title: str

    @property
    def needs(self) -> Iterator[Step[Any]]:
        return _steps_in(self.arguments)

    def titled(self, title: str) -> Step[T]:
        """The same step, shown under another title while it runs."""
        return Step(self.stage, self.arguments, self.key, title)

    def shallow(self) -> Step[T]:
        """The same step without its needs' own needs: light to send, if its needs are cached."""
        return Step(self.stage, _without_arguments(self.arguments), self.key, self.title)

    def __repr__(self) -> str:
        return f"Step({self.key})"


class Stage(Generic[P, T]):
    """A pure function with cached results. See `stage`."""

    def __init__(
        self,
        function: Callable[Concatenate[Cache, P], T],
        title: str,
        result: type,
        scratch: bool,
        compress: bool,
        hot: bool,
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.title, self.result = title, result
        self.scratch, self.compress, self.hot = scratch, compress, hot
        self._name = function.__name__

    def __call__(self, *arguments: P.args, **named: P.kwargs) -> Step[T]:
        if named:
            raise TypeError("A stage takes its arguments by position.")
        key = f"{self._name.strip('_')}-{digest(self.function.__module__, arguments)}"
        return Step(self, arguments, key, self.title)

    def __reduce__(self) -> str:
        """Travel to a worker by name."""
        return self._name


def stage(
    title: str, result: type, *, scratch: bool = False, compress: bool = False, hot: bool = False
) -> Callable[[Callable[Concatenate[Cache, P], T]], Stage[P, T]]:
    """Declare a module-level function `(cache, *arguments)` as a stage.

    `title` is shown while it runs. `result` is `np.ndarray`, `dict` (of arrays), `Image`,
    `Segmentation`, or a class with `to_arrays` and `from_arrays`. Arguments are steps, `Keyed`
    values, numbers, text, None, small arrays, frozen dataclasses of plain values, and tuples or
    lists of these. A `scratch` result is deleted once the steps that need it are done. A `hot`
    one is wanted after every edit, and is not pushed out of memory by the others.
    """
    return lambda function: Stage(function, title, result, scratch, compress, hot)


_HAVE_KEYS, _SEQUENCES = (Step, Keyed), (tuple, list)


def digest(*parts: Any) -> str:
    """A short hash of anything that a stage takes as an argument."""
    return hashlib.sha256(f"{RESULTS_VERSION}{_spell(parts)}".encode()).hexdigest()[:24]


def _spell(part: Any) -> str:
    if isinstance(part, _HAVE_KEYS):
        return part.key
    if isinstance(part, _SEQUENCES):
        return f"({','.join(map(_spell, part))})"
    if isinstance(part, np.ndarray):
        return f"{part.dtype}{part.shape}{hashlib.sha256(part.tobytes()).hexdigest()}"
    return ascii(part.item() if isinstance(part, np.generic) else part)


def _without_arguments(argument: Any) -> Any:
    if isinstance(argument, Step):
        return Step(argument.stage, (), argument.key, argument.title)
    if isinstance(argument, _SEQUENCES):
        return type(argument)(map(_without_arguments, argument))
    return argument


def _steps_in(arguments: Any) -> Iterator[Step[Any]]:
    for argument in arguments:
        if isinstance(argument, Step):
            yield argument
        elif isinstance(argument, _SEQUENCES):
            yield from _steps_in(argument)
