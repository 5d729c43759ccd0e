"""The moments at which an event happens, or a rule is reviewed."""

from dataclasses import dataclass

import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.errors import ModelError
from compartmental._declare.expressions import Constant, Expression, Moments, Stage, Value, as_expression
from compartmental._declare.units import as_times


@dataclass(frozen=True, eq=False, repr=False)
class Due(Expression):
    """1 while a solver deals with one of a schedule's occasions, and 0 otherwise.

    Its arguments are the first times, the time between repeats (0 for none), and the end. With no first time, repeats
    count from the start of the run.
    """

    _own_stage = Stage.TIME

    @property
    def repeats(self) -> bool:
        every = self.args[1]
        return not isinstance(every, Constant) or bool(every.value)

    @property
    def is_from_start(self) -> bool:
        return self.args[0].shape == (0,)

    def _compute(self, moments: Moments, *values: Array) -> Array:
        return moments.known.get(self, np.zeros(len(moments.times)))

    def _requirements(self) -> tuple[tuple[Expression, str], ...]:
        first, every, _ = self.args
        conditions = [(first < np.inf) | (first > -np.inf), *[every > 0] * self.repeats]
        return tuple((each, f"{self}: the times must be numbers, and `every` positive.") for each in conditions)

    def _spelt(self) -> str:
        first, every, end = self.args
        parts = [f"at {first}"] * (not self.is_from_start) + [f"every {every}"] * self.repeats
        has_end = not isinstance(end, Constant) or end.value < np.inf
        return ", ".join(parts + [f"before {end}"] * bool(has_end))


def schedule(at: Value, every: Value, end: Value = None) -> Due:
    first = as_expression([]) if at is None else as_times(at)
    gap, last = as_expression(0 if every is None else every), as_times(np.inf if end is None else end)
    if at is not None and (len(first.shape) > 1 or first.shape == (0,)):
        raise ModelError(f"`at` is a time or a date, or a list with at least one, not {first}.")
    if any(each.stage > Stage.RUN or each.dims for each in (first, last)) or last.shape:
        raise ModelError(
            "its times may depend on parameters, but not on time, the state or strata. For strata with times of their "
            "own, declare one for each."
        )
    if gap.stage > Stage.BUILD or gap.shape or gap.dims:
        raise ModelError(
            f"`every` is one fixed length of time, not {gap}. For a gap that is a parameter, list the times: "
            "at=[first, first + gap, first + 2 * gap]."
        )
    if every is not None and isinstance(gap, Constant) and not 0 < gap.value < np.inf:
        raise ModelError(f"`every` must be a positive length of time, not {gap}.")
    return Due(args=(first, gap, last))
