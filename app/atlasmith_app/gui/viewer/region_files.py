"""Region names and surfaces, to and from files."""

from __future__ import annotations

from pathlib import Path

from PyQt6.QtCore import QObject
from PyQt6.QtGui import QAction

from atlasmith.io.regions import read_regions, write_regions
from atlasmith.render.scene import Picture
from atlasmith.study import edits
from atlasmith_app.gui.dialogs.base import ask_file, ask_folder, ask_save
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.tasks import Priority
from atlasmith_app.gui.model.wording import count_of
from atlasmith_app.gui.viewer.views import Views

_TABLES = (
    "BIDS table (*.tsv);;ITK-SNAP labels (*.label);;FreeSurfer colour table (*.txt);;"
    "Slicer colour table (*.ctbl)"
)
_ANY_TABLE = "Region tables (*.tsv *.csv *.xlsx *.label *.txt *.ctbl);;All files (*)"


class RegionFiles(QObject):
    """Menu items that act on the regions of the first picture on show."""

    def __init__(self, model: Model, views: Views) -> None:
        super().__init__(views)
        self._model, self._views = model, views
        read = QAction("&Import region names…", self)
        write = QAction("&Export region names…", self)
        surfaces = QAction("Save re&gion surfaces…", self)
        self.actions = [read, write, surfaces]
        read.triggered.connect(lambda: ask_file(views, "Region names", _ANY_TABLE, self._read))
        write.triggered.connect(
            lambda: ask_save(views, "Region names", _TABLES, "regions", self._write)
        )
        surfaces.triggered.connect(lambda: ask_folder(views, "Save surfaces in", self._mesh))

    def follow_scene(self) -> None:
        picture = self._picture
        _, write, surfaces = self.actions
        write.setEnabled(picture is not None)
        surfaces.setEnabled(picture is not None and picture.image.ndim == 3)

    @property
    def _picture(self) -> Picture | None:
        scene = self._views.scene
        return scene.pictures[0] if scene and scene.pictures[0].regions else None

    def _read(self, path: Path) -> None:
        self._model.tasks.run(
            "read regions",
            lambda: read_regions(path),
            lambda regions: self._model.edit("Name the regions", edits.name_regions, regions),
        )

    def _write(self, path: Path) -> None:
        if (picture := self._picture) is not None:
            regions = list(map(self._views.display.look.region, picture.regions))
            self._model.save_file(path, lambda: write_regions(regions, path))

    def _mesh(self, folder: Path) -> None:
        picture, look = self._picture, self._views.display.look
        if picture is None or (segmentation := picture.segmentation) is None:
            return
        regions = [look.region(id) for id in picture.regions if id not in look.hidden]

        def work() -> str:
            from atlasmith.io.meshes import write_surfaces

            count = count_of(len(write_surfaces(segmentation, regions, folder)), "surface")
            return f"Saved {count} of {picture.name} in {folder}, in RAS millimetres"

        self._model.tasks.run(
            f"save {folder}",
            work,
            self._model.notify,
            title="Saving surfaces",
            priority=Priority.REQUESTED,
        )
