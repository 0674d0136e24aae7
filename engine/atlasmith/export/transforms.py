"""The transforms of an export: from each cluster's finished atlas to each member's own file."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from atlasmith.atlas.spaces import InSpace
from atlasmith.core.files import unique_names
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid
from atlasmith.core.progress import report
from atlasmith.core.threads import spread, thread_count
from atlasmith.export import spaces
from atlasmith.io.images import canonical, write_image
from atlasmith.io.tables import write_table
from atlasmith.io.transforms import is_planar, write_transforms
from atlasmith.pipeline.results import Results

_VOXELS_AT_ONCE = 20_000_000
"""Inverting and writing a field takes about 60 bytes a voxel, so this caps the memory."""


def export_transforms(results: Results, root: Path) -> None:
    """Write `transforms/<id>/`, and `transforms.tsv`, which says whose each folder is."""
    clusters = results.clusters()
    ids = clusters.map.ids
    folders = {id: f"transforms/{name}" for id, name in zip(ids, unique_names(ids), strict=True)}
    state, done = results.state, 0
    planar = state.kind.has_voxels and all(is_planar(one.image) for one in state.included)
    flat = planar and state.settings.space is not None and is_planar(state.settings.space)

    def write(grid: Grid, placed: InSpace | None, item: tuple[str, Any]) -> None:
        id, atlas_to_subject = item
        if not isinstance(atlas_to_subject, Transform):
            atlas_to_subject.save(root / folders[id])
            return
        file, doubt = state.subject(id).image, clusters.map.scan_flags.get(id)
        write_transforms(
            atlas_to_subject.affine,
            atlas_to_subject.displacement(grid),
            atlas_to_subject.inverse_displacement(grid),
            grid,
            root / folders[id],
            moving_file=file,
            planar=planar,
            doubt=doubt,
        )
        if placed is not None:
            chained = replace(placed, atlas_to_own=atlas_to_subject)
            spaces.write_from_space(chained, root / folders[id] / spaces.FOLDER, file, flat, doubt)

    for cluster in clusters:
        atlas = canonical(results.atlas(cluster).image)
        if planar:  # 2D transforms need an atlas with two axes, which BIDS does not allow
            write_image(atlas, root / "planar" / f"cohort-{cluster.number}.nii.gz", planar)
        grid = atlas.grid
        size = max(1, min(thread_count(), _VOXELS_AT_ONCE // grid.size))
        placed = results.in_space(cluster) if state.settings.space else None
        members = results.transforms(cluster)
        while batch := list(itertools.islice(members, size)):
            done += len(list(spread(partial(write, grid, placed), batch)))
            report("Writing the transforms", done, len(ids))
    rows = [{"id": id, "cohort": clusters.of(id).number, "folder": folders[id]} for id in ids]
    write_table(root / "transforms.tsv", rows)
