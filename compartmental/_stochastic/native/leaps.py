"""Passing a row's time in one leap, with the rates of its middle."""

import numpy as np

from compartmental._compile.layout import NONE
from compartmental._engines.native.reals import Real, Variable
from compartmental._stochastic.moves import MOST_PEOPLE
from compartmental._stochastic.native.chain import LENGTH, START, Fault
from compartmental._stochastic.native.clocks import Clocks
from compartmental._stochastic.native.elementary import expm1
from compartmental._stochastic.native.mover import Groups, Mover
from compartmental._stochastic.native.rows import Runs


class Leaps:
    """With `is_linear` the chance of leaving is rate x step, and the `paces` are kept. Else it is 1 - exp(-that)."""

    def __init__(self, runs: Runs, mover: Mover, is_linear: bool) -> None:
        self._runs, self._mover, self._is_linear = runs, mover, is_linear
        self._clocks, self._noises = Clocks(runs, mover.fed.results["memory"]), Groups(runs, runs.chain.moves.noise)
        # By arc: those who took it, and then the sum of their rate x step.
        self.paces = runs.zeros(2 * mover.arcs * is_linear)

    def __call__(self) -> None:
        runs, mover, clock = self._runs, self._mover, self._mover.fed.clock
        length, middle = clock[LENGTH], clock[START] + clock[LENGTH] * 0.5
        self._find_rates(length)
        mover.check((length > 0) & runs.is_sound, middle)
        self._add_noise(length)
        self._leave(length)
        for arc in mover.arrivals:
            mover.moved[arc] = runs.variates.poisson((mover.rates[arc] * length).at_most(2 * MOST_PEOPLE))
        mover.book()
        if np.any(runs.chain.moves.source == NONE):
            for row in runs.each(runs.chain.moves.size):
                runs.fail(runs.held[row] > MOST_PEOPLE, Fault.TOO_MANY_PEOPLE, clock[START] + length)

    def _find_rates(self, length: Real) -> None:
        """The rules that would switch by the middle do so first, and may set each other off."""
        code, clocks, turns = self._runs.code, self._clocks, 2 * len(self._runs.chain.moves.system.memory.rules) + 1
        if not self._runs.chain.moves.remembered:
            self._mover.fed.evaluate()
            return
        clocks.put_aside()
        switching = Variable(code, 1.0)
        with code.count_while(lambda turn: code.both(turn.test("slt", turns), (switching.value > 0).any())):
            clocks.run_on(length * 0.5)
            self._mover.fed.evaluate()
            switching.set((clocks.switch(length > 0) & (length > 0)).pick(1.0, 0.0))
        clocks.run_on(length)

    def _add_noise(self, length: Real) -> None:
        """A gamma factor with a mean of 1 and a variance of sd² / step."""
        rates, sds = self._mover.rates, self._mover.fed.results["sds"]
        for arcs in self._noises:
            shape = length / (sds[arcs.owner] * sds[arcs.owner])
            factor = ((shape > 0) & (shape < 1e300)).pick(self._runs.variates.gamma(shape) / shape, 1.0)
            for arc in arcs:
                rates[arc] *= factor

    def _leave(self, length: Real) -> None:
        runs, mover = self._runs, self._mover
        for arcs in mover.exits:
            hazard = mover.total(arcs) * length
            with runs.code.when((hazard > 0).any()):
                chance = hazard.at_most(1.0) if self._is_linear else -expm1(-hazard)
                mover.share_out(runs.variates.binomial(runs.held[arcs.owner], chance), arcs)
                for arc in arcs if self._is_linear else ():
                    self.paces[arc] += mover.moved[arc]
                    self.paces[arc + mover.arcs] += mover.moved[arc] * hazard
