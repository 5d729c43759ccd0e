"""A study's folder: which jobs are missing, storing each as it ends, and the summary over all."""

import json
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from compartmental import InputError, suggest
from compartmental.tables import write_csv
from covid_school import _folder as folders
from covid_school._data import OwnFiles, study_countries
from covid_school._data.places import find_place
from covid_school._job import Job, Sampling, load_job
from covid_school._record import STUDY_RECORD, read_record
from covid_school._report import misfit, study_page
from covid_school._run import effects_table
from covid_school._scenarios import QUANTILES
from covid_school._settings import ANALYSES, Settings, settings_for
from covid_school._study.cluster import Cluster, outcomes
from covid_school._terminal import counted, say, warn

_EFFECTS = "effects.csv"
_COLUMNS = ["country", "analysis", "outcome", *QUANTILES]
_FAULTS_TO_STOP = 3


def choose_countries(listed: str | None) -> list[str]:
    known = study_countries()
    if listed is None:
        return list(known)
    places = [find_place(name) for name in _split(listed, "--countries")]
    if strangers := [place for place in places if place.code not in known]:
        place = strangers[0]
        names = known if len(place.name) <= 3 or place.is_country else known.values()
        raise InputError(f"{place.name!r} is not in the study. {suggest(place.name, names, 'The study')}")
    return list(dict.fromkeys(place.code for place in places))


def choose_analyses(listed: str | None) -> list[str]:
    names = ANALYSES if listed is None else _split(listed, "--analyses")
    return list(dict.fromkeys(settings_for(analysis=name).analysis for name in names))


def _split(listed: str, option: str) -> list[str]:
    if names := [name.strip() for name in listed.split(",") if name.strip()]:
        return names
    raise InputError(f"{option} is empty. Give names with commas between them, or leave it out for all.")


def _name_of(record: Mapping[str, Any]) -> str:
    return f"{record['country']} {record['settings']['analysis']}"


@dataclass(frozen=True)
class Study:
    folder: Path
    settings: Settings
    sampling: Sampling
    data: Path | None
    _failures: dict[tuple[str, str], str] = field(default_factory=dict, init=False)  # by country and analysis

    @property
    def report(self) -> Path:
        return (self.folder / folders.REPORT).absolute()

    def run(self, countries: Sequence[str], analyses: Sequence[str], cluster: Cluster, overwrite: bool) -> int:
        """Do what is missing, sum up all that the folder holds, and return the number of jobs that failed."""
        earlier = self._earlier_failures(overwrite)
        jobs = [job for job in self._load(countries, analyses) if self._is_missing(job, overwrite)]
        not_retried = {(c, a): why for (c, a), why in earlier.items() if c not in countries or a not in analyses}
        self._write_record(not_retried)
        total = len(countries) * len(analyses)
        say(f"{total - len(jobs) - len(self._failures)} of {total} results are there already; {len(jobs)} to do.")
        if jobs:
            self._do(jobs, cluster)
        self._sum_up(not_retried | self._failures)
        for pair, why in sorted(self._failures.items()):
            say(f"Failed: {' '.join(pair)}: {why}")
        return len(self._failures)

    def _do(self, jobs: Sequence[Job], cluster: Cluster) -> None:
        checkpoints = [folders.checkpoint_folder(self._folder_of(job), job) for job in jobs]
        with cluster.client(len(jobs)) as client:
            ending = counted(outcomes(client, jobs, checkpoints), len(jobs), "Fitting")
            for done, (job, outcome) in enumerate(ending, start=1):
                pair = job.inputs.code, job.settings.analysis
                if isinstance(outcome, str):
                    self._failures[pair], verdict = outcome, "FAILED"
                else:
                    folders.store(self._folder_of(job), job, outcome)
                    verdict = "converged" if json.loads(outcome[folders.RECORD])["converged"] else "NOT converged"
                say(f"[{done}/{len(jobs)}] {' '.join(pair)}: {verdict}")

    def _folder_of(self, job: Job) -> Path:
        return self.folder / job.inputs.code / job.settings.analysis

    def _settings_as_stored(self) -> dict[str, Any]:
        return json.loads(json.dumps({key: each for key, each in asdict(self.settings).items() if key != "analysis"}))

    def _earlier_failures(self, overwrite: bool) -> dict[tuple[str, str], str]:
        """It is an error if the folder is in use for anything but this study."""
        remedy = "Choose another --out, or pass --overwrite."
        record = read_record(self.folder / STUDY_RECORD)
        if record is None:
            if not overwrite and any((self.folder / name).exists() for name in (folders.REPORT, _EFFECTS)):
                raise InputError(f"{self.folder} has a report or effects that are not a study's. {remedy}")
            return {}
        changed = list(folders.differences(record.get("settings"), self._settings_as_stored()))
        if changed and not overwrite:
            raise InputError(f"{self.folder} holds a study with other settings ({'; '.join(changed[:3])}). {remedy}")
        return {} if changed else {(each["country"], each["analysis"]): each["cause"] for each in record["failures"]}

    def _load(self, countries: Sequence[str], analyses: Sequence[str]) -> Iterator[Job]:
        """The data are read here, so that only the client needs them."""
        errors = []
        for tried, code in enumerate(counted(countries, len(countries), "Reading the data"), start=1):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("always", UserWarning)
                    warnings.showwarning = lambda message, *_, code=code, **__: warn(f"{code}: {message}")
                    job = load_job(code, self.settings, self.data, OwnFiles())
            except InputError as error:
                errors.append(str(error))
                self._failures.update({(code, analysis): errors[-1] for analysis in analyses})
                # One fault for every country is the data folder's or the download's, and will not mend.
                all_alike = errors.count(errors[0]) == tried
                if all_alike and tried == min(_FAULTS_TO_STOP, len(countries)):
                    raise
                continue
            for analysis in analyses:
                yield replace(job, settings=replace(self.settings, analysis=analysis), sampling=self.sampling)

    def _is_missing(self, job: Job, overwrite: bool) -> bool:
        folder = self._folder_of(job)
        try:
            finished = folders.is_finished(folder, job)
        except InputError:
            if overwrite:
                return True
            raise
        if finished and folders.is_outdated(read_record(folder / folders.RECORD) or {}):
            if not overwrite:
                warn(f"Another version made {folder}. --overwrite makes it again.")
            return overwrite
        return not finished

    def _write_record(self, failures: dict[tuple[str, str], str]) -> list[dict[str, str]]:
        listed = [{"country": c, "analysis": a, "cause": why} for (c, a), why in sorted(failures.items())]
        record = {"settings": self._settings_as_stored(), "failures": listed}
        folders.write_file(self.folder / STUDY_RECORD, folders.record_bytes(record))
        return listed

    def _records(self, failed: Collection[tuple[str, str]]) -> Iterator[dict[str, Any]]:
        """Those of earlier calls too, so that a study can be run in parts. A failed job's older result is left out."""
        for code in study_countries():
            for analysis in (each for each in ANALYSES if (code, each) not in failed):
                record = read_record(self.folder / code / analysis / folders.RECORD)
                wanted = {"country": code, "settings": self._settings_as_stored() | {"analysis": analysis}}
                if record and any(folders.differences(record, wanted)):
                    warn(f"{code}/{analysis} was run with other settings, and is left out of the summary.")
                elif record:
                    yield record

    def _sum_up(self, failed: dict[tuple[str, str], str]) -> None:
        records = list(self._records(failed))
        failures = self._write_record(failed)
        effects = pd.concat(map(effects_table, records)) if records else pd.DataFrame(columns=_COLUMNS)
        write_csv(effects.reset_index(drop=True), self.folder / _EFFECTS)
        folders.write_file(self.report, study_page(records, failures, self.settings).encode())
        if unconverged := [_name_of(each) for each in records if not each["converged"]]:
            warn(f"{len(unconverged)} of {len(records)} runs have not converged: {', '.join(unconverged)}.")
        if poor := [_name_of(each) for each in records if misfit(each)]:
            warn(f"The model fits poorly in {len(poor)} of {len(records)} runs: {', '.join(poor)}.")
