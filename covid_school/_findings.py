"""From a fit to what it says of school closures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import compartmental as cm
from covid_school._data.timeline import Timeline
from covid_school._drivers import student_weeks_missed
from covid_school._fitting import Fitted
from covid_school._job import Job
from covid_school._model import OUTPUTS, build_model
from covid_school._scenarios import HISTORICAL, OUTCOMES, QUANTILES, SCHOOLS_OPEN, WHAT_IF
from covid_school._step import enough_steps

DRAWS = 1000
_FOR_THE_REPORT = ("deaths_smoothed", "incidence_by_strain", "walk_factor")
_CHECKED = ("deaths", "hospital_occupancy")


@dataclass(frozen=True)
class Findings:
    fitted: Fitted
    comparison: cm.Comparison
    steps_per_day: int
    timeline: Timeline | None

    @property
    def job(self) -> Job:
        return self.fitted.job

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self.fitted.fit.warnings, *self.comparison.warnings]))

    def effects(self) -> pd.DataFrame:
        """Quantiles of history / the other scenario - 1, by outcome."""
        return self.comparison.summary().loc[HISTORICAL]

    def effect_errors(self) -> pd.DataFrame:
        """The Monte Carlo standard error of each."""
        return self.comparison.errors().loc[HISTORICAL]

    def deaths_averted(self) -> dict[str, float]:
        return _quantiles(-self.comparison.effects(relative=False)["deaths"].to_numpy())

    def student_weeks_missed(self) -> dict[str, float] | None:
        """Beyond those that the other scenario misses."""
        inputs = self.job.inputs
        if self.timeline:
            closed, partial = map(self.timeline.extra_weeks, ("closed", "partial"))
            inputs = replace(inputs, weeks_closed=closed, weeks_partial=partial)
        weeks = student_weeks_missed(inputs, self.comparison.draws["partial_opening"])
        return None if weeks is None else _quantiles(weeks)

    def band(self, output: str, scenario: str = HISTORICAL, **strata: str) -> pd.DataFrame:
        """An output's quantiles by date."""
        table = self.comparison.trajectories[output].sel({"scenario": scenario, **strata}).to_pandas().T
        return table.set_axis(list(QUANTILES), axis=1)

    def trajectories(self) -> pd.DataFrame:
        scenarios = HISTORICAL, self.comparison.baseline
        bands = {(scenario, output): self.band(output, scenario) for scenario in scenarios for output in OUTPUTS}
        return pd.concat(bands, names=["scenario", "output", "date"])


def compare_scenarios(fitted: Fitted, timeline: Timeline | None = None) -> Findings:
    """History against the timeline, or else against schools kept open."""
    inputs, settings = fitted.job.inputs, fitted.job.settings
    models = {HISTORICAL: build_model(inputs, settings)}
    if timeline is None:
        baseline, models[SCHOOLS_OPEN] = SCHOOLS_OPEN, build_model(inputs, settings, SCHOOLS_OPEN)
    else:
        baseline, models[WHAT_IF] = WHAT_IF, build_model(replace(inputs, schools=timeline.statuses), settings)
    # With fewer closures the epidemic is faster than the one that was fitted.
    steps = enough_steps(models[baseline], fitted.fit, _CHECKED, settings.end, least=fitted.steps_per_day)
    outputs, solver = (*OUTPUTS, *_FOR_THE_REPORT), cm.RK4(1 / steps)
    scenarios = {
        name: model.compile(end=settings.end, outputs=outputs, solver=solver) for name, model in models.items()
    }
    comparison = cm.compare(
        scenarios, fitted.fit, outcomes=OUTCOMES, baseline=baseline, draws=DRAWS, quantiles=list(QUANTILES.values())
    )
    return Findings(fitted, comparison, steps, timeline)


def _quantiles(draws: Any) -> dict[str, float]:
    # Adding 0.0 turns -0.0 into 0.0.
    return {name: float(np.nanquantile(draws, share)) + 0.0 for name, share in QUANTILES.items()}
