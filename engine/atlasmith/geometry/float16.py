"""Images are kept as 16-bit floats. NumPy widens those several times more slowly than a table."""

from __future__ import annotations

import numpy as np

from atlasmith.compiled import kernel
from atlasmith.grid import Array

with np.errstate(invalid="ignore"):
    _VALUES = np.arange(1 << 16, dtype=np.uint16).view(np.float16).astype(np.float32)


def widen(data: Array) -> Array:
    """The same values in a new, contiguous float32 array."""
    if data.dtype != np.float16:
        return np.array(data, np.float32, order="C")
    out = np.empty(data.shape, np.float32)
    _look_up(np.require(data, None, ["C", "W"]).ravel().view(np.uint16), _VALUES, out.ravel())
    return out


@kernel
def _look_up(codes: Array, values: Array, out: Array) -> None:
    for n in range(len(codes)):
        out[n] = values[codes[n]]
