"""Passing a row's time move by move: Gillespie's direct method, with thinning for rates that change between moves."""

import math

import numpy as np

from compartmental._compile.layout import NONE
from compartmental._engines.native.reals import Flags, Real, Variable
from compartmental._stochastic.native.chain import LENGTH, START, Fault
from compartmental._stochastic.native.clocks import Clocks
from compartmental._stochastic.native.elementary import log
from compartmental._stochastic.native.mover import Mover
from compartmental._stochastic.native.rows import Listed, Runs
from compartmental._stochastic.solvers import LOOKS, MARGIN, SHORTEST_LOOK

LOOK_AHEAD, MOST_MOVES = range(2)  # among the settings


class Direct:
    def __init__(self, runs: Runs, mover: Mover) -> None:
        self._runs, self._mover, self._code = runs, mover, runs.code
        self._clocks = Clocks(runs, mover.fed.results["memory"])
        # A birth that replaces a death has no time of its own.
        self._timed = Listed(runs, np.flatnonzero(runs.chain.moves.group == NONE))
        self._look_ahead = runs.number("settings", LOOK_AHEAD)
        self._turns, self._reach = Variable(runs.code), Variable(runs.code, self._look_ahead)

    def __call__(self) -> None:
        runs, clock = self._runs, self._mover.fed.clock
        time, end = Variable(self._code, clock[START]), clock[START] + clock[LENGTH]
        turn = self._steadily if runs.chain.is_steady else self._by_thinning
        with self._code.count_while(lambda _: ((time.value < end) & runs.is_sound).any()):
            is_live = (time.value < end) & runs.is_sound
            time.set(turn(time.value, end, is_live), where=is_live)
            self._mover.book()
            self._turns.set(self._turns.value + 1, where=is_live)
            runs.fail(self._turns.value > runs.number("settings", MOST_MOVES), Fault.TOO_MANY_MOVES, time.value)

    def _steadily(self, time: Real, end: Real, is_live: Flags) -> Real:
        """Choose each lane's next move, if it comes before the end, and give the time that is reached."""
        wait = -log(self._runs.variates.uniform())
        self._mover.fed.evaluate()
        self._mover.check(is_live, time)
        total = self._total()
        candidate = time + wait / total
        self._choose(candidate < end, total)
        return candidate.at_most(end)

    def _by_thinning(self, time: Real, end: Real, is_live: Flags) -> Real:
        """As `_steadily`, but only as far as the rates have been looked at. A switch of a rule takes no time."""
        runs = self._runs
        horizon = (time + self._reach.value).at_most(end)
        bound, is_held = self._look(time, horizon, is_live)
        candidate = time - log(runs.variates.uniform()) / bound
        arrives = ~is_held & (candidate < horizon)
        reached = is_held.pick(time, arrives.pick(candidate, horizon))
        seen = arrives.pick(candidate, time + (horizon - time) * LOOKS[-1])
        self._evaluate_at(seen, time)
        self._mover.check(is_live & ~is_held, reached)
        runs.fail(arrives & (self._total() > bound), Fault.ABOVE_BOUND, reached)
        self._choose(arrives, bound)
        self._clocks.run_on(is_live.pick(reached - time, 0.0))
        return reached

    def _look(self, time: Real, horizon: Real, is_live: Flags) -> tuple[Real, Flags]:
        """A bound on the total rate up to the horizon, and whether a rule keeps the lane from going on."""
        code, clocks, mover = self._code, self._clocks, self._mover
        most, switches = Variable(code), []
        clocks.put_aside()
        # The present comes last, because a switch that is due now changes what was put aside.
        for way in LOOKS[::-1]:
            self._evaluate_at(time + (horizon - time) * way, time)
            total = Variable(code)
            for arc in self._timed:
                flow = (mover.rates[arc] * mover.at_risk(arc)).at_least(0.0)
                total.set(total.value + flow, where=flow < math.inf)
            most.set(most.value.at_least(total.value))
            nowhere = is_live & ~is_live
            switches.append(clocks.switch(is_live if way == LOOKS[0] else nowhere))
        last, middle, now = switches
        # Close in on a rule that time alone will switch.
        is_closing = (last | middle) & ~now & (self._reach.value > self._look_ahead * SHORTEST_LOOK)
        reach = is_closing.pick(self._reach.value * 0.5, (self._reach.value * 2).at_most(self._look_ahead))
        self._reach.set(reach, where=is_live)
        return most.value * MARGIN, now | is_closing

    def _evaluate_at(self, moment: Real, now: Real) -> None:
        self._mover.fed.timed[0] = moment
        self._clocks.run_on(moment - now)
        self._mover.fed.evaluate()

    def _total(self) -> Real:
        total = Variable(self._code)
        for arc in self._timed:
            total.set(total.value + self._mover.rates[arc] * self._mover.at_risk(arc))
        return total.value

    def _choose(self, arrives: Flags, bound: Real) -> None:
        """Each arc with its share of the bound. With what is left of that, nobody moves."""
        mover = self._mover
        left = Variable(self._code, arrives.pick(self._runs.variates.uniform() * bound, -1.0))
        for arc in self._timed:
            after = left.value - mover.rates[arc] * mover.at_risk(arc)
            mover.moved[arc] = ((left.value >= 0) & (after < 0)).pick(1.0, 0.0)
            left.set(after)
