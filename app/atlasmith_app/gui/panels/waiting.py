"""What stands in the plot's place until the cohort is mapped."""

from __future__ import annotations

from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.widgets.basic import EmptyState, button, column, frame, row
from atlasmith_app.gui.widgets.progress_bar import ProgressBar


class Waiting(EmptyState):
    def __init__(self, model: Model) -> None:
        bar = ProgressBar(model.tasks, 260, "map")
        resume = button("Resume", model.results.resume, "primary")
        super().__init__(action=frame(column(bar, row(None, resume, None))))
        self._model, self._resume, self._stage = model, resume, ""
        bar.described.connect(self._take_stage)
        model.results.status_changed.connect(self._explain)

    def _take_stage(self, stage: str) -> None:
        self._stage = stage
        self._explain()

    def _explain(self) -> None:
        results = self._model.results
        self._resume.setVisible(results.stopped and results.problem is None)
        if results.problem is not None:
            self.say("The cohort could not be mapped", "The notice above says why, and what to do.")
        elif results.stopped:
            self.say("The map is not made yet", "Finished subjects are kept; it goes on from them.")
        else:
            advice = "Each subject is registered once. You can make labels meanwhile."
            self.say("Mapping the cohort", f"{advice}\n\n{self._stage}")
