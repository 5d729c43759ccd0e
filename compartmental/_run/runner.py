"""A lowered model joined to one period, solver and engine."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._base.compiling import compiled
from compartmental._base.errors import AccuracyWarning, warn
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._base.period import Period
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.inputs import Feeder
from compartmental._compile.lower import System
from compartmental._compile.program import Space
from compartmental._compile.timing import timing_of
from compartmental._declare.expressions import Moments
from compartmental._engines.choice import choose_engine
from compartmental._engines.grid import Grid, distinct_nodes
from compartmental._engines.native.adaptive import NativeAdaptive
from compartmental._engines.native.engine import NativeEngine
from compartmental._engines.solvers import RK4, Adaptive, Solver
from compartmental._engines.stepping import JaxEngine
from compartmental._engines.trajectory import Run, Trajectory
from compartmental._run import diagnose, underflow
from compartmental._run.continuing import Ending
from compartmental._run.gradients import with_gradients_watched
from compartmental._run.outputs import Outputs, Pasts
from compartmental._run.result import Result
from compartmental._run.status import Status, amounts_in, is_amount, status_of

Values = Mapping[str, Array]

_FEW_RUNS, _MANY_RUNS = 16, 128
MOST_VALUES_AT_ONCE = 4_000_000
_STEPS_RETRACED = 2_000
_TIMES_CHECKED = 64
_BY_RUN = (Space.CONSTANT, Space.BY_TIME_AND_RUN)


class Solution(NamedTuple):
    """One run as plain arrays: each output with time first, and its `Status`."""

    outputs: dict[str, Array]
    status: Array


class Attempt(NamedTuple):
    """One run, which may have failed. `doubts` are warnings for whoever uses it."""

    runner: "Runner"
    parameters: Values
    initial: Array
    trajectory: Trajectory
    status: Array
    doubts: tuple[str, ...] = ()

    def check(self) -> None:
        """A failure raises an error that names its cause."""
        if self.status != Status.OK:
            runner, status = self.runner, Status(int(self.status))
            raise diagnose.explain(runner.system, runner.solver, runner.grid, self.parameters, self.initial, status)

    def all_doubts(self) -> tuple[str, ...]:
        trajectory, system, period = self.trajectory, self.runner.system, self.runner.period
        sank_and_rose = any(underflow.returns(each) for each in (trajectory.series, trajectory.infected))
        is_lost = sank_and_rose or underflow.could_return(system, period, self.parameters, trajectory.final)
        return (*self.doubts, underflow.MESSAGE) if is_lost else self.doubts

    def warn_of_doubts(self) -> None:
        for doubt in self.all_doubts():
            warn(doubt, AccuracyWarning)

    def result(self, before: Pasts | None = None) -> Result:
        self.warn_of_doubts()
        self.check()
        runner = self.runner
        outputs, pasts = runner.outputs(self.parameters, self.trajectory.series, before)
        ending = Ending(runner.system, runner.period.end, self.trajectory.final, pasts)
        return runner.labelled(outputs, runner.solver, _ending=ending)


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

    def labelled(self, outputs: Mapping[str, Array], solver: object, **details: object) -> Result:
        labels = self.outputs.axes, self.period.times, self.period.calendar, tuple(self.system.graph.layout.spans)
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
        if not isinstance(solver, Adaptive):
            size = len(self.grid.lengths) * len(distinct_nodes(solver)) * system.step.inputs.width
            check_size(size, MOST_VALUES, "values of time functions", "Use a longer step, or Adaptive().")
        saved = Moments(self.saved_times)
        self._step = Feeder(system.step.inputs, self._checked_moments())
        self._sample = Feeder(system.sample.inputs, saved)
        self._requirements = Evaluation((condition for condition, _ in system.requirements), saved)
        self._is_valid_by_time = all(
            is_amount(each.fixed[:, list(each.inputs.amounts[Space.BY_TIME])]).all()
            for each in (self._step, self._sample)
        )
        self._integrate = self._make_engine()
        self.solve_traced = jax.jit(self.solve)

    @functools.cached_property
    def grid(self) -> Grid:
        """The steps. An adaptive run that fails is retraced on these."""
        stops = np.array(self.timing.of_every_run.stops + self._stops)
        if isinstance(self.solver, Adaptive):
            return Grid.over(self.period.times, stops, RK4(self.period.span / _STEPS_RETRACED))
        return Grid.over(self.saved_times, stops, self.solver)

    def solve(self, parameters: Values) -> Solution:
        solution, attempt = self._solve(with_gradients_watched(parameters, self.system, self.timing))
        if isinstance(attempt.trajectory.final, np.ndarray):
            attempt.warn_of_doubts()
        return solution

    def attempt(self, parameters: Values, initial: np.ndarray | None = None) -> Attempt:
        """Bad input raises before any solving."""
        start = self.system.start(parameters) if initial is None else initial
        run = Run(start, self._step(parameters), self._sample(parameters))
        # An earlier run may have ended a rounding error below 0.
        people = start if initial is None else np.maximum(start, 0)
        if not self._is_valid(parameters, run):
            self._check_inputs(parameters, people)
        attempt = self._attempt(parameters, run, np.True_)
        if attempt.status != Status.OK and isinstance(self.solver, Adaptive):
            self._check_inputs(parameters, people)  # a rate may be bad only between the moments that were checked
        return attempt

    def batch_size(self, count: int) -> int:
        """Few sizes serve all numbers of draws, so that little is compiled."""
        varying = len(self._step.moments.times) * self._step.inputs.sizes[Space.BY_TIME_AND_RUN]
        per_run = len(self.saved_times) * self.system.width + varying + self.system.size
        if count >= 2 * _MANY_RUNS and per_run * _MANY_RUNS <= MOST_VALUES_AT_ONCE:
            return _MANY_RUNS
        return _FEW_RUNS if per_run <= MOST_VALUES_AT_ONCE else 1

    def solve_batch(self, draws: Values, size: int) -> tuple[Solution, np.ndarray, np.ndarray]:
        """For each draw: the solution, the last state, and the total infected if the solver is adaptive."""
        return jax.tree.map(np.asarray, self._solve_rows(dict(draws), np.arange(size)))

    @functools.cached_property
    def _solve_rows(self) -> Callable[..., tuple[Solution, Array, Array]]:
        return compiled(jax.vmap(self._solve_row))

    def _solve_row(self, parameters: Values, row: Array) -> tuple[Solution, Array, Array]:
        """The row's number gives a batch its size, even in a model without parameters."""
        solution, attempt = self._solve(parameters)
        return solution, attempt.trajectory.final, attempt.trajectory.infected

    def _solve(self, parameters: Values) -> tuple[Solution, Attempt]:
        run = Run(self.system.start(parameters), self._step(parameters), self._sample(parameters))
        attempt = self._attempt(parameters, run, self._is_valid(parameters, run))
        outputs, _ = self.outputs(parameters, attempt.trajectory.series)
        failed = attempt.status != Status.OK
        outputs = {name: namespace(failed, series).where(failed, np.nan, series) for name, series in outputs.items()}
        return Solution(outputs, attempt.status), attempt

    def _make_engine(self) -> Callable[[Run, Values], Trajectory]:
        system, solver = self.system, self.solver
        if isinstance(solver, Adaptive) and self.engine == "native":
            return NativeAdaptive(system, self.saved_times, solver, self.timing, self._sample)
        if isinstance(solver, Adaptive):
            from compartmental._engines.adaptive import AdaptiveEngine  # diffrax is slow to import

            return AdaptiveEngine(system, self.saved_times, solver, self.timing)
        if self.engine == "native":
            return NativeEngine(system, self.grid, self._step.fixed, self._sample.fixed)
        engine = jax.jit(JaxEngine(system.stepped, self.grid))
        return lambda run, parameters: engine(run)

    def _checked_moments(self) -> Moments:
        """At which the rates are checked before a solve. The native adaptive solver watches them at each step too."""
        if not isinstance(self.solver, Adaptive):
            return self.grid.moments()
        if self.engine == "jax":
            return Moments(self.saved_times)
        # At a round time a formula may be 0 / 0, which no step would see.
        places = (np.arange(_TIMES_CHECKED) + 1 / math.e) / _TIMES_CHECKED
        return Moments(self.period.start + self.period.span * places)

    def _check_inputs(self, parameters: Values, initial: np.ndarray) -> None:
        feeders = [self._step, self._sample]
        if isinstance(self.solver, Adaptive):
            stops = np.array(self.timing.of_run(parameters).stops)
            closely = Grid.over(self.grid.boundaries, stops, RK4(self.period.span)).moments().times
            feeders.insert(0, Feeder(self._step.inputs, Moments(closely)))
        diagnose.check_inputs(self.system, feeders, parameters, initial)

    def _is_valid(self, parameters: Values, run: Run) -> Array:
        conditions = [is_amount(run.initial), *(value == value for value in parameters.values())]
        conditions += [holds != 0 for holds in self._requirements(parameters)]
        for feeder, feed in ((self._step, run.step), (self._sample, run.sample)):
            conditions += map(is_amount, amounts_in(feeder.inputs, feed, _BY_RUN).values())
        # One test for all that are traced compiles far quicker than one each.
        traced = [each.ravel() for each in conditions if namespace(each) is jnp]
        known = [each.ravel() for each in conditions if namespace(each) is np]
        valid = np.concatenate([[self._is_valid_by_time], *known]).all()
        return valid & jnp.concatenate(traced).all() if traced else valid

    def _attempt(self, parameters: Values, run: Run, valid: Array) -> Attempt:
        trajectory = self._integrate(run, parameters)
        if self.engine == "jax" and not isinstance(trajectory.final, jax.core.Tracer):
            trajectory = jax.tree.map(np.asarray, trajectory)
        status = status_of(trajectory, self.solver, self.system.graph.layout.size, run.initial, valid)
        return Attempt(self, parameters, run.initial, trajectory, status)
