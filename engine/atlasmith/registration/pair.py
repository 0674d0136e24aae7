"""Both stages of a registration, for two prepared scans of any contrasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.registration.checks import (
    RegistrationCheck,
    best_match,
    is_thin,
    judge,
    second_opinion,
    suited_metric,
)
from atlasmith.registration.contrast import in_one_contrast
from atlasmith.registration.deformable import Level, register_deformable
from atlasmith.registration.linear import check_linear, register_linear
from atlasmith.registration.scan import Scan
from atlasmith.registration.schedules import passes
from atlasmith.registration.search import search_linear
from atlasmith.registration.symmetric import Pass, register_symmetric

AnyLevel = TypeVar("AnyLevel", Level, Pass)

_CLEARLY_BETTER = 0.03  # The match that a later search must add; less is another way to round.
_ONE_BRAIN, _MIRROR_GAIN = 0.7, 0.15  # A brain matches itself at over 0.7, and its mirror at 0.6.


@dataclass(frozen=True)
class Pose:
    """A rigid or affine 4x4 map, and what is thought of it."""

    fixed_to_moving: Array
    check: RegistrationCheck


def find_pose(
    fixed: Scan,
    moving: Scan,
    align: str = "affine",
    metric: str = "auto",
    thorough: bool = False,
    brief: bool = False,
) -> Pose:
    """Search ever harder for the linear map, until its check is sure; if `thorough`, to the end.

    The quick descent comes first where it applies: it needs one contrast, and knows no masks.
    `brief` is as in `judge`.
    """
    check_linear(fixed, moving, align)

    def judged(fixed_to_moving: Array) -> Pose:
        return Pose(fixed_to_moving, judge(fixed, moving, fixed_to_moving, metric, brief))

    def reconsidered(pose: Pose) -> Pose:
        check = pose.check
        if metric == "cross" or (check.aligned and check.metric == "same"):
            return pose
        return replace(pose, check=second_opinion(fixed, moving, pose.fixed_to_moving, check))

    best, hints = None, []
    if metric != "cross" and fixed.ignored is None and moving.ignored is None:
        quick = reconsidered(judged(register_linear(fixed, moving, align).fixed_to_moving))
        if quick.check.metric == "same":
            best = quick
            if not quick.check.sure and not thorough and is_thin(fixed):
                return quick
        hints = [quick.fixed_to_moving]
    for wide in (False, True) if fixed.grid.ndim == 3 else (False,):
        if best and not thorough and (best.check.aligned if wide else best.check.sure):
            break
        found = reconsidered(judged(search_linear(fixed, moving, align, metric, wide, hints)))
        if best is None or _rank(found.check) > _rank(best.check, _CLEARLY_BETTER):
            best = found
    assert best is not None
    return best


def fits_better_mirrored(first: Scan, second: Scan) -> bool:
    """Whether two scans of one brain are mirror images: its sides never match so well."""
    grid = second.grid
    axis = max(grid.axes, key=lambda axis: abs(grid.affine[0, axis]) / grid.spacing[axis])
    cut = second.cut.copy()
    cut[axis] = cut[axis, ::-1]
    mirror = Scan(Image(np.flip(second.image.data, axis).copy(), grid.affine), second.scale, cut)

    def match(other: Scan) -> float:
        return best_match(first, other, register_linear(first, other).fixed_to_moving, "same")

    plain = match(second)
    return plain < 1 - _MIRROR_GAIN and match(mirror) > max(plain + _MIRROR_GAIN, _ONE_BRAIN)


def _rank(check: RegistrationCheck, bonus: float = 0.0) -> tuple[bool, float]:
    return check.aligned, check.match + bonus


def deform(
    fixed: Scan, moving: Scan, start: Transform, levels: Sequence[AnyLevel], metric: str = "auto"
) -> Transform:
    """Improve the field of `start`, by the metric that is given or that suits the scans.

    `Pass`es are taken by the symmetric descent, and `Level`s by the compositive one.
    """
    descend: Callable[..., Transform] = (
        register_symmetric if levels and isinstance(levels[0], Pass) else register_deformable
    )
    if metric == "auto":
        metric = suited_metric(fixed, moving, start.affine)
    if metric == "cross":
        # An affine pairs many voxels wrongly, which flattens the curve between the contrasts. A
        # coarse field pairs them better; it is then dropped, as it followed a poor curve.
        rough = start
        if start.field is None:
            for level in [*levels[:-1], *levels[-2:-1]]:
                rough = descend(*in_one_contrast(fixed, moving, rough), rough, [level])
        fixed, moving = in_one_contrast(fixed, moving, rough)
    return descend(fixed, moving, start, levels)


def register_scans(
    fixed: Scan, moving: Scan, quality: str = "standard", start: Transform | None = None
) -> Transform:
    """The map from one prepared scan to another. Given a `start`, its affine is kept."""
    metric = "auto"
    if start is None:
        pose = find_pose(fixed, moving)
        start, metric = Transform(pose.fixed_to_moving), pose.check.metric
    return deform(fixed, moving, start, passes(fixed.grid, quality), metric)
