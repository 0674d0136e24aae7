"""From distances between subjects to a graph, an embedding, clusters and statistics."""
