"""Finding the table in a file: its sheet or delimiter, and its header row."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from compartmental._base.errors import InputError, suggest
from compartmental.tables import _dates, _numbers
from compartmental.tables._cells import as_text, clean, name_key, shown
from compartmental.tables._dialect import Dialect, spellings
from compartmental.tables._sheet import Sheet

Layout = Sequence[str | Sequence[str]]  # the columns that a table must have, each with one name or several

_ROWS_SEARCHED = 60
_MOST_SHOWN = 12


class MissingColumnError(InputError):
    """No row of a file names all the columns that were asked for. `column` is one that it lacks."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(message, column)
        self.message, self.column = message, column

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class Header:
    sheet: Sheet
    row: int
    headings: tuple[str, ...]
    title: str

    @functools.cached_property
    def named_width(self) -> int:
        """The width without the empty headings at the end."""
        return max((position + 1 for position, heading in enumerate(self.headings) if heading), default=0)


def find_header(
    sheets: list[Sheet], layouts: Sequence[Layout], name: str, prefer: Callable[[str], bool] | None, dialect: Dialect
) -> Header:
    """The first row that has every column of one layout."""
    wanted = [[_names(column, dialect) for column in layout] for layout in layouts]
    starts = [(sheet, _first_rows(sheet)) for sheet in sheets]
    found = [header for sheet, rows in starts if (header := _header(sheet, rows, wanted))]
    if not found:
        raise _no_header(name, [row for _, rows in starts for row in rows.values()], wanted)
    if found[0].sheet.name is None:
        return max(found, key=lambda header: len(header.headings))
    return found[choose_sheet([header.sheet for header in found], name, prefer)]


def find_grid(sheets: list[Sheet], name: str, prefer: Callable[[str], bool] | None) -> Sheet:
    """For a file without a header: the sheet, or the delimiter, that gives numbers and dates."""
    values = [_count_values(sheet) for sheet in sheets]
    if len(sheets) == 1 or sheets[0].name is None:
        return sheets[values.index(max(values))]
    filled = [sheet for sheet, count in zip(sheets, values, strict=True) if count > 1] or sheets
    return filled[choose_sheet(filled, name, prefer)]


def choose_sheet(sheets: list[Sheet], name: str, prefer: Callable[[str], bool] | None) -> int:
    """The position of the only sheet, or of the only preferred one."""
    names = [sheet.name or "" for sheet in sheets]
    chosen = [position for position, each in enumerate(names) if len(names) == 1 or (prefer and prefer(each))]
    if len(chosen) != 1:
        raise InputError(
            f"{name} has a table on each of the sheets {_listed(names)}, and their names do not show which is meant. "
            "Save that sheet as a file of its own."
        )
    return chosen[0]


def _names(column: str | Sequence[str], dialect: Dialect) -> Sequence[str]:
    """The usual name stays in front, for the message."""
    names = [column] if isinstance(column, str) else column
    return sorted(spellings(dialect, *names), key=lambda each: each != names[0]) or names


def _first_rows(sheet: Sheet) -> dict[int, list[str]]:
    rows = {}
    # A fault may come of the wrong delimiter. A real one is met again when the rows are read.
    with contextlib.suppress(*([InputError] if sheet.delimiter else [])):
        for number, row in itertools.islice(sheet.rows(None), _ROWS_SEARCHED):
            rows[number] = [as_text(clean(value)) for value in row]
            if number == 0:  # Parquet states its header
                break
    if not rows:
        next(sheet.rows(None), None)  # raise the fault after all: no delimiter would get past it
    return rows


def _count_values(sheet: Sheet) -> int:
    cells = [cell for row in _first_rows(sheet).values() for cell in row]
    return sum(1 for cell in cells if _numbers.readings(cell) or _dates.readings(cell))


def _missing(row: list[str], layout: list[Sequence[str]]) -> list[Sequence[str]]:
    keys = set(map(name_key, row))
    return [names for names in layout if keys.isdisjoint(map(name_key, names))]


def _header(sheet: Sheet, rows: dict[int, list[str]], layouts: list[list[Sequence[str]]]) -> Header | None:
    matches = [number for number, row in rows.items() if any(not _missing(row, layout) for layout in layouts)]
    if not matches:
        return None
    number = max(matches, key=lambda each: sum(map(bool, rows[each])))  # a title may be a column's name
    title = [" ".join(filter(None, row)) for above, row in rows.items() if above < number and any(row)]
    return Header(sheet, number, tuple(rows[number]), "\n".join(title))


def _no_header(name: str, rows: list[list[str]], layouts: list[list[Sequence[str]]]) -> MissingColumnError:
    def found(row: list[str], layout: list[Sequence[str]]) -> int:
        return len(layout) - len(_missing(row, layout))

    def likeness(row: list[str]) -> tuple[int, int]:
        return max(found(row, layout) for layout in layouts), sum(cell[:1].isalpha() for cell in row)

    row = max(rows or [[]], key=likeness)
    # A column or two in common do not show that a later layout was meant.
    likely = [layouts[0], *(layout for layout in layouts[1:] if found(row, layout) > 2)]
    layout = max(likely, key=lambda each: found(row, each))
    missing = _missing(row, layout)[0]
    others = f" (or {', '.join(missing[1:4])})" if missing[1:] else ""
    matched = {name_key(each) for names in layout for each in names}
    headings = [shown(cell)[1:-1] for cell in row if cell and name_key(cell) not in matched]
    owner = "Beside the columns found, it" if matched.intersection(map(name_key, row)) else "Its likeliest header"
    problem = f"{name} has no column '{missing[0]}'{others}. {suggest(missing[0], headings, owner)}"
    return MissingColumnError(f"{problem} Check that it is the right file.", missing[0])


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(map(shown, names[:_MOST_SHOWN])) + more
