"""Between dates and model time."""

import datetime
import numbers
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from compartmental._base.errors import ModelError, suggest

DateLike: TypeAlias = str | datetime.date | np.datetime64
TimeLike: TypeAlias = float | DateLike

DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_MILLISECONDS_IN_A_DAY = 86_400e3
EARLIEST_CALENDAR_YEAR = 1000
LAST_DAY = 31
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


class InDays(float):
    """A default length of time. Unlike a number that the user gives, it does not change with the unit."""


def is_date(value: object) -> bool:
    return isinstance(value, str | datetime.date | np.datetime64)


def as_date(value: DateLike) -> np.datetime64:
    """Text must be ISO, because 01/02/2020 and 2020 can each mean two things."""
    try:
        moment: Any = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(moment, datetime.datetime):
            moment = moment.replace(tzinfo=None)
        parsed = np.datetime64(moment, "us")
    except (TypeError, ValueError):
        parsed = np.datetime64("NaT", "us")
    if np.isnat(parsed) or isinstance(value, numbers.Number):  # NumPy counts a number from 1970
        raise ModelError(f"{value!r} is not a date. Write it as year-month-day, like '2020-03-17'.")
    return parsed


@dataclass(frozen=True)
class Calendar:
    """A model's unit of time and, if it has one, the date of time 0."""

    unit: str = "day"
    origin: np.datetime64 | None = None

    def __post_init__(self) -> None:
        if self.unit not in DAYS_IN:
            raise ModelError(f"no time unit '{self.unit}'. {suggest(self.unit, DAYS_IN, 'The framework')}")

    @property
    def days_per_unit(self) -> float:
        return DAYS_IN[self.unit]

    @property
    def day(self) -> float:
        """One day in model time. Defaults are set in days, so that none depends on the unit."""
        return 1 / self.days_per_unit

    @property
    def month(self) -> float:
        return DAYS_IN["month"] / self.days_per_unit

    @property
    def has_unequal_months(self) -> bool:
        return self.origin is not None

    def is_like(self, other: "Calendar") -> bool:
        return (self.unit, self.origin) == (other.unit, other.origin)

    def months_from_origin(self, count: int) -> np.ndarray:
        return months_after(self.origin, np.array(count), day_of_month_of([self.origin]))

    def as_counted(self, time: float) -> float:
        """The number that stands for a time which is whole calendar months from the origin. Any other is itself."""
        months = round(time / self.month)
        if self.has_unequal_months and self.dates_of(np.array(time)) == self.months_from_origin(months):
            return months * DAYS_IN["month"] / self.days_per_unit
        return float(time)

    def time_of(self, moment: Any) -> float:
        """Model time for a number or a date."""
        if not is_date(moment):
            if (
                not isinstance(moment, numbers.Real)
                or isinstance(moment, np.timedelta64)
                or not np.isfinite(float(moment))
            ):
                raise ModelError(f"a time must be a finite number or a date, not {moment!r}.")
            self.check_not_a_year(float(moment))
            return float(moment)
        date = as_date(moment)
        if self.origin is None:
            raise ModelError(
                f"the date {np.datetime_as_string(date, 'D')} has no place in a model without dates. "
                "Start the run on a date, or give the model an `origin`."
            )
        return float(self.times_of(np.asarray(date)))

    def length_of(self, length: float) -> float:
        return length * self.day if isinstance(length, InDays) else length

    def check_not_a_year(self, time: float) -> None:
        if self.unit == "year" and self.origin is not None and time > EARLIEST_CALENDAR_YEAR:
            raise ModelError(
                f"{time:g} looks like a calendar year, but this run has dates, so numbers count from "
                f"{np.datetime_as_string(self.origin, 'D')}. Use dates throughout, or years throughout and no origin."
            )

    def times_of(self, dates: np.ndarray) -> np.ndarray:
        return (dates - self.origin) / np.timedelta64(1, "D") / self.days_per_unit

    def dates_of(self, times: np.ndarray) -> np.ndarray | None:
        if self.origin is None:
            return None
        return self.origin + _as_duration(times * self.days_per_unit)

    def labels_of(self, times: np.ndarray) -> np.ndarray:
        """Their dates if there are any, or else the times themselves."""
        dates = self.dates_of(times)
        return times if dates is None else dates

    def is_over_a_day(self, length: float) -> bool:
        return length > 1.001 * self.day

    def spelt(self, length: float) -> str:
        """A length of time as it follows "per": "week", or "3 days"."""
        named = [unit for unit, days in DAYS_IN.items() if np.isclose(length * self.days_per_unit, days)]
        return named[0] if named else f"{length:g} {self.unit}s"

    def describe(self, time: float) -> str:
        dates = self.dates_of(np.array([time + 1e-6 * self.day]))
        return f"t = {time:.6g}" + ("" if dates is None else f" ({np.datetime_as_string(dates[0], 'D')})")


@dataclass(frozen=True, kw_only=True)
class EqualMonths(Calendar):
    """For a model in discrete time: each calendar month takes the same model time, which its days share evenly.

    Months begin on `day_of_month`, and the one that begins at the date `first` does so at `first_time`.
    """

    first: np.datetime64
    first_time: float
    day_of_month: int

    @classmethod
    def through(cls, calendar: Calendar, time: float, day_of_month: int) -> "EqualMonths":
        """With a month that begins at this time of the other. It keeps its number, unless it is whole months from 0."""
        first: Any = calendar.dates_of(np.array(time))
        first_time = calendar.as_counted(time)
        return cls(calendar.unit, calendar.origin, first=first, first_time=first_time, day_of_month=day_of_month)

    @property
    def has_unequal_months(self) -> bool:
        return False

    def times_of(self, dates: np.ndarray) -> np.ndarray:
        whole = (dates.astype("datetime64[M]") - self.first.astype("datetime64[M]")).astype(int)
        whole = whole - (dates < self._beginning(whole))
        begins, ends = self._beginning(whole), self._beginning(whole + 1)
        months = whole + (dates - begins) / (ends - begins)
        return self.first_time + months * DAYS_IN["month"] / self.days_per_unit

    def dates_of(self, times: np.ndarray) -> np.ndarray:
        months = (times - self.first_time) / self.month
        whole = np.floor(months).astype(int)
        begins, ends = self._beginning(whole), self._beginning(whole + 1)
        return begins + _as_duration((months - whole) * ((ends - begins) / _DAY))

    def _beginning(self, months: np.ndarray) -> np.ndarray:
        return months_after(self.first, months, self.day_of_month)


def _as_duration(days: np.ndarray) -> np.ndarray:
    """To the millisecond, since rounding over centuries would otherwise put midnight on the day before."""
    return np.round(days * _MILLISECONDS_IN_A_DAY).astype("timedelta64[ms]")


def day_of_month_of(moments: Any) -> int:
    """That of the first moment. The end of a month may stand for a later day, so then the next ones decide."""
    least = 1
    for day in (moment.astype("datetime64[D]") for moment in moments):
        month = day.astype("datetime64[M]")
        number = (day - month).astype(int) + 1
        if (day + _DAY).astype("datetime64[M]") == month and number >= least:
            return int(number)
        least = max(least, number)
    return LAST_DAY


def months_after(moment: Any, counts: np.ndarray, day_of_month: int) -> np.ndarray:
    """That day of each later month, or else its last."""
    months = moment.astype("datetime64[M]") + counts * _MONTH
    days_after = months.astype("datetime64[D]") + day_of_month * _DAY
    days = np.minimum(days_after, (months + _MONTH).astype("datetime64[D]")) - _DAY
    return days + (moment - moment.astype("datetime64[D]"))
