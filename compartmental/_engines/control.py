"""What limits an adaptive solver's steps, on either engine."""

import jax
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.lower import System
from compartmental._compile.timing import Timing, Values
from compartmental._engines.solvers import Adaptive

DIP = 100  # in tolerances: how far below 0 a count or a compartment may be, and stand for 0

# As a share of the latest time. Relative errors never fall in a compartment that is being filled from almost nothing.
_SHORTEST_RELATIVE_STEP = 1e-10


class Control:
    """`most_steps` is the solver's own limit, with the steps that stops and quick changes force upon it."""

    def __init__(self, system: System, times: np.ndarray, solver: Adaptive, timing: Timing) -> None:
        self._people, self._solver, self._timing = system.graph.layout.size, solver, timing
        # No scan can tell what the state will do, so a brief switch is looked for daily.
        unforeseen = system.may_switch or (system.opaque and timing.uses_time_freely)
        self._longest_step = min(system.calendar.day, np.diff(times).max()) if unforeseen else np.inf
        forced_steps = (times[-1] - times[0]) / min(self._longest_step, timing.shortest_step)
        self.most_steps = int(solver.max_steps + forced_steps + len(timing.of_every_run.stops))
        self.latest = float(np.abs(times).max())
        self.shortest_relative_step = _SHORTEST_RELATIVE_STEP * self.latest

    def population(self, initial: Array) -> Array:
        population = _constant(initial[: self._people].sum())
        return namespace(population).where(population > 0, population, 1.0)

    def atol(self, initial: Array) -> Array:
        solver = self._solver
        return solver.rtol * 1e-6 * self.population(initial) if solver.atol is None else solver.atol

    def tidied(self, state: Array) -> Array:
        """A compartment may end up below 0 within the tolerance. By more, the run fails."""
        return namespace(state).where((state < 0) & (np.arange(len(state)) < self._people), 0.0, state)

    def timed(self, parameters: Values) -> tuple[Values, Array, Array]:
        """The values to run, their stops in order, and the longest step. Only plain numbers are scanned for jumps."""
        timing = self._timing
        if namespace(*parameters.values()) is np:
            stops, longest_step = timing.of_run(parameters)
            return parameters, np.array(stops), min(longest_step, self._longest_step)
        parameters = timing.untied(parameters)
        stops, longest_step = timing.known_stops(parameters), timing.longest_step(_constant(parameters))
        stops = namespace(stops).sort(namespace(stops).nan_to_num(stops, nan=np.inf))
        return parameters, stops, namespace(longest_step).minimum(longest_step, self._longest_step)


def _constant(value: Array) -> Array:
    return value if isinstance(value, float) else jax.lax.stop_gradient(value)
