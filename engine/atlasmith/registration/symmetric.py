"""Symmetric registration: both scans move, and meet halfway, coarse to fine.

It lowers the squared difference of the scans' `cells` plus the field's squared slopes, by a
stochastic descent with momentum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.core.geometry.fields import Field, mix
from atlasmith.core.geometry.grids import as_planes, regrid, subgrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import slabs
from atlasmith.registration import symmetric_kernels as kernels
from atlasmith.registration.cells import Cells, cells
from atlasmith.registration.deformable import working_spacing
from atlasmith.registration.scan import Scan

_MARGIN = 2  # Nodes around the fixed scan; the outermost only repeat their neighbours.
_NODE_COST = 2  # A node takes at least this many times the work of a voxel in other kernels.
_FEWEST_SHARED = 40_000  # Nodes below which a second thread costs more than it saves.
_VISITS_BETWEEN_CHECKPOINTS = 4_000_000  # Nodes times steps; it keeps cancelling prompt.
_STIFFNESS = 0.4  # The pressure against a Jacobian that is out of bounds.
_FADING = 0.5  # The share of a pass's steps over which its forces fade.
# Multiples of these fill a cube evenly: they are the powers of 1 / g, where g^4 = g + 1.
_STRIDES = np.array([0.8191725, 0.6710436, 0.5497005])


@dataclass(frozen=True)
class Pass:
    """One level of the pyramid.

    The field's nodes lie `nodes` of the fixed scan's voxels apart, and the images are `shrink`
    times coarser than that scan. `detail` is as in `cells`. `gain` scales the images' pull, and
    `tension` the field's own; their ratio sets how closely it follows the images. The fixed scan
    goes `share` of the way: with 0, a field that is handed in or out needs no converting.
    """

    nodes: float
    shrink: float
    iterations: int
    detail: float
    gain: float
    tension: float
    momentum: float
    share: float = 0.5


def register_symmetric(
    fixed: Scan, moving: Scan, start: Transform, passes: Sequence[Pass]
) -> Transform:
    """Improve the field of `start`, keeping its affine."""
    field, share = start.field, 0.0
    for each in passes:
        grid = _nodes(fixed.grid, each)
        if field is not None and share != each.share:
            field = _moved_along(field, each.share - share, grid)
        field = _descend(fixed, moving, Transform(start.affine, field), grid, each)
        share = each.share
    if field is not None and share:
        field = _moved_along(field, -share, field.grid)
    return Transform(start.affine, field).unfolded()


def prepare_passes(scan: Scan, fixed: Grid, passes: Sequence[Pass]) -> None:
    """Do ahead the part of `register_symmetric` that needs only one of the scans."""
    for each in passes:
        _cells(scan, fixed, each)


def _nodes(fixed: Grid, each: Pass) -> Grid:
    """The field's grid. Nodes two voxels apart lie between voxels, which then miss its kinks."""
    factor = working_spacing(fixed) * each.nodes / fixed.spacing
    even = [n + n % 2 if n > 1 else 1 for n in fixed.shape]
    return regrid(subgrid(fixed, np.zeros(3), np.array(even)), factor, _MARGIN)


def _cells(scan: Scan, fixed: Grid, each: Pass) -> Cells:
    return cells(scan, working_spacing(fixed) * each.shrink, each.detail)


def _moved_along(field: Field, share: float, grid: Grid) -> Field:
    """The same vectors, each moved along itself by a share of its length."""
    back = Field(field.grid, field.vectors * np.float32(share)).inverse(grid)
    return Field(grid, back.vectors / np.float32(-share))


def _descend(fixed: Scan, moving: Scan, start: Transform, grid: Grid, each: Pass) -> Field:
    ours, theirs = _cells(fixed, fixed.grid, each), _cells(moving, fixed.grid, each)
    to_fixed = as_planes(np.linalg.solve(ours.affine, grid.affine))
    to_moving = as_planes(np.linalg.solve(theirs.affine, start.affine @ grid.affine))
    planes, rows, columns = grid.shape
    idle = np.zeros((planes, rows * columns // kernels.RUN + 1), np.uint8)
    images = (ours.words, to_fixed, theirs.words, to_moving, idle)
    field = mix(np.linalg.inv(grid.affine), start.vectors(grid))
    if grid.ndim == 2:
        field[0] = 0
    spare, pull, velocity = np.zeros((3, *field.shape), np.float32)
    pressure = np.zeros(grid.shape, np.float32)

    steps, work = _steps(each, grid.ndim), (planes, rows, _NODE_COST * columns)
    while len(steps):
        checkpoint()
        # The size decides, not the threads: the two ways may round differently.
        if grid.ndim == 3 and grid.size >= _FEWEST_SHARED:
            count = 1
            slabs(kernels.force, work, field, images, steps[0], pull, pressure)
            slabs(kernels.move, work, field, pull, pressure, steps[0], velocity, spare)
        else:
            count = min(len(steps), _VISITS_BETWEEN_CHECKPOINTS // grid.size + 1)
            kernels.iterate(steps[:count], images, (field, spare, pull, velocity, pressure))
        if count % 2:
            field, spare = spare, field
        steps = steps[count:]
    return Field(grid, mix(grid.affine, field))


def _steps(each: Pass, ndim: int) -> Array:
    """A row of numbers for each step, as `halfway_kernels` names them.

    Every offset is followed by its opposite. Toward the end all forces fade together, which stills
    the noise of sampling and keeps their balance.
    """
    number = np.arange(each.iterations)[:, None]
    offsets = (((number // 2 + 1) * _STRIDES + 0.5) % 1 - 0.5) * (-1) ** number
    offsets[:, : 3 - ndim] = 0
    rate = np.minimum((each.iterations - number) / (_FADING * each.iterations), 1)
    forces, rest = rate * [each.gain, each.tension, _STIFFNESS], [each.momentum, each.share]
    return as_planes(np.hstack([offsets, forces, np.tile(rest, (each.iterations, 1))]))
