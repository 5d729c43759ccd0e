"""A model's equations as plain JAX functions."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._base.errors import ModelError
from compartmental._compile.builder import Scaled
from compartmental._compile.inputs import Feeder
from compartmental._compile.lower import flow_program
from compartmental._compile.memory import Clock
from compartmental._compile.rates import Rates
from compartmental._compile.step import Derivative, Staged
from compartmental._compile.system import System
from compartmental._declare.expressions import Expression, Moments, Parameter, where
from compartmental._declare.rules import Rule
from compartmental._engines.vectorised import Vectorised
from compartmental._run.equilibrium import initial_state
from compartmental._run.parameters import read_parameters


class _RatesWithClocks(Rates):
    """With no solver of ours to set a clock going, it runs from the first moment at which its condition holds."""

    def pace_of_clock(self, rule: Rule) -> Scaled:
        return self.value(where(rule.args[0], 1, Clock(args=(rule,)) > 0))

    def _lower(self, node: Expression) -> Scaled:
        if not isinstance(node, Rule):
            return super()._lower(node)
        clock = Clock(args=(node,))
        return self.value((clock > 0) * (clock < node.args[2]))


def _fires_once(rule: Rule) -> bool:
    return not (rule.repeat or rule.has_until or rule.reviews is not None)


class Dynamics:
    """Vectorised flow rates, for use with any solver. Made by `Model.dynamics`.

    The state has an entry for each node of the model's graph, by its `index`, and then one for each trigger.

    Attributes:
        size: The length of the state.
        source, destination: For each edge of the graph, the indices of its ends; -1 is outside.
    """

    def __init__(self, system: System, declared: Mapping[str, Parameter]) -> None:
        rules = system.memory.rows
        if system.graph.events or not all(isinstance(each, Rule) and _fires_once(each) for each in rules):
            raise ModelError(
                "events, and rules with `until`, `repeat` or a memory, act in an instant, which no derivative can "
                "express. For a JAX function of such a model, use compile(...).solve."
            )
        self._system, self._declared, self.size = system, declared, system.memory.first_latch
        rates = functools.partial(_RatesWithClocks, system.graph, system.binder, system.memory)
        self._flows, self.source, self.destination = flow_program(system, rates())
        self._step = Derivative(system.graph, rates(), ()).staged
        self._programs = {staged: Vectorised(staged.program) for staged in (self._flows, self._step)}

    def initial(self, parameters: Mapping[str, Any] | None = None) -> Array:
        """An equilibrium is that of the rates at time 0."""
        values = read_parameters(self._declared, parameters)
        return initial_state(self._system, 0.0, values, must_exist=True)[: self.size]

    def flow_rates(self, time: Array, state: Array, parameters: Mapping[str, Any] | None = None) -> Array:
        """People per unit of time along each edge."""
        return self._evaluate(self._flows, time, state, parameters)["flows"]

    def derivative(self, time: Array, state: Array, parameters: Mapping[str, Any] | None = None) -> Array:
        return self._evaluate(self._step, time, state, parameters)["change"][: self.size]

    def _evaluate(
        self, staged: Staged, time: Array, state: Array, parameters: Mapping[str, Any] | None
    ) -> dict[str, Array]:
        if np.shape(state) != (self.size,):
            raise ModelError(f"the state must have shape ({self.size},), not {np.shape(state)}.")
        moments = Moments(namespace(time).asarray(time, dtype=float).reshape(1))
        feed = Feeder(staged.inputs, moments)(read_parameters(self._declared, parameters))
        return self._programs[staged](namespace(state).asarray(state, dtype=float), feed.at(0))
