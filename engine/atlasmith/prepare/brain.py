"""Finding the brain in a head: the template is posed in it, then deformed to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.prepare.pose import BrainPose, find_brain_pose
from atlasmith.prepare.template import VOXEL, Template, evened
from atlasmith.registration.deformable import Level, register_deformable
from atlasmith.registration.scan import ANTIALIAS, FOREGROUND, Scan

# Lengths are an adult's millimetres.
_FIELD_VOXELS = 1.5  # The deformation's finest voxel, in the template's.
_INVERSE_VOXELS = 2.5  # Its inverse is as smooth, and on this grid costs a fifth.
# A stiff field: it should follow the skull and the ventricles, and not enter the sulci.
_LEVELS = (Level(2, 16, diffusion=0.15), Level(1, 16, diffusion=0.15))
_RIM = 0.8  # The mask reaches this far beyond the template's edge, into the CSF.
_DENT, _DENT_DEPTH = 5.0, 12.0  # Dents are filled by a blur of the depth, clipped to stay local.
_SURROUNDINGS = (5.0, 13.0)  # Between these depths a head has a scalp, and a bare brain nothing.
_FAR = 50.0  # The depth given to places beyond the template's grid.


@dataclass(frozen=True, eq=False)
class Brain:
    """A boolean `mask` on the scan's grid, and the template's `match` there, a correlation.

    `surrounded` is the share of the place of a scalp that holds tissue.
    """

    mask: Array
    match: float
    surrounded: float


def find_brain(scan: Scan, template: Template, thorough: bool = False) -> Brain:
    """The best that the template fits in a volume; `match` says whether that is a brain."""
    head = evened(scan, template.unit)
    pose = find_brain_pose(template, head, thorough)
    inverse = _deform(template, head, pose).inverse(regrid(template.grid, _INVERSE_VOXELS))
    to_template = inverse.coordinates(head.grid, template.grid)
    depth = sample(template.depth / template.unit, to_template, 1, fill=_FAR)
    near, far = _SURROUNDINGS
    around = resize(scan.image.data, scan.grid, head.grid)[(depth > near) & (depth < far)]
    depth -= _RIM
    coarse = regrid(head.grid, _DENT / VOXEL)  # Resizing blurs by about a coarse voxel.
    filled = resize(depth.clip(-_DENT_DEPTH, _DENT_DEPTH), head.grid, coarse, 1.0)
    filled = resize(filled, coarse, head.grid)
    mask = resize(np.minimum(depth, filled), head.grid, scan.grid) < 0
    return Brain(mask, pose.match, float(np.mean(around > FOREGROUND)) if len(around) else 0.0)


def _deform(template: Template, head: Image, pose: BrainPose) -> Transform:
    """From the template to the head. Where either is unknown it copies the other: no force."""
    grid = regrid(template.grid, _FIELD_VOXELS)
    look = resize(template.looks[pose.look], template.grid, grid, ANTIALIAS)
    known = resize(template.known, template.grid, grid)
    coordinates = Transform(pose.template_to_head).coordinates(grid, head.grid)
    seen = sample(head.data, coordinates, 1, fill=np.nan)
    moving = Image(np.where(np.isnan(seen), look, seen), grid.affine)
    whole, transform = np.zeros((3, 2), bool), Transform()
    for level in _LEVELS:
        fixed = known * look + (1 - known) * transform.resample(moving, grid).data
        pair = Scan(Image(fixed, grid.affine), 1.0, whole), Scan(moving, 1.0, whole)
        transform = register_deformable(*pair, transform, [level])
    return Transform(pose.template_to_head, transform.field)
