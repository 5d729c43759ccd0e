"""The date of each row, and the rule for a date that comes twice."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from compartmental.tables import Table, name_key
from covid_school._data.inputs import DAY, WEEK
from covid_school._data.reader import MUCH, Reader, days

DEATH_DATE = ("date_of_death", "death_date", "date_death", "date_death_report", "date_died")
_WEEK_START = ("week_starting", "week_start", "week_start_date", "week_beginning", "week_commencing")
_WEEK_NUMBER = ("year_week", "YearWeekISO", "iso_week", "iso_year_week", "mmwr_week", "epi_week", "week_number")
DATE = (
    *("date", "date_reported", "day", "report_date", "week_ending", "week_end", "week"),
    *("week_ending_date", "week_end_date", "end_week", *_WEEK_START, *DEATH_DATE),
    *_WEEK_NUMBER,
    "dateRep",  # in ECDC's weekly file this is the Monday after `year_week`
    *("datum", "fecha", "jour", "data"),
)
YEARS = (2019, 2040)
_FOOTER = re.compile(r"(grand)?totals?|sum")
_ROW_COUNTER = re.compile(r"|unnamed\d+|x|index")  # what R and pandas save beside the data


@dataclass(frozen=True)
class Dated:
    """A table with the date of each row. A numbered week, or one given by its start, is dated by its last day."""

    table: Table
    column: str
    dates: pd.Series
    weekly: bool

    def within(self, table: Table) -> "Dated":
        return Dated(table, self.column, self.dates[list(table.rows)], self.weekly)


def dated_rows(reader: Reader, topic: str, table: Table) -> Dated:
    column = date_column(reader, topic, table)
    is_footer = table.text(column).map(lambda cell: bool(_FOOTER.fullmatch(name_key(cell)))).astype(bool)
    if is_footer.any():
        reader.note(topic, f"{table.source}, row {is_footer.idxmax()} is a total over dates, and is left out.")
        table = table.where(~is_footer)
    periods = table.periods(column)
    first, last = periods["first"], periods["last"]
    if column == table.find(*_WEEK_START):
        last = first + (WEEK - 1) * DAY
    is_odd = last.notna() & ~last.dt.year.between(*YEARS)
    table.refuse(is_odd, column, "is before 2019 or after 2040. Correct it, or remove the row.")
    weekly = bool((first < last).any())
    if weekly:
        reader.note(topic, f"{table.source} has weeks that start on {first.min().day_name()}s, in column {column!r}.")
    return Dated(table, column, last, weekly)


def date_column(reader: Reader, topic: str, table: Table) -> str:
    """The likeliest column of dates. One that only counts days or weeks comes last, unless the user named it."""
    first = table.find(*DATE) or "date"
    if first in reader.hinted_columns("--column", topic, table):
        return first
    columns = [column for name in DATE if (column := table.find(name))]
    # ECDC's daily file has these beside a date that a spreadsheet may have turned round.
    if first == table.find("day") and table.find("month") and table.find("year"):
        return first
    return next((column for column in columns if table.text(column).str.count(r"\d").max() > 3), first)


def by_date(reader: Reader, topic: str, dated: Dated, values: pd.DataFrame, read: Collection[str]) -> pd.DataFrame:
    """`values`, which are indexed by row, in date order with one row for each date. They are of the columns `read`."""
    return without_repeats(reader, topic, dated, values, read).set_index("date")[list(values)]


def without_repeats(
    reader: Reader, topic: str, dated: Dated, values: pd.DataFrame, read: Collection[str], part: pd.Series | int = 0
) -> pd.DataFrame:
    """`values` with their `date` and `part`, in date order. Of rows that share both, the last with a value stays."""
    table, filled = dated.table, values.notna().any(axis=1)
    table.refuse(dated.dates.isna() & filled, dated.column, "is not a date. Fill it in, or remove the row.")
    rows = pd.concat([values[~filled], values[filled]]).assign(date=dated.dates, part=part).dropna(subset="date")
    is_dropped = rows.duplicated(["date", "part"], keep="last")
    if is_dropped.any():
        with_values = rows.dropna(subset=list(values), how="all")
        _refuse_clashes(topic, dated, with_values, read)
        are_same = with_values.duplicated().sum() == with_values.duplicated(["date", "part"]).sum()
        text = (
            f"{table.source} has more than one row for {days(rows['date'][is_dropped].unique())}, with "
            f"{'the same' if are_same else 'different'} values. The last row for each date is used."
        )
        lost = rows["new"][is_dropped].abs().sum() if "new" in rows else 0
        if is_much := lost > 0 and lost > MUCH * rows["new"].abs().sum():
            text += f" The rows left out hold {lost:,.0f} of {rows['new'].sum():,.0f}."
        reader.note(topic, text, urgent=is_much)
    return rows[~is_dropped].sort_values("date", kind="stable")


def _refuse_clashes(topic: str, dated: Dated, rows: pd.DataFrame, read: Collection[str]) -> None:
    """Many rows that share a date and still differ are not corrections. They are several places, groups or things."""
    table, keys = dated.table, ["date", "part"]
    slots = len(rows.drop_duplicates(keys))
    repeats = rows[rows.duplicated(keys, keep=False)]
    if column := _telling_column(dated, repeats, read):
        clashes = repeats.assign(label=table.text(column)).drop_duplicates([*keys, "label"]).duplicated(keys)
        if clashes.sum() > min(max(3, 0.1 * slots), slots / 2):
            remedy = f"Pick rows with --where {column}=VALUE"
            if topic in ("deaths", "vaccination"):
                remedy += f", or, if they are counts that add up, give --add-up {column}"
            table.refuse(clashes, dated.column, f"comes again, with another {column!r}. {remedy}.")
    clashes = rows.drop_duplicates().duplicated(keys)
    if clashes.sum() > max(3, 0.1 * slots):
        fault = "and many other dates come again with other values. Keep one place, and one row for each date."
        table.refuse(clashes, dated.column, fault)


def _telling_column(dated: Dated, repeats: pd.DataFrame, read: Collection[str]) -> str | None:
    """The column that best tells apart rows of the same date: it does so for most rows, with the fewest labels."""
    table = dated.table.where(row in repeats.index for row in dated.table.rows)
    slot = repeats.groupby(["date", "part"]).ngroup()
    copies = pd.Series([name_key(column) for column in table.columns]).duplicated(keep=False)
    scores = {}
    for column, is_copy in zip(table.columns, copies, strict=True):
        if is_copy or _ROW_COUNTER.fullmatch(name_key(column)) or column in (dated.column, *read):
            continue
        labels = table.text(column)
        told_apart = len(set(zip(slot[labels.index], labels, strict=True))) - slot.nunique()
        if told_apart:
            scores[column] = (told_apart, -labels.nunique())
    return max(scores, key=scores.__getitem__, default=None)
