"""Passing a row's time move by move, in a large model, at a cost that grows only with the logarithm of its size.

A move changes two compartments. Only the values that read a changed one are worked out again, layer by layer, as in
Gibson and Bruck's dependency graph. The next arc is found in trees of sums: first its family, and then the arc.
"""

import math
from collections.abc import Iterator

import numpy as np

from compartmental._compile.layout import NONE
from compartmental._compile.program import Map, Space, Sums
from compartmental._engines.native.code import Int
from compartmental._engines.native.reals import Flags, Real, Reals, Variable
from compartmental._engines.native.values import operate
from compartmental._stochastic.native.chain import LENGTH, START, Fault
from compartmental._stochastic.native.direct import MOST_MOVES
from compartmental._stochastic.native.elementary import log
from compartmental._stochastic.native.influences import Influences, Placed
from compartmental._stochastic.native.mover import tally_places
from compartmental._stochastic.native.rows import Fed, Listed, Runs

_SHORT_SUM = 4  # up to here, a sum is always added up afresh
_CANCELLED = 64  # a longer one is if it falls by this factor, which would leave mostly rounding


class _Trees:
    """Sums of numbers, by owner. In each tree, node 1 is the root and node n has the children 2n and 2n + 1."""

    def __init__(self, runs: Runs, owners: np.ndarray) -> None:
        counts, order = np.bincount(owners), np.argsort(owners, kind="stable")
        widths = 2 ** np.ceil(np.log2(counts)).astype(int)
        firsts, rank = 2 * (widths.cumsum() - widths), np.empty(len(owners), dtype=int)
        rank[order] = np.arange(len(owners)) - np.repeat(counts.cumsum() - counts, counts)
        members = np.zeros(2 * widths.sum(), dtype=int)
        members[(firsts + widths)[owners] + rank] = np.arange(len(owners))
        self._code, self._nodes = runs.code, runs.zeros(len(members))
        self.owners, self._leaves, self._members = (
            Listed(runs, each) for each in (owners, widths[owners] + rank, members)
        )
        self._firsts, self._widths = Listed(runs, firsts), Listed(runs, widths)

    def total(self, owner: Int | int) -> Real:
        return self._nodes[self._firsts[owner] + 1]

    def set(self, member: Int, value: Real) -> None:
        code, tree = self._code, self._nodes.after(self._firsts[self.owners[member]])
        node, total = code.cell(self._leaves[member]), Variable(code, value)
        tree[node.now] = value
        with code.count_while(lambda _: node.now.test("sgt", 1)):
            total.set(total.value + tree[node.now ^ 1])
            node.set(node.now >> 1)
            tree[node.now] = total.value

    def choose(self, owner: Int | int, uniform: Real) -> Int:
        """In proportion to their numbers. Rounding never leads to one that is 0."""
        code, first, width = self._code, self._firsts[owner], self._widths[owner]
        tree, node = self._nodes.after(first), code.cell(1)
        level = Variable(code, uniform * tree[1])
        with code.count_while(lambda _: node.now.test("slt", width)):
            left = node.now * 2
            goes_right = (level.value >= tree[left]) & (tree[left + 1] > 0)
            level.set(level.value - tree[left], where=goes_right)
            node.set(left + Int(code, code.emit(f"zext i1 {goes_right.name} to i64")))
        return self._members[first + node.now]


class Sparse:
    """For one lane, and a steady chain in which no birth replaces a death."""

    def __init__(self, runs: Runs, fed: Fed, influences: Influences) -> None:
        self._runs, self._code, self._fed, self._influences = runs, runs.code, fed, influences
        self._values, self._pending = runs.zeros(influences.size), runs.zeros(influences.size)
        self._arcs, self._families = _Trees(runs, influences.family), _Trees(runs, np.zeros(influences.families, int))
        # Each layer lists its stale rows from its own first place on, and counts them.
        self._stale, self._is_stale = runs.zeros(influences.size).pointer, runs.zeros(influences.size).pointer
        self._counts = runs.zeros(len(influences.layers)).pointer
        read, reader, coefficient, other = influences.readers()
        firsts = [placed.first for placed in influences.layers]
        layer = np.searchsorted(firsts, reader, side="right") - 1
        self._first_reader = Listed(runs, np.searchsorted(read, np.arange(influences.size + 1)))
        self._reader, self._other, self._layer, self._firsts = (
            Listed(runs, each) for each in (reader, other, layer, firsts)
        )
        self._coefficient = self._numbers(coefficient)
        self._turns, self._time = Variable(runs.code), Variable(runs.code)

    def __call__(self) -> None:
        runs, code, time = self._runs, self._code, self._time
        end = self._fed.clock[START] + self._fed.clock[LENGTH]
        time.set(self._fed.clock[START])
        self._begin()
        with code.count_while(lambda _: ((time.value < end) & runs.is_sound).any()):
            time.set(time.value - log(runs.variates.uniform()) / self._families.total(0))
            with code.when((time.value < end).any()):
                family = self._families.choose(0, runs.variates.uniform())
                self._move(self._arcs.choose(family, runs.variates.uniform()))
                self._follow_changes()
                self._turns.set(self._turns.value + 1)
                runs.fail(self._turns.value > runs.number("settings", MOST_MOVES), Fault.TOO_MANY_MOVES, time.value)

    def _numbers(self, values: np.ndarray) -> Reals:
        return Reals(self._code, self._runs.block.buffer["literals"]).after(self._code.module.literals.add(values))

    def _begin(self) -> None:
        """Everything is worked out afresh, since inputs and events may have changed it."""
        runs, first, values = self._runs, self._influences.first, self._values
        inputs = runs.chain.step.inputs
        values[0] = 1.0
        for space, given, count in (
            (Space.STATE, runs.held, runs.chain.size),
            (Space.CONSTANT, self._fed.constants, inputs.sizes[Space.CONSTANT]),
            (Space.BY_TIME, self._fed.timed, inputs.width),
        ):
            for row in runs.each(count):
                values[row + first[space]] = given[row]
        for position, placed in enumerate(self._influences.layers):
            for row in runs.each(placed.layer.size):
                value = values[row + placed.first] = self._pending[row + placed.first] = self._afresh(placed.layer, row)
                for family, total in self._into_trees(position, row, value):
                    values[family + self._influences.totals] = total

    def _move(self, arc: Int) -> None:
        runs, code, moves = self._runs, self._code, self._runs.chain.moves
        order = np.argsort(moves.tally_arc, kind="stable")
        firsts = Listed(runs, np.searchsorted(moves.tally_arc[order], np.arange(len(moves.source) + 1)))
        places = Listed(runs, tally_places(runs, moves))
        for entry in Listed(runs, order).between(firsts[arc], firsts[arc + 1]):
            runs.held[places[entry]] += self._values[entry + self._influences.weights]
        for end, change in ((moves.source, -1.0), (moves.destination, 1.0)):
            compartment = Listed(runs, np.where(end == NONE, runs.nowhere, end))[arc]
            with code.when(compartment.test("slt", moves.size)):
                runs.held[compartment] += change
                self._change(compartment + self._influences.first[Space.STATE], runs.held[compartment])

    def _change(self, place: Int, value: Real) -> None:
        """Each sum that reads it gains the difference. Factors change one at a time, so products come out right."""
        code, values = self._code, self._values
        difference = value - values[place]
        values[place] = value
        with code.loop(self._first_reader[place], self._first_reader[place + 1]) as entry:
            reader, other = self._reader[entry], self._other[entry]
            # A square is listed twice, and each time takes the mean of the old value and the new.
            is_square = Flags(code, other.test("eq", place), 1)
            self._pending[reader] += (
                self._coefficient[entry] * difference * is_square.pick(value - difference * 0.5, values[other])
            )
            layer = self._layer[entry]
            count, was_stale = code.integer(self._counts, layer), code.integer(self._is_stale, reader)
            with code.when(was_stale.test("eq", 0)):
                code.write("i64", self._stale, self._firsts[layer] + count, reader)
                code.write("i64", self._counts, layer, count + 1)
                code.write("i64", self._is_stale, reader, 1)

    def _follow_changes(self) -> None:
        code = self._code
        for position, placed in enumerate(self._influences.layers):
            with code.loop(0, code.integer(self._counts, position)) as turn:
                place = code.integer(self._stale, turn + placed.first)
                code.write("i64", self._is_stale, place, 0)
                value = self._pending[place] = self._updated(placed, place)
                is_last = position == len(self._influences.layers) - 1
                with code.when("true" if is_last else value.differs_from(self._values[place]).any()):
                    self._change(place, value)
                    for family, total in self._into_trees(position, place - placed.first, value):
                        self._change(family + self._influences.totals, total)
            code.write("i64", self._counts, position, 0)

    def _updated(self, placed: Placed, place: Int) -> Real:
        layer, code = placed.layer, self._code
        if isinstance(layer, Map) or np.diff(layer.starts).max(initial=0) <= _SHORT_SUM:
            return self._afresh(layer, place - placed.first)
        value = Variable(code, self._pending[place])
        is_sound = (abs(value.value) * _CANCELLED >= abs(self._values[place])) & (abs(value.value) < math.inf)
        with code.when((~is_sound).any()):
            value.set(self._afresh(layer, place - placed.first))
        return value.value

    def _afresh(self, layer: Sums | Map, row: Int) -> Real:
        runs, code, values = self._runs, self._code, self._values
        operands = [Listed(runs, each) for each in layer.operands]
        if isinstance(layer, Map):
            return Real.named(code, operate(code, layer.operation, *(values[each[row]].name for each in operands)))
        starts, coefficients, total = Listed(runs, layer.starts), self._numbers(layer.coefficient), Variable(code)
        with code.loop(starts[row], starts[row + 1]) as term:
            total.set(total.value + coefficients[term] * values[operands[0][term]] * values[operands[1][term]])
        return total.value

    def _into_trees(self, position: int, row: Int, value: Real) -> Iterator[tuple[Int, Real]]:
        """A row of one of the last two layers is a leaf. For an arc, it yields the family and its new total."""
        influences, runs = self._influences, self._runs
        if position == len(influences.layers) - 2:
            self._arcs.set(row, value)
            family = self._arcs.owners[row]
            yield family, self._arcs.total(family)
        elif position == len(influences.layers) - 1:
            # A rate out of empty compartments may be undefined, and moves nobody.
            flow = (self._arcs.total(row) > 0).pick(value, 0.0)
            is_valid = (flow >= 0) & (flow < math.inf)
            with self._code.when((~is_valid).any()):
                arc = self._arcs.choose(row, runs.variates.uniform())
                rate = flow / self._arcs.total(row) * self._numbers(influences.multiple)[arc]
                runs.fail(~is_valid, Fault.RATE, self._time.value, arc, rate)
            self._families.set(row, is_valid.pick(flow, 0.0))
