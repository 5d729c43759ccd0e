"""Counts in rows by age, sex or region, which add up to the place's own."""

import re
from dataclasses import dataclass

import pandas as pd

from compartmental import InputError
from compartmental.tables import Table, name_key
from covid_school._data import regions
from covid_school._data.dated import Dated, without_repeats
from covid_school._data.reader import MUCH, Reader, listed
from covid_school._data.search import COUNTRY, OTHER_REGION, REGION, WHO_REGIONS
from covid_school._data.totals import Breakdown, is_total

_AGE = re.compile(r"age(s|gr[a-z]*|band|class|range|cat[a-z]*|bracket)?|altersgruppe|(grupo)?edad")
_SEX = re.compile(r"sex[eo]?|gender|geschlecht")
_LEVEL = ("area_type", "place_type", "level", "geo_level", "aggregation_level")  # regions within regions
_MANY_UNKNOWN = 0.25


def part_columns(reader: Reader, topic: str, table: Table) -> list[str]:
    """The columns whose rows add up: regions, sexes, ages, and those that the user names."""
    groups = [each for each in table.columns if _SEX.fullmatch(name_key(each)) or _AGE.fullmatch(name_key(each))]
    added = reader.hinted_columns("--add-up", topic, table)
    return list(dict.fromkeys([*_region_columns(reader, table), *groups, *added]))


def _region_columns(reader: Reader, table: Table) -> list[str]:
    """Large regions first. If one of them is the place, two others of its name in larger ones do not add up."""
    keys = (*OTHER_REGION, *REGION) if table.find(*REGION) else OTHER_REGION
    columns = []
    for column in filter(None, map(table.find, keys)):
        names = set(table.text(column))
        if all(reader.is_the_place(name) for name in names):
            break
        if not names <= WHO_REGIONS:
            columns.append(column)
    return columns[::-1]


def without_totals(
    reader: Reader, topic: str, table: Table, slots: pd.Series, counted: str, columns: list[str]
) -> tuple[Table, pd.Series]:
    """The rows that count everyone once, and a number for the part that each row is of.

    `slots` has each row's date or age, and `counted` is the column of counts.
    """
    picked = reader.hinted_columns("--where", topic, table)
    is_split = slots.dropna().duplicated().any()
    if is_split and columns and (level := table.find(*_LEVEL)) and level not in picked:
        levels = table.text(level)
        fault = f"is a second kind of area, which may contain the first. Pick one with --where {level}=VALUE."
        table.refuse(levels != levels.iloc[0], level, fault)
    counts = _rough_counts(table, counted)
    for column in columns:
        rows = list(table.rows)
        if is_split and column not in picked and table.text(column).nunique() > 1:
            table = Breakdown(reader, topic, table, column, slots[rows], counts[rows]).rows_to_use()
    note_parts(reader, topic, table, counts[list(table.rows)], columns, is_split=is_split)
    if not is_split or not columns:
        return table, pd.Series(0, index=list(table.rows))
    labels = pd.DataFrame({column: table.text(column) for column in columns})
    return table, labels.groupby(columns).ngroup()


def _rough_counts(table: Table, column: str) -> pd.Series:
    """Enough to tell totals from parts. A cell such as "<5" matters only if its row is then used."""
    try:
        return table.numbers(column, unit="count")
    except InputError:
        digits = table.text(column).str.replace(r"[,. ](?=\d{3}\b)", "", regex=True)
        return digits.where(digits.str.fullmatch(r"[0-9]{1,12}")).astype(float)


def note_parts(
    reader: Reader, topic: str, table: Table, counts: pd.Series, columns: list[str], *, is_split: bool
) -> None:
    """Say what is added up. Nothing shows whether a file has every region, so that is always warned of."""
    areas = _region_columns(reader, table)
    picked = reader.hinted_columns("--where", topic, table)
    for column in columns:
        sums = counts.groupby(table.text(column), sort=False).sum()
        where, labels = f"{table.source}, column {column!r}", listed(sums.index)
        if len(sums) == 1:
            if column not in picked and _is_only_a_part(reader, column, sums.index[0], column in areas):
                reader.note(topic, f"{where} has only {labels}, which is used for all of the place.", urgent=True)
        elif column in areas:
            _refuse_namesake(reader, table, column, list(sums.index))
            text = f"{where}: {len(sums)} regions ({labels}) are added up. Check that they make up {reader.place.name}."
            reader.note(topic, text, urgent=True)
        elif is_split:
            many_blank = sums.get("", 0) > _MANY_UNKNOWN * sums.sum()
            caution = " Check that the blank rows are not totals." if many_blank else ""
            reader.note(topic, f"{where}: {len(sums)} groups ({labels}) are added up.{caution}", urgent=many_blank)


def _is_only_a_part(reader: Reader, column: str, label: str, is_area: bool) -> bool:
    if name_key(label) in ("", "na", "t", "b") or is_total(label) or reader.is_the_place(label):
        return False
    if is_area:
        return reader.place.is_country
    return bool(_SEX.fullmatch(name_key(column)) or _AGE.fullmatch(name_key(column)))


def _refuse_namesake(reader: Reader, table: Table, column: str, names: list[str]) -> None:
    """With no country to go by, a region of the country's name that is not the total shows another country's file."""
    place = reader.place
    if table.find(*COUNTRY) or not place.is_country or place.code in regions.owners(names):
        return
    is_namesake = table.text(column).map(lambda name: place.is_called(name) and not name.isdecimal())
    fault = f"is one region among others, and not their total, so it is not the country {place.name}."
    table.refuse(is_namesake, column, f"{fault} If the column does list countries, add --column country={column}.")


@dataclass(frozen=True)
class Parts:
    """Counts with one row for each `date` and `part`, in date order."""

    reader: Reader
    topic: str
    source: str
    rows: pd.DataFrame

    @property
    def are_several(self) -> bool:
        return self.rows["part"].nunique() > 1

    def sums(self, kind: str) -> pd.Series:
        """New counts by date, blank where every part is."""
        return self.rows.groupby("date")[kind].sum(min_count=1)

    def running_totals(self, kind: str) -> pd.Series:
        """Running totals by date. A part keeps its total while it has no new one."""
        if not self.are_several:
            return self.sums(kind)
        known = self.rows.dropna(subset=kind)
        rises = known.groupby("part")[kind].diff().fillna(known[kind])
        return rises.groupby(known["date"]).sum().cumsum().reindex(self.rows["date"].unique())

    def lists_no_zeros(self, kind: str) -> bool:
        """Whether the file has rows only where there is something to count."""
        every_slot = self.rows["date"].nunique() * self.rows["part"].nunique()
        return self.are_several and len(self.rows) < every_slot and not (self.rows[kind] == 0).any()

    def note_missing_counts(self, kind: str) -> None:
        known = self.rows.dropna(subset=kind)
        expected = known["date"].nunique() * known["part"].nunique()
        if self.lists_no_zeros(kind):
            expected = self.rows["date"].isin(known["date"]).sum()
        if missing := expected - len(known):
            text = f"{self.source} lacks {missing:,} of {expected:,} counts by group or region. They are taken as 0."
            self.reader.note(self.topic, text, urgent=missing > MUCH * expected)

    def note_held_totals(self, kind: str) -> None:
        known = self.rows.dropna(subset=kind)
        last = known.drop_duplicates("part", keep="last")
        if held := last[kind][last["date"] < known["date"].max()].sum():
            text = f"{self.source}: some groups or regions stop early. Their last totals, {held:,.0f} in all, are held."
            self.reader.note(self.topic, text, urgent=held > MUCH * last[kind].sum())


def dated_parts(reader: Reader, topic: str, dated: Dated, counted: dict[str, str]) -> Parts:
    """The `counted` columns, by their kind. The first is the one that shows which rows are totals."""
    columns = part_columns(reader, topic, dated.table)
    table, part = without_totals(reader, topic, dated.table, dated.dates, next(iter(counted.values())), columns)
    counts = pd.DataFrame({kind: table.numbers(column, unit="count") for kind, column in counted.items()})
    rows = without_repeats(reader, topic, dated.within(table), counts, list(counted.values()), part)
    return Parts(reader, topic, table.source, rows)
