"""Groupwise registration: a template that lies at the centre of its subjects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

Subject = TypeVar("Subject")
Map = TypeVar("Map")
Mean = TypeVar("Mean")


def groupwise_round(
    subjects: Sequence[Subject],
    template_to_subjects: Sequence[Map],
    *,
    register: Callable[[Subject, Map], Map],
    mean_drift: Callable[[tuple[Map, ...]], Map],
    recentre: Callable[[Map, Map], Map],
    average: Callable[[list[Map]], Mean],
    each: Callable[[Callable[[Any], Map], Iterable[Any]], Iterable[Map]] = map,
) -> tuple[Mean, list[Map]]:
    """One round of Xie 2013, III-D: the next template, and the maps from it to the subjects.

    Every subject is registered to the present template, going on from its last map. The weighted
    mean of those maps is the template's drift from the subjects' centre; it is taken out of each
    map, and the subjects are averaged through what remains.

    The operations may compute values, with `each=spread` to use threads, or describe cached steps.
    """
    pairs = zip(subjects, template_to_subjects, strict=True)
    registered = tuple(each(lambda pair: register(*pair), pairs))
    drift = mean_drift(registered)
    centred = list(each(lambda transform: recentre(transform, drift), registered))
    return average(centred), centred
