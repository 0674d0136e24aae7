"""The dialog for all that a comparison seldom needs: controls, a subset, head size, smoothing."""

from __future__ import annotations

from collections.abc import Callable

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import (
    QCheckBox,
    QDoubleSpinBox,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QWidget,
)

from atlasmith.analysis.compare.question import Question
from atlasmith.study import covariates
from atlasmith.study.state import State
from atlasmith_app.gui.dialogs.base import Dialog, Form
from atlasmith_app.gui.model.wording import split_at

_MOST_ROWS = 5  # of the list; more are scrolled to
_WIDEST = 30  # millimetres of smoothing


class OptionsDialog(Dialog):
    """`chosen` gets these fields of the question, and may refuse them with an `InputError`."""

    def __init__(
        self, parent: QWidget, state: State, now: Question, chosen: Callable[[dict], object]
    ) -> None:
        super().__init__(parent, "Controls and subset")
        self._now, self._chosen, self._terms = now, chosen, list[tuple[str, bool]]()
        self.controls = QListWidget()
        self.controls.setAccessibleName("The covariates to control for")
        for name in state.covariates:
            self._offer(name, False, name)
            if covariates.predictor(state, name).may_be_code:
                self._offer(name, True, f"{name}, as categories")
        rows = min(self.controls.count(), _MOST_ROWS)
        self.controls.setFixedHeight(rows * self.controls.sizeHintForRow(0) + 6)
        self.subset = QLineEdit("; ".join(now.subset))
        self.subset.setPlaceholderText("all subjects, or for example age=60..80; sex=F")
        self.subset.setMinimumWidth(320)
        self.order = QLineEdit(", ".join((now.orders or {}).get(now.covariate or "", ())))
        self.order.setPlaceholderText("its values from low to high, with commas")
        self.relative = QCheckBox("Scale everyone to one head size")
        self.relative.setChecked(now.relative)
        self.smoothing = QDoubleSpinBox()
        self.smoothing.setRange(0, _WIDEST)
        self.smoothing.setDecimals(1)
        self.smoothing.setSuffix(" mm")
        self.smoothing.setSpecialValueText("Automatic")
        self.smoothing.setValue(now.smoothing or 0)

        form = Form()
        if state.covariates:
            form.add("Control for", self.controls)
            form.add("Among", self.subset, note="A range includes both ends.")
        if now.covariate and covariates.is_text(state, now.covariate):
            form.add("Order", self.order)
        form.add("Head size", self.relative)
        note = "The full width at half maximum. Automatic is 8 mm in a human."
        form.add("Smoothing", self.smoothing, None, note=note)
        self.body.addLayout(form)
        self.add_button("Cancel", self.reject)
        self.add_button("OK", self._confirm, primary=True)

    def _offer(self, name: str, as_categories: bool, caption: str) -> None:
        if name != self._now.covariate:
            is_on = name in self._now.controls and (name in self._now.categories) == as_categories
            item = QListWidgetItem(caption, self.controls)
            item.setCheckState(Qt.CheckState.Checked if is_on else Qt.CheckState.Unchecked)
            self._terms.append((name, as_categories))

    def _confirm(self) -> None:
        items = map(self.controls.item, range(self.controls.count()))
        ticked = [
            term
            for term, item in zip(self._terms, items, strict=True)
            if item is not None and item.checkState() == Qt.CheckState.Checked
        ]
        order, orders = split_at(",", self.order.text()), dict(self._now.orders or {})
        if name := self._now.covariate:
            orders = {other: levels for other, levels in orders.items() if other != name}
            orders |= {name: order} if order else {}
        self._chosen(
            {
                "controls": tuple(dict.fromkeys(name for name, _ in ticked)),
                "categories": tuple(name for name, as_categories in ticked if as_categories),
                "subset": split_at(";", self.subset.text()),
                "orders": orders,
                "relative": self.relative.isChecked(),
                "smoothing": self.smoothing.value() or None,
            }
        )
        self.accept()
