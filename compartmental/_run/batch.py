"""The one runner of many draws, with any solver, in this process or on a dask cluster.

Draws are solved in batches. One that its batch's solver cannot be trusted with is solved again alone, as `Model.run`
would with no solver named. Such draws are the most extreme, so leaving them out would cut off a tail.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from compartmental._base.arrays import Values
from compartmental._base.checks import check_count
from compartmental._base.errors import AccuracyWarning, InputError, ModelError, SolveError, warn
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._engines.solvers import RK4, Adaptive, Euler
from compartmental._run import underflow
from compartmental._run.automatic import best_attempt, can_adapt
from compartmental._run.continuing import Ending, Endings
from compartmental._run.job import Job
from compartmental._run.outputs import axes_of
from compartmental._run.parameters import Draws
from compartmental._run.result import Result
from compartmental._run.runner import Attempt, Runner, Solution, chatter_message
from compartmental._run.stability import doubts_about_stability, is_near_limit
from compartmental._run.status import Status, warn_of_failures
from compartmental._stochastic.solvers import TauLeap

if TYPE_CHECKING:
    from compartmental._run.stochastic import StochasticRunner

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
    tasks = _tasks(job, draws, method.batch_size)
    if client is None:
        parts: Iterable[_Part] = map(method.solve, tasks)
    else:
        parts = client.gather(client.map(method.solve, tasks, key="compartmental-batch", pure=False))

    whole = _Part(_room(job, draws.count), [method.job.solver], [], [])
    for task, part in zip(tasks, parts, strict=True):
        _place(whole.solution, task.first, part.solution)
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
    endings = Endings(job.system, job.period, draws.count, functools.partial(_endings, method, tasks))
    status = whole.solution.status.reshape(shape)
    return method.runner().labelled(outputs, solver, status=status, _leading=axes, _ending=endings)


def check_room(job: Job, runs: int) -> None:
    values = runs * sum(map(math.prod, _shapes(job).values()))
    check_size(values, MOST_VALUES, "saved values", "Name the `outputs` to save, or run fewer draws at once.")


def step_too_long(job: Job, draws: Draws) -> str | None:
    """The end of a sentence, if a few of the draws show it: by halving a step of RK4, or by the leaps' own check."""
    if isinstance(job.solver, TauLeap):
        return _leaps_too_long(job, draws)
    if not isinstance(job.solver, RK4) or not job.outputs:
        return None
    half = replace(job.solver, step=min(job.solver.step, job.period.every) / 2)
    errors = dict.fromkeys(job.outputs, 0.0)
    for row in draws.spread_rows(_PILOT_DRAWS):
        values, after = draws[row], _endings_for(job, draws.count)[row]
        rough, fine = (job.runner(solver).solve(values, after).outputs for solver in (job.solver, half))
        for name in errors:
            peak = np.nanmax(np.abs(fine[name]), initial=0) or 1
            errors[name] = max(errors[name], np.nanmax(np.abs(rough[name] - fine[name]), initial=0) / peak)
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] <= _NOTABLE_ERROR:
        return None
    return f"halving it moves '{worst}' by {errors[worst]:.1%} of its peak. Use a step of {half.step:g} or less."


def _leaps_too_long(job: Job, draws: Draws) -> str | None:
    rows = np.resize(draws.spread_rows(_PILOT_DRAWS), _PILOT_DRAWS)
    pilots = Draws(draws[rows], _PILOT_DRAWS)
    try:
        doubts = _Method(job, _PILOT_DRAWS).solve(_Task(0, pilots, [None] * _PILOT_DRAWS)).doubts
    except SolveError:  # which is for the caller's own runs to tell
        return None
    return next(iter(doubts), None)


class _Task(NamedTuple):
    first: int
    draws: Draws
    after: Sequence[Ending | None]  # for each draw


class _Part(NamedTuple):
    solution: Solution
    solvers: list[object]  # of the draws that were solved again
    doubts: list[str]
    endings: list[Ending | None]  # if they are wanted


@dataclass(frozen=True)
class _Method:
    """How all the draws of a job are solved. If it `continues`, each task has its draws' endings."""

    job: Job
    count: int
    seed: int = 0
    one_by_one: bool = False
    has_own_solver: bool = False  # one that was named
    continues: bool = False
    keeps_endings: bool = False

    def runner(self) -> "Runner | StochasticRunner":
        if self.job.is_stochastic:
            from compartmental._run.stochastic import stochastic_runner  # SciPy's sparse arrays are slow to import

            return stochastic_runner(self.job.system, self.job.period, self.job.solver, self.job.engine)
        return self.job.runner(self.job.solver)

    @functools.cached_property
    def batch_size(self) -> int:
        return self.runner().batch_size(self.count)

    def solve(self, task: _Task) -> _Part:
        draws, part = task.draws, _Part(_room(self.job, task.draws.count), [], [], [])
        for first in range(0, draws.count, self.batch_size):
            # The last batch is filled up with repeats, so that it compiles nothing new.
            rows = np.arange(first, first + self.batch_size).clip(max=draws.count - 1)
            batch = _Task(task.first + first, Draws(draws[rows], self.batch_size), [task.after[row] for row in rows])
            doubtful = self._solve_batch(batch, part, first)
            for row in (first + np.flatnonzero(doubtful[: draws.count - first])).tolist():
                self._solve_alone(draws[row], task.after[row], part, row)
        return part

    def _solve_batch(self, task: _Task, part: _Part, first: int) -> np.ndarray:
        """Fill in the part, and say which draws must be solved again."""
        runner, batch = self.runner(), task.draws
        if not isinstance(runner, Runner):
            # Runs that carry on must not repeat the chances of the earlier ones.
            start = np.array([runner.period.start]).view(np.uint32).tolist() if self.continues else []
            random = np.random.default_rng([self.seed, task.first // self.batch_size, *start])
            if self.continues and None in task.after:
                raise ModelError("`after` holds runs that failed.")
            solution, doubts, endings = runner.solve_batch(batch, task.after, random, self.keeps_endings)
            part.endings.extend(endings[: len(part.solution.status) - first])
            _place(part.solution, first, solution)
            part.doubts.extend(doubts)
            return np.zeros(batch.count, dtype=bool)
        if self.one_by_one or self.keeps_endings:
            return np.ones(batch.count, dtype=bool)
        solution, final, infected, chatters, fastest_exit = runner.solve_batch(batch.values, batch.count, task.after[0])
        solved = np.flatnonzero(solution.status == Status.OK)
        if is_near_limit(runner.solver, fastest_exit[solved].max(initial=0)):
            runs = ((batch[row], final[row]) for row in solved if is_near_limit(runner.solver, fastest_exit[row]))
            part.doubts.extend(doubts_about_stability(runner.system, runner.grid, runner.period.every, runs))
        if chatters.any():
            part.doubts.append(chatter_message(runner.solver))
        _place(part.solution, first, solution)
        by_draw = [infected, *solution.outputs.values()]
        if underflow.MESSAGE not in part.doubts and self._is_any_lost(batch, by_draw, final):
            part.doubts.append(underflow.MESSAGE)
        return self._must_retry(solution.status)

    def _must_retry(self, status: np.ndarray) -> np.ndarray:
        solver = self.job.solver
        has_finer = not isinstance(solver, Euler) and getattr(solver, "strict", True)  # a difference equation has none
        return has_finer & ~np.isin(status, [Status.OK, Status.BAD_INPUT])

    def _is_any_lost(self, batch: Draws, by_draw: list[np.ndarray], final: np.ndarray) -> bool:
        system, period = self.job.system, self.job.period
        vanished = np.flatnonzero((final[:, system.spreaders] < underflow.LOST).any(axis=1))
        by_time = (series.swapaxes(0, 1) for series in by_draw)
        return any(map(underflow.returns, by_time)) or any(
            underflow.could_return(system, period, batch[row], final[row]) for row in vanished[:_VANISHED_CHECKED]
        )

    def _solve_alone(self, values: Values, after: Ending | None, part: _Part, row: int) -> None:
        attempt = None if self.continues and after is None else self._try(replace(self.job, after=after), values)
        outputs, status = part.solution
        status[row] = Status.BAD_INPUT if attempt is None else attempt.status
        found: dict[str, Any] = dict.fromkeys(outputs, np.nan)
        ending = None
        if attempt is not None and attempt.status == Status.OK:
            found, ending = attempt.outputs()
            part.solvers.append(attempt.runner.solver)
            part.doubts.extend(attempt.all_doubts())
        for name, series in found.items():
            outputs[name][row] = series
        if self.keeps_endings:
            part.endings.append(ending)

    def _try(self, job: Job, values: Values) -> Attempt | None:
        """None if the values are refused."""
        with contextlib.suppress(ModelError, SolveError):
            if self.has_own_solver and (self.one_by_one or self.keeps_endings):
                attempt = job.attempt(job.solver, values)
                if not self._must_retry(attempt.status):
                    return attempt
            return best_attempt(job, values)
        return None


def _method_for(job: Job, draws: Draws, seed: int) -> _Method:
    """Without a solver they are adaptive.

    Jumps that only a scan of each draw can find rule out a batch, and so does a past for each draw.
    """
    solver, one_by_one = job.solver, job.earlier_draws is not None
    # A few equilibria are found sooner than their search is compiled for a batch.
    one_by_one |= job.compiler.declaration.starts_at_equilibrium and draws.count <= _DRAWS_IN_A_TASK
    if solver is None:
        solver = Adaptive() if can_adapt(job) else RK4(job.period.every)
        one_by_one = one_by_one or bool(job.timing.unfollowed) or not can_adapt(job)
    own = replace(job, solver=solver, after=None)
    return _Method(own, draws.count, seed, one_by_one, job.solver is not None, continues=job.after is not None)


def _tasks(job: Job, draws: Draws, batch_size: int) -> list[_Task]:
    size, after = batch_size * math.ceil(_DRAWS_IN_A_TASK / batch_size), _endings_for(job, draws.count)
    parts = (slice(first, min(first + size, draws.count)) for first in range(0, draws.count, size))
    return [_Task(rows.start, Draws(draws[rows], rows.stop - rows.start), after[rows]) for rows in parts]


def _endings_for(job: Job, count: int) -> list[Ending | None]:
    if not isinstance(job.after, Endings) or job.after.count == 1:
        return [job.one_ending()] * count
    if job.after.count != count:
        raise ModelError(f"`after` holds {job.after.count} draws, so this needs as many, and not {count}.")
    return job.after.by_draw


def _endings(method: _Method, tasks: list[_Task]) -> list[Ending | None]:
    keeping = replace(method, keeps_endings=True)
    return [ending for task in tasks for ending in keeping.solve(task).endings]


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
