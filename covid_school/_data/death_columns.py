"""Which column holds the deaths, and what kind of count it is. A heading is believed only if the values agree."""

import pandas as pd

from compartmental import InputError
from compartmental.tables import AmbiguousFileError, Table
from covid_school._data import running
from covid_school._data.dated import YEARS, Dated
from covid_school._data.inputs import DAY, WEEK
from covid_school._data.parts import Parts
from covid_school._data.reader import Reader

_WEEKLY = ("weekly_deaths", "deaths_weekly", "weekly_count")
_NEW = ("new_deaths", "daily_deaths", "deaths_new", "deaths_daily", *_WEEKLY)
_OF_COVID = ("covid_19_deaths", "covid_deaths")  # any other deaths beside these are of all causes
_UNSAID = ("deaths", "death", "death_count", "count", "confirmed_deaths")
_CUMULATIVE = ("total_deaths", "cumulative_deaths", "cum_deaths", "deaths_cumulative", "cumulative", "cumulative_count")
_OF_ANY_INDICATOR = ("count", "weekly_count", "cumulative", "cumulative_count", "value")
ANY = (*_UNSAID, *_NEW, *_OF_COVID, *_CUMULATIVE)
_SURELY_CUMULATIVE_DAYS = 120  # no epidemic's daily deaths rise for this long without a dip
_DISAGREEING = 0.1  # publishers leave some corrections out of their daily counts


def find(table: Table) -> dict[str, str]:
    """The headings of the `new` deaths and of the `total`, as far as there are any. The first may not say its kind."""
    unsaid = (*_UNSAID, "value") if table.find("indicator") else _UNSAID
    counts = (*_NEW, *_OF_COVID, *unsaid)
    columns = {"new": table.find(*counts), "total": table.find(*_CUMULATIVE)}
    if table.find(*counts, *_CUMULATIVE) == columns["total"]:  # it is the only one, or the user named it
        columns["new"] = None
    elif columns["new"] == table.find(*_OF_COVID) and columns["total"] == table.find("total_deaths"):
        columns["total"] = None
    return {kind: column for kind, column in columns.items() if column}


def are_of_any_indicator(table: Table) -> bool:
    """Whether the headings of the counts leave open what is counted."""
    return set(find(table).values()) <= set(map(table.find, _OF_ANY_INDICATOR))


def judge(reader: Reader, table: Table, counted: dict[str, str], parts: Parts) -> tuple[str, bool]:
    """Which of the `counted` columns to use, and whether it holds running totals."""
    values = {kind: parts.running_totals(kind).dropna() for kind in counted}
    new, total = (values.get(kind, pd.Series(dtype=float)) for kind in ("new", "total"))
    if new.empty and total.empty:
        return next(iter(counted)), False
    if new.empty:
        return "total", _is_total_running(reader, table, counted["total"], total)
    where = f"{table.source}, column {counted['new']!r}"
    gap = None if total.empty else _gap_to_total(parts.sums("new"), total)
    if gap is not None and gap <= _DISAGREEING:
        return "new", False
    if counted["new"] == table.find(*_NEW):
        is_running = False
        if running.seldom_falls(new) and reader.files.deaths_are != "new":
            remedy = f"If they are running totals, add --column cumulative_deaths={counted['new']}."
            reader.note("deaths", f"{where} seldom falls, but is read as new deaths. {remedy}", urgent=True)
    else:
        is_running = _is_unsaid_running(reader, table, new)
    if gap is not None and not is_running:
        text = f"{where} is used, though it adds up to {parts.sums('new').sum():,.0f}"
        reader.note("deaths", f"{text} and {counted['total']!r} ends at {total.iloc[-1]:,.0f}.", urgent=True)
    return "new", is_running


def _gap_to_total(new: pd.Series, total: pd.Series) -> float:
    """How far the sum of the new deaths is from the rise in the total, as a share of the larger."""
    first, last = total.index[0], total.index[-1]
    counted, rise = new[first + DAY : last].sum(), total[last] - total[first]
    return abs(counted - rise) / max(abs(counted), abs(rise), 1)


def _is_total_running(reader: Reader, table: Table, column: str, total: pd.Series) -> bool:
    where, stated = f"{table.source}, column {column!r}", reader.files.deaths_are
    if not running.keeps_falling(total):
        if stated == "new":
            remedy = f"If it does hold new deaths, add --column new_deaths={column}."
            reader.note("deaths", f"{where} is read as running totals, as it says. {remedy}", urgent=True)
        return True
    if stated is None:
        raise InputError(
            f"{where} falls {(total.diff() < 0).sum()} times in {len(total)} dates, so it is not a running total. "
            "If it counts the COVID-19 deaths of each day or week, add --deaths-are new. If it counts deaths of all "
            "causes, name the right column with --column deaths=HEADING."
        )
    return stated == "cumulative"


def _is_unsaid_running(reader: Reader, table: Table, counts: pd.Series) -> bool:
    """Whether a column that is just called "deaths" holds running totals."""
    stated = reader.files.deaths_are
    if stated:
        return stated == "cumulative"
    problem = f"{table.source}: the deaths hardly ever fall from one row to the next"
    if not running.hardly_falls(counts):
        if running.seldom_falls(counts):
            text = f"{problem}, but are read as new deaths. If they are running totals, add --deaths-are cumulative."
            reader.note("deaths", text, urgent=True)
        return False
    is_short = (counts.index[-1] - counts.index[0]).days < _SURELY_CUMULATIVE_DAYS
    is_level = counts.iloc[0] > 0.9 * counts.iloc[-1]
    if is_short or is_level:
        raise AmbiguousFileError(f"{problem}, so they may be running totals.", "deaths_are", "new or cumulative")
    reader.note("deaths", f"{problem}, so they are read as running totals. If not, add --deaths-are new.", urgent=True)
    return True


def check_period(reader: Reader, dated: Dated, column: str, counts: pd.Series) -> None:
    """Sums over a week in daily rows would count each death seven times, and the reverse would lose six in seven."""
    table = dated.table
    gaps = counts.index[counts.fillna(0) != 0].to_series().diff().dropna() / DAY
    by_heading = column == table.find(*_WEEKLY) or dated.column == table.find("week_ending", "week_ending_date")
    if (dated.weekly or by_heading) and (gaps < WEEK).sum() > len(gaps) / 2:
        raise InputError(
            f"{table.source} is headed as weekly, but its deaths are less than a week apart, so the weeks would "
            f"overlap. If they are each day's deaths, add --column new_deaths={column} --column date={dated.column}."
        )
    if column == table.find("daily_deaths", "deaths_daily") and counts.index.to_series().diff().median() == WEEK * DAY:
        text = f"{table.source}, column {column!r} has rows a week apart, so each is read as a whole week's deaths."
        reader.note("deaths", text, urgent=True)


def checked_wide_totals(table: Table, totals: pd.Series) -> pd.Series:
    """The values of a table with dates across the top, which must be running totals of the pandemic's years."""
    if not totals.index.year.to_series().between(*YEARS).all():
        raise InputError(f"{table.source} has a column dated before {YEARS[0]} or after {YEARS[1]}. Correct it.")
    if running.keeps_falling(totals):
        raise InputError(
            f"{table.source} has a column for each date, as Johns Hopkins' running totals do, but its values keep "
            "falling. Give new deaths in a table with one row for each date."
        )
    return totals
