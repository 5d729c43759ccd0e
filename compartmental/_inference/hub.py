"""A forecast in the quantile format of the forecast hubs (hubverse.io)."""

import numpy as np
import pandas as pd

from compartmental._base.calendar import DateLike, as_date, is_date
from compartmental._base.errors import InputError
from compartmental._inference.future import in_months
from compartmental._inference.labels import Labels
from compartmental._inference.scores import HUB_LEVELS, quantiles
from compartmental._observation.observed import periods_in


def last_days(index: pd.Index, labels: Labels) -> pd.DatetimeIndex:
    """The date of each row. That of a period is its last day."""
    periods, calendar = periods_in(index), labels.calendar
    ends = periods[1] if periods else index.get_level_values(0)
    if calendar.origin is None:
        raise InputError("The hubs' format needs dates. Give the model an `origin`, or start the fit on a date.")
    dates = [as_date(end) if is_date(end) else calendar.dates_of(np.array(end)) for end in ends]
    return pd.DatetimeIndex(np.array(dates)) - pd.Timedelta(days=1 if periods else 0)


def hub_table(
    target: str, simulated: pd.DataFrame, labels: Labels, last_seen: pd.Timestamp, reference_date: DateLike
) -> pd.DataFrame:
    dates, reference = last_days(simulated.index, labels), pd.Timestamp(as_date(reference_date))
    periods = periods_in(simulated.index)
    before = last_days(pd.Index(periods[0][:1]), labels)[0] - pd.Timedelta(days=1) if periods else last_seen
    if (dates != dates.normalize()).any():
        raise InputError(f"target '{target}': the hubs' format takes whole days, and this has times of day.")
    tasks = pd.DataFrame(
        {
            "reference_date": reference.date(),
            "target": target,
            "horizon": _horizons(dates, before, reference),
            "target_end_date": dates.date,
        }
    )
    rows = tasks.join(labels.strata.astype(str)).loc[tasks.index.repeat(len(HUB_LEVELS))]
    values = quantiles(simulated.to_numpy(), HUB_LEVELS).ravel()
    return rows.assign(output_type="quantile", output_type_id=np.tile(HUB_LEVELS, len(tasks)), value=values)


def _horizons(dates: pd.DatetimeIndex, before: pd.Timestamp, reference: pd.Timestamp) -> np.ndarray:
    """Periods since the reference date: the one that holds it is 0. `before` is the last day of the previous one."""
    ends = dates.unique().insert(0, before)
    step = in_months(ends) or ends[1] - ends[0]
    first, end = 0, ends[1]
    while end - step >= reference:
        first, end = first + 1, end - step
    while end < reference:
        first, end = first - 1, end + step
    return first + ends.get_indexer(dates) - 1
