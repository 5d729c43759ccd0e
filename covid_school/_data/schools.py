"""Reading school closures: each of UNESCO's editions, OxCGRT, or a plain table."""

from dataclasses import dataclass

import pandas as pd

from compartmental import InputError
from compartmental.tables import Table, name_key
from covid_school._data.dated import DATE, by_date, dated_rows
from covid_school._data.inputs import DAY, STATUSES, WEEK
from covid_school._data.own_files import FilePath
from covid_school._data.reader import Reader, days

_WORDS = {
    "open": ("Fully open",),
    "partial": ("Partially open", "Partly open", "Localized", "Localised", "Localized closure or hybrid re-opening"),
    "closed": ("Closed due to COVID-19", "National", "Fully closed"),
    "break": ("Academic break", "Holiday", "Holidays"),
}
_STATUS_OF = {name_key(word): status for status, words in _WORDS.items() for word in (status, *words)}
_STATUS = ("status", "scale")
# OxCGRT's level 1 is a recommendation, or schools open with changes. Level 2 closes some kinds of school.
_STATUS_OF_LEVEL = {0: "open", 1: "open", 2: "partial", 3: "closed"}
_LEVEL = ("school_closing", "C1M_School closing", "C1_School closing", "C1E_School closing", "school_closures")
_IS_GENERAL = ("school_flag", "C1M_Flag", "C1_Flag", "C1E_Flag")
_ENROLMENT = ("enrolment", "Enrolment (Pre-Primary to Upper Secondary)", "Enrolment (Pre-Primary to Tertiary)")
_TOTALS = (_ENROLMENT, ("weeks_closed", "weeks_fully_closed"), ("weeks_partial", "weeks_partially_open"))
_RECORD_BEGINS = pd.Timestamp("2020-02-17")  # UNESCO's complete editions start on this Monday, or the day before


@dataclass(frozen=True)
class SchoolTotals:
    """What a file states for the whole period."""

    enrolment: float | None = None
    weeks_closed: float | None = None
    weeks_partial: float | None = None


def read_schools(reader: Reader, path: FilePath) -> tuple[pd.Series, SchoolTotals]:
    """The status on each day, and the totals that the file states."""
    statuses, table = read_statuses(reader, path)
    return _daily(reader, statuses), read_totals(table)


def read_statuses(reader: Reader, path: FilePath) -> tuple[pd.Series, Table]:
    """The status from each of the file's dates on, and the rows that gave them."""
    dated = dated_rows(reader, "schools", reader.rows("schools", path, (DATE, _STATUS + _LEVEL)))
    table = dated.table
    column = table.find(*_STATUS, *_LEVEL) or ""
    read = _from_levels if column == table.find(*_LEVEL) else _from_words
    by_row = read(reader, table, column).to_frame("status")
    statuses = by_date(reader, "schools", dated, by_row, [column])["status"].dropna()
    if statuses.empty:
        raise InputError(f"{table.source} has no school status for {reader.place.name}. Use another file.")
    if dated.weekly:
        statuses = statuses.shift(1 - WEEK, freq="D")  # a status holds from its date on
    return statuses, table


def _from_words(reader: Reader, table: Table, column: str) -> pd.Series:
    words = table.text(column)
    statuses = words.map(name_key).map(_STATUS_OF)
    fault = f"is not a school status. Use UNESCO's words, or {', '.join(STATUSES)}."
    if words.isin(["0", "1", "2", "3"]).any():
        fault += f" For OxCGRT's levels, add --column school_closing={column}."
    table.refuse(statuses.isna() & (words != ""), column, fault)
    if name_key(column) == "scale":
        reader.note("schools", "This edition does not mark holidays, so they count as closed or open days.")
    if words.str.contains("hybrid", case=False).any():
        reader.note("schools", "This edition runs past the day it was issued, so its last weeks are plans.")
    return statuses


def _from_levels(reader: Reader, table: Table, column: str) -> pd.Series:
    """OxCGRT's level is that of the strictest area. Its flag is 1 if that holds everywhere."""
    levels = table.numbers(column)
    statuses = levels.map(_STATUS_OF_LEVEL)
    table.refuse(statuses.isna() & levels.notna(), column, "is not one of OxCGRT's levels, 0 to 3. Correct it.")
    closed = "level 3 as closed, though without the flags it may hold in one area only"
    if flag := table.find(*_IS_GENERAL):
        flags = table.numbers(flag)
        table.refuse(flags.notna() & ~flags.isin([0, 1]), flag, "is not one of OxCGRT's flags, 0 or 1. Correct it.")
        statuses = statuses.mask((levels == 3) & (flags == 0), "partial")
        closed = "level 3 as closed, or as partly open where it held in some areas only"
    reader.note(
        "schools",
        f"OxCGRT's levels 0 and 1 are read as open, 2 as partly open, and {closed}. It does not mark holidays, so "
        "a closure that runs through one counts as school missed, and its effect is overstated.",
        urgent=True,
    )
    return statuses


def _daily(reader: Reader, statuses: pd.Series) -> pd.Series:
    daily = statuses.asfreq("D", method="ffill")
    if len(daily) > len(statuses):
        reader.note("schools", f"{len(daily) - len(statuses)} days have no status, and keep the one before.")
    # The model holds the first status back to day 0, and early editions start a country at its first closure.
    if daily.index[0] > _RECORD_BEGINS and daily.iloc[0] != "open":
        reader.note("schools", f"Schools are taken to be open before the first row, {days(daily.index[:1])}.")
        daily = daily.reindex(pd.date_range(_RECORD_BEGINS - DAY, daily.index[-1]), fill_value="open")
    return daily.astype(str).rename_axis("date")


def read_totals(table: Table) -> SchoolTotals:
    """The totals, which UNESCO repeats on every row."""
    totals: list[float | None] = []
    for names in _TOTALS:
        values = pd.Series(dtype=float)
        if column := table.find(*names):
            values = table.numbers(column, unit="count").dropna()
            table.refuse(values < 0, column, "is negative. Correct it, or empty the cell.")
        totals.append(float(values.iloc[-1]) if len(values) else None)
    return SchoolTotals(*totals)


def weeks_missed(
    reader: Reader, statuses: pd.Series, end: pd.Timestamp, stated: list[SchoolTotals]
) -> tuple[float, float]:
    """Weeks closed and partly open: UNESCO's totals while they fit the record, or else as the model has them."""
    recorded, held = _weeks(statuses[:end]), _weeks(held_until(statuses, end))
    for totals in stated:
        if totals.weeks_closed is None or totals.weeks_partial is None:
            continue
        for closed, partial in (recorded, held):
            if max(abs(totals.weeks_closed - closed), abs(totals.weeks_partial - partial)) < 1:
                return totals.weeks_closed, totals.weeks_partial
    closed, partial = held
    reader.note(
        "schools", f"Counted from the statuses, schools were closed {closed:.1f} weeks and partly open {partial:.1f}."
    )
    return closed, partial


def held_until(statuses: pd.Series, end: pd.Timestamp) -> pd.Series:
    return statuses.reindex(pd.date_range(statuses.index[0], end)).ffill()


def _weeks(statuses: pd.Series) -> tuple[float, float]:
    return float((statuses == "closed").sum() / WEEK), float((statuses == "partial").sum() / WEEK)
