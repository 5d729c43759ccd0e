"""Scenarios compared draw by draw, so that uncertainty which they share cancels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from compartmental._base.errors import FailedRunsWarning, FitWarning, InputError, SolveError, suggest, warn
from compartmental._experiments.scenarios import Scenario, Scenarios
from compartmental._inference.fit import Fit, spread_rows, verdict_of
from compartmental._inference.mode import rivals_among
from compartmental._run.parameters import counts_of_draws
from compartmental._run.result import Result
from compartmental._run.status import Status
from compartmental._sampling.diagnostics import STANDARD, quantile_errors

if TYPE_CHECKING:
    from distributed import Client

Outcome = Callable[[xr.Dataset], xr.DataArray]

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_LEAST_DRAWS_OF_A_MODE = 20
_LEAST_DRAWS_OF_A_CHAIN = 4


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Made by `compare`.

    Attributes:
        outcomes: Each outcome by scenario and draw; NaN where a solve failed.
        trajectories: Each output's pointwise quantiles, by scenario, quantile, time and strata.
        draws: The parameters of each draw.
        by_mode: If the fit has rival modes, the relative effects in each: the median over its draws, or the value at
            its peak if it has fewer than 20 of them. That value is NaN if `after` is a batch.
    """

    outcomes: xr.Dataset
    trajectories: xr.Dataset
    draws: dict[str, np.ndarray]
    baseline: str
    by_mode: pd.DataFrame | None = None
    _inherited: tuple[str, ...] = ()
    _chains: int = 1
    _cautions: tuple[str, ...] = ()  # printed, but no warnings

    def __repr__(self) -> str:
        doubts = [f"Warning: {warning}" for warning in self.warnings]
        heading = f"Each outcome over that of '{self.baseline}', less 1:"
        return "\n".join([heading, self.summary().to_string(), *self._cautions, *doubts])

    def effects(self, *, relative: bool = True) -> xr.Dataset:
        """For each other scenario and each draw: outcome / baseline - 1, or else outcome - baseline."""
        return _effects(self.outcomes, self.baseline, relative)

    def summary(self, *, relative: bool = True) -> pd.DataFrame:
        """The effects' quantiles, in a row for each scenario and outcome."""
        table = _as_table(self.effects(relative=relative)).quantile(self.trajectories["quantile"].to_numpy())
        return table.T.rename(columns=lambda share: f"q{100 * share:g}").rename_axis(columns=None)

    def errors(self, *, relative: bool = True) -> pd.DataFrame:
        """The Monte Carlo standard error of each figure in `summary`: how far another seed would move it.

        More `draws` lower it, until they outnumber the fit's own effective sample size.
        """
        summary, effects = self.summary(relative=relative), _as_table(self.effects(relative=relative))
        length = len(effects) // self._chains
        if length < _LEAST_DRAWS_OF_A_CHAIN:
            return summary * np.nan
        firsts = -(-np.arange(self._chains) * len(effects) // self._chains)
        by_chain = effects.fillna(effects.median()).to_numpy()[firsts[:, None] + np.arange(length)]
        errors = quantile_errors(by_chain, self.trajectories["quantile"].to_numpy().tolist())
        return pd.DataFrame(errors.T, summary.index, summary.columns)

    @property
    def modes_change_answer(self) -> bool:
        """Whether an effect differs between rival modes by over half its 95% interval, and by over one point."""
        return bool(self._mode_warnings())

    @property
    def warnings(self) -> list[str]:
        """An unconverged fit, failed draws, and rival modes that change the answer, in sentences."""
        return [*self._inherited, *self._failures(), *self._mode_warnings()]

    def _failures(self) -> list[str]:
        differences = _as_table(self.effects(relative=False))
        draws, found = len(differences), []
        if failed := int((~np.isfinite(differences)).any(axis=1).sum()):
            found.append(f"{failed} of {draws} draws cannot be compared: a solve failed, or an outcome is not finite.")
        for name, baseline in self.outcomes.sel(scenario=self.baseline).items():
            if zeros := int((baseline == 0).sum()):
                found.append(
                    f"{zeros} of {draws} draws have no relative effect on {name}, which is 0 in '{self.baseline}'. "
                    "summary(relative=False) gives the differences."
                )
        return found

    def _mode_warnings(self) -> list[str]:
        if self.by_mode is None:
            return []
        effects = _as_table(self.effects())
        least, most = self.by_mode.min(), self.by_mode.max()
        # The pooled interval may span all the modes, so the gap between them is held against half of it.
        notable = np.maximum((effects.quantile(0.975) - effects.quantile(0.025)) / 2, 0.01)
        return [
            f"Rival modes change the answer: the effect on {outcome} in '{scenario}' ranges from roughly "
            f"{least[scenario, outcome]:+.0%} to {most[scenario, outcome]:+.0%} between them."
            for scenario, outcome in effects.columns[most - least > notable]
        ]


def compare(
    scenarios: Mapping[str, Scenario],
    parameters: Fit | Mapping[str, Any],
    *,
    outcomes: Mapping[str, Outcome],
    baseline: str,
    draws: int = 1000,
    quantiles: Sequence[float] = _QUANTILES,
    client: "Client | None" = None,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Run each scenario with the same parameters: `draws` of a fit, or arrays with a leading draw axis.

    Scenarios and options are those of `run_scenarios`. An outcome takes the outputs of all draws as an xarray Dataset
    and gives one number for each draw, as in `lambda run: run["deaths"].sum("time")`. Only one scenario's
    trajectories are in memory at a time.
    """
    planned = Scenarios(scenarios, parameters, options)
    _check(scenarios, outcomes, baseline, quantiles)
    shared = {name: np.array(value) for name, value in planned.shared_values(draws).items()}
    count = planned.count_draws(shared, None) or 1
    if planned.is_stochastic and count == 1:
        count = draws
    measured, bands = {}, {}
    for name in scenarios:
        result = planned.run(name, shared, count, client, seed)
        measured[name], bands[name] = _measured(name, result, outcomes), _bands(result, quantiles)
        del result
    by_draw, by_mode, unconverged, chains = _by_scenario(measured), None, [], 1
    cautions: tuple[str, ...] = ()
    if isinstance(parameters, Fit):
        by_mode = _by_mode(parameters, _as_table(_effects(by_draw, baseline)), planned, outcomes, baseline)
        unconverged = [] if parameters.converged else parameters.warnings[:1]
        chains = min(parameters.posterior.sizes["chain"], max(1, count // _LEAST_DRAWS_OF_A_CHAIN))
        if parameters.required_rhat > STANDARD.rhat:
            cautions = (f"The draws are from a fit. {verdict_of(parameters)}",)
    trajectories = _by_scenario(bands)
    comparison = Comparison(by_draw, trajectories, shared, baseline, by_mode, tuple(unconverged), chains, cautions)
    for warning in comparison.warnings:
        warn(warning, FailedRunsWarning if warning in comparison._failures() else FitWarning)
    return comparison


def _check(scenarios: Mapping[str, Scenario], outcomes: Mapping, baseline: str, quantiles: Sequence[float]) -> None:
    if baseline not in scenarios:
        raise InputError(
            f"No scenario '{baseline}' to serve as the baseline. {suggest(baseline, scenarios, 'The comparison')}"
        )
    if len(scenarios) < 2 or not outcomes:
        raise InputError("A comparison needs at least two scenarios and one outcome.")
    if not all(0 <= share <= 1 for share in quantiles):
        raise InputError(f"quantiles must lie between 0 and 1, not {list(quantiles)}.")


def _measured(scenario: str, result: Result, outcomes: Mapping[str, Outcome]) -> xr.Dataset:
    solved = xr.DataArray(result.status == Status.OK, dims="draw")
    if not solved.any():
        raise SolveError(f"Scenario '{scenario}' failed for every draw. Its `run` will say why.")
    # An outcome such as `run["deaths"] *= 2` must change neither the next outcome nor the bands.
    measured = {name: outcome(result.to_xarray().copy(deep=True)) for name, outcome in outcomes.items()}
    for name, value in measured.items():
        check_outcome(name, value)
    # `sel` leaves its stratum or time as a label, which a Dataset would put on every outcome.
    unlabelled = {name: value.reset_coords(drop=True) for name, value in measured.items()}
    # xarray's sums skip NaN, which would turn a failed run into a 0.
    return xr.Dataset(unlabelled).where(solved)


def check_outcome(name: str, value: object) -> None:
    dimensions = getattr(value, "dims", ())
    if dimensions == ("draw",):
        return
    others = [each for each in dimensions if each != "draw"]
    remedy = "Keep the draws apart, as run['deaths'].sum('time') does."
    if "draw" in dimensions:
        remedy = f"Reduce the others, as with .sum({others}), or select from them, as with .sel({others[-1]}=...)."
    raise InputError(
        f"Outcome '{name}' must give one number for each draw, but its result has the dimensions {dimensions}. {remedy}"
    )


def _bands(result: Result, quantiles: Sequence[float]) -> xr.Dataset:
    run, solved = result.to_xarray(), result.status == Status.OK
    with np.errstate(invalid="ignore"):  # an output such as a ratio may be infinite at some times
        bands = run.map(lambda output: output.isel(draw=solved).quantile(quantiles, "draw", skipna=False))
    return bands.assign_attrs(time_unit=run.time_unit)


def _by_scenario(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    return xr.concat(list(datasets.values()), "scenario", join="outer").assign_coords(scenario=list(datasets))


def _effects(outcomes: xr.Dataset, baseline: str, relative: bool = True) -> xr.Dataset:
    others, reference = outcomes.drop_sel(scenario=baseline), outcomes.sel(scenario=baseline, drop=True)
    return others / reference.where(reference != 0) - 1 if relative else others - reference


def _as_table(effects: xr.Dataset) -> pd.DataFrame:
    """A row for each draw, and a column for each scenario and outcome."""
    columns = {
        (str(scenario), name): effects[name].sel(scenario=scenario).to_numpy()
        for scenario in effects["scenario"].to_numpy()
        for name in effects
    }
    return pd.DataFrame(columns).rename_axis(columns=["scenario", "outcome"])


def _by_mode(
    fit: Fit, effects: pd.DataFrame, planned: Scenarios, outcomes: Mapping[str, Outcome], baseline: str
) -> pd.DataFrame | None:
    rivals = rivals_among(fit.modes)
    have_own_draws = any(
        counts_of_draws(job.compiler.parameters, planned.own[name]) for name, job in planned.jobs.items()
    )
    if not rivals or have_own_draws:
        return None
    # Where each draw carries on from its own run, a peak has none to carry on from.
    table = pd.DataFrame(np.nan, pd.Index(rivals, name="mode"), effects.columns)
    if not any(job.earlier_draws for job in planned.jobs.values()):
        peaks = {
            name: np.array([fit.modes[index].parameters[name] for index in rivals]) for name in fit.modes[0].parameters
        }
        at_peaks = {name: planned.run(name, fit.fixed | peaks, len(rivals), None, 0) for name in planned.jobs}
        measured = _by_scenario({name: _measured(name, result, outcomes) for name, result in at_peaks.items()})
        table = _as_table(_effects(measured, baseline)).set_axis(table.index)
    modes = fit.sample_stats["mode"].to_numpy().ravel()
    modes = modes[spread_rows(len(modes), len(effects))]
    for index in rivals:
        if np.sum(modes == index) >= _LEAST_DRAWS_OF_A_MODE:
            table.loc[index] = effects[modes == index].median()
    return table
