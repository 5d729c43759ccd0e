"""Lowering the derivative of the state."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.builder import Scaled, terms
from compartmental._compile.expand import Graph
from compartmental._compile.inputs import Inputs
from compartmental._compile.layout import NONE
from compartmental._compile.program import Program, Space, Sums, registers, space_of
from compartmental._compile.rates import Rates
from compartmental._declare.expressions import Expression

Summands = tuple[np.ndarray, Scaled, Scaled]  # each term's row, and its two factors


@dataclass(frozen=True, eq=False)
class Staged:
    program: Program
    inputs: Inputs


@dataclass(frozen=True, eq=False)
class Stepped:
    """A system as the fixed-step engines run it: the state ends in the sizes of the groups that nobody leaves.

    Those sizes are the denominators of infection. Integrating their inflow is exact, and spares summing them anew.
    """

    step: Staged
    sample: Staged
    people: int  # how many entries of the state are compartments
    size: int
    totals: int
    members: np.ndarray  # with `groups`: which compartments make up which total
    groups: np.ndarray

    @property
    def counters(self) -> int:
        return self.step.program.results["change"].size - self.size

    @property
    def width(self) -> int:
        return self.counters + self.sample.program.results["sampled"].size

    def with_totals(self, state: Array) -> Array:
        xp = namespace(state)
        if xp is np:
            return np.concatenate([state, np.bincount(self.groups, state[self.members], self.totals)])
        return xp.concatenate([state, xp.zeros(self.totals).at[self.groups].add(state[self.members])])


def step_programs(
    graph: Graph, rates: Rates, clocks: Sequence[Expression], counted: Mapping[Expression, Summands], sample: Staged
) -> tuple[Staged, Stepped]:
    builder, people = rates.builder, graph.layout.size
    source, destination, rate, moving = arcs_of(graph, rates)
    leaves, arrives = source != NONE, destination != NONE
    exits = builder.sum(people, source[leaves], rate[leaves])
    everybody = np.arange(people)
    compartments = (
        np.concatenate([destination[arrives], everybody]),
        Scaled.joined([rate[arrives], exits.times(-1)]),
        Scaled.joined([moving[arrives], Scaled.of(registers(Space.STATE, everybody))]),
    )
    running = Scaled.joined([rates.value((abs(clock.args[0]) > 0) | (clock > 0)) for clock in clocks])
    state = [
        (people, compartments),
        (len(clocks), (np.arange(len(clocks)), running, Scaled.number(np.ones(len(clocks))))),
    ]
    watched = {"exit": _distinct(exits), "sign": _distinct(Scaled.joined(rates.watched))}
    plain = Staged(builder.finish({"change": stacked([*state, *sized(counted)]), **watched}), rates.inputs)

    size, empty = people + len(clocks), np.empty(0, dtype=np.int64)
    replaced, members, groups = [empty], [empty], [empty]
    for total in rates.forces.denominators:
        group = np.full(people + 1, NONE)  # its last entry is the world outside
        group[total.members] = total.groups
        crossing = (group[source] != group[destination]) & (rate.coefficient != 0)
        kept = (space_of(total.registers) == Space.TEMPORARY) & ~np.isin(total.registers, np.concatenate(replaced))
        kept &= ~np.isin(np.arange(len(kept)), group[source[crossing]])
        row = np.append(np.where(kept, kept.cumsum() - 1, NONE), NONE)[group]
        joining = crossing & (row[destination] != NONE)
        state.append((int(kept.sum()), (row[destination[joining]], rate[joining], moving[joining])))
        members.append(np.flatnonzero(row != NONE))
        groups.append(row[members[-1]] + sum(map(len, replaced)))
        replaced.append(total.registers[kept])
    old = np.concatenate(replaced)
    tracking = plain
    if len(old):
        results = {"change": stacked([*state, *sized(counted)]), **watched}
        tracking = Staged(
            builder.finish(results, old, registers(Space.STATE, size + np.arange(len(old)))), rates.inputs
        )
    return plain, Stepped(
        tracking, sample, people, size + len(old), len(old), np.concatenate(members), np.concatenate(groups)
    )


def with_total(sample: Staged, members: np.ndarray) -> Staged:
    """With one more sampled value: the sum of some compartments."""
    sums, ones = sample.program.results["sampled"], Scaled.number(np.ones(len(members)))
    earlier = (sums.row, Scaled(sums.coefficient, sums.left), Scaled.of(sums.right))
    total = (np.zeros(len(members), dtype=int), Scaled.of(registers(Space.STATE, members)), ones)
    return Staged(
        Program(sample.program.layers, {"sampled": stacked([(sums.size, earlier), (1, total)])}), sample.inputs
    )


def sized(totals: Mapping[Expression, Summands]) -> list[tuple[int, Summands]]:
    return [(math.prod(node.shape), summands) for node, summands in totals.items()]


def stacked(blocks: Iterable[tuple[int, Summands]]) -> Sums:
    size, rows, firsts, seconds = 0, [np.empty(0, dtype=int)], [], []
    for length, (row, first, second) in blocks:
        rows.append(size + row)
        firsts.append(first)
        seconds.append(second)
        size += length
    return terms(size, np.concatenate(rows), Scaled.joined(firsts), Scaled.joined(seconds))


def arcs_of(graph: Graph, rates: Rates) -> tuple[np.ndarray, np.ndarray, Scaled, Scaled]:
    """Source, destination, rate per person and people of every edge, and of the steps between stages."""
    empty = np.empty(0, dtype=int)
    sources, destinations, per_person, people = [empty], [empty], [], []
    for edges in graph.edges:
        for back in range(edges.stages):
            sources.append(edges.source - back)
            destinations.append(edges.destination if back == 0 else edges.source - back + 1)
            per_person.append(rates.per_person(edges))
            people.append(rates.sources(edges) if back == 0 else Scaled.of(registers(Space.STATE, sources[-1])))
    return np.concatenate(sources), np.concatenate(destinations), Scaled.joined(per_person), Scaled.joined(people)


def _distinct(values: Scaled) -> Sums:
    """Rows from which the extremes of the values can be read: for each register and sign, its largest multiple."""
    order = np.lexsort((-np.abs(values.coefficient), values.coefficient > 0, values.register))
    ordered = values[order]
    _, first = np.unique(2 * ordered.register + (ordered.coefficient > 0), return_index=True)
    return terms(len(first), np.arange(len(first)), ordered[first])
