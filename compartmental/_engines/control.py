"""What limits the steps of a solver that can end them at any time, on either engine."""

from typing import Any, NamedTuple

import jax
import numpy as np

from compartmental._base.arrays import Array, Values, namespace
from compartmental._compile.layout import NONE
from compartmental._compile.occasions import occasions_of
from compartmental._compile.system import System
from compartmental._compile.timing import Timing
from compartmental._engines.solvers import Adaptive, Euler, Solver

DIP = 100  # in tolerances: how far below 0 a count or a compartment may be, and stand for 0

# Steps grow and shrink within these limits. The shortest may leave so many tolerances, as it crosses a switch.
SAFETY, LEAST_CHANGE, MOST_CHANGE, FORCED_ERROR = 0.9, 0.1, 10.0, 1e4

# A switch is located to this share of its step, by so many turns of the Illinois method, and then by halving.
LOCATED_TO, TURNS_BY_SECANT, MOST_TURNS = 1e-11, 12, 60
# A step goes at most so many times as far as a falling margin would last, so that a brief crossing is not passed over.
APPROACH, LEAST_APPROACH = 1.2, 1e-3

_FIRST_STEP = 1e-4  # as a share of the period
# As shares of the latest time. Relative errors never fall in a compartment that is being filled from almost nothing.
_SHORTEST_RELATIVE_STEP, _SHORTEST_STEP, _INSIDE = 1e-10, 1e-15, 1e-14


class Settings(NamedTuple):
    """Of one run: numbers, or in a kernel `Real`s. All but the tolerances are lengths of time."""

    rtol: Any
    atol: Any
    first_step: Any
    longest_step: Any
    shortest_step: Any
    shortest_relative_step: Any  # in a shorter one, no compartment is held to `rtol` alone
    inside: Any  # how far inside its stretch a step is evaluated, so that a jump at its end is not seen early


class Stretches(NamedTuple):
    """The times between stops and occasions."""

    edges: Array
    owners: Array  # for each stretch, the schedule that is due at its start, or NONE


def locates(system: System, solver: Solver) -> bool:
    """Whether steps are cut at events and switches. A difference equation reads a plain threshold at its own steps."""
    has_only_thresholds = not system.graph.events and not system.memory.rows
    return system.switching is not None and not (has_only_thresholds and isinstance(solver, Euler))


class Control:
    """`most_steps` is the solver's own limit, with the steps that stops and quick changes force upon it."""

    def __init__(self, system: System, solver: Solver, timing: Timing) -> None:
        self._period = period = timing.period
        self._people, self._timing = system.graph.layout.size, timing
        self.occasions = occasions_of(system.schedules, period)
        self._has_instants, self.adapts = system.switching is not None, isinstance(solver, Adaptive)
        self._tolerances = solver if isinstance(solver, Adaptive) else Adaptive()
        self.fixed_step = 0.0 if isinstance(solver, Adaptive) else min(solver.step, period.every)
        # No scan can tell what the state will do, so a brief switch is looked for daily.
        unforeseen = system.may_switch or (system.opaque and timing.uses_time_freely)
        self._longest_step = min(system.calendar.day, period.every) if unforeseen else np.inf
        forced_steps = period.span / (self.fixed_step or min(self._longest_step, timing.shortest_step))
        if self.fixed_step:
            forced_steps = 2 * forced_steps + period.intervals
        self.most_steps = int(self._tolerances.max_steps + forced_steps + len(timing.of_every_run.stops))
        self.latest = max(abs(period.start), abs(period.end))
        self.shortest_relative_step = _SHORTEST_RELATIVE_STEP * self.latest

    def population(self, initial: Array) -> Array:
        population = _constant(initial[: self._people].sum())
        return namespace(population).where(population > 0, population, 1.0)

    def atol(self, initial: Array) -> Array:
        solver = self._tolerances
        return solver.rtol * 1e-6 * self.population(initial) if solver.atol is None else solver.atol

    def settings(self, initial: Array, longest_step: Array) -> Settings:
        return Settings(
            rtol=self._tolerances.rtol,
            atol=self.atol(initial),
            first_step=_FIRST_STEP * self._period.span,
            longest_step=longest_step,
            shortest_step=_SHORTEST_STEP * self.latest,
            shortest_relative_step=self.shortest_relative_step,
            inside=_INSIDE * self.latest,
        )

    def tidied(self, state: Array) -> Array:
        """A compartment may end up below 0 within the tolerance. By more, the run fails."""
        if not self.adapts:
            return state
        return namespace(state).where((state < 0) & (np.arange(len(state)) < self._people), 0.0, state)

    def timed(self, parameters: Values) -> tuple[Values, Array, Array]:
        """The values to run, their stops in order, and the longest step. Only plain numbers are scanned for jumps."""
        timing = self._timing
        if namespace(*parameters.values()) is np:
            stops, longest_step = timing.of_run(parameters)
            return parameters, np.array(stops), min(longest_step, self._longest_step)
        parameters = timing.untied(parameters)
        stops = timing.known_stops(parameters)
        longest_step = timing.longest_step(_constant(parameters)) if self.adapts else np.inf
        stops = namespace(stops).sort(namespace(stops).nan_to_num(stops, nan=np.inf))
        return parameters, stops, namespace(longest_step).minimum(longest_step, self._longest_step)

    def stretches(self, stops: Array, parameters: Values) -> Stretches:
        start, end, xp = self._period.start, self._period.end, namespace(stops)
        if self._has_instants:
            inner, owners = self.occasions.among(stops, parameters)
        else:
            inner = stops[(stops > start) & (stops < end)] if xp is np else xp.clip(stops, start, end)
            owners = np.full(len(inner), NONE)
        edges = namespace(inner).concatenate([np.array([start]), inner, np.array([end])])
        return Stretches(edges, namespace(owners).concatenate([np.array([NONE]), owners]))


def _constant(value: Array) -> Array:
    return value if isinstance(value, float | np.ndarray) else jax.lax.stop_gradient(value)
