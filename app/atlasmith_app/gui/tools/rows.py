"""A small table of results."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QTableWidget, QTableWidgetItem

from atlasmith_app.gui.model.wording import written
from atlasmith_app.gui.widgets import basic

_WIDEST = 260  # pixels, so that one long cell does not push the others out


class Rows(QTableWidget):
    """Read-only. Numbers are rounded and set to the right; missing values are blank."""

    def __init__(self) -> None:
        super().__init__()
        basic.dress_table(self)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self.rows: Sequence[Mapping[str, Any]] = ()

    def fill(self, rows: Sequence[Mapping[str, Any]]) -> None:
        self.rows = rows
        columns = list({name: None for row in rows for name in row})
        self.clear()
        self._stretch_last(False)  # or its stretched width would be taken for its own
        self.setRowCount(len(rows))
        self.setColumnCount(len(columns))
        for place, name in enumerate(columns):
            values = [row.get(name) for row in rows]
            is_text = any(isinstance(value, str) for value in values)
            side = Qt.AlignmentFlag.AlignLeft if is_text else Qt.AlignmentFlag.AlignRight
            heading, *cells = (QTableWidgetItem(_cell(value)) for value in (name, *values))
            for item in (heading, *cells):
                item.setTextAlignment(side | Qt.AlignmentFlag.AlignVCenter)
                item.setToolTip(basic.tooltip(item.text()))
            self.setHorizontalHeaderItem(place, heading)
            for number, item in enumerate(cells):
                self.setItem(number, place, item)
            self.resizeColumnToContents(place)
            self.setColumnWidth(place, min(self.columnWidth(place) + 6, _WIDEST))
        self._stretch_last(True)

    def _stretch_last(self, stretch: bool) -> None:
        if (header := self.horizontalHeader()) is not None:
            header.setStretchLastSection(stretch)


def _cell(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer() and abs(value) < 100:
        return f"{value:.3g}"
    return "" if isinstance(value, float) and math.isnan(value) else written(value)
