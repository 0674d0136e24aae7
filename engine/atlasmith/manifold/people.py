"""A map on which each person counts once, however often they were scanned.

It is learnt from the persons, each at the mean of their visits. Every visit is then placed on it as
a new scan would be, so visits can move apart, but cannot bend the map or crowd its graph.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint
from atlasmith.manifold.denoising import Denoised
from atlasmith.manifold.generative import neighbour_shares
from atlasmith.manifold.graph import Graph
from atlasmith.manifold.model import DenoisedManifold, Manifold, learn_denoised, learn_manifold

_FEWEST = 4  # Fewer persons span under three axes, so their visits are shown as they lie.


@dataclass(frozen=True, eq=False)
class Visits:
    """For each subject, the number of its person, and whether its registration is in doubt.

    `originals` is the first subject of that person with the same scan: itself, unless it is a copy.
    """

    whose: Array
    originals: Array
    doubted: Array

    @classmethod
    def of(cls, distances: Array, persons: Array, scans: Array, doubted: Array) -> Visits:
        """Subjects are copies if they have one number in `scans`, or if no distance parts them."""
        whose, originals = np.unique(persons, return_inverse=True)[1], np.arange(len(persons))
        for row in np.flatnonzero(np.bincount(whose)[whose] > 1):
            same = (whose == whose[row]) & ((distances[row] == 0) | (scans == scans[row]))
            originals[row] = originals[same.argmax()]
        return cls(whose, originals, doubted)

    def shares(self, members: Array | None = None) -> Array:
        """Each member's part of its person, so that each person's parts sum to 1.

        Copies divide one part among them. A doubted visit has none, if its person has a sound one.
        """
        members = np.arange(len(self.whose)) if members is None else members
        whose, originals, sound = (
            self.whose[members],
            self.originals[members],
            ~self.doubted[members],
        )
        parts = (sound | (np.bincount(whose, sound) == 0)[whose]) / np.bincount(originals)[
            originals
        ]
        return parts / np.bincount(whose, parts)[whose]

    def means(self) -> sparse.csr_array:
        """(persons, subjects): the matrix that averages each person's visits."""
        return sparse.csr_array((self.shares(), (self.whose, np.arange(len(self.whose)))))

    def squares_to_persons(self, distances: Array, among: Array) -> Array:
        """Squared distances (..., persons) to the means, from `distances` (..., n) to the subjects.

        `among` are the distances between the subjects.
        """
        means = self.means()
        scatter = np.asarray(means.multiply(means @ np.square(among, dtype=float)).sum(axis=1)) / 2
        return np.maximum((means @ np.square(distances, dtype=float).T).T - scatter, 0)


@dataclass(frozen=True, eq=False)
class Joined(Manifold):
    """A manifold with a row for each of the `visits`, which follows the one of the `people`."""

    visits: Visits
    people: Manifold

    @property
    def learnt(self) -> Manifold:
        return self.people if self.people.size >= _FEWEST else self

    def to_learnt(self, distances: Array) -> Array:
        return distances if self.learnt is self else self._to_people(distances)

    def _to_people(self, distances: Array) -> Array:
        return np.sqrt(self.visits.squares_to_persons(distances, self.distances))

    @cached_property
    def near_people(self) -> Array:
        """(visits, persons): the distances as the people's graph has them."""
        return np.array([self.people.toward(row) for row in self._to_people(self.distances)])

    def among(self, members: Array) -> Joined:
        distances, own = self.distances[np.ix_(members, members)], self.visits
        visits = Visits.of(
            distances, own.whose[members], own.originals[members], own.doubted[members]
        )
        if isinstance(self, DenoisedManifold):
            denoising = self.sizes[members], self.misfits[members]
            return learn_joined(distances, self.neighbours, visits, denoising)
        return learn_joined(distances, self.neighbours, visits)

    def to_arrays(self) -> dict[str, Array]:
        people = {f"people/{name}": array for name, array in self.people.to_arrays().items()}
        return super().to_arrays() | vars(self.visits) | people

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Joined:
        kind = DenoisedManifold if "points" in arrays else Manifold
        people = {name[7:]: array for name, array in arrays.items() if name.startswith("people/")}
        visits = Visits(*(arrays[field.name] for field in fields(Visits)))
        return _joined(kind.from_arrays(arrays), visits, kind.from_arrays(people))


@dataclass(frozen=True, eq=False)
class _JoinedDenoised(Joined, DenoisedManifold):  # type: ignore[misc]  # Joined's methods win.
    pass


def _joined(shown: Manifold, visits: Visits, people: Manifold) -> Joined:
    kind = _JoinedDenoised if isinstance(shown, DenoisedManifold) else Joined
    parts = {field.name: getattr(shown, field.name) for field in fields(shown)}
    return kind(**parts, visits=visits, people=people)


def learn_joined(
    distances: Array, neighbours: int, visits: Visits, denoising: tuple[Array, Array] | None = None
) -> Joined:
    """With `denoising`, the subjects' sizes and misfits, it is made as by `learn_denoised`."""
    means, squares = visits.means(), visits.squares_to_persons(distances, distances)
    between = means @ squares
    scatter, to_people = np.diag(between), np.sqrt(squares)
    between = np.sqrt((between - scatter[:, None]).clip(0)).astype(np.float32)
    between, few = np.minimum(between, between.T), len(between) < _FEWEST
    if denoising is None:
        people = learn_manifold(between, neighbours)
        if few:
            return _joined(learn_manifold(distances, neighbours), visits, people)
        return _joined(_placed(people, visits, distances, to_people), visits, people)

    (sizes, misfits), whose = denoising, visits.whose
    people = learn_denoised(between, neighbours, None, means @ sizes, means @ misfits > 0.5)
    if few:
        return _joined(learn_denoised(distances, neighbours, whose, *denoising), visits, people)
    plain, theirs = _placed(people, visits, distances, to_people), people.denoised
    points = np.array([theirs.place(row) for row in to_people])
    origin = theirs.origin - scatter @ theirs.to_points
    shown = DenoisedManifold(
        **vars(plain),
        denoised=Denoised(points, theirs.noise, means.T @ theirs.to_points, origin),
        fading=plain.graph,
        spans=people.spans[whose],
        persons=whose,
        sizes=sizes,
        misfits=misfits,
    )
    return _joined(shown, visits, people)


def _placed(people: Manifold, visits: Visits, distances: Array, to_people: Array) -> Manifold:
    """The visits on the people's manifold. A person's only scan lies where they do."""
    whose = visits.whose
    coordinates, vectors = people.embedding[whose], people.spectrum.vectors[whose]
    own = to_people[np.arange(len(whose)), whose]
    geodesics = people.paths.geodesics(people.isomap.landmarks)
    for row in np.flatnonzero(own > 0):
        checkpoint()
        links = people.links(to_people[row])
        ends = np.isfinite(links)
        coordinates[row] = people.isomap.place((geodesics[:, ends] + links[ends]).min(axis=1))
        shares = neighbour_shares(people.toward(to_people[row]), people.neighbours)
        vectors[row] = shares @ people.spectrum.vectors
    isomap = replace(people.isomap, coordinates=coordinates)
    spectrum = replace(people.spectrum, vectors=vectors)
    return Manifold(distances, people.neighbours, _graph(people, whose, own), isomap, spectrum)


def _graph(people: Manifold, whose: Array, own: Array) -> Graph:
    """The people's edges between their most typical visits, to which their other visits hang."""
    order = np.lexsort((own, whose))
    typical = order[np.unique(whose[order], return_index=True)[1]]
    others = np.setdiff1d(order, typical)
    edges = np.vstack(
        [typical[people.graph.edges], np.column_stack([others, typical[whose[others]]])]
    )
    return Graph(len(whose), np.sort(edges, axis=1), np.r_[people.graph.lengths, own[others]])


def person_shares(manifold: Manifold, members: Array | None = None) -> Array:
    """What each subject counts for among `members`: 1, unless visits are joined."""
    if isinstance(manifold, Joined):
        return manifold.visits.shares(members)
    return np.ones(manifold.size if members is None else len(members))
