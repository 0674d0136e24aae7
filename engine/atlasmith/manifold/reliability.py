"""How far clusters found without labels can be trusted: whether they lie apart, and recur."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import bdtr

from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import serial_blas
from atlasmith.manifold.model import Manifold
from atlasmith.manifold.partition import normalised_cut

_DRAWS = 20  # Each is a new map; so many tell "mostly" from "seldom".
_SHARE = 0.8  # Of the people, in a draw.
_MOST_DRAWN = 250  # Subjects in a draw. It bounds the time, and errs toward doubt.
_SAME = 0.75  # The Jaccard index from which a cluster counts as found again.
_VALLEY = 0.25  # A gap has at most this share of the density at the thinner cluster's centre.
_CHANCE = 0.02  # It is low because the cut was put where the subjects are fewest.
_WIDE = 6.0  # Standard deviations between centres that are a gap, however few the subjects.


@dataclass(frozen=True)
class Reliability:
    """`continuum`: no gap parts some of the clusters. All came back in `recurred` of `draws`."""

    continuum: bool
    recurred: int
    draws: int


@serial_blas()
def judge_clusters(manifold: Manifold, clusters: Array, persons: Array) -> Reliability:
    """Look for gaps, and cut maps of four fifths of the people into as many clusters again."""
    count, people = int(clusters.max()) + 1, persons.max() + 1
    drawn = max(1, int(people * min(_SHARE, _MOST_DRAWN / manifold.size)))
    random, recurred = np.random.default_rng(0), 0
    for _ in range(_DRAWS):
        checkpoint()
        rows = np.flatnonzero(np.isin(persons, random.permutation(people)[:drawn]))
        if len(rows) >= count:
            again = normalised_cut(manifold.among(rows), count).clusters
            recurred += _recur(clusters[rows], again, count)
    pairs = combinations(range(count), 2)
    apart = all(_lie_apart(manifold, clusters == a, clusters == b) for a, b in pairs)
    return Reliability(not apart, recurred, _DRAWS)


def _recur(clusters: Array, again: Array, count: int) -> bool:
    shared = np.zeros((count, count))
    np.add.at(shared, (clusters, again), 1)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return bool((shared / either).max(axis=1).min() >= _SAME)


def _lie_apart(manifold: Manifold, first: Array, second: Array) -> bool:
    """Whether the subjects thin out along the line between two clusters' centres."""
    start, end = manifold.graph.edges.T
    if np.sum(first[start] & second[end] | second[start] & first[end]) <= 1:
        return True  # Nothing joins them but a bridge between the graph's pieces.
    ends = [manifold.embedding[members] for members in (first, second)]
    origin = ends[0].mean(axis=0)
    line = ends[1].mean(axis=0) - origin
    places = [(points - origin) @ line / (line @ line or 1.0) for points in ends]
    within = sum(len(place) * place.var() for place in places) / max(
        len(ends[0]) + len(ends[1]) - 2, 1
    )
    if _WIDE * np.sqrt(within) < places[1].mean():
        return True
    near, middle, far = (np.sum(np.abs(np.concatenate(places) - at) < 0.2) for at in (0, 0.5, 1))
    peak = min(near, far)
    return bool(middle <= _VALLEY * peak and bdtr(middle, middle + peak, 0.5) < _CHANCE)
