"""Covariates as numbers, and conditions on them such as `age=60..80`."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array
from atlasmith.io.columns import SEX_NAMES, named
from atlasmith.stats.design import Column, products
from atlasmith.study.state import Covariate, State

_SCALES = (
    ("none", "absent", "minimal", "very mild", "mild", "moderate", "severe", "very severe"),
    ("very low", "low", "mid", "medium", "high", "very high"),
    ("young", "middle", "middle-aged", "old", "elderly"),
    ("cn", "nc", "control", "normal", "smc", "emci", "mci", "lmci", "ad", "dementia"),
    ("i", "ii", "iii", "iv", "v", "vi"),
)
"""Categories whose order goes without saying."""

SEXES = dict.fromkeys(("f", "w", "woman"), "female") | dict.fromkeys(("m", "man"), "male")

_MISSING_CODES = {-9999, -999, -99, 999, 9999}
_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_CONDITION = re.compile(r"\s*(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.+?)\s*")


def column(
    state: State, name: str, order: Sequence[str] | None = None, category: bool = False
) -> Column:
    """A covariate as numbers on one scale.

    Text, and a code that is declared a `category`, must have two values, a well-known order, or an
    `order`.
    """
    found = predictor(state, name, order, category)
    if order is None and len(found.levels) > 2 and not _scale(map(_key, found.levels)):
        kind = "text" if is_text(state, name) else "a category"
        raise InputError(
            f"{found.name} is {kind} with {len(found.levels)} values in no known order "
            f"({_some(found.levels)}). If they run from low to high, give their order (--order "
            f"{found.name}=first,second,...). If not, it can be a control, which needs no order."
        )
    return found


def predictor(
    state: State, name: str, order: Sequence[str] | None = None, category: bool = False
) -> Column:
    """A covariate whose categories need no order, because it is used through `Column.terms`.

    With `category` or an `order`, numbers are taken for the codes of categories.
    """
    name, cells = _cells(state, name)
    if order is None and not category and not any(isinstance(cell, str) for cell in cells):
        return Column(name, np.array([np.nan if cell is None else cell for cell in cells], float))
    present = [cell for cell in dict.fromkeys(cells) if cell is not None]
    found = {_key(cell): _text(cell) for cell in present}
    if order is not None:
        keys = [_key(level) for level in order]
    elif any(isinstance(cell, str) for cell in present):
        keys = list(_scale(found)) or sorted(found)
    else:
        keys = [_key(code) for code in sorted(present)]
    listed = set(keys)
    if unlisted := [text for key, text in found.items() if key not in listed]:
        raise InputError(f"The order given for {name} lacks {_some(unlisted)}. List every value.")
    keys = [key for key in dict.fromkeys(keys) if key in found]
    numbers = {key: number for number, key in enumerate(keys)}
    values = [np.nan if cell is None else numbers[_key(cell)] for cell in cells]
    return Column(name, np.array(values, float), tuple(found[key] for key in keys))


def level_of(categories: Column, value: float | str) -> float:
    """The number of the category `value`, whatever its case; NaN if no subject has it."""
    keys = [_key(level) for level in categories.levels]
    return keys.index(_key(value)) if _key(value) in keys else np.nan


def is_text(state: State, name: str) -> bool:
    return any(isinstance(cell, str) for cell in _cells(state, name)[1])


def having(state: State, name: str, value: float | str) -> Array:
    """Which included subjects have this value, whatever its case; at least one does."""
    name, cells = _cells(state, name)
    value = _spelt(name, value, cells) or value
    wanted = {_key(value)} if is_text(state, name) else {_key(as_number(name, value))}
    matches = np.array([cell is not None and _key(cell) in wanted for cell in cells])
    if not matches.any():
        known = _some(_text(cell) for cell in cells if cell is not None) or "all missing"
        kind = "is text, and no" if is_text(state, name) else "has no such value: no"
        raise InputError(f"{name} {kind} subject has {_text(value)!r}. Its values are {known}.")
    return matches


def select(state: State, conditions: Iterable[str]) -> Array:
    """Which included subjects meet all conditions: `sex=F`, `CDR!=0`, `age>=60`, `age=60..80`.

    A range includes both ends. A subject whose value is missing meets no condition on it.
    """
    chosen = np.ones(len(state.included), bool)
    for condition in conditions:
        name, sign, value = parse_condition(condition)
        if sign in _COMPARISONS:
            chosen &= _COMPARISONS[sign](numeric(state, name).values, as_number(name, value))
        elif ".." in value and not is_text(state, name):
            low, high = (as_number(name, end) for end in value.split("..", 1))
            values = numeric(state, name).values
            chosen &= _equal_or_not(sign, (values >= low) & (values <= high), state, name)
        else:
            chosen &= _equal_or_not(sign, having(state, name, value), state, name)
    return chosen


def parse_condition(text: str) -> tuple[str, str, str]:
    """The name, the sign and the value."""
    if (match := _CONDITION.fullmatch(text)) is None:
        raise InputError(f"{text!r} is not a condition. Write one like age=70 or sex=F.")
    return match[1], match[2].replace("==", "="), match[3]


def numeric(state: State, name: str) -> Column:
    """A covariate that must hold numbers."""
    name, cells = _cells(state, name)
    if words := [cell for cell in cells if isinstance(cell, str)]:
        raise InputError(f"{name} is text ({_some(words)}). Choose a covariate that is a number.")
    return column(state, name)


def as_number(name: str, value: float | str) -> float:
    try:
        if np.isfinite(number := float(value)):
            return number
    except ValueError:
        pass
    raise InputError(f"{name} is a number, and {value!r} is not one.")


def _equal_or_not(sign: str, equal: Array, state: State, name: str) -> Array:
    if sign == "=":
        return equal
    return ~equal & np.array([cell is not None for cell in _cells(state, name)[1]])


def _cells(state: State, name: str) -> tuple[str, list[Covariate]]:
    """The covariate's name as the table spells it, and its values."""
    cells = list(state.covariate(name).values())
    name = state.covariate_name(name)
    codes = missing_codes(cells)
    cells = [None if cell in codes else cell for cell in cells]
    return name, [_spelt(name, cell, cells) for cell in cells]


def _spelt(name: str, value: Covariate, cells: Iterable[Covariate]) -> Covariate:
    """A sex as its column first spells it, so that `F` and `female` are one value."""
    if not isinstance(value, str) or as_sex(value) not in SEXES.values():
        return value
    alike = (cell for cell in cells if as_sex(cell) == as_sex(value))
    return next(alike, value) if named([name], SEX_NAMES) else value


def as_sex(cell: Covariate) -> str | None:
    """`female` or `male`, however it is spelt; any other value as text."""
    text = "" if cell is None else _key(cell)
    return SEXES.get(text, text) or None


def missing_codes(cells: Iterable[Covariate]) -> set[float]:
    """Numbers such as -999 that lie further from the other values than those lie apart."""
    numbers = {cell for cell in cells if isinstance(cell, int | float)}
    if len(rest := numbers - _MISSING_CODES) < 2:
        return set()
    low, high = min(rest), max(rest)
    return {code for code in numbers - rest if not 2 * low - high <= code <= 2 * high - low}


def _scale(keys: Iterable[str]) -> tuple[str, ...]:
    """The well-known scale that holds all these categories, or an empty one."""
    wanted = set(keys)
    return next((scale for scale in _SCALES if wanted <= set(scale)), ())


def _text(cell: float | str) -> str:
    return cell.strip() if isinstance(cell, str) else f"{cell:.15g}"


def _key(cell: float | str) -> str:
    return _text(cell).casefold()


def _some(texts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    return ", ".join(distinct[:5]) + (", ..." if len(distinct) > 5 else "")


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


def factors(state: State, term: str) -> tuple[str, ...]:
    """The covariates in a term: two in `age*sex`, one twice in `age^2`, or else the term itself."""
    if term.casefold() in map(str.casefold, state.covariates):
        return (term,)
    if square := re.fullmatch(r"(.+?)\s*(\^\s*2|\*\*\s*2|²)", term):
        return square[1], square[1]
    names = tuple(name.strip() for name in term.split("*"))
    if len(names) > 2:
        raise InputError(f"{term} has {len(names)} factors. An interaction has two, as in age*sex.")
    return names


def control_columns(
    state: State,
    terms: Sequence[str] | str,
    read: Callable[[Callable[..., Column], str], Column],
    chosen: Array,
) -> list[Column]:
    """The columns of some terms. An interaction or a square brings its factors with it."""
    found = []
    for term in listed(terms):
        own = [read(predictor, name) for name in factors(state, term)]
        found += own + (products(own[0], own[1], chosen) if len(own) == 2 else [])
    return found
