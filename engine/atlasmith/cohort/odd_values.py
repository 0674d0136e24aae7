"""Covariates that cannot be true, or lie so far out that they would decide any fit."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from atlasmith.cohort.entries import Problem
from atlasmith.core.errors import some
from atlasmith.core.grid import Array
from atlasmith.io.columns import is_age

_OLDEST = 122  # years
_FEWEST = 8  # Fewer values have no spread to judge by.
# Beyond the middle four fifths by so many of their widths. A skewed measure is also judged in logs.
_FAR, _FAR_IN_LOGS = 4, 1.5
_CODE = re.compile(r"-(1|[789]|99+[789]?|88+|77+)|99+[789]|888+|777+|99")


def odd_values(
    subjects: Iterable[tuple[str, Mapping[str, object]]], only_impossible: bool = False
) -> Iterator[Problem]:
    """One warning for each such covariate of the subjects, which are given with their ids."""
    columns: dict[str, dict[str, float]] = defaultdict(dict)
    for id, covariates in subjects:
        for name, value in covariates.items():
            if isinstance(value, int | float):
                columns[name][id] = value
    for name, column in columns.items():
        values = np.array(list(column.values()), float)
        in_years = is_age(name) and not re.search(r"(?i)day|week|wk|month|\bmos?\b", name)
        odd = _codes(values) | (_impossible_ages(values) if in_years else False)
        cause = "Are they in another unit, or codes for a missing value?"
        if not only_impossible:
            odd |= _far_out(values)
        if odd.any() and not odd.all():
            listed = [
                f"{column[id]:g} for {id}" for id, hit in zip(column, odd, strict=True) if hit
            ]
            rest = f"{values[~odd].min():g} to {values[~odd].max():g}"
            message = f"The {name} is {some(listed)}, and {rest} for the others. {cause}"
            repair = "They would distort any fit. If they are wrong, correct or empty those cells."
            yield Problem(None, None, "warning", message, repair)


def _impossible_ages(ages: Array) -> Array:
    """Ages in days or months pass, if they are the cohort's unit."""
    years = ages[ages <= _OLDEST]
    if 2 * len(years) <= len(ages):
        return ages < 0
    beyond = ages > _OLDEST
    is_apart = beyond.any() and ages[beyond].min() > 1.4 * years.max()
    return (ages < 0) & (np.median(ages) > 5) | (beyond & is_apart)


def _codes(values: Array) -> Array:
    """Values such as -9 and 999, where they lie well apart from all that are no such codes."""
    coded = np.array([bool(_CODE.fullmatch(f"{value:g}")) for value in values])
    if len(np.unique(rest := values[~coded])) < 2 or 2 * len(rest) < len(values):
        return np.zeros(len(values), bool)
    low, high = rest.min(), rest.max()
    below = (values < low - (high - low)) | ((values < 0) & (low >= 0) & (high > 5))
    return coded & (below | (values > high + 2 * (high - low)) & (values > 2 * high))


def _far_out(values: Array) -> Array:
    def beyond(values: Array, widths: float) -> Array:
        low, high = (
            np.quantile(values, 0.1, method="higher"),
            np.quantile(values, 0.9, method="lower"),
        )
        return (np.maximum(low - values, values - high) > widths * (high - low)) & (high > low)

    if len(values) < _FEWEST:
        return np.zeros(len(values), bool)
    far, positive = beyond(values, _FAR), values > 0
    if positive.sum() >= _FEWEST and (values < 0).mean() < 0.1:
        far[positive] &= beyond(np.log(values[positive]), _FAR_IN_LOGS + 20 / len(values))
    return far
