"""A timeline of school statuses that did not happen, laid over the one that did."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from compartmental import InputError
from covid_school._data.inputs import DAY, DAY_ZERO, WEEK, warn_of_urgent
from covid_school._data.own_files import FilePath
from covid_school._data.reader import Reader, days
from covid_school._data.schools import read_statuses

_TOPIC = "timeline"


@dataclass(frozen=True, eq=False)
class Timeline:
    """Both series have every day of a run."""

    file: str
    checksum: str
    statuses: pd.Series
    history: pd.Series
    notes: tuple[str, ...]

    def extra_weeks(self, status: str) -> float:
        """How much longer history had this status."""
        return float(((self.history == status).sum() - (self.statuses == status).sum()) / WEEK)

    def changes(self) -> str:
        changed = self.statuses.index[self.statuses != self.history]
        if changed.empty:
            return f"{self.file} is the same as history on every day."
        return f"{self.file} differs from history on {_span(changed)}."


def read_timeline(reader: Reader, path: FilePath, recorded: pd.Series, end: str, keep_breaks: bool | None) -> Timeline:
    """Each status holds until the next, and history holds before the first."""
    given, table = read_statuses(reader, path)
    reader.refuse_unused_hints()
    period = pd.date_range(DAY_ZERO, end, name="date")
    if given.index[0] > period[-1]:
        raise InputError(f"{table.source} begins on {days(given.index[:1])}, after the run's end on {end}.")
    if unused := len(table) - len(given):
        text = f"{unused:,} rows of {table.source} lack a status or repeat a date, and are left out."
        reader.note(_TOPIC, text, urgent=True)
    history = recorded.reindex(period, method="ffill").fillna(recorded.iloc[0])
    statuses = given.reindex(period, method="ffill").fillna(history)

    lost_breaks = period[(history == "break") & (statuses != "break")]
    if keep_breaks is None:  # a timeline without a single break is of closures alone
        keep_breaks = "break" not in set(given)
    if keep_breaks and len(lost_breaks):
        statuses = statuses.mask(history == "break", "break")
        text = f"History's academic breaks are kept, on {_span(lost_breaks)}. --no-keep-breaks overrules them."
        reader.note(_TOPIC, text, urgent=True)
    elif len(lost_breaks):
        text = f"The timeline replaces history's academic breaks on {_span(lost_breaks)}. --keep-breaks keeps them."
        reader.note(_TOPIC, text, urgent=True)

    later = slice(given.index[-1] + DAY, None)
    if (statuses[later] != history[later]).any():
        text = f"The last status, {given.iloc[-1]}, holds from {days(given.index[-1:])} to the run's end."
        reader.note(_TOPIC, text, urgent=True)
    warn_of_urgent(reader.notes)
    notes = tuple(note.text for note in reader.notes)
    return Timeline(Path(path).name, reader.record(path), statuses.astype(str), history, notes)


def _span(dates: pd.DatetimeIndex) -> str:
    return days(dates) if len(dates) == 1 else f"{len(dates):,} days between {days(dates[:1])} and {days(dates[-1:])}"
