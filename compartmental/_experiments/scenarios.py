"""Several versions of a model, run side by side."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from compartmental._base.calendar import TimeLike
from compartmental._base.errors import ModelError, SolveError, suggest
from compartmental._declare.checks import as_name
from compartmental._model import Model, compiler_of
from compartmental._run.automatic import run_once
from compartmental._run.batch import check_room, run_batch
from compartmental._run.job import AnySolver, Job, Names, check_options, plan
from compartmental._run.parameters import (
    Fitted,
    by_name,
    check_fit_is_used,
    counts_of_draws,
    read_draws,
    scenario_values,
    split_scenario,
)
from compartmental._run.result import Result, side_by_side
from compartmental._run.simulator import Simulator, job_of
from compartmental._run.status import warn_of_failures

if TYPE_CHECKING:
    from distributed import Client

Scenario: TypeAlias = Model | Simulator | tuple[Model | Simulator, Mapping[str, Any]]


def run_scenarios(
    scenarios: Mapping[str, Scenario],
    parameters: Mapping[str, Any] | Fitted | None = None,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    every: float = 1,
    outputs: Names = None,
    solver: AnySolver = None,
    draws: int | None = None,
    seed: int | None = None,
    client: "Client | None" = None,
    times: Iterable[TimeLike] | None = None,
    after: Result | None = None,
) -> Result:
    """Run each scenario with the same parameters. The result has a scenario axis, and then any draws.

    Args:
        scenarios: By name: a model or a simulator, or `(model, {parameter: value})` for values of its own.
        parameters: One set of values, draws along a leading axis, or a `Fit`, which brings its start, end and solver.
            Each scenario takes those that it has.
        outputs: Default: those that all scenarios have.
        draws: How many to take of a fit, or how many runs a stochastic solver makes with its `seed`.
        client: A dask client, to share the draws among its workers.
    """
    is_default = isinstance(every, int | float) and every == 1  # it may also be an expression, such as days(7)
    options = {"start": start, "end": end, "every": None if is_default else every, "outputs": outputs, "solver": solver}
    planned = Scenarios(scenarios, parameters, {**options, "times": times, "after": after}, in_common=True)
    is_fit = isinstance(parameters, Fitted)
    if not planned.is_stochastic and (seed is not None or (draws is not None and not is_fit)):
        raise ModelError("`draws` and `seed` are for a stochastic solver: give one, such as solver=Gillespie().")
    shared = planned.shared_values(draws)
    count = planned.count_draws(shared, draws)
    if count is not None:
        check_room(next(iter(planned.jobs.values())), count * len(planned.jobs))
    result = side_by_side({name: planned.run(name, shared, count, client, seed or 0) for name in planned.jobs})
    warn_of_failures(result.status)
    return result


class Scenarios:
    """Jobs over one period, each with any values of its own. Options that are None were left out.

    With `in_common`, models save by default only the outputs that all of them have.
    """

    def __init__(
        self, scenarios: Mapping[str, Scenario], parameters: Any, options: Mapping[str, Any], in_common: bool = False
    ) -> None:
        if not isinstance(scenarios, Mapping) or not scenarios:
            raise ModelError(
                "scenarios are given by name, as in {'baseline': model, 'closed': model.intervene(closure)}."
            )
        self._parameters = parameters
        options = {name: value for name, value in check_options(options).items() if value is not None}
        self.jobs: dict[str, Job] = {}
        self.own: dict[str, Mapping[str, Any]] = {}
        for name, scenario in scenarios.items():
            with _blaming(as_name(name, "scenario")):
                self.jobs[name], self.own[name] = _read(scenario, parameters, options)
        self._check_periods()
        self.is_stochastic = any(job.is_stochastic for job in self.jobs.values())
        if in_common:
            self._keep_common_outputs()

    def shared_values(self, draws: int | None) -> dict[str, Any]:
        """`draws` is the number to take of a fit."""
        used = dict.fromkeys(name for job in self.jobs.values() for name in job.compiler.parameters)
        if isinstance(self._parameters, Fitted):
            check_fit_is_used(self._parameters, used, "No scenario")
            return self._parameters.draws(next(iter(self.jobs.values())).earlier_draws or draws)
        values = by_name(self._parameters)
        if unused := [name for name in values if name not in used]:
            raise ModelError(f"No scenario uses '{unused[0]}'. {suggest(unused[0], used, 'The set of scenarios')}")
        return values

    def count_draws(self, shared: Mapping[str, Any], default: int | None) -> int | None:
        """None if each scenario is one deterministic run."""
        counts = {
            count
            for name, job in self.jobs.items()
            for count in counts_of_draws(job.compiler.parameters, {**shared, **self.own[name]}).values()
        }
        counts |= {job.earlier_draws for job in self.jobs.values() if job.earlier_draws}
        if isinstance(self._parameters, Fitted):
            counts.add(len(next(iter(shared.values()))))
        elif self.is_stochastic and (default is not None or not counts):
            counts.add(1 if default is None else default)
        if len(counts) > 1:
            raise ModelError(
                f"every scenario needs the same number of draws; found {', '.join(map(str, sorted(counts)))}."
            )
        return min(counts, default=None)

    def run(self, name: str, shared: Mapping[str, Any], count: int | None, client: Any, seed: int) -> Result:
        """It is for the caller to tell of failed draws."""
        job = self.jobs[name]
        declared = job.compiler.parameters
        values = scenario_values(declared, shared, self.own[name])
        with _blaming(name):
            if count is None:
                return run_once(job, values)
            return run_batch(job, read_draws(declared, values, count), client=client, seed=seed, quiet=True)

    def _check_periods(self) -> None:
        (first, period), *others = ((name, job.period) for name, job in self.jobs.items())
        for name, other in others:
            own, theirs = (each.times if each.dates is None else each.dates for each in (period, other))
            if not other.calendar.is_like(period.calendar) or not np.array_equal(own, theirs):
                raise ModelError(
                    f"scenarios '{first}' and '{name}' must have the same start, end and output times, and the same "
                    "unit of time and origin."
                )

    def _keep_common_outputs(self) -> None:
        first, *others = (job.outputs for job in self.jobs.values())
        common = tuple(name for name in first if all(name in outputs for outputs in others))
        if not common:
            raise ModelError("the scenarios have no output in common. Give each the same ones with `observe`.")
        self.jobs = {name: replace(job, outputs=common) for name, job in self.jobs.items()}


def _read(scenario: Any, parameters: Any, options: Mapping[str, Any]) -> tuple[Job, Mapping[str, Any]]:
    match split_scenario(scenario):
        case (Model() as model, own):
            return plan(compiler_of(model), parameters, **options), own
        case (Simulator() as simulator, own):
            if options:
                raise ModelError(f"it is compiled already, so `{next(iter(options))}` cannot be set. Pass the Model.")
            return job_of(simulator).for_parameters(parameters), own
    raise ModelError(
        f"it must be a model, with an `end` to run to, or a simulator, not {scenario!r}. With values of its own, it "
        "must be a model or simulator and a dict: (model, {parameter: value})."
    )


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (ModelError, SolveError) as error:
        error.args = (f"scenario '{name}': {error}",)
        raise
