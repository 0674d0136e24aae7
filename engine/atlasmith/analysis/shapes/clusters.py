"""The shapes in one cluster of a study: their mean, and the modes in which they differ."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, apply_affine
from atlasmith.core.image import Segmentation
from atlasmith.core.threads import spread
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import Cluster
from atlasmith.shapes.points.annealing import AnnealingStep
from atlasmith.shapes.points.meanshape import MeanShape, estimate_mean
from atlasmith.shapes.points.pointset import boundary_points, in_plane, region_ids
from atlasmith.shapes.segmentations.group import rigid_part
from atlasmith.shapes.segmentations.labelmodel import MOST_CODES, LabelModel, label_model

MOST_OUTLINES = 60
"""A region's mean shape is made of at most this many members, the heaviest."""


def cluster_shape(
    results: Results,
    cluster: Cluster,
    region: int | Sequence[int] | None = None,
    watch: Callable[[AnnealingStep], None] | None = None,
) -> MeanShape:
    """The mean of a cluster's point sets, or of a region's boundaries, with the atlas's weights.

    Boundaries are first turned into the atlases' frame. The modes count all its subjects alike.
    """
    weights = results.weights(cluster)
    if not cluster.state.kind.has_voxels:
        if region is not None:
            raise InputError("A study of point sets has no regions. Leave the region out.")
        ids = list(cluster.members)
        shape = results.subjects().mean_of_points({id: weights[id] for id in ids}, watch)
    else:
        outlines = _outlines(results, cluster, list(weights), region_ids(region))
        ids, shares = list(outlines), np.array([weights[id] for id in outlines])
        shape = estimate_mean(
            list(outlines.values()),
            ids,
            weights=shares if shares.any() else None,
            scaling=cluster.state.settings.align != "rigid",
            watch=watch,
        )
    return replace(shape, names=ids, modes_weighted=False)


def cluster_model(results: Results, cluster: Cluster) -> LabelModel:
    """The PCA in label space of a cluster of segmentations, linearly aligned, in its order."""
    if not cluster.state.kind.is_regions:
        raise InputError(f"A study of {cluster.state.kind} has no shape model in label space.")
    subjects = results.subjects()
    grid = subjects.reference().grid
    if (excess := grid.size * len(cluster.members) / (2 * MOST_CODES)) > 1:
        grid = regrid(grid, excess ** (1 / grid.ndim))

    def aligned(id: str) -> Segmentation:
        transform = subjects.alignment(id).reference_to_subject
        return subjects.scan(id).warped(transform, grid)

    return label_model(list(spread(aligned, cluster.members, "Warping")))


def cluster_regions(results: Results, cluster: Cluster) -> list[int]:
    """The regions in the first few segmentations of a cluster."""
    subjects = results.subjects()
    found = (subjects.regions(id) for id in cluster.members)
    return sorted(
        {int(id) for own in itertools.islice(filter(None, found), 4) for id in own.regions}
    )


def axis_letters(results: Results, cluster: Cluster) -> str:
    """What the axes of `cluster_shape` point to."""
    if not cluster.state.kind.has_voxels:
        return "xyz"
    subjects = results.subjects()
    directions = in_plane(np.eye(3), subjects.reference().grid)
    return "".join("RAS"[world] for world in np.abs(directions).argmax(axis=0))


def _outlines(
    results: Results, cluster: Cluster, ids: list[str], regions: list[int]
) -> dict[str, Array]:
    subjects = results.subjects()
    grid = subjects.reference().grid

    def outline(id: str) -> Array | None:
        own = subjects.regions(id)
        if own is None or not np.count_nonzero(np.isin(own.data, regions) if regions else own.data):
            return None
        to_subject: Transform = subjects.alignment(id).reference_to_subject
        upright = np.linalg.inv(rigid_part(to_subject.affine, grid.centre))
        return in_plane(apply_affine(upright, boundary_points(own, regions)), grid)

    outlined = set(subjects.with_regions())
    ids = [id for id in ids if id in outlined]
    if not ids:
        raise InputError(
            f"No subject of {cluster.name} has a segmentation, so there is no region to outline."
        )
    ids = ids[:MOST_OUTLINES]
    outlines = zip(ids, spread(outline, ids, "Outlining"), strict=True)
    found = {id: points for id, points in outlines if points is not None}
    if not found:
        wanted = " or ".join(map(str, regions)) or "at all"
        raise InputError(f"No subject of {cluster.name} has a region {wanted}.")
    return found
