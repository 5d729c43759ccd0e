"""Formulas of time, written for a solver that chooses its own times.

A stretch is the time between two stops. What holds steady through one is worked out beforehand, for all stretches at
once. The rest goes into the program, as arithmetic on those values and on the time.
"""

from collections.abc import Callable

import numpy as np

from compartmental._compile.knots import knots_of
from compartmental._declare.expressions import Call, Expression, Operation, Stage, Time, Value, time, walk, where
from compartmental._declare.time_functions import Interpolation, Piecewise
from compartmental._declare.units import StepTime


def _floor(x: Value) -> Value:
    return Operation("floor", args=(x,))


def _trunc(x: Value) -> Expression:
    return np.maximum(_floor(x), 0) - np.maximum(_floor(-x), 0)


def _log1p(x: Value) -> Expression:
    """The ratio undoes the rounding of 1 + x."""
    rounded = (1 + x) - 1
    return where(rounded, np.log(1 + x) * (x / where(rounded, rounded, 1)), x)


def _expm1(x: Value) -> Expression:
    return np.tanh(x / 2) * (np.exp(x) + 1)


def _quick_tanh(x: Value) -> Expression:
    """It needs only an exponential, but near 0 its error is not small beside its value."""
    return 1 - 2 / (np.exp(np.minimum(2 * x, 100)) + 1)


_UFUNCS: dict[object, Callable[..., Expression]] = {
    np.floor: _floor,
    np.ceil: lambda x: -_floor(-x),
    np.trunc: _trunc,
    np.floor_divide: lambda a, b: _floor(a / b),
    np.remainder: lambda a, b: a - b * _floor(a / b),
    np.fmod: lambda a, b: a - b * _trunc(a / b),
    np.square: lambda x: x * x,
    np.tan: lambda x: np.sin(x) / np.cos(x),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.log1p: _log1p,
    np.expm1: _expm1,
}


class Stretches:
    def __init__(self) -> None:
        self._steady: dict[Expression, bool] = {}

    def changes_within(self, formula: Expression) -> bool:
        """Whether it depends on time, and not only on the stretch."""
        if formula.stage is not Stage.TIME:
            return False
        for node in walk([formula], lambda node: node.stage is Stage.TIME and node not in self._steady):
            if node not in self._steady:
                self._steady[node] = self._is_steady(node)
        return not self._steady[formula]

    def _is_steady(self, node: Expression) -> bool:
        if isinstance(node, Time | StepTime | Interpolation):
            return False
        return node.stage < Stage.TIME or bool(knots_of(node)) or all(self._steady[arg] for arg in node.args)


def as_arithmetic(node: Expression) -> Expression | None:
    """An equal expression, for a function of time that a program has no instruction for; if there is one."""
    match node:
        case Time() | StepTime() if node is not time:
            return time
        case Interpolation():
            return _between_knots(node)
        case Call() if node.in_numpy in _UFUNCS:
            return _UFUNCS[node.in_numpy](*node.args)
    return None


def _between_knots(curve: Interpolation) -> Expression:
    """Before the first knot and after the last, a piece begins and ends at the same one."""
    knots, values = curve.args
    count = knots.shape[0]
    left, right = np.arange(-1, count).clip(min=0), np.arange(count + 1).clip(max=count - 1)

    def by_piece(table: Expression) -> Expression:
        return Piecewise("piecewise", args=(knots, table))

    pace = (left < right) / (knots[right] - knots[left] + (left == right))
    way: Value = (time - by_piece(knots[left])) * by_piece(pace)
    is_steep = curve.steepness is not None and curve.steepness >= 1
    way = curve.eased(np.clip(way, 0.0, 1.0), _quick_tanh if is_steep else np.tanh, np.clip)
    return (1 - way) * by_piece(values[left]) + way * by_piece(values[right])
