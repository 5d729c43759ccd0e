"""Taking a filter's runs from one output time to the next in whole people, on the native engine."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from compartmental._base.arrays import Array, namespace
from compartmental._base.errors import ModelError
from compartmental._base.period import Period
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.inputs import Inputs
from compartmental._compile.layout import NONE
from compartmental._compile.occasions import occasions_of
from compartmental._compile.system import System
from compartmental._compile.timing import Timing, timing_of
from compartmental._declare.expressions import Moments
from compartmental._run.status import Status, amounts_in, is_amount
from compartmental._stochastic.moves import Moves, whole
from compartmental._stochastic.native.chain import Fault
from compartmental._stochastic.native.engine import Tables, engine_for
from compartmental._stochastic.native.timetable import Rows
from compartmental._stochastic.solvers import Gillespie, Stochastic, look_ahead_of
from compartmental.filters._process import Values
from compartmental.filters._steps import Setting

_STATUS_OF = {Fault.NONE: Status.OK, Fault.RATE: Status.NEGATIVE, Fault.EVENT: Status.BAD_INPUT}


class Leg(NamedTuple):
    """The rows of an interval, without any whose times depend on parameters; and its inputs, if those are known."""

    edges: Array
    due: Array
    setting: Setting
    fed: tuple[Tables, Array] | None = None  # as `tables` gives them


class WholePeople:
    """A state is the system's, and then its counters."""

    def __init__(self, system: System, solver: Stochastic) -> None:
        self._system, self._solver, self._engine = system, solver, engine_for(system, solver)
        self._chain = self._engine.chain
        self._occasions_move = any(each.uses_parameters for each in system.schedules)
        if self._engine.opaque:
            raise ModelError(
                f"whole people are filtered on the native engine, which cannot run the JAX function "
                f"'{self._engine.opaque[0]}'. Write it with arithmetic and NumPy's functions."
            )

    def timing(self, period: Period) -> Timing:
        return timing_of(self.inputs, period)

    @property
    def inputs(self) -> Inputs:
        return self._system.step.inputs if isinstance(self._solver, Gillespie) else self._chain.step.inputs

    def legs(self, period: Period) -> Leg:
        fixed = () if self._occasions_move else self._system.schedules
        occasions, stops = occasions_of(fixed, period).among(np.zeros(0), {}), self.timing(period).of_every_run.stops
        rows = Rows.over(period.times, np.array(stops), *occasions, getattr(self._solver, "step", np.inf))
        most = np.diff(rows.firsts).max()
        rows = rows.padded(np.full(period.intervals, most))
        edges = rows.edges[rows.firsts[:-1, None] + np.arange(most + 1)]
        return Leg(edges, rows.due.reshape(-1, most), Setting(period, self._solver))

    def first(self, state: jax.Array, normal: jax.Array, time: float, values: Values) -> jax.Array:
        """Rounded as in `run_stochastic`, and with what the rules make of that."""
        size, people = self._chain.size, self._chain.moves.size
        below = jnp.floor(state[:people])
        rounded = below + jnp.diff(whole((state[:people] - below).cumsum(), ndtr(normal)), prepend=0.0)
        memory = state[people:size]
        if rules := self._system.memory.rules:
            moves = Moves(self._system)
            for _ in rules:
                memory = moves.at(values, jnp.asarray(time), rounded, memory).memory
        return jnp.concatenate([rounded, memory, state[size:]])

    def tables(self, leg: Leg, values: Values) -> tuple[Tables, jax.Array]:
        """For one set of values; and whether they are valid."""
        if leg.fed is not None:
            return leg.fed
        edges, due = self._with_moving_times(leg, values)
        return self._tables(edges[:-1], edges[1:], due, values)

    def fed(self, legs: Leg, values: Values) -> tuple[Tables, Array] | None:
        """The tables of all the legs at once, which is quicker, unless parameters move their rows."""
        if self._occasions_move or self.timing(legs.setting.period).moves:
            return None
        tables, is_valid = self._tables(legs.edges[:, :-1].ravel(), legs.edges[:, 1:].ravel(), legs.due.ravel(), values)
        xp, (count, rows) = namespace(is_valid, *tables.values()), legs.due.shape
        by_leg = {
            name: table.reshape(count, rows, table.shape[1]) if table.ndim == 2 else xp.tile(table, (count, 1))
            for name, table in tables.items()
        }
        return by_leg, xp.full(count, is_valid)

    def _tables(self, starts: Array, ends: Array, due: Array, values: Values) -> tuple[Tables, Array]:
        feeders = self._engine.feeders(starts, ends, due)
        amounts = (amounts_in(feeder.inputs, feeder(values)) for feeder in feeders.by_program.values())
        required = Evaluation((condition for condition, _ in self._system.requirements), Moments(starts))(values)
        conditions = [*(is_amount(each) for own in amounts for each in own.values()), *(each != 0 for each in required)]
        return feeders(values), functools.reduce(operator.and_, (each.all() for each in conditions), np.True_)

    def _with_moving_times(self, leg: Leg, values: Values) -> tuple[Array, Array]:
        period, timing = leg.setting.period, self.timing(leg.setting.period)
        moving = timing.known_stops(values)[len(timing.of_every_run.stops) :]
        if not len(moving) and not self._occasions_move:
            return leg.edges, leg.due
        times, owners = occasions_of(self._system.schedules * self._occasions_move, period).among(moving, values)
        start, end = leg.edges[0], leg.edges[-1]
        owners = jnp.where((times >= start) & (times < end), owners, NONE)
        times = jnp.concatenate([jnp.clip(times, start, end), leg.edges[:-1]])
        order = jnp.argsort(times, stable=True)
        return jnp.append(times[order], end), jnp.concatenate([owners, leg.due])[order]

    def advance(self, states: jax.Array, tables: Tables, leg: Leg, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The states, and a `Status` for each. The tables have a leading axis for the runs, or of length 1."""
        size, solver, settings = self._chain.size, self._solver, np.zeros(2)
        if isinstance(solver, Gillespie):
            longest = self.timing(leg.setting.period).of_every_run.longest_step
            settings = np.array(
                [look_ahead_of(solver, self._system.calendar.day, longest)[0], solver.max_events], float
            )
        rows = np.array([0, tables["step_timed"].shape[1]])
        advanced = self._engine(states[:, :size], tables, rows, key.astype(float), settings)
        latches = states[:, size : self._system.size]
        statuses = jnp.array([int(_STATUS_OF.get(fault, Status.INACCURATE)) for fault in Fault])
        later = jnp.hstack([advanced.final[:, :size], latches, advanced.final[:, size:]])
        return later, statuses[advanced.fault[:, 0].astype(int)]
