"""The stages that every kind of subject shares, from alignments to weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from atlasmith.atlas.localize import Localization, localize
from atlasmith.core.grid import Array
from atlasmith.manifold.model import DenoisedManifold, Manifold, learn_denoised, learn_manifold
from atlasmith.manifold.people import Joined, Visits, learn_joined, person_shares
from atlasmith.manifold.removal import Removal, fit_removal
from atlasmith.pipeline.phases import ALIGNMENTS, ATLASES, COMMON_1, MAP
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Keyed, Step
from atlasmith.study.state import Settings

LEAST_MATCH = 0.6  # Of the typical match to the reference; below it a registration has failed.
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


@ALIGNMENTS.stage("sizes", "1", "Measuring sizes")
def sizes(cache: Cache, alignments: tuple[Step[Any], ...]) -> Array:
    return np.array([alignment.size for alignment in cache.lazily(alignments)], float)


@MAP.stage("removal", "1", "Fitting the covariates to remove", reads=["remove"])
def removal(cache: Cache, distances: Step[Array], design: Array, settings: Settings) -> Removal:
    return fit_removal(cache.get(distances), design)


@MAP.stage("residual_distances", "1", "Removing covariates")
def residual_distances(cache: Cache, distances: Step[Array], fitted: Step[Removal]) -> Array:
    return cache.get(fitted).cohort(cache.get(distances))


@MAP.stage("denoised", "1", "Embedding the cohort", reads=["denoise", "neighbours"])
def denoised(
    cache: Cache,
    distances: Step[Array],
    measured_sizes: Step[Array],
    fitted: Step[Removal] | None,
    persons: Array,
    misfits: Array,
    settings: Settings,
) -> DenoisedManifold:
    size = _sizes_left(cache, measured_sizes, fitted)
    return learn_denoised(cache.get(distances), settings.neighbours, persons, size, misfits)


def _sizes_left(cache: Cache, measured: Step[Array], fitted: Step[Removal] | None) -> Array:
    size = cache.get(measured)
    return size if fitted is None else size - cache.get(fitted).effect(size)


@MAP.stage("joined", "1", "Embedding the cohort", reads=["denoise", "neighbours", "join_visits"])
def joined(
    cache: Cache,
    distances: Step[Array],
    measured_sizes: Step[Array],
    fitted: Step[Removal] | None,
    persons: Array,
    misfits: Array,
    doubted: Array,
    scans: tuple[str, ...],
    settings: Settings,
) -> Joined:
    """In place of `manifold` and `denoised`, where visits are joined. `scans` are their keys."""
    measured, denoising = cache.get(distances), None
    visits = Visits.of(measured, persons, np.unique(scans, return_inverse=True)[1], doubted)
    if settings.denoise == "auto":
        denoising = _sizes_left(cache, measured_sizes, fitted), misfits
    return learn_joined(measured, settings.neighbours, visits, denoising)


@ATLASES.stage("localized", COMMON_1, "Weighing subjects", reads=["center", "weighting"], hot=True)
def localized(
    cache: Cache, model: Keyed[Manifold], members: Array, settings: Settings
) -> Localization:
    found = localize(model.value, members, settings.center)
    if settings.weighting == "equal":
        weights = person_shares(model.value, members)
        weights /= weights.sum()
        found = replace(found, weights=weights, position=weights @ model.value.embedding[members])
    return found
