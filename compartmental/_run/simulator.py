"""A model made ready for one period and one solver."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental._compile.fingerprint import fingerprint
from compartmental._run.batch import run_batch
from compartmental._run.job import Job
from compartmental._run.parameters import is_traced, read_draws, read_numbers, read_parameters
from compartmental._run.result import Result
from compartmental._run.runner import Solution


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
        self.times, self.dates = job.period.times, job.period.dates
        self.parameters = {name: each.shape for name, each in self._declared.items()}
        self.defaults = {name: each.default for name, each in self._declared.items() if each.default is not None}
        self.axes, self.solver = self._runner.outputs.axes, self._runner.solver
        self.engine, self.engine_reason = self._runner.engine, self._runner.engine_reason

    def solve(self, parameters: Mapping[str, Any] | None = None) -> Solution:
        """One run as a JAX function, to which `jit`, `grad` and `vmap` apply. A failure is a status, not an error."""
        values = read_parameters(self._declared, parameters)
        return self._runner.solve_traced(values) if is_traced(values) else self._runner.solve(values)

    def run(self, parameters: Mapping[str, Any] | None = None) -> Result:
        """One run with labels. A failure raises an error that names its cause."""
        return self._runner.attempt(read_numbers(self._declared, parameters)).result()

    def run_many(self, parameters: Any) -> Result:
        """As `Model.run_many`."""
        return run_batch(self._job.for_parameters(parameters), read_draws(self._declared, parameters))

    def index_of(self, moments: Any) -> np.ndarray:
        """The positions among the output times of some times or dates."""
        listed = [moments] if np.ndim(moments) == 0 else moments
        return self._job.period.index_of(listed).reshape(np.shape(moments))

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of the model, its data, the period and the solver. A function in `apply` may count by its name."""
        return fingerprint(self._runner.system, self.times, repr(self.solver), self.defaults)

    def __repr__(self) -> str:
        return f"Simulator({self._job.period}, {self.solver}, {self.engine} engine, outputs: {', '.join(self.axes)})"


def job_of(simulator: Simulator) -> Job:
    """For the layers above."""
    return simulator._job
