"""Regions' names and colours, from and to the tables of FreeSurfer, Slicer, ITK-SNAP and BIDS."""

from __future__ import annotations

import colorsys
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

from atlasmith.core.errors import InputError
from atlasmith.core.files import MAX_REGIONS, PathLike, write_text
from atlasmith.io.columns import is_missing, named
from atlasmith.io.tables import Table, TableLike, is_frame, read_table, write_table
from atlasmith.io.text import read_text

_ID = r"\s*(?P<id>-?\d{1,18})"
_RGB = r"\s+(?P<r>\d{1,3})\s+(?P<g>\d{1,3})\s+(?P<b>\d{1,3})"
_ITKSNAP = re.compile(rf'{_ID}{_RGB}\s+[\d.]+\s+\d\s+\d\s+"(?P<name>.*)"\s*')
_FREESURFER = re.compile(rf"{_ID}\s+(?P<name>\S+(?: \S+)*?){_RGB}(?:\s+\d+){{0,2}}\s*(?:#.*)?")
_NUMBER = re.compile(r"[+-]?\d{1,18}([.,]\d{0,18})?([eE]\+?\d{1,2})?")
_GROUPED = re.compile(r"\d{1,3}[.,]000")  # Beside plain ids, that is thousands and no decimals.
_ID_COLUMNS = (
    *("index", "labelvalue", "labelnumber", "regionid", "labelid"),
    *("id", "value", "number", "label"),
)
_NAME_COLUMNS = (
    *("name", "labelname", "regionname", "fullname"),
    *("structure", "region", "typecodemeaning"),
)
_SIDES = dict.fromkeys(("l", "lh", "left"), "Left") | dict.fromkeys(("r", "rh", "right"), "Right")
_PLAIN = re.compile(r"\s*(\d{1,18})[ \t]+([^\s,;]+)\s*")  # An id and a name, as AFNI lists them.
_BACKGROUND = re.compile(
    r"(?i)back|unknown|unlabel|undefined|clear|none|outside|air|^region 0|^\W*$"
)
_FLUID = re.compile(
    r"ventricles?\b|\b(ventrical|aqueduct|cerebrospinal|csf)\b"
    r"|\b(lat|lateral|3rd|4th|third|fourth) ?vent( (l|r|lh|rh|left|right))?$"
)
_BESIDE_FLUID = re.compile(r"\b(gr[ae]y|matter|nucleus|plexus|peri|wall|floor|non)\b")
_CHANNELS = [(name, name[0], f"color{name[0]}") for name in ("red", "green", "blue")]


@dataclass(frozen=True)
class Region:
    id: int
    name: str
    color: str
    """As `#rrggbb`."""

    @property
    def rgb(self) -> tuple[int, ...]:
        return tuple(bytes.fromhex(self.color[1:7]))

    @property
    def is_fluid(self) -> bool:
        """Whether its name is that of a space of fluid, and not of the tissue beside one."""
        words = " ".join(
            re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).lower())
        )
        return bool(_FLUID.search(words)) and not _BESIDE_FLUID.search(words)


def _default_color(region: int) -> str:
    """Hues a golden angle apart, so that neighbouring ids differ."""
    hue, shade = (0.97 + region * 0.61803398875) % 1, region % 3
    rgb = colorsys.hsv_to_rgb(hue, (0.75, 0.6, 0.7)[shade], (0.8, 0.95, 0.88)[shade])
    return "#" + bytes(round(255 * part) for part in rgb).hex()


def complete_regions(ids: Iterable[int], known: Iterable[Region] = ()) -> list[Region]:
    """A region for each id: the known one, or one with a default name and colour."""
    by_id = {region.id: region for region in known}
    return [by_id.get(i) or Region(i, f"Region {i}", _default_color(i)) for i in map(int, ids)]


def counted_from_one(regions: Sequence[Region], ids: Iterable[int] | None = None) -> list[Region]:
    """The regions of a table that was read with its `background`, without that.

    FSL's tables count from 0 where its images count from 1. A structure at 0 shows that, unless
    the image's `ids` say otherwise.
    """
    names = {one.id: one.name for one in regions}
    is_shifted = 0 in names and not _BACKGROUND.match(names[0])
    if is_shifted and (ids is None or max(ids, default=0) == max(names) + 1):
        return [replace(one, id=one.id + 1) for one in regions]
    return [one for one in regions if one.id != 0]


def read_regions(path: TableLike, *, background: bool = False) -> list[Region]:
    """Read a FreeSurfer or Slicer colour table, ITK-SNAP labels, or a table with ids and names.

    The `background`, id 0, is left out unless it is asked for.
    """
    name = "The DataFrame" if is_frame(path) else path
    regions = _from_table(read_table(path)) if is_frame(path) else _from_file(Path(path))
    if not regions:
        raise InputError(f"{name} has a header, but lists no regions. Save it again.")
    if len(regions) > 10 * MAX_REGIONS:
        raise InputError(f"{name} lists over {10 * MAX_REGIONS:,} regions, which is the limit.")
    by_id: dict[int, Region] = {}
    for region in regions:
        if by_id.setdefault(region.id, region).name != region.name:
            raise InputError(
                f"{name} calls region {region.id} both {by_id[region.id].name} and {region.name}."
            )
    return [region for region in by_id.values() if background or region.id != 0]


def _from_file(path: Path) -> list[Region]:
    text = "" if path.suffix.lower() == ".xlsx" else read_text(path)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if not lines and path.suffix.lower() != ".xlsx":
        raise InputError(f"{path} is empty: it lists no regions. Save it again.")
    style = next(
        (s for s in (_ITKSNAP, _FREESURFER) for _, line in lines[:3] if _fit(s, line)), None
    )
    plain = [found.groups() for _, line in lines if (found := _fit(_PLAIN, line))]
    if len(plain) == len(lines) > 1 and len({name for _, name in plain}) > 0.9 * len(plain):
        regions = [Region(int(id), name, _default_color(int(id))) for id, name in plain]
    elif style is None or re.search(r"(?i)\b(index|id)\b.*\bname\b", lines[0][1][:500]):
        regions = _from_table(read_table(path))
    else:
        while not lines[0][1].lstrip()[0].isdigit() and not _fit(style, lines[0][1]):
            del lines[0]  # a title
        regions = [_from_line(path, number, _fit(style, line)) for number, line in lines]
    return regions


def _fit(style: re.Pattern[str], line: str) -> re.Match[str] | None:
    return style.fullmatch(line.replace("\u00a0", " ")) if len(line) < 500 else None


def _from_line(path: Path, line: int, found: re.Match[str] | None) -> Region:
    if found is None or max(rgb := [int(found[part]) for part in "rgb"]) > 255:
        raise InputError(
            f"{path}, line {line}, is not a region: it needs an id, a name, and red, green and "
            "blue from 0 to 255."
        )
    return Region(int(found["id"]), found["name"], "#" + bytes(rgb).hex())


def _whole(cell: str) -> int | None:
    """A whole number, also as a spreadsheet may spell it: 17.0 or 1.7E+01."""
    if not _NUMBER.fullmatch(cell):
        return None
    value = Decimal(cell.replace(",", "."))
    return int(value) if value == int(value) and abs(value) < 2**63 else None


def _from_table(table: Table) -> list[Region]:
    path = table.path
    if table.guess:
        table.guess.require_sure(path)
    table = _one_side_a_row(table)
    ids, names = named(table.columns, _ID_COLUMNS), named(table.columns, _NAME_COLUMNS)
    channels = [column for spellings in _CHANNELS for column in named(table.columns, spellings)[:1]]
    if not ids or not (names or len(channels) == 3):  # Slicer's names are optional
        raise InputError(
            f"{path} is no table of regions. It should be a FreeSurfer colour table, an ITK-SNAP "
            "label file, or a table with the columns index and name."
        )
    colors = named(table.columns, ("color", "colour", "hex"))
    sides = named(table.columns, ("hemi", "hemisphere"))
    if len({row[ids[0]] for row in table.rows}) < len(table.rows):  # One id serves both sides.
        sides = []
    regions, has_plain = [], any(row[ids[0]].isdecimal() for row in table.rows)
    for line, row in zip(table.lines, table.rows, strict=True):
        if (id := _whole(cell := row[ids[0]])) is None or (has_plain and _GROUPED.fullmatch(cell)):
            raise InputError(
                f"{path}, line {line}: {cell!r} is not a region's id. Write a whole number, with "
                "nothing between the thousands."
            )
        (default,) = complete_regions([id])
        color = row[colors[0]] if colors else ""
        parts = [row[channel] for channel in channels]
        if len(parts) == 3 and not color and not all(map(is_missing, parts)):
            color = " ".join(parts)
        if len(rgb := [n for n in map(_whole, parts) if n is not None and 0 <= n < 256]) == 3:
            color = bytes(rgb).hex()
        if is_missing(color):
            color = default.color
        if not (digits := re.fullmatch(r"#?([0-9a-f]{6})([0-9a-f]{2})?", color.lower())):
            raise InputError(
                f"{path}, line {line}: {color!r} is not a colour such as #cd3e4e or 205 62 78."
            )
        name = next((row[column] for column in names if not is_missing(row[column])), default.name)
        side = _SIDES.get(row[sides[0]].lower()) if sides else None
        if side and side.lower() not in name.lower():
            name = f"{side} {name}"
        regions.append(Region(default.id, " ".join(name.split()), f"#{digits[1]}"))
    return regions


def _one_side_a_row(table: Table) -> Table:
    """A table that has a column of ids for each side, with a row for each id instead."""
    columns = {
        side: found[0]
        for side in ("left", "right")
        if (found := named(table.columns, [side + name for name in _ID_COLUMNS]))
    }
    if len(columns) < 2:
        return table
    rows, lines = [], []
    for line, row in zip(table.lines, table.rows, strict=True):
        cells = {side: row[column] for side, column in columns.items()}
        ids = {str(_whole(cell) or cell): side for side, cell in cells.items()}
        for id, side in ids.items():
            if not is_missing(id):
                rows.append(row | {"index": id, "hemi": side if len(ids) == 2 else ""})
                lines.append(line)
    return replace(table, columns=["index", "hemi", *table.columns], rows=rows, lines=lines)


def write_regions(regions: Sequence[Region], path: PathLike, style: str | None = None) -> None:
    """Write in the style `bids`, `freesurfer`, `slicer` or `itksnap`, or as the ending suggests."""
    by_ending = {".tsv": "bids", ".csv": "bids", ".xlsx": "bids", ".label": "itksnap"}
    by_ending[".ctbl"] = "slicer"
    style = style or by_ending.get(Path(path).suffix.lower(), "freesurfer")
    if style == "bids":
        rows = [{"index": one.id, "name": one.name, "color": one.color} for one in regions]
        write_table(path, rows, ["index", "name", "color"])
        return
    if style == "itksnap":
        lines = ["# ITK-SNAP labels: id, red, green, blue, opacity, visible, in mesh, name"]
        lines.append('0 0 0 0 0 0 0 "Clear Label"')
        for one in regions:
            name = " ".join(one.name.replace('"', "'").split())
            lines.append('{} {} {} {} 1 1 1 "{}"'.format(one.id, *one.rgb, name))
    elif style == "freesurfer":
        lines = ["# id, name, red, green, blue, transparency", "0 Unknown 0 0 0 0"]
        for one in regions:
            name = "-".join(one.name.split()) or "unnamed"
            lines.append("{} {} {} {} {} 0".format(one.id, name, *one.rgb))
    elif style == "slicer":  # FreeSurfer's columns, but the last is the opacity
        lines = ["# Color table file", f"# {len(regions) + 1} values", "0 Background 0 0 0 0"]
        for one in regions:
            name = "_".join(one.name.split()) or "unnamed"
            lines.append("{} {} {} {} {} 255".format(one.id, name, *one.rgb))
    else:
        raise InputError(
            f"{style} is not a style of region table: use bids, freesurfer, slicer or itksnap."
        )
    write_text(path, "\n".join(lines) + "\n")
