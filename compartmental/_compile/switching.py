"""Lowering what happens in an instant: events, reviews, and the switches of rules and thresholds."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from compartmental._base.errors import ModelError
from compartmental._compile.bind import Binder
from compartmental._compile.builder import Scaled
from compartmental._compile.expand import Graph
from compartmental._compile.inputs import Inputs
from compartmental._compile.layout import NONE
from compartmental._compile.memory import Memory
from compartmental._compile.program import ONE, Program
from compartmental._compile.rates import Comparing, Rates
from compartmental._compile.step import Block, Switching, arcs_of, block_of, counts, distinct, stacked
from compartmental._declare.checks import SHARES_TOLERANCE
from compartmental._declare.expressions import Operation
from compartmental._declare.rules import Remembered, Rule, Tally
from compartmental._declare.totals import Moved

_AT_A_TIE = 1e-300  # so that `<` and `<=` differ in their margins


def switching_programs(
    graph: Graph, binder: Binder, memory: Memory, counted: Sequence[Moved], inputs: Inputs, by_stretch: bool = False
) -> Switching:
    rates: Callable[[Comparing], Rates] = functools.partial(Rates, graph, binder, memory, by_stretch, inputs)
    return Switching(
        memory,
        jump=_jump(graph, rates(Comparing.DIRECTLY), counted),
        margins=_margins(rates(Comparing.BY_LATCH)),
        settle=_settle(rates(Comparing.UNLESS_HELD)),
    )


def _jump(graph: Graph, rates: Rates, counted: Sequence[Moved]) -> Program:
    """Only one event or review is due at once, so their order is that of the solver's occasions."""
    builder, memory, people = rates.builder, rates.memory, graph.layout.size
    source, destination, share, moving = arcs_of(graph.events, rates)
    leaves, arrives = source != NONE, destination != NONE
    _check_known_shares(graph, rates)
    leaving = builder.sum(people, source[leaves], share[leaves])
    everybody = np.arange(people)
    staying = builder.sum(people, np.tile(everybody, 2), Scaled.joined([Scaled.ones(people), leaving.times(-1)]))
    at_least_none = builder.map("maximum", staying, Scaled.number(0.0))
    compartments = (
        np.concatenate([destination[arrives], everybody]),
        Scaled.joined([share[arrives], at_least_none.only(np.isin(everybody, source))]),
        Scaled.joined([moving[arrives], Scaled.in_state(everybody)]),
    )
    latches = block_of(Scaled.in_state(memory.first_latch + np.arange(2 * memory.latch_count)))
    remembered = [_after_occasion(rates, node) for node in memory.rows]
    after = stacked([(people, compartments), *remembered, latches, *counts(rates, counted, of_events=True)])
    # A solver lets a sign fall a little below 0, and in proportion to its step.
    overdrawn = builder.map("less", staying[np.unique(source[leaves])], Scaled.number(-SHARES_TOLERANCE)).times(-1e9)
    return builder.finish({"after": after, "sign": distinct(Scaled.joined([overdrawn, share]))})


def _check_known_shares(graph: Graph, rates: Rates) -> None:
    factors = [rates.product_of(edges, list(edges.factors)).times(not edges.flow._is_number) for edges in graph.events]
    shares = Scaled.joined(factors)
    if fault := fault_in_event(graph, np.where(shares.register == ONE, shares.coefficient, 0.0)):
        raise ModelError(fault)


def fault_in_event(graph: Graph, shares: np.ndarray) -> str | None:
    """What is wrong with the share on each arc of the events."""
    first = 0
    for edges in graph.events:
        own, first = shares[first : first + len(edges.source)], first + len(edges.source)
        if not ((own >= 0) & (own < np.inf)).all():
            return f"flow '{edges.flow.name}': its size must be finite and not negative."
        leaving = np.bincount(edges.source + 1, own, graph.layout.size + 1)[1:]
        if leaving.max() > 1 + SHARES_TOLERANCE:
            return (
                f"flow '{edges.flow.name}': it would move {leaving.max():.6g} times the people in "
                f"'{graph.layout.describe(leaving.argmax())}'. A share is 1 at most, after any adjustment; and a band "
                "that ages on one day of the year is at least a year wide."
            )
    return None


def _after_occasion(rates: Rates, node: Remembered) -> Block:
    size, kept = block_of(rates.value(rates.memory.after_review(node)).spread(node.shape))
    if not isinstance(node, Tally):
        return size, kept
    ((_, added),) = counts(rates, node.args[:1], of_events=True)
    return size, (np.append(kept[0], added[0]), Scaled.joined([kept[1], added[1]]), Scaled.joined([kept[2], added[2]]))


def _margins(rates: Rates) -> Program:
    builder, blocks = rates.builder, []
    for comparison in rates.memory.latches:
        if isinstance(comparison, Operation):
            lesser, greater = comparison.args
            margin = rates.value((2 * comparison - 1) * (greater - lesser))
            latch, now = rates.value(comparison), rates.compared(comparison)
            has_left = builder.map("maximum", builder.map("less", latch, now), builder.map("less", now, latch))
            size = margin.register.size
            both = Scaled.joined([margin, has_left.times(-_AT_A_TIE)])
            blocks.append((size, (np.tile(np.arange(size), 2), both, Scaled.ones(2 * size))))
    return builder.finish({"margins": stacked(blocks)})


def _settle(rates: Rates) -> Program:
    memory = rates.memory
    held = Scaled.in_state(memory.first_latch + memory.latch_count + np.arange(memory.latch_count))
    values = [*decisions(rates), *map(rates.value, memory.latches), held]
    return rates.builder.finish({"after": stacked(map(block_of, values))})


def decisions(rates: Rates) -> list[Scaled]:
    """What each remembered value is to be, once the rules have looked at their conditions."""
    memory = rates.memory
    values = (memory.decisions[node] if isinstance(node, Rule) else node for node in memory.rows)
    return [rates.value(value).spread(node.shape) for node, value in zip(memory.rows, values, strict=True)]
