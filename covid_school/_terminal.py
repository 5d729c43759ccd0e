"""Messages and progress, all on standard error; and what to do where a stream lacks a character."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

Item = TypeVar("Item")

_CONSOLE = Console(stderr=True)
_SUBSTITUTES = {
    **dict.fromkeys("\N{MINUS SIGN}\N{HYPHEN}\N{NON-BREAKING HYPHEN}\N{EN DASH}\N{EM DASH}", "-"),
    **dict.fromkeys("\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}", "'"),
    **dict.fromkeys("\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}", '"'),
    **{"≤": "<=", "≥": ">=", "≈": "~", "±": "+/-", "→": "->", "\N{MULTIPLICATION SIGN}": "x"},
    **{"ł": "l", "Ł": "L", "đ": "d", "Đ": "D", "\N{LATIN SMALL LETTER DOTLESS I}": "i"},
}


def use_plain_substitutes() -> None:
    """A pipe on Windows has a code page such as cp1252. Python would fail there, or write a minus sign as \\u2212."""
    codecs.register_error("plain", _substitute)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="plain")


def _substitute(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    without_accents = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SUBSTITUTES.get(character) or without_accents or "?", error.start + 1


def print_path(path: Path) -> None:
    """On standard output. A substitute would make it another path, so one that does not fit is written in UTF-8."""
    try:
        str(path).encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        sys.stdout.flush()
        sys.stdout.buffer.write(f"{path}\n".encode("utf-8", sys.getfilesystemencodeerrors()))
    else:
        print(path)
    sys.stdout.flush()


def say(message: object) -> None:
    """A message may quote the user's files, so control characters are shown and not obeyed."""
    text = "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in str(message))
    _CONSOLE.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)


def warn(message: object) -> None:
    say(f"Warning: {message}")


def working(what: str, shown: bool = True) -> AbstractContextManager:
    return _CONSOLE.status(what) if shown and _CONSOLE.is_terminal else nullcontext()


def counted(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    """The items, under a progress bar if there is a terminal."""
    columns = what, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=_CONSOLE, transient=True, disable=not _CONSOLE.is_terminal) as bar:
        yield from bar.track(items, total)
