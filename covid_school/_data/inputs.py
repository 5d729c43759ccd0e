"""What the model knows of one place."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from compartmental import InputError

AGE_BANDS = (0, 15, 25, 50, 70)
CONTACT_PLACES = ("home", "school", "work", "other")
STATUSES = ("open", "partial", "closed", "break")
RISKS_OF_BIAS = ("low", "moderate", "high")
DAY_ZERO = pd.Timestamp("2019-12-31")
STUDY_END = pd.Timestamp("2022-12-31")
DAY = pd.Timedelta(days=1)
WEEK = 7


@dataclass(frozen=True)
class Note:
    """A weak spot of the data, or a cleaning rule that changed it. The text is plain, and may quote the user's."""

    topic: str
    text: str
    urgent: bool = False  # the input may not be what the user meant, so `load_inputs` also warns of it


def warn_of_urgent(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.urgent:
            warnings.warn(note.text, stacklevel=3)


@dataclass(frozen=True)
class Survey:
    """A seroprevalence survey. Ages are in years, None where open; `prevalence` is a fraction."""

    start: pd.Timestamp
    end: pd.Timestamp
    age_min: float | None
    age_max: float | None
    sample_size: int
    prevalence: float
    risk_of_bias: str  # one of RISKS_OF_BIAS
    scope: str

    @property
    def midpoint(self) -> pd.Timestamp:
        """The middle day of sampling, rounded down."""
        return self.start + pd.Timedelta(days=(self.end - self.start).days // 2)

    @property
    def positives(self) -> int:
        return round(self.sample_size * self.prevalence)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The cleaned data of one place."""

    code: str  # ISO3, or a slug that is safe in a path
    name: str
    deaths: pd.Series  # daily; NaN where blank; a dropped backlog has no row
    vaccination: pd.Series  # fraction fully vaccinated, on report dates
    schools: pd.Series  # daily, one of STATUSES
    mobility: pd.DataFrame  # columns work and other; 1 is the baseline
    population: pd.Series  # people, by the lower age of each five-year group
    contacts: Mapping[str, np.ndarray]  # by CONTACT_PLACES, on AGE_BANDS, participant in rows
    survey: Survey | None
    emergence: Mapping[str, pd.Timestamp]  # "delta" and "omicron"; absent if it never emerges
    enrolment: float | None
    weeks_closed: float
    weeks_partial: float
    notes: tuple[Note, ...]
    checksums: Mapping[str, str]  # SHA-256 of each file read, by file name
    synthetic: bool = False

    def smoothed_deaths(self) -> pd.Series:
        """The mean of the last seven rows: NaN if one is blank, while a dropped backlog is stepped over."""
        total = sum(self.deaths.shift(lag) for lag in range(WEEK))  # `rolling` would carry rounding errors along
        return total / WEEK

    def first_death_day(self) -> pd.Timestamp:
        """The first day whose seven-day mean of deaths rounds to one or more."""
        smoothed = self.smoothed_deaths()
        days = smoothed.index[smoothed.round() >= 1]
        if days.empty:
            raise InputError(
                f"{self.name} has no seven days in a row, none blank, whose mean rounds to one death a day or more, "
                "so there is no epidemic to fit. Check the deaths file and the end date, or model a larger place."
            )
        return days[0]

    def smoothed_mobility(self) -> pd.DataFrame:
        """The mean of the last seven rows, or of fewer at the start."""
        return self.mobility.rolling(WEEK, min_periods=1).mean()
