"""Lowering the derivative of the state."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.builder import Scaled, terms
from compartmental._compile.expand import Edges, Graph
from compartmental._compile.inputs import Inputs
from compartmental._compile.layout import NONE
from compartmental._compile.memory import Memory
from compartmental._compile.program import Program, Space, Sums, registers, space_of
from compartmental._compile.rates import Rates
from compartmental._declare.rules import Rule, Tally
from compartmental._declare.totals import Moved

Summands = tuple[np.ndarray, Scaled, Scaled]  # each term's row, and its two factors
Block = tuple[int, Summands]  # of so many rows


@dataclass(frozen=True, eq=False)
class Staged:
    program: Program
    inputs: Inputs


@dataclass(frozen=True, eq=False)
class Switching:
    """What a solver needs for events and switches. The programs have the inputs of its step."""

    memory: Memory
    jump: Program  # "after" an occasion: the state, then what each counter gains. It gives a "sign" too.
    margins: Program  # "margins": by latch, how far its comparison is from leaving it. Below 0, it has.
    settle: Program  # "after": the memory, with latches and rules brought one turn up to date

    @property
    def programs(self) -> tuple[Program, ...]:
        return self.jump, self.margins, self.settle

    @property
    def most_turns(self) -> int:
        """Rules may set each other off, one in each turn."""
        return 2 * len(self.memory.rules) + 3

    @property
    def most_in_a_step(self) -> int:
        """More switches than this in one fixed step are taken to go back and forth without end."""
        return 2 * self.memory.latch_count + 6


@dataclass(frozen=True, eq=False)
class Stepped:
    """A system as the fixed-step engines run it: the state ends in the sizes of the groups that nobody leaves.

    Those sizes are the denominators of infection. Integrating their inflow is exact, and spares summing them anew.
    """

    step: Staged
    sample: Staged
    people: int  # how many entries of the state are compartments
    size: int
    totals: int = 0
    # Which compartments make up which total.
    members: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    groups: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    switching: Switching | None = None

    @property
    def counters(self) -> int:
        return self.step.program.results["change"].size - self.size

    @property
    def width(self) -> int:
        return self.counters + self.sample.program.results["sampled"].size

    @property
    def opaque(self) -> list[str]:
        programs = (self.step.program, *(self.switching.programs if self.switching else ()))
        return [name for program in programs for name in program.opaque]

    def with_totals(self, state: Array) -> Array:
        xp = namespace(state)
        if xp is np:
            return np.concatenate([state, np.bincount(self.groups, state[self.members], self.totals)])
        return xp.concatenate([state, xp.zeros(self.totals).at[self.groups].add(state[self.members])])


class Derivative:
    """`staged` gives that of the state, then the rates of the counters; and what a solver watches."""

    def __init__(self, graph: Graph, rates: Rates, counted: Sequence[Moved]) -> None:
        self._rates, self._people = rates, graph.layout.size
        self._arcs = source, destination, rate, moving = arcs_of(graph.edges, rates)
        leaves, arrives = source != NONE, destination != NONE
        exits = rates.builder.sum(self._people, source[leaves], rate[leaves])
        everybody = np.arange(self._people)
        compartments = (
            np.concatenate([destination[arrives], everybody]),
            Scaled.joined([rate[arrives], exits.times(-1)]),
            Scaled.joined([moving[arrives], Scaled.in_state(everybody)]),
        )
        self._state, self._counters = [(self._people, compartments), *memory_changes(rates)], counts(rates, counted)
        self._watched = {"exit": distinct(exits), "sign": distinct(Scaled.joined(rates.watched))}
        self.staged = self._staged([], np.zeros(0, dtype=np.int64))

    def with_totals(self, sample: Staged) -> Stepped:
        source, destination, rate, moving = self._arcs
        empty = np.empty(0, dtype=np.int64)
        inflows, replaced, members, groups = [], [empty], [empty], [empty]
        for total in self._rates.forces.denominators:
            group = np.full(self._people + 1, NONE)  # its last entry is the world outside
            group[total.members] = total.groups
            crossing = (group[source] != group[destination]) & (rate.coefficient != 0)
            # A group gets a row if its size is a sum that has none yet, and nobody leaves it.
            kept = (space_of(total.registers) == Space.TEMPORARY) & ~np.isin(total.registers, np.concatenate(replaced))
            kept &= ~np.isin(np.arange(len(kept)), group[source[crossing]])
            row_of_group = np.where(kept, kept.cumsum() - 1, NONE)
            row = np.append(row_of_group, NONE)[group]  # by compartment; one in no group reads the last entry
            joining = crossing & (row[destination] != NONE)
            inflows.append((int(kept.sum()), (row[destination[joining]], rate[joining], moving[joining])))
            members.append(np.flatnonzero(row != NONE))
            groups.append(row[members[-1]] + sum(map(len, replaced)))
            replaced.append(total.registers[kept])
        old = np.concatenate(replaced)
        step = self._staged(inflows, old) if len(old) else self.staged
        size = self._people + self._rates.memory.size
        return Stepped(
            step, sample, self._people, size + len(old), len(old), np.concatenate(members), np.concatenate(groups)
        )

    def _staged(self, inflows: list[Block], replaced: np.ndarray) -> Staged:
        """The `replaced` registers are read from the end of the state, where those inflows fill them."""
        results = {"change": stacked([*self._state, *inflows, *self._counters]), **self._watched}
        totals = registers(Space.STATE, self._people + self._rates.memory.size + np.arange(len(replaced)))
        return Staged(self._rates.builder.finish(results, replaced, totals), self._rates.inputs)


def memory_changes(rates: Rates) -> list[Block]:
    """Clocks run while their rules are in force, and tallies grow with their flows."""
    blocks = []
    for node, rows in rates.memory.rows.items():
        if isinstance(node, Tally):
            blocks += counts(rates, node.args[:1])
        else:
            blocks.append(block_of(rates.pace_of_clock(node) if isinstance(node, Rule) else Scaled.number(0 * rows)))
    return [*blocks, block_of(Scaled.number(np.zeros(2 * rates.memory.latch_count)))]


def with_total(sample: Staged, members: np.ndarray) -> Staged:
    """With one more sampled value: the sum of some compartments."""
    sums, ones = sample.program.results["sampled"], Scaled.ones(len(members))
    earlier = (sums.row, Scaled(sums.coefficient, sums.left), Scaled.of(sums.right))
    total = (np.zeros(len(members), dtype=int), Scaled.in_state(members), ones)
    return Staged(
        Program(sample.program.layers, {"sampled": stacked([(sums.size, earlier), (1, total)])}), sample.inputs
    )


def counts(rates: Rates, totals: Iterable[Any], of_events: bool = False) -> list[Block]:
    return [(math.prod(total.shape), rates.summands(total, of_events)) for total in totals]


def block_of(values: Scaled) -> Block:
    size = values.register.size
    return size, (np.arange(size), values.flat(), Scaled.ones(size))


def stacked(blocks: Iterable[Block]) -> Sums:
    size, rows, firsts, seconds = 0, [np.empty(0, dtype=int)], [], []
    for length, (row, first, second) in blocks:
        rows.append(size + row)
        firsts.append(first)
        seconds.append(second)
        size += length
    return terms(size, np.concatenate(rows), Scaled.joined(firsts), Scaled.joined(seconds))


def arcs_of(all_edges: Iterable[Edges], rates: Rates) -> tuple[np.ndarray, np.ndarray, Scaled, Scaled]:
    """Source, destination, rate per person and people of every edge, and of the steps between stages."""
    empty = np.empty(0, dtype=int)
    sources, destinations, per_person, people = [empty], [empty], [], []
    for edges in all_edges:
        for back in range(edges.stages):
            sources.append(edges.source - back)
            destinations.append(edges.destination if back == 0 else edges.source - back + 1)
            per_person.append(rates.per_person(edges))
            people.append(rates.sources(edges) if back == 0 else Scaled.in_state(sources[-1]))
    return np.concatenate(sources), np.concatenate(destinations), Scaled.joined(per_person), Scaled.joined(people)


def distinct(values: Scaled) -> Sums:
    """Rows from which the extremes of the values can be read: for each register and sign, its largest multiple."""
    order = np.lexsort((-np.abs(values.coefficient), values.coefficient > 0, values.register))
    ordered = values[order]
    _, first = np.unique(2 * ordered.register + (ordered.coefficient > 0), return_index=True)
    return terms(len(first), np.arange(len(first)), ordered[first])
