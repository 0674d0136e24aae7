"""The page that is shown while no study is open."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QLabel, QLayout, QPushButton, QWidget

from atlasmith_app.gui.dialogs.help import RESEARCH_ONLY, TAGLINE
from atlasmith_app.gui.dialogs.studies import Studies
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.widgets import basic, theme
from atlasmith_app.gui.widgets.basic import ElidedText, button, column, frame, row, text

_WIDTH, _LISTED = 780, 4  # pixels and recent studies that fit a laptop's screen


class Welcome(QWidget):
    def __init__(self, model: Model, studies: Studies) -> None:
        super().__init__()
        self._studies = studies
        self._signs: dict[QLabel, str] = {}
        logo = QLabel()
        logo.setPixmap(theme.application_icon().pixmap(68, 68))
        name = column(None, text("Atlasmith", "display"), text(TAGLINE, "lead"), None, spacing=0)
        self.new = self._tile(
            "plus", "New study", "Start from a folder of scans, or a table.", studies.ask_for_new
        )
        self.open = self._tile(
            "folder", "Open a study", "Go on with your own, or a colleague's.", studies.ask_to_open
        )
        self.demo = self._tile(
            "play", "Try the demo", "48 simulated brains, aged 20 to 90.", studies.open_demo
        )
        self._invitation = text("", "muted")
        bar = basic.ProgressBar(model.tasks, 180)
        bar.described.connect(self._take_stage)
        drop = frame(row(None, bar, self._invitation, None, spacing=12, margins=20), "drop")
        self.recent: list[QPushButton] = []
        self._recent = column(spacing=4)
        self._heading = text("Recent studies", "heading")
        title = row(logo, name, None, spacing=16)
        tiles = row(self.new, self.open, self.demo, spacing=12)
        page = frame(column(title, 14, tiles, drop, 6, self._heading, self._recent, spacing=12))
        page.setFixedWidth(_WIDTH)
        foot = row(None, text(RESEARCH_ONLY, "note"), None)
        self.setLayout(column(None, row(None, page, None), None, foot, margins=12))
        studies.recent_changed.connect(self._list_recent)
        model.theme_changed.connect(self._draw_signs)
        self._take_stage("")
        self._list_recent()
        self._draw_signs()

    def _take_stage(self, stage: str) -> None:
        self._invitation.setText(
            stage or "Or drop a folder, scans or a table anywhere on this window"
        )

    def _tile(
        self, glyph: str, title: str, detail: str, pressed: Callable[[], object]
    ) -> QPushButton:
        sign = QLabel()
        self._signs[sign] = glyph
        words = text(title, "subtitle"), text(detail, "muted", wrap=True)
        tile = _pressable(column(sign, 6, *words, None, spacing=4, margins=16), title, pressed)
        tile.setFixedSize((_WIDTH - 24) // 3, 132)
        return tile

    def _draw_signs(self) -> None:
        for sign, glyph in self._signs.items():
            sign.setPixmap(theme.glyph(glyph, theme.current().accent_text).pixmap(26, 26))

    def _list_recent(self) -> None:
        basic.shorten(self.recent)
        for name, folder in self._studies.preferences.recent[:_LISTED]:
            title, place = ElidedText(name, "heading"), ElidedText(str(folder), "note")
            title.setFixedWidth(220)
            place.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            layout = row(title, place, margins=(16, 0, 16, 0))
            self.recent.append(_pressable(layout, name, partial(self._studies.open, folder)))
            self.recent[-1].setFixedHeight(38)
            self._recent.addWidget(self.recent[-1])
        self._heading.setVisible(bool(self.recent))


def _pressable(layout: QLayout, name: str, pressed: Callable[[], object]) -> QPushButton:
    tile = button("", pressed, "tile")
    tile.setLayout(layout)
    tile.setAccessibleName(name)
    tile.setCursor(Qt.CursorShape.PointingHandCursor)
    return tile
