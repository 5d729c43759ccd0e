"""A model in whole people, as a kernel sees it."""

import enum
from dataclasses import dataclass
from functools import cached_property

from compartmental._compile.program import Space, registers
from compartmental._compile.step import Staged
from compartmental._stochastic.moves import Moves

# The last columns of a step's table of inputs.
START, LENGTH, DUE = range(3)
CLOCK = 3  # how many they are


class Fault(enum.IntEnum):
    """Why a run stopped. It is reported with an arc, a value and a time."""

    NONE = 0
    RATE = 1
    EVENT = 2
    TOO_MANY_PEOPLE = 3
    TOO_MANY_MOVES = 4
    ABOVE_BOUND = 5


@dataclass(frozen=True, eq=False)
class Chain:
    """Its state is the people, and then what rules remember."""

    moves: Moves
    events: Moves | None

    @property
    def size(self) -> int:
        return self.moves.size + self.moves.remembered

    @property
    def counters(self) -> int:
        return self.moves.system.counters

    @property
    def step(self) -> Staged:
        return self.moves.staged

    @property
    def sample(self) -> Staged:
        return self.moves.system.sample

    @cached_property
    def is_steady(self) -> bool:
        """Whether, lowered by stretch, its rates change only when somebody moves or a stretch ends."""
        program, time = self.step.program, registers(Space.BY_TIME, 0)
        operands = (each for layer in (*program.layers, *program.results.values()) for each in layer.operands)
        return not self.moves.system.memory.rules and not any((each == time).any() for each in operands)
