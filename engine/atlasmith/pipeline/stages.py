"""The stages that every kind of subject shares, from alignments to weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from atlasmith.atlas.localize import Localization, localize
from atlasmith.grid import Array
from atlasmith.manifold.model import Manifold, learn_manifold
from atlasmith.pipeline.phases import ALIGNMENTS, ATLASES, COMMON_1, MAP
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Keyed, Step
from atlasmith.study.state import Settings

_MAD_TO_SD = 1.4826
"""Turns a median absolute deviation into a normal distribution's standard deviation."""
_DEVIATIONS = 5
"""So far below the typical match, a subject is no part of the cohort's own spread."""
_LEAST_GAP, _SURE_GAP = 0.15, 0.5
"""As shares of the typical match: a uniform cohort flags no nearer, a varied one no further."""


def flag_misfits(ids: Sequence[str], similarity: Array, doubts: Sequence[str]) -> dict[str, str]:
    """The subjects with a doubt of their own, and those that match the reference far worse than
    the cohort's spread explains."""
    typical = float(np.median(similarity))
    deviation = _MAD_TO_SD * float(np.median(np.abs(similarity - typical)))
    least = max(typical - max(_DEVIATIONS * deviation, _LEAST_GAP * typical), _SURE_GAP * typical)
    return {
        id: doubt
        or f"Registered badly: it matches the reference at {fit:.2f}; {typical:.2f} is typical."
        for id, fit, doubt in zip(ids, similarity, doubts, strict=True)
        if doubt or not fit >= least
    }


@ALIGNMENTS.stage("similarities", COMMON_1, "Checking the registrations")
def similarities(cache: Cache, alignments: tuple[Step[Any], ...]) -> dict[str, Array]:
    """The similarities as "array", and "doubts", which studies of format 1 may lack."""
    fits = [(one.similarity, getattr(one, "doubt", None)) for one in cache.lazily(alignments)]
    return {
        "array": np.array([similarity for similarity, _ in fits], float),
        "doubts": np.array([doubt or "" for _, doubt in fits]),
    }


@MAP.stage("manifold", COMMON_1, "Embedding the cohort", reads=["neighbours"])
def manifold(cache: Cache, distances: Step[Array], settings: Settings) -> Manifold:
    return learn_manifold(cache.get(distances), settings.neighbours)


@ATLASES.stage("localized", COMMON_1, "Weighing subjects", reads=["center", "weighting"], hot=True)
def localized(
    cache: Cache, model: Keyed[Manifold], members: Array, settings: Settings
) -> Localization:
    found = localize(model.value, members, settings.center)
    if settings.weighting == "equal":
        weights = np.full(len(members), 1 / len(members))
        found = replace(found, weights=weights, position=weights @ model.value.embedding[members])
    return found
