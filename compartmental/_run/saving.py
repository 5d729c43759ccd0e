"""When a solver saves: at each output time and, if an output has a delay or a stay, often enough between them."""

import enum
import math

import numpy as np

from compartmental._base.arrays import Array, namespace, pad_rank
from compartmental._base.limits import MOST_STEPS, check_size
from compartmental._base.period import Period
from compartmental._compile.system import System
from compartmental._declare import history
from compartmental._declare.expressions import (
    Constant,
    Expression,
    History,
    Index,
    Operation,
    Stack,
    Stage,
    is_number,
    walk,
)
from compartmental._declare.totals import Moved
from compartmental._engines.solvers import Euler
from compartmental._stochastic.solvers import EulerMultinomial

_USUAL_DAYS = 1 / 8
_PARTS_OF_A_DELAY = 16
_LEAST_PARTS_OF_A_RUN = 256  # for a delay of unknown length
_PARTS_OF_A_LONG_DELAY = 256
# Past these a run saves less often, though at least daily unless its delays are long.
_MANY_TIMES, _MANY_VALUES = 16_384, 20_000_000
_MOST_TIMES = 40_000  # for a delay of unknown length, whose cost grows as the square


class Measure(enum.Enum):
    LEVEL = "holds at an instant"
    COUNT = "adds up over intervals"


def measures_of(outputs: list[Expression]) -> dict[Expression, Measure]:
    """Of each node that means the same at any spacing. Windows and weights by lag go by the output times."""
    measures: dict[Expression, Measure] = {}
    for node in walk(outputs, lambda node: node.stage is Stage.HISTORY):
        if measure := _measure(node, [measures.get(arg) for arg in node.args]):
            measures[node] = measure
    return measures


def _measure(node: Expression, args: list[Measure | None]) -> Measure | None:
    level, count = Measure.LEVEL, Measure.COUNT
    if node.stage < Stage.HISTORY:
        return level
    if isinstance(node, Moved):
        return count
    if isinstance(node, History):
        if node.method is history.delayed:
            return args[0]
        return level if node.method in (history.cumulative, history.occupancy) and args[0] is count else None
    if set(args) == {level}:
        return level
    counts = [measure is count or is_number(arg, 0) for measure, arg in zip(args, node.args, strict=True)]
    match node:
        case Index() | Stack() | Operation(name="add" | "subtract" | "negative"):
            adds_up = all(counts)
        case Operation(name="multiply"):
            adds_up = set(args) == {count, level}
        case Operation(name="divide"):
            adds_up = args == [count, level]
        case Operation(name="where"):
            adds_up = args[0] is level and all(counts[1:])
        case _:
            adds_up = False
    return count if adds_up else None


def adds_up(output: Expression) -> bool:
    """Whether its sum over some output times is a total over their intervals."""
    measures: dict[Expression, Measure | None] = {}
    for node in walk([output], lambda node: node.stage is Stage.HISTORY):
        args = [measures.get(arg) for arg in node.args]
        measures[node] = args[0] if isinstance(node, History) and _keeps_total(node) else _measure(node, args)
    return measures[output] is Measure.COUNT


def _keeps_total(node: History) -> bool:
    if node.method is not history.rolling:
        return node.method is history.lagged
    window, is_mean = node.function.args  # type: ignore[attr-defined]
    return is_mean or window == 1


def has_distribution(node: Expression) -> bool:
    return isinstance(node, History) and node.method in (history.delayed, history.occupancy)


class Saving:
    """Divides the period into equal parts, for delays. Where it can, each output falls on the end of one.

    Attributes:
        delays: Those that are worked out over the parts.
        parts, interval: The ends of the parts, and their mean length.
        times: Those ends, and the output times.
    """

    def __init__(self, system: System, period: Period, solver: object) -> None:
        self.measures = measures_of(list(system.outputs.values()))
        self.delays = [node for node in self.measures if has_distribution(node)]
        self.times = self.parts = outputs = period.with_start
        if self.delays:
            longest = _in_whole_steps(_longest_part(self.delays, period, system.width), period, solver)
            counts = _counts(outputs, longest)
            self.times = self.parts = np.interp(np.arange(counts.sum() + 1), np.cumsum([0, *counts]), outputs)
            lengths = np.diff(outputs) / counts
            if period.is_uneven and np.ptp(lengths) > 1e-7 * longest:
                even = np.linspace(period.start, period.end, math.ceil(period.span / longest) + 1)
                nearest = outputs[np.searchsorted((outputs[1:] + outputs[:-1]) / 2, even)]
                self.parts = np.where(np.abs(even - nearest) < 1e-7 * longest, nearest, even)
                self.times = np.union1d(self.parts, outputs)
        self._outputs, self._parts = (np.searchsorted(self.times, each) for each in (outputs, self.parts))
        self.interval = period.span / (len(self.parts) - 1)

    def cuts_steps(self, step: float) -> bool:
        """Whether saving ends any step elsewhere than the output times alone would."""
        outputs = self.times[self._outputs]
        steps_before = np.cumsum([0, *_counts(outputs, step)])
        in_steps = np.interp(self.times, outputs, steps_before)
        return not np.allclose(in_steps, in_steps.round(), rtol=0, atol=1e-5)

    def at_outputs(self, node: Expression, series: Array) -> Array:
        return self._at(self._outputs, node, series)

    def at_parts(self, node: Expression, series: Array) -> Array:
        return self._at(self._parts, node, series)

    def from_parts(self, node: Expression, series: Array) -> Array:
        """At all the `times`. Within a part, a level goes in a straight line and a count is spread evenly."""
        if len(self.parts) == len(self.times):
            return series
        later = np.searchsorted(self.parts, self.times).clip(min=1)
        if self.measures[node] is Measure.COUNT:
            shares = np.diff(self.times, prepend=self.times[0]) / np.diff(self.parts)[later - 1]
            return series[later] * pad_rank(shares, series.ndim - 1)
        way = pad_rank((self.times - self.parts[later - 1]) / np.diff(self.parts)[later - 1], series.ndim - 1)
        return (1 - way) * series[later - 1] + way * series[later]

    def _at(self, rows: np.ndarray, node: Expression, series: Array) -> Array:
        if len(rows) == len(self.times):
            return series
        if self.measures.get(node) is not Measure.COUNT and not (isinstance(node, Moved) and not node.is_rate):
            return series[rows]
        if namespace(series) is np:
            return np.add.reduceat(series, np.concatenate([[0], rows[:-1] + 1]), axis=0)
        kept = np.searchsorted(rows, np.arange(len(self.times)))
        return namespace(series).zeros((len(rows), *series.shape[1:])).at[kept].add(series)


def _longest_part(delays: list[Expression], period: Period, width: int) -> float:
    """A day times a power of 2, so that runs with unlike output times share their parts."""
    day = period.calendar.day
    means = [node.args[-1] for node in delays]
    shortest = min((float(mean.value) for mean in means if isinstance(mean, Constant)), default=np.inf)
    wanted = min(_USUAL_DAYS * day, shortest / _PARTS_OF_A_DELAY)
    tolerable = shortest / _PARTS_OF_A_LONG_DELAY
    if any(mean.uses_parameters for mean in means):
        wanted = min(wanted, period.span / _LEAST_PARTS_OF_A_RUN)
        tolerable = min(tolerable, period.span / _MOST_TIMES)
    affordable = 2 * period.span / min(_MANY_TIMES, _MANY_VALUES / max(width, 1))
    longest = min(max(wanted, affordable), max(day, tolerable))
    return day * _power_of_two_below(longest / day)


def _in_whole_steps(longest: float, period: Period, solver: object) -> float:
    """Steps end on the parts, so these are made to suit a step that is named."""
    day = period.calendar.day
    if isinstance(solver, Euler | EulerMultinomial):
        check_size(period.span / solver.step, MOST_STEPS, "steps", "Use a longer step.")
        # The step is part of the model, so a part is a number of steps that divides every interval.
        intervals, counts = np.diff(period.with_start), _counts(period.with_start, solver.step)
        taken = period.span / counts.sum()
        if np.allclose(intervals / counts, taken, rtol=1e-6, atol=0):
            return math.gcd(_stride(longest, taken), int(np.gcd.reduce(counts))) * taken
    if period.is_uneven:
        return max(longest, getattr(solver, "step", 0))
    if step := getattr(solver, "step", None):
        steps = math.ceil(period.every / step - 1e-7)
        longest = _stride(longest, period.every / steps) * period.every / steps
    # Months are unlike, but days divide them all.
    return day / math.ceil(day / longest - 1e-7) if period.months else longest


def _counts(times: np.ndarray, longest: float) -> np.ndarray:
    """The equal pieces that each interval needs, for none to be longer."""
    return np.ceil(np.diff(times) / longest - 1e-7).astype(int).clip(min=1)


def _stride(longest: float, step: float) -> int:
    """The steps in a part."""
    return max(1, int(_power_of_two_below(longest / step)))


def _power_of_two_below(value: float) -> float:
    return 2.0 ** math.floor(math.log2(value) + 1e-9)
