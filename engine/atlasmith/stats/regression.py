"""Regression of a covariate on coordinates, the model chosen by BIC (Gerber 2010, 4.4)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint
from atlasmith.stats.linear import p_value, person_weights

_FOLDS = 10  # The usual choice: each fit still sees nine tenths of the persons.


@dataclass(frozen=True)
class RegressionModel:
    """One row of Gerber's table 1. `coefficients` and `t` follow `terms`.

    `residual` is the residual standard error. It, `r2`, `t` and `f` describe the chosen terms, and
    the choice flatters them. `p` tests the controls and the candidates together, chosen or not, and
    `added_p` what the candidates add to the controls; they are NaN where there is nothing to test.
    `cross_validated_r2` repeats the choice of terms in every fold.
    """

    terms: tuple[str, ...]
    intercept: float
    coefficients: tuple[float, ...]
    t: tuple[float, ...]
    residual: float
    r2: float
    f: float
    p: float
    added_p: float
    cross_validated_r2: float


def best_model(
    values: Array,
    candidates: Mapping[str, Array],
    controls: Mapping[str, Array] | None = None,
    persons: Array | None = None,
) -> RegressionModel:
    """Fit `values` on the `controls` and the subset of `candidates` with the least BIC (4.4).

    Rows with one number in `persons` count as one together, and are never parted by a fold. The
    tests take the leading candidates, as far as half the degrees of freedom go.
    """
    size = len(values)
    persons = np.arange(size) if persons is None else np.unique(persons, return_inverse=True)[1]
    columns = {name: column for name, column in candidates.items() if np.ptp(column) > 0}
    names = [*(controls or {}), *columns]
    design = np.column_stack([np.ones(size), *(controls or {}).values(), *columns.values()])
    fixed, count = design.shape[1] - len(columns), persons.max() + 1
    weights = person_weights(persons)
    chosen = _select(design, values, fixed, weights)
    root = np.sqrt(weights)
    inverse = np.linalg.pinv(design[:, chosen] * root[:, None])
    slopes, freedom = inverse @ (values * root), np.float64(count - len(chosen))
    left = weights @ np.square(values - design[:, chosen] @ slopes)
    total = weights @ np.square(values - np.average(values, weights=weights))
    tested = design[:, : fixed + (count - fixed) // 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = left / freedom
        return RegressionModel(
            terms=tuple(names[column - 1] for column in chosen[1:]),
            intercept=float(slopes[0]),
            coefficients=tuple(slopes[1:].tolist()),
            t=tuple((slopes / np.sqrt(variance * np.square(inverse).sum(axis=1)))[1:].tolist()),
            residual=float(np.sqrt(variance)),
            r2=float(max(1 - left / total, 0)),
            f=float((total - left) / (len(chosen) - 1) / variance) if len(chosen) > 1 else np.nan,
            p=p_value(values, tested[:, 1:], tested[:, :0], persons),
            added_p=p_value(values, tested[:, fixed:], tested[:, 1:fixed], persons),
            cross_validated_r2=_cross_validate(design, values, fixed, persons),
        )


def _select(design: Array, values: Array, fixed: int, weights: Array) -> Array:
    """The columns of the model with the least BIC, of all that hold the first `fixed` columns.

    A model keeps three persons for each term: nearer to a perfect fit, BIC rewards noise.
    """
    size, root = round(weights.sum()), np.sqrt(weights)
    design = design * root[:, None]
    both = np.column_stack([design[:, fixed:], values * root])
    both -= design[:, :fixed] @ np.linalg.lstsq(design[:, :fixed], both)[0]
    both /= np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    gram, free = both.T @ both, design.shape[1] - fixed
    best, least = np.empty(0, np.intp), 0.0
    for count in range(1, min(free, max(size // 3, 2) - fixed + 1, size - fixed - 1) + 1):
        subsets = np.array(list(itertools.combinations(range(free), count)))
        inner = gram[subsets[:, :, None], subsets[:, None, :]] + 1e-12 * np.eye(count)
        cross = gram[subsets, -1]
        explained = np.sum(np.linalg.solve(inner, cross[..., None])[..., 0] * cross, axis=1)
        bic = size * np.log(np.maximum(1 - explained, 1e-10)) + count * np.log(size)
        if bic.min() < least:
            best, least = subsets[bic.argmin()], bic.min()
    return np.concatenate([np.arange(fixed), fixed + best])


def _cross_validate(design: Array, values: Array, fixed: int, persons: Array) -> float:
    from sklearn.model_selection import PredefinedSplit

    folds = np.random.default_rng(0).permutation(persons.max() + 1)[persons] % _FOLDS
    weights, predicted = person_weights(persons), np.empty(len(values))
    for train, test in PredefinedSplit(folds).split():
        checkpoint()
        columns = design[:, _select(design[train], values[train], fixed, weights[train])]
        root = np.sqrt(weights[train])
        slopes = np.linalg.lstsq(columns[train] * root[:, None], values[train] * root)[0]
        predicted[test] = columns[test] @ slopes
    spread = values - np.average(values, weights=weights)
    return float(1 - weights @ np.square(values - predicted) / (weights @ np.square(spread)))
