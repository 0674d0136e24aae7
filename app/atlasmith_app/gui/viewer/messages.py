"""Messages between the window and its rendering process: JSON, followed by raw arrays."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import IO, Any

import numpy as np


def send(stream: IO[bytes], message: Mapping[str, Any]) -> None:
    arrays = {
        name: np.ascontiguousarray(value)
        for name, value in message.items()
        if isinstance(value, np.ndarray)
    }
    plain = {name: value for name, value in message.items() if name not in arrays}
    layout = {name: (array.dtype.str, array.shape) for name, array in arrays.items()}
    stream.write(json.dumps([plain, layout]).encode() + b"\n")
    for array in arrays.values():
        stream.write(array.data.cast("B"))
    stream.flush()


def receive(stream: IO[bytes]) -> dict[str, Any]:
    """The next message; EOFError if the other side has gone."""
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    message, layout = json.loads(line)
    for name, (dtype, shape) in layout.items():
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if len(data := stream.read(size)) < size:
            raise EOFError
        message[name] = np.frombuffer(data, dtype).reshape(shape)
    return message
