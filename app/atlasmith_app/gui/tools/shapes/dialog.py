"""A cluster's shapes over their mean, the annealing as it runs, and the modes of variation."""

from __future__ import annotations

from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
from PyQt6.QtCore import QSignalBlocker, pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QWidget

from atlasmith.analysis.shapes import writer as shape_files
from atlasmith.analysis.shapes.clusters import (
    axis_letters,
    cluster_model,
    cluster_regions,
    cluster_shape,
)
from atlasmith.core.errors import AtlasmithError
from atlasmith.core.grid import Array
from atlasmith.core.outputs import About, claiming
from atlasmith.io.regions import complete_regions
from atlasmith.pipeline.values import Cluster
from atlasmith.shapes.points.annealing import AnnealingStep
from atlasmith.shapes.points.meanshape import MeanShape
from atlasmith.shapes.segmentations.labelmodel import LabelModel
from atlasmith_app.gui.dialogs.base import Dialog
from atlasmith_app.gui.dialogs.saving import ask_to_save_into
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import count_of
from atlasmith_app.gui.tools.shapes.cloud import Cloud
from atlasmith_app.gui.tools.shapes.sections import Sections
from atlasmith_app.gui.widgets import basic
from atlasmith_app.gui.widgets.basic import Choice, ElidedText, button, column, frame, row, text
from atlasmith_app.gui.widgets.regions_offer import RegionsOffer

_WORK, _REGIONS = "cluster shapes", "cluster regions"
_LABEL_SPACE = "label space"
_FRAME_MS = 60  # slow enough to watch the centres part
_LEGEND = (
    "In colour, the shape at the sliders; the mean stays as a thin line when you leave it. "
    "The subjects are in grey."
)
MOST_MODES = 10  # later modes hold too little variance to see
_STEPS, _REACH = 10, 3
"""Steps in a standard deviation, and standard deviations to either side."""


class ShapeDialog(Dialog):
    def __init__(self, parent: QWidget, model: Model) -> None:
        super().__init__(parent, "Mean shape", _LEGEND)
        self._model = model
        self.outcome: MeanShape | LabelModel | None = None
        self._cluster: Cluster | None = None
        self._due: deque[AnnealingStep | MeanShape] = deque()
        self._timer = basic.timer(self, _FRAME_MS, self._play)

        self.clusters, self.regions = Choice("Cluster"), Choice("Region")
        self.with_subjects = QCheckBox("Show the subjects")
        self.with_subjects.setChecked(True)
        self.waiting, self.cloud, self.sections = basic.EmptyState(), Cloud(), Sections()
        self.modes, self.status = ModeSliders(), ElidedText("", "muted")
        self._views = basic.pages(self.waiting, self.cloud, self.sections)
        self.waiting.setMinimumSize(420, 300)
        self.body.addLayout(row(self.clusters, self.regions, None, self.with_subjects))
        self.body.addWidget(RegionsOffer(self, model))
        well = frame(column(self._views, margins=1), "well")
        self.body.addLayout(row(column(well, self.status), self.modes, spacing=16), 1)
        self.again = self.add_button("Run Again", self._start)
        self.save = self.add_button("Save…", self._ask_where)
        self.add_button("Close", self.reject)
        self.resize(1000, 660)

        self.regions.setVisible(model.state.kind.has_voxels)
        self.clusters.activated.connect(lambda: self.show_cluster(self.clusters.value))
        self.regions.activated.connect(self._start)
        self.with_subjects.toggled.connect(self._draw)
        self.modes.moved.connect(self._draw)
        self.finished.connect(self._stop)
        model.theme_changed.connect(self._draw)
        model.selection_changed.connect(self._mark)
        model.clusters_changed.connect(self._follow_clusters)
        model.study_changed.connect(self.reject)

    def show_cluster(self, id: str | None) -> None:
        """Turn to a cluster; with None, stay on the one that is chosen."""
        self.clusters.offer((cluster.name, cluster.id) for cluster in self._model.clusters or ())
        self.clusters.choose(id)
        before, self._cluster = self._cluster, self._model.cluster(self.clusters.value)
        study, cluster = self._model.study, self._cluster
        if study is None or cluster is None:
            self.reject()
        elif before is not None and before.source is cluster.source:
            self._draw()
        elif not cluster.state.kind.has_voxels:
            self._start()
        else:
            self._wait("Reading the regions…")
            results = study.results(cluster.state)
            self._model.tasks.run(
                _REGIONS,
                lambda: (cluster_regions(results, cluster), axis_letters(results, cluster)),
                lambda found: self._offer_regions(*found),
                on_error=self._fail,
            )

    def _follow_clusters(self) -> None:
        if self.isVisible():
            self.show_cluster(None)

    def _offer_regions(self, ids: list[int], letters: str) -> None:
        self.cloud.letters = letters
        named = complete_regions(ids, self._model.state.named_regions)
        first: tuple[str, str | None] = ("Choose a region…", None)
        if self._model.state.kind.is_regions:
            first = ("All regions, in label space", _LABEL_SPACE)
        self.regions.offer([first, *((region.name, region.id) for region in named)])
        self._start()

    def _start(self) -> None:
        study, cluster, region = self._model.study, self._cluster, self.regions.value
        if study is None or cluster is None:
            return
        if region is None and cluster.state.kind.has_voxels:
            self._wait("Choose a region", "Its outlines in this cluster are matched and averaged.")
            return
        self._wait("Aligning the shapes…")
        run = partial(
            self._model.tasks.run,
            _WORK,
            title=f"Mean shape of {cluster.name}",
            on_error=self._fail,
            on_cancel=self._stopped,
        )
        if region == _LABEL_SPACE:
            run(partial(cluster_model, study.results(cluster.state), cluster), self._show_model)
        else:
            watch = self._due.append
            run(partial(cluster_shape, study.results(cluster.state), cluster, region, watch), watch)
            self._timer.start()

    def _stop(self) -> None:
        self._timer.stop()
        # Work that is being stopped may still report; it then fills a queue that nobody reads.
        self._due = deque()
        self._model.tasks.cancel(_WORK, _REGIONS)

    def _wait(self, title: str, detail: str = "") -> None:
        self._stop()
        self.outcome = None
        self.waiting.say(title, detail)
        self._views.setCurrentWidget(self.waiting)
        self.cloud.clear()
        self.modes.offer(None)
        self.status.setText("")
        self.again.setEnabled(False)
        self.save.setEnabled(False)

    def _stopped(self) -> None:
        self._wait("Stopped")
        self.again.setEnabled(True)

    def _fail(self, error: Exception) -> None:
        self._wait(
            "There is no mean shape", str(error) if isinstance(error, AtlasmithError) else ""
        )

    def _play(self) -> None:
        """Show the next temperature. Small cohorts anneal faster than the eye can follow."""
        if not self._due:
            return
        news = self._due.popleft()
        self._views.setCurrentWidget(self.cloud)
        if isinstance(news, AnnealingStep):
            self.cloud.show_annealing(news.mean, news.sets)
            self.status.setText(
                f"Annealing: step {news.step} of {news.steps}, temperature {news.temperature:.2g}"
            )
            return
        self._timer.stop()
        self.cloud.show_mean(news.mean, news.aligned)
        hint = " Drag to turn, scroll to zoom." if news.mean.shape[1] == 3 else ""
        self._finish(
            news, f"{len(news.mean)} centres on {count_of(len(news.names), 'shape')}.{hint}"
        )
        self._mark()

    def _show_model(self, model: LabelModel) -> None:
        named = complete_regions(model.regions, self._model.state.named_regions)
        self.sections.show_model(model, {region.id: region.color for region in named})
        self._views.setCurrentWidget(self.sections)
        hint = " Scroll to step through the slices." if model.grid.ndim == 3 else ""
        count = count_of(len(model.modes.weights), "segmentation")
        self._finish(model, f"{count}, linearly aligned.{hint}")

    def _finish(self, outcome: MeanShape | LabelModel, status: str) -> None:
        self.outcome = outcome
        self.modes.offer(outcome.modes.explained)
        self.status.setText(status)
        self.again.setEnabled(True)
        self.save.setEnabled(True)

    def _draw(self) -> None:
        self.cloud.with_subjects = self.with_subjects.isChecked()
        if self._cluster is not None:
            self.cloud.colour = self._cluster.color
        if isinstance(self.outcome, MeanShape):
            self.cloud.show_shape(self.outcome.shape(self.modes.scores))
        elif self.outcome is not None:
            self.sections.show_shape(self.modes.scores, self.with_subjects.isChecked())
        self.cloud.update()

    def _mark(self) -> None:
        """The subjects that are selected in the main window stand out."""
        if isinstance(self.outcome, MeanShape):
            chosen = set(self._model.selection)
            self.cloud.mark([row for row, id in enumerate(self.outcome.names) if id in chosen])

    def _ask_where(self) -> None:
        outcome, cluster, study = self.outcome, self._cluster, self._model.study
        if outcome is None or cluster is None or study is None:
            return
        identity = str(study.folder), cluster.members, self.regions.value
        about = About(f"a mean shape of {cluster.name}", identity, cluster.members)

        def write(folder: Path, overwrite: bool) -> None:
            if isinstance(outcome, MeanShape):
                with claiming(folder, {shape_files.MEAN_SHAPE[0]: about}, overwrite):
                    shape_files.write_mean_shape(outcome, folder)
            else:
                shape_files.save_label_model(outcome, cluster.members, folder, about, overwrite)

        ask_to_save_into(self, self._model, "Saving the shapes", write)


class ModeSliders(QWidget):
    moved = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        reach, modes = _REACH * _STEPS, range(1, MOST_MODES + 1)
        self.sliders = [basic.slider(f"Mode {n}", -reach, reach, self._follow) for n in modes]
        self._captions = [text() for _ in self.sliders]
        self._values = [text("", "muted") for _ in self.sliders]
        self._rows = []
        self._count = 0
        for mode, slider in enumerate(self.sliders):
            slider.setPageStep(_STEPS)
            heading = row(self._captions[mode], None, self._values[mode])
            self._rows.append(frame(column(heading, slider, spacing=0)))
        self._note = text("", "note", wrap=True)
        self.reset = button("Back to the Mean", self._reset)
        scroll = basic.scrolling(
            column(self._note, *self._rows, None, spacing=8, margins=(0, 0, 6, 0))
        )
        self.setLayout(column(text("Modes of variation", "heading"), scroll, self.reset))
        self.setFixedWidth(236)
        self.offer(None)

    @property
    def scores(self) -> Array:
        """In standard deviations."""
        return np.array([slider.value() / _STEPS for slider in self.sliders[: self._count]])

    def offer(self, explained: Array | None) -> None:
        """Show a slider for each of these shares of the variance; None while there are none yet."""
        shares = np.zeros(0) if explained is None else explained[:MOST_MODES]
        self._count = len(shares)
        for mode, share in enumerate(shares):
            self._captions[mode].setText(f"Mode {mode + 1} · {share:.0%}")
            self.sliders[mode].setToolTip(f"This mode holds {share:.1%} of the variance.")
        for mode, part in enumerate(self._rows):
            part.setVisible(mode < self._count)
        waiting = "They appear when the mean is finished."
        self._note.setText(waiting if explained is None else "These shapes do not differ.")
        self._note.setVisible(not self._count)
        self._reset()

    def _reset(self) -> None:
        for slider in self.sliders:
            with QSignalBlocker(slider):
                slider.setValue(0)
        self._follow()

    def _follow(self) -> None:
        for label, score in zip(self._values, self.scores, strict=False):
            label.setText(f"{score:+.1f} SD".replace("-", "\N{MINUS SIGN}") if score else "0 SD")
        self.reset.setEnabled(bool(self.scores.any()))
        self.moved.emit()
