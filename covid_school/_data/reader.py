"""Reading one place's rows from files, and keeping the record of it."""

import hashlib
import os
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from compartmental import InputError, suggest
from compartmental.tables import Dialect, Table, name_key, read_table
from covid_school._data.columns import Hint
from covid_school._data.inputs import Note
from covid_school._data.own_files import FilePath, OwnFiles
from covid_school._data.places import Place, find_place
from covid_school._data.search import COUNTRY, KEYS, OTHER_REGION, REGION, Search

Layout = Sequence[Sequence[str]]

MUCH = 0.02  # a rule that changes a total by more than this share is warned of
_DATA_SHEETS = {"estimates", "database"}
_OF_THE_PLACE_ITSELF = {"deaths", "population"}  # rates and statuses can be borrowed from a larger place; counts cannot
_IN_FORCE = ("NAT_TOTAL", "STATE_TOTAL")  # OxCGRT also has rows for what one level of government decided
_SLOW_BYTES = 100_000_000
_MOST_SHOWN = 5


@dataclass
class Reader:
    """Reads files for one place, and collects the notes and the checksums."""

    place: Place
    files: OwnFiles
    notes: list[Note] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)
    used_hints: set[Hint] = field(default_factory=set)

    def note(self, topic: str, text: str, *, urgent: bool = False) -> None:
        self.notes.append(Note(topic, text, bool(urgent)))

    def record(self, path: FilePath) -> str:
        """Keep a file's checksum under its name, numbered if another file has the same name."""
        with Path(path).expanduser().open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        name, copies = Path(path).name, 1
        while self.checksums.setdefault(name, checksum) != checksum:
            copies += 1
            name = f"{Path(path).name} ({copies})"
        return checksum

    def candidates(self) -> list[Place]:
        """The place, and then its other names."""
        return [self.place, *map(find_place, self.files.listed_as)]

    def is_the_place(self, name: str) -> bool:
        return any(place.is_called(name) for place in self.candidates())

    def for_study_file(self) -> "Reader":
        """A reader with the same record, which ignores what the user said of their own files' columns and encoding."""
        files = replace(self.files, column=(), where=(), add_up=(), deaths_are=None, encoding=None)
        return replace(self, files=files)

    def hints(self, flag: str, topic: str) -> list[Hint]:
        return [hint for hint in self.files.hints() if hint.flag == flag and topic in hint.topics]

    def hinted_columns(self, flag: str, topic: str, table: Table) -> dict[str, list[Hint]]:
        """The table's columns that the user named with this option."""
        columns: dict[str, list[Hint]] = {}
        for hint in self.hints(flag, topic):
            if heading := hint.heading_in(table):
                columns.setdefault(heading, []).append(hint)
                self.used_hints.add(hint)
        return columns

    def dialect(self, topic: str) -> Dialect:
        columns: dict[str, list[str]] = {}
        for hint in self.hints("--column", topic):
            columns.setdefault(hint.value, []).append(hint.heading)
        return replace(self.files.dialect(), columns=columns)

    def rows(
        self, topic: str, path: FilePath, *layouts: Layout, adds_up: Callable[[Table], bool] | None = None
    ) -> Table:
        """The place's rows in a file, or all of them if the file names no places.

        If the table holds counts, as `adds_up` tells, the rows for the place's regions come too.
        """
        if os.path.isfile(path) and (size := os.path.getsize(path)) > _SLOW_BYTES:
            print(f"Reading {Path(path).name} ({size / 1e6:,.0f} MB)...", file=sys.stderr)
        table, search = self._read_with_parts(topic, path, layouts) if adds_up else self._read(topic, path, layouts)
        self.record(path)
        table = self.picked(topic, table)
        if table.find("Jurisdiction") and (in_force := table.text("Jurisdiction").isin(_IN_FORCE)).any():
            table = table.where(in_force)
        found = search.best(table, with_parts=search.keeps_parts and adds_up is not None and adds_up(table))
        if found is None:
            raise InputError(self._absent(topic, table, search))
        if found.place != self.place:
            text = f"{table.source} has no rows for {self.place.name}, so its rows for {found.place.name} are used."
            self.note(topic, text, urgent=topic in _OF_THE_PLACE_ITSELF)
        if found.doubt:
            self.note(topic, found.doubt, urgent=True)
        return found.table

    def picked(self, topic: str, table: Table) -> Table:
        """The rows that --where asks for. Several values for one column are alternatives."""
        self.hinted_columns("--column", topic, table)
        for heading, hints in self.hinted_columns("--where", topic, table).items():
            cells = table.text(heading)
            if len(table) and not any(hint.picks(cell) for hint in hints for cell in cells.unique()):
                _refuse_absent_values(table, hints, cells.unique())
            table = table.where(any(hint.picks(cell) for hint in hints) for cell in cells)
        return table

    def refuse_unused_hints(self) -> None:
        """A misspelt heading would leave another column in use, or all the rows."""
        for hint in self.files.hints():
            if hint not in self.used_hints:
                raise InputError(
                    f"{hint.flag} {hint.text} applies to none of your files. Check that one of them has a column "
                    f"{hint.heading!r}, and that it is an input that the option is for."
                )

    def _read_with_parts(self, topic: str, path: FilePath, layouts: Sequence[Layout]) -> tuple[Table, Search]:
        try:
            return self._read(topic, path, layouts, keeps_parts=True)
        except InputError as error:
            # The regions' rows may be too many to hold. Any other fault comes again.
            table, search = self._read(topic, path, layouts)
            if not table:
                raise error from None
            text = f"{table.source} has too many rows by region to read. Those without one are taken as their total."
            self.note(topic, text, urgent=True)
            return table, search

    def _read(
        self, topic: str, path: FilePath, layouts: Sequence[Layout], *, keeps_parts: bool = False
    ) -> tuple[Table, Search]:
        search = Search(self.place, self.files.listed_as, self._keys(topic, keeps_parts), keeps_parts=keeps_parts)

        wanted: dict[str, list[Hint]] = {}
        for hint in self.hints("--where", topic):
            wanted.setdefault(hint.heading, []).append(hint)
        held: dict[str, dict[str, None]] = {}

        def keep(cells: Mapping[str, str]) -> bool:
            asked = {heading: cells[heading] for heading in wanted if heading in cells}
            for heading, cell in asked.items():
                held.setdefault(heading, {})[cell] = None
            if search.rank({key: cells[key] for key in search.keys if key in cells}) is None:
                return False
            return all(any(hint.picks(cell) for hint in wanted[heading]) for heading, cell in asked.items())

        def is_data(sheet: str) -> bool:
            return name_key(sheet) in _DATA_SHEETS or self.place.is_called(sheet)

        keys = [*search.keys, *wanted]
        table = read_table(path, *layouts, keys=keys, keep=keep, sheet=is_data, dialect=self.dialect(topic))
        for heading, cells in held.items():
            _refuse_absent_values(table, wanted[heading], cells)
        return table, search

    def _keys(self, topic: str, adds_up: bool) -> list[str]:
        """The columns that may name a place. One that is to be added up does not pick rows."""
        added = {name_key(hint.heading) for hint in self.hints("--add-up", topic) if adds_up}
        return [key for key in KEYS if name_key(key) not in added]

    def _absent(self, topic: str, table: Table, search: Search) -> str:
        if not table and (picked := self.hinted_columns("--where", topic, table)):
            options = " ".join(f"--where {hint.text}" for hints in picked.values() for hint in hints)
            return f"{table.source} has no rows for {self.place.name} that also fit {options}."
        if not search.seen:
            return f"{table.source} has a header but no rows. Download or export it again."
        remedy = "To use the rows under another name, add --listed-as NAME."
        if any("\N{REPLACEMENT CHARACTER}" in name for name in search.seen):
            remedy = "Some names are not UTF-8: give the file's code page with --encoding."
        elif search.keeps_parts and not self.place.is_country:
            column = table.find(*REGION, *OTHER_REGION, *COUNTRY)
            remedy += f" If they are all parts of {self.place.name}, add --add-up {column}."
        names = suggest(self.place.name, map(_short, search.seen), "It")
        return f"{table.source} has no rows for {self.place.name} as a whole. {names} {remedy}"


def _refuse_absent_values(table: Table, hints: list[Hint], cells: Collection[str]) -> None:
    for hint in hints:
        if not any(map(hint.picks, cells)):
            advice = suggest(hint.value, map(_short, cells), "The column")
            raise InputError(f"{table.source} has no rows for --where {hint.text}. {advice}")


def _short(name: str) -> str:
    return repr(name[:60])[1:-1]


def listed(names: Iterable[str]) -> str:
    """Names in a note: "a, b, c, d, e and 2 more"."""
    names = list(names)
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(_short(name) or "blank" for name in names[:_MOST_SHOWN]) + more


def days(dates: Iterable[pd.Timestamp]) -> str:
    """Dates in a note: "2021-03-01", or "7 days (2021-03-01, ... and 2 more)"."""
    texts = [f"{date:%Y-%m-%d}" for date in sorted(dates)]
    return texts[0] if len(texts) == 1 else f"{len(texts)} days ({listed(texts)})"
