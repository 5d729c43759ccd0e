"""Events and reviews in a kernel. A share takes each person with that chance, and a number takes just so many."""

from compartmental._declare.checks import SHARES_TOLERANCE
from compartmental._engines.native.code import Int
from compartmental._engines.native.reals import Flags, Real, Variable
from compartmental._stochastic.moves import Moves
from compartmental._stochastic.native.chain import Fault
from compartmental._stochastic.native.elementary import floor
from compartmental._stochastic.native.mover import Groups, Mover
from compartmental._stochastic.native.rows import Runs
from compartmental._stochastic.native.variates import tidied


class Events:
    def __init__(self, runs: Runs, moves: Moves) -> None:
        self._runs, self._moves, self._mover = runs, moves, Mover(runs, moves, "event")
        self._shares, self._leaving = runs.zeros(moves.size), runs.zeros(moves.size)

    def __call__(self, row: Int, time: Real, due: Real) -> None:
        """`due` is the position of each lane's schedule, or NONE."""
        runs, mover, is_due = self._runs, self._mover, due >= 0
        mover.fed.load(row)
        mover.fed.evaluate()
        mover.check(is_due & runs.is_sound, time, Fault.EVENT)
        for arcs in mover.exits:
            share = self._shares[arcs.owner] = mover.total(arcs)
            runs.fail(share > 1 + SHARES_TOLERANCE, Fault.EVENT, time, arcs.members[arcs.first], share)
            self._leaving[arcs.owner] = runs.variates.binomial(runs.held[arcs.owner], share.at_most(1.0))
        for schedule, pools in self._moves.pools().items():
            self._draw_numbers(Groups(runs, pools), ~due.differs_from(float(schedule)))
        for arcs in mover.exits:
            mover.share_out(self._leaving[arcs.owner], arcs)
        self._arrive()
        for place in runs.each(self._moves.remembered):
            runs.memory[place] = is_due.pick(mover.fed.results["memory"][place], runs.memory[place])
        mover.book()

    def _draw_numbers(self, pools: Groups, where: Flags) -> None:
        """From the compartments of each pool together, each person as likely as any other."""
        code, people, variates = self._runs.code, self._runs.held, self._runs.variates
        for members in pools:
            expected, others = Variable(code), Variable(code)
            for member in members:
                expected.set(expected.value + self._shares[member] * people[member])
                others.set(others.value + people[member])
            wanted = Variable(code, where.pick(variates.whole(expected.value).at_most(others.value), 0.0))
            for member in members:
                others.set(others.value - people[member])
                drawn = variates.hypergeometric(people[member], others.value, wanted.value)
                self._leaving[member] = where.pick(drawn, self._leaving[member])
                wanted.set(wanted.value - drawn)

    def _arrive(self) -> None:
        """Rounded with one offset for the running total, so that a whole number keeps its sum over strata."""
        mover, code = self._mover, self._runs.code
        offset, expected, arrived = self._runs.variates.uniform(), Variable(code), Variable(code)
        for arc in mover.arrivals:
            below = floor(mover.rates[arc])
            expected.set(expected.value + (mover.rates[arc] - below))
            so_far = floor(tidied(expected.value) + offset)
            mover.moved[arc] = below + so_far - arrived.value
            arrived.set(so_far)
