"""The one analysis of time: where rates jump or bend, and how quickly they change in between.

Knots are read from the declaration. A formula that uses `time` in any other way can do anything, so it is scanned.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartmental._base.arrays import Array, Values, namespace
from compartmental._base.period import Period
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.inputs import Inputs
from compartmental._compile.knots import is_comparison, knots_in, knots_of
from compartmental._declare.expressions import Call, Expression, Moments, Parameter, Stage, Time, walk
from compartmental._declare.time_functions import Interpolation

_PROBES_PER_DAY, _LEAST_PROBES, _MOST_PROBES = 32, 4_096, 200_000
_MOST_VALUES = 5_000_000
_GOLDEN = (5**0.5 - 1) / 2
_BISECTIONS = 44
_LEAST_JUMP = 1e-8  # as a share of a formula's range
_PASSES = 4  # each looks beside the jumps that the last one found
# None stands for a function of the user's own.
_MAY_JUMP = (None, np.floor, np.ceil, np.rint, np.trunc, np.remainder, np.fmod, np.floor_divide)
_HUGE = 1e150
_NUDGE = 1e-10


class Scan(NamedTuple):
    stops: tuple[float, ...]  # the jumps and bends, in order
    longest_step: float  # that follows the quickest change between them


class Timing:
    """What some inputs do over a period.

    Attributes:
        reshaped: The formulas whose timing, and not just size, may depend on parameters.
        moves: Whether the scan can differ between runs.
    """

    def __init__(self, inputs: Inputs, period: Period) -> None:
        self.period = period
        knots = knots_in(inputs.of_time)
        moving = [each for each in knots if each.uses_parameters]
        self._moving = Evaluation(moving, Moments(None))
        self._movers = sorted({node.name for node in walk(moving) if isinstance(node, Parameter)})
        self._knots = _joined(Evaluation((each for each in knots if not each.uses_parameters), Moments(None))({}))

        free = _free_uses_of_time(inputs.of_time)
        self._settled = [node for node in _worth_scanning(free) if not node.uses_parameters]
        self.reshaped = [each for each in inputs.of_time if any(_reshapes(node) for node in _free_uses_of_time([each]))]
        self._varying = _worth_scanning(_free_uses_of_time(self.reshaped))
        self.moves = bool(moving or self.reshaped)

    @property
    def uses_time_freely(self) -> bool:
        return bool(self._settled or self.reshaped)

    @functools.cached_property
    def of_every_run(self) -> Scan:
        """What holds whatever the parameters are."""
        scan = self._scan(self._settled, {}, self._knots)
        return scan._replace(stops=tuple(sorted({*scan.stops, *self._trials[0]})))

    def of_run(self, parameters: Values) -> Scan:
        if not self.moves:
            return self.of_every_run
        scan = self._scan(self._varying, parameters, self.known_stops(parameters))
        return Scan(scan.stops, min(scan.longest_step, self.of_every_run.longest_step))

    def known_stops(self, parameters: Values) -> Array:
        """Those of every run, and the knots that the parameters move. It may be traced."""
        return _joined([np.array(self.of_every_run.stops), *self._moving(parameters)])

    def untied(self, parameters: Values) -> Values:
        """If stops coincide, the parameters that move them are nudged apart, so that each has its own gradient."""
        if not self._movers:
            return parameters
        stops = self.known_stops(parameters)
        xp, nudged = namespace(stops), dict(parameters)
        is_tied = (xp.diff(xp.sort(stops)) <= self._beside).any()
        for count, name in enumerate(self._movers, start=1):
            value = parameters[name]
            sizes = count + np.arange(np.size(value)).reshape(np.shape(value)) * _GOLDEN % 1
            nudged[name] = value + is_tied * _NUDGE * sizes * xp.maximum(xp.abs(value), 1)
        return nudged

    def longest_step(self, parameters: Values) -> Array:
        """It may be traced, so it looks for no jump. One that is not known counts as a very quick change."""
        if not self.reshaped:
            return self.of_every_run.longest_step
        _, slopes = self._slopes(self._varying, parameters, self.known_stops(parameters))
        return namespace(slopes).clip(_step_for(slopes), self.shortest_step, self.of_every_run.longest_step)

    @property
    def shortest_step(self) -> float:
        """The least that `longest_step` can be."""
        if self.reshaped:
            return float(np.diff(self._probes(self._varying)).min()) / 2
        return self.of_every_run.longest_step

    @property
    def unfollowed(self) -> list[Expression]:
        """The formulas with jumps that parameters move, at times that only the scan of each run can find."""
        compared = [node for node in self._varying if is_comparison(node) and node.uses_parameters]
        return compared + self._trials[1]

    @functools.cached_property
    def _trials(self) -> tuple[set[float], list[Expression]]:
        """From trying unlike values: the jumps that stay put, and the formulas whose jumps move."""
        staying: set[float] = set()
        moving = []
        for formula in self.reshaped:
            nodes, found = _worth_scanning(_free_uses_of_time([formula])), []
            for values in self._trial_values(formula):
                known = _joined(Evaluation(knots_in([formula]), Moments(None))(values))
                found.append(np.setdiff1d(self._scan(nodes, values, known).stops, known))
            alike = [self._are_near(found[0], other) for other in found]
            common = found[0][np.all(alike, axis=0)]
            staying.update(common.tolist())
            if not all(self._are_near(each, common).all() for each in found):
                moving.append(formula)
        return staying, moving

    def _trial_values(self, formula: Expression) -> list[Values]:
        """As if each parameter were a share, a time in the period, and a length of time."""
        start, span = self.period.start, self.period.span
        shapes = {node.name: node.shape for node in walk([formula]) if isinstance(node, Parameter)}
        random = np.random.default_rng(0)
        return [
            {name: random.uniform(low, high, shape) for name, shape in shapes.items()}
            for low, high in ((0.3, 0.9), (start + 0.2 * span, start + 0.8 * span), (0.05 * span, 0.2 * span))
        ]

    def _are_near(self, times: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.searchsorted(others, times - self._beside) < np.searchsorted(others, times + self._beside)

    def _scan(self, formulas: list[Expression], parameters: Values, known: np.ndarray) -> Scan:
        stops, longest_step = np.unique(known[np.isfinite(known)]), np.inf
        for _ in range(_PASSES if formulas else 0):
            probes, slopes = self._slopes(formulas, parameters, stops)
            longest_step = float(_step_for(slopes))
            # A jump stands out from the slope on at least one side of it.
            padded = np.pad(slopes, [(1, 1), (0, 0)])
            stands_out = slopes > 4 * np.minimum(padded[:-2], padded[2:]) + _LEAST_JUMP / np.diff(probes).max()
            gaps, columns = np.nonzero(stands_out)
            at = functools.partial(_table, formulas, parameters)
            places, sizes = _bisect(at, probes[gaps], probes[gaps + 1], columns, _BISECTIONS)
            # A steep slope changes far more over a wider gap, and a jump does not.
            _, wider = _bisect(at, places - self._beside, places + self._beside, columns, halvings=0)
            jumps = places[(sizes > _LEAST_JUMP * _ranges(at(probes))[columns]) & (sizes > wider / 2)]
            if not len(jumps):
                break
            stops = np.union1d(stops, jumps)
        return Scan(tuple(stops.tolist()), longest_step)

    def _slopes(self, formulas: list[Expression], parameters: Values, stops: Array) -> tuple[Array, Array]:
        """The probes, and between them each formula's slope as a share of its range. Across a stop it is 0."""
        xp = namespace(stops)  # XLA takes many seconds to sort constants
        beside = xp.concatenate([stops - self._beside, stops + self._beside])
        regular = self._probes(formulas)
        probes = xp.sort(xp.concatenate([regular, xp.clip(xp.nan_to_num(beside), regular[0], regular[-1])]))
        values = _table(formulas, parameters, probes)
        gaps = xp.diff(probes)
        smooth = (xp.diff(xp.searchsorted(xp.sort(stops), probes)) == 0) & (gaps > self._beside / 2)
        changes = abs(values[1:] - values[:-1]) / _ranges(values)
        return probes, changes * xp.where(smooth, 1 / xp.maximum(gaps, self._beside / 2), 0.0)[:, None]

    def _probes(self, formulas: list[Expression]) -> np.ndarray:
        period, columns = self.period, sum(np.prod(each.shape, dtype=int) for each in formulas)
        wanted = _PROBES_PER_DAY * max(period.span / period.calendar.day, period.intervals)
        count = int(max(_LEAST_PROBES, min(wanted, _MOST_PROBES, _MOST_VALUES / columns)))
        # Uneven spacing, which no cycle keeps in step with.
        places = np.arange(count) + 0.5 * (np.arange(1, count + 1) * _GOLDEN % 1)
        inside = period.start + period.span * places / count
        return np.concatenate([[period.start + self._beside], inside, [period.end - self._beside]])

    @property
    def _beside(self) -> float:
        """A length of time that is negligible, but not lost in rounding."""
        return 1e-12 * max(abs(self.period.start), abs(self.period.end))


@functools.lru_cache(maxsize=32)
def timing_of(inputs: Inputs, period: Period) -> Timing:
    return Timing(inputs, period)


def _free_uses_of_time(formulas: list[Expression]) -> list[Expression]:
    """The nodes that depend on `time` other than through known knots."""
    free: dict[Expression, None] = {}
    for node in walk(formulas, lambda node: node.stage is Stage.TIME and not knots_of(node)):
        changing = [arg in free for arg in node.args if arg.stage is Stage.TIME]
        if node.stage is not Stage.TIME or knots_of(node):
            is_free = False
        elif is_comparison(node) or (isinstance(node, Call) and node.in_numpy in _MAY_JUMP):
            is_free = any(isinstance(each, Time | Interpolation) for each in walk([node]))
        elif getattr(node, "name", None) in ("multiply", "where"):
            is_free = all(changing)  # a time function that only scales or picks has its own knots
        else:
            is_free = isinstance(node, Time) or any(changing)
        if is_free:
            free[node] = None
    return list(free)


def _worth_scanning(nodes: list[Expression]) -> list[Expression]:
    """Whole formulas, and each part that can jump, whose jump a narrow window would hide."""
    parts = {arg for node in nodes for arg in node.args if arg.uses_parameters == node.uses_parameters}
    return [node for node in nodes if node not in parts or is_comparison(node) or isinstance(node, Call)]


def _reshapes(node: Expression) -> bool:
    return node.uses_parameters and getattr(node, "name", None) not in ("add", "subtract", "multiply", "negative")


def _joined(times: list[Array]) -> Array:
    xp = namespace(*times)
    return xp.concatenate([np.empty(0), *map(xp.ravel, times)])


def _table(formulas: list[Expression], parameters: Values, times: Array) -> Array:
    """A row for each time. An overflow, as in the unused side of a `where`, levels off so as not to seem a jump."""
    columns = [each.reshape(len(times), -1) for each in Evaluation(formulas, Moments(times))(parameters)]
    xp = namespace(*columns)
    return xp.nan_to_num(xp.concatenate(columns, axis=1).clip(-_HUGE, _HUGE))


def _ranges(values: Array) -> Array:
    xp = namespace(values)
    return xp.maximum(xp.ptp(values, axis=0), 1e-6 * xp.abs(values).max(axis=0)) + 1e-300


def _step_for(slopes: Array) -> Array:
    """The time in which the quickest formula covers half of its range."""
    return 0.5 / (slopes.max() + 1e-300)


def _bisect(
    at: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, columns: np.ndarray, halvings: int
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the larger change into each gap. Returns where that ends, and how much of the change is left."""
    if not len(low):
        return low, low
    rows = np.arange(len(low))
    below, above = at(low)[rows, columns], at(high)[rows, columns]
    for _ in range(halvings):
        middle = (low + high) / 2
        between = at(middle)[rows, columns]
        first_half = np.abs(between - below) > np.abs(above - between)
        low, below = np.where(first_half, low, middle), np.where(first_half, below, between)
        high, above = np.where(first_half, middle, high), np.where(first_half, between, above)
    return high, np.abs(above - below)
