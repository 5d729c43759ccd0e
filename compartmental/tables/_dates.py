"""Dates written as text. One order of day and month is chosen for a whole column, never cell by cell."""

import datetime
import functools
import re
from collections.abc import Callable, Iterable, Sequence

from compartmental._base.errors import InputError
from compartmental.tables._cells import Cell, Locate, as_text, is_blank, narrow, shown
from compartmental.tables._dialect import DATE_ORDERS, AmbiguousFileError

Readings = dict[str, datetime.date]  # by the order under which a cell means that date

YEARS = range(1700, 2200)
_LONGEST_DATE = 80  # characters, with a weekday, a time and a zone
_SERIAL_ORIGIN = datetime.date(1899, 12, 30)  # day 0 of spreadsheets
_SERIALS = range(20_000, 80_000)  # 1954 to 2119; other numbers are more likely years or day numbers
_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {name[:size]: number for number, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_TIME = re.compile(r"(?:(?<=\d)t|,? +)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? *(?:[ap]m)? *(?:z|utc|gmt|[+-]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b(?: of\b)?")
_GAP = r"[-/., 年月년월]"
_FIELDS = re.compile(rf"(\d{{1,4}}){_GAP}+(\d{{1,2}}){_GAP}+(\d{{1,4}})[.日일]?", re.ASCII)
_YEAR_LAST = re.compile(rf"\d{{1,2}}{_GAP}+\d")
_NAMED = re.compile(rf"(\d{{0,4}}){_GAP}*([a-z]{{3,9}}){_GAP}*(\d{{1,4}})(?:{_GAP}+(\d{{2,4}}))?", re.ASCII)


@functools.lru_cache(maxsize=8192)
def readings(cell: Cell) -> Readings:
    """The date that a cell means under each order that fits it. A time of day and a zone are passed over."""
    text = " ".join(narrow(as_text(cell)).lower().split())
    if len(text) > _LONGEST_DATE:
        return {}
    text = _ORDINAL.sub("", _WEEKDAY.sub("", _TIME.sub("", text)))
    if fields := _FIELDS.fullmatch(text):
        first, second, third = fields.groups()
        if len(first) == 4:
            return _whatever_the_order(_date(first, second, third))
        dates = {"dmy": _date(third, second, first), "mdy": _date(third, first, second)}
        dates["ymd"] = _date(first, second, third) if len(third) <= 2 else None
        return {order: date for order, date in dates.items() if date}
    if (named := _NAMED.fullmatch(text)) and named[2] in MONTH_NUMBERS:
        numbers = [number for number in named.group(1, 3, 4) if number]
        if len(numbers) == 2:
            day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
            return _whatever_the_order(_date(year, str(MONTH_NUMBERS[named[2]]), day))
    if re.fullmatch(r"[0-9]{8}(\.0)?", text):
        return _whatever_the_order(_date(text[:4], text[4:6], text[6:8]))
    if re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text) and int(text[:5]) in _SERIALS:
        return _whatever_the_order(_SERIAL_ORIGIN + datetime.timedelta(days=int(text[:5])))
    return {}


def full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 2:
        year += 2000 if year < 69 else 1900  # as strptime does
    return year


def _date(year: str, month: str, day: str) -> datetime.date | None:
    try:
        return datetime.date(full_year(year), int(month), int(day)) if full_year(year) in YEARS else None
    except ValueError:
        return None


def _whatever_the_order(date: datetime.date | None) -> Readings:
    return dict.fromkeys(DATE_ORDERS, date) if date else {}


def proven_order(cells: Iterable[Cell]) -> str | None:
    """Day first or month first, if the dates among these cells fit just one."""
    orders = {"dmy", "mdy"}
    for cell in set(cells):
        orders &= readings(cell).keys() or orders
    return orders.pop() if len(orders) == 1 else None


def parse_dates(
    cells: Sequence[Cell], locate: Locate, *, stated: str | None, proven: Callable[[], str | None], months: int | None
) -> list[datetime.date | None]:
    """A column as dates, None where blank.

    If it fits several orders, the `stated` one is used, or else the one `proven` by the table's other columns. Failing
    that, dates that each stand for a period of so many `months` take the order that gives each its own.
    """
    by_cell = {cell: readings(cell) for cell in dict.fromkeys(cells) if not is_blank(cell)}
    orders = list(DATE_ORDERS)
    for cell, dates in by_cell.items():
        orders = [order for order in orders if order in dates]
        if not orders:
            fault = "has day and month in another order than the cells above it" if dates else "is not a date"
            raise InputError(f"{locate(cell)}: {shown(cell)} {fault}. Write it as yyyy-mm-dd, or remove the row.")
    _refuse_half_converted(by_cell, locate)
    if stated != "ymd":
        orders = _without_unlikely_orders(orders, list(by_cell.values()))
    doubtful = next((cell for cell, dates in by_cell.items() if len({dates[order] for order in orders}) > 1), "")
    order = orders[0] if doubtful == "" else stated
    if order is None and "ymd" not in orders:  # other columns tell only day first from month first
        order = proven()
    if order is None and months:
        order = _order_of_periods(orders, list(by_cell.values()), months)
    if order not in orders:
        meanings = " or ".join(f"{by_cell[doubtful][each]:%d %B %Y}" for each in orders)
        problem = f"{locate(doubtful)}: the date {shown(doubtful)} may be {meanings}, and no other date shows which."
        raise AmbiguousFileError(problem, "date_order", " or ".join(orders))
    return [by_cell[cell][order] if cell in by_cell else None for cell in cells]


def _order_of_periods(orders: list[str], column: list[Readings], months: int) -> str | None:
    """One that puts no two dates in one period, unless another does so with other periods."""
    fitting = {}
    for order in orders:
        dates = [each[order] for each in column]
        periods = tuple((date.year, (date.month - 1) // months) for date in dates)
        if len(set(periods)) == len(set(dates)):
            fitting[periods] = order
    return fitting.popitem()[1] if len(fitting) == 1 else None


def _without_unlikely_orders(orders: list[str], column: list[Readings]) -> list[str]:
    """Nearly any dd/mm/yy also reads as yy/mm/dd. That rare order stays a rival only if its dates lie closer."""
    if "ymd" not in orders or len(orders) == 1 or not column:
        return orders
    span = {order: max(each[order] for each in column) - min(each[order] for each in column) for order in orders}
    others = [order for order in orders if order != "ymd"]
    return orders if all(span["ymd"] < span[order] for order in others) else others


def _refuse_half_converted(by_cell: dict[Cell, Readings], locate: Locate) -> None:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    converted = {
        cell: min(dates.values()) for cell, dates in by_cell.items() if not _YEAR_LAST.match(narrow(as_text(cell)))
    }
    left = [dates for cell, dates in by_cell.items() if cell not in converted]
    swapped = [cell for cell, date in converted.items() if date.day != date.month]
    if not swapped or not left or any(date.day > 12 for date in converted.values()):
        return
    if not any({"dmy", "mdy"} <= dates.keys() for dates in left):
        raise InputError(
            f"{locate(swapped[0])}: a spreadsheet seems to have converted the dates up to the 12th of each month, "
            "which may have swapped their day and month. Use the file as it was before, or write all dates alike."
        )
