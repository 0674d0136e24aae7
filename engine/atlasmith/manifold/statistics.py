"""Regression of a covariate on coordinates, the model chosen by BIC (Gerber 2010, 4.4)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from atlasmith.grid import Array
from atlasmith.progress import checkpoint

_FOLDS = 10  # The usual choice: each fit still sees nine tenths of the subjects.


@dataclass(frozen=True)
class Model:
    """One row of Gerber's table 1. `coefficients` and `t` follow `terms`.

    `residual` is the residual standard error. `f` and `p` test the whole model, and `added_p`
    what the chosen terms add to the controls; they are NaN where there is nothing to test.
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
    values: Array, candidates: Mapping[str, Array], controls: Mapping[str, Array] | None = None
) -> Model:
    """Fit `values` on the `controls` and the subset of `candidates` with the least BIC (4.4)."""
    from statsmodels.regression.linear_model import OLS

    columns = {name: column for name, column in candidates.items() if np.ptp(column) > 0}
    names = [*(controls or {}), *columns]
    design = np.column_stack([np.ones(len(values)), *(controls or {}).values(), *columns.values()])
    fixed = design.shape[1] - len(columns)
    chosen = _select(design, values, fixed)
    fit = OLS(values, design[:, chosen]).fit()
    with np.errstate(divide="ignore", invalid="ignore"):
        added = np.nan
        if len(chosen) > fixed:
            added = fit.compare_f_test(OLS(values, design[:, :fixed]).fit())[1]
        return Model(
            terms=tuple(names[column - 1] for column in chosen[1:]),
            intercept=float(fit.params[0]),
            coefficients=tuple(fit.params[1:].tolist()),
            t=tuple(fit.tvalues[1:].tolist()),
            residual=float(np.sqrt(fit.scale)),
            r2=float(max(fit.rsquared, 0)),
            f=float(fit.fvalue) if len(chosen) > 1 else np.nan,
            p=float(fit.f_pvalue) if len(chosen) > 1 else np.nan,
            added_p=float(added),
            cross_validated_r2=_cross_validate(design, values, fixed),
        )


def _select(design: Array, values: Array, fixed: int) -> Array:
    """The columns of the model with the least BIC, of all that hold the first `fixed` columns.

    A model keeps three subjects for each term: nearer to a perfect fit, BIC rewards noise.
    """
    size = len(values)
    both = np.column_stack([design[:, fixed:], values])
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


def _cross_validate(design: Array, values: Array, fixed: int) -> float:
    from sklearn.model_selection import PredefinedSplit

    folds = np.random.default_rng(0).permutation(len(values)) % _FOLDS
    predicted = np.empty(len(values))
    for train, test in PredefinedSplit(folds).split():
        checkpoint()
        columns = design[:, _select(design[train], values[train], fixed)]
        predicted[test] = columns[test] @ np.linalg.lstsq(columns[train], values[train])[0]
    return float(1 - np.mean(np.square(values - predicted)) / values.var())
