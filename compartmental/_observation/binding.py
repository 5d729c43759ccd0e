"""The one binding of observations to outputs, for calibration, filters and sparse learning."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from compartmental._base.arrays import Array
from compartmental._base.calendar import EARLIEST_CALENDAR_YEAR, TimeLike, as_date, is_date
from compartmental._base.compiling import compiled_roughly
from compartmental._base.errors import InputError, ModelError, suggest
from compartmental._base.period import Period
from compartmental._declare.checks import blaming
from compartmental._declare.expressions import Parameter
from compartmental._observation.limit import Limit
from compartmental._observation.observed import periods_in
from compartmental._observation.targets import CustomTarget, Target

Axes = Mapping[str, tuple[Any, ...]]

_UNLIKE_MONTHS = 0.11  # the share by which calendar months differ
_LIKELY_YEARS = (1700, 2200)
_NUMBERED_AS_ROWS = (
    "are numbered 0, 1, 2 and so on, as rows are, but the model has dates. "
    "Index them by date; or, if these are times, use rename_axis('time')."
)


class Binding:
    """A target in a run. `places` holds the positions of its observations along time, and then along each axis.

    An observation for a period lies at its end, and `lengths` says how many output times it covers.
    """

    def __init__(
        self, target: Target, outputs: Mapping[str, Axes], period: Period, adds_up: Callable[[str], bool]
    ) -> None:
        self.target, index, owner = target, target.observed.index, f"target '{target.name}'"
        self.lengths: np.ndarray | None = None
        if (periods := periods_in(index)) is None:
            times = time_positions(target.output, index.get_level_values(0), outputs, period, owner)
        else:
            _check_known(target.output, outputs, owner)
            if not adds_up(target.output):
                raise ModelError(
                    f"{owner}: its observations are for periods, but the output is not a count that adds up over time, "
                    "as flow(...) is. Observe the count itself or, for a number at a moment, index by dates."
                )
            with blaming(owner):
                firsts, lasts = map(period.boundaries_of, periods)
            times, self.lengths = lasts - (len(period.with_start) - len(period.times)), lasts - firsts
        self.places = (times, *_stratum_positions(index, outputs[target.output], owner))

    def expected(self, series: Array) -> Array:
        """The output's value for each observation."""
        if self.lengths is None:
            return series[self.places]
        observation = np.repeat(np.arange(len(self.lengths)), self.lengths)
        back = self.lengths.cumsum()[observation] - 1 - np.arange(len(observation))
        times, *strata = (each[observation] for each in self.places)
        counts = series[times - back, *strata]
        if isinstance(counts, np.ndarray):
            return np.bincount(observation, counts)
        return jax.ops.segment_sum(counts, observation, len(self.lengths), indices_are_sorted=True)

    def log_term(self, expected: jax.Array, parameters: Mapping[str, Any]) -> jax.Array:
        return self.target.weight * self.target._log_densities(expected, parameters).sum()

    def densities_by_draw(
        self, expected: np.ndarray, simulated: np.ndarray, draws: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The log densities of the observations, and of simulated ones. None if each has no density of its own."""
        target = self.target
        if isinstance(target, CustomTarget):
            return None

        def both(mean: jax.Array, data: jax.Array, parameters: Mapping[str, Any]) -> tuple[jax.Array, jax.Array]:
            of_simulated = target._log_density(data, mean, **target._settings_at(parameters))
            return target._log_densities(mean, parameters), of_simulated

        found = compiled_roughly(jax.vmap(both))(expected, simulated.astype(float), dict(draws))
        return jax.tree.map(np.asarray, found) if found[0].shape == expected.shape else None

    def doubt_about_times(self, period: Period) -> str | None:
        """Row numbers are refused only in a Series without gaps. Earlier releases fitted the others."""
        index = self.target._given.index
        moments = index.levels[0] if isinstance(index, pd.MultiIndex) else index
        if _are_row_numbers(moments) and period.dates is not None:
            return f"The observations of '{self.target.name}' {_NUMBERED_AS_ROWS}"
        return self._doubt_about_unit(period)

    def _doubt_about_unit(self, period: Period) -> str | None:
        """Times such as 2010 and 2011 are nearly always years, and a model in days would fit them all the same."""
        unit, moments = period.calendar.unit, moments_of([self.target])
        if unit in ("year", self.target.observed.index.names[0]) or any(map(is_date, moments)):
            return None
        times, (earliest, last) = np.unique(np.array(moments)), _LIKELY_YEARS
        if times[0] < earliest or times[-1] > last or (times % 1).any() or 1 not in np.diff(times):
            return None
        remedy = "index them by date"
        if self.lengths is not None:
            remedy = "make them periods, with .rename(lambda year: pandas.Period(str(year.left)))"
        if period.calendar.origin is None:
            remedy = f"give the model an `origin`, and {remedy}"
        return (
            f"The times of '{self.target.name}' look like calendar years, but {times[0]:g} is taken as {unit} "
            f"{times[0]:g} of the model. If they are years, the fit is wrong: {remedy}. If they are {unit}s, say so "
            f"with .rename_axis('{unit}')."
        )

    def doubt_about_totals(self, period: Period, is_filtered: bool) -> str | None:
        """For an output that counts. Weekly figures are nearly always totals, and a reporting share would hide that."""
        target, intervals = self.target, self._usual_gap(period)
        if intervals < 2:
            return self._doubt_about_years(period)
        remedy = f"observe .rolling_sum({intervals}). If each covers one interval, say so with .rolling_sum(1)"
        if is_filtered:
            remedy = f"give every={intervals * period.every:g}. If each covers one interval, give the others as NaN"
        return (
            f"The observations of '{target.name}' are {intervals} output times apart, but '{target.output}' counts "
            f"only the last interval before each. If they are totals, the fit is wrong: index them by pandas periods, "
            f"or {remedy}."
        )

    def _doubt_about_years(self, period: Period) -> str | None:
        moments = self.target.observed.index.get_level_values(0)
        is_yearly = period.calendar.unit == "year" and period.calendar.origin is None and period.every == 1
        if not is_yearly or self.lengths is not None or (first := min(moments)) <= EARLIEST_CALENDAR_YEAR or first % 1:
            return None
        return (
            f"The observation of '{self.target.name}' at {first:g} is set against the year that ends then, which is "
            f"{first - 1:g}. If it counts {first:g} itself, the fit is wrong. Index the observations by intervals, as "
            f"in pandas.interval_range({first:g}, {max(moments) + 1:g})."
        )

    def _usual_gap(self, period: Period) -> int:
        """The output times between observations if they come regularly, gaps and all; and otherwise 0."""
        if self.lengths is not None:
            return 0
        moments = self.target._given.index.get_level_values(0).unique()
        gaps = np.diff(np.sort(list(map(period.calendar.time_of, moments)))) / period.every
        if not len(gaps):
            return 0
        usual = float(np.median(gaps))
        is_regular = np.mean(np.abs(gaps / usual - 1) < _UNLIKE_MONTHS) > 0.5 and gaps.min() > 1.5
        return round(usual) if is_regular else 0

    def impossible(self, expected: np.ndarray) -> pd.Series:
        """The positive counts for which the model gives 0."""
        observed = self.target.observed
        return observed[self.target._is_count & (expected <= 0) & (observed > 0)]


def _check_known(output: str, outputs: Mapping[str, Axes], owner: str) -> None:
    if output not in outputs:
        raise ModelError(f"{owner}: no such output. {suggest(output, outputs, 'The run')}")


def time_positions(output: str, moments: Any, outputs: Mapping[str, Axes], period: Period, owner: str) -> np.ndarray:
    _check_known(output, outputs, owner)
    if _are_row_numbers(moments) and period.dates is not None:
        raise ModelError(f"{owner}: the observations {_NUMBERED_AS_ROWS}")
    with blaming(owner):
        return period.index_of(moments)


def _are_row_numbers(moments: Any) -> bool:
    return isinstance(moments, pd.RangeIndex) and (moments.start, moments.step, moments.name) == (0, 1, None)


def _stratum_positions(index: pd.Index, axes: Axes, owner: str) -> list[np.ndarray]:
    """Levels are matched to axes by name, or else in order."""
    if index.nlevels - 1 != len(axes):
        raise ModelError(
            f"{owner}: the output goes by {', '.join(['time', *axes])}, but the observations have {index.nlevels} "
            "level(s) of labels. Give a DataFrame with a column for each stratum, or observe the total."
        )
    levels = list(index.names[1:])
    if set(levels) != set(axes):
        levels = list(axes)
    positions = []
    for axis, labels in axes.items():
        given = index.get_level_values(1 + levels.index(axis)).map(str)
        known = {str(label): position for position, label in enumerate(labels)}
        if unknown := [label for label in given if label not in known]:
            raise ModelError(f"{owner}: no {axis} '{unknown[0]}'. {suggest(unknown[0], known, 'The output')}")
        positions.append(np.array([known[label] for label in given]))
    return positions


def moments_of(targets: Iterable[Target], limits: Iterable[Limit] = ()) -> list[TimeLike]:
    """With both ends of any period."""
    indices = [target.observed.index for target in targets]
    observed = [
        moment for index in indices for each in periods_in(index) or [index.get_level_values(0)] for moment in each
    ]
    return observed + [moment for limit in limits for moment in np.ravel(limit.at)]


def declared_in(targets: Iterable[Target]) -> dict[str, Parameter]:
    """The parameters of settings that are expressions."""
    return {parameter.name: parameter for target in targets for parameter in target._declared()}


def latest(moments: list[Any]) -> TimeLike:
    if len(set(map(is_date, moments))) != 1:
        raise InputError(
            "Some observations have dates, and others have numbers for times. Index them alike: periods in a model "
            "without dates are pandas.interval_range(first, stop). If both are meant, give `end`."
        )
    return max(map(as_date, moments)) if is_date(moments[0]) else max(moments)
