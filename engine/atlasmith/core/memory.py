"""How much memory there is, and a bounded store for what was used lately."""

from __future__ import annotations

import threading
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from atlasmith.core.errors import InputError
from atlasmith.core.threads import thread_count

_CGROUPS = Path("/sys/fs/cgroup")
_USABLE = 0.8  # Of the free memory; the rest is for the cache and for other programs.
_BYTES_A_VOXEL = 40  # Preparing and mapping a whole head takes 27, and the cache needs room too.
_ALWAYS_FITS = 20_000_000  # Voxels; the usual scan is spared the look at the limits.

_allowed: int | None = None


def limit_memory(most: int | None) -> None:
    """Make `free_memory` heed a limit that only the process's own supervisor knows of."""
    global _allowed
    _allowed = most


def free_memory() -> int:
    """The bytes that this process can still take, inside a container or a batch job too."""
    free = int(psutil.virtual_memory().available)
    for limit in filter(None, (_group_limit(), _allowed)):
        free = min(free, limit - psutil.Process().memory_info().rss)
    return max(free, 0)


def require_room(path: object, voxels: int) -> None:
    """Refuse a scan that could not be worked on even if all other programs were closed."""
    if lack := lack_of_room(voxels, _BYTES_A_VOXEL, "to work on"):
        raise InputError(
            f"{path} {lack}. Crop it, resample it to larger voxels, or use a larger computer."
        )


def lack_of_room(voxels: int, bytes_each: int, purpose: str) -> str | None:
    """What to say of a scan, after its name, if this computer's memory is too small for it."""
    if voxels < _ALWAYS_FITS:
        return None
    most = min(filter(None, (psutil.virtual_memory().total, _group_limit(), _address_limit())))
    if (needed := voxels * bytes_each) <= most:
        return None
    return (
        f"has {voxels / 1e6:,.0f} million voxels, which take about {needed / 1e9:.1f} GB of memory "
        f"{purpose}, and there are {most / 1e9:.1f} GB"
    )


def _address_limit() -> int | None:
    """That of `ulimit -v`, which some batch systems set."""
    with suppress(AttributeError):  # Only Linux has it.
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        return limit if limit > 0 else None
    return None


def _group_limit() -> int | None:
    """The tightest memory limit of this process's Linux control groups."""
    limits = []
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int((_CGROUPS / file).read_text()))
    return min(limits, default=None)


def worker_count(bytes_each: int) -> int:
    """How many subjects to work on at once: one a core, if they fit into free memory."""
    return max(1, min(thread_count(), int(_USABLE * free_memory()) // max(bytes_each, 1)))


class Recent:
    """Values by key, up to a total weight; the least recently used go first. Thread-safe."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._weight = capacity, 0
        self._items: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any) -> Any:
        """The value, or None."""
        with self._lock:
            if key not in self._items:
                return None
            self._items.move_to_end(key)
            return self._items[key][0]

    def put(self, key: Any, value: Any, weight: int = 1) -> None:
        self.drop(key)
        if weight > self._capacity:
            return
        with self._lock:
            self._weight += weight - self._items.get(key, (None, 0))[1]
            self._items[key] = value, weight
            while self._weight > self._capacity:
                self._weight -= self._items.popitem(last=False)[1][1]

    def drop(self, key: Any) -> None:
        with self._lock:
            self._weight -= self._items.pop(key, (None, 0))[1]

    def clear(self) -> None:
        with self._lock:
            self._items.clear()
            self._weight = 0
