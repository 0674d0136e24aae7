"""The import dialog: from folders, files and a table to a new study, or into the open one."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QSize, Qt
from PyQt6.QtWidgets import (
    QCheckBox,
    QGridLayout,
    QListWidget,
    QListWidgetItem,
    QSizePolicy,
    QStackedLayout,
    QWidget,
)

from atlasmith.analysis import named_regions
from atlasmith.api.study import Study
from atlasmith.cohort.contrast_names import is_mask
from atlasmith.cohort.entries import Problem
from atlasmith.cohort.persons import is_person_column
from atlasmith.core.errors import InputError
from atlasmith.core.files import is_vacant, safe_name
from atlasmith.core.filesystem import can_list
from atlasmith.io.tables import TABLE_SUFFIXES
from atlasmith.study import intake
from atlasmith.study.state import State
from atlasmith_app.gui.dialogs import import_draft
from atlasmith_app.gui.dialogs.base import Dialog, PathField, ask_file, ask_files, ask_folder
from atlasmith_app.gui.dialogs.import_draft import Checked, Draft, Sources
from atlasmith_app.gui.dialogs.import_table import DraftTable, severity_sign
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.model.wording import count_of, disk_size, duration, without_flags
from atlasmith_app.gui.widgets import basic, theme
from atlasmith_app.gui.widgets.basic import Choice, ElidedText, button, column, frame, row, text

TABLES = f"Tables ({' '.join('*' + suffix for suffix in TABLE_SUFFIXES)})"

_TASK = "import"
_MOST_PROBLEMS = 300  # more would slow the list, and go unread
_LINE = 120
"""About so many letters of a problem fill a line."""
_INVITATION = (
    "Drop a folder, scans or a table here",
    "NIfTI, DICOM, MGZ, MINC, NRRD and more, in any folder layout.\n"
    "Segmentations alone, or point sets, make a study too.",
)


class ImportDialog(Dialog):
    """With `created` it makes a study under `home`; without, it adds to the one that is open."""

    def __init__(
        self,
        parent: QWidget,
        model: Model,
        home: Path,
        created: Callable[[Study], object] | None = None,
    ) -> None:
        super().__init__(
            parent,
            "New study" if created else "Add subjects",
            "Your files stay where they are, and are never changed."
            if created
            else "Only the new subjects are registered. A table alone brings its covariates.",
        )
        self._model, self._home, self._created = model, home, created
        self._sources, self._had_contrasts = Sources(), False
        self.checked: Checked | None = None
        self.body.addLayout(self._source_fields())
        self.body.addLayout(self._findings(), 1)
        self.regions = QCheckBox("Add named regions, such as the hippocampus")
        self.regions_note, self._regions_chosen = text("", "note", wrap=True), False
        self.regions.clicked.connect(self._keep_regions_choice)
        self._regions_field = frame(
            row(self.regions, self.regions_note, grow=self.regions_note, spacing=12)
        )
        self.body.addWidget(self._regions_field)
        self.name, self.folder = basic.field("Name"), PathField("Keep the study in", home)
        self.name.setFixedWidth(200)
        self._destination = frame(row(text("Name"), self.name, 10, text("Keep it in"), self.folder))
        self.body.addWidget(self._destination)
        self.forecast = ElidedText("", "muted")
        self.footer.insertWidget(0, self.forecast, 1)
        self.confirm = self.add_confirmation("", self._confirm)
        self.name.textChanged.connect(self._suggest_folder)
        self.finished.connect(lambda: model.tasks.cancel(_TASK))
        basic.DropTarget(self, bool, self.add)
        self.resize(min(1000, parent.width() - 40), min(720, parent.height() - 50))
        self._search(self._sources)
        self.add_folder.setFocus()

    def add(self, paths: Sequence[Path]) -> None:
        """A table that comes alone joins the files that are there; files join the inputs."""
        sources = self._sources
        if len(paths) == 1 and paths[0].suffix.lower() in TABLE_SUFFIXES and paths[0].is_file():
            inputs = sources.inputs
            if sources.table and not inputs and import_draft.adds_to(sources.table, paths[0]):
                inputs = (sources.table,)
            self._amend(inputs=inputs, table=paths[0], id_column=None)
        else:
            self._search(Sources(tuple(dict.fromkeys((*sources.inputs, *paths))), sources.table))

    def _source_fields(self) -> QGridLayout:
        self.inputs, self.table_name = ElidedText(), ElidedText()
        self.add_folder = button(
            "Add a folder…", lambda: ask_folder(self, "A folder of scans", lambda p: self.add([p]))
        )
        self.add_files = button("Add files…", lambda: ask_files(self, "Scans", "", self.add))
        self.add_table = button(
            "Choose a table…",
            lambda: ask_file(self, "A table of the subjects", TABLES, lambda p: self.add([p])),
            tip="A row for each subject: its id, and age, diagnosis or anything else",
        )
        self._clears = (
            basic.tool("close", "Forget these files", self._forget_files),
            basic.tool(
                "close", "Forget this table", partial(self._amend, table=None, id_column=None)
            ),
        )
        self.id_column = Choice("Which column of the table holds the subjects' ids", widest=220)
        self.id_column.activated.connect(lambda: self._amend(id_column=self.id_column.value))
        self._id_field = frame(row(text("Ids in", "muted"), self.id_column, margins=(6, 0, 0, 0)))
        grid = QGridLayout()
        grid.setColumnStretch(1, 1)
        grid.setSpacing(6)
        for line, caption, label in ((0, "Files", self.inputs), (1, "Table", self.table_name)):
            well = frame(row(label, self._clears[line], margins=(9, 0, 2, 0)), "well")
            well.setMinimumHeight(28)
            well.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
            grid.addWidget(text(caption), line, 0)
            grid.addLayout(row(well, self._id_field) if line else row(well), line, 1)
        grid.setColumnMinimumWidth(0, 40)
        grid.addWidget(self.add_folder, 0, 2)
        grid.addWidget(self.add_files, 0, 3)
        grid.addWidget(self.add_table, 1, 2, 1, 2)
        return grid

    def _findings(self) -> QStackedLayout:
        self.summary = ElidedText("", "heading")
        self.subjects, self.problems = DraftTable(), QListWidget()
        self.families = {
            "scans": Choice("Which of each subject's files is its scan"),
            "segmentations": Choice("Which of each subject's files is its segmentation"),
        }
        self._family_fields = {}
        for role, choice in self.families.items():
            choice.setMaximumWidth(220)
            choice.activated.connect(lambda _, role=role: self._choose_family(role))
            self._family_fields[role] = frame(row(text(role.capitalize(), "muted"), choice))
        tip = "The contrast that makes the map. The others follow it into the atlases"
        self.drive = Choice(tip, chosen=lambda: self._amend(drive=self.drive.value))
        self._drive_field = frame(row(text("Driven by", "muted"), self.drive))
        self.subjects.rows.corrected.connect(self._check)
        self.problems.setWordWrap(True)
        self.problems.setIconSize(QSize(16, 16))
        self.problems.setAccessibleName("Problems")
        self.problems.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.problems.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.problems.itemClicked.connect(
            lambda item: self.subjects.go_to(item.data(Qt.ItemDataRole.UserRole))
        )
        self._problem_well = frame(row(self.problems, margins=4), "well")
        bar, stage = basic.ProgressBar(self._model.tasks, 110, _TASK), text("", "note")
        bar.described.connect(stage.setText)
        hint = text("Double-click a cell to correct it. Untick a subject to leave it out.", "note")
        found = column(
            row(self.summary, self._drive_field, *self._family_fields.values(), spacing=14),
            table := frame(row(self.subjects, margins=3), "panel"),
            row(hint, None, stage, bar),
            self._problem_well,
            margins=(0, 4, 0, 0),
            grow=table,
        )
        self.empty = basic.EmptyState()
        self._pages = basic.pages(frame(row(self.empty), "drop"), frame(found))
        return self._pages

    # Finding and checking

    def _run(
        self,
        work: Callable[[], object],
        done: Callable[..., object],
        failed: Callable[[str], object],
    ) -> None:
        self._model.tasks.run(
            _TASK, work, done, priority=Priority.REQUESTED, on_error=lambda e: failed(str(e))
        )

    def _amend(self, **changes: Any) -> None:
        self._search(replace(self._sources, **changes))

    def _forget_files(self) -> None:
        self._search(Sources((), self._sources.table))

    def _search(self, sources: Sources) -> None:
        self._sources = sources
        self._show_sources(sources.table)
        self.subjects.take(None)
        self._take_check(None)
        self._pages.setCurrentIndex(0)
        self._destination.hide()
        self._regions_field.hide()
        self._id_field.hide()
        if not sources.inputs and sources.table is None:
            self._model.tasks.cancel(_TASK)
            self.empty.say(*_INVITATION)
            return
        self.empty.say("Looking through the files…")
        work = partial(import_draft.find, sources, self._state())
        self._run(work, self._take_draft, partial(self.empty.say, "No subjects were found"))

    def _state(self) -> State:
        return State("") if self._created else self._model.state

    def _show_sources(self, table: Path | None) -> None:
        inputs = self._sources.inputs
        more = f" and {len(inputs) - 1:,} more" * (len(inputs) > 1)
        nothing = "Those that the table names" if table else "None yet"
        self.inputs.setText(f"{inputs[0]}{more}" if inputs else nothing)
        self.table_name.setText(str(table or "Optional: age, diagnosis, labels"))
        for label, clear, given in zip(
            (self.inputs, self.table_name), self._clears, (inputs, self._sources.table), strict=True
        ):
            label.setStyleSheet("" if given else f"color: {theme.current().muted}")
            clear.setVisible(bool(given))

    def _take_draft(self, draft: Draft) -> None:
        self._show_sources(draft.found.table)
        self.subjects.take(draft)
        contrasts = draft.found.contrasts
        if self._sources.scans is None:
            self._had_contrasts = bool(contrasts)
        for role, choice in self.families.items():
            names = draft.found.choices.get(role, [])
            options: list[tuple[str, str | None]] = [(name, name) for name in names]
            chosen: str | None = draft.found.chosen.get(role) or ""
            if role == "scans" and self._had_contrasts:
                options = [("All contrasts", None), *((f"Only {name}", name) for name in names)]
                chosen = None if self._sources.scans is None else chosen
            choice.offer([*options, ("None", "")])
            choice.choose(chosen)
            self._family_fields[role].setVisible(bool(names))
        drivers = [name for name in contrasts if not is_mask(name)]
        self.drive.offer(drivers)
        self.drive.choose(draft.found.drive or draft.found.driving)
        self._drive_field.setVisible(len(drivers) > 1 and self._created is not None)
        columns = draft.found.choices.get("id_column", [])
        taken = draft.found.chosen.get("id_column")
        self.id_column.offer([*[("Choose…", None)] * (not taken), *columns])
        self.id_column.choose(taken)
        self._id_field.setVisible(len(columns) > 1)
        self._pages.setCurrentIndex(1)
        self._destination.setVisible(self._created is not None)
        self._offer_regions(draft)
        if not self.name.isModified():
            self.name.setText(_shared_folder(self._sources) or "study")
        self._check()

    def _offer_regions(self, draft: Draft) -> None:
        """Ticked, unless they would replace regions that came with the scans."""
        self._regions_field.setVisible(draft.may_be_human)
        if not draft.may_be_human:
            return
        has_own = any(entry.segmentation for entry in draft.entries)
        if not self._regions_chosen:
            self.regions.setChecked(not has_own)
        instead = "In place of your segmentations. " * has_own
        self.regions_note.setText(instead + named_regions.downloads())

    def _keep_regions_choice(self) -> None:
        self._regions_chosen = True

    def _choose_family(self, role: str) -> None:
        sources = replace(self._sources, drive=None) if role == "scans" else self._sources
        self._search(replace(sources, **{role: self.families[role].value}))

    def _check(self) -> None:
        if (draft := self.subjects.rows.draft) is not None:
            self.checked = None
            self.confirm.setEnabled(False)
            work = partial(import_draft.check, draft, self._state())
            self._run(work, self._take_check, self.complain)

    def _take_check(self, checked: Checked | None) -> None:
        self.checked = checked
        self.complain("")
        usable = checked.cohort.usable if checked else []
        bad = len(checked.cohort.entries) - len(usable) if checked else 0
        verb = "Create the study" if self._created else "Add them"
        if checked and usable and not self._created and not checked.new:
            verb = "Update the study"
        self.confirm.setText(
            f"Go on without {count_of(bad, 'subject')}" if bad and usable else verb
        )
        undecided = checked is not None and checked.cohort.is_undecided
        self.confirm.setEnabled(len(usable) >= (2 if self._created else 1) and not undecided)
        self._list_problems(checked.cohort.problems if checked else [])
        if checked is None:
            self.forecast.clear()
            return
        facts = [count_of(len(usable), "subject")]
        if (persons := len({entry.whose for entry in usable})) < len(usable):
            facts = [f"{len(usable):,} visits of {count_of(persons, 'person')}"]
        if contrasts := checked.cohort.contrasts:
            facts.append(count_of(len(contrasts), "contrast"))
            drive = checked.cohort.drive
            if drive and (n := sum(drive not in checked.cohort.scans_of(e) for e in usable)):
                facts.append(f"{n:,} without {drive}")
        if checked.cohort.kind.has_intensities and (n := sum(bool(e.segmentation) for e in usable)):
            facts.append(f"{n:,} with a segmentation")
        columns = {name for entry in usable for name in entry.covariates}
        if n := sum(not is_person_column(name) for name in columns):
            facts.append(count_of(n, "covariate"))
        self.summary.setText("  ·  ".join(facts))
        time, disk = duration(checked.estimate.seconds), disk_size(checked.estimate.disk_bytes)
        self.forecast.setText(f"Building takes {time}, and {disk} of disk." if checked.new else "")
        if self._created and len(usable) < 2:
            self.complain("A study needs at least 2 usable subjects.")

    def _list_problems(self, problems: Sequence[Problem]) -> None:
        self.problems.clear()
        for problem in problems[:_MOST_PROBLEMS]:
            words = without_flags(str(problem))
            item = QListWidgetItem(severity_sign(problem.severity), words, self.problems)
            item.setData(Qt.ItemDataRole.UserRole, problem.subject)
        if len(problems) > _MOST_PROBLEMS:
            self.problems.addItem(f"And {len(problems) - _MOST_PROBLEMS:,} more.")
        lines = sum(len(str(problem)) // _LINE + 1 for problem in problems[:5])
        self._problem_well.setFixedHeight(min(12 + 24 * lines, 120))
        self._problem_well.setVisible(bool(problems))
        self.subjects.rows.judge(problems)

    # Going on

    def _suggest_folder(self, name: str) -> None:
        if not self.folder.edit.isModified():
            base = safe_name(name.strip() or "study")
            names = itertools.chain([base], (f"{base}-{n}" for n in itertools.count(2)))
            free = next(name for name in names if not os.path.lexists(self._home / name))
            self.folder.edit.setText(str(self._home / free))

    def _confirm(self) -> None:
        if self.checked is None:
            return
        cohort = self.checked.cohort
        if self._created is None:
            before, new = self._model.state, self.checked.new
            step = f"Add {count_of(new, 'subject')}" if new else "Import a table"
            if self._model.edit(step, intake.take_in, cohort, skip_bad=True):
                self.accept()
                if remarks := intake.remarks(before, cohort, self._model.state):
                    self._model.notify(" ".join(remarks))
            return
        folder, name = self.folder.path(), self.name.text().strip()
        if can_list(folder) and not is_vacant(folder):
            self.folder.edit.setFocus()
            raise InputError(f"{folder} is not empty. A study needs a folder of its own.")
        self.confirm.setEnabled(False)
        with_regions = self.regions.isVisible() and self.regions.isChecked()
        work = partial(import_draft.create, folder, cohort, name, with_regions)
        self._run(work, lambda made: self._take_study(*made), self._refuse_study)

    def _take_study(self, study: Study, why_no_regions: str) -> None:
        self.accept()
        if self._created is not None:
            self._created(study)
            self._model.named_regions.complain(why_no_regions)

    def _refuse_study(self, message: str) -> None:
        self.complain(message)
        self.confirm.setEnabled(True)


def _shared_folder(sources: Sources) -> str:
    """The name of the innermost folder that holds everything that was given."""
    given = sources.inputs or [sources.table or Path()]
    first = given[0] if given[0].is_dir() else given[0].parent
    holders = (f for f in (first, *first.parents) if all(path.is_relative_to(f) for path in given))
    return next(holders, first).name
