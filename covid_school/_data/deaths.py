"""Reading deaths: Our World in Data, WHO, ECDC, Johns Hopkins, a line list, or a plain table."""

import re

import pandas as pd

from compartmental import InputError, suggest
from compartmental.tables import MissingColumnError, Table, name_key
from covid_school._data import daily_deaths as rules
from covid_school._data import death_columns
from covid_school._data.dated import DATE, Dated, dated_rows
from covid_school._data.line_list import count_line_list, is_line_list
from covid_school._data.own_files import FilePath
from covid_school._data.parts import dated_parts
from covid_school._data.reader import Reader, listed
from covid_school._data.totals import is_total

_PROVINCE = ("Province/State", "Province")
_JHU = (_PROVINCE, ("Country/Region", "Country"))
_LIST_REMEDY = "If each row is one death, add --deaths-are individual."


def read_deaths(reader: Reader, path: FilePath) -> pd.Series:
    """Deaths by day, with no negative value, from the first value to the last."""
    # A line list has only dates, but the fuller layout goes first: it finds the right sheet, and words the refusal.
    layouts = (DATE, death_columns.ANY), _JHU
    try:
        table = reader.rows("deaths", path, *layouts, adds_up=_has_dated_rows)
    except MissingColumnError as error:
        if error.column != death_columns.ANY[0]:
            raise
        table = _rows_without_counts(reader, path, error)
    if _has_dated_rows(table):
        deaths = _from_rows(reader, dated_rows(reader, "deaths", _rows_of_deaths(table)))
    else:
        deaths = rules.from_totals(reader, _jhu_totals(reader, table))
    deaths = rules.spread_weekly_lumps(reader, rules.without_negatives(reader, deaths))
    if deaths.isna().all():
        raise InputError(f"{table.source} has no numbers of deaths for {reader.place.name}. Use another file.")
    deaths = deaths.loc[deaths.first_valid_index() : deaths.last_valid_index()]
    return rules.without_backlogs(reader, deaths).rename("deaths").rename_axis("date")


def _rows_without_counts(reader: Reader, path: FilePath, no_counts: MissingColumnError) -> Table:
    """They may be a line list. Unless the user says so, any fault in them more likely comes of a wrong file."""
    try:
        return reader.rows("deaths", path, (DATE,), adds_up=_has_dated_rows)
    except InputError:
        if reader.files.deaths_are == "individual":
            raise
        raise no_counts from None


def _has_dated_rows(table: Table) -> bool:
    return bool(table.find(*DATE))


def _rows_of_deaths(table: Table) -> Table:
    """ECDC's weekly file has cases and deaths in one column, and an `indicator` beside it."""
    column = table.find("indicator")
    if column is None or not death_columns.are_of_any_indicator(table):
        return table
    indicators = table.text(column)
    if (of_deaths := indicators.map(name_key) == "deaths").any():
        return table.where(of_deaths)
    if not indicators.str.contains("death|mort", case=False).all():
        raise InputError(
            f"{table.source} has no rows whose {column!r} is deaths. It has {listed(indicators.unique())}. "
            f"If one of these means deaths, add --where {column}=VALUE and --column deaths=HEADING."
        )
    return table


def _from_rows(reader: Reader, dated: Dated) -> pd.Series:
    table = dated.table
    counted = death_columns.find(table)
    if is_line_list(reader, dated, first := next(iter(counted.values()), None)):
        counts = count_line_list(reader, dated, first)
        return rules.from_counts(reader, table.source, rules.with_absent_zeros(counts), weekly=dated.weekly)
    if not counted:
        problem = f"{table.source} has no column 'deaths'. {suggest('deaths', table.columns, 'It')} {_LIST_REMEDY}"
        raise MissingColumnError(problem, "deaths")
    parts = dated_parts(reader, "deaths", dated, counted)
    kind, is_running = death_columns.judge(reader, table, counted, parts)
    if is_running:
        parts.note_held_totals(kind)
        return rules.from_totals(reader, parts.running_totals(kind))
    new = parts.sums(kind)
    if new.isna().all():
        return new
    parts.note_missing_counts(kind)
    if parts.lists_no_zeros(kind):
        reader.note("deaths", f"{table.source} has no row with 0, so nobody died on a date without a row.")
        new = rules.with_absent_zeros(new)
    elif kind == "new" and "total" in counted:
        # WHO leaves a count blank when it is zero. In other files a blank may hide a correction.
        is_who = bool(table.find("WHO_region"))
        new = rules.with_known_zeros(reader, new, parts.running_totals("total"), throughout=is_who)
    death_columns.check_period(reader, dated, counted[kind], new)
    return rules.from_counts(reader, table.source, new, weekly=dated.weekly)


def _jhu_totals(reader: Reader, table: Table) -> pd.Series:
    # The files of cases have the same layout, so only their names tell them apart.
    if re.search("confirmed|recovered", table.file, re.IGNORECASE):
        raise InputError(f"{table.source} is named as a file of cases. Use time_series_covid19_deaths_global.csv.")
    dates = table.dated_columns()
    if not dates:
        problem = f"{table.source} has neither a column 'date' nor one column for each date."
        raise MissingColumnError(f"{problem} {suggest('date', table.columns, 'It')}", "date")
    province = table.find(*_PROVINCE) or ""
    if (totals := table.text(province).map(is_total)).any():
        table = table.where(totals)
    places = pd.DataFrame({column: table.text(column) for column in (province, table.find("Admin2")) if column})
    table.refuse(places.duplicated(), province, "repeats an earlier row's place. Remove one of them.")
    if len(table) > 1:
        text = f"{table.source} has no row for the whole country, so its {len(table)} rows are added up."
        reader.note("deaths", text if reader.place.is_country else text.replace("country", "place"))
    by_date = {date: table.numbers(column, unit="count").sum(skipna=False) for column, date in dates.items()}
    return death_columns.checked_wide_totals(table, pd.Series(by_date).sort_index())
