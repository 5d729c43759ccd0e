"""The JAX engine for a model with events or switches, with any solver. Its steps end on the saved times."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._compile.inputs import Feed
from compartmental._compile.system import System
from compartmental._compile.timing import Timing
from compartmental._engines.control import DIP, Control, Stretches
from compartmental._engines.methods import method_for
from compartmental._engines.solvers import Solver
from compartmental._engines.trajectory import Run, Trajectory
from compartmental._engines.vectorised import Vectorised
from compartmental._engines.walker import Course, Walk, Walker


class WalkingEngine:
    """`goals` are the ends of the steps of a fixed step, and otherwise the saved times."""

    def __init__(self, system: System, times: np.ndarray, solver: Solver, timing: Timing, goals: np.ndarray) -> None:
        self._system, self._times, self._control = system, times, Control(system, solver, timing)
        self._walker = Walker(system, system.latched, system.switching, method_for(system, solver), self._control)  # type: ignore[arg-type]
        self._sample, self._compiled = Vectorised(system.sample.program), jax.jit(self._solve)
        # Shorter intervals repeat their last goal.
        ends = np.searchsorted(goals, times)
        self._goals = goals[np.minimum(ends[:-1, None] + 1 + np.arange(np.diff(ends).max()), ends[1:, None])]

    def __call__(self, run: Run, parameters: Mapping[str, Array]) -> Trajectory:
        parameters, stops, longest_step = self._control.timed(parameters)
        edges, owners = self._control.stretches(stops, parameters)
        if isinstance(edges, np.ndarray):
            # Each number of stretches is compiled anew, and plain numbers can give any.
            spare = 2 ** len(edges).bit_length() - len(edges)
            edges, owners = np.pad(edges, (0, spare), "edge"), np.pad(owners, (0, spare), "edge")
        return self._compiled(run, dict(parameters), Stretches(edges, owners), longest_step)

    def _solve(self, run: Run, parameters: Mapping[str, Array], stretches: Stretches, longest: Array) -> Trajectory:
        system, control, walker = self._system, self._control, self._walker
        course = Course(parameters, stretches, control.settings(run.initial, longest))
        feed, kept = Feed(*map(jnp.asarray, run.sample)), np.arange(system.size + system.counters) < system.size

        def record(state: Array, output: Array) -> Array:
            counts, sampled = state[system.size :], self._sample(control.tidied(state), feed.at(output))["sampled"]
            counts = jnp.where((counts < 0) & (counts > -DIP * course.settings.atol), 0.0, counts)
            return jnp.concatenate([counts, sampled, state[system.spreaders].sum(keepdims=True)])

        @jax.checkpoint
        def advance(walk: Walk, goal: Array) -> tuple[Walk, Array]:
            walk = walker.until(walk, goal, course)
            return walk, walk.arrived

        def interval(walk: Walk, given: tuple[Array, Array]) -> tuple[Walk, tuple[Array, Array]]:
            walk, arrived = jax.lax.scan(advance, walk, given[0])
            return walk._replace(state=walk.state * kept), (record(walk.state, given[1]), arrived.all())

        first = walker.begin(jnp.pad(run.initial, (0, system.counters)), self._times[0], course)
        intervals = self._goals, np.arange(1, len(self._times))
        last, (series, arrived) = jax.lax.scan(interval, jax.tree.map(jnp.asarray, first), intervals)
        series, health = jnp.concatenate([record(first.state, 0)[None], series]), last.health
        health = health._replace(
            least_amount=health.least_amount * (control.fixed_step or self._times[1] - self._times[0]),
            least_people=jnp.where(health.least_people > -DIP * course.settings.atol, 0.0, health.least_people),
        )
        final = control.tidied(last.state)[: system.size]
        return Trajectory(series[:, :-1], final, health, arrived.all(), last.chatters, infected=series[:, -1])
