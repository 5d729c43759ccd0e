"""What crosses into a program from outside: the expressions that do not depend on the state."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.jumps import mean_over_steps, takes_own_mean
from compartmental._compile.program import Space, registers, slot_of, space_of
from compartmental._declare.expressions import Expression, Moments, Stage

_SPACES = (Space.CONSTANT, Space.BY_TIME, Space.BY_TIME_AND_RUN)


class Feed(NamedTuple):
    """A program's inputs for one run."""

    constants: Array  # (slots,)
    fixed: Array  # (moments, slots)
    varying: Array  # (slots, moments)

    def at(self, moment: Array) -> "Feed":
        return Feed(self.constants, self.fixed[moment], self.varying[:, moment])


class Inputs:
    """Gives each such expression its registers, by the latest moment at which it can change."""

    def __init__(self) -> None:
        self.expressions: dict[Space, list[Expression]] = {space: [] for space in _SPACES}
        self.sizes = dict.fromkeys(_SPACES, 0)
        self._registers: dict[Expression, np.ndarray] = {}
        # The slots that must be finite and not negative, each with what it is.
        self.amounts: dict[Space, dict[int, str]] = {space: {} for space in _SPACES}

    @property
    def of_time(self) -> list[Expression]:
        return self.expressions[Space.BY_TIME] + self.expressions[Space.BY_TIME_AND_RUN]

    @property
    def width(self) -> int:
        """How many values change with time."""
        return self.sizes[Space.BY_TIME] + self.sizes[Space.BY_TIME_AND_RUN]

    def add(self, expression: Expression) -> np.ndarray:
        if expression not in self._registers:
            self._registers[expression] = self._new(expression)
        return self._registers[expression]

    def _new(self, expression: Expression) -> np.ndarray:
        space = Space.CONSTANT
        if expression.stage is Stage.TIME:
            space = Space.BY_TIME_AND_RUN if expression.uses_parameters else Space.BY_TIME
        slots = self.sizes[space] + np.arange(math.prod(expression.shape)).reshape(expression.shape)
        self.expressions[space].append(expression)
        self.sizes[space] += slots.size
        return registers(space, slots)

    def require_amounts(self, register: np.ndarray, what: str) -> None:
        for space in _SPACES:
            for slot in np.unique(slot_of(register[space_of(register) == space])).tolist():
                self.amounts[space].setdefault(slot, what)


class Feeder:
    """Makes the feed for given moments from parameter values."""

    def __init__(self, inputs: Inputs, moments: Moments) -> None:
        self.inputs = inputs
        self.moments = moments
        self._count = len(moments.times)
        fixed = self._table(Evaluation(inputs.expressions[Space.BY_TIME], moments)({})).T
        self.fixed = np.ascontiguousarray(fixed) if isinstance(fixed, np.ndarray) else fixed
        varying = inputs.expressions[Space.BY_TIME_AND_RUN]
        self._evaluate = Evaluation(inputs.expressions[Space.CONSTANT] + varying, moments)
        in_steps = moments.step_starts is not None
        self._averaged = {row: each for row, each in enumerate(varying) if in_steps and not takes_own_mean(each)}

    def __call__(self, parameters: Mapping[str, Array]) -> Feed:
        values = self._evaluate(parameters)
        split = len(self.inputs.expressions[Space.CONSTANT])
        xp = namespace(*values[:split])
        constants = xp.concatenate([np.empty(0), *(xp.ravel(value) for value in values[:split])])
        varying = values[split:]
        for row, formula in self._averaged.items():
            varying[row] = mean_over_steps(formula, self.moments, parameters)
        return Feed(constants, self.fixed, self._table(varying))

    def _table(self, series: list[Array]) -> Array:
        rows = [np.empty((0, self._count)), *(each.reshape(self._count, -1).T for each in series)]
        return namespace(*series).concatenate(rows)
