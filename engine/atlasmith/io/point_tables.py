"""Coordinates in text files and spreadsheets, as programs and people write them."""

from __future__ import annotations

import csv
import re
from collections import Counter
from pathlib import Path
from typing import TypeAlias

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array

_Row: TypeAlias = tuple[int, list[str]]

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_NUMERAL = re.compile(r"[(+-]*[.,]?\d[\d., ']*([eE][+-]?\d+)?[)-]?")
_COMMENT = re.compile(r'\s*"?(#(?!DIV/|N/A|NAME\?|NUM!|REF!|VALUE!)|%|//)\s*(columns\s*=)?')
_AXIS = re.compile(
    r"(?:(?:pos|position|coord|coordinate|points?)\W*)?([xyzraslp])"
    r"(?:\W*(?:pos|position|coord|coordinate))?(?:\W*(mm|cm|um|\u03bcm|m|px|pixels?)\W*)?"
)
_UNNAMED = re.compile(r"(?i)(v|x|var|col|column|points)\W?\d|")
_MILLIMETRES = {"cm": 10.0, "m": 1000.0, "um": 1e-3, "\u03bcm": 1e-3}
_SUMMARY = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|mean|average):?")
_QUOTED = re.compile(r'(?m)(?:^|(?<=[,;\t]))"[^"]{0,200}"(?=[,;\t]|$)')
# Typographic minus signs and spaces, and the full-width forms of East Asian keyboards.
_PLAIN = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x200B: ""} | {
    0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"
}
_COHORT_COLUMNS = {"image", "path", "file", "segmentation", "participant_id"}
_TOP = 60  # The first lines, which are enough to show the delimiter and the heading.
_NAME_THEM = "Put a header above them that names the columns x, y and, in 3D, z."


def lps_to_ras(points: Array) -> Array:
    return points * [-1, -1, 1][: points.shape[1]] + 0.0


def holds_points(text: str) -> bool:
    """Whether the top of a table has columns x and y, or holds nothing but numbers."""
    rows, comments = _split("\n".join(text.split("\n", _TOP)[:_TOP]))
    if header := _header(rows + comments):
        return not _COHORT_COLUMNS & {cell.casefold() for cell in header[1]}
    numeric = [row for row in rows if all(_is_number(cell) for cell in row[1] if cell)]
    return 2 * len(numeric) > len(rows) and len(numeric[-1][1]) > 1 and not _names(rows)


def from_text(path: Path, text: str) -> Array:
    """The coordinates in a text file: plain columns, a table with a header, or Slicer's FCSV."""
    points = _coordinates(path, *_split(text))
    system = re.search(r"(?im)^\W*(?:CoordinateSystem|SPACE)\s*=\s*(\w+)", text[:4096])
    if system and system[1].upper() in ("IJK", "2"):
        raise InputError(f"{path} holds voxel indices. Save the markups in RAS or LPS.")
    return lps_to_ras(points) if system and system[1].upper() in ("LPS", "1") else points


def from_workbook(path: Path) -> Array:
    from atlasmith.io.tables import read_table

    table = read_table(path)
    cells = [list(row.values()) for row in table.rows]
    return _coordinates(path, [(0, table.columns), *zip(table.lines, cells, strict=True)], [])


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _split(text: str) -> tuple[list[_Row], list[_Row]]:
    """The rows that are not empty, and the comments, split by the delimiter that suits best."""
    lines, comments = [], []
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text.translate(_PLAIN))
    for number, line in enumerate(text.split("\n"), 1):
        if mark := _COMMENT.match(line):
            comments.append((number, line[mark.end() :]))
        elif line.strip():
            lines.append((number, line))

    def fitness(delimiter: str) -> tuple[int, int]:
        rows = [_cells(line, delimiter) for _, line in lines[:_TOP]]
        counts = [sum(map(_is_number, cells)) for cells in rows]
        spoilt = [c for cells in rows for c in cells if not _is_number(c) and re.search(r"\d", c)]
        return sum(count > 1 for count in counts), -len(spoilt)

    delimiter = max("\t;|, ", key=fitness)
    if not fitness(delimiter)[0]:
        delimiter = next((mark for mark in "\t;," if mark in text), " ")
    split = [[(n, _cells(line, delimiter)) for n, line in part] for part in (lines, comments)]
    return [row for row in split[0] if any(row[1])], split[1]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().lstrip("'") for cell in cells]


def _axes(cells: list[str]) -> tuple[list[int], Array] | None:
    """The columns that a header names as coordinates, and their factors to RAS millimetres."""
    found: dict[str, list[tuple[int, float]]] = {}
    for column, cell in enumerate(cells):
        if match := _AXIS.fullmatch(cell.casefold().replace("_", " ")):
            found.setdefault(match[1], []).append((column, _MILLIMETRES.get(match[2], 1.0)))
    for names, sign in (("xyz", 1), ("xy", 1), ("ras", 1), ("lps", -1)):
        if all(name in found for name in names):
            if any(len(found[name]) > 1 for name in names):
                return None
            columns, factors = zip(*(found[name][0] for name in names), strict=True)
            return list(columns), np.multiply(factors, [sign, sign, 1][: len(names)])
    return None


def _header(rows: list[_Row]) -> _Row | None:
    return next((row for row in rows if row[0] <= _TOP and _axes(row[1])), None)


def _pattern(cells: list[str]) -> tuple[int, ...]:
    """The columns that are meant as numbers, however those are spelled."""
    return tuple(column for column, cell in enumerate(cells) if _NUMERAL.fullmatch(cell))


def _body(rows: list[_Row]) -> tuple[tuple[int, ...], int]:
    """The columns that usually hold numbers, and the first row that lacks at most one of them."""
    patterns = [_pattern(cells) for _, cells in rows[:_TOP]]
    usual = Counter(pattern for pattern in patterns if len(pattern) > 1).most_common(1)
    if not usual:
        return (), len(rows)
    columns = usual[0][0]
    start = patterns.index(columns)
    while start and len(rows[start - 1][1]) == len(rows[start][1]):
        if len({*columns} - {*patterns[start - 1]}) > 1:
            break
        start -= 1
    return columns, start


def _names(rows: list[_Row]) -> list[str]:
    """What a header calls the columns of numbers, if that says they are something else."""
    columns, start = _body(rows)
    if not columns or not start or len(rows[start - 1][1]) != len(rows[start][1]):
        return []
    names = [rows[start - 1][1][column] for column in columns]
    telling = [name for name in names if not _UNNAMED.fullmatch(name)]
    return names if len(telling) > 1 and not any(map(_is_number, names)) else []


def _coordinates(path: Path, rows: list[_Row], comments: list[_Row]) -> Array:
    header = _header(rows + comments)
    if header and (axes := _axes(header[1])):
        body = [row for row in rows if row[0] > header[0] and row[1] != header[1]]
        if header in rows and body and _has_row_names(header[1], body):
            body = [(line, cells[1:]) for line, cells in body]
        width = len(header[1]) if header in rows else None
        return _numbers(path, body, axes[0], width) * axes[1]
    if names := _names(rows):
        raise InputError(f"{path} has numbers under {', '.join(names[:6])}. {_NAME_THEM}")
    columns, start = _body(rows)
    if not columns:
        if rows:
            raise InputError(f"{path} holds no coordinates. Write one point a line: x y, or x y z.")
        return np.empty((0, 3))
    body = rows[start:]
    if [cell for cell in body[0][1] if cell] == list("012")[: len(columns)] and any(
        "." in cell for _, cells in body[1:2] for cell in cells
    ):
        body = body[1:]  # the column names that pandas gives an array
    width = max(len(cells) for _, cells in body if _pattern(cells) == columns)
    return _unnamed(path, _numbers(path, body, list(columns), width))


def _has_row_names(header: list[str], body: list[_Row]) -> bool:
    """Whether rows start with a name or a count that the header lacks, as R writes them."""
    return all(
        len(cells) == len(header) + 1
        and cells[-1]
        and (cells[0] == str(n) or not _is_number(cells[0]))
        for n, (_, cells) in enumerate(body, 1)
    )


def _unnamed(path: Path, table: Array) -> Array:
    """The coordinates among columns that have no names."""
    count = table.shape[1]
    numbered = len(table) > 3 and (np.diff(table[:, 0]) == 1).all() and table[0, 0] in (0, 1)
    if numbered and count == 3:
        raise InputError(f"{path}: the first of three columns may be x or a count. {_NAME_THEM}")
    if numbered and count == 4:
        return table[:, 1:]
    if count > 3 and path.suffix.lower() not in (".xyz", ".pts"):
        raise InputError(f"{path} has {count} columns of numbers. {_NAME_THEM}")
    return table[:, :3]


def _numbers(path: Path, rows: list[_Row], columns: list[int], width: int | None) -> Array:
    while rows and not _pattern(rows[-1][1]) and sum(map(bool, rows[-1][1])) == 1:
        rows = rows[:-1]  # a closing brace, or a remark
    values = []
    marks: set[str] = set()
    for line, cells in rows:
        if any(map(_SUMMARY.fullmatch, cells)):
            continue
        chosen = [cells[column] if column < len(cells) else "" for column in columns]
        wrong = next((cell for cell in chosen if not _is_number(cell)), None)
        if wrong is not None:
            what = (
                f"has {wrong[:40]!r} where a coordinate belongs" if wrong else "lacks a coordinate"
            )
            raise InputError(f"{path}, line {line}, {what}. Correct or remove that line.")
        if width is not None and any(map(_is_number, cells[width:])):
            raise InputError(
                f"{path}, line {line}, has more numbers than columns. Give every point the same "
                "coordinates, and write decimals with a point."
            )
        marks.update(mark for mark in ".," for cell in chosen if mark in cell)
        if len(marks) > 1:
            raise InputError(
                f"{path}, line {line}: some numbers have a point and some a comma. Write decimals "
                "with a point, and nothing between the thousands."
            )
        values.append([float(cell.replace(",", ".")) for cell in chosen])
    return np.array(values).reshape(-1, len(columns))
