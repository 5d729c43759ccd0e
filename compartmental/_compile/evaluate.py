"""Working out bound expressions, for all times at once."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.limits import MOST_PASSING_VALUES, check_size
from compartmental._declare.expressions import Expression, History, Moments, Parameter, Stage, walk
from compartmental._declare.rules import Remembered
from compartmental._declare.totals import Total

OnHistory = Callable[[History, list[Array]], Array]

_FEW_NODES = 256  # up to here, keeping every value costs less than keeping track of them


class Evaluation:
    """Some expressions at some moments. What depends on neither parameters nor the state is worked out once."""

    def __init__(self, roots: Iterable[Expression], moments: Moments) -> None:
        self._roots = list(roots)
        self._moments = moments
        nodes = walk(self._roots, lambda node: not isinstance(node, Total | Remembered))
        self._pending = [node for node in nodes if node.uses_parameters or node.stage > Stage.TIME]
        known = [node for node in nodes if not node.uses_parameters and node.stage <= Stage.TIME]
        needed = {*self._roots, *(arg for node in self._pending for arg in node.args)}
        self._spent: dict[Expression, list[Expression]] = {}
        if len(nodes) > _FEW_NODES:
            _check_work(nodes, moments)
            self._spent = _last_uses(known, needed) | _last_uses(self._pending, set(self._roots))
        settled = self._work_out(known, {})
        self._settled = {node: value for node, value in settled.items() if node in needed}

    def __call__(
        self,
        parameters: Mapping[str, Array],
        solved: Mapping[Expression, Array] | None = None,
        on_history: OnHistory | None = None,
    ) -> list[Array]:
        """`solved` holds the series that come from the solver."""
        values = {**self._settled, **(solved or {})}
        values.update({node: parameters[node.name] for node in self._pending if isinstance(node, Parameter)})
        self._work_out(self._pending, values, on_history)
        return [values[root] for root in self._roots]

    def _work_out(
        self, nodes: list[Expression], values: dict[Expression, Array], on_history: OnHistory | None = None
    ) -> dict[Expression, Array]:
        with np.errstate(all="ignore"):
            for node in nodes:
                if node in values:
                    continue
                args = [values[arg] for arg in node.args]
                if isinstance(node, History) and on_history is not None:
                    values[node] = on_history(node, args)
                else:
                    values[node] = node._compute(self._moments, *args)
                if node in self._spent:
                    for arg in self._spent[node]:
                        del values[arg]
        return values


def _last_uses(nodes: list[Expression], kept: set[Expression]) -> dict[Expression, list[Expression]]:
    """What can be forgotten after each node. A sum of thousands of pulses then holds only a few series at once."""
    last_user = {arg: node for node in nodes for arg in node.args if arg not in kept}
    spent: dict[Expression, list[Expression]] = {}
    for arg, node in last_user.items():
        spent.setdefault(node, []).append(arg)
    return spent


def _check_work(nodes: list[Expression], moments: Moments) -> None:
    if moments.times is not None:
        width = sum(math.prod(node.shape) for node in nodes if node.stage is Stage.TIME)
        remedy = "Write many pulses or steps as one piecewise(times, values), or use fewer steps."
        check_size(width * len(moments.times), MOST_PASSING_VALUES, "values of time functions", remedy)
