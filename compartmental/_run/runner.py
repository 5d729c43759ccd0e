"""A lowered model joined to one period, solver and engine."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, Values, namespace
from compartmental._base.compiling import compiled
from compartmental._base.errors import AccuracyWarning, warn
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._base.period import Period
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.inputs import Feeder
from compartmental._compile.program import Space
from compartmental._compile.system import System
from compartmental._compile.timing import timing_of
from compartmental._declare.expressions import Moments
from compartmental._engines.choice import choose_engine
from compartmental._engines.control import locates
from compartmental._engines.grid import Grid, distinct_nodes
from compartmental._engines.native.adaptive import NativeAdaptive
from compartmental._engines.native.engine import NativeEngine
from compartmental._engines.solvers import RK4, Adaptive, Solver
from compartmental._engines.stepping import JaxEngine
from compartmental._engines.trajectory import Run, Trajectory
from compartmental._run import diagnose, underflow
from compartmental._run.continuing import Ending, pasts_of
from compartmental._run.equilibrium import initial_state
from compartmental._run.gradients import warn_if_chattering, with_gradients_watched
from compartmental._run.output_units import units_of
from compartmental._run.outputs import Outputs, warn_of_lead_in
from compartmental._run.result import Result
from compartmental._run.saving import adds_up
from compartmental._run.stability import doubts_about_stability, is_near_limit
from compartmental._run.status import Status, amounts_in, is_amount, status_of

_FEW_RUNS, _MANY_RUNS = 16, 128
MOST_VALUES_AT_ONCE = 4_000_000
_STEPS_RETRACED = 2_000
_TIMES_CHECKED = 64
_BY_RUN = (Space.CONSTANT, Space.BY_TIME_AND_RUN)


class Solution(NamedTuple):
    """One run as plain arrays: each output with time first, and its `Status`."""

    outputs: dict[str, Array]
    status: Array


class SolvedRows(NamedTuple):
    """For each draw of a batch: its solution, and the parts of its trajectory that may raise a doubt."""

    solution: Solution
    final: Array
    infected: Array
    chatters: Array
    fastest_exit: Array


class Attempt(NamedTuple):
    """One run, which may have failed. `doubts` are warnings for whoever uses it."""

    runner: "Runner"
    parameters: Values
    initial: Array
    trajectory: Trajectory
    status: Array
    doubts: tuple[str, ...] = ()
    after: Ending | None = None

    def check(self) -> None:
        """A failure raises an error that names its cause."""
        if self.status != Status.OK:
            runner, status = self.runner, Status(int(self.status))
            raise diagnose.explain(
                runner.system, runner.solver, runner.period, runner.grid, self.parameters, self.initial, status
            )

    def all_doubts(self) -> tuple[str, ...]:
        trajectory, system, period = self.trajectory, self.runner.system, self.runner.period
        sank_and_rose = any(underflow.returns(each) for each in (trajectory.series, trajectory.infected))
        is_lost = sank_and_rose or underflow.could_return(system, period, self.parameters, trajectory.final)
        doubts = self.doubts
        if not doubts and trajectory.chatters:
            doubts = (chatter_message(self.runner.solver),)
        if is_near_limit(self.runner.solver, trajectory.health.fastest_exit):
            runs = [(self.parameters, trajectory.final)]
            doubts += doubts_about_stability(system, self.runner.grid, period.every, runs)
        return (*doubts, underflow.MESSAGE) if is_lost else doubts

    def warn_of_doubts(self) -> None:
        for doubt in self.all_doubts():
            warn(doubt, AccuracyWarning)

    def outputs(self) -> tuple[dict[str, Array], Ending]:
        runner = self.runner
        outputs, pasts = runner.outputs(self.parameters, self.trajectory.series, pasts_of(self.after))
        return outputs, Ending(runner.system, runner.period, self.trajectory.final, pasts)

    def result(self) -> Result:
        self.warn_of_doubts()
        self.check()
        outputs, ending = self.outputs()
        return self.runner.labelled(outputs, self.runner.solver, _ending=ending)


def chatter_message(solver: object) -> str:
    return (
        f"a rate switches back and forth with the state, so {solver} rounds those switches to its steps. Give the "
        "switch an `until` at another level, or reviews, with triggered(...)."
    )


class BaseRunner:
    """What solving by chance and solving equations share."""

    engine: str
    engine_reason: str

    def __init__(self, system: System, period: Period, solver: object) -> None:
        self.system, self.period, self.timing = system, period, timing_of(system.step.inputs, period)
        remedy = "Name the `outputs` to save, or save less often."
        check_size(len(period.times) * system.width, MOST_VALUES, "saved values", remedy)
        self.outputs = Outputs(system, period, solver)
        self.saved_times = self.outputs.saving.times
        check_size(len(self.saved_times) * system.width, MOST_VALUES, "values kept for delays", remedy)

    @functools.cached_property
    def _units(self) -> dict[str, str]:
        return units_of(self.system, None if self.period.is_uneven else self.period.every)

    @functools.cached_property
    def _counts(self) -> frozenset[str]:
        return frozenset(name for name, output in self.system.outputs.items() if adds_up(output))

    def labelled(self, outputs: Mapping[str, Array], solver: object, **details: object) -> Result:
        times = self.period.times.copy()  # the caller may change them
        labels = self.outputs.axes, times, self.period.calendar, tuple(self.system.graph.layout.spans)
        details |= {"_units": self._units, "_counts": self._counts, "_start": self.period.start}
        warn_of_lead_in(self._counts, self.period)
        return Result(outputs, *labels, solver, self.engine, self.engine_reason, **details)  # type: ignore[arg-type]


class Runner(BaseRunner):
    """Its methods take parameters that have been read already.

    Fixed steps end at the stops that every run has, and at any further `stops`.
    """

    def __init__(
        self, system: System, period: Period, solver: Solver, engine: str, stops: tuple[float, ...] = ()
    ) -> None:
        self.engine, self.engine_reason = choose_engine(system, solver, engine)
        super().__init__(system, period, solver)
        self.solver, self._stops = solver, stops
        self._locates = locates(system, solver)
        self._keeps_own_time = self._locates or isinstance(solver, Adaptive)
        if not self._keeps_own_time:
            size = len(self.grid.lengths) * len(distinct_nodes(self.grid.solver)) * system.step.inputs.width
            check_size(size, MOST_VALUES, "values of time functions", "Use a longer step, or Adaptive().")
        saved = Moments(self.saved_times)
        self._step = Feeder(system.step.inputs, self._checked_moments())
        self._sample = Feeder(system.sample.inputs, saved)
        self._requirements = Evaluation((condition for condition, _ in system.requirements), saved)
        self._is_valid_by_time = all(
            is_amount(each.fixed[:, list(each.inputs.amounts[Space.BY_TIME])]).all()
            for each in (self._step, self._sample)
        )
        self._integrate, self._rows_after = self._make_engine(), functools.lru_cache(maxsize=2)(self._solve_rows)
        self.solve_traced = jax.jit(self.solve, static_argnums=(1, 2))

    @functools.cached_property
    def grid(self) -> Grid:
        """The steps. An adaptive run that fails is retraced on these."""
        stops = np.array(self.timing.of_every_run.stops + self._stops)
        if isinstance(self.solver, Adaptive):
            return Grid.over(self.period.with_start, stops, RK4(self.period.span / _STEPS_RETRACED))
        return Grid.over(self.saved_times, stops, self.solver)

    def solve(self, parameters: Values, after: Ending | None = None, seeks_cycles: bool = True) -> Solution:
        """`seeks_cycles` is for a start at equilibrium."""
        watched = with_gradients_watched(parameters, self.system, self.timing, self._locates)
        solution, attempt = self._solve(watched, after, seeks_cycles)
        if isinstance(attempt.trajectory.final, np.ndarray):
            attempt.warn_of_doubts()
        elif self._locates and self.system.may_chatter and not isinstance(self.solver, Adaptive):
            return solution._replace(outputs=dict(warn_if_chattering(attempt.trajectory.chatters, solution.outputs)))
        return solution

    def attempt(self, parameters: Values, after: Ending | None = None) -> Attempt:
        """Bad input raises before any solving."""
        run = self._run(parameters, after)
        if not self._is_valid(parameters, run):
            self._check_inputs(parameters, after)
        attempt = self._attempt(parameters, run, np.True_, after)
        if attempt.status != Status.OK and self._keeps_own_time:
            self._check_inputs(parameters, after)  # a rate may be bad only between the moments that were checked
        return attempt

    def batch_size(self, count: int) -> int:
        """Few sizes serve all numbers of draws, so that little is compiled."""
        varying = len(self._step.moments.times) * self._step.inputs.sizes[Space.BY_TIME_AND_RUN]
        per_run = len(self.saved_times) * self.system.width + varying + self.system.size
        if count >= 2 * _MANY_RUNS and per_run * _MANY_RUNS <= MOST_VALUES_AT_ONCE:
            return _MANY_RUNS
        return _FEW_RUNS if per_run <= MOST_VALUES_AT_ONCE else 1

    def solve_batch(self, draws: Values, size: int, after: Ending | None) -> SolvedRows:
        return jax.tree.map(np.asarray, self._rows_after(after)(dict(draws), np.arange(size)))

    def _solve_rows(self, after: Ending | None) -> Callable[..., SolvedRows]:
        def solve_row(parameters: Values, row: Array) -> SolvedRows:
            """The row's number gives a batch its size, even in a model without parameters."""
            solution, attempt = self._solve(parameters, after)
            trajectory = attempt.trajectory
            fastest_exit = trajectory.health.fastest_exit
            return SolvedRows(solution, trajectory.final, trajectory.infected, trajectory.chatters, fastest_exit)

        return compiled(jax.vmap(solve_row))

    def _run(self, parameters: Values, after: Ending | None, seeks_cycles: bool = True) -> Run:
        if after is None:
            start = initial_state(self.system, self.period.start, parameters, seeks_cycles=seeks_cycles)
        else:
            start = after.state_for(self.system)
        return Run(start, self._step(parameters), self._sample(parameters))

    def _solve(self, parameters: Values, after: Ending | None, seeks_cycles: bool = True) -> tuple[Solution, Attempt]:
        run = self._run(parameters, after, seeks_cycles)
        attempt = self._attempt(parameters, run, self._is_valid(parameters, run), after)
        outputs, _ = attempt.outputs()
        failed = attempt.status != Status.OK
        outputs = {name: namespace(failed, series).where(failed, np.nan, series) for name, series in outputs.items()}
        return Solution(outputs, attempt.status), attempt

    def _make_engine(self) -> Callable[[Run, Values], Trajectory]:
        system, solver = self.system, self.solver
        times, adapts = self.saved_times, isinstance(solver, Adaptive)
        if self._keeps_own_time and self.engine == "native":
            return NativeAdaptive(
                system, times, solver, self.timing, self._sample, () if adapts else self.grid.boundaries
            )
        if self._locates:
            from compartmental._engines.walking import WalkingEngine  # equinox is slow to import

            return WalkingEngine(system, times, solver, self.timing, times if adapts else self.grid.boundaries)
        if isinstance(solver, Adaptive):
            from compartmental._engines.adaptive import AdaptiveEngine  # diffrax is slow to import

            return AdaptiveEngine(system, times, solver, self.timing)
        if self.engine == "native":
            return NativeEngine(system, self.grid, self._step.fixed, self._sample.fixed)
        engine = jax.jit(JaxEngine(system.stepped, self.grid))
        return lambda run, parameters: engine(run)

    def _checked_moments(self) -> Moments:
        """At which the rates are checked before a solve. The native adaptive solver watches them at each step too."""
        if not self._keeps_own_time:
            return self.grid.moments()
        if self.engine == "jax" and not self._locates:
            return Moments(self.saved_times)
        # At a round time a formula may be 0 / 0, which no step would see.
        places = (np.arange(_TIMES_CHECKED) + 1 / math.e) / _TIMES_CHECKED
        return Moments(self.period.start + self.period.span * places)

    def _check_inputs(self, parameters: Values, after: Ending | None) -> None:
        feeders = [self._step, self._sample]
        if self._keeps_own_time:
            stops = np.array(self.timing.of_run(parameters).stops)
            closely = Grid.over(self.grid.boundaries, stops, RK4(self.period.span)).moments().times
            feeders.insert(0, Feeder(self._step.inputs, Moments(closely)))
        diagnose.check_inputs(self.system, feeders, parameters, self.period.start if after is None else None)

    def _is_valid(self, parameters: Values, run: Run) -> Array:
        conditions = [
            is_amount(run.initial[: self.system.graph.layout.size]),
            *(value == value for value in parameters.values()),
        ]
        conditions += [holds != 0 for holds in self._requirements(parameters)]
        for feeder, feed in ((self._step, run.step), (self._sample, run.sample)):
            conditions += map(is_amount, amounts_in(feeder.inputs, feed, _BY_RUN).values())
        # One test for all that are traced compiles far quicker than one each.
        traced = [each.ravel() for each in conditions if namespace(each) is jnp]
        known = [each.ravel() for each in conditions if namespace(each) is np]
        valid = np.concatenate([[self._is_valid_by_time], *known]).all()
        return valid & jnp.concatenate(traced).all() if traced else valid

    def _attempt(self, parameters: Values, run: Run, valid: Array, after: Ending | None) -> Attempt:
        trajectory = self._integrate(run, parameters)
        if self.engine == "jax" and not isinstance(trajectory.final, jax.core.Tracer):
            trajectory = jax.tree.map(np.asarray, trajectory)
        status = status_of(trajectory, self.solver, self.system.graph.layout.size, run.initial, valid)
        return Attempt(self, parameters, run.initial, trajectory, status, after=after)
