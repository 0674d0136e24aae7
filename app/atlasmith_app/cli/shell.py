"""What Windows' shells leave to the program: wildcards, and the encoding of redirected output."""

from __future__ import annotations

import glob
import inspect
import io
import os
import sys
from pathlib import Path
from typing import Any, get_args, get_type_hints

from atlasmith.core.errors import InputError
from atlasmith.core.files import is_litter


def write_any_text() -> None:
    """Files and pipes get UTF-8, unless PYTHONIOENCODING asks otherwise; nothing fails to print."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            settled = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if settled else "utf-8", errors="backslashreplace")


def expand_wildcards(command: Any) -> None:
    """Make the paths of a command and its subcommands take `*`, `?` and `~`.

    Only paths do: Windows drops quotes, so a label called `?` could not be protected.
    """
    for subcommand in getattr(command, "commands", {}).values():
        expand_wildcards(subcommand)
    if (function := command.callback) is None:
        return

    def expanding(**values: Any) -> Any:
        hints = get_type_hints(inspect.unwrap(function))
        paths = {name: _expanded(values[name]) for name in values if _is_path(hints.get(name))}
        return function(**values | paths)

    command.callback = expanding


def _is_path(hint: Any) -> bool:
    return hint is Path or any(map(_is_path, get_args(hint)))


def _expanded(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [Path(path) for word in value for path in _matches(os.fspath(word))]
    if value is None:
        return None
    first, *others = _matches(word := os.fspath(value))
    if others:
        raise InputError(f"{word} matches {len(others) + 1} paths. Name one.")
    return Path(first)


def _matches(word: str) -> list[str]:
    """In order, as from a Unix shell. Brackets are plain letters, and no match leaves the word."""
    word = os.path.expanduser(word)  # noqa: PTH111
    if "*" not in word and "?" not in word:
        return [word]
    found = glob.glob(word.replace("[", "[[]"), recursive=True)  # noqa: PTH207
    return sorted(p for p in found if not is_litter(Path(p).name)) or [word]
