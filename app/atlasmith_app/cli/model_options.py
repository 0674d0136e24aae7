"""The options of the commands that fit a linear model."""

from __future__ import annotations

from typing import Annotated

import typer

from atlasmith.core.errors import InputError

Controls = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="A covariate to control for; may be repeated."),
]
Conditions = Annotated[
    list[str] | None,
    typer.Option(
        metavar="CONDITION",
        help="Only subjects with, say, age=60..80, sex=F or 'CDR>0'. A range includes both "
        "ends, unlike a range of `labels seed`, which leaves out the upper one.",
    ),
]
Orders = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=A,B,C", help="A text covariate's values, lowest first."),
]
Categories = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="A covariate whose numbers are codes, such as sites 1, 2, 3; may be repeated.",
    ),
]


def parse_orders(texts: list[str] | None) -> dict[str, list[str]]:
    orders = {}
    for text in texts or ():
        name, _, levels = text.partition("=")
        if not levels:
            raise InputError(f"--order {text} names no values. Write it like stage=early,mid,late.")
        orders[name.strip()] = levels.split(",")
    return orders
