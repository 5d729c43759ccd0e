"""Matrices with one row for each pair of age groups. Their headings show who the participant is."""

import os
from collections.abc import Callable, Mapping

import pandas as pd

from compartmental._base.errors import InputError
from compartmental.contacts._ages import limits, lower_ages
from compartmental.tables import AmbiguousFileError, Dialect, Table, name_key, read_table

_PARTICIPANT = ("age_group_from", "age_contactor", "participant", "participant_age")
_CONTACT = ("age_group_to", "age_cotactee", "age_contactee", "contact", "contact_age")  # Prem's file has the misprint
_RATE = ("contacts", "mean_number_of_contacts")
_MOST_CONTACTS = 1e12  # beyond even a nation's total
_PLACES = {"others": "other", "otherlocations": "other", "alllocations": "all"}


def read_long(
    path: str | os.PathLike[str],
    is_country: Callable[[str], bool] | None,
    place: str | None,
    setting: str | None,
    dialect: Dialect | None,
) -> pd.DataFrame:
    """The one matrix that the choices leave, with the participant in rows."""
    tests = {
        "iso3c": is_country,
        "location_contact": None if place is None else lambda name: _place(name) == _place(place),
        "setting": None if setting is None else lambda name: name_key(name) == name_key(setting),
    }
    held: dict[str, dict[str, None]] = {}

    def keep(cells: Mapping[str, str]) -> bool:
        for column, name in cells.items():
            held.setdefault(column, {})[name] = None
        return all(test(name) for column, name in cells.items() if (test := tests[column]))

    table = read_table(path, [_PARTICIPANT, _CONTACT, _RATE], keys=list(tests), keep=keep, dialect=dialect)
    if not table:
        holds = "".join(f" Its {column} is {_listed(list(names))}." for column, names in held.items())
        raise InputError(f"{table.source} has no {place or 'such'} contacts for this country and setting.{holds}")
    if table.find("setting") and (overall := table.text("setting").map(name_key) == "overall").any():
        table = table.where(overall)
    for column, option in zip(tests, ("country", "place", "setting"), strict=True):
        if table.find(column) and len(names := _distinct(table.text(column))) > 1:
            raise AmbiguousFileError(f"{table.source} holds several matrices.", option, _listed(names))
    return _pivot(table)


def _distinct(names: pd.Series) -> list[str]:
    """The first spelling of each name."""
    return list(names.groupby(names.map(name_key)).first())


def _place(name: str) -> str:
    return _PLACES.get(name_key(name), name_key(name))


def _listed(names: list[str]) -> str:
    return " or ".join(map(repr, names[:8])) + (f" or one of {len(names) - 8} more" if len(names) > 8 else "")


def _pivot(table: Table) -> pd.DataFrame:
    participant, contact, rate = (table.find(*names) or "" for names in (_PARTICIPANT, _CONTACT, _RATE))
    rows = pd.DataFrame({"from": _ages(table, participant), "to": _ages(table, contact), "rate": rates_in(table, rate)})
    table.refuse(rows.duplicated(["from", "to"]), contact, "repeats a pair of age groups. Keep one matrix in the file.")
    ages = sorted({*rows["from"], *rows["to"]})
    matrix = rows.pivot(index="from", columns="to", values="rate").reindex(index=ages, columns=ages)
    if matrix.isna().any(axis=None):
        first, second = matrix.isna().stack().idxmax()
        raise InputError(
            f"{table.source} has no row for the contacts of age {first} with age {second}. Every pair of age groups "
            "needs one. If the file is cut off, download or copy it again."
        )
    return matrix


def _ages(table: Table, column: str) -> pd.Series:
    labels = table.text(column)
    groups = labels.map(limits)
    table.refuse(groups.isna(), column, "is not an age group. Write it like 5-9, [5,10) or 75+, or remove the row.")
    try:
        lower_ages(labels[~groups.duplicated()])
    except InputError as error:
        raise InputError(f"{table.source}, column {column!r}: {error} Is the file cut off?") from None
    return groups.map(lambda group: group[0])


def rates_in(table: Table, column: str) -> pd.Series:
    rates = table.numbers(column)
    fault = "is not a number of contacts, zero or more. Correct it, or fill it in if the file is whole."
    table.refuse(~rates.between(0, _MOST_CONTACTS), column, fault)
    return rates
