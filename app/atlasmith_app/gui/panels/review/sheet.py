"""The review sheet, with what can be done about a subject that went wrong."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from PyQt6.QtGui import QKeySequence, QShortcut
from PyQt6.QtWidgets import QLabel, QWidget

from atlasmith.analysis.review import EDGES, OUTLINE
from atlasmith.study import edits, intake
from atlasmith_app.gui.dialogs.base import Dialog, ask_file, raise_open
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import count_of
from atlasmith_app.gui.panels.review.cards import Cards
from atlasmith_app.gui.panels.review.rows import TASK, ReviewRows
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import button, row, text

_MASK_TASK = "check mask"


def open_review(parent: QWidget, model: Model) -> None:
    if not raise_open(parent.window() or parent, ReviewSheet):
        ReviewSheet(parent, model).show()


class ReviewSheet(Dialog):
    """It stays open beside the window, whose viewer shows the subject that is double-clicked."""

    def __init__(self, parent: QWidget, model: Model) -> None:
        super().__init__(
            parent,
            "Review the subjects",
            "Each subject after registration, the worst first. The outline should follow the "
            "brain, and the reference's edges its surface and ventricles.",
        )
        assert model.map is not None
        self._model = model
        self.rows = ReviewRows(model, self)
        self.cards = Cards(self.rows, 3 if model.map.ndim == 3 else 1)
        self.summary = text("", "muted")
        key = *_key(OUTLINE, "Brain's outline"), 10, *_key(EDGES, "Reference's edges")
        again = button("Sort again", self.rows.sort_again, "quiet", "Put the worst first again")
        self.body.addLayout(row(*key, None, self.summary, again))
        self.body.addWidget(self.cards, 1)
        self.undo = self.add_button("Undo", model.undo)
        self.exclude = self.add_button("Exclude", self._exclude)
        self.retry = self.add_button("Retry", self._retry)
        self.retry.setToolTip("Search harder for the brain, and for its pose")
        self.give_mask = self.add_button("Give a mask…", self._ask_for_mask)
        self.add_button("Close", self.accept, primary=True)
        for keys, action in (("Ctrl+Z", model.undo), ("Ctrl+Shift+Z", model.redo)):
            QShortcut(QKeySequence(keys), self).activated.connect(action)
        QShortcut(QKeySequence("Del"), self).activated.connect(self.exclude.click)

        self.cards.doubleClicked.connect(lambda index: model.pick(self.rows.ids[index.row()]))
        if (selection := self.cards.selectionModel()) is not None:
            selection.selectionChanged.connect(self._follow)
        for signal in (self.rows.modelReset, self.rows.dataChanged):
            signal.connect(self._follow)
        model.study_changed.connect(self.reject)
        self.finished.connect(lambda: model.tasks.cancel(TASK, _MASK_TASK))
        self.cards.setCurrentIndex(self.rows.index(0))
        self.cards.setFocus()
        window = parent.window() or parent
        self.resize(min(1240, window.width() - 60), min(900, window.height() - 40))

    def _follow(self) -> None:
        model, chosen = self._model, self.cards.chosen
        subjects = [model.subjects[id] for id in chosen if id in model.subjects]
        included = [subject for subject in subjects if not subject.excluded]
        self.undo.setEnabled(bool(model.undo_steps))
        self.exclude.setEnabled(bool(subjects))
        self.exclude.setText("Include" if subjects and not included else "Exclude")
        self.retry.setEnabled(any(not subject.thorough for subject in included))
        self.give_mask.setEnabled(len(subjects) == 1)
        flagged = sum(
            bool(self.rows.flag(id)) for id in (model.map.scan_flags if model.map else ())
        )
        self.summary.setText(f"{count_of(len(model.state.included), 'subject')}, {flagged} flagged")

    def _exclude(self) -> None:
        chosen, verb = self.cards.chosen, self.exclude.text()
        name = f"{verb} {count_of(len(chosen), 'subject')}"
        self._model.edit(name, edits.exclude, chosen, verb == "Exclude")

    def _retry(self) -> None:
        chosen = self.cards.chosen
        self._model.edit(f"Retry {count_of(len(chosen), 'subject')}", edits.retry, chosen)

    def _ask_for_mask(self) -> None:
        id = self.cards.chosen[0]
        ask_file(self, f"A brain mask for {id}", "", partial(self._take_mask, id))

    def _take_mask(self, id: str, path: Path) -> None:
        model = self._model
        self.complain("")
        model.tasks.run(
            _MASK_TASK,
            partial(intake.checked_mask, model.state.subject(id), path),
            lambda mask: model.edit(f"Give {id} a mask", edits.set_mask, id, mask),
            on_error=lambda error: self.complain(str(error)),
        )


def _key(colour: str, words: str) -> tuple[QLabel, QLabel]:
    dot = QLabel()
    dot.setPixmap(theme.swatch(colour).pixmap(14, 14))
    return dot, text(words, "muted")
