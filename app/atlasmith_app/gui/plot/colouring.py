"""What the plot's colours can stand for, and each subject's colour."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyqtgraph as pg

from atlasmith.core.grid import Array
from atlasmith.pipeline.values import Clusters
from atlasmith.study.edits import PALETTE
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.model.wording import as_numbers, values_of, written
from atlasmith_app.gui.widgets import theme

Meaning = tuple[str, str]
"""A source, with a name if the source is `covariate`."""

BY_CLUSTER: Meaning = ("cluster", "")
_SHADES = 64  # looks continuous, and each shade's dot is drawn only once
_MOST_CATEGORIES = 10  # more colours cannot be told apart


@dataclass(frozen=True, eq=False)
class Colouring:
    """Each subject's colour, with the legend's entries or the colour bar's ramp and ends."""

    title: str
    colours: Sequence[str]
    entries: Sequence[tuple[str, str]] = ()
    ramp: Sequence[str] = ()
    ends: tuple[str, str] = ("", "")


def meanings(model: Model) -> list[tuple[str, Meaning]]:
    fixed = ("Cluster", "Label", "Confidence", "Atlas weight")
    return [
        *((caption, (caption.lower(), "")) for caption in fixed),
        *((name, ("covariate", name)) for name in model.state.covariates),
    ]


def colour_subjects(model: Model, clusters: Clusters, meaning: Meaning) -> Colouring:
    source, name = meaning
    ids = clusters.map.ids
    if source == "cluster":
        colours = [cluster.color for cluster in clusters]
        entries = [(cluster.name, cluster.color) for cluster in clusters]
        return Colouring("", [colours[n] for n in clusters.membership.tolist()], entries)
    if source == "label":
        given = [model.state.assignments.get(id) for id in ids]
        styles = {label.name: label.color for label in model.state.labels}
        return _by_category("", given, styles, "No label")
    if source == "confidence":
        return _by_number("Confidence", clusters.confidence, percent=True)
    if source == "atlas weight":
        weights = model.results.weights()
        return _by_number("Weight", np.where(weights > 0, weights, np.nan), True, "Not in an atlas")
    values = values_of(model.subjects, ids, name)
    numbers = as_numbers(values)
    if numbers is not None and len(np.unique(numbers[np.isfinite(numbers)])) > 2:
        return _by_number(name, numbers)
    words = [written(value) or None for value in values]
    tally = Counter(filter(None, words))
    common = sorted(word for word, _ in tally.most_common(_MOST_CATEGORIES))
    rest = "Other or missing" if len(tally) > len(common) else "Missing"
    return _by_category(name, words, dict(zip(common, PALETTE, strict=False)), rest)


def _by_category(
    title: str, values: Sequence[str | None], styles: Mapping[str, str], rest: str
) -> Colouring:
    grey = theme.current().faint
    colours = [styles.get(value or "", grey) for value in values]
    others = [(rest, grey)] if any(value not in styles for value in values) else []
    return Colouring(title, colours, [*styles.items(), *others])


def _by_number(
    title: str, numbers: Array, percent: bool = False, rest: str = "Missing"
) -> Colouring:
    ramp, grey = _ramp(theme.current().name), theme.current().outline
    known = np.isfinite(numbers)
    low, high = (
        (float(numbers[known].min()), float(numbers[known].max())) if known.any() else (0, 1)
    )
    shades = np.rint((np.where(known, numbers, low) - low) / ((high - low) or 1) * (_SHADES - 1))
    palette = [*ramp, grey]
    colours = [palette[n] for n in np.where(known, shades, _SHADES).astype(int).tolist()]
    first, last = (f"{100 * end:.3g}%" if percent else written(end) for end in (low, high))
    return Colouring(title, colours, [] if known.all() else [(rest, grey)], ramp, (first, last))


@functools.cache
def _ramp(theme_name: str) -> tuple[str, ...]:
    """Viridis, without the end that would sink into the background."""
    stops = np.linspace(*((0.15, 1.0) if theme_name == "dark" else (0.0, 0.93)), _SHADES)
    return tuple(colour.name() for colour in pg.colormap.get("viridis").map(stops, mode="qcolor"))
