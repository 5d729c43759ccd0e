"""Fitting a place, and measuring how well the fit describes its data."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import compartmental as cm
from covid_school._job import Job
from covid_school._model import build_model
from covid_school._problem import build_problem
from covid_school._step import can_halve, enough_steps, may_cut_posterior
from covid_school._terminal import say


@dataclass(frozen=True)
class Fitted:
    job: Job
    problem: cm.Problem
    fit: cm.Fit
    steps_per_day: int

    def quality(self) -> dict[str, Any]:
        """The data beside what the fitted model predicts for them, noise included."""
        check = self.fit.posterior_predictive()
        deaths, shares = check.observed["deaths"], check.summary().loc["deaths"]
        missed = (deaths - check.expected["deaths"].median(axis=1)).abs().sum()
        return {
            "deaths": {
                "observations": len(deaths),
                "inside_50": round(float(shares["inside_50"]), 6),
                "inside_95": round(float(shares["inside_95"]), 6),
                "error": round(float(missed / deaths.sum()), 6),
            },
            "survey": self._survey(check) if "survey" in check.observed else None,
        }

    def _survey(self, check: cm.Predictive) -> dict[str, float]:
        """As shares of those surveyed, whether the target counts them or not."""
        survey = self.job.inputs.survey
        whole = survey.sample_size if survey and self.job.settings.survey_sd is None else 1
        low, high = np.quantile(check.simulated["survey"], [0.025, 0.975])
        values = {"observed": check.observed["survey"].item(), "q2.5": low, "q97.5": high}
        return {name: round(float(value / whole), 6) for name, value in values.items()}


def fit_place(job: Job, checkpoints: Path | None, progress: bool) -> Fitted:
    """Only the posterior can show that the settings' step is too long. Then it is fitted again with a shorter one."""
    model, steps, folder = build_model(job.inputs, job.settings), job.settings.steps_per_day, checkpoints
    while True:
        problem = build_problem(job.inputs, replace(job.settings, steps_per_day=steps))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error" if can_halve(steps) else "default", cm.StepWarning)
                fit = cm.calibrate(problem, **job.sampling.options(), checkpoint=folder, progress=progress)
        except cm.StepWarning:  # it comes right after the search
            needed = 2 * steps
        else:
            outputs = [each.output for each in (*problem.targets, *problem.limits)]
            least = 2 * steps if may_cut_posterior(model, fit, job.settings.end, steps) else steps
            needed = enough_steps(model, fit, outputs, job.settings.end, least)
            if needed == steps:
                return Fitted(job, problem, fit, steps)
        if progress:
            say(f"That step is too long for this epidemic. Fitting again with {needed} steps a day.")
        steps, folder = needed, checkpoints and checkpoints / f"steps-{needed}"
