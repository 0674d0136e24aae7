"""The one way in which functions become Numba kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])

Scalar: TypeAlias = Any
"""A number inside a kernel, whose width and sign Numba infers."""

# Every fast-math licence but the two that assume away NaN and infinity: NaN marks voxels that
# a scan does not cover.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: F) -> F:
    """Compile a serial function that releases the GIL and is cached on disk."""
    return _compile(function, inline=False)


def inlined(function: F) -> F:
    """Compile a small helper that is merged into its callers, so that their loops vectorise."""
    return _compile(function, inline=True)


def _compile(function: F, inline: bool) -> F:
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": inline}
    try:
        return cast(F, njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(F, njit(**options)(function))
