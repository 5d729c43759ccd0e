"""The declared initial state, from parameter values."""

from collections.abc import Mapping

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._base.errors import ModelError
from compartmental._compile.bind import Binder
from compartmental._compile.eras import always_zero
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.layout import Layout
from compartmental._declare.checks import blaming
from compartmental._declare.expressions import Expression, Moments, Stage


class Start:
    """`memory` is the number of rows after the compartments, which start at 0."""

    def __init__(self, layout: Layout, binder: Binder, memory: int) -> None:
        self._layout, self._memory = layout, memory
        self.expressions: list[Expression] = []  # for each compartment, one for each stage that is given
        for compartment in layout.declaration.compartments:
            with blaming(f"compartment '{compartment.name}'"):
                for value in compartment._by_stage:
                    self.expressions.append(binder.bind(self._shared_out(compartment.name, value)))
                    layout.positions(self.expressions[-1].shape, layout.codes[layout.spans[compartment.name]])
        self._people = Evaluation(self.expressions, Moments(None))
        self._always = None if any(each.uses_parameters for each in self.expressions) else self._state({})

    def __call__(self, parameters: Mapping[str, Array]) -> Array:
        return self._state(parameters) if self._always is None else self._always.copy()

    def always_empty(self) -> np.ndarray:
        if self._layout.declaration.starts_at_equilibrium:
            return np.zeros(self._layout.size, dtype=bool)
        return self._laid_out([~always_zero(each) for each in self.expressions])[: self._layout.size] == 0

    def _shared_out(self, compartment: str, people: Expression) -> Expression:
        value = people
        for each in self._layout.declaration.stratifications:
            if self._layout.has(compartment, each.name) and each.name not in people.dims:
                value = value * each.shares
        if value.stage > Stage.RUN:
            raise ModelError("the shares that divide its initial people cannot change with time.")
        return value

    def _state(self, parameters: Mapping[str, Array]) -> Array:
        return self._laid_out(self._people(parameters))

    def _laid_out(self, people: list[Array]) -> Array:
        values, blocks = iter(people), []
        for compartment in self._layout.declaration.compartments:
            shape = self._layout.shapes[compartment.name]
            stages = np.eye(len(compartment._by_stage), shape[-1])
            first, *later = [next(values) * np.broadcast_to(stage, shape) for stage in stages]
            blocks.append(sum(later, first).ravel())
        return namespace(*people).concatenate([*blocks, np.zeros(self._memory)])
