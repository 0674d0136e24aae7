"""The shapes in one cluster of a study: their mean, and the modes in which they differ."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from atlasmith.errors import InputError
from atlasmith.image import Array, Segmentation, apply_affine
from atlasmith.parallel import spread
from atlasmith.registration.grids import regrid
from atlasmith.registration.transforms import Transform
from atlasmith.shapes.annealing import Stage
from atlasmith.shapes.group import rigid_part
from atlasmith.shapes.labelmodel import MOST_CODES, LabelModel, label_model
from atlasmith.shapes.meanshape import MeanShape, estimate_mean
from atlasmith.shapes.pointset import boundary_points, in_plane, region_ids
from atlasmith.study.kinds.base import Frame
from atlasmith.study.kinds.points import joint_mean
from atlasmith.study.results import Cluster
from atlasmith.study.shape_files import MEAN_SHAPE, check_folder, write_mean_shape

if TYPE_CHECKING:
    from atlasmith.study.study import Study

MOST_OUTLINES = 60
"""A region's mean shape is made of at most this many members, the heaviest."""


def cluster_shape(
    study: Study,
    cluster: Cluster | str,
    region: int | Sequence[int] | None = None,
    watch: Callable[[Stage], None] | None = None,
) -> MeanShape:
    """The mean of a cluster's point sets, or of a region's boundaries, with the atlas's weights.

    Boundaries are first turned into the atlases' frame. The modes count all its subjects alike.
    """
    cluster = study._cluster(cluster)
    frame, weights = study._frame(cluster.state), study.weights(cluster)
    if cluster.state.kind == "points":
        if region is not None:
            raise InputError("A study of point sets has no regions. Leave the region out.")
        ids = list(cluster.members)
        members = tuple((frame.subjects[id], frame.alignments[id]) for id in ids)
        shares = np.array([weights[id] for id in ids])
        shape = joint_mean(frame.cache, frame.reference, members, shares, watch)
    else:
        outlines = _outlines(frame, cluster, list(weights), region_ids(region))
        ids, shares = list(outlines), np.array([weights[id] for id in outlines])
        shape = estimate_mean(
            list(outlines.values()),
            ids,
            weights=shares if shares.any() else None,
            scaling=cluster.state.settings.align != "rigid",
            watch=watch,
        )
    return replace(shape, names=ids, modes_weighted=False)


def write_cluster_shapes(
    study: Study, folder: Path, region: int | Sequence[int] | None = None
) -> dict[str, Path]:
    """Write each cluster's mean shape to `cohort-<number>`; return the folders by cluster name."""
    written = {}
    for cluster in study.clusters():
        written[cluster.name] = folder / f"cohort-{cluster.number}"
        check_folder(written[cluster.name], MEAN_SHAPE)
        write_mean_shape(cluster_shape(study, cluster, region), written[cluster.name])
    return written


def cluster_model(study: Study, cluster: Cluster | str) -> LabelModel:
    """The PCA in label space of a cluster of segmentations, linearly aligned, in its order."""
    cluster = study._cluster(cluster)
    if cluster.state.kind != "segmentations":
        raise InputError(f"A study of {cluster.state.kind} has no shape model in label space.")
    frame = study._frame(cluster.state)
    grid = frame.cache.get(frame.reference).grid
    if (excess := grid.size * len(cluster.members) / (2 * MOST_CODES)) > 1:
        grid = regrid(grid, excess ** (1 / grid.ndim))

    def aligned(id: str) -> Segmentation:
        transform = frame.cache.get(frame.alignments[id]).reference_to_subject
        return frame.cache.get(frame.subjects[id]).warped(transform, grid)

    return label_model(list(spread(aligned, cluster.members, "Warping")))


def cluster_regions(study: Study, cluster: Cluster | str) -> list[int]:
    """The regions in the first few segmentations of a cluster."""
    cluster = study._cluster(cluster)
    frame = study._frame(cluster.state)
    steps = frame.subjects if cluster.state.kind == "segmentations" else frame.segmentations
    some = [steps[id] for id in cluster.members if id in steps][:4]
    return sorted({int(region) for step in some for region in frame.cache.get(step).regions})


def axis_letters(study: Study, cluster: Cluster) -> str:
    """What the axes of `cluster_shape` point to."""
    if cluster.state.kind == "points":
        return "xyz"
    frame = study._frame(cluster.state)
    directions = in_plane(np.eye(3), frame.cache.get(frame.reference).grid)
    return "".join("RAS"[world] for world in np.abs(directions).argmax(axis=0))


def _outlines(
    frame: Frame, cluster: Cluster, ids: list[str], regions: list[int]
) -> dict[str, Array]:
    cache = frame.cache
    grid = cache.get(frame.reference).grid

    def outline(id: str) -> Array | None:
        if cluster.state.kind == "scans":
            own = cache.get(frame.segmentations[id])
        else:
            subject = cache.get(frame.subjects[id])
            own = Segmentation(subject.coded.ids[subject.coded.codes], subject.grid.affine)
        if np.count_nonzero(np.isin(own.data, regions) if regions else own.data) == 0:
            return None
        lead: Transform = cache.get(frame.alignments[id]).reference_to_subject
        upright = np.linalg.inv(rigid_part(lead.affine, grid.centre))
        return in_plane(apply_affine(upright, boundary_points(own, regions)), grid)

    if cluster.state.kind == "scans":
        ids = [id for id in ids if id in frame.segmentations]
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
