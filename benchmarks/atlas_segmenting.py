"""Segmenting a scan from one atlas alone (Xie, IV), which scores that atlas."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry import labelspace
from atlasmith.core.geometry.labelspace import Probabilities
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.prepare.intensity import template_scan
from atlasmith.registration.pair import register_scans
from atlasmith.registration.scan import Scan, pull

_BINS, _BIN_BLUR = 64, 2.0
_TRUST = 0.5  # The likelihood's power: a voxel on a border is a mixture, and no pure sample.
_FLOOR = 1e-3  # No intensity rules a region out, so that a lesion stays in the region around it.
_BACKGROUND = 0.8  # The background has a narrow histogram of its own, and would eat the cortex.


def segment_from_atlas(
    atlas: Image,
    probabilities: labelspace.Probabilities,
    scan: Scan,
    start: Transform,
    grid: Grid,
    quality: str = "standard",
) -> Segmentation:
    """The atlas's most likely regions on the scan's `grid`; `start` maps reference to scan."""
    atlas_to_scan = Transform(start.affine)
    scan_to_atlas = register_scans(scan, template_scan(atlas), quality, atlas_to_scan.inverse())
    prior = probabilities.warp(scan_to_atlas.coordinates(grid, probabilities.grid), grid)
    return given_intensities(prior, pull(scan, Transform(), grid)).most_likely()


def given_intensities(prior: Probabilities, scan: Array) -> Probabilities:
    """The posterior by Bayes' rule. `scan` lies on the prior's grid, and is NaN where unknown.

    Each region's histogram is learnt from the scan itself, mostly where the prior is sure of it,
    so any contrast will do.
    """
    if not len(prior.voxels):
        return prior
    is_first = np.append(True, prior.voxels[1:] != prior.voxels[:-1])
    rows = np.cumsum(is_first) - 1
    values = np.nan_to_num(scan.ravel()[prior.voxels[is_first]])
    low, high = np.percentile(values, [0.5, 99.5])
    if high <= low:
        return prior
    bins = np.clip((values - low) * ((_BINS - 4) / (high - low)), 0, _BINS - 1).astype(np.intp)
    rest = np.maximum(1 - np.bincount(rows, prior.values), 0)
    cells = prior.codes.astype(np.intp) * _BINS + bins[rows]

    counts = np.bincount(cells, prior.values**2, (len(prior.regions) + 1) * _BINS)
    counts[:_BINS] = np.bincount(bins, rest**2, _BINS)
    counts = ndimage.gaussian_filter1d(counts.reshape(-1, _BINS), _BIN_BLUR, mode="nearest") + 1e-9
    likelihood = (counts / counts.sum(axis=1, keepdims=True) + _FLOOR).ravel() ** _TRUST

    joint = prior.values * likelihood[cells]
    total = np.bincount(rows, joint) + _BACKGROUND * rest * likelihood[bins]
    return replace(prior, values=(joint / total[rows]).astype(np.float32))
