"""Phase 4: the graph and the requested outputs become the programs that engines run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._base.calendar import Calendar
from compartmental._base.errors import ModelError
from compartmental._compile.bind import Binder
from compartmental._compile.builder import Scaled, terms
from compartmental._compile.eras import Eras, always_zero
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.expand import Graph
from compartmental._compile.layout import Layout
from compartmental._compile.program import Map, Opaque
from compartmental._compile.rates import Rates
from compartmental._compile.step import Staged, Stepped, Summands, arcs_of, sized, stacked, step_programs, with_total
from compartmental._declare.checks import SHARES_TOLERANCE, blaming
from compartmental._declare.expressions import Constant, Expression, Moments, Stage, as_expression, walk
from compartmental._declare.totals import Clock, Moved, People, Total


class Start:
    """The initial state, from parameter values."""

    def __init__(self, layout: Layout, binder: Binder, clocks: int) -> None:
        self._layout, self._clocks = layout, clocks
        people = []
        for compartment in layout.declaration.compartments:
            with blaming(f"compartment '{compartment.name}'"):
                value = compartment.initial
                for each in layout.declaration.stratifications:
                    if layout.has(compartment.name, each.name) and each.name not in compartment.initial.dims:
                        value = value * each.shares
                if value.stage > Stage.RUN:
                    raise ModelError("the shares that divide its initial people cannot change with time.")
                people.append(binder.bind(value))
                layout.positions(people[-1].shape, layout.codes[layout.spans[compartment.name]])
        self.expressions = people
        self._people = Evaluation(people, Moments(None))
        self._always = None if any(each.uses_parameters for each in people) else self._state({})

    def __call__(self, parameters: Mapping[str, Array]) -> Array:
        return self._state(parameters) if self._always is None else self._always

    def always_empty(self) -> np.ndarray:
        return self._laid_out([~always_zero(each) for each in self.expressions])[: self._layout.size] == 0

    def _state(self, parameters: Mapping[str, Array]) -> Array:
        return self._laid_out(self._people(parameters))

    def _laid_out(self, people: list[Array]) -> Array:
        blocks = [
            (value * np.ones((*shape[:-1], 1)) * (np.arange(shape[-1]) == 0)).ravel()
            for value, shape in zip(people, self._layout.shapes.values(), strict=True)
        ]
        return namespace(*people).concatenate([*blocks, np.zeros(self._clocks)])


@dataclass(frozen=True, eq=False)
class System:
    """A lowered model. Its state is the compartments, then the clocks of triggers.

    `step` gives "change": the state's derivative, then the rates of the counters, which solvers integrate over each
    output interval. For watching the solve it also gives "exit", the total rates per person out of compartments, and
    "sign", the amounts that depend on the state. `sample` gives "sampled", at each output time. A solver's series has
    the counters first and then the sampled values, and `columns` says where each total lies in it.
    """

    graph: Graph
    calendar: Calendar
    clocks: tuple[Expression, ...]
    start: Start
    step: Staged
    sample: Staged
    stepped: Stepped
    columns: Mapping[Expression, slice]
    requested: Mapping[str, Expression]
    outputs: Mapping[str, Expression]
    requirements: Sequence[tuple[Expression, str]]
    binder: Binder

    @property
    def size(self) -> int:
        return self.graph.layout.size + len(self.clocks)

    @property
    def counters(self) -> int:
        return self.stepped.counters

    @property
    def width(self) -> int:
        return self.stepped.width

    @property
    def opaque(self) -> list[str]:
        """The names of users' functions that depend on the state."""
        return self.step.program.opaque + self.sample.program.opaque

    @cached_property
    def eras(self) -> Eras:
        return Eras(self.stepped, self.start.always_empty())

    @cached_property
    def by_stretch(self) -> Stepped:
        """For a solver that chooses its own times. One more value is sampled: the total of the spreaders."""
        stepped = self.stepped
        if self.step.inputs.of_time:
            rates = Rates(self.graph, self.binder, self.clocks, by_stretch=True)
            counted: dict[Expression, Summands] = {
                node: rates.summands(node) for node in self.columns if _is_counted(node)
            }
            _, stepped = step_programs(self.graph, rates, self.clocks, counted, self.sample)
        return replace(stepped, sample=with_total(self.sample, self.spreaders))

    @cached_property
    def switches(self) -> bool:
        """Whether a rate jumps when the state passes a threshold."""
        return any(isinstance(layer, Map) and "less" in layer.operation for layer in self.step.program.layers)

    @cached_property
    def may_switch(self) -> bool:
        """As `switches`, or a user's function of the state has a comparison in it."""
        opaque = (layer for layer in self.step.program.layers if isinstance(layer, Opaque))
        return self.switches or any(layer.may_jump for layer in opaque)

    @cached_property
    def spreaders(self) -> np.ndarray:
        """The compartments from which a few people can grow to many: the infectious, and any that a rate names."""
        layout = self.graph.layout
        names = [each.name for each in layout.declaration.compartments if not all(map(_is_zero, each.infectiousness))]
        rates = walk(factor.value for edges in self.graph.edges for factor in edges.factors)
        names += [name for node in rates if isinstance(node, People) for name in node.names if name in layout.spans]
        return np.flatnonzero(np.isin(layout.kinds, [list(layout.spans).index(name) for name in names]))


def _is_counted(node: Expression) -> TypeGuard[Moved]:
    return isinstance(node, Moved) and not node.is_rate


def _is_zero(value: Expression) -> bool:
    return isinstance(value, Constant) and not value.value.any()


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
    clocks = tuple(node for node in walk([*declared, *outputs.values()]) if isinstance(node, Clock))

    step, sample = Rates(graph, binder, clocks), Rates(graph, binder, clocks)
    counted: dict[Expression, Summands] = {}
    sampled: dict[Expression, Summands] = {}
    for name, expression in outputs.items():
        with blaming(f"output '{name}'"):
            for node in walk([expression], lambda node: not isinstance(node, Total | Clock)):
                if _is_counted(node):
                    counted[node] = step.summands(node)
                elif isinstance(node, Total):
                    sampled[node] = sample.summands(node)
                elif isinstance(node, Clock):
                    sampled[node] = (np.zeros(1, dtype=int), sample.value(node).flat(), Scaled.number([1.0]))
    ends = np.cumsum([math.prod(node.shape) for node in (*counted, *sampled)]).tolist()
    sums = sample.builder.with_shared_parts(stacked(sized(sampled)))
    sampling = Staged(sample.builder.finish({"sampled": sums}), sample.inputs)
    plain, stepped = step_programs(graph, step, clocks, counted, sampling)
    step.forces.check_all_used()
    return System(
        graph=graph,
        calendar=calendar,
        clocks=clocks,
        start=Start(layout, binder, len(clocks)),
        step=plain,
        sample=sampling,
        stepped=stepped,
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


def flow_program(system: System) -> tuple[Staged, np.ndarray, np.ndarray]:
    """A program whose "flows" are the people per unit of time on each arc, with the arcs' sources and destinations."""
    rates = Rates(system.graph, system.binder, system.clocks)
    source, destination, rate, people = arcs_of(system.graph, rates)
    arcs = np.arange(len(source))
    results = {"flows": terms(len(arcs), arcs, rate, people), "per_person": terms(len(arcs), arcs, rate)}
    return Staged(rates.builder.finish(results), rates.inputs), source, destination
