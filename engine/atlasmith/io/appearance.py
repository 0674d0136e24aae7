"""What a file's voxels look like: a scan or a segmentation, a head or a bare brain, T1 or T2."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasmith.image import Array
from atlasmith.io import images
from atlasmith.io.formats.header import Header

_DEPTHS = np.linspace(0.0, 0.5, 51)
"""Where a line through the head is sampled, as shares of its length."""


@dataclass(frozen=True, eq=False)
class Appearance:
    header: Header
    blank: bool
    """Whether every voxel has the same value."""
    not_finite: int
    patchy: bool
    """Whether it is made of patches of whole numbers, as a segmentation is."""
    skull: bool | None
    """Whether a dark ring lies inside a bright outline; None where that is not clear."""
    polarity: float
    """Above zero where deep tissue is brighter than the surface, as in a T1-weighted brain."""


def appearance(path: Path) -> Appearance:
    """Read the file, unless it was read before and has not changed."""
    facts = [source.stat() for source in images.source_files(path) if source.exists()]
    return _appearance(path, tuple((fact.st_size, fact.st_mtime_ns) for fact in facts))


@functools.lru_cache(maxsize=20_000)
def _appearance(path: Path, _version: tuple[tuple[int, int], ...]) -> Appearance:
    header = images.inspect(path)
    values = images.load_voxels(path, header)
    not_finite = 0
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        not_finite = int(values.size - finite.sum())
        values = np.where(finite, values, 0)
    if values.min() == values.max():
        return Appearance(header, True, not_finite, False, None, 0.0)
    if _is_patchy(values):
        return Appearance(header, False, not_finite, True, None, 0.0)
    return Appearance(header, False, not_finite, False, *_layers(values))


def _is_patchy(values: Array) -> bool:
    """Most foreground voxels equal a neighbour. In a scan, even one of 8 bits, few do."""
    lines = values.ravel("F").reshape(-1, next(n for n in values.shape if n > 1))
    lines = lines[lines.any(axis=1)]
    lines = lines[:: max(1, len(lines) // 2000)]
    if lines.dtype.kind == "f" and np.abs(lines[::4] - np.rint(lines[::4])).max() > 0.01:
        return False
    ids, counts = np.unique(lines, return_counts=True)
    inside = lines[:, 1:] != ids[counts.argmax()]
    same = (lines[:, 1:] == lines[:, :-1])[inside]
    if not same.size:
        return False
    # Coarse voxels break thin regions up, but then few values make up for it.
    return bool(same.mean() > 0.5 or (ids.size <= 8 and same.mean() > 0.3))


def _layers(values: Array) -> tuple[bool | None, float]:
    """Judge the typical profile from the outline inward, in the central planes."""
    if 1 in values.shape:
        planes = [values.squeeze()]
    else:
        planes = [values[(slice(None),) * axis + (n // 2,)] for axis, n in enumerate(values.shape)]
    sample = np.sort(np.concatenate([plane[::2, ::2].ravel() for plane in planes]))
    low, high = float(sample[len(sample) // 20]), float(sample[-1 - len(sample) // 50])
    if high <= low:
        return None, 0.0
    scaled = [(plane.astype(np.float32) - low) / (high - low) for plane in planes]
    profiles = np.concatenate([_profiles(lines) for p in scaled for lines in (p, p.T)])
    if len(profiles) < 20:  # a crop with no background around it
        return None, 0.0
    profile = np.median(profiles, axis=0)
    deep = float(profile[15:35].mean())
    outer = profile[:20]
    peaks = np.minimum(np.maximum.accumulate(outer), np.maximum.accumulate(outer[::-1])[::-1])
    dip = float((peaks - outer).max()) / max(deep, 1e-6)
    skull = True if dip > 0.2 else False if dip < 0.1 else None
    surface = float(profile[1:5].mean())
    return skull, (deep - surface) / max(deep + surface, 1e-6)


def _profiles(lines: Array) -> Array:
    """The long lines that start in the background, sampled from either end of their foreground."""
    found = []
    for view in (lines[::3], lines[::3, ::-1]):
        inside = view > 0.15
        first = inside.argmax(axis=1)
        length = view.shape[1] - 1 - inside[:, ::-1].argmax(axis=1) - first
        length[~inside.any(axis=1)] = 0
        rows = np.flatnonzero((first > 0) & (length > max(0.7 * length.max(), 30)))
        places = first[rows, None] + np.rint(length[rows, None] * _DEPTHS).astype(int)
        found.append(view[rows[:, None], places])
    return np.concatenate(found)
