"""Months and quarters written as labels, such as Mar 2021 and 2021 Q1. They are those of the calendar."""

import datetime
import itertools
import re

import pandas as pd

from compartmental.tables._cells import is_blank, name_key, narrow
from compartmental.tables._dates import MONTH_NUMBERS, YEARS, full_year
from compartmental.tables._table import Table
from compartmental.tables._weeks import speaks_of_weeks

MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_EXAMPLES = {"quarter": "2021 Q1", "month": "Mar 2021"}
_HEADINGS = {"quarter": "quarter|quartal|trimestre|qtr|^q$", "month": "month|monat|^mois$|^mese?$"}
_MARKED = {"quarter": r"(?:q|qtr|quarter) ?(?P<part>\d)", "month": rf"(?P<part>m\d\d?|{'|'.join(MONTH_NUMBERS)})\.?"}
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-_/, ]{0,3}"
_NUMBER = r"(?P<part>\d\d?)(?:\.0)?"
# These could also be weeks, and 2010-11 a season.
_UNMARKED = (rf"{_YEAR}[-_/](?P<part>\d\d?)", rf"(?P<part>\d\d?)[-_/]{_YEAR}", rf"{_YEAR}(?P<part>\d\d)")
# As spreadsheets show months. Jan-23 could also be a day.
_SHORT = rf"(?P<part>{'|'.join(MONTH_NUMBERS)})\.?[-_/ ]?(?P<year>\d\d)"
_TWO_YEARS = r"\d\d[-/]\d\d|fy"
_FINANCIAL = re.compile(r"fiscal|(financial|tax)[\W_]*(year|quarter|month|period)|(?<![a-z])fy(?![a-z])", re.IGNORECASE)
_USE_DATES = "Give each period's first and last day in two columns, and name both in `date_column`."


def kind_of_labels(table: Table, column: str, period: str | None) -> str | None:
    """Whether a column holds a "quarter" or a "month" in each row, going by its first; None if neither."""
    texts = _texts(table, column)
    heading = table.find(column) or column
    if texts.empty or speaks_of_weeks(heading) or heading == table.find("week"):
        return None
    first, headed = texts.iloc[0], _kind_in_heading(table, heading)
    if re.search(rf"(?<![a-z]){_MARKED['quarter']}", first):
        return "quarter"
    if _match(first, *_marked_forms("month")):
        return "month"
    if _match(first, _SHORT):
        if "month" not in (headed, period):
            fault = 'may be a month, or a day with no year. For months, give period="month". Write days as yyyy-mm-dd.'
            table.refuse(texts == first, column, fault)
        return "month"
    if headed and _match(first, _NUMBER):
        return headed
    if not _match(first, *_UNMARKED):
        return None
    kind = headed or period
    if kind is None and all(_first_day(text, "", "month") for text in texts):
        fault = 'may be a month or a week. For months, give period="month". Write weeks like 2020-W14.'
        table.refuse(texts == first, column, fault)
    return kind if kind in _MARKED else None


def first_days(table: Table, column: str, kind: str) -> pd.Series:
    """Of each row's month or quarter; NaT where blank. A label without a year takes it from the column `year`."""
    texts = _texts(table, column)
    year_column = table.find("calendar_year", "year")
    years = table.text(year_column).map(narrow)[texts.index] if year_column else pd.Series("", texts.index)
    if kind == "month":
        texts = _with_full_years(table, column, texts, years)
    needs_year = texts.map(lambda text: bool(_match(text, _MARKED[kind], _NUMBER)))
    if kind == "quarter" or needs_year.any():
        spans_two = years.where(needs_year, texts).str.contains(_TWO_YEARS, case=False)
        is_unmarked = texts.map(lambda text: bool(_match(text, *_UNMARKED)))
        fault = f"is in a financial year, which may start in any month. {_USE_DATES}"
        table.refuse(spans_two & ~is_unmarked, column, fault)
    _refuse_financial_headings(table, column, texts, is_plain=kind == "month" and not needs_year.any())
    fault = f"has no year. It needs one in a column 'year', or the form {_EXAMPLES[kind]}."
    table.refuse(needs_year & years.map(is_blank), column, fault)
    days = pd.Series([_first_day(*pair, kind) for pair in zip(texts, years, strict=True)], texts.index, dtype=object)
    table.refuse(days.isna(), column, f"is not a {kind} of a year. Write it like {_EXAMPLES[kind]}, or remove the row.")
    return pd.to_datetime(days).reindex(table.text(column).index)


def _with_full_years(table: Table, column: str, texts: pd.Series, years: pd.Series) -> pd.Series:
    """Jan-23 becomes Jan 2023, unless the 23 may be a day."""
    short = {text: found for text in texts if (found := _match(text, _SHORT))}
    full = {text: f"{found['part']} {full_year(found['year'])}" for text, found in short.items()}
    digits = {text: found["year"] for text, found in short.items()}
    months = [12 * full_year(found["year"]) + MONTH_NUMBERS[found["part"]] for found in short.values()]
    are_next = [abs(later - earlier) == 1 for earlier, later in itertools.pairwise(months)]
    beside = years.str.extract(r"^\d\d(\d\d)(?:\.0)?$")[0]
    if any(digits.get(text, year) != year for text, year in beside.set_axis(texts).dropna().items()):
        doubt = "the column of years disagrees"
    elif set(digits.values()) == {"01"}:
        doubt = "each row may be the first of its month"
    elif sum(are_next) <= len(are_next) / 2:
        doubt = "the rows do not go month by month"
    else:
        doubt = ""
    if doubt:
        may_be_day = texts.isin([text for text, year in digits.items() if 1 <= int(year) <= 31])
        fault = f"may be a day with no year, since {doubt}. Write months like Mar 2021, and days as yyyy-mm-dd."
        table.refuse(may_be_day, column, fault)
    return texts.map(lambda text: full.get(text, text))


def _refuse_financial_headings(table: Table, column: str, texts: pd.Series, is_plain: bool) -> None:
    """A month with its own year `is_plain`, whatever the rest of the file counts in."""
    heading = table.find(column) or column
    if "calendar" in name_key(heading):
        return
    around = [heading] if is_plain else [heading, *table.columns, table.title]
    if found := _FINANCIAL.search("\n".join(around)):
        fault = (
            f"may be in a financial year, since the file says {found[0]!r}. {_USE_DATES} If it is in a calendar year, "
            "put 'calendar' in its heading."
        )
        table.refuse(texts.notna(), column, fault)


def _texts(table: Table, column: str) -> pd.Series:
    """Without the blanks."""
    texts = table.text(column)
    return texts[[not is_blank(text) for text in texts]].map(lambda text: narrow(text).lower())


def _kind_in_heading(table: Table, heading: str) -> str | None:
    key = name_key(heading)
    for kind, words in _HEADINGS.items():
        if heading == table.find(kind) or (re.search(words, key) and "day" not in key):
            return kind
    return None


def _marked_forms(kind: str) -> tuple[str, ...]:
    part = _MARKED[kind]
    return f"{_YEAR}{_GAP}{part}", f"{part}{_GAP}{_YEAR}", part


def _match(text: str, *forms: str) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(form, text, re.ASCII) for form in forms)), None)


def _first_day(text: str, year_beside: str, kind: str) -> datetime.date | None:
    found = _match(text, *_marked_forms(kind), *_UNMARKED, _NUMBER)
    if found is None:
        return None
    year = found.groupdict().get("year", year_beside.removesuffix(".0"))
    number = MONTH_NUMBERS.get(found["part"]) or int(found["part"].removeprefix("m"))
    month = 1 + (number - 1) * MONTHS_IN[kind]
    if not _match(year, _YEAR) or int(year) not in YEARS or not 1 <= month <= 12:
        return None
    return datetime.date(int(year), month, 1)
