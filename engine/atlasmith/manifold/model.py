"""Everything that follows from the distances and that no label changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atlasmith.grid import Array
from atlasmith.manifold.distances import kth_distances
from atlasmith.manifold.embedding import Isomap, Spectrum, isomap, laplacian_spectrum
from atlasmith.manifold.graph import NEIGHBOURS, Graph, neighbour_graph


@dataclass(frozen=True, eq=False)
class Manifold:
    """A cohort's distances (n, n), their graph, and both embeddings."""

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


def learn_manifold(distances: Array, neighbours: int = NEIGHBOURS) -> Manifold:
    """Build the graph and both embeddings from a symmetric matrix of distances."""
    graph = neighbour_graph(distances, neighbours)
    return Manifold(distances, neighbours, graph, isomap(graph), spectrum_of(distances, neighbours))


def spectrum_of(distances: Array, neighbours: int) -> Spectrum:
    """The Laplacian's eigenvectors, on a graph sparse enough for two equal groups to come apart."""
    neighbours = min(neighbours, max(2, len(distances) // 2 - 1))
    graph = neighbour_graph(distances, neighbours)
    return laplacian_spectrum(graph, kernel_width(distances, neighbours))


def kernel_width(distances: Array, neighbours: int) -> float:
    """The typical distance to the k-th nearest subject; never zero.

    The papers take the mean. The median is usually close to it, and no outlier can move it.
    """
    reach = kth_distances(distances, neighbours)
    return float(np.median(reach) or reach.max() or 1.0)
