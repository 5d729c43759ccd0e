"""A forecast in the quantile format of the forecast hubs (hubverse.io)."""

import numpy as np
import pandas as pd

from compartmental._base.calendar import DateLike, as_date, is_date
from compartmental._base.errors import InputError
from compartmental._inference.labels import Labels
from compartmental._inference.scores import HUB_LEVELS, quantiles
from compartmental._observation.observed import periods_in

_DAY = pd.Timedelta(days=1)
_UNLIKE = 0.11  # the share by which calendar months differ


def last_days(index: pd.Index, labels: Labels) -> pd.DatetimeIndex:
    """The date of each row. That of a period is its last day."""
    periods, calendar = periods_in(index), labels.calendar
    ends = periods[1] if periods else index.get_level_values(0)
    if calendar.origin is None:
        raise InputError("The hubs' format needs dates. Give the model an `origin`, or start the fit on a date.")
    dates = [as_date(end) if is_date(end) else calendar.dates_of(np.array(end)) for end in ends]
    return pd.DatetimeIndex(np.array(dates)) - pd.Timedelta(days=1 if periods else 0)


def hub_table(
    target: str, simulated: pd.DataFrame, labels: Labels, reference_date: DateLike, location: str | None
) -> pd.DataFrame:
    dates, reference = last_days(simulated.index, labels), pd.Timestamp(as_date(reference_date))
    if (dates != dates.normalize()).any():
        raise InputError(f"target '{target}': the hubs' format takes whole days, and this has times of day.")
    tasks = pd.DataFrame(
        {
            "reference_date": reference.date(),
            "target": target,
            "horizon": _horizons(dates, reference, _spacing(simulated.index, dates, reference)),
            "target_end_date": dates.date,
        }
    )
    strata = labels.strata.astype(str)
    if location in strata:
        strata = strata.rename(columns={location: "location"})
    elif location is not None:
        strata.insert(0, "location", location)
    rows = tasks.join(strata).loc[tasks.index.repeat(len(HUB_LEVELS))]
    values = quantiles(simulated.to_numpy(), HUB_LEVELS).ravel()
    return rows.assign(output_type="quantile", output_type_id=np.tile(HUB_LEVELS, len(tasks)), value=values)


def _spacing(index: pd.Index, dates: pd.DatetimeIndex, reference: pd.Timestamp) -> float:
    """In days."""
    if (periods := periods_in(index)) and is_date(periods[0][0]):
        return float(np.mean([(end - start) / _DAY for start, end in zip(*periods, strict=True)]))
    distinct = dates.unique()
    if len(distinct) == 1:
        return max(1.0, abs(distinct[0] - reference) / _DAY)
    return (distinct.max() - distinct.min()) / _DAY / (len(distinct) - 1)


def _horizons(dates: pd.DatetimeIndex, reference: pd.Timestamp, spacing: float) -> np.ndarray:
    """Periods since the reference date: the week that holds that date is 0, and the next is 1."""
    steps = ((dates - reference) / _DAY / spacing).to_numpy()
    first = int(np.floor(steps.min() + _UNLIKE))
    return first + np.round(steps - steps.min()).astype(int)
