"""A linear search that leans on neither the outline nor the contrast.

Many poses descend a few steps on coarse blocks, and ever fewer of them go on to finer ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from atlasmith.core.geometry.affines import homogeneous, spread_rotations
from atlasmith.core.grid import Array
from atlasmith.registration import blocks
from atlasmith.registration.checks import best_match
from atlasmith.registration.poses import distinct, starts, unit_frame
from atlasmith.registration.scan import Scan

_SHIFT = 0.35  # In radii: about as far as a descent reaches, and as a neck moves a centroid.
_ROTATIONS = 400  # They leave no turn much more than 25 degrees from one of them.
# At each cut: the level, the steps, and the share of the poses that goes on.
_HEATS = ((0, 3, 0.25), (0, 5, 0.25), (1, 5, 0.0))
_FINALISTS = 4  # Poses that are fitted in full, beside the best one from the headers.
_FIT_STEPS = 14
_HOPEFUL = 0.7  # A finalist with a smaller share of the best score is not worth judging.
_TIE = 0.9  # The headers' pose is kept if it has this share of the best match.


def search_linear(
    fixed: Scan, moving: Scan, align: str, metric: str, wide: bool, hints: Sequence[Array] = ()
) -> Array:
    """The best map from fixed to moving. `hints` are maps that compete with those found.

    It starts from the headers and the principal axes, and if `wide` from every rotation too.
    """
    frame, signed = unit_frame(fixed), metric == "same"
    to_unit = np.linalg.inv(frame)
    cut = bool(fixed.cut.any() or moving.cut.any())
    header, turned = starts(fixed, moving, resize=align == "affine" and not cut)
    ndim = fixed.grid.ndim
    if wide and ndim == 3:
        turned = np.concatenate(
            [turned, header[0] @ homogeneous(spread_rotations(_ROTATIONS), np.zeros(3))]
        )

    def heats(poses: Array, count: int) -> Array:
        for level, steps, share in _HEATS:
            poses, score = blocks.descend(fixed, moving, poses, level, "rigid", steps, signed)
            poses = poses[np.argsort(-score, kind="stable")]
            if share:
                poses = poses[: max(int(share * len(poses)), 2 * _FINALISTS)]
        return poses[[0, *distinct(poses, np.arange(len(poses)), 0, count - 1)]]

    near = np.concatenate([_shifted(header[:1], ndim, diagonal=True), header[1:]])
    hinted = [hint @ frame for hint in hints]
    poses = np.array([*heats(near, 1), *heats(_shifted(turned, ndim), _FINALISTS), *hinted])
    poses, _ = blocks.descend(fixed, moving, poses, 1, align, _FIT_STEPS, signed)
    poses, score = blocks.descend(fixed, moving, poses, 2, align, _FIT_STEPS // 3, signed)
    # Blocks on the outline fit many poses, so the detail inside decides among the best.
    matches = np.zeros(len(poses))
    for index in np.flatnonzero(score >= _HOPEFUL * score.max()):
        matches[index] = best_match(fixed, moving, poses[index] @ to_unit, metric)
    winner = 0 if matches[0] >= _TIE * matches.max() > 0 else int(matches.argmax())
    poses = poses[[winner]]
    for level in (2, 3):
        poses, _ = blocks.descend(fixed, moving, poses, level, align, _FIT_STEPS, signed)
    return poses[0] @ to_unit


def _shifted(poses: Array, ndim: int, diagonal: bool = False) -> Array:
    """Each pose, and its neighbours along the fixed scan's axes, or on the diagonals too."""
    steps = np.array(list(itertools.product((0, -1, 1), repeat=ndim)))
    if not diagonal:
        steps = steps[np.abs(steps).sum(axis=1) <= 1]
    shifts = np.tile(np.eye(4), (len(steps), 1, 1))
    shifts[:, 3 - ndim : 3, 3] = _SHIFT * steps
    return (poses[:, None] @ shifts).reshape(-1, 4, 4)
