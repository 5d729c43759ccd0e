"""Observations in long form: one value for each time and, for a labelled output, each stratum."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from compartmental._base.errors import InputError

Observed: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray | Mapping[Any, float]

_MIDNIGHT = re.compile(r" 00:00:00(?!\.)([+-]\d\d:\d\d)?")  # with any time zone, which a model ignores


def spelt(label: Any) -> str:
    """An observation's time or period, and any strata, for a message. pandas would add 00:00:00 to each date."""
    if isinstance(label, tuple):
        moment, *strata = label
        return f"{spelt(moment)} ({', '.join(map(str, strata))})"
    return _MIDNIGHT.sub("", str(label))


def as_series(observed: Observed, where: str) -> pd.Series:
    """A Series of floats, missing values kept. Its index holds the time first, then any labels."""
    series = _long_form(observed)
    if not isinstance(series, pd.Series):
        raise InputError(
            f"{where}: observations must carry their times, so a {type(observed).__name__} will not do. "
            "Try pandas.Series(values, index=dates)."
        )
    try:
        series = pd.Series(pd.to_numeric(series).to_numpy(dtype=float, na_value=np.nan, copy=True), series.index)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: observations must be numbers or missing. {error}") from None
    if isinstance(index := series.index, pd.IntervalIndex) and index.dtype.subtype.kind == "i":
        # pandas 3.1 cannot slice intervals whose ends came from ranges.
        series.index = pd.IntervalIndex.from_arrays(
            np.array(index.left), np.array(index.right), index.closed, index.name
        )
    if series.isna().all():
        raise InputError(f"{where} has no observations: it is empty, or every value is missing.")
    if np.isinf(series).any():
        raise InputError(f"{where}: the observation at {spelt(series.index[np.isinf(series)][0])} is infinite.")
    return series


def _long_form(table: Any) -> Any:
    if isinstance(table, xr.DataArray):
        return table.transpose(*sorted(table.dims, key=lambda name: name not in ("time", "date"))).to_series()
    if isinstance(table, pd.DataFrame):
        return table.stack(list(range(table.columns.nlevels)), future_stack=True)
    if isinstance(table, Mapping):
        series = pd.Series(table)
        return series.rename_axis("time") if series.index.nlevels == 1 else series
    return table


def per_observation(setting: Any, given: pd.Series, where: str) -> np.ndarray:
    """A setting as one number, or as one for each observation that is not missing. Tables are matched by label."""
    setting, present = _long_form(setting), given.notna().to_numpy()
    try:
        if isinstance(setting, pd.Series) and not setting.index.equals(given.index):
            setting = setting.reindex(given.index)
        values = np.array(setting, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{where} must be a number, or numbers indexed like the observations.") from None
    if values.shape not in ((), given.shape):
        raise InputError(f"{where} has shape {values.shape}, but there are {len(given)} observations.")
    return values[present] if values.ndim else values


def periods_in(index: pd.Index) -> tuple[list[Any], list[Any]] | None:
    """When each observation's period starts and ends, if they are for periods."""
    labels = index.get_level_values(0)
    are_periods = [isinstance(label, pd.Period | pd.Interval) for label in labels]
    if not any(are_periods):
        return None
    if not all(are_periods):
        raise InputError("observations must all be for periods, or all for moments. Give each kind its own target.")
    starts, ends = zip(*map(_ends_of, labels), strict=True)
    return list(starts), list(ends)


def moments_in(index: pd.Index) -> pd.Index:
    """A time or a date for each observation, at which to draw it: the middle of any period."""
    if (periods := periods_in(index)) is None:
        return index.get_level_values(0)
    return pd.Index([start + (end - start) / 2 for start, end in zip(*periods, strict=True)])


def _ends_of(period: pd.Period | pd.Interval) -> tuple[Any, Any]:
    if isinstance(period, pd.Period):
        return period.start_time, (period + 1).start_time
    start, end = period.left, period.right
    # "1 to 7 March" takes in the whole of the 7th.
    if period.closed == "both" and isinstance(end, pd.Timestamp) and end == end.normalize():
        end += pd.Timedelta(days=1)
    if period.closed == "both" and not isinstance(end, pd.Timestamp):
        raise InputError(f"the period {period} may or may not take in all of day {end}. Close it on one side only.")
    if start == end:
        raise InputError(f"the period {spelt(period)} has no length.")
    return start, end
