"""The calibration problem of one place: priors, and the targets of each method."""

import os
from typing import Any

import pandas as pd
from numpyro.distributions import Uniform

import compartmental as cm
from covid_school import _drivers as drivers
from covid_school import _example as example
from covid_school._data import OwnFiles
from covid_school._data.inputs import DAY_ZERO, Inputs, Survey
from covid_school._job import is_example, load_job
from covid_school._model import build_model
from covid_school._settings import Settings, settings_for


def load_problem(
    country: str, method: str = "appendix", analysis: str = "main", data: str | os.PathLike[str] | None = None
) -> cm.Problem:
    """The calibration problem of one of the study's countries, given by ISO code or name, or of "example".

    `data` is a folder of the study's inputs. Without it they come from $COVID_SCHOOL_DATA, or else from the download.
    """
    return build_problem(*_loaded(country, method, analysis, data))


def load_model(
    country: str,
    method: str = "appendix",
    analysis: str = "main",
    data: str | os.PathLike[str] | None = None,
    *,
    scenario: str = "historical",
) -> cm.Model:
    """The model of `load_problem`, or with `scenario="schools_open"` the same with schools kept open."""
    return build_model(*_loaded(country, method, analysis, data), scenario)


def _loaded(country: str, method: str, analysis: str, data: str | os.PathLike[str] | None) -> tuple[Inputs, Settings]:
    settings = settings_for(method, analysis)
    if is_example(country, OwnFiles()):
        settings = example.shortened(settings)
    return load_job(country, settings, data, OwnFiles()).inputs, settings


def build_problem(inputs: Inputs, settings: Settings) -> cm.Problem:
    """Its log terms are deaths, walk and, if a survey falls within the period, survey."""
    survey = inputs.survey
    if survey is not None and not DAY_ZERO <= survey.midpoint <= pd.Timestamp(settings.end):
        survey = None
    targets = [_deaths_target(inputs, settings), *([_survey_target(survey, settings)] if survey else [])]
    guard = settings.most_infected_by_first_death
    return cm.Problem(
        build_model(inputs, settings),
        priors=_priors(inputs, settings, surveyed=survey is not None),
        targets=targets,
        limits=[] if guard is None else [cm.Limit("ever_infected", at=inputs.first_death_day(), high=guard)],
        end=settings.end,
        solver=cm.RK4(1 / settings.steps_per_day),
    )


def _priors(inputs: Inputs, settings: Settings, surveyed: bool) -> dict[str, Any]:
    priors = {
        name: Uniform(*map(float, prior)) if isinstance(prior, tuple | list) else prior
        for name, prior in settings.priors.by_parameter(surveyed=surveyed).items()
    }
    walk = drivers.random_walk(inputs, settings)
    return priors | walk.priors(sd=priors["walk_sd"], limit=settings.walk_step_limit)


def _deaths_target(inputs: Inputs, settings: Settings) -> cm.NegativeBinomial:
    first, every = inputs.first_death_day(), settings.deaths_every_days
    deaths = inputs.smoothed_deaths().loc[first : settings.end].dropna()
    deaths = deaths[(deaths.index - first).days % every == 0] if settings.deaths_by_calendar else deaths.iloc[::every]
    if deaths.empty:
        raise cm.InputError(f"{inputs.name} has no deaths to fit by {settings.end}: they start on {first:%Y-%m-%d}.")
    return cm.NegativeBinomial(
        "deaths_smoothed",
        deaths.round() if settings.deaths_rounded else deaths,
        dispersion="dispersion",
        name="deaths",
        weight=1 / len(deaths) if settings.deaths_averaged else 1,
    )


def _survey_target(survey: Survey, settings: Settings) -> cm.Binomial | cm.TruncatedNormal:
    output = "ever_infected_survey_ages"
    if settings.survey_sd is None:
        return cm.Binomial(output, {survey.midpoint: survey.positives}, trials=survey.sample_size, name="survey")
    sd = settings.survey_sd[survey.risk_of_bias]
    return cm.TruncatedNormal(output, {survey.midpoint: survey.prevalence}, sd=sd, low=0, high=1, name="survey")
