"""The rules that turn reported deaths into deaths by day. Each leaves a note when it changes something."""

import numpy as np
import pandas as pd

from compartmental import InputError
from covid_school._data.inputs import DAY, WEEK
from covid_school._data.reader import MUCH, Reader, days

# The study's own exclusions.
_BACKLOGS = {"CHL": ("2022-03-22",), "ECU": ("2020-09-07", "2021-07-21")}
_FIRST_DAYS = {"VNM": "2021-05-15"}

_RARE = 0.02  # of days without a row, or of deaths off the reporting weekday
_FEWEST_LUMPS = 3  # two could share a weekday by chance
_SPREAD = "Each count is spread evenly over the seven days that end on its date."


def from_totals(reader: Reader, totals: pd.Series) -> pd.Series:
    """Differences of running totals, each spread evenly over the days since the total before."""
    totals = totals.dropna()
    if totals.empty:
        return totals
    gaps = totals.index.to_series().diff() / DAY
    daily = (totals.diff() / gaps).asfreq("D", method="bfill")
    reader.note("deaths", "Deaths are the differences between running totals.")
    if (gaps > 1).any():
        reader.note(
            "deaths",
            f"Totals are up to {gaps.max():.0f} days apart. Each rise is spread evenly over the days since the last.",
        )
    if totals.iloc[0] <= max(10, 2 * daily.iloc[1 : WEEK + 1].max()):
        daily.iloc[0] = totals.iloc[0]
    else:
        reader.note(
            "deaths",
            f"The first total, {totals.iloc[0]:,.0f} on {days(totals.index[:1])}, is too large for one day. "
            "It is left out, as deaths from before the file begins.",
            urgent=totals.iloc[0] > MUCH * totals.max(),
        )
    return daily


def with_known_zeros(reader: Reader, new: pd.Series, total: pd.Series, *, throughout: bool) -> pd.Series:
    """The `new` counts, with 0 for blanks at the start, or `throughout`, where `total` shows that nobody died."""
    first = new.first_valid_index()
    zero = (new.index < first) & bool(total[first] == new[first])
    if throughout:
        zero |= (new.isna() & (total.diff() == 0)).to_numpy() & (new.index < new.last_valid_index())
    if zero.any():
        reader.note("deaths", f"{zero.sum()} blank counts are read as 0, because the running total did not move.")
    return new.mask(zero, 0.0)


def with_absent_zeros(counts: pd.Series) -> pd.Series:
    """For a file that has no row where nobody died: 0 on each other day, or in each other week."""
    are_weeks = len(counts) > 1 and counts.index.day_of_week.nunique() == 1
    return counts.asfreq("7D" if are_weeks else "D", fill_value=0.0)


def from_counts(reader: Reader, source: str, counts: pd.Series, *, weekly: bool) -> pd.Series:
    """Counts by day, from rows that are a day or a week apart. The file may have shown that they are `weekly`."""
    gaps = counts.index.to_series().diff() / DAY
    if weekly or (len(counts) > 1 and gaps.median() == WEEK):
        is_weekly = ~(gaps < WEEK)
    else:
        is_weekly = (gaps == WEEK) & ((gaps.shift(1) == WEEK) | (gaps.shift(-1) == WEEK))
    if gaps.median() > WEEK and not weekly:
        raise InputError(
            f"{source} has a count about every {gaps.median():.0f} days. Give daily or weekly counts, "
            "or, if these are running totals, name their column with --column cumulative_deaths=HEADING."
        )
    if is_weekly.any():
        reader.note("deaths", f"{is_weekly.sum()} rows are a week apart. {_SPREAD}")
        counts = pd.concat([counts[~is_weekly], _spread_over_weeks(counts[is_weekly])]).sort_index()
    return _with_gaps_blank(reader, counts.loc[counts.first_valid_index() : counts.last_valid_index()])


def _spread_over_weeks(counts: pd.Series) -> pd.Series:
    return pd.concat([counts.shift(-lag, freq="D") / WEEK for lag in range(WEEK)]).sort_index()


def _with_gaps_blank(reader: Reader, counts: pd.Series) -> pd.Series:
    """Days without a row become blank. A few single ones stay out, as when a backlog was taken out of the file."""
    every_day = counts.asfreq("D").index
    absent = every_day.difference(counts.index)
    single = absent[~absent.isin(absent + DAY) & ~absent.isin(absent - DAY)]
    if len(single) > max(1, _RARE * len(every_day)):
        single = single[:0]
    if len(single):
        reader.note("deaths", f"There is no row for {days(single)}. The 7-day mean steps over such a day.")
    if len(gaps := absent.difference(single)):
        reader.note(
            "deaths",
            f"There is no row for {days(gaps)}. They are taken as unknown; if nobody died, add rows with 0.",
            urgent=len(gaps) > 0.1 * len(every_day),
        )
    return counts.reindex(every_day.difference(single))


def without_negatives(reader: Reader, deaths: pd.Series) -> pd.Series:
    negative = deaths[deaths < 0]
    if len(negative):
        reader.note(
            "deaths",
            f"Negative corrections on {days(negative.index)} are set to 0, "
            f"which leaves {-negative.sum():,.0f} more deaths than the file's own total.",
            urgent=-negative.sum() > MUCH * deaths.sum(),
        )
    return deaths.clip(lower=0)


def spread_weekly_lumps(reader: Reader, deaths: pd.Series) -> pd.Series:
    """Spread a series that has daily rows, but all its deaths on one weekday.

    A series that turns weekly part of the way is left alone, as in the study: the 7-day mean evens it out.
    """
    reported = deaths[deaths > 0]
    if len(reported) < _FEWEST_LUMPS:
        return deaths
    weekday = reported.groupby(reported.index.day_of_week).sum().idxmax()
    lumps = reported[reported.index.day_of_week == weekday]
    if len(lumps) < _FEWEST_LUMPS or lumps.sum() < (1 - _RARE) * reported.sum():
        return deaths
    reader.note("deaths", f"Deaths are reported once a week, on {lumps.index[0].day_name()}s. {_SPREAD}")
    spread = _spread_over_weeks(deaths[deaths.index.day_of_week == weekday])
    # Zeros after the last report belong to a week that is not over, so they are left out.
    return spread + reported.drop(lumps.index).reindex(spread.index, fill_value=0.0)


def without_backlogs(reader: Reader, deaths: pd.Series) -> pd.Series:
    """Drop the days that the study drops, unless this edition has no backlog on them."""

    def is_much(dropped: pd.Series) -> bool:
        # In the study's own file this is the method that was asked for.
        return reader.files.deaths is not None and dropped.sum() > MUCH * deaths.sum()

    listed = deaths.index.intersection(pd.to_datetime(_BACKLOGS.get(reader.place.code, ())))
    usual = deaths.rolling(2 * WEEK + 1, center=True, min_periods=1).median()
    backlogs = [day for day in listed if deaths[day] > 5 * usual[day]]
    if backlogs:
        text = f"A backlog of {np.sum(deaths[backlogs]):,.0f} deaths, on {days(backlogs)}, is left out."
        reader.note("deaths", text, urgent=is_much(deaths[backlogs]))
    first_day = pd.Timestamp(_FIRST_DAYS.get(reader.place.code, deaths.index[0]))
    if deaths.index[0] < first_day <= deaths.index[-1]:
        text = f"Deaths before {days([first_day])} are left out, as in the study."
        reader.note("deaths", text, urgent=is_much(deaths[: first_day - DAY]))
        deaths = deaths[first_day:]
    return deaths.drop(backlogs)
