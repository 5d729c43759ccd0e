"""A model made ready for one period and one solver."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental._compile.fingerprint import fingerprint
from compartmental._run.batch import run_batch
from compartmental._run.job import Job
from compartmental._run.parameters import is_traced, read_numbers, read_parameters
from compartmental._run.result import Result
from compartmental._run.runner import Runner, Solution


class Simulator:
    """Made by `Model.compile`. New parameter values never compile anything again.

    Attributes:
        times: The output times, in model time.
        dates: The same as dates, or None.
        parameters: The shape of each parameter.
        defaults: The values of those that may be left out.
        axes: For each output, the labels along each of its axes after time.
        solver: The solver.
        engine: "native" or "jax".
        engine_reason: Why that one.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._runner, self._declared = job, job.runner(job.solver), job.compiler.parameters
        self.times, self.dates = job.period.times.copy(), job.period.dates
        self.parameters = {name: each.shape for name, each in self._declared.items()}
        self.defaults = {name: each.default for name, each in self._declared.items() if each.default is not None}
        self.axes, self.solver = self._runner.outputs.axes, self._runner.solver
        self.engine, self.engine_reason = self._runner.engine, self._runner.engine_reason

    def solve(self, parameters: Mapping[str, Any] | None = None, *, after: Result | None = None) -> Solution:
        """One run as a JAX function, to which `jit`, `grad` and `vmap` apply. A failure is a status, not an error.

        Here and below, `after` is a result that ended where this starts, to carry on from.
        """
        values, (job, runner) = read_parameters(self._declared, parameters), self._continuing(after)
        return (runner.solve_traced if is_traced(values) else runner.solve)(values, job.one_ending())

    def run(self, parameters: Mapping[str, Any] | None = None, *, after: Result | None = None) -> Result:
        """One run with labels. A failure raises an error that names its cause."""
        job, runner = self._continuing(after)
        return runner.attempt(read_numbers(self._declared, parameters), job.one_ending()).result()

    def run_many(self, parameters: Any, *, after: Result | None = None) -> Result:
        """As `Model.run_many`."""
        job = self._continuing(after)[0].for_parameters(parameters)
        return run_batch(job, job.read_draws(parameters))

    def index_of(self, moments: Any) -> np.ndarray:
        """The positions among the output times of some times or dates."""
        listed = [moments] if np.ndim(moments) == 0 else moments
        return self._job.period.index_of(listed).reshape(np.shape(moments))

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of the model, its data, the period and the solver. A function in `apply` may count by its name."""
        period, ending = self._job.period, self._job.one_ending()
        more = [period.start] * bool(period.listed) + ([] if ending is None else [ending.state])
        return fingerprint(self._runner.system, self.times, repr(self.solver), self.defaults, *more)

    def _continuing(self, after: Result | None) -> tuple[Job, Runner]:
        if after is None:
            return self._job, self._runner
        job = self._job.continuing(after)
        return job, self._runner if job.period == self._job.period else job.runner(job.solver)

    def __repr__(self) -> str:
        return f"Simulator({self._job.period}, {self.solver}, {self.engine} engine, outputs: {', '.join(self.axes)})"


def job_of(simulator: Simulator) -> Job:
    """For the layers above."""
    return simulator._job


def solve_for_likelihood(simulator: Simulator, parameters: Mapping[str, Any]) -> Solution:
    """As `solve`, without looking for cycles around a start at equilibrium."""
    values, runner = read_parameters(simulator._declared, parameters), simulator._runner
    return (runner.solve_traced if is_traced(values) else runner.solve)(values, simulator._job.one_ending(), False)
