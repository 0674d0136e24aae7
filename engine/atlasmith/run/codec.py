"""Results as named arrays, and back.

A dataclass is stored by its fields' types: arrays, numbers and texts under the field's name, and
dataclasses within it by their own fields. Saved studies hold these names, so they never change.
A class departs from them with:

- `STORED_AS`, which gives a field a prefix for its arrays, or new names for them, or None to leave
  it out. The prefix of a sequence has `{}` for each item's number, from 1.
- `NUMBERS`, the fields that share one array.
- `to_arrays` and `from_arrays`, if it stores less than it holds.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import NoneType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from atlasmith.core.grid import Array

Arrays = dict[str, Array]


def encode(value: Any) -> Arrays:
    """An array, a mapping of arrays or a dataclass, as contiguous arrays."""
    if isinstance(value, np.ndarray):
        arrays = {"array": value}
    elif isinstance(value, Mapping):
        arrays = dict(value)
    elif hasattr(value, "to_arrays"):
        arrays = value.to_arrays()
    else:
        arrays = {}
        for name, hint, place in _fields(value.__class__):
            if (part := getattr(value, name)) is not None:
                arrays |= _encode_field(name, hint, place, part)
        if numbers := getattr(value, "NUMBERS", ()):
            arrays["numbers"] = np.array([getattr(value, name) for name in numbers])
    return {name: np.asarray(array, order="C") for name, array in arrays.items()}


def decode(kind: Any, arrays: Arrays) -> Any:
    """The value of type `kind` that `encode` gave these arrays for; `KeyError` if some lack."""
    if kind == Array:
        return arrays["array"]
    if get_origin(kind) in (dict, Mapping):
        return arrays
    if hasattr(kind, "from_arrays"):
        return kind.from_arrays(arrays)
    values = {}
    for name, hint, place in _fields(kind):
        try:
            values[name] = _decode_field(name, hint, place, arrays)
        except KeyError:
            if kind.__dataclass_fields__[name].default is not None:
                raise
    for index, name in enumerate(getattr(kind, "NUMBERS", ())):
        values[name] = _hints(kind)[name](arrays["numbers"][index])
    return kind(**values)


_hints = functools.cache(get_type_hints)


@functools.cache
def _fields(kind: Any) -> list[tuple[str, Any, Any]]:
    """The name, the type without its `| None`, and the `STORED_AS` of each stored field."""
    places, found = getattr(kind, "STORED_AS", {}), []
    for field in dataclasses.fields(kind):
        hint, place = _hints(kind)[field.name], places.get(field.name, "")
        if place is not None and field.name not in getattr(kind, "NUMBERS", ()):
            found.append(
                (field.name, get_args(hint)[0] if NoneType in get_args(hint) else hint, place)
            )
    return found


def _has_parts(hint: Any) -> bool:
    return dataclasses.is_dataclass(hint) or get_origin(hint) is Mapping


def _has_items(hint: Any) -> bool:
    return get_origin(hint) is Sequence and _has_parts(get_args(hint)[0])


def _encode_field(name: str, hint: Any, place: Any, value: Any) -> Arrays:
    if _has_items(hint):
        items = ((place.format(number), encode(item)) for number, item in enumerate(value, 1))
        return {prefix + part: array for prefix, item in items for part, array in item.items()}
    if not _has_parts(hint):
        return {name: value}
    rename = place.__add__ if isinstance(place, str) else place.__getitem__
    return {rename(part): array for part, array in encode(value).items()}


def _decode_field(name: str, hint: Any, place: Any, arrays: Arrays) -> Any:
    if _has_items(hint):
        items = []
        with suppress(KeyError):
            for number in itertools.count(1):
                items.append(_decode_field(name, get_args(hint)[0], place.format(number), arrays))
        return items
    if not _has_parts(hint):
        if hint == Array:
            return np.require(arrays[name], requirements="W")  # as the kernels are compiled for
        value = arrays[name].tolist()
        return tuple(value) if get_origin(hint) is tuple else value
    if isinstance(place, str):
        parts = {key.removeprefix(place): a for key, a in arrays.items() if key.startswith(place)}
    else:
        parts = {part: arrays[key] for part, key in place.items()}
    return decode(hint, parts)
