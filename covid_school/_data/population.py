"""Reading a population by age: the UN's World Population Prospects, long or wide, or a plain table."""

import re
from collections.abc import Iterable

import pandas as pd

from compartmental import InputError
from compartmental.contacts import lower_ages, rebin_population
from compartmental.tables import Table, name_key
from covid_school._data.inputs import AGE_BANDS
from covid_school._data.own_files import FilePath
from covid_school._data.parts import part_columns, without_totals
from covid_school._data.reader import Reader, listed
from covid_school._data.totals import is_total

_AGE = ("age", "AgeGrpStart", "start_age", "age_group", "ages", "age_min")
_PEOPLE = ("people", "population", "count", "pop")
_THOUSANDS = ("PopTotal", "population_thousands", "thousands")
_YEAR = ("year", "Time", "Reference date (as of 1 July)")
_WIDE = (("0-4", "0 to 4"), ("15-19", "15 to 19"))
_OTHER_INDICATOR = (("Period",), ("100+",))  # recognised only to be refused by name
_OTHER_TITLES = re.compile(r"life expectancy|deaths|survivors|births|fertility|percentage|ratio\b|\b(fe)?male", re.I)
_STUDY_YEAR = 2020
_MOST_YEARS_AWAY = 5
_MOST_PEOPLE = 1e10
_GROUPS = range(0, 101, 5)


def read_population(reader: Reader, path: FilePath) -> pd.Series:
    """People in the five-year groups from 0 to 100. Groups above the file's open one are empty."""
    table = reader.rows("population", path, (_AGE, _PEOPLE + _THOUSANDS), _WIDE, _OTHER_INDICATOR, adds_up=_is_long)
    _refuse_other_indicators(table)
    table = _one_year(reader, table)
    people = _from_rows(reader, table) if _is_long(table) else _from_columns(table)
    ages = list(people.index)
    if ages[0] != 0 or ages[-1] < AGE_BANDS[-1]:
        raise InputError(
            f"{table.source} has age groups from {ages[0]} to {ages[-1]}+. The model needs them from 0 to at least "
            f"{AGE_BANDS[-1]}+. If the file is cut off, download it again."
        )
    groups = [age for age in _GROUPS if age <= ages[-1]]
    if not set(groups) <= set(ages):
        reader.note("population", "Age groups wider than five years are split evenly.")
    if ages[-1] < 80:
        reader.note("population", f"Everyone in the open group {ages[-1]}+ has the risks of its youngest five years.")
    people = rebin_population(people, groups).reindex(pd.Index(list(_GROUPS), name="age"), fill_value=0.0)
    _refuse_implausible(table, people)
    return people.round(6)  # multiplying thousands leaves noise in the last digit


def _is_long(table: Table) -> bool:
    return bool(table.find(*_AGE))


def _refuse_other_indicators(table: Table) -> None:
    titles = [line for line in table.title.splitlines() if line.startswith("File ") and _OTHER_TITLES.search(line)]
    if titles or table.find("Period"):
        evidence = f"its title is {titles[0][:130]!r}" if titles else "its column 'Period' belongs to other indicators"
        raise InputError(
            f"{table.source} is not a population of both sexes: {evidence}. "
            "Use the UN's file of population by five-year age group."
        )


def _one_year(reader: Reader, table: Table) -> Table:
    if table.find("Variant") and (usual := table.text("Variant").map(name_key).isin(["estimates", "medium"])).any():
        table = table.where(usual)
    column = table.find(*_YEAR)
    if column is None:
        return table
    years = table.numbers(column)
    table.refuse(years.isna(), column, "is not a year. Fill it in, or remove the row.")
    year = min(years, key=lambda each: (abs(each - _STUDY_YEAR), each))
    if abs(year - _STUDY_YEAR) > _MOST_YEARS_AWAY:
        raise InputError(
            f"{table.source} has no population within {_MOST_YEARS_AWAY} years of {_STUDY_YEAR}; its nearest year is "
            f"{year:.0f}. Use a file that covers {_STUDY_YEAR}."
        )
    if year != _STUDY_YEAR:
        reader.note("population", f"{table.source} has no population for {_STUDY_YEAR}, so that of {year:.0f} is used.")
    return table.where(years == year)


def _from_rows(reader: Reader, table: Table) -> pd.Series:
    age, column = table.find(*_AGE) or "", table.find(*_THOUSANDS, *_PEOPLE) or ""
    table = table.where(not is_total(label) for label in table.text(age))
    # Another column of ages, such as the UN's AgeGrp, only spells the same groups differently.
    groups = [each for each in part_columns(reader, "population", table) if not name_key(each).startswith("age")]
    table, part = without_totals(reader, "population", table, table.text(age), column, groups)
    rows = pd.DataFrame({"age": table.text(age), "part": part})
    remedy = "If a column tells the rows apart, pick some with --where HEADING=VALUE, or give --add-up HEADING."
    table.refuse(rows.duplicated(), age, f"comes twice. Give one row for each age, for both sexes together. {remedy}")
    is_incomplete = rows.groupby("age")["part"].transform("size") < part.nunique()
    if is_incomplete.any():
        text = f"{table.source} lacks some groups or regions at the ages {listed(rows['age'][is_incomplete].unique())}."
        reader.note("population", f"{text} They are taken to have nobody of those ages.", urgent=True)
    by_row = _people(table, column, in_thousands=column == table.find(*_THOUSANDS))
    people = by_row.groupby(rows["age"], sort=False).sum()
    ages = _ages(table, people.index)
    table = table.where(~rows["age"].duplicated())
    # A bare lower age does not show where its group ends, so a lost row would pass for a wider group.
    if table.find("AgeGrpSpan") and (spans := table.numbers("AgeGrpSpan")).notna().all():
        ranges = [f"{low}+" if span < 0 else f"{low}-{low + span:.0f}" for low, span in zip(ages, spans, strict=True)]
        _ages(table, ranges)  # refuses a gap
        if spans.min() > 0:
            raise InputError(
                f"{table.source} lacks the oldest, open age group. It seems to be cut off: download it again."
            )
    return people.set_axis(ages).sort_index()


def _from_columns(table: Table) -> pd.Series:
    if len(table) > 1:
        raise InputError(
            f"{table.source}, row {table.rows[1]} is a second population for the same place and year. Keep one."
        )
    columns = [column for column in table.columns if re.match(r"\d|(may|sep|oct)\W*\d", column, re.IGNORECASE)]
    people = [_people(table, column, in_thousands=_is_from_un(table)).iloc[0] for column in columns]
    return pd.Series(people, index=_ages(table, columns)).sort_index()


def _is_from_un(table: Table) -> bool:
    return bool(table.find("Variant", "Parent code", "Region, subregion, country or area"))


def _people(table: Table, column: str, *, in_thousands: bool) -> pd.Series:
    counts = table.numbers(column, unit=None if in_thousands else "count")
    table.refuse(~counts.between(0, _MOST_PEOPLE), column, "is not a number of people. Correct it, or fill it in.")
    return 1000 * counts if in_thousands else counts


def _ages(table: Table, labels: Iterable[str]) -> list[int]:
    try:
        return lower_ages(labels)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def _refuse_implausible(table: Table, people: pd.Series) -> None:
    bands = rebin_population(people, AGE_BANDS)
    if not bands.all():
        raise InputError(
            f"{table.source} has nobody in the model's age band from {bands.idxmin()}. Each band needs people."
        )
    is_percentage = _is_from_un(table) and abs(bands.sum() / 1000 - 100) < 0.01
    if bands.sum() < 1000 or is_percentage:
        raise InputError(f"{table.source} adds up to {bands.sum():,.0f} people. Give people, not shares or thousands.")
    if bands.sum() > _MOST_PEOPLE:
        raise InputError(f"{table.source} adds up to {bands.sum():,.0f} people. Are its thousands really people?")
    if bands.iloc[-1] > 0.5 * bands.sum():
        raise InputError(f"{table.source} has more than half of its people aged 70 or over. Is it a table of deaths?")
