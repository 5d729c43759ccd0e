"""Reading the share of people fully vaccinated: Our World in Data, or a plain table."""

import pandas as pd

from compartmental import InputError
from compartmental.tables import Table
from covid_school._data import running
from covid_school._data.dated import DATE, Dated, by_date, dated_rows
from covid_school._data.own_files import FilePath
from covid_school._data.parts import dated_parts
from covid_school._data.reader import Reader, days

_FRACTION = ("coverage", "fraction", "share")
_PERCENT = (
    "people_fully_vaccinated_per_hundred",
    "coverage_percent",
    "coverage_pct",
    "percent",
    "fully_vaccinated_percent",
)
_PEOPLE = ("people_fully_vaccinated", "fully_vaccinated")
_MOST_REPORTED = 1.5  # vaccinating visitors takes some places past 100%, but not this far
_MOST_MODELLED = 0.99  # covering everyone would take an infinite rate
_OUT_OF_RANGE = (
    f"is not a coverage from 0 to {_MOST_REPORTED:.0%}. A column called coverage holds fractions, coverage_percent "
    "holds percentages, and people_fully_vaccinated holds people. Say which it is with --column NAME=HEADING."
)


def read_vaccination(reader: Reader, path: FilePath, people: float) -> pd.Series:
    """Coverage on report dates, as a fraction that never falls and stays below one."""
    table = reader.rows("vaccination", path, (DATE, _FRACTION + _PERCENT + _PEOPLE), adds_up=_counts_people)
    dated = dated_rows(reader, "vaccination", table)
    coverage = _from_people(reader, dated, people) if _counts_people(table) else _from_shares(reader, dated)
    coverage = coverage.dropna().round(12)  # dividing by 100 leaves noise in the last digit
    if coverage.empty:
        raise InputError(
            f"{table.source} has no share of people fully vaccinated for {reader.place.name}. Use another file."
        )
    if (over := coverage > _MOST_MODELLED).any():
        reader.note(
            "vaccination",
            f"Reported coverage reaches {coverage.max():.1%}. It is capped at {_MOST_MODELLED:.0%} "
            f"on {days(coverage.index[over])}.",
        )
    coverage = coverage.clip(upper=_MOST_MODELLED)
    if (falls := coverage.cummax() - coverage).any():
        reader.note(
            "vaccination",
            f"Coverage is below an earlier report on {days(falls.index[falls > 0])}, by up to "
            f"{100 * falls.max():.2g} percentage points. It is held at the highest share so far.",
            urgent=falls.max() > min(0.05, 0.25 * coverage.max()),
        )
    return coverage.cummax()


def _column(table: Table) -> str:
    return table.find(*_PERCENT, *_FRACTION, *_PEOPLE) or ""


def _counts_people(table: Table) -> bool:
    return _column(table) == table.find(*_PEOPLE)


def _from_shares(reader: Reader, dated: Dated) -> pd.Series:
    table, column = dated.table, _column(dated.table)
    if column == table.find(*_PERCENT):
        values = table.numbers(column, unit="percent") / 100
        is_owid = column == table.find(_PERCENT[0])
        if 0 < values.max() <= 0.01 and not is_owid:
            text = f"{table.source}, column {column!r} is read as percent, so coverage never passes 1%."
            reader.note("vaccination", f"{text} If it holds fractions, add --column coverage={column}.", urgent=True)
    else:
        values = table.numbers(column)
        # One large value among fractions is a slip, not a unit.
        if (values > _MOST_REPORTED).sum() > max(1, 0.25 * (values > 0).sum()):
            reader.note("vaccination", f"{table.source} has coverage up to {values.max():g}, so it is read as percent.")
            values = values / 100
    table.refuse((values < 0) | (values > _MOST_REPORTED), column, _OUT_OF_RANGE)
    return by_date(reader, "vaccination", dated, values.to_frame("coverage"), [column])["coverage"]


def _from_people(reader: Reader, dated: Dated, people: float) -> pd.Series:
    table, column = dated.table, _column(dated.table)
    where = f"{table.source}, column {column!r}"
    parts = dated_parts(reader, "vaccination", dated, {"total": column})
    counts = parts.rows["total"]
    table.refuse((counts < 0) | (counts > _MOST_REPORTED * people), column, _OUT_OF_RANGE)
    totals = parts.running_totals("total")
    if totals.max() <= 100 * _MOST_REPORTED < 0.01 * people:
        raise InputError(
            f"{where}: the values are too small for people. If they are shares, add --column coverage={column} "
            f"for fractions, or --column coverage_percent={column}."
        )
    if totals.max() > _MOST_REPORTED * people:
        raise InputError(f"{where} adds up to {totals.max():,.0f} of {people:,.0f} people. Do its groups overlap?")
    if running.keeps_falling(totals):
        raise InputError(
            f"{where} keeps falling, so it is not the number fully vaccinated so far. Give running totals."
        )
    parts.note_held_totals("total")
    reader.note("vaccination", f"Coverage is the number fully vaccinated, over the population of {people:,.0f}.")
    return (totals / people).rename("coverage").rename_axis("date")
