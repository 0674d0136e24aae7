"""Shows synthesized brains in the viewer: at once while they change, and sharp when they rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from PyQt6.QtCore import QObject, pyqtSignal

from atlasmith.analysis.synthesis.synthesizer import Mixture, Synthesizer
from atlasmith.core.grid import Array
from atlasmith.pipeline.results import Results
from atlasmith.render.planes import TIE_BREAK
from atlasmith.render.scene import Levels, Picture, Scene
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import count_of
from atlasmith_app.gui.viewer.display import Display
from atlasmith_app.gui.widgets.basic import timer

Choose = Callable[[Synthesizer], Mixture]

_FRAME, _REFINE = "morph", "refine brain"
_STILL_MS = 200  # a drag that rests this long gets the whole brain, not only slices


class Brains:
    """The brains of one map, all in the same grey levels. For worker threads."""

    def __init__(self, results: Results, contrast: str | None) -> None:
        self._results, self.contrast = results, contrast
        self._synthesizer: Synthesizer | None = None
        self._levels: Levels | None = None

    @property
    def synthesizer(self) -> Synthesizer:
        if self._synthesizer is None:
            self._synthesizer = Synthesizer(self._results).in_contrast(self.contrast)
        return self._synthesizer

    def morph(self, mixture: Mixture, through: Array | None = None) -> Picture:
        """The whole brain; or, several times quicker, only the slices `through` a point."""
        if through is None or self._levels is None or self.synthesizer.map.ndim == 2:
            picture = Picture.of(mixture.name, self.synthesizer.morph(mixture), levels=self._levels)
            self._levels = picture.levels
            return picture
        image = self.synthesizer.morph(mixture, through + TIE_BREAK)
        return replace(Picture.of(mixture.name, image, levels=self._levels), whole=False)

    def refine(self, mixture: Mixture, skull: bool) -> Iterator[tuple[Picture, str]]:
        """The brain after each round, with a word for that round."""
        for atlas in self.synthesizer.refine(mixture):
            if atlas.round:
                stage = "refined" if atlas.finished else f"round {atlas.round} of {atlas.rounds}"
                regions = atlas.segmentation
                is_scan = self._results.state.kind.has_intensities
                image = atlas.image if is_scan else regions or atlas.image
                picture = Picture.of(mixture.name, image, regions, None, self._levels, atlas.mask)
                yield picture if skull else picture.stripped, stage


class Walk(QObject):
    """One frame is made at a time, and always of the newest choice, so a fast drag still moves."""

    arrived = pyqtSignal(object)
    """The `Mixture` that has just come on show."""
    interrupted = pyqtSignal()
    """The user has turned the viewer to something else, or a frame has failed."""

    def __init__(self, model: Model, display: Display, parent: QObject) -> None:
        super().__init__(parent)
        self._model, self._display = model, display
        self._title = ""
        self._still = timer(self, _STILL_MS, self._make_whole, once=True)
        self._brains: Brains | None = None
        self._waiting: tuple[Choose, str, bool] | None = None
        self._scene: Scene | None = None
        self.busy = False
        self.mixture: Mixture | None = None
        model.map_changed.connect(self._forget)
        model.scene_changed.connect(self._give_way)
        model.contrasts.chosen.connect(self._follow_contrast)

    @property
    def brains(self) -> Brains:
        """They are kept until the map or the contrast on show changes."""
        results, shown = self._model.mapped, self._model.contrasts.shown
        contrast = shown if shown in results.state.contrasts[1:] else None
        if self._brains is None or self._brains.contrast != contrast:
            self._brains = Brains(results, contrast)
        return self._brains

    def go(self, choose: Choose, title: str = "", rest: bool = False) -> None:
        """Show a brain, under its own name or a `title`, and refine it if it is to `rest`."""
        self._still.stop()
        self._model.tasks.cancel(_REFINE)
        self._waiting = choose, title, rest
        if not self.busy:
            self._next_frame()

    def leave(self) -> None:
        """Stop, and give the viewer back."""
        shown = self._scene
        self._stop()
        if shown is not None and shown is self._model.scene:
            self._model.show_scene(None)

    def save(
        self,
        choose: Callable[[Synthesizer], Sequence[Mixture]],
        path: Path,
        refine: bool = False,
        columns: int | None = None,
    ) -> None:
        brains = self.brains

        def work() -> None:
            from atlasmith.analysis.synthesis.writer import write_brains

            write_brains(brains.synthesizer, choose(brains.synthesizer), path, refine, columns)

        self._model.save_file(path, work, f"Saving {path.name}")

    def _next_frame(self) -> None:
        assert self._waiting is not None
        (choose, title, rest), self._waiting = self._waiting, None
        brains, self.busy = self.brains, True
        through = None if rest else self._display.cursor

        def work() -> tuple[Mixture, Picture]:
            mixture = choose(brains.synthesizer)
            return mixture, brains.morph(mixture, through)

        def take(frame: tuple[Mixture, Picture]) -> None:
            mixture, self.busy = frame[0], False
            if self._waiting is not None:
                self._next_frame()
            elif rest:
                self._model.tasks.run(
                    _REFINE,
                    lambda: brains.refine(mixture, self._display.look.skull),
                    lambda round: self._show(title, mixture, *round),
                    title="Refining the brain",
                )
            elif not frame[1].whole:
                self._still.start()
            self._show(title, *frame, "preview")
            self.arrived.emit(mixture)

        self._model.tasks.run(_FRAME, work, take, on_failure=self._stop)

    def _make_whole(self) -> None:
        brains, mixture, title = self.brains, self.mixture, self._title
        assert mixture is not None
        self._model.tasks.run(
            _REFINE,
            lambda: brains.morph(mixture),
            lambda picture: self._show(title, mixture, picture, "preview"),
        )

    def _show(self, title: str, mixture: Mixture, picture: Picture, stage: str) -> None:
        source = count_of(len(mixture.weights), self._model.simulated + "subject")
        note = f"synthesized from {source} · {stage}"
        self.mixture, self._title = mixture, title
        title, warning = title or mixture.name, mixture.warning or ""
        self._scene = Scene(title, (picture,), note, warning=warning, follows_contrast=True)
        self._model.show_scene(self._scene)

    def _stop(self) -> None:
        self._still.stop()
        self._model.tasks.cancel(_FRAME, _REFINE)
        self._waiting, self._scene, self.busy = None, None, False
        self.interrupted.emit()

    def _follow_contrast(self) -> None:
        if self._scene is not None and (mixture := self.mixture) is not None and not self._waiting:
            self.go(lambda _: mixture, self._title, rest=True)

    def _give_way(self) -> None:
        if self._scene is not None and self._model.scene is not self._scene:
            self._stop()

    def _forget(self) -> None:
        self.leave()
        self._brains = self.mixture = None
