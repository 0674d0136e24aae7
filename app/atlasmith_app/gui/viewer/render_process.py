"""The window's handle on the process that draws in 3D, their messages, and the test for OpenGL."""

from __future__ import annotations

import contextlib
import json
import subprocess
import tempfile
import threading
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from atlasmith.core.child import start_child
from atlasmith.core.errors import AtlasmithError
from atlasmith.core.grid import Array

_PATIENCE = 60.0
"""Seconds after which a driver that has not started is taken to hang."""


class RenderError(AtlasmithError):
    """The rendering process did not start, or died. The message is the last that it printed."""


class RenderProcess:
    """`connect` and `draw` block, so they belong on a worker thread; any thread may `kill`."""

    def __init__(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `close`)
        self._child = start_child(
            "atlasmith_app.gui.viewer.renderer",
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )

    def connect(self) -> str:
        """Wait until OpenGL has started, and return the name of its renderer."""
        watchdog = threading.Timer(_PATIENCE, self.kill)
        watchdog.start()
        try:
            return self._exchange(None)["opengl"]
        finally:
            watchdog.cancel()
            watchdog.join()

    def draw(self, request: Mapping[str, Any]) -> Array:
        return self._exchange(request)["frame"]

    def kill(self) -> None:
        self._child.kill()

    def close(self) -> None:
        self.kill()
        self._child.wait()
        for stream in (self._child.stdin, self._child.stdout, self._log):
            with contextlib.suppress(OSError):
                assert stream is not None
                stream.close()

    def _exchange(self, request: Mapping[str, Any] | None) -> dict[str, Any]:
        assert self._child.stdin is not None and self._child.stdout is not None
        try:
            if request is not None:
                send(self._child.stdin, request)
            return receive(self._child.stdout)
        except (EOFError, OSError):
            self.kill()
            status = self._child.wait()
            self._log.seek(0)
            lines = self._log.read().decode(errors="replace").strip().splitlines()
            raise RenderError(lines[-1] if lines else f"It ended with status {status}.") from None


def probe_opengl() -> str:
    """The name of the OpenGL renderer that the 3D view would use; RenderError if there is none."""
    with contextlib.closing(RenderProcess()) as process:
        return process.connect()


def send(stream: IO[bytes], message: Mapping[str, Any]) -> None:
    """A message is a line of JSON, followed by the bytes of its arrays."""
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
