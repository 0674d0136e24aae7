"""The study's folder: its state file, the spare copy of it, and the lock on both."""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.files import atomic_file
from atlasmith.core.filesystem import UNSUPPORTED, can_write, flush_file, flush_folder, patiently
from atlasmith.run.cache import Cache
from atlasmith.study.state import State
from atlasmith.study.statefile import DamagedState, Saved, StateWriter, decode

STATE_FILE = "study.json"
SPARE_FILE = "study.spare.json"
DAMAGED_FILE = "study.damaged.json"
LARGEST_STATE = 256 << 20  # Bytes; far above the largest cohort, so a larger file is damaged.

_IN_USE = "The study is open in another window or program, so it cannot be changed here."
_UNWRITABLE = "The study's folder is read-only, so it cannot be changed. Work on a copy of it."
_OUTDATED = "Another window or program has changed the study. Open it again to make changes."
_NO_LOCKS = "The study's drive has no locks. Change it in only one window or program at a time."


class ReadOnlyStudy(AtlasmithError):
    """A change was refused, and the study is as it was. The message says why."""


def is_study(folder: str | os.PathLike[str]) -> bool:
    return any(os.path.lexists(Path(folder, name)) for name in (STATE_FILE, SPARE_FILE))


class Store:
    """One program's hold on a study's folder. The first to open it may change it."""

    def __init__(self, folder: Path, read_only: bool = False) -> None:
        self.folder = folder
        self.notes: list[str] = []
        self.writable = can_write(folder)
        self._writer = StateWriter(folder)
        self._text: bytes | None = None
        self._lock = FileLock(folder / ".lock", timeout=0, thread_local=False)
        self._temporary: tempfile.TemporaryDirectory[str] | None = None
        self._may_lock = not read_only
        self.read_only: str | None = "The study was opened read-only."
        if self._may_lock:
            self.read_only = self._take_lock()

    def _take_lock(self) -> str | None:
        if not self.writable:
            return _UNWRITABLE
        try:
            if (lock := Path(self._lock.lock_file)).is_symlink():
                lock.unlink()
            self._lock.acquire()
        except Timeout:
            return _IN_USE
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in UNSUPPORTED:
                return f"The study cannot be locked ({error.strerror}), so it cannot be changed."
            self.notes.append(_NO_LOCKS)  # `save` still notices what another has written
        for draft in self.folder.glob(".partial-????????-*.json"):
            with suppress(OSError):
                draft.unlink()
        return None

    def open_cache(self) -> Cache:
        """The study's cache; new results go to a temporary folder if it cannot take them.

        A link in the cache's place is only read, so that nothing is written outside the study.
        """
        folder = self.folder / "cache"
        if not folder.is_symlink() and (can_write(folder) if folder.exists() else self.writable):
            return Cache(folder)
        if self.writable:
            self.notes.append(
                f"{folder} is a link, a file or read-only, so new results are not kept. "
                "Remove it to keep them."
            )
        self._temporary = tempfile.TemporaryDirectory(
            prefix="atlasmith-", ignore_cleanup_errors=True
        )
        return Cache(Path(self._temporary.name), fallback=folder)

    def load(self) -> Saved:
        """The state, from the spare copy if the state file is damaged."""
        file = self.folder / STATE_FILE
        try:
            self._text = _read(file)
            return decode(self._text, file)
        except DamagedState as damage:
            try:
                spare = _read(self.folder / SPARE_FILE)
                saved = decode(spare, self.folder / SPARE_FILE)
            except DamagedState:
                raise InputError(
                    f"{file} is damaged ({damage}), and so is its spare copy. Restore it from a "
                    "backup, or delete both and build into this folder again: the cache is reused."
                ) from damage
            self.notes.append(f"{file} was damaged ({damage}); its last good copy is used.")
        if self.read_only is None:
            with suppress(OSError, AtlasmithError):
                if self._text is not None:
                    file.replace(self.folder / DAMAGED_FILE)
                    self._text = None
                self._write(spare)
        return saved

    def save(self, state: State) -> None:
        """Write the state. When this returns it is on the disk; if it raises, the last one is."""
        if self.read_only is not None and self._may_lock:
            self.read_only = self._take_lock()
        if self.read_only is None and self._changed_elsewhere():
            self.release(_OUTDATED)
        if self.read_only is not None:
            raise ReadOnlyStudy(self.read_only)
        self._write(self._writer.encode(state))

    def _write(self, text: bytes) -> None:
        with atomic_file(self.folder / STATE_FILE) as draft, draft.open("xb") as file:
            file.write(text)
            file.flush()
            flush_file(file.fileno())
        flush_folder(self.folder)
        self._text = text
        with suppress(AtlasmithError), atomic_file(self.folder / SPARE_FILE) as draft:
            draft.write_bytes(text)

    def _changed_elsewhere(self) -> bool:
        file = self.folder / STATE_FILE
        try:
            if (text := _read(file)) == self._text:
                return False
            decode(text, file)
        except DamagedState:
            return False
        return True

    def release(self, reason: str) -> None:
        self._lock.release(force=True)
        self.read_only, self._may_lock = reason, False

    def close(self) -> None:
        self.release("The study is closed.")
        if self._temporary is not None:
            self._temporary.cleanup()


def _read(file: Path) -> bytes:
    try:
        if not file.is_file():
            raise DamagedState("it is missing")
        if file.stat().st_size > LARGEST_STATE:
            raise DamagedState(f"it is larger than {LARGEST_STATE >> 20} MB")
        return patiently(file.read_bytes, file)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from error
