"""What rules remember, as time passes in a kernel."""

from compartmental._engines.native.reals import Flags, Real, Reals, Variable
from compartmental._stochastic.moves import SWITCH
from compartmental._stochastic.native.rows import Listed, Runs


class Clocks:
    """The memory is put aside as it is now, so that rates can be worked out with it as it will be later."""

    def __init__(self, runs: Runs, decided: Reals) -> None:
        moves = runs.chain.moves
        self._runs, self._decided, self._rows = runs, decided, moves.remembered
        self._now, self._clocks = runs.zeros(self._rows), Listed(runs, moves.is_clock.nonzero()[0])

    def put_aside(self) -> None:
        for row in self._runs.each(self._rows):
            self._now[row] = self._runs.memory[row]

    def run_on(self, by: Real) -> None:
        """From what was put aside."""
        memory = self._runs.memory
        for row in self._runs.each(self._rows):
            memory[row] = self._now[row]
        for row in self._clocks:
            memory[row] += (memory[row] > 0).pick(by, 0.0)

    def switch(self, where: Flags) -> Flags:
        """Whether the rules have decided on any change. It is made `where` this holds, in what was put aside."""
        memory, switched = self._runs.memory, Variable(self._runs.code)
        for row in self._runs.each(self._rows):
            differs = abs(self._decided[row] - memory[row]) > abs(memory[row]) * SWITCH
            self._now[row] = (differs & where).pick(self._decided[row], self._now[row])
            switched.set(1.0, where=differs)
        return switched.value > 0
