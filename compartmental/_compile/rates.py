"""Lowering expressions and the rates of edges into the registers of one program."""

import enum
import math
from contextlib import nullcontext

import numpy as np

from compartmental._base.errors import ModelError, NegativeRateError
from compartmental._compile.bind import Binder
from compartmental._compile.builder import Builder, Scaled
from compartmental._compile.expand import Edges, Factor, Graph
from compartmental._compile.force import Forces
from compartmental._compile.inputs import Inputs
from compartmental._compile.layout import NONE
from compartmental._compile.memory import Clock, Memory
from compartmental._compile.program import ONE, Space, registers, space_of
from compartmental._compile.stretches import Stretches, as_arithmetic
from compartmental._declare.checks import blaming
from compartmental._declare.expressions import (
    Call,
    Constant,
    Expression,
    Index,
    Operation,
    Stack,
    Stage,
    is_number,
    name_of,
    operation,
    time,
    walk,
)
from compartmental._declare.flows import Absolute, Birth, Infection
from compartmental._declare.operations import EMPTY
from compartmental._declare.rules import Remembered, Rule
from compartmental._declare.time_functions import Interpolation
from compartmental._declare.totals import Moved, People, Total
from compartmental._declare.units import StepLength

_STEP = StepLength()


class Comparing(enum.Enum):
    """What stands for a comparison that has a latch."""

    DIRECTLY = "the comparison"
    BY_LATCH = "its latch"
    UNLESS_HELD = "the comparison, or its latch if that is held back"


class Rates:
    """With `by_stretch`, the program itself works out whatever changes between one stop and the next.

    Programs that are run together share their `inputs`.
    """

    def __init__(
        self,
        graph: Graph,
        binder: Binder,
        memory: Memory,
        by_stretch: bool = False,
        inputs: Inputs | None = None,
        comparing: Comparing = Comparing.DIRECTLY,
    ) -> None:
        self.builder, self.inputs, self.memory, self._comparing = Builder(), inputs or Inputs(), memory, comparing
        self._stretches = Stretches() if by_stretch else None
        self._watched_spaces = [Space.STATE, Space.TEMPORARY, *[Space.BY_TIME, Space.BY_TIME_AND_RUN] * by_stretch]
        # Amounts that depend on the state, whose sign only the solver can watch.
        self.watched: list[Scaled] = []
        self._graph, self._layout, self._binder = graph, graph.layout, binder
        self.forces = Forces(graph.layout, self.builder, self.amounts)
        self._values: dict[Expression, Scaled] = {}
        self._rates: dict[Edges, Scaled | None] = {}
        if by_stretch:
            self._values[time] = Scaled.of(self.inputs.add(time))  # the first of its space, where a solver puts it

    def value(self, bound: Expression) -> Scaled:
        def descend(node: Expression) -> bool:
            opened = isinstance(node, Stack | Index) or self._is_in_program(node)
            return opened and not isinstance(node, Interpolation | Remembered) and node not in self._values

        for node in walk([bound], descend):
            if node not in self._values:
                self._values[node] = self._lower(node)
        return self._values[bound]

    def _is_in_program(self, node: Expression) -> bool:
        return node.stage >= Stage.STATE or (self._stretches is not None and self._stretches.changes_within(node))

    def amounts(self, value: Expression, what: str) -> Scaled:
        """Lower a declared value that must be finite and not negative."""
        return self._checked(self.value(self._binder.bind(value)), f"{what} ({value})")

    def per_person(self, edges: Edges) -> Scaled:
        """Each edge's rate per person in its source; or in all, if it has none."""
        if edges not in self._rates:
            self._rates[edges] = None
            with blaming(f"flow '{edges.flow.name}'"):
                self._rates[edges] = self._rate(edges)
        rate = self._rates[edges]
        if rate is None:
            raise ModelError("its rate depends on itself.")
        return rate

    def pace_of_clock(self, rule: Rule) -> Scaled:
        return self.value(rule)

    def sources(self, edges: Edges) -> Scaled:
        return Scaled.of(np.where(edges.source == NONE, ONE, registers(Space.STATE, edges.source)))

    def summands(self, total: Total, of_events: bool = False) -> tuple[np.ndarray, Scaled, Scaled]:
        """The terms of a bound total: for each, its place in the total's shape and its two factors."""
        layout = self._layout
        if isinstance(total, People):
            members = layout.select(total)
            parts = [(layout.codes[members], Scaled.ones(len(members)), Scaled.in_state(members))]
        else:
            named = (edges for edges in self._graph.all_edges if edges.flow.name in total.names)
            chosen = [(edges, keep) for edges in named if (keep := self.counted_by(edges, total)).any()]
            if not chosen:
                raise ModelError(f"{total} selects no flow: neither end has those strata.")
            parts = [
                (edges.codes[keep], self.per_person(edges)[keep], self.sources(edges)[keep])
                for edges, keep in chosen
                if (edges.flow._schedule is not None) == of_events
            ]
        codes = np.concatenate([layout.codes[:0], *(codes for codes, _, _ in parts)])
        weight = Scaled.joined([rate for _, rate, _ in parts])
        for values in map(self.value, total.args):
            weight = self.builder.product(weight, values.flat(layout.positions(values.register.shape, codes)))
        return layout.positions(total.shape, codes), weight, Scaled.joined([people for _, _, people in parts])

    def counted_by(self, edges: Edges, total: Total) -> np.ndarray:
        layout = self._layout
        keep = layout.matches(total.strata, edges.codes)
        if not isinstance(total, Moved):
            return keep
        for strata, end in ((total.source, edges.source), (total.destination, edges.destination)):
            if strata:
                keep &= (end != NONE) & layout.matches(strata, layout.codes[end])
        return keep

    def _rate(self, edges: Edges) -> Scaled:
        flow, builder = edges.flow, self.builder
        rate = self.product_of(edges, [factor for factor in edges.factors if factor.share_of is None])
        if isinstance(flow, Birth):
            self._checked(self.value(self._binder.bind(flow.rate)), f"rate ({flow.rate})", f"flow '{flow.name}'")
        if isinstance(flow, Absolute):
            rate = self._drawn_down(edges, flow, rate)
        if flow._schedule is not None:
            rate = self.share_leaving(edges)
        rate = builder.product(rate, self.product_of(edges, [factor for factor in edges.factors if factor.share_of]))
        if isinstance(flow, Infection):
            rate = self.forces.on(edges, flow, rate)
        return rate.times(edges.stages)

    def product_of(self, edges: Edges, factors: list[Factor]) -> Scaled:
        product = Scaled.ones(len(edges.source))
        for factor in factors:
            values = self.value(self._binder.bind(factor.value))
            elements = factor.elements
            if elements is None:
                elements = self._layout.positions(values.register.shape, edges.codes)
            chosen = values.flat(elements) if factor.applies is None else values.flat(elements).only(factor.applies)
            checked = self._checked(chosen, f"{factor.origin} ({factor.value})", f"flow '{edges.flow.name}'")
            product = self.builder.product(product, checked)
        return product

    def share_leaving(self, edges: Edges) -> Scaled:
        """In an event, before they are split; or the number who arrive from outside. It is 0 unless that is due."""
        flow, builder = edges.flow, self.builder
        size = self.product_of(edges, [factor for factor in edges.factors if factor.share_of is None])
        if flow._is_number and edges.source[0] != NONE:
            supply = builder.map("maximum", self._pool(edges), size)
            size = builder.map("divide", size, builder.map("maximum", supply, Scaled.number(EMPTY)))
        due = self.value(self._binder.bind(flow._schedule))  # type: ignore[arg-type]
        return builder.map("where", due, size, Scaled.number(0.0))

    def _pool(self, edges: Edges) -> Scaled:
        """For each edge, the people from whom its flow draws a number."""
        flow, builder, layout = edges.flow, self.builder, self._layout
        members = np.unique(np.concatenate([each.source for each in self._graph.all_edges if each.flow is flow]))
        shape = layout.shape_over(tuple(a for a in flow.rate.dims if layout.has(layout.name_of(edges.source[0]), a)))
        pools = builder.sum(math.prod(shape), layout.positions(shape, layout.codes[members]), Scaled.in_state(members))
        return pools[layout.positions(shape, layout.codes[edges.source])]

    def _drawn_down(self, edges: Edges, flow: Absolute, people: Scaled) -> Scaled:
        """From people per unit of time to a rate per person, which levels off as the source runs out."""
        builder, pool = self.builder, self._pool(edges)
        taper = self._layout.declaration.calendar.length_of(flow.taper)
        shortest = self.value(self._binder.bind(operation("maximum", 2 * _STEP, taper)))
        supply = builder.map("maximum", pool, builder.product(people, shortest))
        return builder.product(people, builder.map("reciprocal_or_zero", supply))

    def _checked(self, values: Scaled, what: str, owner: str | None = None) -> Scaled:
        space = space_of(values.register)
        known = values.coefficient[space == Space.ONE]
        if len(wrong := known[~(np.isfinite(known) & (known >= 0))]):
            with blaming(owner) if owner else nullcontext():
                raise NegativeRateError(f"{what} must be finite and not negative, but is {wrong[0]:.6g}.")
        self.inputs.require_amounts(values.register, f"{owner}: {what}" if owner else what)
        self.watched.append(values.flat(np.isin(space, self._watched_spaces).ravel()))
        return values

    def _lower(self, node: Expression) -> Scaled:
        match node:
            case Constant():
                return Scaled.number(node.value)
            case Stack():
                parts = [self._values[arg] for arg in node.args]
                return Scaled(node.join([p.coefficient for p in parts]), node.join([p.register for p in parts]))
            case Index():
                return self._values[node.args[0]][node.key]
            case Clock(args=(Remembered() as rule,)):
                return Scaled.in_state(self.memory.rows[rule])
            case Rule():
                clock = self.builder.map("maximum", Scaled.in_state(self.memory.rows[node]), Scaled.number(0.0))
                return self.builder.map("where", clock, Scaled.number(1.0), Scaled.number(0.0))
            case Remembered():
                return Scaled.in_state(self.memory.rows[node])
            case Operation() if node in self.memory.latches and self._comparing is not Comparing.DIRECTLY:
                return self._latched(node)
            case Total():
                return self.builder.sum(math.prod(node.shape), *self.summands(node)).reshaped(node.shape)
            case _ if not self._is_in_program(node):
                pass
            case _ if node.stage is Stage.TIME and (formula := as_arithmetic(node)) is not None:
                return self.value(formula)
            case Operation():
                return self._operation(node, *(self._values[arg].spread(node.shape) for arg in node.args))
            case Call():
                args = (self._values[arg] for arg in node.args)
                return self.builder.call(name_of(node.function), node.on_arrays, node.shape, *args)
        return Scaled.of(self.inputs.add(node))

    def _latched(self, comparison: Operation) -> Scaled:
        rows = self.memory.latches[comparison]
        # Read in this way, a latch has no slope, so an implicit step leaves it exactly as it is.
        latch = self.builder.map("less", Scaled.number(0.5), Scaled.in_state(rows))
        if self._comparing is Comparing.BY_LATCH:
            return latch
        is_held = Scaled.in_state(rows + self.memory.latch_count)
        return self.builder.map("where", is_held, latch, self.compared(comparison))

    def compared(self, comparison: Operation) -> Scaled:
        return self.builder.map(comparison.name, *(self.value(arg).spread(comparison.shape) for arg in comparison.args))

    def _operation(self, node: Operation, first: Scaled, *rest: Scaled) -> Scaled:
        builder, last = self.builder, node.args[-1]
        match node.name:
            case "add" | "subtract":
                size = first.register.size
                both = Scaled.joined([first, rest[0].times(1 if node.name == "add" else -1)])
                return builder.sum(size, np.tile(np.arange(size), 2), both).reshaped(node.shape)
            case "negative":
                return first.times(-1)
            case "multiply":
                return builder.product(first, *rest)
            case "absolute":
                return builder.map("maximum", first, first.times(-1))
            case "divide" if isinstance(last, Constant) and last.value.all():
                return first.times(1 / rest[0].coefficient)
            case "power" if is_number(last, 1):
                return first
            case "power" if is_number(last, 2):
                return builder.product(first, first)
        return builder.map(node.name, first, *rest)
