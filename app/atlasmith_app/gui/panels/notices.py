"""Banners for what needs the user's attention, each with its way out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from PyQt6.QtWidgets import QFrame, QLabel, QWidget

from atlasmith.core.doubts import by_subject
from atlasmith.core.errors import some
from atlasmith.pipeline.failures import BadSubjects
from atlasmith.study import edits
from atlasmith_app.gui.dialogs.base import MessageDialog
from atlasmith_app.gui.dialogs.studies import Studies
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import count_of, without_flags
from atlasmith_app.gui.panels.review import open_review
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import button, column, frame, row, shorten, text

_LONGEST = 260  # letters, about two lines; the rest goes behind Details


@dataclass(frozen=True)
class Notice:
    words: str
    ways: Sequence[tuple[str, Callable[[], object]]] = field(default=(), compare=False)
    dismissible: bool = False


class Notices(QWidget):
    def __init__(self, model: Model, studies: Studies) -> None:
        super().__init__()
        self._model, self._studies = model, studies
        self.shown: list[Notice] = []
        self._banners: list[QFrame] = []
        self._dismissed: set[str] = set()
        self._changed_files: Sequence[str] = ()
        self._column = column(spacing=4)
        self.setLayout(self._column)
        self.hide()
        model.study_changed.connect(self._start)
        model.results.files_changed.connect(self._take_changed_files)
        model.results.status_changed.connect(self._refresh)
        model.clusters_changed.connect(self._refresh)
        model.results.doubts_changed.connect(self._refresh)
        model.state_changed.connect(self._refresh)
        model.autosave.changed.connect(self._refresh)
        model.named_regions.changed.connect(self._refresh)
        model.theme_changed.connect(self._draw)

    def _start(self) -> None:
        self._dismissed.clear()
        self._take_changed_files(())

    def _take_changed_files(self, subjects: Sequence[str]) -> None:
        self._changed_files = subjects
        self._refresh()

    def _notices(self) -> Iterator[Notice]:
        model, studies, results = self._model, self._studies, self._model.results
        if model.study is None:
            return
        copy = ("Work on a copy…", studies.ask_for_copy)
        if (error := model.autosave.error) is not None:
            words = f"Your latest changes are not saved; they are still here. {error}"
            yield Notice(words, [("Save again", model.save_again), copy])
        elif (reason := model.study.read_only) is not None:
            words = f"{reason} You can look at it and export it."
            yield Notice(words, [copy, ("Open again", studies.reopen)])
        for note in dict.fromkeys([*model.study.notes, *results.reference_notes]):
            yield Notice(note, dismissible=True)
        if cause := without_flags(model.named_regions.problem):
            words = f"The study has no named regions; all else works. {cause.partition('. ')[0]}."
            told = ("Details", lambda: MessageDialog(self, "No named regions", cause).open())
            again = [("Try again", model.named_regions.add)] * model.named_regions.possible
            yield Notice(words, [told, *again], dismissible=True)
        relink = ("Find the files…", studies.ask_for_relink)
        if results.problem is not None:
            yield self._explain(results.problem, [relink] if results.missing else [])
        elif results.missing:
            words = (
                f"Files have moved or gone for {_some(results.missing)}. Results so far are kept."
            )
            yield Notice(words, [relink], dismissible=True)
        if self._changed_files:
            words = f"Files have changed for {_some(self._changed_files)}, and are read afresh."
            yield Notice(words, dismissible=True)
        doubts = by_subject(one for one in results.doubts if one.is_of_scan)
        if doubts and model.state.kind.has_intensities:
            words = f"There are doubts about the scans of {_some(list(doubts))}."
            yield Notice(words, [("Review…", partial(open_review, self, model))], dismissible=True)
        yield from self._repeats()
        if left_out := by_subject(one for one in results.doubts if one.contrast):
            words = f"A contrast of {_some(list(left_out))} is left out of its atlas."
            details = "\n".join(f"{id}: {why}" for id, why in left_out.items())
            why = ("Details", lambda: MessageDialog(self, "Contrasts left out", details).open())
            yield Notice(words, [why], dismissible=True)

    def _repeats(self) -> Iterator[Notice]:
        """One group at a time, and none while the map is behind an answer."""
        model = self._model
        doubt = next((one for one in model.results.doubts if one.same_person), None)
        if doubt is None or not model.results.is_mapped:
            return
        ids = doubt.same_person
        each = list({model.subjects[id].whose: id for id in ids}.values())
        ways: list[tuple[str, Callable[[], object]]] = [
            ("Select them", partial(model.select, ids)),
            ("Same person", partial(model.edit, "Link the scans", edits.link, ids)),
            ("Different people", partial(model.edit, "Unlink the scans", edits.unlink, each)),
        ]
        yield Notice(doubt.text, ways, dismissible=True)

    def _explain(self, problem: Exception, ways: list[tuple[str, Callable[[], object]]]) -> Notice:
        words = details = without_flags(str(problem)) or "The work stopped on an unexpected error."
        if isinstance(problem, BadSubjects):
            who, causes = count_of(len(problem.problems), "subject"), problem.problems.items()
            details = "\n".join(f"{id}: {cause}" for id, cause in causes)
            words = f"{who} cannot be used. {without_flags(details)}"
            exclude = partial(self._model.edit, f"Exclude {who}", edits.exclude, problem.problems)
            ways.append(("Go on without them", exclude))
        if len(words) > _LONGEST or "\n" in words:
            words = words.partition("\n")[0][:_LONGEST] + " …"
            ways.append(("Details", lambda: MessageDialog(self, "What went wrong", details).open()))
        return Notice(words, [*ways, ("Try again", self._model.results.resume)])

    def _refresh(self) -> None:
        notices = [notice for notice in self._notices() if notice.words not in self._dismissed]
        if [(n, len(n.ways)) for n in notices] != [(n, len(n.ways)) for n in self.shown]:
            self.shown = notices
            self._draw()

    def _dismiss(self, notice: Notice) -> None:
        self._dismissed.add(notice.words)
        self._refresh()

    def _draw(self) -> None:
        shorten(self._banners)
        self._banners = [self._banner(notice) for notice in self.shown]
        for banner in self._banners:
            self._column.addWidget(banner)
            banner.show()
        self.setVisible(bool(self.shown))

    def _banner(self, notice: Notice) -> QFrame:
        sign = QLabel()
        sign.setPixmap(theme.glyph("warning", theme.current().warning).pixmap(18, 18))
        words, buttons = text(notice.words, wrap=True), [button(*way) for way in notice.ways]
        if notice.dismissible:
            buttons.append(button("Dismiss", partial(self._dismiss, notice)))
        layout = row(sign, words, *buttons, spacing=8, margins=(10, 5, 6, 5), grow=words)
        return frame(layout, "banner")


def _some(subjects: Sequence[str]) -> str:
    return f"{count_of(len(subjects), 'subject')} ({some(list(subjects), 3)})"
