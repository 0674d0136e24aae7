"""An export's atlases in the study's space, and the transforms that lead there."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from atlasmith.atlas.spaces import InSpace
from atlasmith.core.files import write_text
from atlasmith.core.image import Image
from atlasmith.export.contrasts import suffixes
from atlasmith.io.images import canonical, write_image
from atlasmith.io.regions import Region, complete_regions, write_regions
from atlasmith.io.transforms import write_transforms
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import Cluster
from atlasmith.study.spaces import MNI152
from atlasmith.study.state import State
from atlasmith.study.templateflow import is_name

FOLDER = "space"
"""It holds each atlas's transforms, and within a subject's folder that subject's."""

_MNI152 = "https://nist.mni.mcgill.ca/icbm-152-nonlinear-atlases-2009/"
_TEMPLATEFLOW = "https://github.com/templateflow/tpl-{}"


def own_files(state: State) -> list[str]:
    """The user's files among the space and the parcellation, which an export must not replace."""
    names = state.settings.space, state.settings.parcellation
    return [name for name in names if name and not is_name(name)]


def write_atlas_in_space(
    results: Results, cluster: Cluster, root: Path, path: Callable[[str], Path], suffix: str
) -> None:
    """Write the atlas on the space's grid, and `space/cohort-<N>/` with the transforms.

    `path` gives the file for an ending. The atlas's own files are there, and their sidecars are
    copied.
    """
    state, atlas = results.state, results.atlas(cluster)
    if state.settings.space is None:
        return
    placed = results.in_space(cluster)
    label = "space-" + (re.sub(r"[^A-Za-z0-9]", "", placed.name)[:64] or "template")
    own = path(f"{label}_{suffix}.nii.gz").relative_to(root).as_posix()
    about = {"SpatialReference": f"bids::{own}"} | spatial_reference(state.settings.space)

    def write(ending: str, image: Image) -> None:
        write_image(image, path(f"{label}_{ending}.nii.gz"))
        _copy_sidecar(path(f"{ending}.json"), path(f"{label}_{ending}.json"), about)

    write(suffix, placed.warp_image(atlas.image, atlas.offset or 0))
    for other in results.contrast_atlases(cluster):
        air = results.contrasts()[other.contrast].offset
        write(suffixes(state)[other.contrast], placed.warp_image(other.image, air or 0))
    if atlas.mask is not None:
        write("desc-brain_mask", placed.warp_segmentation(atlas.mask))
    if atlas.probabilities is not None:
        coordinates = placed.space_to_own.coordinates(placed.grid, atlas.probabilities.grid)
        write("dseg", atlas.probabilities.warp_most_likely(coordinates, placed.grid))
    folder = root / FOLDER / f"cohort-{cluster.number}"
    write_from_space(placed, folder, path(f"{suffix}.nii.gz"))


def write_other_regions(results: Results, cluster: Cluster, path: Callable[[str], Path]) -> None:
    """Beside a parcellation, the atlas's tissues, or the mean of its given segmentations."""
    if results.state.settings.parcellation is None:
        return
    state = results.without_parcellation().state
    atlas = results.unparcellated_atlas(cluster)
    if atlas.segmentation is not None:
        name = f"desc-{'tissues' if state.may_have_tissues else 'given'}_dseg"
        regions = complete_regions(atlas.segmentation.regions, state.named_regions)
        write_image(canonical(atlas.segmentation), path(f"{name}.nii.gz"))
        write_regions([Region(0, "Background", "#000000"), *regions], path(f"{name}.tsv"))
        _copy_sidecar(path("dseg.json"), path(f"{name}.json"), {})


def write_from_space(
    placed: InSpace, folder: Path, file: Path | str, planar: bool = False, doubt: str | None = None
) -> None:
    """The map from the space to an atlas's or a subject's `file`, as one affine and one warp."""
    way = placed.space_to_own
    assert way.field is not None
    grid = way.field.grid
    fields = way.displacement(grid), way.inverse_displacement(grid)
    write_transforms(
        way.affine, *fields, grid, folder, "", file, planar=planar, doubt=doubt, target=placed.grid
    )


def spatial_reference(space: str) -> dict[str, str]:
    """What a sidecar says of a public space. BIDS has none that is called MNI152."""
    if space == MNI152:
        return {"SpatialReference": _MNI152, "SpatialReferenceName": "MNI152NLin2009aSym"}
    address = _TEMPLATEFLOW.format(space.partition(":")[0])
    return {"SpatialReference": address} if is_name(space) else {}


def _copy_sidecar(source: Path, target: Path, changes: Mapping[str, Any]) -> None:
    fields = json.loads(source.read_bytes()) | dict(changes)
    write_text(target, json.dumps(fields, indent=2, ensure_ascii=False) + "\n")
