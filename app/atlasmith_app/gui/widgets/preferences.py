"""What the window remembers about the user and the machine. None of it belongs to a study."""

from __future__ import annotations

from pathlib import Path

import platformdirs
from PyQt6.QtCore import QByteArray, QSettings

from atlasmith_app.gui.widgets import theme

_RECENT = 8  # studies, as many as a menu shows at a glance


class Preferences:
    """A value that is missing or damaged reads as its default."""

    def __init__(self, file: Path | None = None) -> None:
        file = file or platformdirs.user_config_path("atlasmith", appauthor=False) / "window.ini"
        self._settings = QSettings(str(file), QSettings.Format.IniFormat)

    def text(self, name: str) -> str:
        value = self._settings.value(name)
        return value if isinstance(value, str) else ""

    def layout(self, name: str) -> QByteArray:
        value = self._settings.value(name)
        return value if isinstance(value, QByteArray) else QByteArray()

    def remember(self, name: str, value: str | QByteArray) -> None:
        self._settings.setValue(name, value)

    def write(self) -> None:
        self._settings.sync()

    @property
    def theme(self) -> str:
        return self.text("theme") if self.text("theme") in theme.NAMES else theme.NAMES[0]

    @property
    def threads(self) -> int | None:
        """None for all cores."""
        return int(self.text("threads")) or None if self.text("threads").isdecimal() else None

    @property
    def scheduler(self) -> str | None:
        return self.text("scheduler") or None

    @property
    def studies_folder(self) -> Path:
        """Where a new study is offered a place."""
        return Path(self.text("studies") or platformdirs.user_documents_path() / "Atlasmith")

    @property
    def recent(self) -> list[tuple[str, Path]]:
        """Names and folders, the latest first."""
        entries = (
            (self.text(f"recent/name{n}"), self.text(f"recent/folder{n}")) for n in range(_RECENT)
        )
        return [(name, Path(folder)) for name, folder in entries if folder]

    def set_recent(self, studies: list[tuple[str, Path]]) -> None:
        self._settings.remove("recent")
        for n, (name, folder) in enumerate(studies[:_RECENT]):
            self.remember(f"recent/name{n}", name)
            self.remember(f"recent/folder{n}", str(folder))
