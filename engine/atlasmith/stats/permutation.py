"""One linear model for many measures at once, and its test by permutation, by person.

The test is Freedman and Lane's: what the controls leave of the values is shuffled, and the whole
model is fitted again. The largest statistic of each shuffle corrects p for all the measures.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint
from atlasmith.stats.linear import FEWEST_PAIRED, basis, beyond, person_weights

_CONSTANT = 1e-11  # A share of a sum of squares that rounding in 32 bits can leave.
_TIE = 1e-5  # Likewise: a shuffle that only restates the model must count as equal to it.
_ROWS, _COLUMNS = 256, 2048  # Of the products that are formed at a time: they stay in the cache.


@dataclass(frozen=True, eq=False)
class Slopes:
    """For each measure: the tested column's `slope`, its standard `error`, and the `mean`."""

    slope: Array
    error: Array
    mean: Array

    @property
    def t(self) -> Array:
        """0 for a measure that does not vary."""
        return np.divide(self.slope, self.error, np.zeros_like(self.slope), where=self.error > 0)

    @classmethod
    def joined(cls, fits: list[Slopes]) -> Slopes:
        columns = zip(*((fit.slope, fit.error, fit.mean) for fit in fits), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True, eq=False)
class LinearTest:
    """A model in which each person is one row. Make it with `by_person`."""

    combine: sparse.csr_array
    """(persons, subjects): each person's mean; or if `paired`, the change along `tested`."""
    tested: Array
    """(persons,): what the controls leave of the tested column."""
    controls: Array
    """(persons, c): orthonormal. Unless `paired`, they are orthogonal to the intercept too."""
    paired: bool
    weights: Array
    """(subjects,): they sum to 1, and are the same for each person."""

    @property
    def persons(self) -> int:
        return len(self.tested)

    @property
    def freedom(self) -> int:
        """The residuals' degrees of freedom."""
        return self.persons - self.controls.shape[1] - (1 if self.paired else 2)

    @property
    def slope_weights(self) -> Array:
        """(subjects,): the slope is the sum of the subjects' values with these weights."""
        return self.combine.T @ self.tested / (self.tested @ self.tested)

    def fit(self, values: Array) -> Slopes:
        """Fit each column of `values` (subjects, measures), in their own precision."""
        residuals, squares = self._residuals(values)
        length = float(np.linalg.norm(self.tested))
        along = (self.tested / length).astype(values.dtype) @ residuals
        left = np.maximum(squares - along**2, _CONSTANT * squares)
        error = np.sqrt(left / self.freedom) / length
        return Slopes(along / length, error, self.weights.astype(values.dtype) @ values)

    def p(self, t: Array) -> Array:
        """Two-sided, for one measure, from Student's distribution."""
        return 2 * special.stdtr(self.freedom, -np.abs(t))

    def interval(self, fit: Slopes, level: float = 0.95) -> tuple[Array, Array]:
        reach = special.stdtrit(self.freedom, (1 + level) / 2) * fit.error
        return fit.slope - reach, fit.slope + reach

    def shuffles(self, count: int, seed: int) -> Array:
        """(count, persons): an order of the persons; or if `paired`, a sign for each change."""
        random = np.random.default_rng(seed)
        if self.paired:
            return random.choice(np.array([-1, 1], np.int8), (count, self.persons))
        orders = np.tile(np.arange(self.persons, dtype=np.int32), (count, 1))
        return random.permuted(orders, axis=1, out=orders)

    def maxima(self, values: Array, shuffles: Array) -> Array:
        """For each shuffle, the largest squared partial correlation among the columns of `values`.

        That rises with |t|.
        """
        largest = np.zeros(len(shuffles), np.float32)
        for rows, _, along, left in self._refits(values, shuffles):
            share = np.square(along, out=along)
            share /= left
            np.maximum(largest[rows], share.max(axis=1), out=largest[rows])
        return largest

    def shuffled_t(self, values: Array, shuffles: Array) -> Array:
        """(shuffles, measures): the t of each column of `values` in each shuffle."""
        t = np.empty((len(shuffles), values.shape[1]), np.float32)
        for rows, columns, along, left in self._refits(values, shuffles):
            errors = np.maximum(left - along**2, np.float32(_TIE / 10)) / np.float32(self.freedom)
            t[rows, columns] = along / np.sqrt(errors)
        return t

    def _refits(
        self, values: Array, shuffles: Array
    ) -> Iterator[tuple[slice, slice, Array, Array | float]]:
        """For blocks of shuffles and columns: the unit residuals' length along the tested column,
        and the square that the controls leave of them.

        The model is shuffled in place of the residuals, which comes to the same, and makes a matrix
        product of it.
        """
        residuals, squares = self._residuals(values.astype(np.float32, copy=False))
        residuals /= np.sqrt(np.where(squares > 0, squares, 1))
        model = np.vstack([self.tested / np.linalg.norm(self.tested), self.controls.T])
        model, step = model.astype(np.float32), max(_ROWS // len(model), 1)
        for first in range(0, len(shuffles), step):
            checkpoint()
            some = shuffles[first : first + step]
            shuffled = model[:, None] * some if self.paired else model[:, some]
            rows = shuffled.reshape(-1, self.persons)
            for start in range(0, residuals.shape[1], _COLUMNS):
                columns = slice(start, start + _COLUMNS)
                along, *held = (rows @ residuals[:, columns]).reshape(len(model), len(some), -1)
                left: Array | float = 1.0
                if held:
                    rest = np.subtract(1 + _TIE / 10, np.square(held[0], out=held[0]), out=held[0])
                    for other in held[1:]:
                        rest -= np.square(other, out=other)
                    left = np.abs(rest, out=rest)
                yield slice(first, first + step), columns, along, left

    def corrected_p(self, t: Array, maxima: Array) -> Array:
        """The share of the shuffles, and the data themselves, whose largest |t| reaches each t."""
        squares = np.square(t, dtype=float)
        lower = np.searchsorted(np.sort(maxima), squares / (squares + self.freedom) - _TIE)
        return (len(maxima) - lower + 1) / (len(maxima) + 1)

    def _residuals(self, values: Array) -> tuple[Array, Array]:
        """What the controls leave, as a new array, and its sums of squares; 0 for a constant."""
        rows = self.combine.astype(values.dtype) @ values
        whole = np.einsum("ij,ij->j", values, values)
        if not self.paired:
            rows -= rows.mean(axis=0)
        if self.controls.size:
            controls = self.controls.astype(values.dtype)
            rows -= controls @ (controls.T @ rows)
        squares = np.einsum("ij,ij->j", rows, rows)
        constant = squares <= _CONSTANT * whole
        rows[:, constant] = squares[constant] = 0
        return rows, squares


def by_person(tested: Array, controls: Array, persons: Array) -> LinearTest:
    """The model of `tested` (N,) beside an intercept and `controls` (N, c).

    A person's subjects are averaged. But if `tested` varies more within persons than between them,
    as before and after a treatment, each person's own change is what is tested.
    """
    persons = np.unique(persons, return_inverse=True)[1]
    subjects, weights = np.arange(len(persons)), person_weights(persons)
    controls = controls - controls.mean(axis=0)
    controls = controls / np.maximum(np.linalg.norm(controls, axis=0), 1e-300)
    centred = tested - tested.mean()
    scale = float(np.linalg.norm(centred))

    combine = sparse.csr_array((weights, (persons, subjects)))
    changes = centred - (combine @ centred)[persons]
    sizes = np.sqrt(np.bincount(persons, changes**2))
    changing = sizes > 1e-9 * scale
    paired = bool(changing.sum() >= FEWEST_PAIRED and 2 * np.sum(sizes**2) > scale**2)
    if paired:
        along = changes / np.where(changing, sizes, np.inf)[persons]
        combine = sparse.csr_array((along, (persons, subjects)))[np.flatnonzero(changing)]
        weights = weights * changing[persons]
    column, held = combine @ centred, combine @ controls
    if not paired:
        column, held = column - column.mean(), held - held.mean(axis=0)
    contrast = LinearTest(
        combine, beyond(column, held), basis(held), paired, weights / weights.sum()
    )
    if contrast.freedom < 1 or np.linalg.norm(contrast.tested) < 1e-6 * scale:
        raise InputError(
            "Once each person's visits count as one, nothing is left to compare. Choose fewer "
            f"controls, or a covariate that differs between persons or changes in {FEWEST_PAIRED}."
        )
    return contrast


def smallest_p(contrast: LinearTest, tested: Array) -> float:
    """The least p that shuffling can give: few persons can be arranged in few ways."""
    if contrast.paired:
        return 2.0 ** (1 - contrast.persons)
    counts = np.unique((contrast.combine @ tested).round(9), return_counts=True)[1]
    ways = math.lgamma(contrast.persons + 1) - sum(math.lgamma(count + 1) for count in counts)
    return math.exp(-ways) * (2 if len(counts) == 2 and counts[0] == counts[1] else 1)
