"""The output times of a run, and the matching of other times and dates to them."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmental._base.calendar import (
    DAYS_IN,
    LAST_DAY,
    Calendar,
    EqualMonths,
    TimeLike,
    as_date,
    day_of_month_of,
    is_date,
    months_after,
)
from compartmental._base.errors import ModelError, ModelWarning, warn
from compartmental._base.limits import MOST_STEPS, check_size

_ROUNDING = 1e-6  # as a share of the time between outputs
_SLACK_DAYS = 3  # the most by which two months differ


@dataclass(frozen=True)
class Period:
    """Outputs fall `every` apart. With dates, whole months and years are those of the calendar, in any unit.

    Or they are `listed`, and `every` is the longest gap. A run that carries on from others `began` with the first.
    """

    calendar: Calendar
    start: float
    end: float
    every: float
    intervals: int
    day_of_month: int = LAST_DAY  # on which monthly outputs fall, if the month has it
    listed: tuple[float, ...] = ()
    began: float | None = None

    @classmethod
    def of(cls, calendar: Calendar, start: TimeLike, end: TimeLike, every: float) -> "Period":
        first, last = calendar.time_of(start), calendar.time_of(end)
        if not last > first:
            raise ModelError(
                f"the end, {calendar.describe(last)}, must come after the start, {calendar.describe(first)}."
            )
        check_every(calendar, every)
        check_size((last - first) / every, MOST_STEPS, "output times", "Save less often, with `every`.")
        intervals = max(1, round((last - first) / every))
        period = cls(calendar, first, first + intervals * every, float(every), intervals)
        if period.months:
            first, last = period._on_calendar(start), period._on_calendar(end)
            day_of_month = day_of_month_of(calendar.dates_of(np.array([first, last, 0.0])))
            period = replace(period, start=first, day_of_month=day_of_month)
            period = replace(period, end=float(period.times[-1]))
        elif abs(period.end - last) <= _ROUNDING * every:
            return replace(period, end=last)
        elif not is_date(end) and (count := (last - calendar.as_counted(first)) / every) > 0 and is_whole(count):
            # A run that carries on from monthly outputs starts a little off its number. All its intervals share that.
            return cls(calendar, first, last, (last - first) / round(count), round(count))
        if period._positions([end]) != [intervals]:
            nearest = calendar.describe(period.end)
            raise ModelError(
                f"outputs every {every:g} {calendar.unit}s miss the end. End at {nearest}, or change `every`."
            )
        return period

    @classmethod
    def at(cls, calendar: Calendar, start: TimeLike, moments: Iterable[TimeLike]) -> "Period":
        """Outputs at these times or dates, of which the start need not be one."""
        first, times = calendar.time_of(start), np.array([calendar.time_of(each) for each in moments])
        check_size(len(times), MOST_STEPS, "output times", "Save less often.")
        if not len(times) or times[0] < first or times[-1] <= first:
            raise ModelError(f"`times` must lie from the start, {calendar.describe(first)}, to some time after it.")
        if not (rising := np.diff(times) > 0).all():
            earlier, later = map(calendar.describe, times[rising.argmin() :][:2])
            raise ModelError(f"`times` must increase, but {later} follows {earlier}.")
        gaps = np.diff(np.union1d([first], times))
        return cls(calendar, first, float(times[-1]), float(gaps.max()), len(gaps), listed=tuple(times.tolist()))

    @property
    def span(self) -> float:
        return self.end - self.start

    @property
    def months(self) -> int:
        """The calendar months between outputs, or 0 if the outputs are evenly spaced."""
        has_months = self.calendar.has_unequal_months and not self.listed
        return whole_months(self.every * self.calendar.days_per_unit) if has_months else 0

    def in_equal_months(self) -> "Period":
        """The same dates, for a model in discrete time. It is unchanged unless they go by the month."""
        if not self.calendar.has_unequal_months or not (self.months or self.listed):
            return self
        dates: Any = self.calendar.dates_of(self.with_start)
        if self.months:
            calendar = EqualMonths.through(self.calendar, self.start, self.day_of_month)
            start, end = calendar.times_of(dates[[0, -1]]).tolist()
            return Period(calendar, start, end, self.every, self.intervals)
        # Listed months may count from the start, or else from the first output.
        periods = [self]
        for first in (0, 1):
            calendar = EqualMonths.through(self.calendar, self.with_start[first], day_of_month_of(dates[first:]))
            periods.append(Period.at(calendar, dates[0], dates[-len(self.listed) :]))
        return max(periods, key=Period._monthly_intervals)

    def _monthly_intervals(self) -> int:
        return sum(map(is_whole, np.diff(self.with_start) / self.calendar.month))

    @property
    def is_uneven(self) -> bool:
        return bool(self.listed) and not np.allclose(np.diff(self.with_start), self.every, rtol=_ROUNDING, atol=0)

    @functools.cached_property
    def times(self) -> np.ndarray:
        if self.listed:
            return np.array(self.listed)
        if not self.months:
            return np.linspace(self.start, self.end, self.intervals + 1)
        first = self.calendar.dates_of(np.array(self.start))
        counts = self.months * np.arange(self.intervals + 1)
        return self.calendar.times_of(months_after(first, counts, self.day_of_month))

    @functools.cached_property
    def with_start(self) -> np.ndarray:
        """The ends of the intervals."""
        return np.union1d([self.start], self.times) if self.listed else self.times

    def months_after(self, time: float, intervals: np.ndarray) -> np.ndarray:
        """The same day of the month, so many intervals later."""
        first = self.calendar.dates_of(np.array(time))
        return self.calendar.times_of(months_after(first, self.months * intervals, first.item().day))  # type: ignore[union-attr]

    @property
    def dates(self) -> np.ndarray | None:
        return self.calendar.dates_of(self.times)

    def index_of(self, moments: Iterable[Any]) -> np.ndarray:
        """The positions of times or dates among the output times."""
        listed = list(moments)
        positions = self._positions(listed)
        if None in positions:
            raise self._no_output_at(self.calendar.describe(self.calendar.time_of(listed[positions.index(None)])))
        return np.array(positions, dtype=int)

    def boundaries_of(self, moments: Iterable[Any]) -> np.ndarray:
        """Their positions in `with_start`. Each must be one exactly, or a total would cover the wrong time."""
        times = np.array([self._on_calendar(moment) for moment in moments])
        positions, are_on = _nearest(self.with_start, times)
        if not are_on.all():
            raise self._no_output_at(self.calendar.describe(times[are_on.argmin()]))
        return positions

    def _no_output_at(self, moment: str) -> ModelError:
        spacing = "at the `times` given" if self.listed else f"every {self.every:g}"
        return ModelError(f"{moment} is not an output time. They run from {self}, {spacing}.")

    def __str__(self) -> str:
        return f"{self.calendar.describe(self.start)} to {self.calendar.describe(self.end)}"

    def _positions(self, moments: list[Any]) -> list[int | None]:
        if self.listed:
            nearest = _nearest(self.times, np.array([self.calendar.time_of(moment) for moment in moments]))
            return [int(position) if is_on else None for position, is_on in zip(*nearest, strict=True)]
        positions: list[int | None] = []
        moved = []
        for moment in moments:
            time = self._on_calendar(moment)
            position = min(max(round((time - self.start) / self.every), 0), self.intervals)
            gap = abs(time - self.times[position])
            if not is_date(moment):
                # A number may also count intervals from the start, as if all months were as long.
                gap = min(gap, abs(moment - self.start - position * self.every), abs(moment - self.times[position]))
            if gap <= _ROUNDING * self.every:
                positions.append(position)
            elif gap <= self._slack(moment):
                positions.append(position)
                moved.append((time, self.times[position]))
            else:
                positions.append(None)
        if moved and None not in positions:
            given, taken = map(self.calendar.describe, moved[0])
            warn(
                f"{len(moved)} date(s) are not an output time, and are taken as the nearest: {given} as {taken}. "
                "Choose `start` and `every` so that the outputs fall on the dates.",
                ModelWarning,
            )
        return positions

    def _slack(self, moment: Any) -> float:
        """Outputs such as 52 in a year cannot all fall on dates, so a date may stand for one close by."""
        is_a_day = is_date(moment) and as_date(moment) == as_date(moment).astype("datetime64[D]")
        on_days = is_whole(self.every / self.calendar.day) and not self.months
        return min(_SLACK_DAYS * self.calendar.day, self.every / 2) if is_a_day and not on_days else 0.0

    def _on_calendar(self, moment: Any) -> float:
        """Among monthly outputs, a number that is a whole count of months counts them on the calendar."""
        time = self.calendar.time_of(moment)
        months = time * self.calendar.days_per_unit / DAYS_IN["month"]
        if is_date(moment) or not self.months or not is_whole(months):
            return time
        return float(self.calendar.times_of(self.calendar.months_from_origin(round(months))))


def calendar_in_equal_months(calendar: Calendar, start: TimeLike, every: float) -> Calendar:
    """That of `Period.in_equal_months`, where the end is not yet known."""
    period = Period(calendar, 0, every, every, 1)
    if not period.months:
        return calendar
    first = period._on_calendar(start)
    return EqualMonths.through(calendar, first, day_of_month_of(calendar.dates_of(np.array([first, 0.0]))))


def check_every(calendar: Calendar, every: float) -> None:
    if is_date(every) or not calendar.time_of(every) > 0:
        raise ModelError(
            f"`every` is the time between outputs, a positive number of {calendar.unit}s, not {every!r}. For calendar "
            "months, give years(1 / 12)."
        )


def _nearest(outputs: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of the nearest output, and whether it is the same time but for rounding."""
    positions = np.searchsorted((outputs[1:] + outputs[:-1]) / 2, times)
    return positions, np.abs(outputs[positions] - times) <= 1e-11 * np.abs(outputs).max()


def whole_months(days: float) -> int:
    """The months that a length stands for, or 0."""
    months = days / DAYS_IN["month"]
    # 487 days are 16 of our months only by chance.
    meant_as_days = is_whole(days) and not is_whole(months / 12)
    return round(months) if is_whole(months) and not meant_as_days else 0


def is_whole(count: float) -> bool:
    return abs(count - round(count)) <= 1e-9 * abs(count)
