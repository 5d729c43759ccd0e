"""Noticing an infection that fell below the smallest float, and that matters again later."""

import functools
from collections.abc import Mapping

import numpy as np

from compartmental._base.period import Period
from compartmental._compile.inputs import Feed, Feeder
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._engines.trajectory import VANISHED
from compartmental._engines.vectorised import Vectorised

LOST = 1e10 * VANISHED  # solvers hover a little above their floor
_NOTICEABLE = 1e-30
_ITERATIONS = 40
_MOMENTS = 23  # at which growth is measured; a prime, so that a season does not keep in step

MESSAGE = (
    f"the infected fall below {LOST:g}, where no solver can follow them, and could later spread again. The time of "
    "their return is wrong, or it is missed. Add a small Importation, or end the run sooner."
)


def returns(series: np.ndarray) -> bool:
    """Whether a column sinks to the floor, which is not the same as being empty, and rises again."""
    size = np.abs(series)
    sunk = (size < LOST) & (size > 0)
    if not sunk.any():
        return False
    noticeable = ~(size <= _NOTICEABLE)
    before, after = np.logical_or.accumulate(noticeable), np.logical_or.accumulate(noticeable[::-1])[::-1]
    return bool((sunk & before & after).any())


def could_return(system: System, period: Period, parameters: Mapping[str, np.ndarray], final: np.ndarray) -> bool:
    """Whether a trace of those who are lost by the end would grow, fast enough to have come back within the run."""
    lost = system.spreaders[final[system.spreaders] < LOST]
    if len(lost):
        # One that is empty at both ends was never seeded.
        lost = lost[system.start(parameters)[lost] + final[lost] > 0]
    if not len(lost):
        return False
    moments = _MOMENTS if system.step.inputs.of_time else 1
    times = period.start + period.span * (np.arange(moments) + 0.5) / moments
    step, feed = _step_of(system), Feeder(system.step.inputs, Moments(times))(parameters)
    is_lost = np.isin(np.arange(len(final)), lost)
    if system.step.program.opaque:
        growth = np.array([_growth_rate(step, feed.at(moment), final, is_lost, period) for moment in range(moments)])
    else:
        constants, final, is_lost = (np.tile(each[:, None], moments) for each in (feed.constants, final, is_lost))
        growth = _growth_rate(step, Feed(constants, feed.fixed.T, feed.varying), final, is_lost, period)
    log_size = np.cumsum([0, *growth]) * period.span / moments
    return bool(np.max(log_size - np.minimum.accumulate(log_size)) > np.log(_NOTICEABLE / LOST))


@functools.lru_cache(maxsize=4)
def _step_of(system: System) -> Vectorised:
    return Vectorised(system.step.program)


@np.errstate(all="ignore")  # a rate may divide by a compartment that is emptied here
def _growth_rate(step: Vectorised, feed: Feed, final: np.ndarray, is_lost: np.ndarray, period: Period) -> np.ndarray:
    """By power iteration on the linearised flows among the compartments that are all but empty.

    The arrays may have a last axis of moments.
    """
    few = final < _NOTICEABLE
    state = np.where(few, 0.0, final)
    at_rest = step(state, feed)
    pace = 2 * np.max(at_rest["exit"], axis=0, initial=1 / period.span)
    trace = is_lost / is_lost.sum(axis=0)
    for _ in range(_ITERATIONS):
        change = step(state + _NOTICEABLE * trace, feed)["change"] - at_rest["change"]
        trace = trace + few * change[: len(final)] / _NOTICEABLE / pace
        growth = pace * (trace.sum(axis=0) - 1)
        trace = trace / trace.sum(axis=0)
    return growth
