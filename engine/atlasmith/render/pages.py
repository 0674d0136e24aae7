"""Filling the templates of HTML pages, and how numbers are written on them."""

from __future__ import annotations

import math
from importlib import resources
from typing import Any

from atlasmith.core.version import __version__


def render_page(template: str, **values: Any) -> str:
    """A template among the resources, filled in. Whatever users named is escaped."""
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
    return environment.get_template(template).render(version=__version__, **values)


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
