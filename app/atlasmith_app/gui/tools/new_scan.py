"""A scan that is dropped on the plot: placed, segmented and shown, but not added to the study."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from PyQt6.QtCore import pyqtSignal

from atlasmith.io.formats.dispatch import IMAGE_SUFFIXES, stem, suffix
from atlasmith.io.images import read_image
from atlasmith.render.scene import Overlay, Picture, Scene
from atlasmith_app.gui.dialogs.base import ask_file
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.tools.annotations import Pin
from atlasmith_app.gui.tools.surface import Strip, Surface
from atlasmith_app.gui.tools.walk import mapped
from atlasmith_app.gui.viewer.display import Display
from atlasmith_app.gui.widgets import basic

if TYPE_CHECKING:
    from atlasmith.analysis.new_scan.placement import Placement
    from atlasmith.analysis.new_scan.segmentation import Segmented

SCAN_FILES = "Scans (" + " ".join(f"*{end}" for end in IMAGE_SUFFIXES) + ");;All files (*)"
PROJECTION, DIFFERENCE, REGIONS = "Beside its projection", "Where it differs", "Its regions"

_PLACE, _SEGMENT = "place scan", "segment scan"
_LINKED = 5  # lines to the nearest subjects; more would hide the plot
_DEVIATIONS = 4.0  # the colours' limit, so that ordinary variation stays faint


class NewScanStrip(Strip):
    changed = pyqtSignal()
    """`placement` or `segmented` changed."""
    details_wanted = pyqtSignal()
    peers_wanted = pyqtSignal()

    def __init__(self, surface: Surface, display: Display) -> None:
        super().__init__("New scan")
        self._surface, self._model, self._display = surface, surface.model, display
        self.path = Path()
        self.placement: Placement | None = None
        self.segmented: Segmented | None = None
        self.quality = "standard"
        self.truth: Path | None = None
        self._scenes: dict[str, Scene] = {}
        self.name = basic.ElidedText("", "heading")
        self.summary = basic.text("", "note", wrap=True)
        self.warning = basic.text("", "warning", wrap=True)
        self.view = basic.Choice("What the viewer shows of the scan")
        self.details = basic.button("Details…", self.details_wanted.emit, "quiet")
        self.peers = basic.button("What is unusual here?", self.peers_wanted.emit, "quiet")
        self.fill(
            basic.row(self.name, self.view, self.details, spacing=2),
            basic.column(self.summary, self.warning, spacing=2, margins=(0, 0, 0, 2)),
            basic.row(None, self.peers),
        )
        self.view.activated.connect(self._show)
        self.closed.connect(self._finish)
        surface.plot.axes_changed.connect(self._annotate)

    @property
    def can_segment(self) -> bool:
        return self._model.has_regions

    def accepts(self, paths: list[Path]) -> bool:
        """One scan, which may be a header with its voxels. More are for the window to import."""
        is_one = len({(path.parent, stem(path)) for path in paths}) == 1
        is_mapped = self._model.map is not None and self._model.state.kind.has_intensities
        return is_mapped and is_one and all(map(suffix, paths))

    def ask(self) -> None:
        ask_file(self, "Place a new scan", SCAN_FILES, self.place)

    def place(self, path: Path) -> None:
        study, state = mapped(self._model)
        self.put_away()
        self.path, self.quality, self.truth = path, "standard", None
        self.switch.setChecked(True)
        self._describe()

        def work() -> tuple[Placement, dict[str, Scene]]:
            from atlasmith.analysis.new_scan.placement import place

            placement = place(study.results(state), path)
            return placement, _scenes(placement, "simulated " * state.simulated)

        self._model.tasks.run(
            _PLACE,
            work,
            lambda found: self._take_placement(*found),
            title=f"Placing {path.name}",
            priority=Priority.REQUESTED,
            on_failure=self.put_away,
            on_cancel=self.put_away,
        )

    def segment(self, quality: str, truth: Path | None, then_show: bool = True) -> None:
        (study, state), path = mapped(self._model), self.path

        def work() -> tuple[Segmented, Picture]:
            from atlasmith.analysis.new_scan.segmentation import segment

            found = segment(study.results(state), path, quality, truth)
            return found, Picture.of(found.id, read_image(path), found.segmentation)

        def take(result: tuple[Segmented, Picture]) -> None:
            self.segmented, picture = result
            self.quality, self.truth = quality, truth
            note = f"segmented from {self.segmented.source}"
            warning = self.segmented.warning or ""
            self._scenes[REGIONS] = Scene(picture.name, (picture,), note, warning=warning)
            self._describe()
            if then_show:
                self.view.choose(REGIONS)
                self._show()

        self._model.tasks.run(
            _SEGMENT, work, take, title=f"Segmenting {path.name}", priority=Priority.REQUESTED
        )

    def save(self, folder: Path) -> None:
        """Write what `atlasmith place` and `atlasmith segment` write."""
        study, path, truths = mapped(self._model)[0], self.path, [self.truth] if self.truth else []
        quality = self.quality if self.can_segment else None

        def work() -> str:
            from atlasmith.analysis.new_scan.placement import place_all
            from atlasmith.analysis.new_scan.segmentation import segment_all

            place_all(study.results(), path, folder)
            if quality is not None:
                segment_all(study.results(), path, folder, quality, truths)
            return f"Saved the results for {path.name} in {folder}"

        self._model.tasks.run(
            f"save {path}",
            work,
            self._model.notify,
            title=f"Saving the results for {path.name}",
            priority=Priority.REQUESTED,
        )

    def _take_placement(self, placement: Placement, scenes: dict[str, Scene]) -> None:
        self.placement, self._scenes = placement, scenes
        self._describe()
        self._show()
        if self.can_segment:
            self.segment("standard", None, then_show=False)

    def _describe(self) -> None:
        placement = self.placement
        self.name.setText(stem(self.path))
        self.view.offer((name, name) for name in self._scenes)
        self.view.setVisible(placement is not None)
        self.details.setVisible(placement is not None)
        self.peers.setVisible(placement is not None)
        self.summary.setText(summary(placement) if placement else "Finding its place…")
        outlier = placement.outlier if placement else None
        self.warning.setText(f"An outlier: {outlier}." if outlier else "")
        self.warning.setVisible(bool(outlier))
        self._annotate()
        self.changed.emit()

    def _show(self) -> None:
        if self.view.value == REGIONS and self._display.look.segmentation == "off":
            self._display.change(segmentation="filled")
        self._model.show_scene(self._scenes[self.view.value])

    def _annotate(self) -> None:
        surface, placement, cohort = self._surface, self.placement, self._model.map
        if placement is not None and cohort is not None:
            nearest = cohort.rows([neighbour.id for neighbour in placement.similar[:_LINKED]])
            point = surface.project(placement.coordinates, placement.eigenmap)
            links, caption = surface.points[nearest], placement.id
            if point is None:
                point, caption = links.mean(axis=0), f"nearest to {placement.id}"
            surface.annotations.pin = Pin(point, caption, list(links))
            surface.annotations.update()

    def _finish(self) -> None:
        self._model.tasks.cancel(_PLACE, _SEGMENT)
        if self._model.scene in self._scenes.values():
            self._model.show_scene(None)
        self.placement = self.segmented = self._surface.annotations.pin = None
        self._scenes = {}
        self._surface.annotations.update()


def summary(placement: Placement) -> str:
    return (
        f"{placement.cluster}, with {placement.confidence:.0%} confidence. Farther from the "
        f"manifold than {placement.percentile:.0f}% of the subjects."
    ) + "".join(f" Its {name} was estimated from the scan." for name in placement.estimated)


def _scenes(placement: Placement, simulated: str) -> dict[str, Scene]:
    scan = Picture.of(placement.id, placement.image)
    projection = Picture.of("projection", placement.projection)
    name = "Against similar subjects, in standard deviations"
    marked = replace(scan, overlay=Overlay.of(name, placement.difference, True, _DEVIATIONS))
    return {
        PROJECTION: Scene(
            placement.id, (scan, projection), f"and its {simulated}projection", compared=True
        ),
        DIFFERENCE: Scene(placement.id, (marked,), "where it differs"),
    }
