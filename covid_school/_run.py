"""Doing a job: fit the place, compare the scenarios, and make the files."""

import json
import platform
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import compartmental as cm
from compartmental.tables import write_csv
from covid_school import _folder as folders
from covid_school._findings import Findings, compare_scenarios
from covid_school._fitting import fit_place
from covid_school._job import Job
from covid_school._record import version_of
from covid_school._report import answer, misfit, place_page
from covid_school._settings_file import settings_text
from covid_school._terminal import say, warn, working

_PACKAGES = ("compartmental", "jax", "jaxlib", "llvmlite", "numpy", "numpyro", "scipy", "pandas", "xarray", "arviz")


def run(job: Job, folder: Path, overwrite: bool) -> Path:
    """Leave the job's results in the folder, going on from any checkpoint of the same job. Return the report."""
    if not overwrite and folders.is_finished(folder, job):
        say("These results are there already. --overwrite makes them again.")
    else:
        folders.require_writable(folder, folders.FILES)
        checkpoints = folders.checkpoint_folder(folder, job)
        if not checkpoints.exists() and any(checkpoints.parent.glob("*/*")):
            say(f"The checkpoints in {checkpoints.parent} are for other settings or data. Starting afresh beside them.")
        say(f"Fitting {job.inputs.name}: {job.settings.method} method, {job.settings.analysis} analysis.")
        files = produce(job, checkpoints, progress=True)
        if overwrite or not folders.is_finished(folder, job):  # another run may have ended here meanwhile
            folders.store(folder, job, files)
    record = json.loads((folder / folders.RECORD).read_bytes())
    if folders.is_outdated(record):
        maker = f"Version {version}" if (version := version_of(record)) else "An unknown version"
        warn(f"{maker} made these results, and this is {cm.__version__}.")
    tell(record, is_rough(record))
    return (folder / folders.REPORT).absolute()


def is_rough(record: Mapping[str, Any]) -> bool:
    """Whether the fit was held to a standard for medians only, as all were before tails had one."""
    return record["quick"] or "required_tail_ess" not in record


def tell(record: Mapping[str, Any], rough: bool) -> None:
    """The answer, with whatever should make a reader doubt it."""
    if rough:
        say("This fit was held to a standard that is for medians. The ends of its intervals are rough.")
    say(("" if record["converged"] else "NOT CONVERGED, so do not rely on this. ") + answer(record))
    if doubt := misfit(record):
        say(f"POOR FIT, so the intervals understate the doubt. {doubt}")


@contextmanager
def without_recorded_warnings() -> Iterator[None]:
    """Those that `Findings.warnings` holds, and that are shown from there."""
    with warnings.catch_warnings():
        for recorded in (cm.FitWarning, cm.FailedRunsWarning):
            warnings.simplefilter("ignore", recorded)
        yield


def produce(job: Job, checkpoints: Path, progress: bool = False) -> dict[str, bytes]:
    """The content of each file of the job's folder."""
    with without_recorded_warnings():
        fitted = fit_place(job, checkpoints, progress)
        with working("Comparing the scenarios and drawing the report", shown=progress):
            findings = compare_scenarios(fitted)
            files = _files(findings)
    if progress:
        for warning in findings.warnings[len(fitted.fit.warnings) :]:  # calibration has shown its own
            warn(warning)
    return files


def effects_table(record: Mapping[str, Any]) -> pd.DataFrame:
    place = {"country": record["country"], "analysis": record["settings"]["analysis"]}
    return pd.DataFrame([{**place, "outcome": name, **quantiles} for name, quantiles in record["effects"].items()])


def results_of(findings: Findings, record: Mapping[str, Any]) -> dict[str, bytes]:
    """The tables and the report."""

    def write(scratch: Path) -> None:
        write_csv(effects_table(record), scratch / "effects.csv")
        write_csv(findings.trajectories().map(lambda value: float(f"{value:.6g}")), scratch / "trajectories.csv")

    return folders.captured(write) | {folders.REPORT: place_page(findings, record).encode()}


def _files(findings: Findings) -> dict[str, bytes]:
    record = record_of(findings)
    return {
        **results_of(findings, record),
        **folders.captured(lambda scratch: findings.fitted.fit.save(scratch / "posterior.nc")),
        "settings.toml": settings_text(findings.job.settings).encode(),
        folders.RECORD: folders.record_bytes(record),
    }


def record_of(findings: Findings) -> dict[str, Any]:
    job, fitted, timeline = findings.job, findings.fitted, findings.timeline
    simulator = fitted.problem.simulator
    effects = findings.effects()
    if effects.isna().any(axis=None):
        raise cm.InputError(f"{job.inputs.name} has no epidemic under these settings, so there is no effect to give.")
    record = {
        "country": job.inputs.code,
        "name": job.inputs.name,
        "synthetic": job.inputs.synthetic,
        **fitted.fit.diagnostics(),
        "fit": fitted.quality(),
        "warnings": findings.warnings,
        "engine": simulator and simulator.engine,
        "steps_per_day": {"fit": fitted.steps_per_day, "scenarios": findings.steps_per_day},
        "effects": (effects.round(6) + 0.0).to_dict("index"),
        "effect_errors": findings.effect_errors().round(6).replace(np.nan, None).to_dict("index"),
        "deaths_averted": findings.deaths_averted(),
        "student_weeks_missed": findings.student_weeks_missed(),
        "population": float(job.inputs.population.sum()),
        "truth": job.truth and asdict(job.truth),
        "notes": [{"topic": note.topic, "text": note.text} for note in job.inputs.notes],
        **job.identity(),
        "sampler_settings": fitted.fit.settings,
        "own_files": job.own_files,
        "input_checksums": dict(job.inputs.checksums),
        "versions": {"python": platform.python_version(), **{name: metadata.version(name) for name in _PACKAGES}},
    }
    if timeline:
        record["timeline"] = {"file": timeline.file, "checksum": timeline.checksum, "notes": list(timeline.notes)}
    return record
