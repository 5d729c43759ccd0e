"""What a target's numbers stand for, so that tables and plots can say so."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from compartmental._base.calendar import Calendar
from compartmental._observation.binding import Binding
from compartmental._observation.observed import periods_in
from compartmental._run.job import Job
from compartmental._run.outputs import axes_of
from compartmental._run.saving import adds_up


@dataclass(frozen=True)
class Labels:
    """`strata` has a row for each observation, and an ordered categorical column for each stratification."""

    calendar: Calendar
    strata: pd.DataFrame
    output: str
    is_people: bool  # in a compartment
    counted_over: float | None  # the time between outputs, if the output is a count
    trials: np.ndarray | None

    def quantity(self, index: pd.Index) -> str:
        """With its unit, for observations with this index."""
        if self.trials is not None:
            return f"{self.output} (share of those tested)"
        if periods := periods_in(index):
            starts, ends = (np.array(list(map(self.calendar.time_of, each))) for each in periods)
            return f"{self.output} per {self._span(ends - starts)}"
        if self.counted_over is not None:
            return f"{self.output} per {self.calendar.spelt(self.counted_over)}"
        return f"{self.output} (people)" if self.is_people else self.output

    def _span(self, lengths: np.ndarray) -> str:
        """Months and years differ a little in length."""
        days = lengths * self.calendar.days_per_unit
        if ((days >= 28) & (days <= 31)).all() and not np.allclose(days, 28):
            return "month"
        if np.isin(days.round(), (365, 366)).all():
            return "year"
        return self.calendar.spelt(lengths[0]) if np.allclose(lengths, lengths[0]) else "period"


def labels_of(binding: Binding, job: Job) -> Labels:
    target, period = binding.target, job.period
    axes = axes_of(job.system)[target.output]
    strata = {
        axis: pd.Categorical.from_codes(positions, list(map(str, labels)), ordered=True)
        for (axis, labels), positions in zip(axes.items(), binding.places[1:], strict=True)
    }
    is_count = adds_up(job.system.outputs[target.output]) and not period.is_uneven
    return Labels(
        period.calendar,
        pd.DataFrame(strata, index=range(len(target.observed))),
        target.output,
        is_people=target.output in job.compiler.declaration.by_name,
        counted_over=period.every if is_count else None,
        trials=getattr(target, "trials", None),
    )
