"""Pictures by which to judge each subject's mask and registration, for the window and report."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from atlasmith.atlas.reference import Reference
from atlasmith.core.doubts import Doubt
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.affines import affine_map, log_size, nearest_rotation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import CohortMap
from atlasmith.registration.scan import Scan
from atlasmith.render.views import squares

OUTLINE, EDGES = "#ffb000", "#35d0ff"
"""The colours of the brain's outline and of the reference's edges; the colour-blind tell them."""

_PIXELS = 300  # Along a plane's side: enough for lines finer than the cortex.
_WIDER = 1.25  # Times the brain's length, so that the scalp is seen.
_WHITE = 1.5  # Of bright tissue's intensity: lines are lost on white.
_EDGE_BLUR = 2.5  # Pixels; it leaves the ventricles, the surface and the larger folds.
_STRONGEST = 72  # The percentile of the gradient above which an edge is drawn.
_LINE = np.ones((2, 2), bool)  # A thinner line fades when the picture is shrunk.
_SCALP = 16  # Pixels around the brain that hold the scalp, but not the face.
_EDGE_OPACITY = 0.7  # The anatomy under an edge must stay visible.


def worst_first(cohort: CohortMap, doubts: Iterable[Doubt]) -> list[str]:
    """By their gravest doubt about the driving scan, then by their match with the reference."""
    gravest = {
        d.subject: d.gravity for d in sorted(doubts, key=lambda d: d.gravity) if d.is_of_scan
    }
    ids = (cohort.ids[row] for row in np.argsort(np.nan_to_num(cohort.similarity), kind="stable"))
    return sorted(ids, key=lambda id: -gravest.get(id, -1))


def review_picture(results: Results, subject: str, face: bool = True) -> Array:
    """A subject's planes in a row, as bytes (rows, columns, 3); radiological.

    The scan keeps its shape, since a deformation would hide what a mask cuts off. The reference's
    edges are carried onto it. Without `face`, all beyond the scalp is black.
    """
    state = results.state
    if not state.kind.has_intensities:
        raise InputError(f"{state.name} is a study of {state.kind}; only scans can be reviewed.")
    results.require_included(subject)
    subjects = results.subjects()
    reference: Reference = subjects.reference()
    scan, to_subject = subjects.scan(subject), subjects.alignment(subject).reference_to_subject
    planes = reference.scan.remember("review", lambda: _planes(reference.scan))
    to_reference, pose = to_subject.inverse(), _similarity(to_subject.affine, reference.scan)
    pictures = []
    for plane in (Grid(one.shape, pose @ one.affine) for one in planes):
        edges = _edges(to_reference.resample(reference.image, plane).data[..., 0])
        pictures.append(_draw(scan, plane, edges, face))
    return np.hstack(pictures)


def _planes(reference: Scan) -> list[Grid]:
    return [lattice for _, lattice in squares(reference.image, _PIXELS, _WIDER)]


def _similarity(affine: Array, reference: Scan) -> Array:
    """An affine map's turn and mean scale, without its stretch."""
    scale = np.exp(log_size(affine) / reference.grid.ndim)
    centre = reference.grid.centre
    return affine_map(
        scale * nearest_rotation(affine[:3, :3]), centre, apply_affine(affine, centre)
    )


def _edges(values: Array) -> Array:
    """Where the Laplacian changes sign on a steep slope (Marr and Hildreth)."""
    slope = ndimage.gaussian_gradient_magnitude(values, _EDGE_BLUR)
    ridge = ndimage.gaussian_laplace(values, _EDGE_BLUR) < 0
    steep = slope > np.percentile(slope[values > 0] if values.any() else slope, _STRONGEST)
    return _rim(ridge) & steep


def _rim(inside: Array) -> Array:
    return ndimage.binary_dilation(inside & ~ndimage.binary_erosion(inside, border_value=1), _LINE)


def _draw(scan: Scan, plane: Grid, edges: Array, face: bool) -> Array:
    values = Transform().resample((scan.head or scan).image, plane).data[..., 0]
    brain = Transform().resample(scan.mask, plane).data[..., 0] > 0.5
    if not face:
        values *= ndimage.distance_transform_edt(~(brain | edges)) < _SCALP
    pixels = np.repeat(np.clip(values / _WHITE, 0, 1)[..., None] * 255, 3, axis=2)
    pixels[edges] += _EDGE_OPACITY * (_rgb(EDGES) - pixels[edges])
    pixels[_rim(ndimage.binary_fill_holes(brain))] = _rgb(OUTLINE)
    return np.rint(pixels).astype(np.uint8)


def _rgb(colour: str) -> Array:
    return np.frombuffer(bytes.fromhex(colour[1:]), np.uint8)
