"""`atlasmith stats`, and the options of a linear model, which `compare` shares."""

from __future__ import annotations

import math
from typing import Annotated

import typer

from atlasmith.core.errors import InputError
from atlasmith_app.cli.options import (
    Overwrite,
    ResultsFolder,
    StudyFolder,
    Threads,
    working_on,
)
from atlasmith_app.cli.progress import printable, tell

Controls = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME", help="A covariate to control for, age^2 or age*sex; may be repeated."
    ),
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


def stats(
    folder: StudyFolder,
    output: ResultsFolder,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A covariate to explain; may be repeated. Default: all."),
    ] = None,
    control: Controls = None,
    where: Conditions = None,
    order: Orders = None,
    category: Categories = None,
    overwrite: Overwrite = False,
    threads: Threads = None,
) -> None:
    """Judge the manifold's fit, find outliers, and regress covariates on its coordinates."""
    from atlasmith.analysis.embedding.regression import statistics
    from atlasmith.analysis.embedding.writer import write_statistics

    orders = parse_orders(order)
    with working_on(folder, threads) as study:
        result = statistics(
            study.results(), covariate or None, control or (), where or (), orders, category or ()
        )
        if result.fit is None and not result.regressions:
            raise InputError(
                f"{folder} has {len(result.map.ids)} subjects, too few for statistics. Add more."
            )
        write_statistics(result, output, study.folder, overwrite)

    for row in result.regression_table():
        beyond = row["model"] != "control" and row["p_beyond_controls"] is not None
        p = row["p_beyond_controls" if beyond else "p"]
        line = (
            f"{row['covariate']} ~ {row['terms']} ({row['model']}): R2 {row['R2']:.2f}, "
            f"cross-validated {row['cross_validated_R2']:.2f}; {row['subjects']} subjects"
        )
        line += f" of {row['persons']} persons" if row["persons"] < row["subjects"] else ""
        line += f", {row['missing']} missing" if row["missing"] else ""
        line += "" if math.isnan(p) else f"; p {p:.2g}{' beyond controls' if beyond else ''}"
        print(printable(line))
    for note in {note: None for one in result.regressions for note in one.notes}:
        tell(f"{note[:-1]} (--category).")
    for axis, found in result.axes.items():
        print(printable(f"Along {axis}: {found.covariate} {found.trend}, R2 {found.r2:.2f}"))
    if result.fit is not None:
        print(f"Suggested dimension: {result.fit.suggested_dimension}")
        print(printable(f"Outliers: {', '.join(result.outliers) or 'none'}"))
    for reason in result.skipped.values():
        tell(f"Skipped: {reason}")
    tell(f"The tables and plots are in {output}")


def parse_orders(texts: list[str] | None) -> dict[str, list[str]]:
    orders = {}
    for text in texts or ():
        name, _, levels = text.partition("=")
        if not levels:
            raise InputError(f"--order {text} names no values. Write it like stage=early,mid,late.")
        orders[name.strip()] = levels.split(",")
    return orders
