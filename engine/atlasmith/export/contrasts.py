"""The further contrasts of an export: their atlases, and a table of whom those hold."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from atlasmith.cohort.appearance import layers
from atlasmith.cohort.contrast_names import is_mask
from atlasmith.core.files import unique_names, write_text
from atlasmith.io.images import canonical, write_image
from atlasmith.io.tables import write_table
from atlasmith.io.transforms import is_planar, write_affine
from atlasmith.pipeline.contrasts import Contrast, ContrastAtlas
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import Cluster
from atlasmith.render.scene import Overlay, Picture
from atlasmith.render.views import views
from atlasmith.study.state import State

TABLE = "contrasts.tsv"

_TAKEN = ("dseg", "probseg", "mask", "points")  # The endings of an atlas's other files.
_BIDS_ANATOMY = {
    *("T1w", "T2w", "PDw", "T2starw", "FLAIR", "UNIT1", "angio", "inplaneT1", "inplaneT2", "PDT2"),
    *("T1map", "T2map", "T2starmap", "R1map", "R2map", "R2starmap", "PDmap", "MTRmap", "MTsat"),
    *("Chimap", "MWFmap", "MTVmap", "S0map", "M0map", "T1rho"),
}


def suffixes(state: State) -> dict[str, str]:
    """What each further contrast's files end in: its name, as far as that is free and safe."""
    taken, names = [*_TAKEN, state.modality], state.contrasts[1:]
    safe = unique_names(
        [*taken, *names], lambda name: re.sub(r"[^A-Za-z0-9]", "", name)[:64] or "other", "x"
    )
    return dict(zip(names, safe[len(taken) :], strict=True))


def outside_bids(state: State, driving: str) -> list[str]:
    """Patterns for the atlases that BIDS does not know among anatomical images, by their
    endings."""
    endings = (driving, *suffixes(state).values())
    return [f"*_{ending}.*" for ending in endings if ending not in {*_BIDS_ANATOMY, "dseg"}]


def write_contrast_atlases(
    results: Results, cluster: Cluster, path: Callable[[str], Path], about: Mapping[str, Any]
) -> None:
    """`path` gives the file for an ending, and `about` is the driving atlas's sidecar."""
    endings = suffixes(results.state)
    for atlas in results.contrast_atlases(cluster):
        ending = endings[atlas.contrast]
        sidecar = {**about, **_sidecar(cluster, results.contrasts()[atlas.contrast], atlas)}
        write_image(canonical(atlas.image), path(f"{ending}.nii.gz"))
        write_text(path(f"{ending}.json"), json.dumps(sidecar, indent=2, ensure_ascii=False) + "\n")


def _sidecar(cluster: Cluster, contrast: Contrast, atlas: ContrastAtlas) -> dict[str, Any]:
    simulated = "simulated " * cluster.state.simulated
    whom = (
        f"{cluster.name} ({len(atlas.weights)} of its {len(cluster.members)} {simulated}subjects)"
    )
    sidecar: dict[str, Any] = {"SampleSize": len(atlas.weights)}
    if is_mask(contrast.name):
        words = f"The weighted share, from 0 to 1, with {contrast.name} at each voxel in"
        return sidecar | {"Description": f"{words} {whom}."}
    units = " It is in the units of the subjects' files." * contrast.calibrated
    sidecar["Description"] = f"The {contrast.name} atlas of {whom}.{units}"
    sidecar["SkullStripped"] = contrast.offset is None and layers(atlas.image.data)[0] is False
    return sidecar | ({} if contrast.offset is None else {"Units": "HU"})


def write_contrast_table(results: Results, root: Path, transforms: bool) -> None:
    """A row for each file of a further contrast, and with `transforms` the affine that leads to it.

    That takes the place of its subject's `affine.txt`, after the same warp.
    """
    state, clusters, contrasts = results.state, results.clusters(), results.contrasts()
    if len(state.contrasts) == 1:
        return
    ids, endings, rows = clusters.map.ids, suffixes(state), []
    folders = dict(zip(ids, unique_names(ids), strict=True))
    planar = transforms and all(is_planar(one.image) for one in state.included)
    for cluster in clusters:
        affines = {id: t.affine for id, t in results.transforms(cluster)} if transforms else {}
        for contrast in contrasts:
            shares = contrasts.shares(contrast.name, results.weights(cluster))
            for id in cluster.members:
                if (file := state.subject(id).contrasts.get(contrast.name)) is None:
                    continue
                fit = contrast.fits.get(id)
                row: dict[str, Any] = {
                    "id": id,
                    "contrast": contrast.name,
                    "cohort": cluster.number,
                }
                row |= {"weight": shares.get(id, 0.0), "match": fit and fit.match}
                row |= {"left_out": contrast.left_out.get(id), "affine": None}
                if transforms and fit and id in contrast:
                    row["affine"] = name = (
                        f"transforms/{folders[id]}/{endings[contrast.name]}_affine.txt"
                    )
                    write_affine(fit.pose @ affines[id], root / name, planar, file)
                rows.append(row)
    write_table(root / TABLE, rows)


def report_rows(results: Results, cluster: Cluster) -> list[dict[str, Any]]:
    """For the report: each contrast's `name`, its `views`, and how many subjects it `holds`."""
    driving = results.atlas(cluster).around_brain
    return [
        {
            "name": atlas.contrast + " frequency" * is_mask(atlas.contrast),
            "is_frequency": is_mask(atlas.contrast),
            "holds": len(atlas.weights),
            "views": views(
                Picture.of("", driving, overlay=Overlay.of("", atlas.image, limit=1))
                if is_mask(atlas.contrast)
                else Picture.of("", atlas.around_brain),
                driving,
            ),
        }
        for atlas in results.contrast_atlases(cluster)
    ]
