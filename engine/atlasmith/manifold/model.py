"""Everything that follows from the distances and that no label changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from atlasmith.core.grid import Array
from atlasmith.manifold.denoising import Denoised, denoise
from atlasmith.manifold.distances import kth_distances, pairwise
from atlasmith.manifold.embedding import Isomap, Spectrum, isomap, laplacian_spectrum
from atlasmith.manifold.graph import (
    NEIGHBOURS,
    Graph,
    fade_range,
    faded,
    fading_graph,
    neighbour_graph,
)


@dataclass(frozen=True, eq=False)
class Manifold:
    """A cohort's measured distances (n, n), their graph, and both embeddings, as in the papers."""

    distances: Array
    neighbours: int
    graph: Graph
    isomap: Isomap
    spectrum: Spectrum

    @property
    def size(self) -> int:
        return self.graph.size

    @property
    def embedding(self) -> Array:
        """Isomap's x1..x10, (n, 10)."""
        return self.isomap.coordinates

    @property
    def eigenmap(self) -> Array:
        return self.spectrum.eigenmap

    @cached_property
    def reach(self) -> Array:
        """Each subject's distance to the last of its neighbours."""
        return kth_distances(self.distances, self.neighbours)

    @property
    def paths(self) -> Graph:
        """The graph whose geodesics Isomap embeds."""
        return self.graph

    @property
    def learnt(self) -> Manifold:
        """The manifold that new scans are placed on: this one, unless its rows are placed too."""
        return self

    def to_learnt(self, distances: Array) -> Array:
        """A new scan's distances to the rows of `learnt`, from those to this one's."""
        return distances

    def between(self, first: Array, second: Array) -> Array:
        """The distances that the graph was built on, between two sets of subjects."""
        return self.distances[np.ix_(first, second)]

    def toward(self, distances: Array) -> Array:
        """The same from a new scan to all subjects, given its measured `distances`."""
        return distances

    def links(self, distances: Array) -> Array:
        """The lengths of a new scan's edges in `paths`; infinite where it has none."""
        joined = distances <= self.reach * (1 + 1e-5)
        joined[np.argsort(distances)[: self.neighbours]] = True
        return np.where(joined, distances, np.inf)

    def spectrum_among(self, members: Array) -> Spectrum:
        """The Laplacian's eigenvectors for `members` alone."""
        return spectrum_of(self.between(members, members), self.neighbours)

    def among(self, members: Array) -> Manifold:
        """The manifold that `members` alone would have given."""
        return learn_manifold(self.distances[np.ix_(members, members)], self.neighbours)

    def to_arrays(self) -> dict[str, Array]:
        return {
            "distances": self.distances,
            "neighbours": np.array(self.neighbours),
            "edges": self.graph.edges,
            "lengths": self.graph.lengths,
            **vars(self.isomap),
            **vars(self.spectrum),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Manifold:
        distances = arrays["distances"]
        return cls(
            distances,
            int(arrays["neighbours"].item()),
            Graph(len(distances), arrays["edges"], arrays["lengths"]),
            Isomap(*(arrays[name] for name in Isomap.__dataclass_fields__)),
            Spectrum(arrays["values"], arrays["vectors"]),
        )


@dataclass(frozen=True, eq=False)
class DenoisedManifold(Manifold):
    """A manifold whose graph and embeddings come from denoised distances, with fading edges.

    `distances` are still the measured ones, in which a lesion shows. `sizes` are the logarithms
    of the subjects' overall sizes, which only labels use.
    """

    denoised: Denoised
    fading: Graph
    spans: Array
    persons: Array
    sizes: Array
    misfits: Array

    @property
    def paths(self) -> Graph:
        return self.fading

    def between(self, first: Array, second: Array) -> Array:
        return cdist(self.denoised.points[first], self.denoised.points[second])

    def toward(self, distances: Array) -> Array:
        return cdist([self.denoised.place(distances)], self.denoised.points)[0]

    def links(self, distances: Array) -> Array:
        near = self.toward(distances)
        if distances.min() == 0:  # One of the subjects, which has its edges already.
            return np.where(distances == 0, 0.0, np.inf)
        own = faded(near, fade_range(np.sort(near), self.neighbours, self.denoised.blur))
        return np.minimum(own, faded(near, self.spans.T))

    def spectrum_among(self, members: Array) -> Spectrum:
        return spectrum_of(
            pairwise(self.denoised.points[members]), self.neighbours, self.denoised.blur
        )

    def among(self, members: Array) -> Manifold:
        distances = self.distances[np.ix_(members, members)]
        return learn_denoised(
            distances,
            self.neighbours,
            self.persons[members],
            self.sizes[members],
            self.misfits[members],
        )

    def to_arrays(self) -> dict[str, Array]:
        return super().to_arrays() | {
            **{n: np.asarray(getattr(self.denoised, n)) for n in Denoised.__dataclass_fields__},
            "fading_edges": self.fading.edges,
            "fading_lengths": self.fading.lengths,
            "spans": self.spans,
            "persons": self.persons,
            "sizes": self.sizes,
            "misfits": self.misfits,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> DenoisedManifold:
        plain, noise = Manifold.from_arrays(arrays), float(arrays["noise"].item())
        return cls(
            **vars(plain),
            denoised=Denoised(arrays["points"], noise, arrays["to_points"], arrays["origin"]),
            fading=Graph(plain.size, arrays["fading_edges"], arrays["fading_lengths"]),
            spans=arrays["spans"],
            persons=arrays["persons"],
            sizes=arrays["sizes"],
            misfits=arrays["misfits"],
        )


def learn_manifold(distances: Array, neighbours: int = NEIGHBOURS) -> Manifold:
    """Build the graph and both embeddings from a symmetric matrix of distances."""
    graph = neighbour_graph(distances, neighbours)
    return Manifold(distances, neighbours, graph, isomap(graph), spectrum_of(distances, neighbours))


def learn_denoised(
    distances: Array,
    neighbours: int = NEIGHBOURS,
    persons: Array | None = None,
    sizes: Array | None = None,
    misfits: Array | None = None,
) -> DenoisedManifold:
    """The same from the denoised distances. See `denoise` for `persons` and `misfits`."""
    persons = np.arange(len(distances)) if persons is None else persons
    misfits = np.zeros(len(distances), bool) if misfits is None else misfits
    denoised = denoise(distances, persons, misfits)
    clean = pairwise(denoised.points)
    fading, spans = fading_graph(clean, neighbours, denoised.blur)
    return DenoisedManifold(
        distances=distances,
        neighbours=neighbours,
        graph=neighbour_graph(clean, neighbours),
        isomap=isomap(fading),
        spectrum=spectrum_of(clean, neighbours, denoised.blur),
        denoised=denoised,
        fading=fading,
        spans=spans,
        persons=persons,
        sizes=np.zeros(len(distances)) if sizes is None else sizes,
        misfits=misfits,
    )


def spectrum_of(distances: Array, neighbours: int, blur: float = 0.0) -> Spectrum:
    """The Laplacian's eigenvectors, on a graph sparse enough for two equal groups to come apart."""
    neighbours = min(neighbours, max(2, len(distances) // 2 - 1))
    graph = (
        fading_graph(distances, neighbours, blur)[0]
        if blur
        else neighbour_graph(distances, neighbours)
    )
    return laplacian_spectrum(graph, kernel_width(distances, neighbours))


def kernel_width(distances: Array, neighbours: int) -> float:
    """The typical distance to the k-th nearest subject; never zero.

    The papers take the mean. The median is usually close to it, and no outlier can move it.
    """
    reach = kth_distances(distances, neighbours)
    return float(np.median(reach) or reach.max() or 1.0)
