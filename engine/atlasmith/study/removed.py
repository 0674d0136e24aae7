"""The covariates that the setting `remove` takes out of the map, as a linear model's design."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from atlasmith.core.errors import InputError, some
from atlasmith.core.grid import Array
from atlasmith.stats.design import Column
from atlasmith.study.covariates import as_number, level_of, predictor
from atlasmith.study.state import Covariate, State

_SUBJECTS_A_CODE = 8  # A whole number that recurs so often on average is taken for a category.
_SCANNER_WORDS = re.compile(
    r"(?<![a-z])(site|scanner|cent(er|re)|manufacturer|vendor|institution|hospital|station|coil"
    r"|protocol|batch|device|(magnetic)?field.?strength|tesla)(s?(id|name|model(name)?))?(?![a-z])",
    re.IGNORECASE,
)


def names_a_scanner(covariate: str) -> bool:
    """Whether a covariate's name says that it tells where or how a scan was made."""
    return bool(_SCANNER_WORDS.search(covariate))


@dataclass(frozen=True, eq=False)
class RemovedCovariates:
    """Covariates over the included subjects. A number is one column, a category one for each."""

    covariates: tuple[Column, ...]

    @property
    def matrix(self) -> Array:
        return np.column_stack([one.coded(one.values) for one in self.covariates])

    def row(self, values: Mapping[str, Covariate]) -> tuple[Array, tuple[str, ...]]:
        """A new scan's row, and the covariates for which that is NaN: missing, or unknown here."""
        given = {name.casefold(): value for name, value in values.items()}
        numbers = {
            one.name: _number(one, given.get(one.name.casefold())) for one in self.covariates
        }
        row = np.column_stack([one.coded(np.array([numbers[one.name]])) for one in self.covariates])
        return row[0], tuple(name for name, number in numbers.items() if np.isnan(number))

    def __str__(self) -> str:
        return ", ".join(
            f"{one.name} ({f'{len(one.levels)} categories' if one.levels else 'a linear trend'})"
            for one in self.covariates
        )


def removed_covariates(state: State) -> RemovedCovariates | None:
    """What the state removes, or None. Every included subject must have each covariate."""
    if not state.settings.remove:
        return None
    covariates = tuple(_covariate(state, name) for name in state.settings.remove)
    terms = sum(max(len(one.levels) - 1, 1) for one in covariates)
    found = RemovedCovariates(covariates)
    if 2 * terms > len(state.included):
        raise InputError(
            f"Removing {found} takes {terms} terms, which would leave little of "
            f"{len(state.included)} subjects. Remove fewer covariates, or merge rare categories."
        )
    return found


def _covariate(state: State, name: str) -> Column:
    try:
        found = predictor(state, name)
    except InputError as error:
        raise InputError(f"{name} cannot be removed from the map. {error}") from error
    if lacking := [state.included[row].id for row in np.flatnonzero(np.isnan(found.values))]:
        raise InputError(
            f"{found.name} cannot be removed from the map, because it is missing for "
            f"{some(lacking)}. Give their values, exclude them, or stop removing it."
        )
    recurs = len(found.values) >= _SUBJECTS_A_CODE * len(np.unique(found.values))
    if found.may_be_code and (recurs or names_a_scanner(found.name)):
        return predictor(state, name, category=True)
    return found


def _number(covariate: Column, value: Covariate) -> float:
    if value is None:
        return np.nan
    return level_of(covariate, value) if covariate.levels else as_number(covariate.name, value)
