"""What predictive checks and forecasts ask of a model, when a particle filter follows it."""

from collections.abc import Mapping, Sequence

import numpy as np

from compartmental._inference.chance import Estimator, in_threads
from compartmental._inference.observed_model import Expected, doubts_about_step
from compartmental._observation.binding import Binding
from compartmental._observation.targets import Target
from compartmental._run.job import Job
from compartmental._run.outputs import axes_of
from compartmental._run.saving import adds_up


class FilteredModel:
    """Each draw has one run. If it `is_given_data`, that is a trajectory of the filter, carried on to the job's end."""

    usual_draws = 64  # for the check that every fit makes

    def __init__(self, estimator: Estimator, job: Job, targets: Sequence[Target], is_given_data: bool) -> None:
        self._estimator, self.job, self._is_given_data = estimator, job, is_given_data
        axes, outputs = axes_of(job.system), job.system.outputs
        self.bindings = {
            each.name: Binding(each, axes, job.period, lambda name: adds_up(outputs[name])) for each in targets
        }

    def with_targets(self, job: Job, targets: Sequence[Target]) -> "FilteredModel":
        return FilteredModel(self._estimator, job, targets, self._is_given_data)

    def warnings(self, posterior: Mapping[str, np.ndarray]) -> tuple[str, ...]:
        return tuple(doubts_about_step(self.job, posterior))

    def expected_in_draws(self, draws: Mapping[str, np.ndarray], seed: int = 0) -> Expected:
        def one(row: int) -> dict[str, np.ndarray]:
            values = self._estimator._own_among({name: each[row] for name, each in draws.items()})
            run = self._estimator._one_run(values, self.job.period, self._is_given_data, seed, row)
            return {name: binding.expected(run[binding.target.output]) for name, binding in self.bindings.items()}

        runs = in_threads(one, range(len(next(iter(draws.values())))))
        by_target = {name: np.array([run[name] for run in runs]) for name in self.bindings}
        solved = np.all([np.isfinite(each).all(axis=1) for each in by_target.values()], axis=0)
        return Expected(by_target, np.zeros(len(runs)), solved)  # type: ignore[arg-type]
