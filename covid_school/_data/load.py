"""Gathering one place's inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from compartmental import InputError, suggest
from compartmental.tables import AmbiguousFileError, MissingColumnError
from covid_school._data.columns import NAMES
from covid_school._data.contacts import read_matrix, surveyed_population
from covid_school._data.deaths import read_deaths
from covid_school._data.facts import MEDIAN_EMERGENCE, VARIANTS, Facts, read_emergence, read_facts
from covid_school._data.inputs import CONTACT_PLACES, DAY_ZERO, STUDY_END, Inputs, Survey, warn_of_urgent
from covid_school._data.mobility import read_mobility
from covid_school._data.own_files import FilePath, OwnFiles
from covid_school._data.places import find_place, study_countries
from covid_school._data.population import read_population
from covid_school._data.reader import Reader, days
from covid_school._data.schools import SchoolTotals, read_schools, weeks_missed
from covid_school._data.study_files import locate, published_checksums
from covid_school._data.surveys import read_survey
from covid_school._data.vaccination import read_vaccination
from covid_school._data.weak_spots import weak_spots

_OWID = "owid.parquet"
_UNESCO = "school-closure/school_closure.parquet"
_GISAID = "gisaid-voc/gisaid_variants_statistics_prepared.csv"
_FLAGS = {"ages": "contact_ages", "setting": "contact_setting", "country": "contact_country"}
_MOST_DEAD = 0.05  # of the population: many times any country's toll


def load_inputs(
    country: str,
    *,
    data: FilePath | None = None,
    surveys_from: str = "appendix",
    files: OwnFiles | None = None,
    end: str | pd.Timestamp = STUDY_END,
    emergence: Mapping[str, pd.Timestamp | None] | None = None,
    enrolment: float | None = None,
) -> Inputs:
    """Read and clean the inputs of a place, given by ISO code or name.

    For the study's countries, what `files` lacks comes from the folder `data`, else from $COVID_SCHOOL_DATA, else from
    the download. Any other place is read from `files` alone. Deaths stop at `end`. `emergence` (None for a variant that
    never emerges) and `enrolment` overrule every file.
    """
    reader = Reader(find_place(country), files or OwnFiles())
    sources = _Sources(reader, data, reader.place.code in study_countries(), pd.Timestamp(end))
    if not sources.in_study:
        _require_own_files(reader)
    try:
        inputs = sources.gather(surveys_from, emergence or {}, enrolment)
    except AmbiguousFileError as error:
        flag = _FLAGS.get(error.option, error.option).replace("_", "-")
        raise InputError(f"{error.problem} Set --{flag} to {error.choices}.") from None
    except MissingColumnError as error:
        if not any(error.column in names for names in NAMES.values()):
            raise
        raise InputError(f"{error} If the column has another heading, add --column {error.column}=HEADING.") from None
    reader.refuse_unused_hints()
    if (dead := inputs.deaths.sum()) > _MOST_DEAD * inputs.population.sum():
        raise InputError(
            f"{inputs.name} has {dead:,.0f} deaths among {inputs.population.sum():,.0f} people, which is over "
            f"{_MOST_DEAD:.0%}. Check that the deaths are not cases or running totals, "
            "and that the population is of the same place and in people, not thousands."
        )
    notes = tuple(dict.fromkeys([*reader.notes, *weak_spots(inputs, sources.end)]))
    warn_of_urgent(notes)
    return replace(inputs, notes=notes)


def _require_own_files(reader: Reader) -> None:
    files, place = reader.files, reader.place
    missing = [f"--{name}" for name in ("deaths", "schools", "population") if not getattr(files, name)]
    missing += [f"--contacts {name}=FILE" for name in CONTACT_PLACES if name not in files.contacts]
    if missing:
        countries = study_countries()
        known = countries if len(place.name) <= 3 else countries.values()
        nearest = "" if place.is_country else f" {suggest(place.name, known, 'The study')}"
        raise InputError(
            f"{place.name!r} is not one of the study's {len(countries)} countries.{nearest} "
            f"Any other place needs its own files, and lacks {', '.join(missing)}."
        )


@dataclass(frozen=True)
class _Sources:
    """Where each input comes from: the user's file, the study's, or an assumption with a note."""

    reader: Reader
    data: FilePath | None
    in_study: bool
    end: pd.Timestamp

    def gather(
        self, surveys_from: str, emergence: Mapping[str, pd.Timestamp | None], enrolment: float | None
    ) -> Inputs:
        reader, files = self.reader, self.reader.files
        facts = read_facts(reader, files.facts) if files.facts else Facts()
        population = read_population(*self.either(files.population, "population.parquet"))
        deaths = self.deaths()
        vaccination = self.vaccination(population.sum())
        schools, stated = self.schools(facts.totals, enrolment)
        weeks_closed, weeks_partial = weeks_missed(reader, schools, self.end, stated)
        return Inputs(
            code=reader.place.code,
            name=reader.place.name,
            deaths=deaths,
            vaccination=vaccination,
            schools=schools,
            mobility=self.mobility(),
            population=population,
            contacts=self.contacts(population),
            survey=self.survey(surveys_from, vaccination),
            emergence=self.emergence(facts, emergence),
            enrolment=enrolment or next((totals.enrolment for totals in stated if totals.enrolment), None),
            weeks_closed=weeks_closed,
            weeks_partial=weeks_partial,
            notes=(),
            checksums=reader.checksums,
            synthetic=facts.synthetic,
        )

    def study(self, name: str) -> Path:
        path = locate(name, self.data)
        if self.reader.record(path) != published_checksums()[name]:
            self.reader.note("files", f"{name} in the data folder differs from the file that the study published.")
        return path

    def either(self, own: FilePath | None, name: str) -> tuple[Reader, FilePath]:
        """The user's file or else the study's, with the reader for it."""
        return (self.reader, own) if own else (self.reader.for_study_file(), self.study(name))

    def deaths(self) -> pd.Series:
        deaths = read_deaths(*self.either(self.reader.files.deaths, _OWID))
        if deaths.index[0] > self.end:
            raise InputError(f"Deaths begin on {days(deaths.index[:1])}, after the run's end on {days([self.end])}.")
        return deaths[: self.end]

    def vaccination(self, people: float) -> pd.Series:
        if (own := self.reader.files.vaccination) or self.in_study:
            return read_vaccination(*self.either(own, _OWID), people)
        self.reader.note("vaccination", "Without --vaccination, nobody is vaccinated.", urgent=True)
        return pd.Series(0.0, index=self._first_and_last_day(), name="coverage")

    def mobility(self) -> pd.DataFrame:
        if own := self.reader.files.mobility:
            return read_mobility(self.reader, own)
        if self.in_study:
            return read_mobility(self.reader.for_study_file(), [self.study("mobility/mobility.parquet")])
        self.reader.note(
            "mobility", "Without --mobility, contacts at work and in other places never change.", urgent=True
        )
        return pd.DataFrame(1.0, index=self._first_and_last_day(), columns=["work", "other"])

    def schools(self, given: SchoolTotals, enrolment: float | None) -> tuple[pd.Series, list[SchoolTotals]]:
        """The statuses, and each source's totals in order of trust."""
        own = self.reader.files.schools
        statuses, totals = read_schools(*self.either(own, _UNESCO))
        stated = [given, totals]
        if own and self.in_study and not (enrolment or given.enrolment or totals.enrolment):
            stated.append(read_schools(self.reader.for_study_file(), self.study(_UNESCO))[1])
        return statuses, stated

    def contacts(self, people: pd.Series) -> dict[str, np.ndarray]:
        reader, own = self.reader, self.reader.files.contacts
        surveyed = surveyed_population(reader)
        folder = f"social-mixing/conmat_outputs/{reader.place.code}"
        return {
            place: read_matrix(reader, place, own[place], people, surveyed)
            if place in own
            else read_matrix(reader.for_study_file(), place, self.study(f"{folder}/{place}.csv"), people, None)
            for place in CONTACT_PLACES
        }

    def survey(self, surveys_from: str, vaccination: pd.Series) -> Survey | None:
        reader, path = self.reader, self.reader.files.surveys
        if path is None and self.in_study:
            reader = reader.for_study_file()
            in_appendix = Path(__file__).with_name("appendix_surveys.csv")
            path = in_appendix if surveys_from == "appendix" else self.study("school-closure/serodata_national.csv")
        return None if path is None else read_survey(reader, path, vaccination, self.end)

    def emergence(self, facts: Facts, chosen: Mapping[str, pd.Timestamp | None]) -> dict[str, pd.Timestamp]:
        unset = [variant for variant in VARIANTS if variant not in chosen]
        if facts.emergence is not None or not unset:
            found = facts.emergence or {}
        elif self.in_study:
            found = read_emergence(self.reader.for_study_file(), self.study(_GISAID))
        else:
            found = MEDIAN_EMERGENCE
            assumed = " and ".join(f"{variant.title()} on {days([found[variant]])}" for variant in unset)
            text = (
                f"Emergence is put at the median of the study's countries: {assumed}. It can be given in the settings."
            )
            self.reader.note("emergence", text, urgent=True)
        return {variant: pd.Timestamp(day) for variant, day in {**found, **chosen}.items() if day is not None}

    def _first_and_last_day(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex([DAY_ZERO, self.end], name="date")
