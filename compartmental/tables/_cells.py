"""Cells and names, made plain whichever kind of file held them."""

import datetime
import decimal
import functools
import math
import re
import sys
import unicodedata
from collections.abc import Callable
from typing import Literal

Cell = str | float  # a number that a workbook or Parquet file stores as one never passes through text
Locate = Callable[[Cell], str]  # where a value first stands in its column: "file, row 3, column 'deaths'"

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")  # what a spreadsheet would evaluate, or its escape
_BLANKS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", ".", "..", "..."})
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_INVISIBLE = dict.fromkeys(map(ord, "\x00\ufeff\u200b\u200e\u200f"))
_LONGEST_SHOWN = 60
_NORMALISED_AT_ONCE = 500


def clean(value: object) -> Cell:
    """A stored value as trimmed text or a float. Dates become ISO text, and nothing becomes ''."""
    if isinstance(value, str):
        if not (value.isascii() and value.isprintable()):
            value = _normalised("NFC", _STRAY_BYTES.sub(_as_western, value)).translate(_INVISIBLE)
        value = value.strip()
        return value[1:] if value.startswith("'") and FORMULA.match(value) else value
    if isinstance(value, int | float | decimal.Decimal) and not isinstance(value, bool):
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            return math.inf
        return "" if math.isnan(value) else float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return "" if value is None else str(value)


def _normalised(form: Literal["NFC", "NFKC", "NFKD"], text: str) -> str:
    """In pieces, because Python takes quadratic time over a long run of accents."""
    starts = range(0, len(text), _NORMALISED_AT_ONCE)
    return "".join(unicodedata.normalize(form, text[start : start + _NORMALISED_AT_ONCE]) for start in starts)


def _as_western(stray: re.Match[str]) -> str:
    """Bytes that are not UTF-8. Western text has one or two among ASCII letters; other scripts have long runs."""
    raw = stray[0].encode("utf-8", "surrogateescape")
    return raw.decode("cp1252", "replace") if len(raw) <= 2 else UNREADABLE


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def narrow(text: str) -> str:
    """Full-width digits, no-break spaces and typographic dashes as their ASCII forms."""
    return text if text.isascii() else re.sub("[\u2010-\u2015\u2212]", "-", _normalised("NFKC", text))


def is_blank(cell: Cell) -> bool:
    """Whether a cell holds no number or date. Text columns do not use this: NA is Namibia."""
    return isinstance(cell, str) and narrow(cell).lower() in _BLANKS


def shown(cell: Cell) -> str:
    """A cell in a message: quoted, short, and free of control characters."""
    text = as_text(cell)
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


@functools.lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What is compared when names are matched: their letters and digits, without case or accents."""
    letters = _normalised("NFKD", name).casefold().replace("%", "percent")
    return "".join(filter(str.isalnum, letters))
