"""Values that change with time. Their times are numbers, dates or expressions of parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from compartmental._base.arrays import Array, namespace, pad_rank
from compartmental._base.errors import ModelError
from compartmental._base.limits import MOST_STEPS, MOST_VALUES, check_size
from compartmental._declare.expressions import Constant, Expression, Moments, Stage, Value, as_expression
from compartmental._declare.units import Dates, as_times


@dataclass(frozen=True, eq=False, repr=False)
class _TimeFunction(Expression):
    """Its arguments are the knots, then the values, with one row for each."""

    name: str

    _own_stage = Stage.TIME

    def _find_shape(self) -> tuple[int, ...]:
        return self.args[1].shape[1:]

    def _is_quantity(self) -> bool:
        return not isinstance(self, Piecewise) or self.args[1]._is_quantity()

    def _requirements(self) -> tuple[tuple[Expression, str], ...]:
        knots = self.args[0]
        ordered = knots[:-1] <= knots[1:] if isinstance(self, Piecewise) else knots[:-1] < knots[1:]
        return ((ordered, f"{self}: the times must increase."),)

    def _spelt(self) -> str:
        return f"{self.name}({self.args[0]}, {self.args[1]})"


@dataclass(frozen=True, eq=False, repr=False)
class Piecewise(_TimeFunction):
    """The new value holds at a jump, unless a third argument gives the value at single instants."""

    def _compute(self, moments: Moments, *arrays: Array) -> Array:
        knots, values, *at_instants = arrays
        if moments.step_starts is None and at_instants:
            return at_instants[0]
        if moments.step_starts is None:
            return _rows(values, namespace(knots, moments.times).searchsorted(knots, moments.times, side="right"))
        if not self.args[0].uses_parameters:
            # Steps end on these knots, so the middle of a step has the value of all of it.
            middles = (moments.step_starts + moments.step_ends) / 2
            return _rows(values, namespace(middles).searchsorted(knots, middles, side="right"))
        starts, ends = moments.step_starts, moments.step_ends
        if namespace(knots) is not np:
            return _traced_mean_over_steps(knots, values, starts, ends)
        if namespace(values, starts) is not np or np.isnan(knots).any():
            return _mean_over_steps(knots, values, starts, ends)
        # The steps are in order, and few have a knot inside them.
        firsts, cut_from = starts.searchsorted(knots), ends.searchsorted(knots, side="right")
        means = values.repeat(np.diff([0, *np.maximum.accumulate(firsts), len(starts)]), axis=0)
        cut = np.concatenate(list(map(np.arange, cut_from, firsts)))
        if len(cut):
            means[cut] = _mean_over_steps(knots, values, starts[cut], ends[cut])
        return means


def _mean_over_steps(knots: Array, values: Array, starts: Array, ends: Array) -> Array:
    """It delivers a pulse's exact mass, and makes its start differentiable."""
    check_size(len(knots) * len(starts), MOST_VALUES, "pairs of a moving jump and a step", "Use Adaptive().")
    xp, pace = namespace(knots, values, ends), 1 / (ends - starts)
    after = [1.0, *(xp.where(knot <= starts, 1.0, xp.maximum((ends - knot) * pace, 0.0)) for knot in knots), 0.0]
    # A pulse is 0 in two of its three pieces.
    pieces = [piece for piece, value in enumerate(values) if piece == 1 or namespace(value) is not np or value.any()]
    return sum(pad_rank(after[piece] - after[piece + 1], values.ndim - 1) * values[piece] for piece in pieces)


_traced_mean_over_steps = jax.custom_jvp(_mean_over_steps)


@_traced_mean_over_steps.defjvp
def _(given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """It keeps far less for the way back than JAX's own would. A knot between two steps gives half to each."""
    (knots, values, starts, ends), (shifts, gains, *_) = given, changes
    change = _mean_over_steps(knots, gains, starts, ends)
    for knot, shift, rise in zip(knots, shifts, values[1:] - values[:-1], strict=True):
        share = ((starts <= knot) & (knot < ends)) / 2 + ((starts < knot) & (knot <= ends)) / 2
        change -= pad_rank(share / (ends - starts), values.ndim - 1) * (shift * rise)
    return _traced_mean_over_steps(*given), change


@dataclass(frozen=True, eq=False, repr=False)
class Interpolation(_TimeFunction):
    steepness: float | None = None

    def _compute(self, moments: Moments, *arrays: Array) -> Array:
        knots, values = arrays
        if len(knots) == 1:
            return namespace(values).broadcast_to(values[0], (len(moments.times), *self.shape))
        left, way = moments.known.get(self) or self._places(knots, moments.times)
        if self.uses_parameters and not self.args[0].uses_parameters and namespace(way) is np:
            moments.known[self] = left, way
        return (1 - way) * _rows(values, left) + way * _rows(values, left + 1)

    def _places(self, knots: Array, times: Array) -> tuple[Array, Array]:
        """The knot before each time, and the share of the rise to the next that is made by then."""
        xp = namespace(knots, times)
        left = xp.clip(xp.searchsorted(knots, times, side="right") - 1, 0, len(knots) - 2)
        before, after = _rows(knots, left), _rows(knots, left + 1)
        way = xp.clip((times - before) / (after - before), 0.0, 1.0)
        return left, pad_rank(self.eased(way, xp.tanh, xp.clip), len(self.shape))

    def eased(self, way: Value, tanh: Callable[..., Value], clip: Callable[..., Value]) -> Value:
        """The share of the rise that is made, at that share of the way between two knots."""
        if self.steepness is None:
            return way
        # A logistic curve, stretched to pass through both points.
        return clip(0.5 + 0.5 * tanh(self.steepness * (way - 0.5) / 2) / np.tanh(self.steepness / 4), 0.0, 1.0)


def _rows(table: Array, rows: Array) -> Array:
    return namespace(table, rows).take(table, rows, axis=0, mode="clip")


def _points(name: str, times: Value, values: Value, extra_values: int) -> tuple[Expression, Expression]:
    knots, heights = as_times(times), as_expression(values)
    if len(knots.shape) != 1 or knots.shape[0] + extra_values == 0:
        raise ModelError(f"{name}: the times must be a list with at least one entry.")
    check_size(knots.shape[0], MOST_STEPS, f"times in {name}", "Each costs a step. Use fewer.")
    if max(knots.stage, heights.stage) > Stage.RUN:
        raise ModelError(f"{name}: times and values may depend on parameters, but not on time or the state.")
    needed, given = knots.shape[0] + extra_values, heights.shape[0] if heights.shape else 1
    if given != needed or not heights.shape:
        why = " (one before the first time, and one from each time on)" if extra_values else ""
        raise ModelError(f"{name}: {knots.shape[0]} times need a list of {needed} values{why}, not {given}.")
    if isinstance(heights, Constant) and not np.isfinite(heights.value).all():
        row = np.argwhere(~np.isfinite(heights.value))[0, 0]
        raise ModelError(f"{name}: value number {row + 1} is missing or infinite. Drop that point or fill it in.")
    if isinstance(knots, Constant | Dates):
        known = knots.value if isinstance(knots, Constant) else knots.dates
        if not np.isfinite(known).all():
            raise ModelError(f"{name}: a time is missing or infinite.")
        if not (increases := known[:-1] < known[1:]).all():
            earlier = increases.argmin()
            raise ModelError(f"{name}: the times must increase, but {known[earlier + 1]} follows {known[earlier]}.")
    return knots, heights


def piecewise(times: Value, values: Value) -> Expression:
    """A value that jumps at each of `times`. `values` starts with the one before the first jump."""
    return Piecewise("piecewise", args=_points("piecewise", times, values, extra_values=1))


def linear(times: Value, values: Value) -> Expression:
    """Straight lines between points. Outside them it holds the end values."""
    return Interpolation("linear", args=_points("linear", times, values, extra_values=0))


def smooth_step(times: Value, values: Value, steepness: float = 16.0) -> Expression:
    """S-shaped steps between points, flatter for a lower `steepness`. Outside them it holds the end values."""
    if not steepness > 0:
        raise ModelError(f"smooth_step: steepness must be positive, not {steepness}.")
    return Interpolation("smooth_step", steepness, args=_points("smooth_step", times, values, extra_values=0))


def pulse(start: Value, duration: Value, height: Value = 1.0) -> Expression:
    """`height` from `start` for `duration`, and 0 at other times. As a rate it delivers height x duration."""
    first, length = as_times(start), as_expression(duration)
    if isinstance(length, Constant) and not (length.value > 0).all():
        raise ModelError(f"pulse: the duration must be positive, not {length}.")
    return Piecewise("pulse", args=_points("pulse", [first, first + length], [0, 1, 0], extra_values=1)) * height
