"""Tests of a linear model in which the person, and not the scan, is the unit."""

from __future__ import annotations

import numpy as np

from atlasmith.core.grid import Array

_NOTHING = 1e-12  # A share of a sum of squares that rounding alone can leave.
FEWEST_PAIRED = 4  # Persons whose values change; with fewer, changes are not tested.


def person_weights(persons: Array) -> Array:
    """A weight for each row, such that each person's rows together weigh 1."""
    return 1 / np.bincount(persons)[persons]


def p_value(values: Array, tested: Array, controls: Array, persons: Array) -> float:
    """The p of the columns `tested` (N, k) beyond an intercept and the `controls` (N, c).

    `persons` are numbered from 0 without gaps. Where each has one row, this is the F test.
    Otherwise differences between persons and changes within them are tested apart, each on one row
    a person, and the two tests share the error rate as they share the variance of `values`. NaN
    means that there is nothing to test.
    """
    table, at = np.column_stack([values, tested, controls]), 1 + tested.shape[1]
    table = np.column_stack([table - table.mean(axis=0), np.ones(len(values))])
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    visits = np.bincount(persons)
    means = _sums(table, persons) / visits[:, None]
    changes = beyond((table - means[persons])[:, :at], (table - means[persons])[:, at:])
    differences = beyond(means[:, 0], means[:, at:])
    tests = [
        (_f_test(means[:, 0], means[:, 1:at], means[:, at:], visits), visits @ differences**2),
        (_paired_test(changes[:, 0], changes[:, 1:], persons), np.sum(changes[:, 0] ** 2)),
    ]
    tests = [(p, squares) for p, squares in tests if squares > _NOTHING and not np.isnan(p)]
    total = sum(squares for _, squares in tests)
    return min((sidak(p, total / squares) for p, squares in tests), default=np.nan)


def sidak(p: float, tries: float) -> float:
    """The chance of so small a p in any of `tries` independent tests."""
    return float(-np.expm1(tries * np.log1p(-p))) if p < 1 else p


def _paired_test(values: Array, tested: Array, persons: Array) -> float:
    """Hotelling's test that the columns' changes along each person's own changes average zero."""
    squares = np.bincount(persons, values**2)
    changing = squares > _NOTHING / len(values)
    if changing.sum() < FEWEST_PAIRED:
        return np.nan
    along = _sums(tested * values[:, None], persons)[changing] / np.sqrt(squares[changing, None])
    along = along[:, np.sum(along**2, axis=0) > _NOTHING][:, : len(along) // 2]
    return _f_test(np.ones(len(along)), along, along[:, :0], np.zeros(len(along), int))


def _f_test(values: Array, tested: Array, fixed: Array, blocks: Array) -> float:
    """The F test, corrected for `blocks` of rows whose variances differ; one block needs none.

    Means over more visits vary more, or less, in the values and the columns alike. That changes the
    share which chance explains, so F is scaled by its mean over permutations within the blocks.
    """
    from scipy.special import fdtrc

    values, added = beyond(values, fixed), basis(beyond(tested, fixed))
    terms = added.shape[1]
    spare = len(values) - basis(fixed).shape[1] - terms
    if not terms or spare < 1:
        return np.nan
    explained, left = np.sum((values @ added) ** 2), np.sum(beyond(values, added) ** 2)
    leverage = np.bincount(blocks, np.sum(added**2, axis=1))[blocks] / np.bincount(blocks)[blocks]
    uneven = len(values) / terms * (leverage @ values**2) / max(explained + left, 1e-100)
    chance = min(uneven * terms / (terms + spare), 1)
    f = explained * (1 - chance) / max(left * chance, 1e-100)
    return float(fdtrc(terms, spare, f))


def beyond(columns: Array, fixed: Array) -> Array:
    """What the `fixed` columns leave of the others."""
    spanned = basis(fixed)
    return columns - spanned @ (spanned.T @ columns)


def basis(columns: Array) -> Array:
    """Orthonormal. The tolerance is absolute, because every column started with length 1."""
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths**2 > _NOTHING]


def _sums(table: Array, persons: Array) -> Array:
    sums = np.zeros((persons.max() + 1, table.shape[1]))
    np.add.at(sums, persons, table)
    return sums
