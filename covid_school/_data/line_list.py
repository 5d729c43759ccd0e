"""Deaths in a line list, which has one row for each."""

import re

import pandas as pd

from compartmental import InputError
from compartmental.tables import Table, name_key
from covid_school._data.dated import DEATH_DATE, Dated
from covid_school._data.parts import note_parts, part_columns
from covid_school._data.reader import MUCH, Reader
from covid_school._data.search import COUNTRY
from covid_school._data.totals import is_total

_ID = re.compile(r"(death|case|record|patient|person|row)?(id|no|number)")


def is_line_list(reader: Reader, dated: Dated, counted: str | None) -> bool:
    """Whether each row is one death. `counted` is the column of deaths, if there is one."""
    table = dated.table
    if reader.files.deaths_are == "individual":
        return True
    groups, identifier = part_columns(reader, "deaths", table), _identifier(table)
    if counted is None:
        # A column that is not understood might be a count.
        understood = {"", dated.column, identifier, *groups, *map(table.find, COUNTRY)}
        is_bare = dated.column == table.find(*DEATH_DATE) and understood.issuperset(table.columns)
        return is_bare or bool(table.find("death_id"))
    values = set(table.text(counted)) - {""}
    if not values or not dated.dates.dropna().duplicated().any() or not values <= {"0", "1", "0.0", "1.0"}:
        return False
    if any(is_total(label) for column in groups for label in table.text(column).unique()):
        return False
    if identifier and table.text(identifier).nunique() > 0.9 * len(table):
        return True
    return values <= {"1", "1.0"}


def count_line_list(reader: Reader, dated: Dated, counted: str | None) -> pd.Series:
    """Deaths on each day, or in each week, from the first to the last."""
    table = dated.table
    deaths = pd.Series(1.0, index=dated.dates.index)
    if counted:
        deaths = table.numbers(counted, unit="count")
        fault = "is not 0 or 1, so the rows are not single deaths. Leave out --deaths-are individual."
        table.refuse(deaths.notna() & ~deaths.isin([0, 1]), counted, fault)
    if dated.dates.isna().all():
        raise InputError(f"{table.source} has no dates in column {dated.column!r}. Name another with --column date=...")
    note_parts(reader, "deaths", table, deaths, part_columns(reader, "deaths", table), is_split=False)
    reader.note(
        "deaths",
        f"{table.source} is read as a list of {deaths.sum():,.0f} deaths, one to a row, dated by {dated.column!r}. "
        "Nobody died on a day without a row.",
        urgent=reader.files.deaths_are != "individual",
    )
    if undated := deaths[dated.dates.isna()].sum():
        text = f"{undated:,.0f} of {deaths.sum():,.0f} deaths have no date, and are left out."
        reader.note("deaths", text, urgent=undated > MUCH * deaths.sum())
    if identifier := _identifier(table):
        names = table.text(identifier)
        if again := names[names != ""].duplicated().sum():
            text = f"{again:,} rows repeat an earlier {identifier!r}. Each is counted as a death of its own."
            reader.note("deaths", text, urgent=again > MUCH * deaths.sum())
    return deaths.groupby(dated.dates).sum()


def _identifier(table: Table) -> str | None:
    return table.find("death_id") or next((each for each in table.columns if _ID.fullmatch(name_key(each))), None)
