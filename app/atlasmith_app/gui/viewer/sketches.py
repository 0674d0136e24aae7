"""Small pictures of subjects and atlases, for the plot and the cards. Always radiological."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from PyQt6.QtCore import QObject, QRectF, QSizeF, Qt, pyqtSignal
from PyQt6.QtGui import QColor, QImage, QPainter, QPainterPath, QPixmap, QPixmapCache

from atlasmith.cohort.kinds import Kind
from atlasmith.core.errors import AtlasmithError
from atlasmith.core.image import Image
from atlasmith.io.regions import Region
from atlasmith.pipeline.values import Atlas, CohortMap
from atlasmith.render.planes import planes_for, sample
from atlasmith.render.scene import Look, Overlay, Picture
from atlasmith.render.slices import colour_slice
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.viewer.display import to_qimage
from atlasmith_app.gui.viewer.sources import brain_window

_SIDE = 256  # pixels: sharp on the tallest card
_KEPT = 400  # sketches, at most 100 MB


class Sketches(QObject):
    """Subjects' pictures, made off the interface thread when they are first wanted."""

    arrived = pyqtSignal(str)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._model = model
        self._made: dict[str, QImage] = {}
        model.map_changed.connect(self._made.clear)

    def get(self, subject: str) -> QImage | None:
        return self._made.get(subject)

    def request(self, purpose: str, subjects: Sequence[str]) -> None:
        """Make the missing pictures, in place of those last asked for to the same purpose."""
        study, clusters = self._model.study, self._model.clusters
        missing = [id for id in subjects if id not in self._made]
        if study is None or not clusters or not missing:
            self._model.tasks.cancel(purpose)
            return
        state, cohort = clusters[0].state, clusters.map

        def work() -> Iterator[tuple[str, QImage]]:
            for id in missing:
                try:
                    regions = state.kind.is_regions
                    drawn = study.subject_view(id, state=state).segmentation if regions else None
                    yield id, sketch(drawn or study.subject_slice(id, state), state.regions)
                except AtlasmithError:
                    yield id, QImage()  # the viewer says what is wrong, once it is clicked

        self._model.tasks.run(purpose, work, lambda made: self._keep(cohort, *made))

    def _keep(self, cohort: CohortMap, subject: str, picture: QImage) -> None:
        if self._model.map is cohort:
            self._made[subject] = picture
            if len(self._made) > _KEPT:
                del self._made[next(iter(self._made))]
            self.arrived.emit(subject)


def sketch_atlas(atlas: Atlas, kind: Kind, regions: Sequence[Region]) -> QImage:
    drawn = atlas.segmentation if kind.is_regions else None
    return sketch(drawn or atlas.around_brain, regions)


def sketch_frequency(frequency: Atlas, driving: Atlas) -> QImage:
    """A mask's frequency in colour, over the anatomy."""
    overlay = Overlay.of("", frequency.image, limit=float(frequency.image.data.max()))
    return sketch(driving.around_brain, overlay=overlay)


def sketch(image: Image, regions: Sequence[Region] = (), overlay: Overlay | None = None) -> QImage:
    """A 2D image, or the axial slice of a volume just above its middle, with square pixels."""
    grid = image.grid
    above = 0.04 * np.ptp(grid.corners, axis=0) * [0, 0, 1]
    lattice = planes_for(grid)[0].cut(grid, grid.centre + above)
    values = np.nan_to_num(sample(image, lattice))
    plane = type(image)(values, lattice.affine)
    drawn = Picture.of("", plane, None, overlay, brain_window(image) if values.min() < 0 else None)
    ground, ids = colour_slice([drawn], lattice, Look(regions={one.id: one for one in regions}))
    pixels = ground if ids is None else np.where(ids, ids, ground)
    picture, (rows, columns) = to_qimage(pixels), pixels.shape
    size = QSizeF(columns * lattice.spacing[1], rows * lattice.spacing[0])
    size.scale(_SIDE, _SIDE, Qt.AspectRatioMode.KeepAspectRatio)
    return picture.scaled(size.toSize(), transformMode=Qt.TransformationMode.SmoothTransformation)


def draw_sketch(painter: QPainter, box: QRectF, picture: QImage | None, radius: float = 6) -> None:
    """A black tile with round corners, and the picture, if there is one, fitted into it."""
    tile = QPainterPath()
    tile.addRoundedRect(box, radius, radius)
    painter.fillPath(tile, QColor("black"))
    if picture is None or picture.isNull():
        return
    inset, fit = radius / 3, Qt.AspectRatioMode.KeepAspectRatio
    target = QRectF(box)
    target.setSize(QSizeF(picture.size()).scaled(box.size() - QSizeF(2 * inset, 2 * inset), fit))
    target.moveCenter(box.center())
    density = painter.deviceTransform().m11()
    if target.width() * density < picture.width() and density > 0:
        # Painting shrinks by sampling, which would make the cortex sparkle.
        size = (target.size() * max(density, 2)).toSize()
        key = f"sketch {picture.cacheKey()} {size.width()}"
        if (small := QPixmapCache.find(key)) is None:
            smooth = Qt.TransformationMode.SmoothTransformation
            QPixmapCache.insert(key, small := QPixmap.fromImage(picture.scaled(size, fit, smooth)))
        picture = small.toImage()
    painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
    painter.drawImage(target, picture)
