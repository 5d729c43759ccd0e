"""A finished run, opened again with its data, its model and its draws."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import compartmental as cm
from compartmental import InputError
from covid_school import _folder as folders
from covid_school._data import OwnFiles
from covid_school._data.own_files import PATHS, FilePath
from covid_school._data.places import find_place
from covid_school._data.reader import Reader
from covid_school._data.timeline import Timeline, read_timeline
from covid_school._findings import compare_scenarios
from covid_school._fitting import Fitted
from covid_school._job import Job, Sampling, load_job
from covid_school._model import build_model
from covid_school._problem import build_problem
from covid_school._record import RECORD, read_record, version_of
from covid_school._settings_file import read_settings


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Made by `load_run`. `record` is the content of its run.json."""

    record: dict[str, Any]
    _fitted: Fitted

    @property
    def fit(self) -> cm.Fit:
        """The draws, with their problem, so that predictive checks and `compare` work."""
        return self._fitted.fit

    def model(self, scenario: str = "historical") -> cm.Model:
        """The model that was fitted, or with "schools_open" the one that it was compared with."""
        return build_model(self._fitted.job.inputs, self._fitted.job.settings, scenario)

    def what_if(self, schools: FilePath, *, keep_breaks: bool | None = None, **reading: Any) -> cm.Comparison:
        """History against the timeline in a file. The options are those of `covid-school what-if`."""
        return compare_scenarios(self._fitted, timeline_for(self, schools, keep_breaks, OwnFiles(**reading))).comparison

    def __repr__(self) -> str:
        job = self._fitted.job
        return f"Run({job.inputs.name}: {job.settings.method} method, {job.settings.analysis} analysis)"


def load_run(folder: str | os.PathLike[str], data: str | os.PathLike[str] | None = None, **files: Any) -> Run:
    """Open the results of `covid-school run`. Its data are read again, and it is an error if they have changed.

    `data` is as in `load_problem`. Your own files are looked for in the current folder, under the names that they had.
    Say where any others are, as in `deaths="data/deaths.csv"`.
    """
    folder = Path(folder).expanduser()
    record = _record_in(folder)
    settings = read_settings(folder / "settings.toml", analysis=record["settings"]["analysis"])
    own = _own_files(record, files)
    job = load_job(_place_of(record), settings, None if data is None else Path(data), own)
    _require_same(folder, record, job)
    steps = (record.get("steps_per_day") or {}).get("fit", settings.steps_per_day)
    problem = build_problem(job.inputs, replace(settings, steps_per_day=steps))
    fit = cm.Fit.load(folder / "posterior.nc", problem=problem)
    if fit.evaluations != record["evaluations"]:
        raise InputError(f"{folder / 'posterior.nc'} is from another run than {RECORD} beside it. Restore it.")
    sampling = Sampling(**{each.name: record[each.name] for each in fields(Sampling) if each.name in record})
    return Run(record, Fitted(Job(job.inputs, settings, sampling, own_files=job.own_files), problem, fit, steps))


def timeline_for(run: Run, schools: FilePath, keep_breaks: bool | None, reading: OwnFiles) -> Timeline:
    job = run._fitted.job
    # Options that are repeated from the run need not apply to the timeline.
    repeated = set(OwnFiles(**job.own_files).hints())
    reader = Reader(find_place(_place_of(run.record)), reading, used_hints=repeated)
    return read_timeline(reader, schools, job.inputs.schools, job.settings.end, keep_breaks)


def _record_in(folder: Path) -> dict[str, Any]:
    record = read_record(folder / RECORD, remedy="Restore it, or fit again.") if folder.is_dir() else None
    if record is None:
        inside = next((path.parent for path in sorted(folder.glob(f"*/*/{RECORD}"))), None)
        advice = f"Name one run of the study, such as {inside}." if inside else "Name the --out of a run that ended."
        raise InputError(f"{folder} is not the folder of a finished run: it has no {RECORD}. {advice}")
    if lost := [name for name in ("posterior.nc", "settings.toml") if not (folder / name).is_file()]:
        raise InputError(f"{folder} has lost its {lost[0]}. Restore it, or fit again.")
    return record


def _place_of(record: Mapping[str, Any]) -> str:
    """A country's code is in capitals. Any other place's is only a safe form of its name."""
    return record["country"] if record["country"].isupper() or not record["own_files"] else record["name"]


def _own_files(record: Mapping[str, Any], given: Mapping[str, Any]) -> OwnFiles:
    known = [each.name for each in fields(OwnFiles)]
    recorded = {name: value for name, value in record["own_files"].items() if name in known and value}
    contacts = {**recorded.get("contacts", {}), **given.get("contacts", {})}
    files = OwnFiles(**{**recorded, **given, "contacts": contacts})
    named = OwnFiles(**given)
    for name in PATHS:
        if lost := [path for path in files.paths(name) if path not in named.paths(name) and not Path(path).exists()]:
            flag = "history" if name == "schools" else name.replace("_", "-")
            raise InputError(
                f"The run was made with your own {lost[0]}, which is not in this folder. Say where it is with --{flag}."
            )
    return files


def _require_same(folder: Path, record: Mapping[str, Any], job: Job) -> None:
    identity = job.identity()
    if changed := list(folders.differences(record["settings"], identity["settings"])):
        raise InputError(f"{folder / 'settings.toml'} has been edited: the run had {changed[0]}. Restore it.")
    if record["inputs_digest"] == identity["inputs_digest"]:
        return
    before = record["input_checksums"].values()
    if other := [name for name, checksum in job.inputs.checksums.items() if checksum not in before]:
        raise InputError(
            f"The data have changed since the run, so its draws do not apply: {', '.join(other)}. "
            "Give the files that it had, or fit again."
        )
    raise InputError(
        f"The data have changed since the run, though no file has: version {version_of(record)} made it, and version "
        f"{cm.__version__} cleans them otherwise. Its draws do not apply, so fit again."
    )
