"""The one runner of many draws, with any solver, in this process or on a dask cluster.

Draws are solved in batches. One that its batch's solver cannot be trusted with is solved again alone, as `Model.run`
would with no solver named. Such draws are the most extreme, so leaving them out would cut off a tail.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from compartmental._base.checks import check_count
from compartmental._base.errors import AccuracyWarning, InputError, ModelError, warn
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._engines.solvers import RK4, Adaptive, Euler
from compartmental._run import underflow
from compartmental._run.automatic import best_attempt, can_adapt
from compartmental._run.job import Job
from compartmental._run.outputs import axes_of
from compartmental._run.parameters import Draws
from compartmental._run.result import Result
from compartmental._run.runner import Attempt, Runner, Solution, Values
from compartmental._run.status import Status, warn_of_failures
from compartmental._run.stochastic import StochasticRunner, stochastic_runner

_PILOT_DRAWS = 8
_VANISHED_CHECKED = 4  # of a batch's draws in which a strain dies out; each check costs many runs
_NOTABLE_ERROR = 0.005  # as a share of an output's peak
_DRAWS_IN_A_TASK = 256  # it is fixed, because results must not depend on the workers


def run_batch(
    job: Job,
    draws: Draws,
    *,
    axes: Mapping[str, Sequence[Any]] | None = None,
    client: Any = None,
    seed: int = 0,
    quiet: bool = False,
) -> Result:
    """Failed runs are NaN, with their status. With `quiet`, it is for the caller to tell of them.

    `axes` labels the draws, in place of their numbers. `seed` is for a stochastic solver.
    """
    check_room(job, draws.count)
    check_count("seed", seed, 0)
    if client is not None and not hasattr(client, "gather"):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
    if job.solver_is_fits and (fault := step_too_long(job, draws)):
        warn(f"the step of the fit's {job.solver} is too long for this run: {fault}", AccuracyWarning)
    method = _method_for(job, draws, seed)
    size = method.batch_size * math.ceil(_DRAWS_IN_A_TASK / method.batch_size)
    firsts = range(0, draws.count, size)
    tasks = [_Task(first, Draws(draws[first : first + size], min(size, draws.count - first))) for first in firsts]
    if client is None:
        parts: Iterable[_Part] = map(method.solve, tasks)
    else:
        parts = client.gather(client.map(method.solve, tasks, key="compartmental-batch", pure=False))

    whole = _Part(_room(job, draws.count), [method.job.solver], [])
    for first, part in zip(firsts, parts, strict=True):
        _place(whole.solution, first, part.solution)
        whole.solvers.extend(part.solvers)
        whole.doubts.extend(part.doubts)
    for doubt in dict.fromkeys(whole.doubts):
        warn(doubt, AccuracyWarning)
    if not quiet:
        warn_of_failures(whole.solution.status)

    axes = axes or {"draw": range(draws.count)}
    shape = tuple(map(len, axes.values()))
    outputs = {name: series.reshape(*shape, *series.shape[1:]) for name, series in whole.solution.outputs.items()}
    solvers = tuple(dict.fromkeys(whole.solvers))
    solver = solvers if job.solver is not None and len(solvers) > 1 else solvers[-1]
    return method.runner().labelled(outputs, solver, status=whole.solution.status.reshape(shape), _leading=axes)


def check_room(job: Job, runs: int) -> None:
    values = runs * sum(map(math.prod, _shapes(job).values()))
    check_size(values, MOST_VALUES, "saved values", "Name the `outputs` to save, or run fewer draws at once.")


def step_too_long(job: Job, draws: Draws) -> str | None:
    """If halving a step of RK4 changes a few of the draws notably, the end of a sentence that says so."""
    if not isinstance(job.solver, RK4) or not job.outputs:
        return None
    half = replace(job.solver, step=min(job.solver.step, job.period.every) / 2)
    errors = dict.fromkeys(job.outputs, 0.0)
    for values in draws.spread(_PILOT_DRAWS):
        rough, fine = (job.runner(solver).solve(values).outputs for solver in (job.solver, half))
        for name in errors:
            peak = np.nanmax(np.abs(fine[name]), initial=0) or 1
            errors[name] = max(errors[name], np.nanmax(np.abs(rough[name] - fine[name]), initial=0) / peak)
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] <= _NOTABLE_ERROR:
        return None
    return f"halving it moves '{worst}' by {errors[worst]:.1%} of its peak. Use a step of {half.step:g} or less."


class _Task(NamedTuple):
    first: int
    draws: Draws


class _Part(NamedTuple):
    solution: Solution
    solvers: list[object]  # of the draws that were solved again
    doubts: list[str]


@dataclass(frozen=True)
class _Method:
    """How all the draws of a job are solved."""

    job: Job
    count: int
    seed: int = 0
    one_by_one: bool = False

    def runner(self) -> Runner | StochasticRunner:
        if self.job.is_stochastic:
            return stochastic_runner(self.job.system, self.job.period, self.job.solver)
        return self.job.runner(self.job.solver)

    @functools.cached_property
    def batch_size(self) -> int:
        return self.runner().batch_size(self.count)

    def solve(self, task: _Task) -> _Part:
        draws, part = task.draws, _Part(_room(self.job, task.draws.count), [], [])
        for first in range(0, draws.count, self.batch_size):
            # The last batch is filled up with repeats, so that it compiles nothing new.
            batch = Draws(draws[np.arange(first, first + self.batch_size).clip(max=draws.count - 1)], self.batch_size)
            doubtful = self._solve_batch(batch, part, first, (task.first + first) // self.batch_size)
            for row in (first + np.flatnonzero(doubtful[: draws.count - first])).tolist():
                self._solve_alone(draws[row], part, row)
        return part

    def _solve_batch(self, batch: Draws, part: _Part, first: int, number: int) -> np.ndarray:
        """Fill in the part, and say which draws must be solved again."""
        runner = self.runner()
        if self.one_by_one:
            return np.ones(batch.count, dtype=bool)
        if isinstance(runner, StochasticRunner):
            solution, doubts = runner.solve_batch(batch, np.random.default_rng([self.seed, number]))
            _place(part.solution, first, solution)
            part.doubts.extend(doubts)
            return np.zeros(batch.count, dtype=bool)
        solution, final, infected = runner.solve_batch(batch.values, batch.count)
        _place(part.solution, first, solution)
        if underflow.MESSAGE not in part.doubts and self._is_any_lost(
            batch, [infected, *solution.outputs.values()], final
        ):
            part.doubts.append(underflow.MESSAGE)
        if isinstance(runner.solver, Euler) or not getattr(runner.solver, "strict", True):
            return np.zeros(batch.count, dtype=bool)  # a difference equation has no finer step
        return ~np.isin(solution.status, [Status.OK, Status.BAD_INPUT])

    def _is_any_lost(self, batch: Draws, by_draw: list[np.ndarray], final: np.ndarray) -> bool:
        system, period = self.job.system, self.job.period
        vanished = np.flatnonzero((final[:, system.spreaders] < underflow.LOST).any(axis=1))
        by_time = (series.swapaxes(0, 1) for series in by_draw)
        return any(map(underflow.returns, by_time)) or any(
            underflow.could_return(system, period, batch[row], final[row]) for row in vanished[:_VANISHED_CHECKED]
        )

    def _solve_alone(self, values: Values, part: _Part, row: int) -> None:
        attempt = _try(self.job, values)
        outputs, status = part.solution
        status[row] = Status.BAD_INPUT if attempt is None else attempt.status
        found: dict[str, Any] = dict.fromkeys(outputs, np.nan)
        if attempt is not None and attempt.status == Status.OK:
            found, _ = attempt.runner.outputs(values, attempt.trajectory.series)
            part.solvers.append(attempt.runner.solver)
            part.doubts.extend(attempt.all_doubts())
        for name, series in found.items():
            outputs[name][row] = series


def _method_for(job: Job, draws: Draws, seed: int) -> _Method:
    """Without a solver they are adaptive. Jumps that only a scan of each draw can find rule out a batch."""
    if job.solver is not None:
        return _Method(job, draws.count, seed)
    if not can_adapt(job):
        return _Method(replace(job, solver=RK4(job.period.every)), draws.count, one_by_one=True)
    return _Method(replace(job, solver=Adaptive()), draws.count, one_by_one=bool(job.timing.unfollowed))


def _try(job: Job, values: Values) -> Attempt | None:
    """None if the values are refused."""
    with contextlib.suppress(ModelError):
        return best_attempt(job, values)
    return None


def _shapes(job: Job) -> dict[str, tuple[int, ...]]:
    return {name: (len(job.period.times), *map(len, axes.values())) for name, axes in axes_of(job.system).items()}


def _room(job: Job, count: int) -> Solution:
    outputs = {name: np.empty((count, *shape)) for name, shape in _shapes(job).items()}
    return Solution(outputs, np.empty(count, dtype=np.int8))


def _place(whole: Solution, first: int, part: Solution) -> None:
    """Rows past the end are left out."""
    rows = slice(first, first + len(part.status))
    kept = len(whole.status[rows])
    whole.status[rows] = part.status[:kept]
    for name, series in whole.outputs.items():
        series[rows] = part.outputs[name][:kept]
