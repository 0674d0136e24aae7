"""Text files in whatever encoding they were saved."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from atlasmith.core.errors import InputError
from atlasmith.core.files import MAX_TABLE_BYTES, PathLike
from atlasmith.io.formats.unfetched import require_content

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = ("cp1252", "mac_roman", "cp850")
_OTHERS = ("gb18030", "cp932", "cp949", "big5", "cp1251", "cp1250", "cp1253", "cp1254")
_SAMPLE = 2**16  # Characters by which encodings are compared; enough, and quick for any file.
_STRAY = re.compile("[\udc80-\udcff]")
_ACCENT = re.compile("[\u00a0-\u017f\u2010-\u20ac]")


def read_bytes(path: Path) -> bytes:
    """The content of a table or list, within the limit on its size."""
    require_content(path)
    try:
        if (size := path.stat().st_size) > MAX_TABLE_BYTES:
            raise InputError(
                f"{path} is {size / 2**20:,.0f} MB, over the limit of {MAX_TABLE_BYTES // 2**20} "
                "MB for a table. Keep only the rows and columns that you need."
            )
        return path.read_bytes()
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


@dataclass(frozen=True)
class Guess:
    """The code page of a file that does not name its own."""

    encoding: str
    is_sure: bool
    """Whether the text, or the files that it names, bear it out."""

    def require_sure(self, path: Path) -> None:
        if not self.is_sure:
            raise InputError(
                f"{path} is in a legacy code page, perhaps {self.encoding}, that cannot be told "
                "for sure. Save it again in UTF-8, or as xlsx."
            )


def read_text(path: PathLike) -> str:
    """A file's text, with Unix line ends and no byte-order mark."""
    return decode(Path(path), read_bytes(Path(path)))[0]


def decode(path: Path, content: bytes) -> tuple[str, Guess | None]:
    """The text, and its code page if that had to be guessed."""
    guess, marked = None, _marked_encoding(content)
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("utf-8", "surrogateescape")
        strays = len(_STRAY.findall(text))
        if len(_ACCENT.findall(text)) > strays or marked == "utf-8-sig":
            # UTF-8 into which a few characters were pasted from a Western code page.
            guess = Guess("UTF-8 mixed with cp1252", True)
            text = _STRAY.sub(lambda s: bytes([ord(s[0]) & 0xFF]).decode("cp1252", "replace"), text)
        else:
            guess = None if marked else _code_page(path, content)
            text = content.decode(guess.encoding) if guess else "\0"
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(
            f"{path} is not text, or is damaged. Save it again as CSV in UTF-8, or as xlsx."
        )
    return unicodedata.normalize("NFC", text), guess


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) // 6:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(path: Path, content: bytes) -> Guess | None:
    """The page in which cells name files that exist; else a Western one if it reads well."""
    readings = {}
    for encoding in _WESTERN + _OTHERS:
        try:
            readings[encoding] = content.decode(encoding)[:_SAMPLE]
        except UnicodeDecodeError:
            continue
    for encoding, text in readings.items():
        cells = [cell for cell in re.split(r'[,;\t"\r\n]', text) if not cell.isascii()][:50]
        names = (path.parent / cell.strip().replace("\\", "/") for cell in cells)
        if any(map(os.path.exists, names)):
            return Guess(encoding, True)
    for encoding in _WESTERN:
        if encoding in readings and _reads_as_western(readings[encoding]):
            return Guess(encoding, True)
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=list(readings)).best()
    likeliest = best.encoding if best else next(iter(readings), None)
    return Guess(likeliest, False) if likeliest else None


def _reads_as_western(text: str) -> bool:
    """Accents come singly or in pairs; no word has a symbol or an accented capital inside it."""
    if re.search(r"[^\x00-\x7f]{4}|(?<![A-Za-z])[^\x00-\x7f]{2,3}(?![A-Za-z])", text):
        return False
    for found in re.finditer(r"(?<=[a-z])[^\x00-\x7f](?=[a-z])", text):
        if not (found[0].islower() or found[0] in "\u2019\u2013\u2014\u00a0"):
            return False
    return not re.search(r"(?<=[A-Za-z])[\u0192\u02c6\u02dc\u201a\u2021\u0178]", text)
