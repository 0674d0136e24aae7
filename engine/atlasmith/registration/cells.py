"""Scans as the halfway descent reads them: tissue and local detail in one byte a voxel.

Four neighbouring bytes, two rows of two planes, are packed in one word. Two words that lie side by
side are then the corners of a cell, which give its value and its slopes. A word of zero is unknown.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.compiled import Scalar, kernel
from atlasmith.core.geometry.grids import as_planes
from atlasmith.core.grid import Array
from atlasmith.core.threads import slabs
from atlasmith.registration.scan import Scan

f32 = np.float32
u32 = np.uint32
u64 = np.uint64

UNIT = 48
"""Steps of a byte between fluid and bright tissue."""

_ZERO = 104  # The byte of even fluid; detail reaches below it.
_TONES = 160  # Steps of a byte between fluid and bright tissue, before the detail is added.
# Intensities below fluid's and above bright tissue's keep only a share of their contrast: how much
# fluid and dura a mask leaves, and how bright vessels are, say little about anatomy.
_FLUID, _BRIGHT, _OUTER = f32(0.17), f32(1.0), f32(0.25)
_RADIUS = 4  # Detail is measured in windows of nine voxels a side.
_NOISE = f32(0.05)  # A local deviation below which detail is not amplified.


@dataclass(frozen=True)
class Cells:
    """The words of an image, and its affine."""

    words: Array
    affine: Array


def cells(scan: Scan, spacing: float, detail: float) -> Cells:
    """The scan with voxels of about `spacing`, unless its own are larger.

    Its values are its intensity plus `detail` times that intensity's local z-score.
    """

    def pack() -> Cells:
        image = scan.shrunk(spacing)
        shape = image.shape
        tones, values = np.empty((2, *shape), np.uint8)
        slabs(_tone, shape, as_planes(image.data), tones)
        slabs(_add_detail, shape, tones, f32(detail), values)
        if scan.ignored is not None:
            values *= scan.counted(image.grid)
        words = np.empty(shape, u32)
        slabs(_pack, shape, values, words)
        _forget_beyond_cuts(words, scan.bounds(image.grid))
        return Cells(words, image.affine)

    return scan.remember(("cells", round(spacing, 4), detail), pack)


def _forget_beyond_cuts(words: Array, bounds: Array) -> None:
    """Positions beyond the array read its outermost cells, so at a cut those are unknown."""
    for axis, (low, high) in enumerate(bounds):
        along = np.moveaxis(words, axis, 0)
        if np.isfinite(low):
            along[: max(int(np.ceil(low)), 1)] = 0
        if np.isfinite(high):
            # A cell is read from its first word, and along the rows from the next one too.
            along[min(int(high), len(along) - 2) + (axis == 2) :] = 0


@kernel
def _tone(image: Array, out: Array, start: int, stop: int) -> None:
    scale = f32(_TONES) / (_BRIGHT - _FLUID)
    for z in range(start, stop):
        plane, tones = image[z].ravel(), out[z].ravel()
        for n in range(plane.size):
            inner = min(max(plane[n], _FLUID), _BRIGHT)
            tone = scale * (inner - _FLUID + _OUTER * (plane[n] - inner + _FLUID)) + f32(0.5)
            tones[n] = np.int32(min(max(tone, f32(0)), f32(255)))


@kernel
def _add_detail(tones: Array, detail: float, out: Array, start: int, stop: int) -> None:
    """Sums run from plane to plane and row to row; in integers, so that slabs round alike."""
    planes, rows, columns = tones.shape
    width = 2 * _RADIUS + 1
    deep = np.zeros((2, rows, columns), np.int32)
    line = np.zeros((2, columns + 2 * _RADIUS), np.int32)
    box = np.empty((2, columns), f32)
    per_voxel = f32(1 / (width**3 * _TONES))
    for z in range(start - width + 1, stop):
        coming = min(max(z + _RADIUS, 0), planes - 1)
        going = min(max(z - _RADIUS - 1, 0), planes - 1)
        new, old = tones[coming].ravel(), tones[going].ravel()
        sums, squares = deep[0].ravel(), deep[1].ravel()
        leaving = np.int32(z > start)
        for n in range(new.size):
            a: Scalar = np.int32(new[n])
            b: Scalar = np.int32(old[n]) * leaving
            sums[n] += a - b
            squares[n] += (a - b) * (a + b)
        if z < start:
            continue
        line[:] = 0
        for y in range(1 - width, rows):
            ahead = u64(min(max(y + _RADIUS, 0), rows - 1))
            behind = u64(min(max(y - _RADIUS - 1, 0), rows - 1))
            leaving = np.int32(y > 0)
            for k in range(2):
                for x in range(columns):
                    line[k, x + _RADIUS] += deep[k, ahead, x] - leaving * deep[k, behind, x]
            if y < 0:
                continue
            for k in range(2):
                for x in range(_RADIUS):
                    line[k, x] = line[k, _RADIUS]
                    line[k, columns + _RADIUS + x] = line[k, columns + _RADIUS - 1]
                for x in range(columns):
                    total: Scalar = np.int32(0)
                    for tap in range(2 * _RADIUS + 1):
                        total = np.int32(total + line[k, x + tap])
                    box[k, x] = f32(total) * per_voxel
            plane, row = u64(z), u64(y)
            for x in range(columns):
                tone, mean = f32(tones[plane, row, x]) * f32(1 / _TONES), box[0, x]
                variance = max(box[1, x] * f32(1 / _TONES) - mean * mean, f32(0))
                value = tone + detail * (tone - mean) / np.sqrt(variance + _NOISE * _NOISE)
                byte = min(max(f32(_ZERO + 0.5) + f32(UNIT) * value, f32(1)), f32(255))
                out[plane, row, x] = np.int32(byte)


@kernel
def _pack(values: Array, out: Array, start: int, stop: int) -> None:
    planes, rows, columns = values.shape
    for z in range(start, stop):
        z0, z1 = u64(z), u64(min(z + 1, planes - 1))
        for y in range(rows):
            y1 = u64(min(y + 1, rows - 1))
            for x in range(columns):
                a, b = values[z0, y, x], values[z0, y1, x]
                c, d = values[z1, y, x], values[z1, y1, x]
                word = u32(a) | u32(b) << 8 | u32(c) << 16 | u32(d) << 24
                out[z0, y, x] = word if min(a, b, c, d) > 0 else 0
