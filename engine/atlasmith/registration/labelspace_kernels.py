"""The loops behind `labelspace`.

Regions are small codes here, 0 for the background. A source volume is a flat array with a
`layout`: its three lengths, then its three strides. Work is divided into chunks of `CHUNK`
target voxels, which `parallel.slabs` treats as planes.
"""

from __future__ import annotations

import numpy as np

from atlasmith.compiled import inlined, kernel
from atlasmith.image import Array

CHUNK = 16_384
TIE = 1e-5
"""Probabilities closer than this are equal: sums in another order differ by less."""


@inlined
def _bracket(x: float, length: int, stride: int) -> tuple[bool, int, int, float]:
    """Whether x is in the volume, the offsets of the voxels around it, and the upper's share."""
    if length == 1:
        return True, 0, 0, 0.0
    if not -0.5 <= x < length - 0.5:
        return False, 0, 0, 0.0
    x = min(max(x, 0.0), length - 1.0)
    low = min(int(x), length - 2)
    return True, low * stride, (low + 1) * stride, x - low


@inlined
def _cell(
    points: Array, voxel: int, layout: Array, offsets: Array
) -> tuple[bool, float, float, float]:
    """Fill `offsets` with the eight source voxels around a target voxel."""
    in_x, x0, x1, x = _bracket(points[0, voxel], layout[0], layout[3])
    in_y, y0, y1, y = _bracket(points[1, voxel], layout[1], layout[4])
    in_z, z0, z1, z = _bracket(points[2, voxel], layout[2], layout[5])
    for corner in range(8):
        offsets[corner] = (
            (x1 if corner & 4 else x0) + (y1 if corner & 2 else y0) + (z1 if corner & 1 else z0)
        )
    return in_x and in_y and in_z, x, y, z


@inlined
def _share(corner: int, x: float, y: float, z: float) -> float:
    return (
        (x if corner & 4 else 1 - x) * (y if corner & 2 else 1 - y) * (z if corner & 1 else 1 - z)
    )


@inlined
def _uniform(codes: Array, offsets: Array) -> bool:
    differences = 0
    for corner in range(1, 8):
        differences |= codes[offsets[corner]] ^ codes[offsets[0]]
    return differences == 0


@kernel
def warp(
    codes: Array, layout: Array, points: Array, nearest: bool, out: Array, start: int, stop: int
) -> None:
    """The region with the largest linear share; on a tie, that of the nearest voxel."""
    offsets = np.empty(8, np.uint64)
    for voxel in range(start * CHUNK, min(stop * CHUNK, out.size)):
        inside, x, y, z = _cell(points, voxel, layout, offsets)
        if not inside:
            out[voxel] = 0
            continue
        closest = 4 * (x >= 0.5) + 2 * (y >= 0.5) + (z >= 0.5)
        best = codes[offsets[closest]]
        if not (nearest or _uniform(codes, offsets)):
            most = 0.0
            for step in range(8):
                code = codes[offsets[closest ^ step]]
                if step and code == best:
                    continue
                total = 0.0
                for corner in range(8):
                    if codes[offsets[corner]] == code:
                        total += _share(corner, x, y, z)
                if total > most + TIE:
                    best, most = code, total
                if most >= 0.5:
                    break
        out[voxel] = best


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
    layout: Array,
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
    offsets = np.empty(8, np.uint64)
    for chunk in range(start, stop):
        lists, amounts, following = held[chunk], sums[chunk], links[chunk]
        node, count = done[chunk], used[chunk]
        length = min(CHUNK, points.shape[1] - chunk * CHUNK)
        while node < length and count + 8 <= lists.size:
            voxel = chunk * CHUNK + node
            weight = weights[voxel if weights.size > 1 else 0]
            inside, x, y, z = _cell(points, voxel, layout, offsets)
            if inside and weight > 0:
                same = _uniform(codes, offsets)
                for corner in range(1 if same else 8):
                    code = codes[offsets[corner]]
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
    starts: Array, codes: Array, values: Array, layout: Array, voxel: int, code: int
) -> float:
    """A region's probability summed over a voxel and its neighbours."""
    i, j, k = voxel // layout[3], voxel // layout[4] % layout[1], voxel % layout[2]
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
    layout: Array,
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
            code = np.int64(codes[entry])
            lead = values[entry] - most
            if abs(lead) <= TIE:
                lead = _support(starts, codes, values, layout, voxel, code)
                lead -= _support(starts, codes, values, layout, voxel, best)
                if abs(lead) <= 10 * TIE:
                    lead = ranks[best] - ranks[code]
            if lead > 0:
                best, most = code, values[entry]
        out[voxel] = best


@kernel
def warp_most_likely(
    starts: Array,
    codes: Array,
    values: Array,
    layout: Array,
    ranks: Array,
    points: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Interpolate every region's probability linearly, and keep the likeliest."""
    offsets = np.empty(8, np.int64)
    totals, seen = np.zeros(ranks.size), np.empty(ranks.size, np.int64)
    for voxel in range(start * CHUNK, min(stop * CHUNK, out.size)):
        inside, x, y, z = _cell(points, voxel, layout, offsets)
        count, best, most = 0, 0, 1.0
        for corner in range(8 if inside else 0):
            for entry in range(starts[offsets[corner]], starts[offsets[corner] + 1]):
                amount = values[entry] * _share(corner, x, y, z)
                if amount > 0:
                    if totals[codes[entry]] == 0:
                        seen[count] = codes[entry]
                        count += 1
                    totals[codes[entry]] += amount
                    most -= amount
        for index in range(count):
            code = seen[index]
            lead = totals[code] - most
            if lead > TIE or (lead >= -TIE and ranks[code] < ranks[best]):
                best, most = code, totals[code]
            totals[code] = 0
        out[voxel] = best
