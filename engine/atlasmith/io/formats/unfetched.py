"""Files that stand in for content which DataLad, git-annex or Git LFS has not fetched."""

from __future__ import annotations

import re
from pathlib import Path

from atlasmith.core.errors import InputError

_LARGEST_POINTER = 32 * 1024  # git-annex's limit; that of Git LFS is lower.
# An unlocked file starts at /annex. Where links are not supported, a file holds its link's target.
_ANNEX = re.compile(rb"(?:[\w./\\-]*[/\\])?annex[/\\]objects[/\\]\S+--")
_LFS = re.compile(rb"version https://(?:git-lfs|hawser)\.github\.com/spec/")
_FROM_ANNEX = "Run `datalad get` or `git annex get` on it."


def why_absent(path: Path) -> tuple[str, str] | None:
    """The cause and the way out, if a file is only a pointer or a broken link."""
    try:
        if path.is_symlink() and not path.exists():
            if "annex/objects/" in (target := path.resolve().as_posix()):
                return "has not been fetched: it is a link into git-annex", _FROM_ANNEX
            return f"is a link to {target}, which does not exist", "Restore that, or mend the link."
        if not path.is_file() or path.stat().st_size > _LARGEST_POINTER:
            return None
        with path.open("rb") as file:
            start = file.read(512)
    except (OSError, RuntimeError, ValueError):  # a loop of links, or an impossible name
        return None
    if _ANNEX.match(start):
        return "has not been fetched: it is a git-annex pointer", _FROM_ANNEX
    if _LFS.match(start):
        return "has not been fetched: it is a Git LFS pointer", "Run `git lfs pull`."
    return None


def require_content(path: Path) -> None:
    if reason := why_absent(path):
        raise InputError(f"{path} {reason[0]}. {reason[1]}")


def require_parts(path: Path) -> None:
    """Likewise for what may be the parts of an image: a folder's files, or a file's namesakes."""
    require_content(path)
    try:
        if path.is_dir():
            parts = sorted(path.iterdir())
        else:
            name = path.name.removesuffix(".gz").rpartition(".")[0] + "."
            endings = ("hdr", "img", "raw", "zraw", "REC", "rec", "BRIK")
            parts = [path.with_name(name + end + gz) for end in endings for gz in ("", ".gz")]
    except (OSError, ValueError):
        return
    for part in parts:
        require_content(part)
