"""The predictive check, carried on past the data."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from compartmental._base.calendar import DateLike, TimeLike, is_date
from compartmental._base.errors import FailedRunsWarning, FitWarning, InputError, ModelWarning, warn
from compartmental._inference import scores
from compartmental._inference.filtered_model import FilteredModel
from compartmental._inference.future import later_index, longer_job
from compartmental._inference.hub import hub_table, last_days
from compartmental._inference.predictive import Predictive, Predictor, chosen, predict, require_targets
from compartmental._inference.problem import Problem, posterior_of
from compartmental._inference.rows import rows_within, summed, with_strata
from compartmental._inference.walk import StepPrior
from compartmental._model import Model, compiler_of
from compartmental._observation.binding import moments_of
from compartmental._observation.observed import Observed, as_series, periods_in, spelt
from compartmental._observation.targets import Target
from compartmental._run.continuing import check_alike, check_rules
from compartmental._run.job import Job
from compartmental._run.parameters import read_draws, scenario_values, split_scenario
from compartmental.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Predictive):
    """Made by `Fit.forecast`. `expected` and `simulated` have rows only after the data, which `observed` holds."""

    _past: Predictive = field(kw_only=True)
    _fitted: Predictive = field(kw_only=True)  # the same, before any totals were taken

    def summary(self) -> pd.DataFrame:
        """Quantiles of the simulated data, in a row for each target, time and stratum."""
        columns = [f"q{100 * level:g}" for level in _SUMMARY]
        return _stacked(
            {
                name: pd.DataFrame(scores.quantiles(table.to_numpy(), _SUMMARY), table.index, columns)
                for name, table in self.simulated.items()
            }
        )

    def totals(self, period: str) -> "Forecast":
        """Summed draw by draw over longer periods, such as "W-SAT" or "M". Those that are not complete are left out.

        So are targets whose observations were not indexed by periods.
        """
        names = [name for name, table in self.simulated.items() if periods_in(table.index)]
        if not names:
            raise InputError("Totals need a target whose observations are indexed by periods, as by .to_period('D').")
        total = _totals(self, names, period, is_past=False)
        if not total.simulated:
            raise InputError(f"The forecast covers no whole period of '{period}'. Give it a later `end`.")
        past = _totals(self._fitted, total.simulated, period, is_past=True)
        tables = {"expected": total.expected, "simulated": total.simulated, "_labels": total._labels}
        return replace(self, observed=past.observed, _past=past, **tables)  # type: ignore[arg-type]

    def score(self, observed: Observed | Mapping[str, Observed]) -> pd.DataFrame:
        """A row for each later observation: `crps`, `wis`, and whether it is `inside_50` and `inside_95`.

        Give the observations as to the target, in a dict by its name if there are several. They may be totals over
        longer periods. Those outside the forecast are left out. Lower scores are better; `.mean()` sums them up.
        """
        found = {}
        for name, later in self._by_target(observed).items():
            where, table = f"later data for '{name}'", self._with_noise(name)
            seen = as_series(later, where).dropna()
            rows = rows_within(table.index, seen.index, self._labels[name], where)
            if not any(map(len, rows)):
                first, last = map(spelt, table.index.get_level_values(0)[[0, -1]])
                raise InputError(f"{where}: none lies within the forecast, which runs from {first} to {last}.")
            matched = summed(table, rows, seen.index)
            draws, values = matched.to_numpy(float), seen.to_numpy()[[len(each) > 0 for each in rows]]
            columns = {
                "observed": values,
                "crps": scores.crps(draws, values),
                "wis": scores.weighted_interval_score(draws, values),
                "inside_50": scores.is_inside(draws, values, 0.5),
                "inside_95": scores.is_inside(draws, values, 0.95),
            }
            found[name] = pd.DataFrame(columns, matched.index)
        return _stacked(found)

    def to_hub(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        reference_date: DateLike | None = None,
        location: str | None = None,
    ) -> pd.DataFrame:
        """The 23 quantiles in the forecast hubs' format, which are also written to any `path` as CSV.

        Args:
            reference_date: The period that holds it has horizon 0. Default: the last day of the data.
            location: A code for that column, or the stratification whose labels are the locations. It is then
                blank for a target that lacks it.
        """
        fitted = self._fitted
        last_seen = {name: last_days(seen.index, fitted._labels[name]).max() for name, seen in fitted.observed.items()}
        reference = max(last_seen.values()) if reference_date is None else reference_date
        parts = [
            hub_table(name, self._with_noise(name), self._labels[name], last_seen[name], reference)
            for name in self.simulated
        ]
        table = pd.concat(parts, ignore_index=True)
        if any(location in labels.strata for labels in self._labels.values()):
            table = table.rename(columns={location: "location"})
        elif location is not None:
            table.insert(table.columns.get_loc("target_end_date") + 1, "location", location)
        last = ["output_type", "output_type_id", "value"]
        table = table[[*table.columns.drop(last), *last]]
        if path is not None:
            write_csv(table, path)
        return table

    def plot(self, *names: str, later: Any = None, ax: Any = None) -> "Figure":
        """As `Predictive.plot`, with the forecast after the data. `later` observations are as `score` takes them."""
        from compartmental._inference.predictive_plot import Layer, plot

        given, past, targets = {} if later is None else self._by_target(later), self._past, []
        for name in chosen(names, self.simulated):
            table = self.simulated[name]
            layers = [Layer(name, table, self._on_rows(name, given.get(name)), self._labels[name], is_forecast=True)]
            if name in past.simulated:
                layers.insert(0, Layer(name, past.simulated[name], past.observed[name], past._labels[name]))
            targets.append(layers)
        return plot(targets, ax)

    def _by_target(self, observed: Any) -> Mapping[str, Any]:
        is_named = isinstance(observed, Mapping) and not all(np.isscalar(each) for each in observed.values())
        if is_named:
            return {name: observed[name] for name in chosen(observed, self.simulated)}
        if len(self.simulated) > 1:
            raise InputError(f"Say which target these are for, as in {{'{next(iter(self.simulated))}': later}}.")
        return dict.fromkeys(self.simulated, observed)

    def _with_noise(self, name: str) -> pd.DataFrame:
        if self.simulated[name].isna().any(axis=None):
            raise InputError(f"target '{name}' has no simulated data. A CustomTarget needs `simulate` for those.")
        return self.simulated[name]

    def _on_rows(self, name: str, later: Observed | None) -> pd.Series:
        """Missing where a row has no observation of its own."""
        where, index = f"later data for '{name}'", self.simulated[name].index
        values = np.full(len(index), np.nan)
        if later is not None:
            seen = as_series(later, where).dropna()
            for rows, value in zip(rows_within(index, seen.index, self._labels[name], where), seen, strict=True):
                if len(rows) > 1:
                    raise InputError(f"{where}: they are for longer periods, so plot the forecast's `totals`.")
                values[rows] = value
        return pd.Series(values, index)


def _totals(check: Predictive, names: Iterable[str], period: str, is_past: bool) -> Predictive:
    total = Predictive({}, {}, {}, check.rejected, {})
    for name in names:
        index, labels = check.simulated[name].index, check._labels[name]
        starts, ends = periods_in(index) or ([], [])
        if not is_date(starts[0]):
            raise InputError(f"target '{name}': totals by '{period}' need observations with dates.")
        try:
            longer = with_strata(pd.period_range(min(starts), max(ends), freq=period), index)
        except ValueError:
            raise InputError(f"{period!r} is not a pandas period, as 'W-SAT' and 'M' are.") from None
        rows = rows_within(index, longer, labels, f"totals of '{name}'", has_gaps=is_past)
        if not (firsts := [each[0] for each in rows if len(each)]):
            continue
        total.expected[name] = summed(check.expected[name], rows, longer)
        total.simulated[name] = summed(check.simulated[name], rows, longer)
        total._labels[name] = replace(labels, strata=labels.strata.iloc[firsts].reset_index(drop=True))
        if is_past:
            total.observed[name] = summed(check.observed[name].to_frame(), rows, longer).iloc[:, 0]
    return total


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """By target, time and stratum, however unlike their strata are."""
    parts = []
    for name, table in tables.items():
        keys = {"target": [name] * len(table), "time": table.index.get_level_values(0)}
        if any(each.index.nlevels > 1 for each in tables.values()):
            keys["stratum"] = [", ".join(map(str, row[1:])) if table.index.nlevels > 1 else "" for row in table.index]
        parts.append(table.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(keys))))
    return pd.concat(parts)


def forecast(
    problem: Problem,
    draws: Mapping[str, np.ndarray],
    end: TimeLike,
    seed: int,
    settings: Mapping[str, Mapping],
    scenario: Model | tuple[Model, Mapping[str, Any]] | None,
) -> Forecast:
    fitted = require_targets(posterior_of(problem).predictor(), "A forecast")
    chosen(settings, fitted.bindings)
    targets = _later_targets(fitted, {name: values[0] for name, values in draws.items()}, end, settings)
    job = longer_job(fitted.job, targets)
    later_draws = dict(draws)
    if scenario is not None:
        if isinstance(fitted, FilteredModel):
            raise InputError("A particle fit forecasts from its filter's own states, so it takes no other `model`.")
        changed, own = split_scenario(scenario)
        job = _of_scenario(job, changed, targets, problem.parameters)
        declared, count = job.compiler.parameters, len(next(iter(draws.values())))
        values = read_draws(declared, scenario_values(declared, draws, own), count).values
        later_draws |= {name: values[name] for name in own}
    job.warn_of_doubts()
    model = fitted.with_targets(job, targets)
    past, later = predict(fitted, draws, seed), predict(model, later_draws, seed + 1)
    if later.rejected:
        warn(
            f"{later.rejected} draws failed to solve and are left out, which may narrow the forecast.",
            FailedRunsWarning,
        )
    _warn_of_ended_walks(problem, model, targets)
    observed = {name: past.observed[name] for name in later.simulated}
    return Forecast(observed, later.expected, later.simulated, later.rejected, later._labels, _past=past, _fitted=past)


def _of_scenario(job: Job, scenario: Model, targets: list[Target], free: Iterable[str]) -> Job:
    compiler = compiler_of(scenario)
    if compiler.declaration.calendar != job.compiler.declaration.calendar:
        raise InputError("A forecast's `model` must have the fitted model's origin and unit of time.")
    if unused := [name for name in free if name in job.compiler.parameters and name not in compiler.parameters]:
        warn(
            f"The forecast's `model` does not use '{unused[0]}', which was fitted. If it has that parameter under "
            "another name, it runs with its default.",
            ModelWarning,
        )
    outputs = compiler.output_names(dict.fromkeys(target.output for target in targets))
    changed = replace(job, compiler=compiler, outputs=outputs)
    if job.after is not None:
        check_alike(job.after.system, changed.system)
        check_rules(job.after.system, changed.system)
    return changed


def _later_targets(
    fitted: Predictor, example: Mapping[str, Any], end: TimeLike, settings: Mapping[str, Mapping]
) -> list[Target]:
    targets, doubts = [], []
    for name, binding in fitted.bindings.items():
        index = later_index(binding.target, fitted.job.period, end)
        if not len(index):
            continue
        target = binding.target._for_rows(index, settings.get(name, {}))
        if lacking := target._lacking(example, settings.get(name, {})):
            doubts.append(f"'{name}' has no forecast, because {lacking}")
        else:
            targets.append(target)
    if not targets:
        raise InputError(doubts[0] if doubts else f"No report would fall between the data and the `end`, {spelt(end)}.")
    for doubt in doubts:
        warn(doubt, FitWarning)
    return targets


def _warn_of_ended_walks(problem: Problem, model: Predictor, targets: list[Target]) -> None:
    calendar = model.job.period.calendar
    end = max(map(calendar.time_of, moments_of(targets)))
    for prior in posterior_of(problem).priors.given.values():
        if isinstance(prior, StepPrior) and prior.has_ended(calendar, end):
            warn(
                f"random walk '{prior.name}' stands still after its last knot, so the forecast is too sure of itself. "
                "Fit it with knots up to the end of the forecast.",
                FitWarning,
            )
