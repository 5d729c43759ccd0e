"""Global sensitivity: the share of an output's variance that each uncertain input explains."""

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.distributions import Distribution
from scipy.stats import qmc

from compartmental._base.checks import check_share
from compartmental._base.columns import column_names, unflatten
from compartmental._base.errors import InputError, SolveError, suggest
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._inference.families import elementwise, quantile
from compartmental._inference.priors import Priors
from compartmental._model import Model, compiler_of
from compartmental._run.automatic import coarsest
from compartmental._run.batch import run_batch
from compartmental._run.job import check_options, plan
from compartmental._run.parameters import parameter_sets, read_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONS = ("start", "end", "every", "solver", "engine", "client")
_RESAMPLES = 500
_RUNS_AT_ONCE = 1024
_PILOT_RUNS = 16

Draws = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """Each array goes by `parameter`, and then by whatever axes the output has. Where it never varies, they are NaN.

    Attributes:
        first_order: The share of variance that each parameter explains alone.
        total: The share in which it takes part, alone or with others.
        first_order_interval, total_interval: Their confidence intervals, along `bound`.
        variance: The output's variance.
        runs: How many runs were made.
    """

    first_order: xr.DataArray
    total: xr.DataArray
    first_order_interval: xr.DataArray
    total_interval: xr.DataArray
    variance: xr.DataArray
    runs: int
    _level: float = 0.95
    _time_unit: str = ""

    def summary(self) -> pd.DataFrame:
        """Both indices with the ends of their intervals, in a row for each parameter and value of the output."""
        columns = {}
        for kind, (index, interval) in self._kinds().items():
            columns[kind] = index.to_series()
            columns |= {f"{kind}_{end}": interval.sel(bound=end).to_series() for end in ("low", "high")}
        return pd.DataFrame(columns)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Bars with intervals, in a panel for each stratum. A series has lines with bands, in two panels for each.

        `ax` is matplotlib axes to draw on, one for each panel.
        """
        from compartmental._sensitivity.plot import plot

        return plot(self._kinds(), str(self.variance.name), self._level, self._time_unit, ax)

    def _kinds(self) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
        return {
            "first_order": (self.first_order, self.first_order_interval),
            "total": (self.total, self.total_interval),
        }

    def __repr__(self) -> str:
        return f"Sobol indices of {self.variance.name}, from {self.runs:,} runs\n{self.summary().round(3)}"


def sobol_indices(
    model: Model | Callable[[Draws], Any],
    output: str | None = None,
    *,
    priors: Mapping[str, Any],
    reduce: Callable[[xr.DataArray], xr.DataArray] | None = None,
    samples: int = 1024,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> SobolIndices:
    """Sobol indices of one output, from `samples` x (uncertain inputs + 2) runs.

    Args:
        model: A model, with `Model.run_many`'s options; or a function from a dict of draws to one value for each.
        priors: Independent numpyro distributions, and fixed values. Each element of an array is an input of its own.
        reduce: What to keep of the output, such as `lambda sick: sick.max("time")`. It must keep the axis `draw`.
        samples: A power of 2.
        level: The level of the intervals. They resample the runs as if independent, which errs on the wide side.
    """
    if not isinstance(samples, numbers.Integral) or samples < 16 or samples & (samples - 1):
        raise InputError(f"samples must be a power of 2 from 16 up, such as 1024, not {samples!r}.")
    check_share("level", level)
    shapes, fixed = _read_priors(priors, model.parameters if isinstance(model, Model) else {})
    names = column_names(shapes)
    rng = np.random.default_rng(seed)
    # The centres of the sequence's cells, so that no quantile is 0.
    quantiles = qmc.Sobol(2 * len(names), bits=30, seed=rng).random(samples) + 2.0**-31
    both = unflatten(np.concatenate(np.hsplit(quantiles, 2)), shapes)
    inputs = np.column_stack([_quantile(name, priors[name], both[name]).reshape(2 * samples, -1) for name in shapes])
    a, b = np.vsplit(inputs, 2)
    pilots = fixed | unflatten(a[:_PILOT_RUNS], shapes)
    run = _runner(model, output, options, pilots)

    def evaluate(columns: np.ndarray) -> xr.DataArray:
        batches = np.vsplit(columns, max(1, samples // _RUNS_AT_ONCE))
        parts = [_reduced(run(fixed | unflatten(batch, shapes)), reduce, len(batch)) for batch in batches]
        check_size(parts[0].size * len(batches) * 8, MOST_VALUES, "values", "Keep less of the output, with `reduce`.")
        return xr.concat(parts, "draw")

    at_a, at_b = evaluate(a), evaluate(b)
    example = at_a.isel(draw=0, drop=True)
    f_a, f_b = (each.to_numpy().reshape(samples, -1) for each in (at_a, at_b))
    # The first row of weights gives the estimate, and the others the bootstrap.
    weights = np.vstack([np.ones(samples), rng.multinomial(samples, np.full(samples, 1 / samples), _RESAMPLES)])
    weights /= samples
    mean = (f_a.mean(axis=0) + f_b.mean(axis=0)) / 2
    f_a, f_b = f_a - mean, f_b - mean
    variance = weights @ (f_a**2 + f_b**2) / 2 - (weights @ (f_a + f_b) / 2) ** 2
    # What varies only by rounding has no indices.
    divisor = np.where(variance > (1e-12 * mean) ** 2, variance, np.nan)
    indices = []
    for column in range(len(names)):
        mixed = evaluate(np.where(np.arange(len(names)) == column, b, a)).to_numpy().reshape(samples, -1)
        change = mixed - mean - f_a
        pair = np.stack([weights @ (f_b * change), weights @ change**2 / 2], axis=1) / divisor[:, None]
        indices.append([pair[0], *np.quantile(pair[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)])
    table = xr.DataArray(
        np.reshape(indices, (len(names), 3, 2, *example.shape)),
        {**example.coords, "parameter": names, "bound": ["estimate", "low", "high"]},
        ("parameter", "bound", "kind", *example.dims),
    ).transpose("kind", "bound", ...)
    first, total = table.sel(bound="estimate", drop=True)
    first_interval, total_interval = table.sel(bound=["low", "high"])
    spread = example.copy(data=variance[0].reshape(example.shape)).rename(output or "output")
    runs = samples * (len(names) + 2)
    time_unit = compiler_of(model).declaration.calendar.unit if isinstance(model, Model) else ""
    return SobolIndices(first, total, first_interval, total_interval, spread, runs, level, time_unit)


def _read_priors(priors: Mapping[str, Any], declared: Mapping[str, tuple[int, ...]]) -> tuple[dict, dict]:
    """The shape of each uncertain parameter, and the value of each fixed one."""
    for name, prior in priors.items() if isinstance(priors, Mapping) else ():
        if declared and name not in declared:
            raise InputError(f"no parameter '{name}'. {suggest(name, declared)}")
        if callable(prior) and not (isinstance(prior, Distribution) and prior.event_shape == ()):
            raise InputError(f"prior for '{name}': Sobol indices need independent inputs, each with a distribution.")
    if isinstance(priors, Mapping) and not any(map(callable, priors.values())):
        raise InputError("Every parameter is fixed, so nothing varies. Give one a distribution, such as Uniform(0, 1).")
    read = Priors(priors, declared)
    return read.shapes, read.fixed


def _quantile(name: str, prior: Any, levels: np.ndarray) -> np.ndarray:
    prior = elementwise(prior)
    try:
        return np.asarray(jax.jit(functools.partial(quantile, prior))(levels))
    except NotImplementedError:
        kind = type(prior).__name__
        raise InputError(f"prior for '{name}': {kind} has no quantiles. Try Uniform, Gamma or LogNormal.") from None


def _runner(model: Any, output: str | None, options: dict[str, Any], pilots: Draws) -> Callable[[Draws], Any]:
    if not isinstance(model, Model):
        if not callable(model) or options:
            raise InputError("sobol_indices takes a Model with its run's options, or a function of draws without any.")
        return model
    if not isinstance(output, str) or "end" not in options:
        raise InputError("Name one output and the end of the run: sobol_indices(model, 'I', priors=..., end=100).")
    compiler, client = compiler_of(model), check_options(options, _OPTIONS).get("client")
    named = plan(compiler, outputs=output, **{name: value for name, value in options.items() if name != "client"})
    if named.is_stochastic:
        raise InputError(
            "Sobol indices need an output that the inputs alone decide, so the solver cannot be stochastic."
        )
    job = replace(named, solver=named.solver or coarsest(named, parameter_sets(compiler.parameters, pilots)))

    def run(draws: Draws) -> xr.DataArray:
        result = run_batch(job, read_draws(compiler.parameters, draws), client=client, quiet=True)
        if named.solver not in (None, result.solver):
            raise SolveError(
                f"some draws are too much for {named.solver}, and its errors in the others would bias the indices. "
                "Narrow the priors, or name no solver."
            )
        return result[output]

    return run


def _reduced(values: Any, reduce: Callable[[xr.DataArray], xr.DataArray] | None, count: int) -> xr.DataArray:
    if not isinstance(values, xr.DataArray):
        values = np.asarray(values, dtype=float)
        values = xr.DataArray(values, dims=["draw", *(f"axis_{i}" for i in range(1, values.ndim))][: values.ndim])
    # Before reducing, because xarray's sums skip NaN.
    if failed := int((~np.isfinite(values.to_numpy())).reshape(*values.shape[:1], -1).any(axis=-1).sum()):
        raise SolveError(
            f"{failed} of {count} runs failed or are not finite, and leaving them out would bias the indices. "
            "Narrow the priors, or use a finer solver."
        )
    values = values if reduce is None else reduce(values)
    if not isinstance(values, xr.DataArray) or values.sizes.get("draw") != count or not np.isfinite(values).all():
        raise InputError("The output must keep a finite value for each draw. Try reduce=lambda x: x.max('time').")
    return values.transpose("draw", ...).astype(float)
