"""Files and folders dropped on a widget."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtCore import QEvent, QObject, Qt
from PyQt6.QtGui import QDropEvent
from PyQt6.QtWidgets import QWidget


class DropTarget(QObject):
    """Makes `widget` take the drops that `accepts` wants. Others pass on to its parents."""

    def __init__(
        self,
        widget: QWidget,
        accepts: Callable[[list[Path]], bool],
        dropped: Callable[[list[Path]], object],
    ) -> None:
        super().__init__(widget)
        self._accepts, self._dropped = accepts, dropped
        widget.setAcceptDrops(True)
        widget.installEventFilter(self)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if not isinstance(event, QDropEvent) or (data := event.mimeData()) is None:
            return False
        paths = [Path(url.toLocalFile()) for url in data.urls() if url.isLocalFile()]
        if not paths or not self._accepts(paths):
            return False
        # Never a move, after which a file manager would delete the user's scans.
        event.setDropAction(Qt.DropAction.CopyAction)
        event.accept()
        if event.type() == QEvent.Type.Drop:
            self._dropped(paths)
        return True
