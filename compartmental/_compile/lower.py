"""Phase 4: the graph and the requested outputs become the programs that engines run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from compartmental._base.calendar import Calendar
from compartmental._compile.bind import Binder
from compartmental._compile.builder import terms
from compartmental._compile.eras import Eras
from compartmental._compile.expand import Graph
from compartmental._compile.knots import is_comparison
from compartmental._compile.layout import Layout
from compartmental._compile.memory import Memory
from compartmental._compile.program import Map, Opaque, Program
from compartmental._compile.rates import Comparing, Rates
from compartmental._compile.start import Start
from compartmental._compile.step import (
    Block,
    Derivative,
    Staged,
    Stepped,
    Switching,
    arcs_of,
    block_of,
    counts,
    stacked,
    with_total,
)
from compartmental._compile.switching import switching_programs
from compartmental._declare.checks import SHARES_TOLERANCE, blaming
from compartmental._declare.expressions import Constant, Expression, Stage, as_expression, walk
from compartmental._declare.rules import Remembered, Tally
from compartmental._declare.schedules import Due
from compartmental._declare.totals import Moved, People, Total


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
        return list(filter(_is_counted, self.columns))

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
        return [*_continuous(self.graph, self.binder), *self.counted, *self.memory.decisions.values()]

    @cached_property
    def infectious(self) -> np.ndarray:
        compartments = self.graph.layout.declaration.compartments
        return np.flatnonzero(
            np.array([not all(map(_is_zero, c.infectiousness)) for c in compartments])[self.graph.layout.kinds]
        )

    @cached_property
    def spreaders(self) -> np.ndarray:
        """The compartments from which a few people can grow to many: the infectious, and any that a rate names."""
        layout = self.graph.layout
        rates = walk(factor.value for edges in self.graph.all_edges for factor in edges.factors)
        names = [name for node in rates if isinstance(node, People) for name in node.names if name in layout.spans]
        return np.unique(np.concatenate([self.infectious, *(layout.spans[name] for name in names)]))


def _is_counted(node: Expression) -> TypeGuard[Moved]:
    return isinstance(node, Moved) and not node.is_rate


def _is_zero(value: Expression) -> bool:
    return isinstance(value, Constant) and not value.value.any()


def _compares(program: Program) -> bool:
    return any(isinstance(layer, Map) and "less" in layer.operation for layer in program.layers)


def _may_jump(program: Program) -> bool:
    return any(isinstance(layer, Opaque) and layer.may_jump for layer in program.layers)


def _continuous(graph: Graph, binder: Binder) -> list[Expression]:
    """All that the rates of flows may be made of."""
    declaration = graph.layout.declaration
    flows = tuple(placed for placed in declaration.flows if placed.flow._schedule is None)
    return [binder.bind(value) for _, value in replace(declaration, flows=flows, outputs={}).expressions()]


def lower(graph: Graph, calendar: Calendar, requested: Mapping[str, Expression]) -> System:
    layout = graph.layout
    binder = Binder(layout, calendar)
    declared = []
    for owner, expression in layout.declaration.expressions():
        with blaming(owner):
            declared.append(binder.bind(expression))
    _require_shares(layout, binder)
    for each in layout.declaration.interventions:
        if each._when is not None and each._when.stage <= Stage.TIME:
            is_a_share = (each._when >= 0) & (each._when <= 1)
            binder.require(is_a_share, f"intervention '{each.name}': `when` must be 0 or 1. Join conditions with |.")
    outputs = {name: binder.bind(expression) for name, expression in requested.items()}
    for flow in (placed.flow for placed in layout.declaration.flows):
        if flow._schedule is not None and not flow._is_number and flow.rate.stage <= Stage.RUN:
            binder.require(flow.rate <= 1, f"flow '{flow.name}': its share ({flow.rate}) must be 1 at most.")
    solved = {
        node: name
        for name, expression in outputs.items()
        for node in walk([expression], lambda node: not isinstance(node, Total | Remembered))
        if isinstance(node, Total | Remembered)
    }
    counted = list(filter(_is_counted, solved))
    remembered = [node for node in walk([*declared, *outputs.values()]) if isinstance(node, Remembered)]
    tallies = [node for node in remembered if isinstance(node, Tally)]
    varying = None if layout.declaration.is_translated else [*_continuous(graph, binder), *counted, *tallies]
    memory = Memory(layout.size, remembered, varying)

    step, sample = Rates(graph, binder, memory), Rates(graph, binder, memory)
    sampled: dict[Expression, Block] = {}
    for node, name in solved.items():
        with blaming(f"output '{name}'"):
            if _is_counted(node):
                step.summands(node)  # so that a fault is blamed on the output
            else:
                sampled[node] = counts(sample, [node])[0] if isinstance(node, Total) else block_of(sample.value(node))
    ends = np.cumsum([math.prod(node.shape) for node in (*counted, *sampled)]).tolist()
    sums = sample.builder.with_shared_parts(stacked(sampled.values()))
    sampling = Staged(sample.builder.finish({"sampled": sums}), sample.inputs)
    derivative = Derivative(graph, step, counted)
    step.forces.check_all_used()
    has_instants = graph.events or memory.size
    return System(
        graph=graph,
        calendar=calendar,
        memory=memory,
        start=Start(layout, binder, memory.size),
        step=derivative.staged,
        sample=sampling,
        stepped=derivative.with_totals(sampling),
        switching=switching_programs(graph, binder, memory, counted, step.inputs) if has_instants else None,
        columns={
            node: slice(end - math.prod(node.shape), end) for node, end in zip((*counted, *sampled), ends, strict=True)
        },
        requested=requested,
        outputs=outputs,
        requirements=binder.requirements,
        binder=binder,
    )


def _require_shares(layout: Layout, binder: Binder) -> None:
    declaration = layout.declaration
    shares = [(f"stratification '{each.name}': the shares", each.shares.args) for each in declaration.stratifications]
    for flow in (placed.flow for placed in declaration.flows):
        shares += [(f"flow '{flow.name}': the split by {axis}", tuple(by.values())) for axis, by in flow.split.items()]
    for what, values in shares:
        if any(value.stage > Stage.BUILD or value.dims for value in values):
            total = sum(values, as_expression(0))
            binder.require(abs(total - 1) <= SHARES_TOLERANCE, f"{what} must add up to 1.")


def flow_program(
    system: System, rates: Rates | None = None, of_events: bool = False
) -> tuple[Staged, np.ndarray, np.ndarray]:
    """A program whose "flows" are the people per unit of time on each arc, with the arcs' sources and destinations."""
    rates = rates or system.rates()
    source, destination, rate, people = arcs_of(system.graph.events if of_events else system.graph.edges, rates)
    arcs = np.arange(len(source))
    results = {"flows": terms(len(arcs), arcs, rate, people), "per_person": terms(len(arcs), arcs, rate)}
    return Staged(rates.builder.finish(results), rates.inputs), source, destination
