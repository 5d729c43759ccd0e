"""Reading a contact matrix, and bringing it to the model's age bands."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from compartmental import InputError
from compartmental.contacts import adapt_contacts, asymmetry, read_contacts, rebin_contacts
from covid_school._data.inputs import AGE_BANDS, CONTACT_PLACES
from covid_school._data.own_files import FilePath
from covid_school._data.places import find_place
from covid_school._data.population import read_population
from covid_school._data.reader import Reader

_MOST_CONTACTS = 100  # a day, for one participant
_FEWEST_CONTACTS = 0.01


def surveyed_population(reader: Reader) -> pd.Series | None:
    """The population that the user's matrices were measured in, if it is not the modelled one."""
    files = reader.files
    if not files.contacts:
        if files.contact_country or files.contact_population:
            reader.note(
                "contacts",
                "--contact-country and --contact-population apply only to files given with --contacts. "
                f"The study's matrices for {reader.place.name} are used.",
                urgent=True,
            )
        return None
    if files.contact_population is None:
        if files.contact_country and find_place(files.contact_country) != reader.place:
            reader.note(
                "contacts",
                f"The matrices of {files.contact_country} are used as they are. To adapt them to the age structure of "
                f"{reader.place.name}, add --contact-population FILE.",
            )
        return None
    place = find_place(files.contact_country or "the surveyed population")
    people = read_population(replace(reader, place=place, files=replace(files, listed_as=())), files.contact_population)
    reader.note("contacts", f"The matrices are adapted from the age structure of {place.name}.")
    return people


def read_matrix(
    reader: Reader, place: str, path: FilePath, people: pd.Series, surveyed: pd.Series | None
) -> np.ndarray:
    """The matrix for home, school, work or other places, on the model's bands."""
    files = reader.files
    countries = [find_place(files.contact_country)] if files.contact_country else reader.candidates()
    matrix = read_contacts(
        path,
        participant=files.participant,
        ages=files.contact_ages,
        country=lambda name: any(country.is_called(name) for country in countries),
        place=place,
        setting=files.contact_setting,
        dialect=reader.dialect("contacts"),
    )
    reader.used_hints.update(reader.hints("--column", "contacts"))  # a misspelt one leaves no matrix to read
    reader.record(path)
    name = Path(path).name
    try:
        _note_doubts(reader, place, name, matrix, people if surveyed is None else surveyed)
        if surveyed is not None:
            matrix = _adapted(matrix, surveyed, people)
        if tuple(matrix.index) != AGE_BANDS:
            reader.note(
                "contacts", f"The {len(matrix)} age groups of {name} are rebinned to the model's, by population."
            )
            matrix = rebin_contacts(matrix, people, AGE_BANDS)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return matrix.to_numpy()


def _adapted(matrix: pd.DataFrame, surveyed: pd.Series, people: pd.Series) -> pd.DataFrame:
    # Groups older than either population distinguishes have to be joined first.
    oldest = min(surveyed[surveyed > 0].index[-1], people[people > 0].index[-1])
    matrix = rebin_contacts(matrix, surveyed, [age for age in matrix.index if age <= oldest])
    return adapt_contacts(matrix, surveyed=surveyed, modelled=people)


def _note_doubts(reader: Reader, place: str, name: str, matrix: pd.DataFrame, people: pd.Series) -> None:
    as_read, turned = asymmetry(matrix, people), asymmetry(matrix.T, people)
    if as_read > 1.5 * turned + 0.01:
        reader.note(
            "contacts",
            f"{name} may be the wrong way round: it is nearer to reciprocity when transposed (asymmetry {turned:.3f}, "
            f"against {as_read:.3f} as read). Check which axis is the participant, and --participant.",
            urgent=True,
        )
    most = matrix.sum(axis=1).max()
    if most > _MOST_CONTACTS or 0 < most < _FEWEST_CONTACTS:
        reader.note(
            "contacts",
            f"{name} gives up to {most:.3g} contacts a day. It may hold counts or rates per head, not mean contacts.",
            urgent=True,
        )
    named = {*CONTACT_PLACES, "all"}.intersection(re.split(r"[^a-z]+", name.lower()))
    if named and place not in named:
        reader.note(
            "contacts", f"{name} is used for contacts at '{place}', but its name says '{min(named)}'.", urgent=True
        )
