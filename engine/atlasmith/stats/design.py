"""From covariates to the rows and columns of a linear model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array

_MOST_CODES = 20  # Whole numbers with more values than this are nearly always ages or scores.


@dataclass(frozen=True, eq=False)
class Column:
    """A covariate over the included subjects, NaN where it is missing.

    Categories are numbered from 0 in the order of `levels`; numbers have no levels.
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()

    def require_variation(self, rows: Array | slice = slice(None)) -> None:
        values = self.values[rows]
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) == 0:
            raise InputError(f"No subject has a value of {self.name}. Choose another covariate.")
        if len(distinct) == 1:
            value = self.levels[int(distinct[0])] if self.levels else f"{distinct[0]:g}"
            raise InputError(
                f"{self.name} is constant: it is {value} for every subject that counts here. "
                "Choose a covariate that varies."
            )

    @property
    def may_be_code(self) -> bool:
        """Whether it is a number with a few whole values that recur, as the codes of sites are."""
        known = self.values[np.isfinite(self.values)]
        few = 3 <= len(np.unique(known)) <= min(len(known) / 2, _MOST_CODES)
        return not self.levels and few and bool(np.all(known % 1 == 0))

    def terms(self, rows: Array | slice = slice(None)) -> dict[str, Array]:
        """Its columns in a linear model of those rows, by name; NaN where it is missing.

        A number is its own column. Categories get an indicator each, but for the first that occurs.
        """
        values = self.values[rows]
        if len(self.levels) <= 2:
            return {self.name: values}
        present = np.unique(values[np.isfinite(values)]).astype(int)
        columns = self.coded(values)
        return {f"{self.name}={self.levels[level]}": columns[:, level] for level in present[1:]}

    def coded(self, values: Array) -> Array:
        """Values of this covariate as a table: one column for a number, one for each category."""
        if not self.levels:
            return values[:, None]
        indicators = values[:, None] == np.arange(len(self.levels))
        return np.where(np.isnan(values)[:, None], np.nan, indicators)


@dataclass(frozen=True, eq=False)
class Design:
    """The `rows` that take part in a model of `target`, and the controls' `terms` over them.

    `missing` counts the chosen rows that lack a value.
    """

    target: Column
    controls: tuple[Column, ...]
    rows: Array
    missing: int
    terms: Mapping[str, Array]

    @property
    def values(self) -> Array:
        return self.target.values[self.rows]

    @property
    def table(self) -> Array:
        """The terms as (rows, terms)."""
        return np.column_stack([np.empty((len(self.rows), 0)), *self.terms.values()])

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"The control {one.name} is fitted as a number; if it is a code, declare it a category."
            for one in self.controls
            if one.may_be_code
        )


def products(first: Column, second: Column, chosen: Array) -> list[Column]:
    """The terms of an interaction; of a number with itself, its square.

    Each factor is centred on the `chosen` rows, so that the other's own effect is that at its mean.
    """
    if first.name == second.name and len(np.unique(first.values[np.isfinite(first.values)])) < 3:
        raise InputError(f"{first.name} has fewer than three values, so it has no curve.")
    rows = complete_rows(chosen, [first, second])
    ours, theirs = (
        {name: term - (term[rows].mean() if len(rows) else 0) for name, term in one.terms().items()}
        for one in (first, second)
    )
    if first.name == second.name:
        return [Column(f"{name}²", term**2) for name, term in ours.items()]
    return [Column(f"{a} \u00d7 {b}", ours[a] * theirs[b]) for a in ours for b in theirs]


def complete_rows(chosen: Array, columns: Sequence[Column]) -> Array:
    """The rows that are `chosen` and have a value in every column."""
    return np.flatnonzero(chosen & np.isfinite([c.values for c in columns]).all(axis=0))


def build_design(
    target: Column,
    controls: Sequence[Column],
    chosen: Array,
    persons: Array,
    spare: int,
    subset: Sequence[str] = (),
) -> Design:
    """The model over the `chosen` rows, without the terms that add nothing.

    The persons must outnumber the terms by `spare`, and the controls must leave something of the
    `target`. `subset` has the conditions that chose the rows, for messages.
    """
    controls = list({control.name: control for control in controls}.values())
    rows = complete_rows(chosen, [target, *controls])
    terms = {name: term for control in controls for name, term in control.terms(rows).items()}
    if (count := len(np.unique(persons[rows]))) < spare + len(terms):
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
    return Design(target, tuple(controls), rows, int(chosen.sum()) - len(rows), terms)


def among(subset: Sequence[str]) -> str:
    return f" among those with {' and '.join(subset)}" if subset else ""


def _adds_to(others: Sequence[Array], term: Array) -> bool:
    """Whether a term is no linear function of the others."""
    table = np.column_stack([*others, term])
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    left = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return not np.allclose(left, 0)
