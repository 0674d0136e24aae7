"""The loops behind `labelspace`.

Regions are small codes here, 0 for the background. A source volume is a flat array with a
`layout`: its three lengths, then its three strides (0 along a flat axis).
Work is divided into chunks of `CHUNK` target voxels, which `parallel.slabs` treats as planes.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from atlasmith.core.compiled import inlined, kernel
from atlasmith.core.grid import Array

Layout: TypeAlias = tuple[int, ...]

CHUNK = 16_384  # Target voxels in one piece of work; fixed, so threads do not change the result.
MIXED = 65_535  # The largest 16-bit code, kept to mean that no one region is there.
TIE = 1e-5
"""Probabilities closer than this are equal: sums in another order differ by less."""


@inlined
def _bracket(x: float, length: int) -> tuple[bool, int, float]:
    """Whether x is in the volume, the voxel below it, and the share of the one above."""
    inside = (length == 1) | ((x >= -0.5) & (x < length - 0.5))
    x = min(x, length - 1.0) if x > 0 else 0.0
    low = min(int(x), max(length - 2, 0))
    return inside, low, x - low


@inlined
def _cell(i: float, j: float, k: float, layout: Layout) -> tuple[bool, int, float, float, float]:
    """Whether a point is in the volume, the offset of its cell, and its place in the cell."""
    in_x, i, x = _bracket(i, layout[0])
    in_y, j, y = _bracket(j, layout[1])
    in_z, k, z = _bracket(k, layout[2])
    return in_x & in_y & in_z, i * layout[3] + j * layout[4] + k * layout[5], x, y, z


@inlined
def _at(cell: int, corner: int, layout: Layout) -> np.uint64:
    """The offset of one of a cell's eight voxels."""
    step = (corner >> 2) * layout[3] + (corner >> 1 & 1) * layout[4] + (corner & 1) * layout[5]
    return np.uint64(cell + step)


@inlined
def _share(corner: int, x: float, y: float, z: float) -> float:
    return (
        (x if corner & 4 else 1 - x) * (y if corner & 2 else 1 - y) * (z if corner & 1 else 1 - z)
    )


@inlined
def _uniform(codes: Array, cell: int, layout: Layout) -> bool:
    differences = 0
    for corner in range(1, 8):
        differences |= codes[_at(cell, corner, layout)] ^ codes[_at(cell, 0, layout)]
    return differences == 0


@kernel
def warp(
    codes: Array, layout: Layout, points: Array, nearest: bool, out: Array, start: int, stop: int
) -> None:
    """The region with the largest linear share; on a tie, that of the nearest voxel."""
    for voxel in range(start * CHUNK, min(stop * CHUNK, out.size)):
        inside, cell, x, y, z = _cell(points[0, voxel], points[1, voxel], points[2, voxel], layout)
        if not inside:
            out[voxel] = 0
            continue
        closest = 4 * (x >= 0.5) + 2 * (y >= 0.5) + (z >= 0.5)
        best = codes[_at(cell, closest, layout)]
        if not (nearest or _uniform(codes, cell, layout)):
            most = 0.0
            for step in range(8):
                code = codes[_at(cell, closest ^ step, layout)]
                if step and code == best:
                    continue
                total = 0.0
                for corner in range(8):
                    if codes[_at(cell, corner, layout)] == code:
                        total += _share(corner, x, y, z)
                if total > most + TIE:
                    best, most = code, total
                if most >= 0.5:
                    break
        out[voxel] = best


@kernel
def shares(codes: Array, layout: Layout, points: Array, wanted: Array, out: Array) -> None:
    """The linear share of one wanted code at each point."""
    for n in range(out.size):
        inside, cell, x, y, z = _cell(points[0, n], points[1, n], points[2, n], layout)
        total = 0.0
        for corner in range(8):
            total += _share(corner, x, y, z) * (codes[_at(cell, corner, layout)] == wanted[n])
        out[n] = total if inside else wanted[n] == 0


@inlined
def _deposit(
    held: Array, sums: Array, links: Array, used: int, node: int, code: int, amount: float
) -> int:
    """Add to a voxel's list of regions, which starts at its own node; return the nodes in use."""
    while held[node] != code and held[node] != 0:
        if links[node] == 0:
            links[node] = used
            used += 1
        node = links[node]
    held[node] = code
    sums[node] += amount
    return used


@kernel
def accumulate(
    codes: Array,
    layout: Layout,
    renumbered: Array,
    points: Array,
    weights: Array,
    held: Array,
    sums: Array,
    links: Array,
    used: Array,
    done: Array,
    start: int,
    stop: int,
) -> None:
    """Add one subject's linear shares to the lists of each chunk.

    A chunk that runs out of nodes stops, and goes on from `done` in the next call.
    """
    for chunk in range(start, stop):
        lists, amounts, following = held[chunk], sums[chunk], links[chunk]
        node, count = done[chunk], used[chunk]
        length = min(CHUNK, points.shape[1] - chunk * CHUNK)
        while node < length and count + 8 <= lists.size:
            voxel = chunk * CHUNK + node
            weight = weights[voxel if weights.size > 1 else 0]
            inside, cell, x, y, z = _cell(
                points[0, voxel], points[1, voxel], points[2, voxel], layout
            )
            if inside and weight > 0:
                same = _uniform(codes, cell, layout)
                for corner in range(1 if same else 8):
                    code = renumbered[codes[_at(cell, corner, layout)]]
                    amount = weight if same else weight * _share(corner, x, y, z)
                    if code != 0 and amount > 0:
                        count = _deposit(lists, amounts, following, count, node, code, amount)
            node += 1
        done[chunk], used[chunk] = (CHUNK if node >= length else node), count


@kernel
def gather(held: Array, sums: Array, links: Array) -> tuple[Array, Array, Array]:
    """Unchain the lists into entries (voxel, code, sum) in the order of the voxels."""
    count = np.count_nonzero(held)
    voxels = np.empty(count, np.uint32)
    codes, values = np.empty(count, np.uint16), np.empty(count, np.float32)
    entry = 0
    for chunk in range(held.shape[0]):
        for first in range(CHUNK):
            node = first
            while held[chunk, node] != 0:
                voxels[entry] = chunk * CHUNK + first
                codes[entry], values[entry] = held[chunk, node], sums[chunk, node]
                entry += 1
                node = links[chunk, node]
                if node == 0:
                    break
    return voxels, codes, values


@inlined
def _support(
    starts: Array, codes: Array, values: Array, layout: Layout, voxel: int, code: int
) -> float:
    """A region's probability summed over a voxel and its neighbours."""
    row, k = divmod(voxel, layout[2])
    i, j = divmod(row, layout[1])
    total = 0.0
    for a in range(max(i - 1, 0), min(i + 2, layout[0])):
        for b in range(max(j - 1, 0), min(j + 2, layout[1])):
            for c in range(max(k - 1, 0), min(k + 2, layout[2])):
                other = a * layout[3] + b * layout[4] + c
                total += code == 0
                for entry in range(starts[other], starts[other + 1]):
                    if code == 0:
                        total -= values[entry]
                    elif codes[entry] == code:
                        total += values[entry]
    return total


@kernel
def most_likely(
    starts: Array,
    codes: Array,
    values: Array,
    layout: Layout,
    ranks: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """The likeliest region; on a tie the likeliest nearby, and then the first in `ranks`."""
    for voxel in range(start * CHUNK, min(stop * CHUNK, out.size)):
        best, most = 0, 1.0
        for entry in range(starts[voxel], starts[voxel + 1]):
            most -= values[entry]
        for entry in range(starts[voxel], starts[voxel + 1]):
            code: Any = np.int64(codes[entry])
            margin = values[entry] - most
            if abs(margin) <= TIE:
                margin = _support(starts, codes, values, layout, voxel, code)
                margin -= _support(starts, codes, values, layout, voxel, best)
                if abs(margin) <= 10 * TIE:
                    margin = ranks[best] - ranks[code]
            if margin > 0:
                best, most = code, values[entry]
        out[voxel] = best


@kernel
def warp_entries(
    starts: Array, codes: Array, values: Array, layout: Layout, regions: int, points: Array
) -> tuple[Array, Array, Array]:
    """Interpolate every region's probability linearly, into entries (voxel, code, value)."""
    totals, seen = np.zeros(regions, np.float32), np.empty(regions, np.uint16)
    room, used = len(values) + regions, 0
    voxels, found = np.empty(room, np.uint32), np.empty(room, np.uint16)
    sums = np.empty(room, np.float32)
    for voxel in range(points.shape[1]):
        inside, cell, x, y, z = _cell(points[0, voxel], points[1, voxel], points[2, voxel], layout)
        count = 0
        for corner in range(8 * inside):
            source = _at(cell, corner, layout)
            for entry in range(starts[source], starts[source + np.uint64(1)]):
                amount = np.float32(values[entry] * _share(corner, x, y, z))
                if amount > 0:
                    if totals[codes[entry]] == 0:
                        seen[count] = codes[entry]
                        count += 1
                    totals[codes[entry]] += amount
        if used + count > len(sums):
            voxels, found = np.concatenate((voxels, voxels)), np.concatenate((found, found))
            sums = np.concatenate((sums, sums))
        for code in seen[:count]:
            voxels[used], found[used], sums[used] = voxel, code, min(totals[code], 1)
            totals[code] = 0
            used += 1
    return voxels[:used], found[:used], sums[:used]
