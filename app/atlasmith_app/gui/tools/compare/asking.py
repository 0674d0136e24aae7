"""Asks "How do these differ?" of two clusters or labels, or along a covariate."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from PyQt6.QtCore import QObject
from PyQt6.QtWidgets import QMenu

from atlasmith.analysis.compare import comparison
from atlasmith.analysis.compare.answer import Comparison, Finding
from atlasmith.analysis.compare.question import Question, design
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import Cluster
from atlasmith.render.scene import Overlay, Picture
from atlasmith.study.covariates import listed, select
from atlasmith_app.gui.dialogs.base import ask_folder
from atlasmith_app.gui.dialogs.export import ExportedDialog
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.tools.compare.map_view import MapView, layers, template_picture
from atlasmith_app.gui.tools.compare.options import OptionsDialog
from atlasmith_app.gui.tools.compare.panel import QUESTION, ComparePanel, Side
from atlasmith_app.gui.tools.walk import mapped
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.window.window import Window

_COMPARE = "compare"
_CANCELLED = "The comparison was cancelled", "Choose it again to go on."
_NOTHING = "That takes two clusters, two labels, or a table with a covariate such as age."


class Compare(QObject):
    """While `switch` is on, the panel stands in the plot's place and follows the study's edits."""

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        self._window, self._model = window, window.model
        self.switch = basic.switch(self, f"&{QUESTION}", "H", "differ")
        self.view = MapView(self._model)
        self.panel = panel = ComparePanel(self.view)
        window.show_beside_viewer(panel, False)
        self.found: Comparison | None = None
        self._options: dict[str, Any] = {}
        self._asked: tuple[object, ...] = ()

        self.switch.toggled.connect(self._toggle)
        panel.close_button.clicked.connect(self.put_away)
        panel.displaced.connect(self.put_away)
        panel.asked.connect(self._ask)
        panel.asked.connect(self.view.show_template)
        panel.chosen.connect(self._go_to)
        panel.plot.picked.connect(self._model.pick)
        panel.options.clicked.connect(self._ask_for_options)
        panel.save.clicked.connect(lambda: ask_folder(panel, "Save the comparison in", self._save))
        window.context_menus.cluster_menu_opening.connect(self._offer)
        self._model.clusters_changed.connect(self._follow)
        self._model.study_changed.connect(self._start_over)
        self._model.results.files_changed.connect(self.put_away)
        self._model.selection_changed.connect(lambda: panel.plot.mark(self._model.selection))
        self._model.theme_changed.connect(panel.plot.restyle)
        self._start_over()

    def put_away(self) -> None:
        self.switch.setChecked(False)

    def _start_over(self) -> None:
        self.put_away()
        self._options = {}
        self._follow()

    def _follow(self) -> None:
        clusters = self._model.clusters
        self.switch.setEnabled(clusters is not None and self._model.state.kind.has_intensities)
        if clusters is None or not self.switch.isEnabled():
            self.put_away()
        elif self.switch.isChecked():
            self.panel.offer(clusters)
            self._ask()

    def _toggle(self, on: bool) -> None:
        self._window.show_beside_viewer(self.panel, on)
        if on:
            self.panel.setFocus()
            self._follow()
        else:
            self._forget()
            self.panel.say("")

    def _offer(self, menu: QMenu, cluster: Cluster) -> None:
        others = [other for other in self._model.clusters or () if other.id != cluster.id]
        if others and self.switch.isEnabled():
            submenu = basic.add_submenu(menu, "How it differs from")
            for other in others:
                chosen = partial(self._compare_clusters, cluster.id, other.id)
                basic.add_item(submenu, basic.menu_text(other.name), chosen, colour=other.color)

    def _compare_clusters(self, first: str, second: str) -> None:
        if (clusters := self._model.clusters) is not None:
            self.panel.offer(clusters, Side("cluster", first), Side("cluster", second))
            self.switch.setChecked(True)
            self.panel.asked.emit()

    def _question(self) -> Question | None:
        first, second, asked = self.panel.first.value, self.panel.second.value, dict(self._options)
        if first is None:
            return None
        if first.kind == "covariate":
            # A control that was chosen for another question may now be the covariate itself.
            for name in ("controls", "categories"):
                asked[name] = tuple(one for one in asked.get(name, ()) if one != first.name)
            asked["covariate"] = first.name
        else:
            asked |= {"between": (first.name, second.name), "clusters": first.kind == "cluster"}
        return Question(measure=self.panel.measure.value, **asked)

    def _ask(self) -> None:
        (study, state), question = mapped(self._model), self._question()
        self.panel.options.setEnabled(question is not None)
        # Labels and clusters do not enter a comparison along a covariate.
        groups = state if question and question.between else None
        asked = question, state.subjects, state.settings, state.named_regions, groups
        if asked == self._asked:
            return
        self._forget()
        self._asked = asked
        if question is None:
            self.panel.say("There is nothing to compare", _NOTHING)
            return
        results = study.results(state)

        def work() -> Iterator[tuple[Comparison, Picture, dict[str, Overlay]]]:
            if not results.template().is_registered(design(results, question).ids):
                found = comparison.preview(results, question)
                yield found, template_picture(found), layers(found)
            for found in comparison.compare_in_steps(results, question):
                yield found, template_picture(found), layers(found)

        self.panel.say("Measuring…", "The first comparison of a study takes longest.")
        self._model.tasks.run(
            _COMPARE,
            work,
            lambda result: self._take(results, *result),
            title="Comparing",
            priority=Priority.REQUESTED,
            on_error=lambda error: self._give_up(str(error)),
            on_cancel=self._stop,
        )

    def _take(
        self, results: Results, found: Comparison, picture: Picture, maps: dict[str, Overlay]
    ) -> None:
        is_first, self.found = self.panel.finding is None, found
        self.view.take(results, found, picture, maps)
        self.panel.show_comparison(found)
        if (finding := self.panel.finding) is not None:
            self._plot(finding)
            if is_first and finding.position is not None:
                self._model.go_to(finding.position)

    def _go_to(self, finding: Finding) -> None:
        self.view.show_template()
        self._plot(finding)
        if finding.position is not None:
            self._model.go_to(finding.position)

    def _plot(self, finding: Finding) -> None:
        assert self.found is not None
        found, model = self.found, self._model
        known = {one.name: one.color for one in (*model.state.labels, *(model.clusters or ()))}
        colours = [known[name] for name in found.design.levels if name in known]
        is_whole = len(colours) == len(found.design.levels)
        self.panel.plot.show_values(found, finding, colours if is_whole else ())
        where = finding.name if finding in found.regions else f"The peak's voxel ({finding.name})"
        self.panel.plotted.setText(f"{where} in each subject")

    def _give_up(self, why: str) -> None:
        self._forget()
        self.panel.say("These cannot be compared", why)

    def _stop(self) -> None:
        """What is known by now stays on show."""
        self._asked = ()
        if self.found is None:
            self.panel.say(*_CANCELLED)
        else:
            self.panel.summary.setText(". ".join(_CANCELLED))
            self.panel.summary.show()

    def _forget(self) -> None:
        self._model.tasks.cancel(_COMPARE)
        self.view.forget()
        self.found, self._asked = None, ()

    def _ask_for_options(self) -> None:
        state = mapped(self._model)[1]

        def take(question: Question) -> None:
            select(state, listed(question.subset))  # A slip in a condition is told in the dialog.
            names = "controls", "categories", "subset", "orders", "relative", "smoothing"
            self._options = {name: getattr(question, name) for name in names}
            self._ask()

        if (now := self._question()) is not None:
            OptionsDialog(self.panel, state, now, take).open()

    def _save(self, folder: Path) -> None:
        from atlasmith.analysis.compare.writer import PAGE, write_comparison

        if (found := self.found) is not None and found.finished:
            self._model.tasks.run(
                f"save {folder}",
                partial(
                    write_comparison,
                    mapped(self._model)[0].results(self._model.state),
                    found,
                    folder,
                ),
                lambda _: ExportedDialog(
                    self.panel, folder, "The comparison is saved", PAGE
                ).open(),
                title="Saving the comparison",
                priority=Priority.REQUESTED,
            )
