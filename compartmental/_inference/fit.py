"""The outcome of a calibration: draws, and the reasons to trust them or not."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from compartmental._base.arviz import import_arviz
from compartmental._base.calendar import TimeLike
from compartmental._base.checks import check_count
from compartmental._base.columns import column_names, flatten
from compartmental._base.errors import FitWarning, InputError, suggest, warn
from compartmental._inference import fit_file, pointwise
from compartmental._inference.derived import derived_draws
from compartmental._inference.forecast import Forecast, forecast
from compartmental._inference.mode import Mode, doubt_about_shares, rival_warning, rivals_among
from compartmental._inference.predictive import Predictive, chosen, predict
from compartmental._inference.problem import Problem, posterior_of
from compartmental._run.parameters import Fitted
from compartmental._sampling.diagnostics import STANDARD, Mixing, quantile_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED = {"trace": 12, "pairs": 6, "priors": 12}  # unless they are named
_PRIOR_DRAWS = 8192
_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Fitted):
    """Made by `calibrate`. `posterior` holds the free parameters by chain and draw; read `warnings` first.

    `run_options` says how its model was run. Whatever runs its draws takes the start and the solver from there.
    The three `required` figures are the standard that it is held to. Their defaults are those of format 1.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    fixed: dict[str, Any]
    settings: dict[str, Any]
    required_ess: int
    modes: tuple[Mode, ...]
    searches: int
    evaluations: int
    failed_solves: int
    at_bounds: dict[str, float]
    model_warnings: tuple[str, ...] = ()
    problem: Problem | None = None
    run_options: dict[str, Any] | None = None
    required_rhat: float = 1.05
    required_tail_ess: int = 0
    advice: str = "Allow a longer run."
    derived: xr.Dataset = field(default_factory=xr.Dataset)
    _saved_points: pointwise.Groups = field(default_factory=dict)

    @cached_property
    def _columns(self) -> tuple[list[str], np.ndarray]:
        return _columns_of(self.posterior)

    @property
    def _with_derived(self) -> xr.Dataset:
        return self.posterior.assign(self.derived.data_vars)

    @cached_property
    def _mixing(self) -> Mixing:
        return Mixing.of(self._columns[1])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        names, draws = _columns_of(self._with_derived)
        mixing = Mixing.of(draws) if self.derived else self._mixing
        errors = quantile_errors(draws, list(_QUANTILES.values()))
        named_errors = {f"{name}_error": error for name, error in zip(_QUANTILES, errors, strict=True)}
        table = _described(_pooled(names, draws)).assign(**mixing._asdict(), **named_errors)
        is_constant = (np.ptp(draws, axis=(0, 1)) == 0) & ~table.index.isin(self._columns[0])
        table.loc[is_constant, list(Mixing._fields)] = np.nan
        return table

    @property
    def _mode_of_draws(self) -> np.ndarray:
        return self.sample_stats["mode"].to_numpy().ravel()

    def summary(self, *, by_mode: bool = False) -> pd.DataFrame:
        """A row for each element of each parameter: mean, sd, q2.5, q50, q97.5, rhat, ess and tail_ess.

        Each quantile's Monte Carlo standard error follows, as in q50_error. `by_mode` gives the first five columns
        within each mode that has draws. Derived quantities come last.
        """
        if not by_mode:
            return self._summary.copy()
        if not self.modes:
            raise InputError("This fit has no modes, because only the default sampler tells them apart.")
        pooled = _pooled(*_columns_of(self._with_derived))
        tables = {mode: _described(draws) for mode, draws in pooled.groupby(self._mode_of_draws)}
        return pd.concat(tables, names=["mode", "parameter"])

    def derive(self, **quantities: Any) -> "Fit":
        """The same fit with more quantities in `derived`, which its summary, plots and file then include.

        Each is an expression of parameters, a function that takes parameters by name, or an array with a value for
        each of `draws()`, as in `fit.derive(R0=cm.r0(model, fit))`.
        """
        chains, length, draws = self.posterior.sizes["chain"], self.posterior.sizes["draw"], self.draws()
        found = {name: derived_draws(name, quantity, draws) for name, quantity in quantities.items()}
        by_chain = {name: values.reshape(chains, length, *values.shape[1:]) for name, values in found.items()}
        earlier = {str(name): values.to_numpy() for name, values in self.derived.items()}
        return replace(self, derived=by_chain_and_draw(earlier | by_chain, chains, length))

    def plot(self, *names: str, kind: str = "trace", ax: Any = None) -> "Figure":
        """Some parameters, elements such as "rate[0]", or derived quantities. `ax` takes axes for the panels.

        `kind` is "trace" for the chains, "pairs" for each against each, or "priors" for prior against posterior.
        Without `names` it shows 12 at most, or 6 as pairs: traces with the worst R-hat, and else single numbers first.
        """
        from compartmental._inference import fit_plots

        if kind not in _MOST_PLOTTED:
            raise InputError(f"No kind of plot {kind!r}. {suggest(kind, _MOST_PLOTTED, 'A fit')}")
        columns = self._plotted(names or self._first_plotted(kind))
        if kind == "trace":
            return fit_plots.trace(columns, ax)
        if kind == "pairs":
            diverged = self.sample_stats.get("diverging", np.zeros(self._count, dtype=bool))
            return fit_plots.pairs(columns, np.ravel(diverged), ax)
        problem = self._own_problem()
        priors = flatten(problem.prior_draws(_PRIOR_DRAWS), problem.parameters)
        return fit_plots.against_priors(columns, dict(zip(column_names(problem.parameters), priors.T, strict=True)), ax)

    def _first_plotted(self, kind: str) -> list[str]:
        rhat = self._summary["rhat"]
        ranked = rhat.sort_values(ascending=False).index if kind == "trace" else sorted(rhat.index, key=_is_in_array)
        return [element for element in rhat.index if element in ranked[: _MOST_PLOTTED[kind]]]

    def _plotted(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        elements, draws = _columns_of(self._with_derived)
        shown = []
        for name in names:
            if not (own := [each for each in elements if each == name or each.startswith(f"{name}[")]):
                raise InputError(f"No parameter {name!r}. {suggest(name, self._with_derived, 'The fit')}")
            shown += own
        return {element: draws[..., elements.index(element)] for element in shown}

    @property
    def max_rhat(self) -> float:
        """The worst rank-normalised split R-hat."""
        return self._mixing.worst().rhat

    @property
    def min_ess(self) -> float:
        """The least bulk effective sample size."""
        return self._mixing.worst().ess

    @property
    def min_tail_ess(self) -> float:
        """The least effective sample size for the 5% and 95% quantiles."""
        return self._mixing.worst().tail_ess

    @property
    def converged(self) -> bool:
        """Whether the chains have mixed, and their draws are shared among the modes as the masses call for.

        Every parameter needs an R-hat of at most 1.01, and a bulk and a tail ESS of 400; with `quick`, 1.05 and 100.
        """
        return not self._shortfalls()

    def _shortfalls(self) -> list[str]:
        names, (rhat, ess, tail_ess), found = self._columns[0], self._mixing, []
        if self.max_rhat > self.required_rhat:
            worst = f"{self.max_rhat:.3f} for {names[rhat.argmax()]}"
            found.append(f"R-hat is {worst} and must be at most {self.required_rhat}")
        for kind, sizes, required in (("bulk", ess, self.required_ess), ("tail", tail_ess, self.required_tail_ess)):
            if sizes.min() < required:
                least = f"{int(sizes.min())} for {names[sizes.argmin()]}"
                found.append(f"the {kind} ESS is {least} and must be at least {required}")
        if doubt := doubt_about_shares(self.modes, self.required_ess):
            found.append(doubt)
        return found

    @property
    def divergences(self) -> int:
        """The number of kept draws whose Hamiltonian path broke down."""
        return int(self.sample_stats["diverging"].sum()) if "diverging" in self.sample_stats else 0

    @property
    def warnings(self) -> list[str]:
        """What casts doubt on the draws, in sentences, the gravest first."""
        found = []
        if shortfalls := self._shortfalls():
            found.append(f"Not converged: {'; '.join(shortfalls)}. Do not rely on these draws. {self.advice}")
        found += self.model_warnings
        if rivals_among(self.modes):
            found.append(rival_warning(self.modes, _pooled(*self._columns), self._mode_of_draws))
        if self.modes and self.modes[0].searches == 1:
            found.append(f"Only 1 of {self.searches} searches found the best mode, so a better one may exist.")
        if self.divergences:
            found.append(
                f"{self.divergences} of {self._count:,} draws diverged. The chains may under-explore a region where "
                "the posterior bends or falls sharply."
            )
        # A Hamiltonian path that meets a failed solve diverges. With none, the failures were all before the kept draws.
        if self.failed_solves and (self.divergences or "diverging" not in self.sample_stats):
            found.append(f"{self.failed_solves:,} of {self.evaluations:,} evaluations failed and were rejected.")
        if self.at_bounds:
            pressed = ", ".join(f"{name} (at {bound:g})" for name, bound in self.at_bounds.items())
            found.append(f"Pressed against a bound of the prior, which therefore shapes the answer: {pressed}.")
        return found

    @property
    def _count(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def diagnostics(self) -> dict[str, Any]:
        """The verdict and its grounds as plain values, ready for JSON. An infinite R-hat becomes None."""
        return {
            "converged": self.converged,
            "max_rhat": self.max_rhat if np.isfinite(self.max_rhat) else None,
            "min_ess": self.min_ess,
            "min_tail_ess": self.min_tail_ess,
            "required_rhat": self.required_rhat,
            "required_ess": self.required_ess,
            "required_tail_ess": self.required_tail_ess,
            "divergences": self.divergences,
            "evaluations": self.evaluations,
            "failed_solves": self.failed_solves,
            "searches": self.searches,
            "modes": [asdict(mode) for mode in self.modes],
            "at_bounds": self.at_bounds,
            "warnings": self.warnings,
        }

    def draws(self, count: int | None = None, *, model: Any = None) -> dict[str, np.ndarray]:
        """Every parameter, fixed ones too, with a leading draw axis: all draws, or `count` spread evenly over them.

        Draws repeat if `count` is more than there are. With a `model`, only its parameters are given, as `run_many`
        and `r0` need.
        """
        rows = spread_rows(self._count, count)
        free = {str(name): np.concatenate(draws.to_numpy())[rows] for name, draws in self.posterior.items()}
        values = free | {name: np.full((len(rows), *np.shape(value)), value) for name, value in self.fixed.items()}
        return {name: value for name, value in values.items() if model is None or name in model.parameters}

    def posterior_predictive(self, draws: int = 500, *, seed: int = 0) -> Predictive:
        """Data that the fitted model could have produced, beside the data observed."""
        return predict(posterior_of(self._own_problem()).predictor(), self.draws(draws), seed)

    def forecast(
        self,
        *,
        end: TimeLike,
        draws: int = 1000,
        seed: int = 0,
        settings: Mapping[str, Mapping] | None = None,
        model: Any = None,
    ) -> Forecast:
        """The reports that each target would give after its data, at their usual spacing, with their noise.

        A period is included if its last day is `end` or earlier. `settings` gives later values for a target's
        settings, which those that went by observation need: `{"survey": {"trials": 500}}`. Another `model`, such as
        the fitted one with an intervention, runs in its place from the fit's start. As in `compare`, it may be
        `(model, {parameter: value})`, for values of its own.
        """
        if not self.converged:
            warn(self.warnings[0], FitWarning)
        return forecast(self._own_problem(), self.draws(draws), end, seed, settings or {}, model)

    def _own_problem(self) -> Problem:
        if self.problem is None:
            raise InputError("This fit was loaded without its problem. Use Fit.load(path, problem=problem).")
        return self.problem

    @cached_property
    def _points(self) -> pointwise.Groups:
        model = None if self.problem is None else posterior_of(self.problem).model
        if self._saved_points or model is None or not model.bindings:
            return self._saved_points
        return pointwise.pointwise_groups(model, self.draws(), self.posterior.sizes["chain"])

    def _groups(self, points: pointwise.Groups) -> pointwise.Groups:
        return {"posterior": self._with_derived, "sample_stats": self.sample_stats, **pointwise.joined(points)}

    def to_arviz(self, *targets: str) -> Any:
        """What `arviz.from_netcdf` gives for the saved fit, for `arviz.loo`, `arviz.compare` and its plots.

        The log likelihood is that of each observation, times its target's weight: for these targets, or for all.
        """
        arviz = import_arviz()
        known = map(str, self._points.get("observed_data", ()))
        variables = chosen(list(map(pointwise.variable_of, targets)), known)
        tree = xr.DataTree.from_dict(self._groups(pointwise.only(self._points, variables)))
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, observations: bool = True) -> None:
        """Write a netCDF file that `arviz.from_netcdf` and `Fit.load` open.

        With `observations`, it holds each one with its log likelihood and a simulated value for every draw.
        """
        if Path(path).exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True to replace it.")
        record = {name: getattr(self, name) for name in _RECORDED} | {"derived": list(self.derived)}
        fit_file.write(path, self._groups(self._points if observations else {}), record)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, problem: Problem | None = None) -> "Fit":
        """Read what `save` wrote. Predictive checks, forecasts and plots of the priors need the `problem`."""
        groups, record = fit_file.read(path)
        if problem is not None and record.get("run_options") is None:
            record["run_options"] = run_options_of(problem)
        elif problem is not None:
            _check_same_run(record["run_options"], run_options_of(problem), path)
            if isinstance(record["run_options"].get("solver"), str):
                record["run_options"]["solver"] = run_options_of(problem)["solver"]
        draws, statistics, derived = groups.pop("posterior"), groups.pop("sample_stats"), record.pop("derived", [])
        return cls(
            posterior=draws[[name for name in draws if name not in derived]],
            derived=draws[derived],
            sample_stats=statistics,
            problem=problem,
            _saved_points=pointwise.parted(groups),
            **record,
        )

    @property
    def _shown(self) -> pd.DataFrame:
        return self._summary[["mean", "sd", *_QUANTILES, *Mixing._fields]]

    def _repr_html_(self) -> str:
        formats = {"rhat": "{:.3f}".format, "ess": "{:,.0f}".format, "tail_ess": "{:,.0f}".format}
        table = self._shown.to_html(float_format="{:.4g}".format, formatters=formats, max_rows=40, border=0)
        warnings = "".join(f"<li>{escape(warning)}</li>" for warning in self.warnings)
        verdict = f"<p><b>Fit of {self._count:,} draws.</b> {escape(verdict_of(self))}</p>"
        return f"<div>{verdict}<ul>{warnings}</ul>{table}</div>"

    def __repr__(self) -> str:
        table = self._shown.to_string(float_format="{:.4g}".format)
        return "\n".join([f"Fit of {self._count:,} draws. {verdict_of(self)}", table, *self.warnings])


_RECORDED = (
    "fixed",
    "settings",
    "required_ess",
    "modes",
    "searches",
    "evaluations",
    "failed_solves",
    "at_bounds",
    "model_warnings",
    "run_options",
    "required_rhat",
    "required_tail_ess",
    "advice",
)


def _columns_of(draws: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """The name of each element of each variable, and their draws by chain."""
    shapes = {str(name): values.shape[2:] for name, values in draws.items()}
    return column_names(shapes), flatten({name: draws[name].to_numpy() for name in shapes}, shapes)


def _is_in_array(element: str) -> bool:
    return element.endswith("]")


def _pooled(names: list[str], draws: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.concatenate(draws), columns=names)


def _described(draws: pd.DataFrame) -> pd.DataFrame:
    quantiles = {name: draws.quantile(level) for name, level in _QUANTILES.items()}
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **quantiles})


def verdict_of(fit: Fit) -> str:
    verdict = f"It has {'converged' if fit.converged else 'NOT converged'}: {fit._mixing}."
    if not fit.required_tail_ess:
        return f"{verdict} It was judged by an earlier standard, which is enough for medians."
    if fit.required_rhat > STANDARD.rhat:
        return f"{verdict} A quick fit is for medians: the ends of its intervals are rough."
    return verdict


def run_options_of(problem: Problem) -> dict[str, Any]:
    if (model := posterior_of(problem).predictor()) is None:
        return {}
    fitted = [name for name in problem.parameters if name in model.job.compiler.parameters]
    estimator = posterior_of(problem).lone_estimator
    return model.job.options | {"fitted": fitted} | ({"left_out": estimator._left_out()} if estimator else {})


def _check_same_run(fitted: Mapping[str, Any] | None, given: Mapping[str, Any], path: object) -> None:
    """Its data may differ, but what the parameters mean may not."""
    if fitted and (unlike := [key for key in ("start", "time_unit", "continues") if fitted.get(key) != given.get(key)]):
        key = unlike[0]
        raise InputError(f"{path} was fitted with {key}={fitted.get(key)!r}, but the problem has {given.get(key)!r}.")


def spread_rows(available: int, count: int | None) -> np.ndarray:
    if count is None:
        return np.arange(available)
    check_count("draws: count", count, 1)
    return np.arange(count) * available // count


def by_chain_and_draw(arrays: Mapping[str, np.ndarray], chains: int, draws: int) -> xr.Dataset:
    """ArviZ's layout."""
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(array.ndim - 2))), array)
        for name, array in arrays.items()
    }
    dataset = xr.Dataset(variables, coords={"chain": np.arange(chains), "draw": np.arange(draws)})
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})
