"""From the covariates that a user names to the rows and columns of a linear model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array
from atlasmith.study.covariates import Column, predictor
from atlasmith.study.state import State

Orders = Mapping[str, Sequence[str]]
"""For covariates that are categories, their values from lowest to highest."""


def listed(names: Sequence[str] | str) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def reader(
    state: State, orders: Orders | None, categories: Sequence[str] | str
) -> Callable[[Callable[..., Column], str], Column]:
    """Reads a covariate as it was declared. A declaration that fits none is refused at once."""
    folded = {known.casefold(): order for known, order in (orders or {}).items()}
    codes = {name.casefold() for name in listed(categories)}

    def read(how: Callable[..., Column], name: str) -> Column:
        return how(state, name, folded.get(name.casefold()), name.casefold() in codes)

    for name in (*(orders or {}), *listed(categories)):
        read(predictor, name)
    return read


def complete_rows(chosen: Array, columns: Sequence[Column]) -> Array:
    """The rows that are `chosen` and have a value in every column."""
    return np.flatnonzero(chosen & np.isfinite([c.values for c in columns]).all(axis=0))


def control_terms(
    state: State,
    target: Column,
    controls: Sequence[Column],
    rows: Array,
    subset: Sequence[str],
    spare: int,
) -> dict[str, Array]:
    """The controls' columns over `rows`, by name, without those that add nothing.

    The persons of those rows must outnumber the columns by `spare`, and the controls must leave
    something of the `target`.
    """
    terms = {name: term for control in controls for name, term in control.terms(rows).items()}
    if (count := len(np.unique(state.persons[rows]))) < spare + len(terms):
        names = " and ".join(c.name for c in (target, *controls))
        fewer = ", control for fewer categories" if len(terms) > len(controls) else ""
        raise InputError(
            f"Only {count} {'persons' if count < len(rows) else 'subjects'} have {names}"
            f"{among(subset)}; the regression needs {spare + len(terms)}. Widen the subset{fewer}, "
            "or fill in the table."
        )
    for each in (target, *controls):
        each.require_variation(rows)
    for name in reversed(list(terms)):  # a scanner that only one site has adds no term
        if not _adds_to([term for other, term in terms.items() if other != name], terms[name]):
            del terms[name]
    if not _adds_to(list(terms.values()), target.values[rows]):
        raise InputError(
            f"{target.name} follows wholly from {' and '.join(c.name for c in controls)}, which "
            "leaves nothing to explain. Choose other controls."
        )
    return terms


def among(subset: Sequence[str]) -> str:
    return f" among those with {' and '.join(subset)}" if subset else ""


def code_notes(controls: Sequence[Column]) -> tuple[str, ...]:
    return tuple(
        f"The control {control.name} is fitted as a number; if it is a code, declare it a category."
        for control in controls
        if control.may_be_code
    )


def _adds_to(others: Sequence[Array], term: Array) -> bool:
    """Whether a term is no linear function of the others."""
    table = np.column_stack([*others, term])
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    left = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return not np.allclose(left, 0)
