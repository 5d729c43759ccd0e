"""Choosing a policy: the values that make an outcome least on average, within bounds and a budget."""

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import optimize
from scipy.stats import qmc

from compartmental._base.checks import check_count
from compartmental._base.columns import flatten, unflatten
from compartmental._base.compiling import compiled
from compartmental._base.errors import FitWarning, InputError, ModelError, SolveError, suggest, warn
from compartmental._declare.expressions import Expression
from compartmental._engines.solvers import Adaptive
from compartmental._experiments.compare import Outcome, check_outcome
from compartmental._experiments.scenarios import Scenarios
from compartmental._inference.derived import function_of
from compartmental._inference.fit import Fit
from compartmental._model import Model
from compartmental._run.job import Job
from compartmental._run.parameters import read_draws
from compartmental._run.simulator import Simulator
from compartmental._run.status import Status

_CANDIDATES, _DESCENTS = 32, 4
_OVERSPENT = 1e-7  # as a share of the range of costs
_NEGLIGIBLE = 1e-9  # as a share of the outcome


class _Box(NamedTuple):
    """The search is over shares of the way from each low bound to the high one."""

    shapes: dict[str, tuple[int, ...]]
    low: np.ndarray
    high: np.ndarray

    def values(self, shares: Any) -> dict[str, Any]:
        return unflatten(self.low + shares * (self.high - self.low), self.shapes)


class _Trial(NamedTuple):
    """Means over the draws, and their gradients by the shares."""

    outcome: float
    outcome_slope: np.ndarray
    cost: float
    cost_slope: np.ndarray


def optimise(
    model: Model | Simulator,
    parameters: Fit | Mapping[str, Any] | None = None,
    *,
    policy: Mapping[str, tuple[Any, Any]],
    minimise: Outcome,
    cost: Outcome | Expression | None = None,
    budget: float | None = None,
    draws: int = 200,
    seed: int = 0,
    **options: Any,
) -> tuple[Model | Simulator, dict[str, Any]]:
    """The scenario `(model, values)` with the least mean outcome, which `compare` and `run_scenarios` take.

    Args:
        parameters: A fit, of which `draws` are used; arrays with a leading draw axis; or one set of values.
        policy: The parameters to choose, each with its `(low, high)` bounds. An array's may be arrays.
        minimise: An outcome as `compare` takes it, written with arithmetic and xarray's own methods.
        cost: An expression of parameters, or another outcome. Its mean may not exceed `budget`. Default: the sum of
            the policy's values.
        seed: For the places where the search starts.
        options: Those of `run_scenarios`, such as `end`.
    """
    check_count("optimise: seed", seed, 0)
    if (cost is not None or budget is not None) and not (isinstance(budget, numbers.Real) and np.isfinite(budget)):
        raise InputError(f"A cost needs a `budget` that is a finite number, not {budget!r}.")
    planned = Scenarios({"policy": (model, {})}, parameters, options)
    job, shared = planned.jobs["policy"], planned.shared_values(draws)
    if job.is_stochastic:
        raise ModelError("optimise follows gradients, which a stochastic solver lacks. Name another, or none.")
    box, count = _box_of(policy, job), planned.count_draws(shared, None) or 1
    if isinstance(parameters, Fit) and not parameters.converged:
        warn(parameters.warnings[0], FitWarning)

    def run_at(shares: np.ndarray) -> Any:
        """As any batch is run, with all its checks."""
        return planned.run("policy", shared | box.values(shares), count, None, 0)

    middle = np.full(len(box.low), 0.5)
    own = {name: value for name, value in shared.items() if name in job.compiler.parameters}
    values = read_draws(job.compiler.parameters, own | box.values(middle), count).values
    trial = _trials(job, box, values, run_at(middle).to_xarray(), minimise, cost)
    best = _search(trial, len(middle), np.inf if budget is None else budget, seed)
    run_at(best)
    return model, {name: value if value.ndim else float(value) for name, value in box.values(best).items()}


def _box_of(policy: Mapping[str, tuple[Any, Any]], job: Job) -> _Box:
    declared, lows, highs = job.compiler.parameters, {}, {}
    if not isinstance(policy, Mapping) or not policy:
        raise InputError("`policy` gives the bounds of each parameter to choose, as in {'coverage': (0, 1)}.")
    for name, bounds in policy.items():
        if name not in declared:
            raise ModelError(f"policy: no parameter '{name}'. {suggest(name, declared)}")
        try:
            lows[name], highs[name] = (np.broadcast_to(np.asarray(end, float), declared[name].shape) for end in bounds)
        except (TypeError, ValueError):
            raise InputError(f"policy: '{name}' needs bounds (low, high): numbers, or arrays of its shape.") from None
        if not np.all(np.isfinite(lows[name] - highs[name]) & (lows[name] <= highs[name])):
            raise InputError(f"policy: the bounds of '{name}' must be finite, with the lower first.")
    shapes = {name: declared[name].shape for name in policy}
    return _Box(shapes, flatten(lows, shapes), flatten(highs, shapes))


def _trials(
    job: Job, box: _Box, draws: Mapping[str, np.ndarray], example: xr.Dataset, outcome: Outcome, cost: Any
) -> Callable[[np.ndarray], _Trial]:
    """Outcomes see the labels of the `example`, around numbers that JAX traces."""
    simulator = Simulator(replace(job, solver=job.solver or Adaptive()))
    for name, function in {"minimise": outcome, "cost": cost}.items():
        if name == "minimise" or not isinstance(function, Expression | None):
            check_outcome(name, function(example.copy(deep=True)) if callable(function) else None)

    def solved(shares: jax.Array) -> tuple[dict[str, Any], jax.Array]:
        policy = box.values(shares)
        solution = jax.vmap(lambda draw: simulator.solve(draw | policy))(dict(draws))
        return dict(solution.outputs), (solution.status == Status.OK).all()

    def mean_of(function: Outcome, shares: jax.Array) -> jax.Array:
        outputs, is_solved = solved(shares)
        try:
            return jnp.where(is_solved, function(example.copy(data=outputs)).data.mean(), jnp.nan)
        except (jax.errors.JAXTypeError, AttributeError) as error:
            raise InputError(
                "An outcome must keep to arithmetic and xarray's sum, max, mean, sel, clip, where and the like, so "
                "that it has a gradient. Work out the rest in the model, with `observe`."
            ) from error

    def spent(shares: jax.Array) -> jax.Array:
        policy = box.values(shares)
        if cost is None:
            return flatten(policy, box.shapes, jnp).sum()
        if not isinstance(cost, Expression):
            return mean_of(cost, shares)
        price = function_of(cost, draws, "cost")
        return jax.vmap(lambda draw: jnp.sum(price(draw | policy)))(dict(draws)).mean()

    of_outcome, of_cost = (compiled(jax.value_and_grad(each)) for each in (functools.partial(mean_of, outcome), spent))

    @functools.cache
    def trial(shares: tuple[float, ...]) -> _Trial:
        found = _Trial(*map(np.array, (*of_outcome(np.array(shares)), *of_cost(np.array(shares)))))  # type: ignore[arg-type]
        if not all(np.isfinite(each).all() for each in found):
            where = {name: value.tolist() for name, value in box.values(np.array(shares)).items()}
            raise SolveError(f"With {where}, a run fails or the outcome has no gradient. Narrow the policy's bounds.")
        return found

    return lambda shares: trial(tuple(np.clip(shares, 0, 1)))


def _search(trial: Callable[[np.ndarray], _Trial], size: int, budget: float, seed: int) -> np.ndarray:
    """Descents from the best of many starts, since an outcome such as a peak may have several troughs."""
    starts = qmc.LatinHypercube(size, seed=seed).random(_CANDIDATES)
    outcomes, costs = (np.array([getattr(trial(each), kind) for each in starts]) for kind in ("outcome", "cost"))
    if np.ptp(outcomes) <= _NEGLIGIBLE * np.abs(outcomes).max():
        raise InputError("The outcome is the same for every policy tried. Check that the policy acts before the `end`.")
    for kind, values in {"outcome": outcomes, "cost": costs}.items():
        if np.ptp(values) and not any(getattr(trial(each), f"{kind}_slope").any() for each in starts):
            raise InputError(
                f"The {kind} changes only in steps, as a count of days does, so it has no gradient to follow. Use one "
                "that is continuous, such as the people over a capacity: (run['I'] - 5000).clip(min=0).sum('time')."
            )
    outcome_scale, cost_scale = np.ptp(outcomes), np.ptp(costs) or 1.0
    within_budget = {
        "type": "ineq",
        "fun": lambda shares: (budget - trial(shares).cost) / cost_scale,
        "jac": lambda shares: -trial(shares).cost_slope / cost_scale,
    }
    ranked = np.lexsort([outcomes, np.maximum(costs - budget, 0)])
    ends = [
        optimize.minimize(
            lambda shares: trial(shares).outcome / outcome_scale,
            start,
            jac=lambda shares: trial(shares).outcome_slope / outcome_scale,
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=[within_budget] if np.isfinite(budget) else [],
            options={"ftol": 1e-10, "maxiter": 100 + 10 * size},
        ).x.clip(0, 1)
        for start in starts[ranked[:_DESCENTS]]
    ]
    affordable = [shares for shares in (*ends, *starts) if trial(shares).cost <= budget + _OVERSPENT * cost_scale]
    if not affordable:
        cheapest = min(float(trial(shares).cost) for shares in ends)
        raise InputError(
            f"No policy within the bounds keeps to the budget of {budget:g}. The cheapest found costs {cheapest:g}."
        )
    return min(affordable, key=lambda shares: trial(shares).outcome)
