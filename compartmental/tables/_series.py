"""A dated series from a file, as calibration targets take it."""

import os
import re
from collections.abc import Mapping

import pandas as pd

from compartmental._base.errors import InputError, suggest, warn
from compartmental.tables._cells import name_key, narrow
from compartmental.tables._dialect import Dialect
from compartmental.tables._header import Layout, MissingColumnError
from compartmental.tables._months import MONTHS_IN, first_days, kind_of_labels
from compartmental.tables._read import read_table
from compartmental.tables._table import Table
from compartmental.tables._totals import check_totals, split_totals

_PERIODS = {"day": "D", "week starting": None, "week ending": None, "month": "M", "quarter": "Q", "year": "Y"}
_YEAR = r"(1[7-9][0-9]{2}|2[01][0-9]{2})(?:\.0)?"
_YEAR_BESIDE = "If weeks, months or quarters stand beside a column 'year', give only their column as `date_column`."


def read_series(
    path: str | os.PathLike[str],
    column: str,
    *,
    date_column: str | tuple[str, str] = "date",
    where: Mapping[str, str] | None = None,
    sheet: str | None = None,
    dialect: Dialect | None = None,
    period: str | None = None,
) -> pd.Series:
    """One column's numbers by date, in date order, without its blanks.

    `where={"country": "France"}` picks rows. Nothing is cleaned: two values for one date are an error.
    A first or last row of totals is left out, with a warning if it is not the sum of the others.

    For counts, name the `period` that each covers: "day", "week starting", "week ending", "month", "quarter" or
    "year". Or give a pair as `date_column`, for each period's first and last day. A target takes them as totals.
    Labels such as 2020-W14, Mar 2021 and 2021 Q1 are periods already; a column `year` may hold their years. Bare years,
    such as 2010, become intervals of numbers, for a model that counts in calendar years. In a file with no column
    `date`, one headed as the `period` is named holds the dates.
    """
    ends = [date_column] if isinstance(date_column, str) else list(date_column)
    if period is not None and period not in _PERIODS:
        raise InputError(f"No period {period!r}. {suggest(period, _PERIODS, 'The reader')}")
    if len(ends) not in (1, 2) or (len(ends) == 2 and period is not None):
        raise InputError(
            f"Give one `date_column`, with any `period`; or two, of each period's first and last day. {_YEAR_BESIDE}"
        )
    where = where or {}
    if several := [key for key, value in where.items() if isinstance(value, list | tuple | set)]:
        raise InputError(f"`where` takes one value for {several[0]!r}. Read each group apart, and add or join them.")
    seen: dict[str, None] = {}

    def keep(cells: Mapping[str, str]) -> bool:
        seen[" / ".join(cells.values())] = None
        return all(name_key(cells[key]) == name_key(str(value)) for key, value in where.items())

    headings = ["date", period] if period and ends == ["date"] else []
    layout: Layout = [headings, column, *where] if headings else [*ends, column, *where]
    try:
        table = read_table(path, layout, keys=list(where), keep=keep, sheet=sheet, dialect=dialect)
    except MissingColumnError as error:
        if error.column not in ends:
            raise
        raise MissingColumnError(
            f"{error} If the dates have another heading, give it as `date_column`.", error.column
        ) from None
    if headings:
        ends = [next(filter(table.find, headings))]
    if where and not table:
        wanted = " / ".join(map(str, where.values()))
        raise InputError(f"{table.source} has no rows for {wanted!r}. {suggest(wanted, seen, 'It')}")
    for key, value in where.items():
        table = _without_lookalikes(table, key, str(value))
    table, totals = split_totals(table, ends)
    labels = _kind_of_labels(table, ends, period)
    if labels and period not in (None, labels):
        raise InputError(f"{table.source} has {labels}s in column {ends[0]!r}, so its period is not {period!r}.")
    period, are_bare_years = labels or period, labels == "year"
    if period in MONTHS_IN:
        table = table._in_periods_of(MONTHS_IN[period])
    spans = {name: _spans(table, name, labels) for name in ends}
    are_days = len(ends) == 1 and spans[ends[0]]["first"].equals(spans[ends[0]]["last"])
    values = table.numbers(column, unit=None if period is None and are_days else "count")
    fault = f"is not a {labels or 'date'}. Correct it, or remove the row."
    for name, each in spans.items():
        table.refuse(each["first"].isna() & values.notna(), name, fault)
    rows = pd.DataFrame({"first": spans[ends[0]]["first"], "last": spans[ends[-1]]["last"], "value": values}).dropna()
    if rows.empty:
        raise InputError(f"{table.source} has no numbers in column {column!r}. Check that it is the right file.")
    if period and not are_days and not period.startswith("week"):
        raise InputError(f"{table.source} has weeks in column {ends[0]!r}, so its period is not a {period}.")
    rows = _without_copies(table, rows, ends[0])
    table.refuse(
        rows["first"].duplicated(),
        ends[0],
        "has another value in an earlier row. Remove one, or pick one place or group with `where`.",
    )
    table.refuse(rows["last"] < rows["first"], ends[-1], "is before the first day of its period.")
    check_totals(totals, column, rows["value"].sum())
    rows = rows.sort_values("first")
    if period is None and are_days:
        return pd.Series(rows["value"].to_numpy(), pd.Index(rows["first"], name="date"), name=column)
    first, last = pd.DatetimeIndex(rows["first"]), pd.DatetimeIndex(rows["last"])
    if are_bare_years:
        years = first.year.to_numpy(dtype=int)
        return pd.Series(
            rows["value"].to_numpy(), pd.IntervalIndex.from_arrays(years, years + 1, "left", "time"), name=column
        )
    index, starts, stops = _periods(first, last, period if are_days else None)
    overlaps = pd.Series([False, *(starts[1:] < stops[:-1])], rows.index).sort_index()
    table.refuse(overlaps, ends[0], "lies in the period of another row, so they would count the same days twice.")
    return pd.Series(rows["value"].to_numpy(), index.rename("date"), name=column)


def _kind_of_labels(table: Table, ends: list[str], period: str | None) -> str | None:
    """Whether each row names a "year", a "quarter" or a "month". None for dates and weeks."""
    column = ends[0]
    is_year = table.text(column).str.fullmatch(_YEAR)
    if period == "year" and is_year.any():
        return "year"
    if is_year.all():
        table.refuse(is_year, column, f'is a year, not a date. For counts by year, give period="year". {_YEAR_BESIDE}')
    return kind_of_labels(table, column, period) if len(ends) == 1 else None


def _spans(table: Table, column: str, labels: str | None) -> pd.DataFrame:
    """As `Table.periods`. A year, quarter or month stands as a single day, its first."""
    if labels is None:
        return table.periods(column)
    if labels == "year":
        days = pd.to_datetime(table.text(column).str.extract(f"^{_YEAR}$")[0], format="%Y")
    else:
        days = first_days(table, column, labels)
    return pd.DataFrame({"first": days, "last": days})


def _without_lookalikes(table: Table, column: str, wanted: str) -> Table:
    """`name_key` takes "<65" for "65+", and "1-4" for "14". Rows with the very numbers and signs wanted come first."""

    def numbers_and_signs(text: str) -> list[str]:
        return re.findall(r"\d+|[<>≤≥+]", narrow(text))

    is_exact = [numbers_and_signs(text) == numbers_and_signs(wanted) for text in table.text(column)]
    if any(is_exact):
        return table.where(is_exact)
    warn(
        f"{table.locate(table.rows[0], column)}: {table.text(column).iloc[0]!r} is taken for {wanted!r}, which no row "
        "has with the same signs. Check that it is the same group, and write it as the file does.",
        UserWarning,
    )
    return table


def _without_copies(table: Table, rows: pd.DataFrame, date_column: str) -> pd.DataFrame:
    """Rows with the same date and value count once. They may be a list of single cases, so the user is told."""
    is_copy = rows.duplicated()
    distinct = rows[~is_copy]
    if rows["value"][is_copy].any() and not distinct["first"].duplicated().any():
        warn(
            f"{table.locate(is_copy.idxmax(), date_column)}: {is_copy.sum():,} of {len(rows):,} rows repeat an earlier "
            f"date and value, and are left out. The values add up to {distinct['value'].sum():,g} without them, and to "
            f"{rows['value'].sum():,g} with them. If each row counts, add them up from `read_table`.",
            UserWarning,
        )
    return distinct


def _periods(first: pd.DatetimeIndex, last: pd.DatetimeIndex, period: str | None) -> tuple[pd.Index, ...]:
    """The index, and when each of its periods starts and stops."""
    day, week = pd.Timedelta(days=1), pd.Timedelta(days=7)
    if frequency := _PERIODS.get(period or ""):
        periods = first.to_period(frequency)
        return periods, periods.start_time, (periods + 1).start_time
    starts = first + day - week if period == "week ending" else first
    stops = first + week if period == "week starting" else last + day
    return pd.IntervalIndex.from_arrays(starts, stops, closed="left"), starts, stops
