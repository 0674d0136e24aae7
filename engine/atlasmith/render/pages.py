"""Filling the templates of HTML pages, and how numbers and pictures are put on them."""

from __future__ import annotations

import base64
import functools
import io
import math
import warnings
from importlib import resources
from typing import Any

import numpy as np
from PIL import Image as Bitmap

from atlasmith.core.grid import Array
from atlasmith.core.version import __version__


def render_page(template: str, **values: Any) -> str:
    """A template among the resources, filled in. Whatever users named is escaped."""
    return _environment().get_template(template).render(version=__version__, **values)


@functools.cache
def _environment() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(
            lambda name: resources.files("atlasmith_resources").joinpath(name).read_text("utf-8")
        ),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"figure": rounded, "p_value": _p_value, "share": _share}
    return environment


def rounded(value: float | None, digits: int = 3) -> str:
    """A number to a few significant digits, without an exponent where one can be avoided."""
    if value is None or not math.isfinite(value):
        return "\u2013"
    text = f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return text.replace("-", "\u2212")


def _share(value: float) -> str:
    return f"{value:.2f}".replace("-", "\u2212") if math.isfinite(value) else "\u2013"


def _p_value(value: float) -> str:
    return "< 0.0001" if value < 1e-4 else rounded(value, 2)


def picture_url(pixels: Array) -> str:
    buffer = io.BytesIO()
    picture = Bitmap.fromarray(np.rint(pixels).astype(np.uint8))
    (picture.quantize(255) if pixels.ndim == 3 else picture).save(buffer, "PNG")
    return _png_url(buffer)


def plot_url(figure: Any) -> str:
    """A matplotlib figure as a data URL."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # at glyphs that its font lacks
        figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return _png_url(buffer)


def _png_url(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
