"""Pictures of a mean shape, and of how shape models compare."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from atlasmith.shapes.points.meanshape import MeanShape
from atlasmith.shapes.segmentations.representations import ModelComparison

_BLUE, _ORANGE, _GREEN, _INK = "#0072b2", "#d55e00", "#009e73", "#1b1f24"
_MOST_DRAWN = 60  # More subjects' points merge into a smear.


def draw_mean_shape(shape: MeanShape, path: Path) -> None:
    """The subjects over their mean, and the first two modes; 3D shapes from three sides."""
    planes = [(0, 1)] if shape.mean.shape[1] == 2 else [(0, 1), (0, 2), (1, 2)]
    subjects = shape.aligned[:_MOST_DRAWN].reshape(-1, shape.mean.shape[1])
    panels = {
        f"Mean of {len(shape.names)} shapes": [
            ("subjects", subjects, "#9fb3c4", 3),
            ("mean", shape.mean, _INK, 12),
        ]
    }
    for mode, unit in enumerate(np.eye(min(len(shape.modes.variances), 2))):
        title = f"Mode {mode + 1}: {shape.modes.explained[mode]:.0%} of the variance"
        panels[title] = [
            ("\N{MINUS SIGN}2 SD", shape.shape(-2 * unit), _BLUE, 10),
            ("+2 SD", shape.shape(2 * unit), _ORANGE, 10),
        ]
    # Panels of one row share a scale, so each is as wide as what it shows.
    sides = np.ptp(subjects, axis=0) + 0.15 * np.ptp(subjects, axis=0).max()
    widths, height = sides[[x for x, _ in planes]], max(sides[y] for _, y in planes)
    inches = min(9 / widths.sum(), 3 / height)
    size = max(inches * widths.sum(), 4) + len(planes) + 1.2, (inches * height + 1) * len(panels)
    figure = Figure(figsize=size, layout="constrained")
    rows = figure.subfigures(len(panels), 1, squeeze=False)[:, 0]
    middle = (subjects.min(axis=0) + subjects.max(axis=0)) / 2
    for row, (title, layers) in zip(rows, panels.items(), strict=True):
        row.suptitle(title, x=0.01, ha="left", fontsize=11)
        plots = row.subplots(1, len(planes), squeeze=False, width_ratios=widths)[0]
        for plot, (x, y) in zip(plots, planes, strict=True):
            for name, points, colour, area in layers:
                plot.scatter(points[:, x], points[:, y], area, colour, linewidths=0, label=name)
            plot.set(xlabel="xyz"[x], ylabel="xyz"[y], aspect="equal")
            plot.set_xlim(middle[x] - sides[x] / 2, middle[x] + sides[x] / 2)
            plot.set_ylim(middle[y] - height / 2, middle[y] + height / 2)
            plot.spines[["top", "right"]].set_visible(False)
        plots[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=1.6)
    figure.savefig(path, dpi=110)


def draw_comparison(comparison: ModelComparison, path: Path) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    measures = {
        "compactness": "share of the variance",
        "generalisation": "Dice of a subject left out",
        "specificity": "Dice with the nearest subject",
    }
    styles = [(_INK, "o-"), (_ORANGE, "s--"), (_GREEN, "^:")]
    for plot, (measure, meaning) in zip(figure.subplots(1, 3), measures.items(), strict=True):
        for (name, quality), (colour, line) in zip(
            comparison.qualities.items(), styles, strict=True
        ):
            plot.plot(
                comparison.counts, getattr(quality, measure), line, c=colour, ms=4, label=name
            )
        plot.set(title=measure.capitalize(), xlabel="modes", ylabel=meaning)
        plot.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)
