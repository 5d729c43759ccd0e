"""A noisy model's steps, where it has events or switches."""

import jax
import jax.numpy as jnp

from compartmental._compile.system import System
from compartmental._compile.timing import timing_of
from compartmental._engines.control import Control
from compartmental._engines.methods import method_for
from compartmental._engines.trajectory import Health
from compartmental._engines.walker import Course, Walker
from compartmental.filters._lowering import NoisyStep
from compartmental.filters._process import Values
from compartmental.filters._steps import Setting


class Walking:
    def __init__(self, system: System, lowered: NoisyStep, setting: Setting, state: jax.Array, values: Values) -> None:
        control = Control(system, setting.solver, timing_of(lowered.staged.inputs, setting.period))
        self._walker = Walker(system, lowered.staged, lowered.switching, method_for(system, setting.solver), control)  # type: ignore[arg-type]
        own, stops, longest_step = control.timed(values)
        self._course = Course(own, control.stretches(stops, own), control.settings(state, longest_step))

    def settled(self, state: jax.Array, time: float) -> jax.Array:
        return self._walker.begin(state, time, self._course).state

    def step(self, state: jax.Array, noise: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, Health]:
        """The least amount in its health is for the whole step. A state that did not get to the end is NaN."""
        course = self._course._replace(extra=noise)
        walk = self._walker.until(self._walker.begin(state, start, course, settled=False), end, course)
        health = walk.health._replace(least_amount=walk.health.least_amount * (end - start))
        return jnp.where(walk.arrived, walk.state, jnp.nan), health
