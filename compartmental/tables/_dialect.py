"""What a file may leave open, and the error that asks for it."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

from compartmental._base.errors import InputError
from compartmental.tables._cells import name_key

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = (".", ",")


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How to read what a file leaves open. Whatever a column does show wins, so one dialect can serve several files.

    `date_order` is "dmy", "mdy" or "ymd"; `decimal` is "." or ","; `encoding` is a codec's name, such as "cp1251";
    `weeks` is "iso" or "mmwr".

    `columns` gives a file's own heading, or several to try, for a name that a reader looks for: `{"date": "jour"}`.
    That column then wins over one that has the name, and no longer passes for what its own heading says.
    """

    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    weeks: str | None = None
    columns: Mapping[str, str | Sequence[str]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"The date order is {self.date_order!r}. It must be 'dmy', 'mdy' or 'ymd'.")
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise InputError(f"The decimal mark is {self.decimal!r}. It must be '.' or ','.")
        if self.weeks not in (None, "iso", "mmwr"):
            raise InputError(f"The kind of week is {self.weeks!r}. It must be 'iso' or 'mmwr'.")
        for name in self.columns or {}:
            for heading in stated_headings(self, name):
                if name_key(heading) != name_key(name) and stated_headings(self, heading):
                    raise InputError(f"The column {heading!r} cannot stand for {name!r} while another stands for it.")
        try:
            io.TextIOWrapper(io.BytesIO(), encoding=self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"There is no text encoding {self.encoding!r}. Usual ones are cp1250, cp1251, cp1252, cp932 and gbk."
            ) from None


def stated_headings(dialect: Dialect, *names: str) -> list[str]:
    """The headings that the dialect gives for any of these names."""
    keys = set(map(name_key, names))
    stated = [each for name, each in (dialect.columns or {}).items() if name_key(name) in keys]
    return [heading for each in stated for heading in ([each] if isinstance(each, str) else each)]


def spellings(dialect: Dialect, *names: str) -> list[str]:
    """The headings to look for: those stated for the names, and then the names that stand for nothing else."""
    taken = set(map(name_key, stated_headings(dialect, *(dialect.columns or ()))))
    return [*stated_headings(dialect, *names), *(name for name in names if name_key(name) not in taken)]


class AmbiguousFileError(InputError):
    """A file can be read in more than one way.

    `option` is the keyword that settles it, of `Dialect` or else of the reader, to be set to `choices`.
    """

    def __init__(self, problem: str, option: str, choices: str) -> None:
        super().__init__(problem, option, choices)
        self.problem, self.option, self.choices = problem, option, choices

    def __str__(self) -> str:
        if self.option in (each.name for each in fields(Dialect)):
            return f"{self.problem} Give `dialect=Dialect({self.option}=...)` with {self.choices}."
        return f"{self.problem} Set `{self.option}` to {self.choices}."
