"""Between dates and model time."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from compartmental.summer2._checks import is_several


class Epoch:
    """Time 0 is `ref_date`, and one unit of time is `unit`."""

    def __init__(self, ref_date: datetime, unit: timedelta = timedelta(days=1)) -> None:
        self.ref_date, self.unit = ref_date, unit

    def __repr__(self) -> str:
        return f"Epoch({self.ref_date!r}, {self.unit!r})"

    def index_to_dti(self, index: Iterable[float]) -> pd.DatetimeIndex:
        start = pd.Timestamp(self.ref_date).to_pydatetime()  # A plain date would drop parts of a day.
        return pd.DatetimeIndex([start + float(time) * self.unit for time in index])

    def dti_to_index(self, index: Any) -> Any:
        """A number for one date, a Series for a Series, and otherwise an Index."""
        if isinstance(index, pd.Series):
            return pd.Series(self.dti_to_index(index.array), index.index, name=index.name)
        dates = pd.DatetimeIndex(index) if is_several(index) else pd.Timestamp(index)
        return (dates - pd.Timestamp(self.ref_date)) / self.unit

    def number_to_datetime(self, n: Any) -> Any:
        return self.ref_date + n * self.unit

    def datetime_to_number(self, d: Any) -> Any:
        return (d - self.ref_date) / self.unit


def ref_times_to_dti(ref_date: datetime, times: Iterable[float]) -> pd.DatetimeIndex:
    return Epoch(ref_date).index_to_dti(times)


def get_scenario_start_index(base_times: Any, start_time: float) -> int:
    """The position of the last of `base_times` that is not after `start_time`."""
    if not base_times[0] <= start_time <= base_times[-1]:
        raise ValueError(f"the start, {start_time}, must lie from {base_times[0]} to {base_times[-1]}.")
    return int(np.searchsorted(base_times, start_time, side="right")) - 1
