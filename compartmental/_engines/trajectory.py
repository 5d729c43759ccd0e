"""What goes into an engine, and what comes out."""

from typing import NamedTuple

import numpy as np

from compartmental._base.arrays import Array
from compartmental._compile.inputs import Feed

# Below this, floats run out, and a number of people cannot be followed.
VANISHED = 1e-290


class Health(NamedTuple):
    """The extremes over a solve."""

    fastest_exit: Array  # step x rate out of a compartment
    least_amount: Array  # step x an amount that depends on the state
    least_people: Array


class Trajectory(NamedTuple):
    series: Array  # (saved times, columns): the counters, then the sampled values
    final: Array  # the last state
    health: Health
    finished: Array = np.True_  # whether the solver got to the end
    chatters: Array = np.False_  # whether a fixed step gave up locating a switch that goes back and forth
    infected: Array = np.zeros(0)  # from an adaptive solver: the spreaders' total at each saved time


class Run(NamedTuple):
    initial: Array
    step: Feed
    sample: Feed

    @property
    def feeds(self) -> tuple[Array, ...]:
        """The inputs that can differ between runs."""
        return self.step.constants, self.step.varying, self.sample.constants, self.sample.varying
