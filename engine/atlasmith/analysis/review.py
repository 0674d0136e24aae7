"""Pictures by which to judge each subject's mask and registration, for the window and report."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.atlas.reference import Reference
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import CohortMap
from atlasmith.registration.scan import Scan
from atlasmith.render.planes import sample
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


@dataclass(frozen=True, eq=False)
class _Plane:
    grid: Grid
    edges: Array


def worst_first(cohort: CohortMap) -> list[str]:
    """The flagged subjects and then the others, each in order of their match with the reference."""
    ids = (cohort.ids[row] for row in np.argsort(np.nan_to_num(cohort.similarity), kind="stable"))
    return sorted(ids, key=lambda id: id not in cohort.scan_flags)


def review_picture(results: Results, subject: str, face: bool = True) -> Array:
    """A registered subject's planes in a row, as bytes (rows, columns, 3); radiological.

    Without `face`, all beyond the scalp is black.
    """
    state = results.state
    if not state.kind.has_intensities:
        raise InputError(f"{state.name} is a study of {state.kind}; only scans can be reviewed.")
    results.require_included(subject)
    subjects = results.subjects()
    reference: Reference = subjects.reference()
    scan, to_subject = subjects.scan(subject), subjects.alignment(subject).reference_to_subject
    planes = reference.scan.remember("review", lambda: _planes(reference.scan))
    return np.hstack([_draw(scan, to_subject, plane, face) for plane in planes])


def _planes(reference: Scan) -> list[_Plane]:
    lattices = (lattice for _, lattice in squares(reference.image, _PIXELS, _WIDER))
    return [_Plane(one, _edges(sample(reference.image, one))) for one in lattices]


def _edges(values: Array) -> Array:
    """Where the Laplacian changes sign on a steep slope (Marr and Hildreth)."""
    slope = ndimage.gaussian_gradient_magnitude(values, _EDGE_BLUR)
    ridge = ndimage.gaussian_laplace(values, _EDGE_BLUR) < 0
    steep = slope > np.percentile(slope[values > 0] if values.any() else slope, _STRONGEST)
    return _rim(ridge) & steep


def _rim(inside: Array) -> Array:
    return ndimage.binary_dilation(inside & ~ndimage.binary_erosion(inside, border_value=1), _LINE)


def _draw(scan: Scan, to_subject: Transform, plane: _Plane, face: bool) -> Array:
    values = to_subject.resample((scan.head or scan).image, plane.grid).data[..., 0]
    brain = to_subject.resample(scan.mask, plane.grid).data[..., 0] > 0.5
    if not face:
        values *= ndimage.distance_transform_edt(~(brain | plane.edges)) < _SCALP
    pixels = np.repeat(np.clip(values / _WHITE, 0, 1)[..., None] * 255, 3, axis=2)
    pixels[plane.edges] += _EDGE_OPACITY * (_rgb(EDGES) - pixels[plane.edges])
    pixels[_rim(ndimage.binary_fill_holes(brain))] = _rgb(OUTLINE)
    return np.rint(pixels).astype(np.uint8)


def _rgb(colour: str) -> Array:
    return np.frombuffer(bytes.fromhex(colour[1:]), np.uint8)
