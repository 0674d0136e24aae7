"""A cluster's covariate in small: bars, with the mean and one deviation either side under them."""

from __future__ import annotations

import functools

from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter, QPen

from atlasmith.pipeline.values import Clusters
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import Summary, summarise, values_of
from atlasmith_app.gui.widgets import theme
from atlasmith_app.gui.widgets.basic import write


def summaries(model: Model) -> dict[str, Summary]:
    """By cluster id; empty if there are no clusters or no covariates."""
    if model.clusters is None or model.covariate is None:
        return {}
    return _summaries(model.clusters, model.covariate)


@functools.lru_cache(maxsize=1)
def _summaries(clusters: Clusters, covariate: str) -> dict[str, Summary]:
    subjects = {subject.id: subject for subject in clusters[0].state.subjects}
    values = values_of(subjects, clusters.map.ids, covariate)
    groups = summarise(values, clusters.membership, len(clusters))
    return {cluster.id: group for cluster, group in zip(clusters, groups, strict=True)}


def draw_histogram(painter: QPainter, box: QRectF, summary: Summary, colour: str) -> None:
    """The values at both ends are written under it if the box is tall enough."""
    colours = theme.current()
    floor = box.bottom() - 6
    if box.height() > 50:
        floor -= 13
        painter.setFont(theme.font(10))
        half = QRectF(box.left(), box.bottom() - 12, box.width() / 2, 12)
        write(painter, half, summary.ends[0], colours.muted)
        half.moveRight(box.right())
        write(painter, half, summary.ends[1], colours.muted, Qt.AlignmentFlag.AlignRight)
    width, tallest = box.width() / len(summary.counts), max(int(summary.counts.max()), 1)
    painter.setPen(Qt.PenStyle.NoPen)
    for place, count in enumerate(summary.counts.tolist()):
        height = max((floor - box.top()) * count / tallest, 2 if count else 1)
        painter.setBrush(QColor(colour if count else colours.outline))
        bar = QRectF(box.left() + place * width, floor - height, width - 1, height)
        painter.drawRoundedRect(bar, 1, 1)
    if summary.mean is not None:
        left, middle, right = (
            QPointF(box.left() + box.width() * min(max(share, 0), 1), floor + 4)
            for share in (summary.mean + side * summary.deviation for side in (-1, 0, 1))
        )
        painter.setPen(QPen(QColor(colours.muted), 1.2))
        painter.drawLine(left, right)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(QColor(colours.text))
        painter.drawEllipse(middle, 2.3, 2.3)
