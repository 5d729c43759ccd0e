"""A problem's targets and run, carried on past its data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from compartmental._base.calendar import TimeLike, as_date, is_date
from compartmental._base.errors import InputError
from compartmental._base.period import Period
from compartmental._inference.rows import with_strata
from compartmental._observation.binding import moments_of
from compartmental._observation.observed import periods_in
from compartmental._observation.targets import Target
from compartmental._run.job import Job
from compartmental._run.saving import Measure, measures_of

_ROUNDING = 1e-9


def later_index(target: Target, period: Period, end: TimeLike) -> pd.Index:
    """Rows like the target's own, for each of its strata, from after its last observation up to `end`."""
    observed = target.observed.index
    times = _later_periods(target, period, end) if periods_in(observed) else _later_moments(target, period, end)
    return with_strata(times, observed)


def _later_periods(target: Target, period: Period, end: TimeLike) -> pd.Index:
    """Those that are over by the end. As in "1 to 7 March", an end that is a date takes in that whole day."""
    labels = target.observed.index.get_level_values(0)
    starts, ends = (_sortable(each) for each in periods_in(labels) or ())
    limit = _like(ends, end, period)
    if is_date(end) and isinstance(limit, pd.Timestamp) and limit == limit.normalize():
        limit += pd.Timedelta(days=1)
    last = labels[ends.argmax()]
    if isinstance(last, pd.Period):
        later = pd.period_range(last + 1, periods=max(0, limit.to_period(last.freq).ordinal - last.ordinal))
        return later[(later + 1).start_time <= limit]
    breaks = _following(starts.union(ends).unique(), ends.max(), limit, _commonest(ends - starts)[0])
    return pd.IntervalIndex.from_breaks(breaks, closed="left" if last.closed == "both" else last.closed)


def _later_moments(target: Target, period: Period, end: TimeLike) -> pd.Index:
    """At the usual spacing of the observations or, if they have none, at each output time."""
    moments = _sortable(target._given.index.get_level_values(0)).unique().sort_values()
    last, limit = _sortable(target.observed.index.get_level_values(0)).max(), _like(moments, end, period)
    gap, share = _commonest(moments[1:] - moments[:-1]) if len(moments) > 1 else (None, 0)
    if share > 0.5 or in_months(moments) or (period.is_uneven and gap is not None):
        return _following(moments, last, limit, gap)[1:]
    times = _output_times(period, end)
    outputs = pd.Index(period.calendar.dates_of(times) if is_date(last) else times)
    is_later = times > period.calendar.time_of(last) + _ROUNDING * period.every
    return outputs[is_later & (times <= period.calendar.time_of(end) + _ROUNDING * period.every)]


def _output_times(period: Period, end: TimeLike) -> np.ndarray:
    """Up to `end` at least. Listed ones that mostly go by calendar months go on doing so."""
    if period.listed and period.calendar.origin is not None:
        dates = pd.DatetimeIndex(period.calendar.dates_of(period.with_start))
        days = pd.Series(np.where(dates.is_month_end, 31, dates.day))
        regular = dates[(days == days.mode()[0]).to_numpy() & (dates == dates.normalize())]
        if len(regular) > len(dates) / 2 and in_months(regular):
            later = _following(regular, regular[-1], _like(regular, end, period), gap=None)[1:]
            return np.union1d(period.times, period.calendar.times_of(later.to_numpy()))
    return _longer(period, period.calendar.time_of(end)).times


def _sortable(moments: Any) -> pd.Index:
    return pd.DatetimeIndex(list(map(as_date, moments))) if is_date(moments[0]) else pd.Index(moments)


def _like(moments: pd.Index, end: TimeLike, period: Period) -> Any:
    time = period.calendar.time_of(end)
    return pd.Timestamp(period.calendar.dates_of(np.array(time))[()]) if is_date(moments[0]) else time  # type: ignore[index]


def _commonest(gaps: pd.Index) -> tuple[Any, float]:
    """And its share of them."""
    ratios = np.round(gaps / gaps.max(), 7)
    _, firsts, counts = np.unique(ratios, return_index=True, return_counts=True)
    return gaps[firsts[counts.argmax()]], counts.max() / len(ratios)


def in_months(moments: pd.Index) -> pd.DateOffset | None:
    """The usual gap, if they all fall on one day of the month. Months have no one length."""
    if not isinstance(moments, pd.DatetimeIndex) or len(moments) < 2:
        return None
    months = np.unique(12 * moments.year + moments.month)
    if len(months) < len(moments):
        return None
    gap = int(_commonest(pd.Index(np.diff(months)))[0])
    if moments.is_month_end.all():
        return pd.offsets.MonthEnd(gap)
    return pd.DateOffset(months=gap) if moments.day.nunique() == 1 else None


def _following(moments: pd.Index, last: Any, limit: Any, gap: Any) -> pd.Index:
    """From `last` itself."""
    if isinstance(last, pd.Timestamp):
        return pd.date_range(last, max(last, limit), freq=in_months(moments) or gap)
    return pd.Index(last + gap * np.arange(max(0, int((limit - last) / gap + _ROUNDING)) + 1))


def _longer(period: Period, end: float) -> Period:
    """With evenly spaced outputs, up to the first at or after `end`."""
    more = max(0, int(np.ceil((end - period.end) / period.every - _ROUNDING)))
    if period.listed:
        return _with_times(period, period.end + period.every * np.arange(1, more + 1))
    longer = replace(period, intervals=period.intervals + more, end=period.end + more * period.every)
    if longer.months and longer.times[-1] < end:
        longer = replace(longer, intervals=longer.intervals + 1)
    return replace(longer, end=float(longer.times[-1]))


def _with_times(period: Period, times: Any) -> Period:
    return replace(Period.at(period.calendar, period.start, np.union1d(period.listed, times)), began=period.began)


def longer_job(job: Job, targets: Sequence[Target]) -> Job:
    """The fit's own run, with outputs where these later targets need them."""
    times = [job.period.calendar.time_of(moment) for moment in moments_of(targets)]
    # Listed outputs may have been even by chance, as two months of 31 days are.
    steps = (np.array(times) - job.period.start) / job.period.every
    stay_even = not job.period.listed or np.allclose(steps, steps.round(), rtol=0, atol=_ROUNDING)
    if stay_even and not job.period.is_uneven:
        return replace(job, period=_longer(job.period, max(times)), solver_is_fits=True)
    for target in targets:
        output = job.system.outputs[target.output]
        if not periods_in(target.observed.index) and measures_of([output]).get(output) is not Measure.LEVEL:
            raise InputError(
                f"target '{target.name}' depends on the time between outputs, which is uneven, so it has no meaning "
                "later. Index its observations by their periods."
            )
    return replace(job, period=_with_times(job.period, times), solver_is_fits=True)
