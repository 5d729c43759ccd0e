"""When, in a run, each event happens and each rule is reviewed."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from compartmental._base.arrays import Array, Values, namespace
from compartmental._base.limits import MOST_STEPS, check_size
from compartmental._base.period import Period
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.layout import NONE
from compartmental._declare.expressions import Expression, Moments
from compartmental._declare.schedules import Due

_ROUNDING = 1e-12  # as a share of the latest time: moments so close together are one


class Occasions:
    """Those from the start of a period, and before its end. `schedules` are in the order in which ties are taken."""

    def __init__(self, schedules: Sequence[Due], period: Period) -> None:
        self.schedules, self._period = schedules, period
        self._close = _ROUNDING * max(abs(period.start), abs(period.end))
        self._settings = [Evaluation(each.args, Moments(None)) for each in schedules]

    def among(self, stops: Array, parameters: Values) -> tuple[Array, Array]:
        """The stops and the occasions in order, and the schedule of each, or NONE. A stop comes before an occasion.

        The first is the start, so that the first output comes before any occasion. Under a trace their number must be
        known, so those outside the period are stops at one of its ends.
        """
        start, end = self._period.start, self._period.end
        by_schedule = [self._times(position, parameters) for position in range(len(self.schedules))]
        xp = namespace(stops, *by_schedule)
        times = xp.concatenate([np.array([start]), stops, *by_schedule])
        owners = np.repeat(np.arange(NONE, len(by_schedule)), [1 + len(stops), *map(len, by_schedule)])
        inside = (times >= start) & (times < end)
        if xp is np:
            times, owners = times[inside], owners[inside]
        else:
            times, owners = xp.where(inside, times, xp.where(times < start, start, end)), xp.where(inside, owners, NONE)
        order = xp.argsort(xp.round(times / self._close), stable=True)
        times = times[order]
        # Moments that count as one are in the order of their owners, so rounding could make time run backwards.
        rising = np.maximum.accumulate(times) if xp is np else jax.lax.cummax(_constant(times))
        return _moved(times, rising), owners[order]

    def flags(self, owners: Array) -> dict[Expression, Array]:
        """For the `known` of some moments, which are occasions of these schedules."""
        return {each: 1.0 * (owners == position) for position, each in enumerate(self.schedules)}

    def _times(self, position: int, parameters: Values) -> Array:
        """One that never comes is infinite."""
        first, every, end = self._settings[position](parameters)
        xp = namespace(first, end)
        times = first.ravel()
        if every:
            times = self._repeated(times, float(every), self.schedules[position].args[0].uses_parameters)
        return xp.where(times < end - self._close, self._on_outputs(times), np.inf)

    def _repeated(self, firsts: Array, every: float, may_move: bool) -> Array:
        period, xp = self._period, namespace(firsts)
        count = math.ceil(period.span / every) + 3
        check_size(count * len(firsts), MOST_STEPS, "events or reviews", "Give a longer `every`.")
        is_from_start = not len(firsts)
        if is_from_start:
            firsts = np.array([period.start if period.began is None else period.began])
        passed = xp.maximum(xp.floor((period.start - _constant(firsts)) / every) - 1, is_from_start)
        turns = passed[:, None] + np.arange(count)
        calendar = replace(period, every=every, listed=())
        if may_move or not calendar.months:
            return (firsts[:, None] + every * turns).ravel()
        return np.concatenate([calendar.months_after(*each) for each in zip(firsts, turns.astype(int), strict=True)])

    def _on_outputs(self, times: Array) -> Array:
        """Rounding must not decide on which side of an output time one falls."""
        xp, outputs = namespace(times), self._period.with_start
        nearest = xp.asarray(outputs)[xp.searchsorted((outputs[1:] + outputs[:-1]) / 2, _constant(times))]
        return _moved(times, xp.where(xp.abs(times - nearest) <= self._close, nearest, times))


occasions_of = functools.lru_cache(maxsize=32)(Occasions)


def _moved(times: Array, to: Array) -> Array:
    """The other times, with the gradients of the first."""
    if namespace(times) is np:
        return to
    return _constant(to) + namespace(times).where(abs(times) < np.inf, times - _constant(times), 0.0)


def _constant(value: Array) -> Array:
    return jax.lax.stop_gradient(value) if namespace(value) is not np else value
