"""The nearest-neighbour graph that stands for the manifold (Xie 2013, III-B), and its geodesics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from atlasmith.errors import InputError
from atlasmith.grid import Array
from atlasmith.manifold.distances import nearest
from atlasmith.progress import checkpoint

NEIGHBOURS = 10  # Enough to connect most cohorts, and few enough to follow a curved manifold.
_SOURCES = 64  # Searched from between checkpoints, so that cancelling is prompt.


@dataclass(frozen=True, eq=False)
class Graph:
    """A connected graph over the subjects: `edges` (m, 2) with i < j, and their `lengths`."""

    size: int
    edges: Array
    lengths: Array

    def matrix(self, values: Array) -> sparse.csr_array:
        """The symmetric matrix with one of `values` on each edge. Zeros stay edges."""
        ends = np.concatenate([self.edges, self.edges[:, ::-1]]).astype(np.int32)
        return sparse.csr_array(
            (np.tile(values, 2), (ends[:, 0], ends[:, 1])), shape=(self.size, self.size)
        )

    def geodesics(self, sources: Array | None = None) -> Array:
        """The lengths of the shortest paths from `sources` (or from all) to every subject."""
        sources = np.arange(self.size) if sources is None else np.asarray(sources)
        lengths = self.matrix(self.lengths)
        paths = np.empty((len(sources), self.size))
        for start in range(0, len(sources), _SOURCES):
            checkpoint()
            chunk = slice(start, start + _SOURCES)
            paths[chunk] = csgraph.dijkstra(lengths, indices=sources[chunk])
        return paths


def neighbour_graph(distances: Array, neighbours: int = NEIGHBOURS) -> Graph:
    """Join each subject to its nearest `neighbours` (III-B), and pieces by their shortest edges."""
    if neighbours < 1:
        raise InputError(f"The graph needs at least 1 neighbour a subject, not {neighbours}.")
    found = nearest(distances, neighbours)
    edges = np.column_stack([np.repeat(np.arange(len(found)), found.shape[1]), found.ravel()])
    return _connected(edges, distances, np.arange(len(distances)))


def subgraph(graph: Graph, distances: Array, members: Array) -> Graph:
    """The graph among `members` alone, numbered in their order, with its pieces joined."""
    members = np.asarray(members)
    position = np.full(graph.size, -1)
    position[members] = np.arange(len(members))
    edges = position[graph.edges]
    return _connected(edges[(edges >= 0).all(axis=1)], distances, members)


def _connected(edges: Array, distances: Array, members: Array) -> Graph:
    """Boruvka's steps: all pieces but the largest take their shortest ways out."""
    size = len(members)
    while True:
        ends = np.sort(edges, axis=1)
        edges = np.column_stack(np.divmod(np.unique(ends[:, 0] * size + ends[:, 1]), size))
        graph = Graph(size, edges, distances[tuple(members[edges].T)].astype(np.float64))
        count, piece = csgraph.connected_components(graph.matrix(np.ones(len(edges))))
        if count == 1:
            return graph
        bridges = []
        for small in np.argsort(np.bincount(piece), kind="stable")[:-1]:
            inside, outside = np.flatnonzero(piece == small), np.flatnonzero(piece != small)
            gaps = distances[np.ix_(members[inside], members[outside])]
            row, column = np.unravel_index(gaps.argmin(), gaps.shape)
            bridges.append((inside[row], outside[column]))
        edges = np.concatenate([edges, bridges])


def landmarks(graph: Graph, count: int) -> Array:
    """`count` subjects that sample the cohort fairly, whatever order its subjects came in."""
    if count >= graph.size:
        return np.arange(graph.size)
    lengths = graph.matrix(graph.lengths)
    remoteness = lengths.sum(axis=1) / np.diff(lengths.indptr)
    ranks = ((np.arange(count) + 0.5) * graph.size / count).astype(int)
    return np.sort(np.argsort(remoteness, kind="stable")[ranks])
