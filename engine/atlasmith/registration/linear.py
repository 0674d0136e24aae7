"""Rigid and affine registration: moments, a search over rotations, then Gauss-Newton.

The descent is inverse compositional: its derivatives come from the fixed image alone, so they are
worked out once for a template, and a step costs one sample of the moving image for each point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.compiled import kernel
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import as_planes, regrid
from atlasmith.core.geometry.sampling import linear, within
from atlasmith.core.grid import Array, apply_affine
from atlasmith.core.progress import checkpoint
from atlasmith.registration.poses import (
    distinct,
    distorted,
    motions,
    octave,
    spacing_for,
    starts,
    unit_frame,
)
from atlasmith.registration.scan import Scan

ALIGNMENTS = ("affine", "rigid")

# Voxels along the side of the fixed scan at each level, for 2D and 3D.
_SIDES = {2: (18, 36, 64), 3: (11, 18, 32)}
_FINALISTS = 3  # Rotated poses that go on beside the header's; the coarsest level may misrank.
_HOPELESS = 1.6  # A finalist with this many times the least residual is dropped, to save time.
# The header's pose is kept unless another lowers the residual to this share of it. Where the field
# of view cuts the anatomy there is no outline to go by, and a wrong pose more easily fits.
_TIE, _TIE_WHEN_CUT = 0.85, 0.5
_SEARCH_STEPS, _FINALIST_STEPS, _FIT_STEPS = 10, 6, 16  # Ranking poses takes fewer than fitting.
_FAINT, _FLAT = 0.02, 0.01  # Voxels below this intensity and slope add time, but no information.
_FEWEST_POINTS = 16  # Fewer cannot fix twelve parameters, a gain and an offset.
_DAMPING = 1e-2  # Of the mean curvature; it steadies motions that the image hardly shows.
_LEAST_OVERLAP = 0.25  # With a smaller share of the points in view, a fit means nothing.
_LARGEST_MISS = np.float32(0.5)  # Residuals are clipped, so that a lesion cannot steer the fit.
_OVERSTEP = 1.4  # Two brains share only some edges, so the fixed one's curvature is too high.
_LONGEST_STEP, _SETTLED = 0.2, 1e-3  # In radii: derivatives hold only nearby; less is no change.


@dataclass(frozen=True)
class LinearFit:
    """A 4x4 map from fixed to moving, and the correlation that it reaches."""

    fixed_to_moving: Array
    similarity: float


@dataclass(frozen=True)
class _Points:
    """The fixed scan at one level: positions in its unit frame, values and their derivatives."""

    spacing: float
    positions: Array
    values: Array
    generators: Array
    derivatives: Array
    inverse_hessian: Array


def check_linear(fixed: Scan, moving: Scan, align: str) -> None:
    if align not in ALIGNMENTS:
        raise InputError(f"The alignment is one of {', '.join(ALIGNMENTS)}, not {align!r}.")
    if fixed.grid.ndim != moving.grid.ndim:
        raise InputError(
            f"A {moving.grid.ndim}D image cannot be registered to a {fixed.grid.ndim}D one."
        )


def register_linear(fixed: Scan, moving: Scan, align: str = "affine", levels: int = 3) -> LinearFit:
    """Find the rigid or affine map from `fixed` to `moving`, however the two are turned."""
    check_linear(fixed, moving, align)
    cut = bool(fixed.cut.any() or moving.cut.any())
    header, turned = starts(fixed, moving, resize=align == "affine" and not cut)

    def descend(poses: Array, level: int, model: str, steps: int) -> tuple[Array, Array]:
        checkpoint()
        points = fixed.remember(("points", level, model), lambda: _points(fixed, level, model))
        return _descend(points, moving, poses, steps)

    poses, misfit = descend(np.concatenate([header, turned]), 0, "rigid", _SEARCH_STEPS)
    from_header = int(misfit[: len(header)].argmin())
    finalists = [from_header, *distinct(poses, misfit, from_header, _FINALISTS)]
    tie = _TIE_WHEN_CUT if max(fixed.cut.sum(), moving.cut.sum()) > 2 else _TIE
    handicap = np.where(np.equal(finalists, from_header), 1, 1 / tie)
    poses, misfit = descend(poses[finalists], 1, "rigid", _FINALIST_STEPS)
    hopeful = misfit * handicap <= _HOPELESS * (misfit * handicap).min() + 1e-6
    poses, misfit = descend(poses[hopeful], 1, align, _FIT_STEPS)
    winner = (misfit * handicap[hopeful]).argmin()
    poses, misfit = descend(poses[[winner]], levels - 1, align, _FIT_STEPS)
    return LinearFit(poses[0] @ np.linalg.inv(unit_frame(fixed)), float(1 - misfit[0]))


def _points(scan: Scan, level: int, model: str) -> _Points:
    spacing = spacing_for(scan, _SIDES[scan.grid.ndim][level])
    grid = regrid(scan.grid, spacing / scan.grid.spacing, margin=2)
    data = scan.on(grid)
    slopes = np.zeros((*grid.shape, 3))
    for axis in grid.axes:
        slopes[..., axis] = np.gradient(data, axis=axis)
    voxels = np.argwhere((data > _FAINT) | (np.abs(slopes).max(axis=-1) > _FLAT))
    bounds = scan.bounds(grid, inset=0.5)
    voxels = voxels[((voxels >= bounds[:, 0]) & (voxels <= bounds[:, 1])).all(axis=1)]
    if len(voxels) < _FEWEST_POINTS:
        voxels = np.argwhere(np.isfinite(data))
    to_unit = np.linalg.solve(unit_frame(scan), grid.affine)
    positions = apply_affine(to_unit, voxels)
    slopes = slopes[tuple(voxels.T)] @ np.linalg.inv(to_unit[:3, :3])
    generators = motions(grid.ndim, model)
    products = slopes[:, :, None] * np.column_stack([positions, np.ones(len(voxels))])[:, None]
    derivatives = products.reshape(-1, 12) @ generators[:, :3].reshape(-1, 12).T
    values = data[tuple(voxels.T)]
    # Gain and offset are fitted at each step, so what they explain is left out of the curvature.
    nuisance = np.linalg.qr(np.column_stack([np.ones(len(values)), values]))[0]
    free = derivatives - nuisance @ (nuisance.T @ derivatives)
    hessian = free.T @ free
    hessian += np.eye(len(hessian)) * (_DAMPING * np.trace(hessian) / len(hessian) + 1e-9)
    return _Points(
        spacing,
        as_planes(positions),
        as_planes(values),
        generators,
        as_planes(derivatives.T),
        np.linalg.inv(hessian),
    )


def _descend(points: _Points, moving: Scan, poses: Array, steps: int) -> tuple[Array, Array]:
    """Improve each pose; also give its residual, 1 minus the correlation."""
    image = moving.shrunk(octave(moving, points.spacing))
    to_voxels = np.linalg.inv(image.affine) @ poses
    misfit = np.empty(len(poses))
    data, bounds = as_planes(image.data), as_planes(moving.bounds(image.grid))
    for index, pose in enumerate(to_voxels):
        misfit[index] = _gauss_newton(
            points.positions,
            points.values,
            points.generators,
            points.derivatives,
            points.inverse_hessian,
            data,
            bounds,
            pose,
            steps,
        )
    improved = image.affine @ to_voxels
    wild = distorted(poses, improved)
    improved[wild], misfit[wild] = poses[wild], 1.0
    return improved, misfit


@kernel
def _gauss_newton(
    positions: Array,
    values: Array,
    generators: Array,
    derivatives: Array,
    inverse_hessian: Array,
    moving: Array,
    bounds: Array,
    pose: Array,
    steps: int,
) -> float:
    """Improve `pose`, which maps to moving voxels, in place. Returns 1 minus the correlation."""
    count, parameters = len(values), len(generators)
    samples, known = np.empty(count, np.float32), np.empty(count, np.float32)
    gradient, motion, m = np.empty(parameters), np.empty((4, 4)), np.empty((3, 4), np.float32)
    settled = False
    for step in range(steps + 1):
        for i in range(3):
            for j in range(4):
                m[i, j] = pose[i, j]
        for n in range(count):
            a, b, c = positions[n, 0], positions[n, 1], positions[n, 2]
            z = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + m[0, 3]
            y = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + m[1, 3]
            x = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + m[2, 3]
            known[n] = within(bounds, z, y, x)
            samples[n] = linear(moving, z, y, x)
        overlap, gain, offset, correlation = _match(values, samples, known)
        if overlap < _LEAST_OVERLAP:
            return 1.0
        if settled or step == steps:
            break
        for n in range(count):
            miss = values[n] - gain * samples[n] - offset
            samples[n] = known[n] * min(max(miss, -_LARGEST_MISS), _LARGEST_MISS)
        for p in range(parameters):
            total = np.float32(0)
            for n in range(count):
                total += derivatives[p, n] * samples[n]
            gradient[p] = _OVERSTEP * total / overlap
        motion[:] = 0
        longest = 0.0
        for p in range(parameters):
            amount = 0.0
            for q in range(parameters):
                amount += inverse_hessian[p, q] * gradient[q]
            amount = min(max(amount, -_LONGEST_STEP), _LONGEST_STEP)
            longest = max(longest, abs(amount))
            for i in range(3):
                for j in range(4):
                    motion[i, j] += amount * generators[p, i, j]
        _move(pose, motion)
        settled = longest < _SETTLED
    # A small overlap fits by chance more easily.
    return (1 - correlation) / np.sqrt(overlap)


@kernel
def _match(values: Array, samples: Array, known: Array) -> tuple:
    """The share of points known, the gain and offset that fit samples to values, and their r."""
    total = a = b = aa = bb = ab = 0.0
    for n in range(len(values)):
        value, sample = np.float64(values[n] * known[n]), np.float64(samples[n] * known[n])
        total, a, b = total + known[n], a + value, b + sample
        aa, bb, ab = aa + value * value, bb + sample * sample, ab + value * sample
    total = max(total, 1.0)
    aa, bb = max(aa - a * a / total, 1e-9), max(bb - b * b / total, 1e-9)
    gain = np.sqrt(aa / bb)
    correlation = (ab - a * b / total) / np.sqrt(aa * bb)
    return total / len(values), np.float32(gain), np.float32((a - gain * b) / total), correlation


@kernel
def _move(pose: Array, motion: Array) -> None:
    """Multiply `pose` by the exponential of `motion`, which keeps a rigid map rigid."""
    term, following = pose.copy(), np.empty((4, 4))
    for power in range(1, 10):
        for i in range(4):
            for j in range(4):
                total = 0.0
                for k in range(4):
                    total += term[i, k] * motion[k, j]
                following[i, j] = total / power
                pose[i, j] += total / power
        term, following = following, term
