"""The user's own files, and how to read them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from compartmental import InputError, suggest
from compartmental.tables import Dialect
from covid_school._data.columns import Hint, parse_hints
from covid_school._data.inputs import CONTACT_PLACES

FilePath = str | os.PathLike[str]

# The options that name files. The others say how to read them.
PATHS = (
    "deaths",
    "vaccination",
    "mobility",
    "schools",
    "population",
    "surveys",
    "contacts",
    "facts",
    "contact_population",
)
REPEATABLE = ("mobility", "listed_as", "column", "where", "add_up")


@dataclass(frozen=True, kw_only=True)
class OwnFiles:
    """Files to use in place of the study's. Each field is the command-line flag of the same name."""

    deaths: FilePath | None = None
    vaccination: FilePath | None = None
    mobility: Sequence[FilePath] = ()  # where they overlap, the later file wins
    schools: FilePath | None = None
    population: FilePath | None = None
    surveys: FilePath | None = None
    contacts: Mapping[str, FilePath] = field(default_factory=dict)  # by home, school, work, other
    facts: FilePath | None = None  # emergence days and school totals, as `write_inputs` saves them

    listed_as: Sequence[str] = ()  # other names to look for in a file that has no rows under the place's own
    column: Sequence[str] = ()  # "NAME=HEADING": the heading that a file has for one of the usual columns
    where: Sequence[str] = ()  # "HEADING=VALUE": the rows to use
    add_up: Sequence[str] = ()  # headings of groups whose counts add up
    deaths_are: str | None = None  # "new", "cumulative" or "individual", where the file does not say
    participant: str | None = None  # "rows" or "columns", for square matrices that do not show it
    contact_ages: Sequence[int] | None = None  # the lower ages of square matrices without labels
    contact_setting: str | None = None  # "overall", "urban" or "rural", in Prem's long file
    contact_country: str | None = None  # whose matrices are borrowed
    contact_population: FilePath | None = None  # that country's population, to adapt them by
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    weeks: str | None = None  # "iso" or "mmwr"
    decimal: str | None = None  # "." or ","
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name in REPEATABLE:
            value = getattr(self, name)
            object.__setattr__(self, name, (value,) if isinstance(value, str | os.PathLike) else tuple(value or ()))
        for place in self.contacts:
            if place not in CONTACT_PLACES:
                raise InputError(f"--contacts has no place {place!r}. {suggest(place, CONTACT_PLACES, 'The model')}")
        for flag, value, allowed in (
            ("--deaths-are", self.deaths_are, ("new", "cumulative", "individual")),
            ("--participant", self.participant, ("rows", "columns")),
            ("--contact-setting", self.contact_setting, ("overall", "urban", "rural")),
        ):
            if value not in (None, *allowed):
                raise InputError(f"{flag} is {value!r}. It must be {' or '.join(allowed)}.")
        # Both refuse bad values, which is better done before any file is read.
        self.dialect()
        self.hints()

    def paths(self, option: str) -> list[FilePath]:
        value = getattr(self, option)
        if isinstance(value, Mapping):
            return list(value.values())
        if option in REPEATABLE:
            return list(value)
        return [value] if value else []

    def dialect(self) -> Dialect:
        return Dialect(date_order=self.date_order, decimal=self.decimal, encoding=self.encoding, weeks=self.weeks)

    def hints(self) -> list[Hint]:
        return parse_hints(self.column, self.where, self.add_up)
