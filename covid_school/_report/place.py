"""The report of one place."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covid_school._data.inputs import DAY_ZERO
from covid_school._drivers import emergence_days, random_walk
from covid_school._findings import DRAWS, Findings
from covid_school._report import place_charts as charts
from covid_school._report.page import render, scale_of
from covid_school._report.wording import answer, changed_settings
from covid_school._scenarios import HISTORICAL
from covid_school._settings import STRAINS

_PARAMETER_NAMES = {
    "contact_rate": "Chance of infection in a contact",
    "ifr_multiplier": "Fatality multiplier",
    "school_multiplier": "School contact multiplier",
    "partial_opening": "Attendance when partly open",
    "dispersion": "Dispersion of deaths",
    "active_period": "Active period, days",
    "walk_sd": "Size of the walk's steps",
    **{
        f"seed_shift[{at}]": f"{name.replace('_', ' ').capitalize()} seeding shift, days"
        for at, name in enumerate(STRAINS)
    },
}


@dataclass(frozen=True)
class _Parameter:
    """One element of a free parameter."""

    key: str
    name: str
    draws: np.ndarray  # by chain and draw
    summary: Mapping[Any, float]
    prior: tuple[float, float] | None  # None for the walk's steps
    truth: float | None


def place_page(findings: Findings, record: Mapping[str, Any]) -> str:
    job, fit = findings.job, findings.fitted.fit
    surveyed = any(target.name == "survey" for target in findings.fitted.problem.targets)
    survey = job.inputs.survey if surveyed else None
    parameters = list(_parameters(findings, surveyed))
    worst = max(parameters, key=lambda each: each.summary["rhat"])
    by_mode = findings.comparison.by_mode
    return render(
        "place.html",
        record=record,
        answer=answer(record),
        inputs=job.inputs,
        settings=job.settings,
        changed=changed_settings(job.settings),
        truth=job.truth,
        survey=survey,
        emergence={name: _date(day) for name, day in emergence_days(job.inputs, job.settings).items()},
        draws=min(DRAWS, fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]),
        scale=scale_of(list(record["effects"].values())),
        fit=fit,
        errors=findings.effect_errors().fillna(0),
        timeline=findings.timeline,
        share_lower={
            name: float((draws.dropna("draw") < 0).mean())
            for name, draws in findings.comparison.effects().data_vars.items()
        },
        by_mode={} if by_mode is None else by_mode[HISTORICAL].to_dict("index"),
        modes_matter=findings.comparison.modes_change_answer,
        parameters=parameters,
        worst=worst,
        posteriors=[
            (each, charts.prior_and_posterior(each.prior, each.draws.ravel(), each.truth))
            for each in parameters
            if each.prior
        ],
        charts={
            "deaths_by_scenario": charts.scenarios(findings, "deaths"),
            "pressure_by_scenario": charts.scenarios(findings, "hospital_occupancy"),
            "closures": charts.closures(findings, job.inputs.schools),
            "timeline": findings.timeline and charts.closures(findings, findings.timeline.statuses),
            "deaths": charts.deaths(findings),
            "survey": charts.survey(findings, survey),
            "vaccination": charts.vaccination(findings),
            "strains": charts.strains(findings),
            "walk": charts.walk(findings, _true_walk(findings)),
            "mobility": charts.mobility(findings),
            "traces": charts.traces(worst.draws),
        },
    )


def _parameters(findings: Findings, surveyed: bool) -> Iterator[_Parameter]:
    job, summary = findings.job, findings.fitted.fit.summary()
    priors = job.settings.priors.by_parameter(surveyed=surveyed)
    truths = job.truth.parameters if job.truth else {}
    for name, draws in findings.fitted.fit.posterior.items():
        for index in np.ndindex(draws.shape[2:]):
            key = f"{name}{list(index) if index else ''}"
            yield _Parameter(
                key=key,
                name=_PARAMETER_NAMES.get(key) or f"Walk step {index[0] + 1}",
                draws=draws.to_numpy()[:, :, *index],
                summary=summary.loc[key].to_dict(),
                prior=priors.get(str(name)),
                truth=float(np.asarray(truths[str(name)])[index]) if truths else None,
            )


def _true_walk(findings: Findings) -> pd.Series | None:
    job = findings.job
    if not (job.truth and job.truth.parameters):
        return None
    levels = np.cumsum([0, *job.truth.parameters["walk_steps"]])
    return pd.Series(np.exp(levels), [_date(day) for day in random_walk(job.inputs, job.settings).knots])


def _date(day: float) -> pd.Timestamp:
    return DAY_ZERO + pd.Timedelta(days=day)
