"""Phase 4: the graph and the requested outputs become the programs that engines run."""

import math
from collections.abc import Mapping

import numpy as np

from compartmental._base.calendar import Calendar
from compartmental._compile.bind import Binder
from compartmental._compile.builder import terms
from compartmental._compile.expand import Graph
from compartmental._compile.layout import Layout
from compartmental._compile.memory import Memory
from compartmental._compile.rates import Rates
from compartmental._compile.start import Start
from compartmental._compile.step import Block, Derivative, Staged, arcs_of, block_of, counts, stacked
from compartmental._compile.switching import switching_programs
from compartmental._compile.system import System, continuous_values, is_counted
from compartmental._declare.checks import SHARES_TOLERANCE, blaming
from compartmental._declare.expressions import Constant, Expression, Stage, as_expression, walk
from compartmental._declare.rules import Remembered, Tally
from compartmental._declare.totals import Total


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
    counted = list(filter(is_counted, solved))
    remembered = [node for node in walk([*declared, *outputs.values()]) if isinstance(node, Remembered)]
    tallies = [node for node in remembered if isinstance(node, Tally)]
    varying = None if layout.declaration.is_translated else [*continuous_values(graph, binder), *counted, *tallies]
    memory = Memory(layout.size, remembered, varying)

    step, sample = Rates(graph, binder, memory), Rates(graph, binder, memory)
    sampled: dict[Expression, Block] = {}
    for node, name in solved.items():
        with blaming(f"output '{name}'"):
            if is_counted(node):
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
        if not all(isinstance(value, Constant) for value in values):  # else they were checked when declared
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
