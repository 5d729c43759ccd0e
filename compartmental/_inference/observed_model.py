"""A model compiled for its targets and limits, with a solver that suits the priors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.compiling import compiled_roughly
from compartmental._base.errors import InputError, SolveError
from compartmental._model import Model, compiler_of
from compartmental._observation.binding import Binding, latest, moments_of, time_positions
from compartmental._observation.limit import Limit, excess
from compartmental._observation.observed import periods_in, spelt
from compartmental._observation.targets import Target
from compartmental._run.automatic import coarsest
from compartmental._run.batch import run_batch, step_too_long
from compartmental._run.compiler import Compiler
from compartmental._run.equilibrium import initial_state
from compartmental._run.job import Job, check_options, plan
from compartmental._run.parameters import Draws, read_draws
from compartmental._run.result import arrays_of, ending_of
from compartmental._run.saving import adds_up, measures_of
from compartmental._run.simulator import Simulator, job_of, solve_for_likelihood
from compartmental._run.status import Status

Values = Mapping[str, Any]

_OPTIONS = ("start", "end", "every", "solver", "engine", "times", "after")
_PILOT_DRAWS, _EQUILIBRIA_CHECKED = 8, 64


class Expected(NamedTuple):
    """The model's value for each observation, by target; and the squared excess over the limits."""

    by_target: dict[str, jax.Array]
    excess: jax.Array
    solved: jax.Array


class ObservedModel:
    usual_draws = 256  # for the check that every fit makes

    def __init__(
        self,
        model: Model | Simulator,
        targets: Sequence[Target],
        limits: Sequence[Limit],
        options: Mapping[str, Any],
        prior_draws: Callable[[int], Values],
    ) -> None:
        self._outputs = tuple(dict.fromkeys([each.output for each in targets] + [each.output for each in limits]))
        if isinstance(model, Model):
            given = {name: value for name, value in check_options(options, _OPTIONS).items() if value is not None}
            if "times" not in given:
                given |= _output_times(compiler_of(model), targets, limits, given)
            job = plan(compiler_of(model), outputs=self._outputs, **given)
            if job.solver is None:
                pilots = list(_own_draws(job, prior_draws(_PILOT_DRAWS)))
                job = replace(job, solver=coarsest(replace(job, engine="auto"), pilots, lenient=True))
            model = Simulator(job)
        elif options:
            raise InputError(
                f"The model is compiled already, so '{min(options)}' cannot be set. Pass the Model itself."
            )
        self.simulator, self.job, self.limits = model, job_of(model), limits
        axes, period = model.axes, self.job.period
        self.bindings = {
            target.name: Binding(target, axes, period, lambda name: adds_up(self.job.system.outputs[name]))
            for target in targets
        }
        self._limit_times = [
            (limit, time_positions(limit.output, np.ravel(limit.at), axes, period, f"limit on '{limit.output}'"))
            for limit in limits
        ]

    def expected(self, values: Values) -> Expected:
        """A JAX function of all the problem's parameters."""
        own = {name: value for name, value in values.items() if name in self.simulator.parameters}
        return self._pick(*solve_for_likelihood(self.simulator, own))

    def with_targets(self, job: Job, targets: Sequence[Target]) -> "ObservedModel":
        return ObservedModel(Simulator(job), targets, (), {}, lambda count: {})

    def expected_in_draws(self, draws: Values, seed: int = 0) -> Expected:
        result = run_batch(replace(self.job, outputs=self._outputs), _own_draws(self.job, draws), quiet=True)
        outputs = dict(arrays_of(result))
        return jax.tree.map(np.asarray, compiled_roughly(jax.vmap(self._pick))(outputs, result.status))

    def warnings(self, posterior: Values) -> tuple[str, ...]:
        """Doubts about the model itself, from solving a few of the draws."""
        draws = _own_draws(self.job, posterior)
        found = self._lacking_equilibria(draws) + doubts_about_step(self.job, posterior)
        runs = [self.simulator.solve(values).outputs for values in draws.spread(_PILOT_DRAWS)]
        for name, binding in self.bindings.items():
            largest = np.fmax.reduce([binding.expected(run[binding.target.output]) for run in runs], axis=0)
            if len(impossible := binding.impossible(largest)):
                found.append(
                    f"The model gives 0 for {len(impossible)} positive observation(s) of '{name}', the first at "
                    f"{spelt(impossible.index[0])}, which distorts the fit. Start the run or the epidemic earlier, or "
                    "leave them out."
                )
        return tuple(found)

    def _lacking_equilibria(self, draws: Draws) -> list[str]:
        if not self.job.compiler.declaration.starts_at_equilibrium or self.job.after is not None:
            return []
        tried, reasons = draws.spread(_EQUILIBRIA_CHECKED), []
        for values in tried:
            try:
                initial_state(self.job.system, self.job.period.start, values, must_exist=True)
            except SolveError as error:
                reasons.append(error)
        if len(reasons) == len(tried):
            raise SolveError(f"The fit would be wrong: {reasons[0]}")
        return [f"The fit is wrong: in {len(reasons)} of {len(tried)} draws, {reason}" for reason in reasons[:1]]

    def _pick(self, outputs: Values, status: jax.Array) -> Expected:
        by_target = {name: each.expected(outputs[each.target.output]) for name, each in self.bindings.items()}
        excesses = [jnp.square(excess(limit, outputs[limit.output][times])).sum() for limit, times in self._limit_times]
        return Expected(by_target, sum(excesses, jnp.zeros(())), status == Status.OK)


def doubts_about_step(job: Job, posterior: Values) -> list[str]:
    fault = step_too_long(job, _own_draws(job, posterior))
    return [f"The solver's step is too long for the posterior: {fault}"] if fault else []


def _output_times(
    compiler: Compiler, targets: Sequence[Target], limits: Sequence[Limit], given: Mapping[str, Any]
) -> dict[str, Any]:
    """The options that say when to save. If periods do not end on the usual times, it is when they do."""
    moments = moments_of(targets, limits)
    usual = {"end": given["end"] if "end" in given else latest(moments)}
    by_periods = [target for target in targets if periods_in(target.observed.index)]
    if "every" in given or not by_periods:
        return usual
    names = [target.output for target in targets if target not in by_periods] + [limit.output for limit in limits]
    outputs = [
        compiler.outputs[name] for name in compiler.output_names([target.output for target in by_periods] + names)
    ]
    others = outputs[len(by_periods) :]
    earlier = ending_of(given["after"]).period if "after" in given else None
    start, calendar = (given.get("start", 0.0), None) if earlier is None else (earlier.end, earlier.calendar)
    period = compiler.period_at(start, [usual["end"]], calendar)
    times = np.array([*map(period.calendar.time_of, moments), period.end])
    units = times - period.start
    are_usual = np.allclose(units, units.round(), rtol=0, atol=1e-9)
    keep_meaning = all(output in measures_of([output]) for output in outputs) and not any(map(adds_up, others))
    if are_usual or not keep_meaning or times.min() < period.start or times.max() > period.end:
        return usual
    return {"end": None, "times": np.unique(times)}


def _own_draws(job: Job, draws: Values) -> Draws:
    declared, count = job.compiler.parameters, len(next(iter(draws.values())))
    return read_draws(declared, {name: values for name, values in draws.items() if name in declared}, count)
