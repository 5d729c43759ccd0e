"""A table that was read, and its columns as text, numbers or dates."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import pandas as pd

from compartmental._base.errors import InputError, suggest
from compartmental.tables import _dates, _numbers, _weeks
from compartmental.tables._cells import UNREADABLE, Cell, Locate, as_text, name_key, shown
from compartmental.tables._dialect import AmbiguousFileError, Dialect, spellings, stated_headings


def source_of(file: str, sheet: str | None) -> str:
    return file if sheet is None else f"{file}, sheet {sheet!r}"


@dataclass(frozen=True)
class Contents:
    """Every row that was kept from a file, by row number. Together they may show what one column does not."""

    rows: dict[int, list[Cell]]
    delimiter: str | None
    dialect: Dialect
    months: int | None = None  # in the period that each date stands for

    @functools.cached_property
    def decimal(self) -> str | None:
        return self.dialect.decimal or _numbers.proven_mark(self._cells())

    def dates(self, cells: Sequence[Cell], locate: Locate) -> pd.DatetimeIndex:
        days = _dates.parse_dates(
            cells,
            locate,
            stated=self.dialect.date_order,
            proven=lambda: _dates.proven_order(self._cells()),
            months=self.months,
        )
        return pd.to_datetime(days).as_unit("us")

    def _cells(self) -> Iterator[Cell]:
        return (cell for row in self.rows.values() for cell in row)


@dataclass(frozen=True, eq=False)
class Table:
    """The result of `read_table`. Columns come as Series, indexed by the row numbers that a spreadsheet shows.

    Column names are matched by `name_key`, so "New deaths" is `new_deaths`.
    """

    file: str  # without its folder
    sheet: str | None
    title: str  # the text above the header
    columns: tuple[str, ...]
    rows: tuple[int, ...] = field(repr=False)
    _contents: Contents = field(repr=False)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def source(self) -> str:
        """The file and the sheet, for messages."""
        return source_of(self.file, self.sheet)

    def find(self, *names: str) -> str | None:
        """The heading of the first of `names` that the table has. One that the dialect gives for them comes first."""
        for key in map(name_key, spellings(self._contents.dialect, *names)):
            if key in self._positions:
                return self.columns[self._positions[key][0]]
        return None

    def where(self, wanted: Iterable[bool]) -> "Table":
        """The rows for which `wanted` is true."""
        return replace(self, rows=tuple(row for row, keep in zip(self.rows, wanted, strict=True) if keep))

    def text(self, column: str) -> pd.Series:
        """Trimmed text, '' where the cell is empty."""
        texts = [as_text(cell) for cell in self._cells(column)]
        for row, text in zip(self.rows, texts, strict=True):
            if UNREADABLE in text:
                problem = f"{self.locate(row, column)}: the text is neither UTF-8 nor Western European."
                raise AmbiguousFileError(problem, "encoding", "the file's code page, such as cp1251, cp932 or gbk")
        return pd.Series(texts, index=self._index, dtype=object, name=column)

    def numbers(self, column: str, *, unit: Literal["count", "percent"] | None = None) -> pd.Series:
        """Finite floats, NaN where blank. 45% is 0.45, or 45 with the unit "percent".

        The unit "count" says that fractions are not expected, which bears on what 1,234 means.
        """
        contents = self._contents
        values = _numbers.parse_numbers(
            self._cells(column),
            self._locator(column),
            unit=unit,
            delimiter=contents.delimiter,
            hint=lambda: contents.decimal,
        )
        return pd.Series(values, index=self._index, dtype=float, name=column)

    def dates(self, column: str) -> pd.Series:
        """Days as they are written, without time or zone; NaT where blank."""
        days = self._contents.dates(self._cells(column), self._locator(column))
        return pd.Series(days, index=self._index, name=column)

    def periods(self, column: str) -> pd.DataFrame:
        """The `first` and `last` day of each row, from a column of dates or of ISO or MMWR weeks; NaT where blank.

        A bare number of a week or a day takes the rest of its date from the columns `year` and `month`.
        """
        if (first := self._week_starts(column)) is not None:
            return pd.DataFrame({"first": first, "last": first + pd.Timedelta(days=6)})
        days = self._days_of_months() if self._is_day_of_month(column) else self.dates(column)
        return pd.DataFrame({"first": days, "last": days})

    def dated_columns(self) -> dict[str, pd.Timestamp]:
        """The date of each column that is headed by one, or by anything else that starts with a digit."""
        headings = [heading for heading in self.columns if heading[:1].isdigit() or _dates.readings(heading)]
        days = self._contents.dates(headings, lambda _: f"{self.source}, header")
        return dict(zip(headings, days, strict=True))

    def locate(self, row: int, column: str) -> str:
        """The start of a message about one cell."""
        return f"{self.source}, row {row}, column {shown(self.columns[self._position(column)])}"

    def refuse(self, faulty: pd.Series, column: str, fault: str) -> None:
        """Raise an InputError at the first row where `faulty` is true. `fault` follows the cell: "is negative. ..."."""
        if faulty.any():
            row = faulty.idxmax()
            cell = self._contents.rows[row][self._position(column)]
            raise InputError(f"{self.locate(row, column)}: {'the empty cell' if cell == '' else shown(cell)} {fault}")

    def _in_periods_of(self, months: int) -> "Table":
        return replace(self, _contents=replace(self._contents, months=months))

    def _week_starts(self, column: str) -> pd.Series | None:
        heading, stated = self.columns[self._position(column)], self._contents.dialect.weeks
        year = self.find(*_weeks.year_headings(heading, stated))
        starts = _weeks.parse_weeks(
            self._cells(column),
            self._cells(year) if year else [""] * len(self),
            self._locator(column),
            headings=f"{heading} {year or ''}",
            expected=_weeks.speaks_of_weeks(heading) or heading == self.find("week") or self._has_week_13(column),
            stated=stated,
        )
        return None if starts is None else pd.Series(pd.to_datetime(starts).as_unit("us"), index=self._index)

    def _has_week_13(self, column: str) -> bool:
        """Whether a cell such as 2020-13 shows that the others are not months."""
        weeks = (_weeks.week_in(cell, "", expected=True) for cell in set(self._cells(column)))
        return any(week and week[0] in _dates.YEARS and week[1] > 12 for week in weeks)

    def _is_day_of_month(self, column: str) -> bool:
        if not all(map(self.find, ("day", "month", "year"))) or self._position(column) != self._position("day"):
            return False
        return not any(map(_dates.readings, set(self._cells(column))))

    def _days_of_months(self) -> pd.Series:
        fields = zip(self._cells("year"), self._cells("month"), self._cells("day"), strict=True)
        dates = ["" if day == "" else "-".join(map(as_text, (year, month, day))) for year, month, day in fields]
        days = self._contents.dates(dates, lambda date: self.locate(self.rows[dates.index(str(date))], "day"))
        return pd.Series(days, index=self._index)

    @functools.cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.rows, dtype=int, name="row")

    @functools.cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, heading in enumerate(self.columns):
            positions.setdefault(name_key(heading), []).append(position)
        return positions

    def _position(self, column: str) -> int:
        stated = stated_headings(self._contents.dialect, column)
        column = next((heading for heading in stated if name_key(heading) in self._positions), column)
        alike = self._positions.get(name_key(column))
        if not alike:
            raise InputError(f"{self.source} has no column {column!r}. {suggest(column, self.columns, 'It')}")
        # Exact spelling tells apart 1/11/21 and 11/1/21, which have one key.
        same = [position for position in alike if self.columns[position] == column] if column[:1].isdigit() else alike
        if len(same or alike) > 1:
            raise InputError(f"{self.source} has more than one column {column!r}. Remove or rename all but one.")
        return (same or alike)[0]

    def _cells(self, column: str) -> Sequence[Cell]:
        position = self._position(column)
        return [self._contents.rows[row][position] for row in self.rows]

    def _row_text(self, row: int) -> list[str]:
        return [as_text(cell) for cell in self._contents.rows[row]]

    def _locator(self, column: str) -> Locate:
        return lambda cell: self.locate(self.rows[self._cells(column).index(cell)], column)
