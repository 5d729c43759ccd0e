"""A lowered model, and what solvers ask about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from compartmental._base.calendar import Calendar
from compartmental._compile.bind import Binder
from compartmental._compile.eras import Eras
from compartmental._compile.expand import Graph
from compartmental._compile.knots import is_comparison
from compartmental._compile.memory import Memory
from compartmental._compile.program import Map, Opaque, Program
from compartmental._compile.rates import Comparing, Rates
from compartmental._compile.start import Start
from compartmental._compile.step import Derivative, Staged, Stepped, Switching, with_total
from compartmental._compile.switching import switching_programs
from compartmental._declare.expressions import Expression, Stage, is_number, walk
from compartmental._declare.rules import Remembered
from compartmental._declare.schedules import Due
from compartmental._declare.totals import Moved, People


@dataclass(frozen=True, eq=False)
class System:
    """A lowered model. Its state is the compartments, then the `memory`.

    `step` gives "change": the state's derivative, then the rates of the counters, which solvers integrate over each
    output interval. For watching the solve it also gives "exit", the total rates per person out of compartments, and
    "sign", the amounts that depend on the state. `sample` gives "sampled", at each output time. A solver's series has
    the counters first and then the sampled values, and `columns` says where each total lies in it.
    """

    graph: Graph
    calendar: Calendar
    memory: Memory
    start: Start
    step: Staged
    sample: Staged
    stepped: Stepped
    switching: Switching | None  # with the inputs of `step`, if it has events, rules or thresholds
    columns: Mapping[Expression, slice]
    requested: Mapping[str, Expression]
    outputs: Mapping[str, Expression]
    requirements: Sequence[tuple[Expression, str]]
    binder: Binder

    @property
    def size(self) -> int:
        return self.graph.layout.size + self.memory.size

    @property
    def counters(self) -> int:
        return self.stepped.counters

    @property
    def width(self) -> int:
        return self.stepped.width

    @property
    def opaque(self) -> list[str]:
        """The names of users' functions that depend on the state."""
        programs = (self.step.program, self.sample.program, *(self.switching.programs if self.switching else ()))
        return [name for program in programs for name in program.opaque]

    @property
    def counted(self) -> list[Moved]:
        return list(filter(is_counted, self.columns))

    @cached_property
    def schedules(self) -> tuple[Due, ...]:
        """Reviews come first, so that they do not see an event of the same moment."""
        reviews = [node.reviews for node in self.memory.rows if node.reviews is not None]
        events = [self.binder.bind(edges.flow._schedule) for edges in self.graph.events]  # type: ignore[arg-type]
        return tuple(each for each in dict.fromkeys([*reviews, *events]) if isinstance(each, Due))

    def rates(self, **options: Any) -> Rates:
        """For lowering another program of the same state."""
        return Rates(self.graph, self.binder, self.memory, **options)

    @cached_property
    def latched(self) -> Staged:
        """`step` for a solver that locates switches."""
        rates = self.rates(inputs=self.step.inputs, comparing=Comparing.BY_LATCH)
        return Derivative(self.graph, rates, self.counted).staged

    @cached_property
    def eras(self) -> Eras:
        return Eras(self.stepped, self.start.always_empty())

    @cached_property
    def by_stretch(self) -> Stepped:
        """For a solver that chooses its own times. One more value is sampled: the total of the spreaders."""
        graph, sample = self.graph, with_total(self.sample, self.spreaders)
        if not self.switching and not self.step.inputs.of_time:
            return replace(self.stepped, sample=sample)
        rates = self.rates(by_stretch=True, comparing=Comparing.BY_LATCH)
        derivative = Derivative(graph, rates, self.counted)
        if not self.switching:
            return derivative.with_totals(sample)
        switching = switching_programs(graph, self.binder, self.memory, self.counted, rates.inputs, by_stretch=True)
        return Stepped(derivative.staged, sample, graph.layout.size, self.size, switching=switching)

    @cached_property
    def switches(self) -> bool:
        """Whether a rate jumps when the state passes a threshold."""
        return bool(self.memory.latches) or _compares(self.step.program)

    @cached_property
    def may_switch(self) -> bool:
        """As `switches`, or a user's function of the state has a comparison in it."""
        return self.switches or _may_jump(self.step.program)

    @cached_property
    def switches_unseen(self) -> bool:
        """Whether it may switch in a way that has no margin by which a solver could follow the moment."""
        if not self.memory.latches:
            return self.may_switch
        read = walk(self._varying, lambda node: node.stage >= Stage.STATE and not isinstance(node, Remembered))
        unlatched = (is_comparison(n) and n.stage is Stage.STATE and n not in self.memory.latches for n in read)
        return any(unlatched) or any(map(_may_jump, (self.step.program, self.switching.margins)))  # type: ignore[union-attr]

    @property
    def may_chatter(self) -> bool:
        """Whether a switch could be undone at once by what it does to the rates."""
        rules = [rule for rule in self.memory.rules if rule.reviews is None]
        return _compares(self.step.program) or any(rule.repeat and rule.has_until for rule in rules)

    @property
    def _varying(self) -> list[Expression]:
        return [*continuous_values(self.graph, self.binder), *self.counted, *self.memory.decisions.values()]

    @cached_property
    def infectious(self) -> np.ndarray:
        layout = self.graph.layout
        levels = (each.infectiousness for each in layout.declaration.compartments)
        is_harmless = np.array([all(is_number(level, 0) for level in by_stage) for by_stage in levels])
        return np.flatnonzero(~is_harmless[layout.kinds])

    @cached_property
    def spreaders(self) -> np.ndarray:
        """The compartments from which a few people can grow to many: the infectious, and any that a rate names."""
        layout = self.graph.layout
        rates = walk(factor.value for edges in self.graph.all_edges for factor in edges.factors)
        names = [name for node in rates if isinstance(node, People) for name in node.names if name in layout.spans]
        return np.unique(np.concatenate([self.infectious, *(layout.spans[name] for name in names)]))


def is_counted(node: Expression) -> TypeGuard[Moved]:
    return isinstance(node, Moved) and not node.is_rate


def _compares(program: Program) -> bool:
    return any(isinstance(layer, Map) and "less" in layer.operation for layer in program.layers)


def _may_jump(program: Program) -> bool:
    return any(isinstance(layer, Opaque) and layer.may_jump for layer in program.layers)


def continuous_values(graph: Graph, binder: Binder) -> list[Expression]:
    """All that the rates of flows may be made of."""
    declaration = graph.layout.declaration
    flows = tuple(placed for placed in declaration.flows if placed.flow._schedule is None)
    return [binder.bind(value) for _, value in replace(declaration, flows=flows, outputs={}).expressions()]
