"""Moving whole people along arcs in a kernel, and keeping count of them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartmental._compile.layout import NONE
from compartmental._engines.native.code import Int
from compartmental._engines.native.reals import Flags, Real, Variable
from compartmental._stochastic.moves import MOST_PEOPLE, Moves
from compartmental._stochastic.native.chain import Fault
from compartmental._stochastic.native.rows import Fed, Listed, Runs


class Group(NamedTuple):
    """Positions among some `members`, which belong to one `owner`."""

    owner: Int
    members: Listed
    first: Int
    last: Int

    def __iter__(self) -> Iterator[Int]:  # type: ignore[override]
        return self.members.between(self.first, self.last)


class Groups:
    """The positions that have each owner other than NONE."""

    def __init__(self, runs: Runs, owners: np.ndarray) -> None:
        members = np.flatnonzero(owners != NONE)
        members = members[np.argsort(owners[members], kind="stable")]
        distinct, firsts = np.unique(owners[members], return_index=True)
        self._runs, self._owners, self._members = runs, Listed(runs, distinct), Listed(runs, members)
        self._firsts = Listed(runs, np.append(firsts, len(members)))

    def __iter__(self) -> Iterator[Group]:
        for place in self._runs.each(self._owners.count):
            yield Group(self._owners[place], self._members, self._firsts[place], self._firsts[place + 1])


def tally_places(runs: Runs, moves: Moves) -> np.ndarray:
    """Where in what is held each entry of the tallies goes."""
    chain = runs.chain
    counters, memory = chain.size + np.arange(chain.counters), moves.size + np.arange(moves.remembered)
    return np.concatenate([counters, memory, runs.first_death + np.arange(moves.groups)])[moves.tally_row]


class Mover:
    """`rates` and `moved` go by arc."""

    def __init__(self, runs: Runs, moves: Moves, name: str) -> None:
        self._runs, self._moves, self.arcs = runs, moves, len(moves.source)
        self.fed = Fed(runs, name, moves.staged)
        self.rates, self.moved, self._running = self.fed.results["rates"], runs.zeros(self.arcs), runs.zeros(self.arcs)
        self.exits, self._births = Groups(runs, moves.source), Groups(runs, moves.group)
        self.arrivals = Listed(runs, np.flatnonzero((moves.source == NONE) & (moves.group == NONE)))
        self._at_risk = Listed(runs, np.where(moves.source == NONE, runs.one, moves.source))
        self._ends = [
            Listed(runs, np.where(end == NONE, runs.nowhere, end)) for end in (moves.source, moves.destination)
        ]

    def at_risk(self, arc: Int) -> Real:
        return self._runs.held[self._at_risk[arc]]

    def check(self, is_live: Flags, time: Real, fault: Fault = Fault.RATE) -> None:
        """Afterwards each rate is valid, and 0 in a lane that is not live. Nobody has moved yet."""
        runs = self._runs
        for arc in runs.each(self.arcs):
            # A rate out of an empty compartment may be undefined, as in 5 / I, and moves nobody.
            rate = (is_live & (self.at_risk(arc) > 0)).pick(self.rates[arc], 0.0)
            is_valid = (rate >= 0) & (rate < math.inf)
            runs.fail(~is_valid, fault, time, arc, rate)
            self.rates[arc], self.moved[arc] = is_valid.pick(rate, 0.0), 0.0

    def total(self, arcs: Group) -> Real:
        total = Variable(self._runs.code)
        for arc in arcs:
            total.set(total.value + self.rates[arc])
            self._running[arc] = total.value
        return total.value

    def share_out(self, people: Real, arcs: Group) -> None:
        """Multinomially, after `total`. The first arc in use has a share of exactly 1, so nobody is lost."""
        code, left = self._runs.code, Variable(self._runs.code, people)
        with code.when((people > 0).any()):
            with code.loop(1, arcs.last - arcs.first) as back:
                arc = arcs.members[arcs.last - back]
                share = (self.rates[arc] > 0).pick(self.rates[arc] / self._running[arc], 0.0)
                self.moved[arc] = self._runs.variates.binomial(left.value, share)
                left.set(left.value - self.moved[arc])
            self.moved[arcs.members[arcs.first]] = left.value

    def book(self) -> None:
        """Carry out the moves, with the births that replace any deaths among them."""
        runs, held, places = self._runs, self._runs.held, tally_places(self._runs, self._moves)
        self._tally(places, places >= runs.first_death)
        for arcs in self._births:
            deaths = arcs.owner + runs.first_death
            expected = (held[deaths] * self.total(arcs)).at_most(2 * MOST_PEOPLE)
            self.share_out(runs.variates.whole(expected), arcs)
            held[deaths] = 0.0
        self._tally(places, places < runs.first_death)
        for arc in runs.each(self.arcs):
            source, destination = (end[arc] for end in self._ends)
            held[source] -= self.moved[arc]
            held[destination] += self.moved[arc]

    def _tally(self, places: np.ndarray, chosen: np.ndarray) -> None:
        runs, weights = self._runs, self.fed.results["weights"]
        arcs, totals = Listed(runs, self._moves.tally_arc), Listed(runs, places)
        for entry in Listed(runs, np.flatnonzero(chosen)):
            moved = self.moved[arcs[entry]]
            runs.held[totals[entry]] += (moved > 0).pick(moved * weights[entry], 0.0)
