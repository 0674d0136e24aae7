"""The label editor."""

from __future__ import annotations

from collections import Counter

from PyQt6.QtCore import QEvent, QPoint, QRectF, Qt
from PyQt6.QtGui import (
    QColor,
    QContextMenuEvent,
    QKeyEvent,
    QKeySequence,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
)
from PyQt6.QtWidgets import QAbstractButton, QLineEdit, QMenu, QScrollArea, QStackedLayout, QWidget

from atlasmith.study import edits
from atlasmith.study.state import Label
from atlasmith_app.gui.dialogs.context_menus import ContextMenus
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import count_of
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import (
    ElidedText,
    EmptyState,
    button,
    column,
    frame,
    row,
    text,
    tool,
    tooltip,
    write,
)


class LabelEditor(QWidget):
    def __init__(self, model: Model, menus: ContextMenus, more: QMenu) -> None:
        super().__init__()
        self._model, self._menus = model, menus
        self.rows: list[LabelRow] = []
        self.new_name = _NameField()
        self.new_name.setPlaceholderText("Type a new label, then Enter")
        self.new_name.setAccessibleName("New label")
        self.new_name.returnPressed.connect(self._add)
        tip = "Go to the subject whose label would help most (N)"
        self.next = button("Next to label", self._next, tip=tip, glyph="target")
        self.hint = text("", "note", wrap=True)
        self._list = column(None, spacing=0)
        scroll = QScrollArea()
        scroll.setWidgetResizable(True)
        scroll.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        scroll.setWidget(frame(self._list))
        self._pages = QStackedLayout()
        advice = "Name two or more groups, such as young and old. Label a few subjects of each."
        self._pages.addWidget(EmptyState("No labels yet", advice))
        self._pages.addWidget(scroll)
        self.more = tool("more", "Draw labels from a covariate, import or export them", menu=more)
        top = row(self.new_name, tool("plus", "Add the label", self._add), self.more, spacing=2)
        bottom = row(self.hint, self.next)
        bottom.setStretchFactor(self.hint, 1)
        layout = column(top, self._pages, bottom, margins=(0, 8, 0, 0))
        layout.setStretchFactor(self._pages, 1)
        self.setLayout(layout)
        model.state_changed.connect(self._refresh)
        model.selection_changed.connect(self._advise)
        model.study_changed.connect(self.new_name.clear)

    def _add(self) -> None:
        name = self.new_name.text().strip()
        if not name:
            self.new_name.setFocus()
        elif self._model.edit(f"Add the label {name}", edits.add_label, name):
            self.new_name.clear()

    def _next(self) -> None:
        self.new_name.clearFocus()  # the digit that follows is a label's key
        self._model.next_to_label()

    def _refresh(self) -> None:
        labels = self._model.state.labels
        while len(self.rows) < len(labels):
            self.rows.append(LabelRow(self._model, self._menus, len(self.rows) + 1))
            self._list.insertWidget(len(self.rows) - 1, self.rows[-1])
        while len(self.rows) > len(labels):
            self.rows[-1].hide()
            self.rows.pop().deleteLater()
        counts = Counter(self._model.state.assignments.values())
        for line, label in zip(self.rows, labels, strict=True):
            line.take(label, counts[label.name])
        self._pages.setCurrentIndex(bool(labels))
        self._advise()

    def _advise(self) -> None:
        state, selected = self._model.state, len(self._model.selection)
        keys = {1: "1", 2: "1 or 2"}.get(len(state.labels), f"1 to {min(len(state.labels), 9)}")
        if not state.labels:
            self.hint.clear()
        elif selected:
            self.hint.setText(f"Press {keys} to label the selection.")
        else:
            self.hint.setText(f"Select subjects, then press {keys}.")


class _NameField(QLineEdit):
    """While it is empty, Undo and Redo are the study's, and not those of the typing."""

    def event(self, event: QEvent | None) -> bool:
        if isinstance(event, QKeyEvent) and event.type() == QEvent.Type.ShortcutOverride:
            keys = QKeySequence.StandardKey
            if not self.text() and (event.matches(keys.Undo) or event.matches(keys.Redo)):
                return False
        return super().event(event)


class LabelRow(QWidget):
    """A label's key, name and count."""

    def __init__(self, model: Model, menus: ContextMenus, number: int) -> None:
        super().__init__()
        self._menus = menus
        self.name, self.count = ElidedText(), text("", "muted")
        self.key = _Key(str(number) if number < 10 else "")
        self.key.clicked.connect(lambda: model.label_selection(self.name.text()))
        self.more = tool("more", "Rename, recolour, merge or delete", self._open_below)
        self.setLayout(row(self.key, 2, self.name, self.count, self.more, margins=(1, 1, 0, 1)))

    def take(self, label: Label, count: int) -> None:
        self.name.setText(label.name)
        self.count.setText(f"{count:,}")
        self.count.setToolTip(f"{count_of(count, 'subject')} with this label")
        self.key.colour = label.color
        self.key.setAccessibleName(f"Label as {label.name}")
        self.key.setToolTip(tooltip(f"Label the selected subjects as {label.name}"))
        self.key.update()

    def contextMenuEvent(self, event: QContextMenuEvent | None) -> None:
        if event is not None:
            self._menus.for_label(self.name.text()).popup(event.globalPos())

    def mouseDoubleClickEvent(self, event: QMouseEvent | None) -> None:
        self._menus.rename_label(self.name.text())

    def _open_below(self) -> None:
        corner = self.more.mapToGlobal(QPoint(0, self.more.height()))
        self._menus.for_label(self.name.text()).popup(corner)


class _Key(QAbstractButton):
    """A key cap in the label's colour."""

    def __init__(self, digit: str) -> None:
        super().__init__()
        self.colour = "#808080"
        self.setText(digit)
        self.setFixedSize(24, 24)
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        colour, box = QColor(self.colour), QRectF(self.rect()).adjusted(1, 1, -1, -1)
        light = 0.3 * colour.redF() + 0.59 * colour.greenF() + 0.11 * colour.blueF() > 0.55
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(QColor(theme.current().text) if self.hasFocus() else colour, 1))
            painter.setBrush(colour.darker(120) if self.isDown() else colour)
            painter.drawRoundedRect(box, 6, 6)
            painter.setFont(theme.font(12, bold=True))
            ink = "#10141a" if light else "#ffffff"
            write(painter, box, self.text(), ink, Qt.AlignmentFlag.AlignHCenter)
