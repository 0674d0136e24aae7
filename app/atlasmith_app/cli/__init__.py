"""The command line: thin commands over the library."""

from __future__ import annotations

from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `atlasmith` with these arguments, or the program's own, and return its exit status."""
    from atlasmith_app.cli.program import run

    return run(arguments)
