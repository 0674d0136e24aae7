"""Writing that is never seen half done, and file names made from users' text."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from atlasmith.errors import AtlasmithError, InputError

PathLike: TypeAlias = str | os.PathLike[str]

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_NAME = 100  # bytes; leaves room for prefixes and suffixes within the usual 255
# Bytes; reading a smaller file is mostly Python, which threads do not speed up.
_SMALL_FILE = 200_000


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
        raise AtlasmithError(
            f"{path} could not be written: {error.strerror or error}. Check that the disk has "
            "room and that you may write there."
        ) from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name with the same ending; it replaces `path` if the block succeeds."""
    path = Path(path)
    draft = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        with _explained(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            draft.replace(path)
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
    """
    path = Path(path).resolve()
    with _explained(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Name a folder for the results.")
        path.parent.mkdir(parents=True, exist_ok=True)
        rooted = path.is_dir() and (os.path.ismount(path) or not os.access(path.parent, os.W_OK))
        home = path if rooted else path.parent
        _clear_up_after_kills(home, path)
        if not overwrite and not is_vacant(path):
            raise InputError(
                f"{path} is not empty. Choose another folder, or ask to overwrite (--overwrite)."
            )
        mark = f"{os.getpid()}-{secrets.token_hex(4)}"
        draft, previous = (home / f".{path.name}.{role}-{mark}" for role in ("partial", "previous"))
        draft.mkdir()
        try:
            yield draft
            replaced = {*stale, *_contents(draft)}
            # Renaming the working directory would strand the user's shell.
            if rooted or path == Path.cwd() or _contents(path) - replaced:
                previous.mkdir()
                _move(_contents(path) & replaced, path, previous)
                _move(_contents(draft), draft, path)
            else:
                if path.exists():
                    path.rename(previous)
                draft.rename(path)
        finally:
            _settle(draft, previous, path)
            shutil.rmtree(draft, ignore_errors=True)
            shutil.rmtree(previous, ignore_errors=True)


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


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in sorted(names):
        (source / name).rename(target / name)


def _settle(draft: Path, previous: Path, path: Path) -> None:
    """Finish a replacement that was cut short. Once `previous` exists, the draft is complete."""
    if not previous.exists() or not draft.exists():
        return
    if path.exists():
        _move(_contents(draft) & _contents(path), path, previous)
        _move(_contents(draft), draft, path)
    else:
        draft.rename(path)


def _clear_up_after_kills(home: Path, path: Path) -> None:
    """Remove the drafts of dead processes, but finish a replacement that one had begun."""
    import psutil

    pattern = re.compile(re.escape(f".{path.name}.") + r"(partial|previous)-(\d+)-[0-9a-f]{8}")
    for leftover in sorted(home.iterdir(), reverse=True):  # what was moved aside comes first
        found = pattern.fullmatch(leftover.name)
        if found and not psutil.pid_exists(int(found[2])):
            draft = leftover.with_name(f".{path.name}.partial{leftover.name[found.end(1) :]}")
            if found[1] == "previous":
                _settle(draft, leftover, path)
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
