"""Tables as spreadsheets and people save them: CSV, TSV and xlsx."""

from __future__ import annotations

import csv
import datetime
import io
import itertools
import math
import numbers
import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from atlasmith.core.errors import InputError, some
from atlasmith.core.files import (
    MAX_TABLE_BYTES,
    MAX_TABLE_COLUMNS,
    MAX_TABLE_ROWS,
    PathLike,
    atomic_file,
    write_text,
)
from atlasmith.io.columns import SYNONYMS, column_key, is_id_name, is_missing, named, number
from atlasmith.io.ids import id_columns, label_key, match_ids, rivals, unify_labels
from atlasmith.io.text import Guess, decode, read_bytes

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["TABLE_SUFFIXES", "Table", "label_key", "read_labels", "read_table", "write_table"]

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".txt")
_FORMULA = ("=", "+", "-", "@")
_KEY_COLUMNS = {"image", "path", "segmentation", "index"}
_TITLE_LINES = 30  # The heading is sought in so many lines, since a title may come before it.

_FRAME = Path("DataFrame")

TableLike: TypeAlias = "PathLike | DataFrame"
_Line: TypeAlias = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Trimmed text under unique column names. Titles and empty rows are gone."""

    path: Path
    columns: list[str]
    rows: list[dict[str, str]]
    lines: list[int]
    """Each row's line in the file."""
    delimiter: str = ","
    guess: Guess | None = None

    def cells(self, column: str) -> list[str]:
        return [row[column] for row in self.rows]


def is_frame(value: object) -> TypeGuard[DataFrame]:
    """Without importing pandas, which takes long."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def _from_frame(frame: DataFrame) -> Table:
    """Its paths are relative to the current folder. Its index is a column, unless it only
    counts."""
    import pandas as pd

    def text(value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, datetime.datetime):
            return value.isoformat(" ").removesuffix(" 00:00:00")
        return str(_plain(value) if isinstance(value, float | np.floating) else value).strip()

    is_named = any(name is not None and name not in frame.columns for name in frame.index.names)
    names = [str(name) for name in frame.columns]
    if is_named:
        frame = frame.reset_index()
    elif not pd.api.types.is_integer_dtype(frame.index) and not named(names, SYNONYMS["id"]):
        frame = frame.rename_axis("id").reset_index()
    _require_size(_FRAME, *frame.shape)
    names = [" ".join(str(name).split()) for name in frame.columns]
    if twice := [name for name, count in Counter(map(str.casefold, names)).items() if count > 1]:
        raise InputError(f"The DataFrame has more than one column named {some(twice)}. Rename one.")
    columns = [map(text, frame.iloc[:, at].array) for at in range(len(names))]
    rows = [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]
    return Table(_FRAME, names, rows, list(range(2, len(rows) + 2)), "")


def read_table(path: TableLike) -> Table:
    if is_frame(path):
        return _from_frame(path)
    path = Path(path)
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _table(path, _workbook_lines(path, content), "", None)
    text, guess = decode(path, content)
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
        text, delimiter = "\n" + text[declared.end() :], declared[1]
    else:
        delimiter = max(",\t;| ", key=lambda candidate: _fitness(text, candidate))
    return _table(path, _text_lines(path, text, delimiter), delimiter, guess)


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _fitness(text: str, delimiter: str) -> tuple[bool, bool, float, int]:
    """How well a delimiter gives a known header with rows of its width below."""
    try:
        lines = _filled(enumerate(itertools.islice(_reader(text[: 2**18], delimiter), 200)))
    except csv.Error:
        lines = []
    if not lines:
        return False, False, 0.0, 0
    at = _header_line(lines)
    width = len(lines[at][1])
    regular = sum(len(cells) == width for _, cells in lines[at:]) / len(lines[at:])
    if delimiter == " " and (regular < 1 or re.search("[,;\t]", "".join(lines[at][1]))):
        return False, False, 0.0, 0
    return _is_header(lines[at][1]), width > 1, regular, width if delimiter != " " else 0


def _text_lines(path: Path, text: str, delimiter: str) -> list[_Line]:
    # A quote that is never closed swallows all below it, this last line too.
    reader = _reader(text + "\n.", delimiter)
    lines: list[_Line] = []
    start = 1
    try:
        for cells in reader:
            if any(cells):
                lines.append((start, cells))
                _require_size(path, len(lines), len(cells))
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {start}, cannot be read: {error}.") from error
    if lines[-1][1] != ["."]:
        raise InputError(f"{path}, line {lines[-1][0]}, opens a quote that is never closed.")
    return _filled(lines[:-1])


def _workbook_lines(path: Path, content: bytes) -> list[_Line]:
    """The first visible sheet that has a known header, or else the first with anything in it."""
    import openpyxl

    sheets = []
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
                raise InputError(
                    f"{path} unpacks to over {MAX_TABLE_BYTES // 2**20} MB, the limit."
                )
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                sheet.reset_dimensions()
                lines: list[_Line] = []
                for line, row in enumerate(sheet.iter_rows(), 1):
                    if any(cell.value is not None for cell in row):
                        lines.append((line, [_cell_text(cell) for cell in row]))
                        _require_size(path, len(lines), len(row))
                if lines := _filled(lines):
                    if _is_header(lines[_header_line(lines)][1]):
                        return lines
                    sheets.append(lines)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zip and XML raise
        raise InputError(f"{path} is not a readable xlsx file. Save it again.") from error
    return sheets[0] if sheets else []


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _require_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_TABLE_ROWS + 2 or columns > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{path} is over the limit of {MAX_TABLE_ROWS:,} rows and {MAX_TABLE_COLUMNS:,} "
            "columns. Keep only those that you need."
        )


def _filled(lines: Iterable[_Line]) -> list[_Line]:
    trimmed = ((line, [_trimmed(cell) for cell in cells]) for line, cells in lines)
    return [(line, cells) for line, cells in trimmed if any(cells)]


def _trimmed(cell: str) -> str:
    """Without spaces, and without what keeps a spreadsheet from interpreting the cell."""
    cell = cell.replace("\u200b", "").strip()
    if cell.startswith('="') and cell.endswith('"') and cell[2:-1].isalnum():
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA) else cell


def _is_header(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and any(map(_is_key_name, cells))


def _is_key_name(cell: str) -> bool:
    return column_key(cell) in _KEY_COLUMNS or is_id_name(cell)


def _header_line(lines: list[_Line]) -> int:
    """The first line with a known column name, or else the first that is as wide as the rest."""
    top = lines[:_TITLE_LINES]
    widths = [sum(map(bool, cells)) for _, cells in top]
    if len(top[0][1]) == 2 and not top[0][1][0]:  # pandas and R leave the row names unnamed
        widths[0] = 2

    def is_row(at: int) -> bool:
        """A row may hold the word `case`; but then a line as wide lies above it."""
        cells = top[at][1]
        others = [other for _, other in top if other != cells]
        recurs = any(_is_key_name(c) and c in other for c in cells for other in others)
        has_number = any(number(cell) is not None for cell in cells)
        return (recurs or has_number) and max(widths[:at], default=0) >= widths[at]

    known = [at for at, (_, cells) in enumerate(top) if _is_header(cells) and not is_row(at)]
    if known:
        return max(known, key=lambda at: widths[at])
    usual = Counter(reversed(widths)).most_common(1)[0][0]
    return next(at for at, width in enumerate(widths) if width >= min(usual, max(usual - 1, 2)))


def _table(path: Path, lines: list[_Line], delimiter: str, guess: Guess | None) -> Table:
    if not lines:
        raise InputError(f"{path} is empty. A table needs a header, and a row for each subject.")
    (_, header), *body = lines[_header_line(lines) :]
    names = {at: " ".join(name.split()) for at, name in enumerate(header) if name}
    firsts = [cells[0] for _, cells in body]
    counts_rows = any(firsts == [str(at + start) for at in range(len(body))] for start in (0, 1))
    has_row_names = 0 not in names and any(firsts) and not counts_rows
    is_numbered = not "".join(firsts).strip("0123456789")  # as are the rows left by a filter
    has_ids = named(names.values(), SYNONYMS["id"]) or (is_numbered and _is_header(header))
    if has_row_names and not has_ids:
        names = {0: "id", **names}  # as R and pandas write them
    spelled = Counter(name.casefold() for name in names.values())
    if twice := [name for name, count in spelled.items() if count > 1]:
        raise InputError(f"{path} has more than one column named {some(twice)}. Rename one.")
    rows, numbers = [], []
    for line, cells in body:
        if cells == header or (cells[0].startswith(("# ", "```")) and not any(cells[1:])):
            continue
        if delimiter and any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells under {len(header)} column names. "
                f"Put quotes around any value that holds {delimiter!r}."
            )
        rows.append({name: cells[at] if at < len(cells) else "" for at, name in names.items()})
        numbers.append(line)
    return Table(path, list(names.values()), rows, numbers, delimiter, guess)


def read_labels(source: TableLike, ids: Iterable[str] | None = None) -> dict[str, str]:
    """Each labelled subject's label. With `ids`, the file's ids are matched to those."""
    table = read_table(source)
    path = table.path
    if table.guess:
        table.guess.require_sure(table.path)
    ids = None if ids is None else list(ids)
    id_column = _id_column(table, ids or [])
    others = [column for column in table.columns if column != id_column]
    candidates = named(others, SYNONYMS["label"]) or (others if len(others) == 1 else [])
    if id_column is None or not candidates:
        raise InputError(
            f"{path} needs the columns id and label; its first line has {some(table.columns)}."
        )
    labels: dict[str, str] = {}
    spelled = unify_labels(table.cells(candidates[0]))
    for line, subject, label in zip(table.lines, table.cells(id_column), spelled, strict=True):
        if is_missing(label):
            continue
        if not subject:
            raise InputError(f"{path}, line {line}, has the label {label} but no id.")
        if labels.setdefault(subject, label) != label:
            raise InputError(
                f"{path} labels {subject} both {labels[subject]} and {label} (line {line}). "
                "Keep one."
            )
    if ids is None:
        return labels
    matches = match_ids(table.cells(id_column), ids)
    matched = set(matches.values())
    if unknown := [subject for subject in labels if subject not in matched]:
        raise InputError(
            f"{path} gives labels to unknown ids: {some(unknown, 10)}. Correct or remove them."
        )
    return {subject: labels[listed] for subject, listed in matches.items() if listed in labels}


def _id_column(table: Table, ids: Sequence[str]) -> str | None:
    """The column whose values are the ids, or else the one that is named like it."""
    free = [column for column in table.columns if not named([column], SYNONYMS["label"])]
    matching = id_columns({column: table.cells(column) for column in free}, ids)
    if tied := rivals(matching):
        raise InputError(
            f"In {table.path}, the columns {some(tied)} all match the subjects, but in different "
            "rows. Name the right one id."
        )
    likely = [*(c.name for c in matching), *named(free, SYNONYMS["id"]), *filter(is_id_name, free)]
    return next(iter(likely), None)


def write_table(
    path: PathLike, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    """Write TSV, CSV or xlsx atomically. No text can act as a formula in a spreadsheet.

    A missing value is `n/a` in TSV, as BIDS asks, and otherwise an empty cell.
    """
    path = Path(path)
    if columns is None:
        columns = list(dict.fromkeys(column for row in rows for column in row))
    grid: list[list[Any]] = [list(columns)]
    grid += ([_plain(row.get(column)) for column in columns] for row in rows)
    if path.suffix.lower() == ".xlsx":
        _write_workbook(path, grid)
        return
    is_csv = path.suffix.lower() == ".csv"
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="," if is_csv else "\t", lineterminator="\n")
    writer.writerows(
        [_guarded(value) or ("" if is_csv else "n/a") for value in row] for row in grid
    )
    text = buffer.getvalue()
    # Without a byte-order mark, Excel reads CSV in the local code page.
    write_text(path, "\ufeff" + text if is_csv and not text.isascii() else text)


def _plain(value: Any) -> str | int | float | None:
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        real = float(str(value))  # a float32 keeps its own short spelling
        if not math.isfinite(real):
            return None
        return int(real) if real.is_integer() and abs(real) < 1e15 else real
    return None if value is None else re.sub(r"[\x00-\x1f]+", " ", str(value)).strip()


def _guarded(value: str | int | float | None) -> str:
    text = "" if value is None else str(value)
    if isinstance(value, str) and text.lstrip("'").startswith(_FORMULA) and number(text) is None:
        return f"'{text}"
    return text


def _write_workbook(path: Path, grid: list[list[Any]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for line, row in enumerate(grid, 1):
        for place, value in enumerate(row, 1):
            cell = book.worksheets[0].cell(line, place, value)
            if isinstance(value, str):
                cell.data_type = "s"
    with atomic_file(path) as draft:
        book.save(content := io.BytesIO())  # A half-written archive complains as it is dropped.
        draft.write_bytes(content.getvalue())
