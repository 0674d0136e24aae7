"""Voxels that lie in one run of bytes, gzipped or not, and perhaps beside their header."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.filesystem import gzip
from atlasmith.core.grid import Array
from atlasmith.io.formats.header import truncation_error

_CHUNK = 2**20  # Bytes read at a time, so that a false size in a header costs no memory.


def sibling(path: Path, ending: str) -> Path | None:
    """The other half of a header and image pair, in any case, gzipped or not."""
    base = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    for tail in (
        ending,
        ending.upper(),
        f"{ending}.gz",
        f"{ending.upper()}.gz",
        f"{ending}.gz".upper(),
    ):
        if (candidate := path.with_name(base + tail)).is_file():
            return candidate
    return None


def halves(path: Path, header: str, voxels: str) -> list[Path]:
    """The two files of a pair with these endings, given either."""
    pair = []
    for ending, content in ((header, "header"), (voxels, "voxels")):
        if (half := sibling(path, ending)) is None:
            raise InputError(
                f"{path} is one half of a pair: the {ending} file with its {content} is missing. "
                "Put both in one folder, under the same name."
            )
        pair.append(half)
    return pair


def _is_gzipped(path: Path) -> bool:
    """By content: files are often gzipped or unpacked without being renamed."""
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def open_bytes(path: Path) -> Any:
    return gzip.open(path, "rb") if _is_gzipped(path) else path.open("rb")


def create_bytes(file: BinaryIO, compress: bool) -> Any:
    """Wrap a file for writing. The gzip header has no name or time, so equal data stay equal."""
    return gzip.GzipFile("", "wb", 2, file, mtime=0) if compress else file


def require_bytes(path: Path, claimed: int) -> None:
    """Refuse a file that unpacks to fewer than `claimed` bytes, without holding it in memory."""
    present = path.stat().st_size
    if _is_gzipped(path):
        with path.open("rb") as file:
            file.seek(max(present - 4, 0))
            if int.from_bytes(file.read(4), "little") == claimed % 2**32:
                return
        # The trailer disagrees: the file is cut, or it has several members or extra tags.
        present = 0
        with gzip.open(path, "rb") as stream:
            try:
                while present < claimed and (chunk := stream.read(min(_CHUNK, claimed - present))):
                    present += len(chunk)
            except EOFError:
                pass
    if present < claimed:
        raise truncation_error(path, present, claimed)


def read_voxels(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Read an array whose first axis runs fastest."""
    buffer = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
    with open_bytes(path) as stream:
        stream.seek(offset, os.SEEK_SET)
        filled = 0
        while filled < buffer.size:
            count = stream.readinto(buffer[filled : filled + 16 * _CHUNK].data)
            if not count:
                raise truncation_error(path, offset + filled, offset + buffer.size)
            filled += count
        stream.read(_CHUNK)  # reaching the end makes gzip verify its checksum
    return buffer.view(dtype).reshape(shape, order="F")
