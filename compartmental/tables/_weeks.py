"""Numbered weeks. An ISO week starts on Monday and an MMWR week on Sunday; week 1 of each holds the 4th of January."""

import datetime
import re
from collections.abc import Sequence

from compartmental._base.errors import InputError
from compartmental.tables._cells import Cell, Locate, as_text, is_blank, name_key, narrow, shown
from compartmental.tables._dates import YEARS
from compartmental.tables._dialect import AmbiguousFileError

Week = tuple[int, int]  # the year and the number

_FIRST_WEEKDAY = {"iso": 0, "mmwr": 6}
_MARK = r"(?:w|wk|week|ew|kw|cw|s|se)"
_MARKED = (
    re.compile(rf"(?P<year>\d{{4}})[-_/ ]?{_MARK}[- ]?(?P<week>\d\d?)", re.ASCII),
    re.compile(rf"{_MARK} ?(?P<week>\d\d?)(?:[-_/ ]|, )(?P<year>\d{{4}})", re.ASCII),
)
# These could also be months, so the heading has to speak of weeks.
_UNMARKED = (
    re.compile(r"(?P<year>\d{4})[-_/](?P<week>\d\d?)", re.ASCII),
    re.compile(r"(?P<year>\d{4})(?P<week>\d\d)", re.ASCII),
)
_NUMBER = re.compile(rf"(?:{_MARK} ?)?(\d\d?)(?:\.0)?", re.ASCII)
_OF_WEEKS = re.compile(r"week|woche|semaine|semana|settimana|mmwr|^kw$")
_LOOKALIKES = re.compile("episode|iso[lnr]")  # "epi" or "iso" by chance, as in "isolation", "prison" and "advisory"


def speaks_of_weeks(heading: str) -> bool:
    return bool(_OF_WEEKS.search(name_key(heading)))


def year_headings(heading: str, stated: str | None) -> tuple[str, ...]:
    """Where the weeks under a heading find their year, in order. A file may have the years of both kinds of week."""
    if (_calendar(heading, "", None) or stated) == "mmwr":
        return "mmwr_year", "epi_year", "iso_year", "week_year", "year"
    return "iso_year", "mmwr_year", "epi_year", "week_year", "year"


def week_in(cell: Cell, year: Cell, *, expected: bool) -> Week | None:
    """The week that a cell names. If weeks are `expected`, it needs no letter, and may leave its year to `year`."""
    text = narrow(as_text(cell)).lower()
    for pattern in _MARKED + _UNMARKED if expected else _MARKED:
        if found := pattern.fullmatch(text):
            return int(found["year"]), int(found["week"])
    number, in_year = _NUMBER.fullmatch(text), re.fullmatch(r"([0-9]{4})(?:\.0)?", as_text(year))
    if expected and number and in_year:
        return int(in_year[1]), int(number[1])
    return None


def parse_weeks(
    cells: Sequence[Cell], years: Sequence[Cell], locate: Locate, *, headings: str, expected: bool, stated: str | None
) -> list[datetime.date | None] | None:
    """The first day of each week, None where blank. If the first cell is no week, there is no list at all."""
    filled = [pair for pair in dict.fromkeys(zip(cells, years, strict=True)) if not is_blank(pair[0])]
    if not filled:
        return None
    first, its_year = filled[0]
    if week_in(first, its_year, expected=expected) is None:
        if expected and _NUMBER.fullmatch(as_text(first).lower()):
            raise InputError(
                f"{locate(first)}: the week {shown(first)} has no year. It needs a column 'year', or the form 2020-W14."
            )
        return None
    calendar = _calendar(headings, as_text(first), stated)
    if calendar is None:
        problem = f"{locate(first)}: the weeks may start on Monday (ISO) or on Sunday (MMWR)."
        raise AmbiguousFileError(problem, "weeks", "iso or mmwr")
    starts = {}
    for cell, year in filled:
        week = week_in(cell, year, expected=expected)
        if week is None or week[0] not in YEARS:
            raise InputError(f"{locate(cell)}: {shown(cell)} is not a week of a year. Write it like 2020-W14.")
        starts[cell, year] = _first_day(*week, calendar)
        if week[1] < 1 or starts[cell, year] >= _first_day(week[0] + 1, 1, calendar):
            raise InputError(
                f"{locate(cell)}: {week[0]} has no {calendar.upper()} week {week[1]}. Check the kind of week, and that "
                "the year is the week's own, which can differ from the calendar's around New Year."
            )
    return [starts.get(pair) for pair in zip(cells, years, strict=True)]


def _calendar(headings: str, example: str, stated: str | None) -> str | None:
    """What the headings say, then what the user says, then what is customary."""
    words = map(name_key, re.split(r"[\W_]+", headings))  # kept apart, or "date picked" would hold "epi"
    headings = _LOOKALIKES.sub(" ", " ".join(words))
    if "mmwr" in headings:
        return "mmwr"
    if "iso" in headings:
        return "iso"
    if stated:
        return stated
    if re.search(r"(\b|week)ecdc", headings):  # not "DateCDCWeek"
        return "iso"
    if re.search("epi|cdc", headings) or "ew" in example.lower():
        return "mmwr"
    has_iso_notation = re.search(r"\d-?[kc]?w\d|^[kc]w", example.lower())
    if has_iso_notation or re.search("year ?week", headings):  # ECDC's heading
        return "iso"
    return None


def _first_day(year: int, week: int, calendar: str) -> datetime.date:
    fourth = datetime.date(year, 1, 4)
    days_into_week = (fourth.weekday() - _FIRST_WEEKDAY[calendar]) % 7
    return fourth + datetime.timedelta(weeks=week - 1, days=-days_into_week)
