"""History against the user's own timeline of school statuses, with a finished run's draws."""

from pathlib import Path

import compartmental as cm
from compartmental.tables import write_csv
from covid_school import _folder as folders
from covid_school._data.timeline import Timeline
from covid_school._findings import compare_scenarios
from covid_school._finished import Run
from covid_school._record import STUDY_RECORD
from covid_school._run import is_rough, record_of, results_of, tell, without_recorded_warnings
from covid_school._terminal import say, warn, working

RECORD, _TIMELINE = "what-if.json", "timeline-used.csv"
FILES = (folders.REPORT, "effects.csv", "trajectories.csv", _TIMELINE, RECORD)


def require_room(folder: Path, schools: Path, overwrite: bool) -> None:
    """A run's or a study's results have the same names as ours, and took far longer to make."""
    if any((folder / name).exists() for name in (folders.RECORD, STUDY_RECORD, folders.UNFINISHED)):
        raise cm.InputError(f"{folder} holds a run or a study, whose results would be lost. Choose another --out.")
    if schools.resolve() in [(folder / name).resolve() for name in FILES]:
        raise cm.InputError(f"{schools} would be replaced by a result. Choose another --out, or rename it.")
    if not overwrite and (present := [name for name in FILES if (folder / name).exists()]):
        raise cm.InputError(f"{folder} already has {', '.join(present)}. Choose another --out, or pass --overwrite.")
    folders.require_writable(folder, FILES)


def what_if(run: Run, timeline: Timeline, folder: Path) -> Path:
    """Leave the results in the folder, and return the report."""
    say(timeline.changes())
    with without_recorded_warnings(), working("Comparing the scenarios and drawing the report"):
        findings = compare_scenarios(run._fitted, timeline)
        record = record_of(findings)
        files = results_of(findings, record)
    files |= folders.captured(lambda scratch: write_csv(timeline.statuses.rename("status"), scratch / _TIMELINE))
    (folder / RECORD).unlink(missing_ok=True)  # it marks the other files as belonging together
    folders.add_files(folder, files | {RECORD: folders.record_bytes(record)}, overwrite=True)
    for warning in findings.warnings:
        warn(warning)
    tell(record, is_rough(run.record))
    return (folder / folders.REPORT).absolute()
