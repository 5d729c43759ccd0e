"""Uncertain outputs over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from compartmental._base.arrays import Array
from compartmental._base.checks import check_share
from compartmental._base.errors import FitWarning, suggest, warn
from compartmental.filters._labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CLIPPED = 0.05  # of a compartment's peak


class Summary(NamedTuple):
    """The vector of outputs as mean, standard deviation and draws, and the mean number in each compartment."""

    mean: Array
    sd: Array
    draws: Array
    people: Array


class Estimate:
    """Noisy runs or a forecast. `estimate[name]` is an xarray over draws, time and strata.

    Attributes:
        mean, sd: Of each output, over time and strata.
        clipped: The mean number of people added to each compartment in each interval, to keep it from going negative.
            As many were taken from the others, in proportion.
        warnings: Reasons to doubt the figures. They are issued as `FitWarning` too.
    """

    def __init__(
        self, labels: Labels, times: np.ndarray, summary: Summary, clipped: np.ndarray, doubts: Sequence[str] = ()
    ) -> None:
        self._labels, self._times = labels, times
        axes, coords = labels.axes, {"time": labels.calendar.labels_of(times)}

        def labelled(vectors: np.ndarray, *more: str) -> xr.Dataset:
            strata = {axis: list(each) for own in axes.values() for axis, each in own.items()}
            arrays = {name: (("time", *more, *axes[name]), vectors[..., at]) for name, at in labels.spans.items()}
            return xr.Dataset(arrays, coords | strata)

        self.mean, self.sd = labelled(summary.mean), labelled(summary.sd)
        self._draws = labelled(summary.draws, "draw").transpose("draw", ...)
        self.clipped = xr.DataArray(clipped, coords | {"compartment": list(labels.compartments)}, name="clipped")
        self.warnings = [*doubts, *self._judge_clipping(summary.people)]
        for warning in self.warnings:
            warn(warning, FitWarning)

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self._draws.data_vars:
            raise KeyError(f"no output '{name}'. {suggest(name, self._draws.data_vars, 'The estimate')}")
        return self._draws[name]

    def interval(self, name: str, level: float = 0.95) -> pd.DataFrame:
        """The low end, median and high end of an output's central interval, in a row for each time and stratum."""
        check_share("level", level)
        shares = {"low": (1 - level) / 2, "median": 0.5, "high": (1 + level) / 2}
        return pd.DataFrame({end: self[name].quantile(share, "draw").to_series() for end, share in shares.items()})

    def plot(self, *names: str, ax: Any = None) -> Figure:
        """A panel for each output, or for all: the median and the 95% band of each stratum.

        `ax` is matplotlib axes to draw on, one for each panel.
        """
        from compartmental._run.plot import one_each, plot

        arrays = [self[name] for name in names or self._labels.axes]
        return plot(one_each(arrays, self._labels.units), self._labels.time_unit, ax)

    def _judge_clipping(self, people: np.ndarray) -> list[str]:
        added, peaks = self.clipped.sum("time").to_series(), people.max(axis=0)
        notable = added[added > _MOST_CLIPPED * peaks + 1e-12 * peaks.sum()]
        if notable.empty:
            return []
        amounts = ", ".join(f"{people:.3g} to {name}" for name, people in notable.items())
        return [
            f"Clipping at zero added people, more than {_MOST_CLIPPED:.0%} of the compartment's peak: {amounts}. That "
            "biases the results. Use PositiveNoise in place of additive noise, or less of it, or the particle filter."
        ]

    def __repr__(self) -> str:
        first, last = map(self._labels.calendar.describe, self._times[[0, -1]])
        head = f"{type(self).__name__}({self._draws.sizes['draw']} draws, {first} to {last})"
        return "\n".join([head, f"  {', '.join(self._labels.axes)}", *self.warnings])
