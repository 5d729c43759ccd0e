"""From a solver's series to the outputs that were asked for."""

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartmental._base.arrays import Array, namespace, pad_rank
from compartmental._base.errors import AccuracyWarning, ModelError, ModelWarning, warn
from compartmental._base.period import Period
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.fingerprint import digest
from compartmental._compile.system import System
from compartmental._declare import history
from compartmental._declare.copies import copied
from compartmental._declare.expressions import Call, Constant, Expression, History, Moments, Operation, Stage, walk
from compartmental._engines.solvers import Euler
from compartmental._run.saving import Measure, Saving, has_distribution, measures_of
from compartmental._stochastic.solvers import EulerMultinomial

Axes = dict[str, tuple[Any, ...]]
Series = Mapping[Expression, Array]

_STEPS_IN_A_DELAY = 4  # with fewer, its timing is out by over a percent
_LONG_LEAD_IN = 3  # times the longest gap between outputs


class Past(NamedTuple):
    """What each function of the past has been given so far, and at what spacing."""

    series: Series
    interval: float


class Pasts(NamedTuple):
    at_outputs: Past
    between: Past


def axes_of(system: System) -> dict[str, Axes]:
    """For each output, the labels along each of its axes after time."""

    def axes(name: str, output: Expression) -> Axes:
        if output.dims:
            return {axis: labels for axis, labels in system.graph.layout.labels.items() if axis in output.dims}
        return numbered_axes(name, output.shape)

    return {name: axes(name, output) for name, output in system.requested.items()}


def numbered_axes(name: str, shape: tuple[int, ...]) -> Axes:
    return {f"{name}_{position}": tuple(range(length)) for position, length in enumerate(shape)}


class Outputs:
    """Delays and stays are worked out first, at the times of `saving`; and then the rest, at the output times."""

    def __init__(self, system: System, period: Period, solver: object) -> None:
        self._system, self._period = system, period
        self.axes, self.saving = axes_of(system), Saving(system, period, solver)
        saving = self.saving
        self._between = _Pass(system, saving.delays, saving.parts, saving.interval, saving.measures)
        self._at_outputs = _Pass(system, system.outputs.values(), period.with_start, period.every, {})

    def __call__(
        self, parameters: Mapping[str, Array], series: Array, before: Pasts | None = None
    ) -> tuple[dict[str, Array], Pasts]:
        solved, between = self.solved(parameters, series, before and before.between)
        values, at_outputs = self._at_outputs(parameters, solved, before and before.at_outputs)
        count, outputs = len(self._period.times), {}
        for (name, axes), value in zip(self.axes.items(), values, strict=True):
            if self._system.outputs[name].stage <= Stage.TIME:
                value = copied(value)  # it may be kept for the next run, or be the caller's own
            outputs[name] = (value if len(value) == count else value[1:]).reshape(count, *map(len, axes.values()))
        return outputs, Pasts(at_outputs, between)

    def of_plain_batch(self, series: np.ndarray) -> dict[str, np.ndarray] | None:
        """For many runs at once, if each output is just some columns of their series."""
        columns, count = self._system.columns, len(self._period.times)
        if not all(node in columns for node in self._system.outputs.values()):
            return None
        return {
            name: series[:, -count:, columns[self._system.outputs[name]]].reshape(
                len(series), count, *map(len, axes.values())
            )
            for name, axes in self.axes.items()
        }

    def solved(self, parameters: Mapping[str, Array], series: Array, before: Past | None = None) -> tuple[Series, Past]:
        """All that a solver's accuracy decides, at the output times."""
        solved = {
            node: series[:, columns].reshape(len(series), *node.shape) for node, columns in self._system.columns.items()
        }
        saving = self.saving
        delayed, past = self._between(
            parameters, {node: saving.at_parts(node, each) for node, each in solved.items()}, before
        )
        solved.update((node, saving.from_parts(node, each)) for node, each in zip(saving.delays, delayed, strict=True))
        return {node: saving.at_outputs(node, values) for node, values in solved.items()}, past


def warn_of_lead_in(counts: Collection[str], period: Period) -> None:
    """Listed times look like a window on a run, but a count's first value reaches back to the start."""
    if not counts or len(period.listed) < 2:
        return
    if period.listed[0] - period.start > _LONG_LEAD_IN * np.diff(period.listed).max():
        start, first = map(period.calendar.describe, (period.start, period.listed[0]))
        warn(
            f"the first value of '{min(counts)}', at {first}, counts everything since the start at {start}. To leave "
            "that out, run up to then, and carry on with `after`. If it is meant, put the start among the `times`.",
            ModelWarning,
        )


def warn_of_spacing(system: System, period: Period, solver: object) -> None:
    """Say where an output depends on the time between outputs, and may not be meant to."""
    if isinstance(solver, Euler | EulerMultinomial) and Saving(system, period, solver).cuts_steps(solver.step):
        warn(
            f"a delay or a stay shortens the steps of {solver}, which changes the run. Choose a step that divides "
            "the time between each two outputs.",
            ModelWarning,
        )
    are_far_apart = period.calendar.is_over_a_day(period.every)
    for name, output in system.outputs.items() if are_far_apart else ():
        if (factor := _changing_factor(output)) is not None:
            warn(
                f"output '{name}' scales a whole interval's count by the value of {factor} at its end, so it changes "
                "with `every`. To apply it to each person as they move, write flow(...).weighted(factor).",
                ModelWarning,
            )
    for node, name in _owners(system).items():
        summed = node.args[0]
        if period.is_uneven and (
            node.method is history.lagged or (has_distribution(node) and node not in measures_of([node]))
        ):
            raise ModelError(
                f"output '{name}': its delay goes by the output times, so they must be evenly spaced. Give `every`, or "
                "apply a distribution such as Gamma to the flow itself."
            )
        adds = node.method in (history.cumulative, history.occupancy) or node.name.startswith("rolling_sum")
        if adds and summed.stage is Stage.STATE and not np.isclose(period.every, 1):
            warn(
                f"output '{name}' adds up {summed} once for each output time, so it changes with `every`. To count "
                "people, use flow(...) without rate().",
                ModelWarning,
            )
        elif has_distribution(node) and are_far_apart and node not in measures_of([node]):
            warn(
                f"output '{name}': {summed} is known only at the output times, so its delay or stay is worked out in "
                f"steps of {period.every:g} {period.calendar.unit}s. Apply the delay to the flow itself, first.",
                AccuracyWarning,
            )
        elif has_distribution(node) and period.calendar.is_over_a_day(step := getattr(solver, "step", 0)):
            mean = node.args[-1]
            if not isinstance(mean, Constant) or min(step, period.every) > mean.value.min() / _STEPS_IN_A_DELAY:
                warn(
                    f"output '{name}': its delay or stay is worked out in the long steps of {solver}.", AccuracyWarning
                )


def _changing_factor(output: Expression) -> Expression | None:
    """A function of time that multiplies a count, other than on its way into a delay, which is worked out finely."""
    measures = measures_of([output])
    for node in walk([output], lambda node: not has_distribution(node)):
        factors = [arg for arg in node.args if arg.stage is Stage.TIME]
        if factors and isinstance(node, Operation) and measures.get(node) is Measure.COUNT:
            return factors[0]
    return None


class _Pass:
    """Some expressions at evenly spaced times. The past of those with a measure can be taken at another spacing."""

    def __init__(
        self,
        system: System,
        roots: Iterable[Expression],
        times: np.ndarray,
        interval: float,
        measures: Mapping[Expression, Measure],
    ) -> None:
        self._system, self._roots, self._measures = system, list(roots), measures
        self._count, self._interval = len(times), interval
        self._evaluate = Evaluation(self._roots, Moments(times))
        linear = (node for node in walk(self._roots) if isinstance(node, History) and node.linear)
        self._may_be_undefined = {node for node in linear if not all(map(_stays_finite, walk(node.args[:1])))}

    def __call__(
        self, parameters: Mapping[str, Array], solved: Series, before: Past | None
    ) -> tuple[list[Array], Past]:
        past: dict[Expression, Array] = {}

        def on_history(node: History, values: list[Array]) -> Array:
            given = self._over_time(node.args[0], values[0])
            if before is not None:
                given = namespace(given).concatenate([self._earlier(node, before), given[1:]])
            past[node] = given
            return self._apply(node, given, values[1:])[-self._count :]

        values = self._evaluate(parameters, solved, on_history)
        return list(map(self._over_time, self._roots, values)), Past(past, self._interval)

    def _apply(self, node: History, given: Array, settings: list[Array]) -> Array:
        xp = namespace(given, *settings)
        if node in self._may_be_undefined:
            # In a matrix product, one NaN would spoil values that it has no weight in.
            finite = xp.isfinite(given)
            spoilt = node.function(~finite * 1.0, self._interval, *settings) != 0
            given = xp.where(finite, given, 0.0)
        result = node.function(given, self._interval, *settings)
        if node.method is history.delayed and self._measures.get(node) is Measure.LEVEL:
            too_early = history.before_start(*node.function.args, len(given), self._interval, *settings)  # type: ignore[attr-defined]
            result = result - pad_rank(too_early, given.ndim - 1) * given[0]
        return xp.where(spoilt, np.nan, result) if node in self._may_be_undefined else result

    def _over_time(self, node: Expression, value: Array) -> Array:
        if node.stage >= Stage.TIME:
            return value
        return namespace(value).broadcast_to(value, (self._count, *node.shape))

    def _earlier(self, node: History, before: Past) -> Array:
        alike = [series for other, series in before.series.items() if digest([other]) == digest([node])]
        if alike and np.isclose(before.interval, self._interval, rtol=1e-7, atol=0):
            return alike[0]
        if alike and node in self._measures:
            return _respaced(alike[0], self._measures[node.args[0]], self._interval / before.interval)
        raise ModelError(
            f"output '{_owners(self._system)[node]}' depends on its own past, so the earlier run must have saved it "
            "too, defined alike and at the same interval."
        )


def _respaced(series: np.ndarray, measure: Measure, spacing: float) -> np.ndarray:
    """The series at another spacing, in its own intervals, and ending where it did."""
    last = len(series) - 1
    wanted = last - spacing * np.arange(np.ceil(last / spacing - 1e-7), -1, -1)
    levels = series.cumsum(axis=0) if measure is Measure.COUNT else series
    levels = np.apply_along_axis(lambda column: np.interp(wanted, np.arange(len(series)), column), 0, levels)
    return np.diff(levels, axis=0, prepend=0.0) if measure is Measure.COUNT else levels


@functools.lru_cache(maxsize=8)
def _owners(system: System) -> dict[History, str]:
    """An output that uses each function of the past."""
    return {
        node: name for name, output in system.outputs.items() for node in walk([output]) if isinstance(node, History)
    }


def _stays_finite(node: Expression) -> bool:
    if isinstance(node, Operation):
        return node.name in ("add", "subtract", "multiply", "negative", "minimum", "maximum")
    if isinstance(node, Constant):
        return bool(np.isfinite(node.value).all())
    return node.linear if isinstance(node, History) else not isinstance(node, Call)
