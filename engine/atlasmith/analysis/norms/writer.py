"""One subject against their peers as files: a page to print, a table and a map."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from atlasmith.analysis.norms.centiles import (
    MAP_LIMIT,
    MAP_THRESHOLD,
    RESEARCH_ONLY,
    USUAL,
    Centile,
    Centiles,
)
from atlasmith.core.files import PathLike, refuse_overwriting, write_text
from atlasmith.io.images import write_image
from atlasmith.io.tables import write_table
from atlasmith.render import pictures
from atlasmith.render.map_pictures import map_ramp, map_views
from atlasmith.render.pages import render_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAGE, TABLE, MAP = "centiles.html", "centiles.tsv", "departures.nii.gz"

_BAND, _PEERS, _SUBJECT = "#2b83e0", "#8a94a3", "#e0662b"
_LISTED, _LINES, _LINE = 12, 17, 105
"""Regions on the page; lines that they share with the warnings; letters in a line."""
_FARTHEST = 4.0  # Standard deviations at the ends of the table's bars.


def write_centiles(found: Centiles, folder: PathLike) -> Path:
    """Write the page, the table and the map on the scan's grid; return the page's path.

    A table or a map of an earlier run that this one lacks is removed.
    """
    page, table, map = (Path(folder, name) for name in (PAGE, TABLE, MAP))
    inputs = [*found.case.results.state.files, *found.case.subject.files.values()]
    refuse_overwriting([page, table, map], inputs)
    write_text(page, render_centiles(found))
    if found.regions:
        write_table(table, found.table())
    else:
        table.unlink(missing_ok=True)
    if found.map:
        write_image(found.on_scan(found.map.image), map)
    else:
        map.unlink(missing_ok=True)
    return page


def render_centiles(found: Centiles) -> str:
    """One self-contained page of HTML, which prints on one sheet of A4 or Letter."""
    at = found.position(found.regions[0].region.id) if found.regions else None
    values = found.map.image if found.map else None
    room = _LINES - sum(1 + len(warning) // _LINE for warning in found.warnings)
    return render_page(
        "centiles.html",
        state=found.case.results.state,
        found=found,
        research_only=RESEARCH_ONLY,
        largest=[(one, pictures.plot_url(curve_figure(found, one))) for one in found.largest],
        listed=[(one, _along_bar(one.z)) for one in found.regions[: min(_LISTED, max(room, 0))]],
        usual=[_along_bar(z) for z in special.ndtri(USUAL)],
        slices=map_views(found.image, values, MAP_THRESHOLD, MAP_LIMIT, at),
        ramp=map_ramp(MAP_THRESHOLD, MAP_LIMIT),
        limit=MAP_LIMIT,
    )


def curve_figure(found: Centiles, one: Centile, size: tuple[float, float] = (3.3, 2.15)) -> Figure:
    """A region's median, central 50% and 90% by age, with the peers and the subject."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes: Axes = figure.subplots()
    curve, (unit, per) = found.curve(one.region.id), found.unit
    ages, peer_ages, lines = curve.ages, curve.peer_ages, curve.quantiles
    if np.ptp(ages) > 0:
        axes.set_xlabel("age")
    else:
        ages, peer_ages = np.linspace(-1, 1, len(ages)), np.linspace(-0.9, 0.9, len(peer_ages))
        axes.set(xticks=[], xlabel="peers, in the table's order")
    for low, high in ((5, 95), (25, 75)):
        axes.fill_between(ages, lines[low] / per, lines[high] / per, color=_BAND, alpha=0.17, lw=0)
    axes.plot(ages, lines[50] / per, color=_BAND, linewidth=1.5)
    dot = float(np.clip(900 / len(peer_ages), 2, 11))
    axes.scatter(peer_ages, curve.peer_volumes / per, dot, _PEERS, linewidths=0)
    axes.plot(curve.age, curve.volume / per, "D", ms=8, color=_SUBJECT, mec="white")
    axes.set_ylabel(unit)
    axes.margins(x=0.04, y=0.08)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _along_bar(z: float) -> float:
    """In percent of a bar's length."""
    return round(50 + 50 * float(np.clip(z / _FARTHEST, -1, 1)), 1)
