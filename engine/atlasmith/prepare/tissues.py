"""Grey matter, white matter and CSF in a human brain, of any MR contrast."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid, resize, working_order
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.core.progress import checkpoint
from atlasmith.io.regions import Region
from atlasmith.prepare.bias_field import bias_field
from atlasmith.prepare.intensity import prepare
from atlasmith.prepare.template import mni152
from atlasmith.registration.deformable import register_deformable
from atlasmith.registration.linear import register_linear
from atlasmith.registration.scan import FOREGROUND, Scan
from atlasmith.registration.schedules import schedule

TISSUES = (
    Region(1, "Grey matter", "#d9776b"),
    Region(2, "White matter", "#f0e2a8"),
    Region(3, "CSF", "#4f9be0"),
)
_GREY, _WHITE, _CSF = range(3)  # Rows of the arrays here.

_SPACING = 2.0  # Millimetres at which the priors are registered; they hold no finer detail.
# The tissues' typical intensities in T1 and in T2. Between them they find the pose of any contrast.
_CONTRASTS = ((0.65, 1.0, 0.25), (0.6, 0.42, 1.0))
_SURENESS = 4  # The priors' power in measuring a tissue: it leaves the voxels that are surely it.
_PURE_CSF = 0.2  # Most of CSF's voxels hold some tissue too, so its intensity is this quantile.
_FLOOR = 0.03  # Added to each prior, so that intensity can overrule it, as in a large ventricle.
_PRIOR_WEIGHT = 1.5  # Above 1, as deep grey matter is nearly as bright as white matter.
_SMOOTHING = 1.0  # The pull of a voxel's neighbours toward their tissues, against noise.
_QUARTILES_APART = 1.349  # In a normal distribution's standard deviations.
_SAMPLE = 40_000  # Enough voxels to measure three intensities.

_HUMAN_LITRES = (0.7, 2.6)  # From an infant's brain to the largest adult's, with a loose mask.
_HUMAN_LIKENESS = 0.65  # Human brains reach 0.75 to 0.93; enlarged mice and phantoms, 0.53.


@dataclass(frozen=True, eq=False)
class _Template:
    """The MNI152 brain as each tissue's share, (3, *grid.shape)."""

    shares: Array
    grid: Grid

    def painted(self, intensities: Array) -> Scan:
        """The template in the contrast that gives the tissues these intensities."""
        return prepare(Image(np.tensordot(intensities, self.shares, 1), self.grid.affine))

    def priors(self, grid: Grid, to_template: Transform) -> Array:
        coordinates = to_template.coordinates(grid, self.grid)
        return np.stack([sample(share, coordinates, 1) for share in self.shares])


def tissues(scan: Scan) -> Segmentation:
    """1 for grey matter, 2 for white matter and 3 for CSF, on the grid of a stripped brain.

    The template's priors say which tissue is which, so no order of intensities is assumed.
    """
    if scan.grid.ndim != 3:
        raise InputError("Tissues can be found only in a 3D scan of a brain; this is a slice.")
    brain, even, coarse = _evened(scan)
    priors = resize(_priors(coarse), coarse.grid, scan.grid)[:, brain]
    checkpoint()
    values = even[brain]
    means, variance = _intensities(values, priors)
    evidence = _PRIOR_WEIGHT * np.log(priors + np.float32(_FLOOR))
    evidence -= (np.clip(values, means.min(), means.max()) - means[:, None]) ** 2 / (2 * variance)
    # One mean-field step of a Potts model.
    odds = np.exp(evidence - evidence.max(axis=0))
    odds /= odds.sum(axis=0)
    support = np.zeros(brain.shape, np.float32)
    for row, probability in zip(evidence, odds, strict=True):
        support[brain] = probability
        row += _SMOOTHING * ndimage.uniform_filter(support, 3)[brain]
    found = np.zeros(brain.shape, np.uint8)
    found[brain] = evidence.argmax(axis=0) + 1
    return Segmentation(found, scan.grid.affine)


def is_human_brain(scan: Scan) -> bool:
    """Whether a scan has a stripped human brain's size, and the template's anatomy inside."""
    litres = np.count_nonzero(scan.image.data > FOREGROUND) * scan.grid.voxel_volume / 1e6
    if scan.grid.ndim != 3 or not _HUMAN_LITRES[0] < litres < _HUMAN_LITRES[1]:
        return False
    return _likeness(scan) > _HUMAN_LIKENESS


def _likeness(scan: Scan) -> float:
    """The correlation with the registered template, away from the outline that any blob shares."""
    coarse = _evened(scan)[2]
    inner = ndimage.binary_erosion(coarse.image.data > FOREGROUND, iterations=3)
    values, priors = coarse.image.data[inner], _priors(coarse)[:, inner]
    if not len(values) or values.min() == values.max():
        return 0.0
    return float(np.corrcoef(values, _intensities(values, priors)[0] @ priors)[0, 1])


@functools.cache
def _template() -> _Template:
    whole, grey, white = (working_order(mni152(name)) for name in ("t1", "gm", "wm"))
    grid = regrid(whole.grid, _SPACING / whole.grid.spacing)
    shares = grey.data, white.data, np.maximum(1 - grey.data - white.data, 0)
    inside = whole.data > 0
    return _Template(np.stack([resize(s * inside, whole.grid, grid, 0.35) for s in shares]), grid)


@functools.cache
def _typical() -> list[Scan]:
    return [_template().painted(np.array(contrast)) for contrast in _CONTRASTS]


def _evened(scan: Scan) -> tuple[Array, Array, Scan]:
    """The brain's mask, its intensities without the bias field, and those at the priors'
    spacing."""
    brain = ndimage.binary_fill_holes(scan.mask.data)
    even = Image(scan.image.data / bias_field(scan.image, brain), scan.grid.affine)
    coarse = Scan(even, scan.scale, scan.cut).shrunk(_SPACING)
    return brain, even.data, Scan(coarse, scan.scale, scan.cut)


def _priors(scan: Scan) -> Array:
    """Register the template, painted in the scan's own contrast, and give its tissues there."""
    template, inside = _template(), scan.image.data > FOREGROUND
    fits = (register_linear(scan, typical) for typical in _typical())
    affine = Transform(max(fits, key=lambda fit: fit.similarity).fixed_to_moving)
    means, _ = _intensities(scan.image.data[inside], template.priors(scan.grid, affine)[:, inside])
    levels = schedule(scan.grid, "fast")
    to_template = register_deformable(scan, template.painted(means), affine, levels)
    return template.priors(scan.grid, to_template)


def _intensities(values: Array, priors: Array) -> tuple[Array, float]:
    """Each tissue's intensity, and the variance within grey and white matter.

    Both come from quantiles, since even the surest voxels include some of another tissue.
    """
    step = len(values) // _SAMPLE | 1
    order = np.argsort(values[::step], kind="stable") * step
    below = (priors[:, order].astype(float) ** _SURENESS + 1e-9).cumsum(axis=1)
    shares = (0.25, 0.5, 0.75, _PURE_CSF, 1 - _PURE_CSF)
    lower, means, upper, dark, bright = np.transpose(
        [np.interp(shares, row / row[-1], values[order]) for row in below]
    )
    means[_CSF] = (dark if means[_CSF] < means[_GREY] else bright)[_CSF]
    deviation = (upper - lower)[[_GREY, _WHITE]].mean() / _QUARTILES_APART
    return means.astype(np.float32), float(deviation**2) + 1e-6
