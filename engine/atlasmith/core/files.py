"""Writing that is never seen half done, and file names made from users' text."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.filesystem import can_write, explain, patiently

PathLike: TypeAlias = str | os.PathLike[str]

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_NAME = 100  # bytes; leaves room for prefixes and suffixes within the usual 255
# Bytes; reading a smaller file is mostly Python, which threads do not speed up.
_SMALL_FILE = 200_000

_at_work: set[str] = set()
"""The marks of the drafts that this process is writing."""

# The largest inputs that are accepted. Anything larger is taken for a damaged header or file.
MAX_VOXELS = 2**29
"""Voxels in one image: a whole head at 0.3 mm fits."""
MAX_SUBJECTS = 100_000
MAX_REGIONS = 5_000
MAX_TABLE_BYTES = 200 * 2**20
MAX_TABLE_ROWS = 200_000
MAX_TABLE_COLUMNS = 5_000


def readers(paths: Sequence[PathLike]) -> int:
    """The `workers` to spread over these files: 1 if they are small, since that is all Python."""
    sample = paths[:: len(paths) // 5 + 1]
    with suppress(OSError, ValueError):
        if all(Path(p).is_file() and Path(p).stat().st_size < _SMALL_FILE for p in sample):
            return 1
    return 0


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise AtlasmithError(f"{path} could not be written: {explain(error)}") from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name with the same ending; it replaces `path` if the block succeeds."""
    path = Path(path)
    draft = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        with _explained(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            patiently(partial(draft.replace, path), path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as draft:
        draft.write_bytes(text.encode("utf-8", "replace"))


@contextmanager
def atomic_folder(
    path: PathLike, overwrite: bool = False, stale: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield a hidden folder whose contents become those of `path` if the block succeeds.

    A folder with something in it is used only with `overwrite`. Then the new files and folders
    replace their namesakes, those named in `stale` go too, and anything else is left alone.
    If one of them cannot be replaced, none is.
    """
    path = Path(path).resolve()
    with _explained(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Name a folder for the results.")
        path.parent.mkdir(parents=True, exist_ok=True)
        rooted = path.is_dir() and (os.path.ismount(path) or not can_write(path.parent))
        home = path if rooted else path.parent
        _clear_up(home, path)
        if not overwrite and not is_vacant(path):
            raise InputError(
                f"{path} is not empty. Choose another folder, or ask to overwrite (--overwrite)."
            )
        mark = f"{os.getpid()}-{secrets.token_hex(4)}"
        draft, previous = (home / f".{path.name}.{role}-{mark}" for role in ("partial", "previous"))
        _at_work.add(mark)
        try:
            draft.mkdir()
            yield draft
            _put_in_place(draft, previous, path, set(stale), rooted)
            shutil.rmtree(previous, ignore_errors=True)
        finally:
            # If not even undoing was possible, both stay for the next attempt to settle.
            if not previous.exists():
                shutil.rmtree(draft, ignore_errors=True)
            _at_work.remove(mark)


def absolute(path: PathLike) -> Path:
    """Without `..`, but with the file's own link kept: in DataLad only it has a telling name."""
    path = Path(path).absolute()
    if ".." not in path.parts:
        return path
    return Path(
        os.path.realpath(path)
        if path.name == ".."
        else Path(os.path.realpath(path.parent), path.name)
    )


def is_vacant(folder: Path) -> bool:
    """Whether the folder is absent, or holds only what file browsers leave behind."""
    return not _contents(folder)


def _contents(folder: Path) -> set[str]:
    names = (child.name for child in folder.iterdir()) if folder.exists() else ()
    return {name for name in names if not is_litter(name)}


def _put_in_place(draft: Path, previous: Path, path: Path, stale: set[str], rooted: bool) -> None:
    """Move what is replaced to `previous`, and the draft in; on any failure, move all back."""
    # The file system says which are namesakes, since it may ignore case.
    names = {name for name in _contents(path) if name in stale or os.path.lexists(draft / name)}
    moves: list[tuple[Path, Path]] = []
    try:
        # Renaming the working directory would strand the user's shell.
        if path.exists() and not (rooted or path == Path.cwd() or _contents(path) - names):
            moves.append((path, previous))
            with suppress(OSError):  # A file browser may hold the folder, but none of its files.
                path.rename(previous)
        if path.exists():
            previous.mkdir()
            moves = [(path / name, previous / name) for name in sorted(names)]
            moves += [(draft / name, path / name) for name in sorted(_contents(draft))]
            for source, target in moves:
                _move(source, target)
        else:
            moves.append((draft, path))
            patiently(partial(draft.rename, path), path)
    except BaseException:
        _undo(moves)
        if previous.exists():
            previous.rmdir()
        raise


def _undo(moves: list[tuple[Path, Path]]) -> None:
    """Reverse those of the moves that were made."""
    for source, target in reversed(moves):
        if os.path.lexists(target) and not os.path.lexists(source):
            _move(target, source)


def _move(source: Path, target: Path) -> None:
    patiently(partial(source.rename, target), source)


def _settle(draft: Path, previous: Path, path: Path) -> None:
    """Finish a replacement that was cut short. Once `previous` exists, the draft is complete."""
    if not previous.exists() or not draft.exists():
        return
    if not path.exists():
        _move(draft, path)
    for name in sorted(_contents(draft)):
        if os.path.lexists(path / name):
            _move(path / name, previous / name)
        _move(draft / name, path / name)


def _clear_up(home: Path, path: Path) -> None:
    """Remove abandoned drafts, but finish a replacement that had begun."""
    import psutil

    pattern = re.compile(re.escape(f".{path.name}.") + r"(partial|previous)-((\d+)-[0-9a-f]{8})")
    for leftover in sorted(home.iterdir(), reverse=True):  # what was moved aside comes first
        if not (found := pattern.fullmatch(leftover.name)):
            continue
        role, mark, process = found[1], found[2], int(found[3])
        if not (mark in _at_work if process == os.getpid() else psutil.pid_exists(process)):
            if role == "previous":
                _settle(leftover.with_name(f".{path.name}.partial-{mark}"), leftover, path)
            shutil.rmtree(leftover, ignore_errors=True)


def is_litter(name: str) -> bool:
    """Whether a name is one that macOS, Windows or an open spreadsheet leaves in folders."""
    return name.startswith(("._", "~$")) or name.lower() in (
        ".ds_store",
        "__macosx",
        "thumbs.db",
        "desktop.ini",
    )


def safe_name(text: str) -> str:
    """One harmless file name for any text, on any system. Letters of all scripts are kept."""
    name = re.sub(r"[^\w.+-]+", "_", unicodedata.normalize("NFC", text)).strip("._-+")
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip(".")
    return f"_{name}" if _RESERVED.match(name) else name or "unnamed"


def unique_names(
    texts: Iterable[str], clean: Callable[[str], str] = safe_name, joint: str = "-"
) -> list[str]:
    """Clean each text, numbering those that would collide, even where case is ignored."""
    cleaned = [clean(text) for text in texts]
    natural = {name.casefold() for name in cleaned}
    copies: dict[str, int] = {}
    names = []
    for base in cleaned:
        name, key = base, base.casefold()
        if key in copies:
            while name.casefold() in natural:
                copies[key] += 1
                name = f"{base}{joint}{copies[key]}"
            natural.add(name.casefold())
        copies.setdefault(key, 1)
        names.append(name)
    return names


def refuse_overwriting(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    if existing := {Path(path).resolve() for path in outputs if Path(path).exists()}:
        for path in inputs:
            if Path(path).resolve() in existing:
                raise InputError(
                    f"A result would replace {path}, which is an input. Write somewhere else."
                )
