"""Rows of totals among rows by age, sex or region. Adding them to their parts would count everyone twice."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import pandas as pd

from compartmental import InputError
from compartmental.tables import Table, means_total, name_key
from covid_school._data.reader import MUCH, Reader, listed

_EVERY_AGE = re.compile(r"0+ ?\+")
_SEXES = {"m", "f", "w", "male", "female", "males", "females", "men", "women"}
_AGE_RANGE = re.compile(r"(\d{1,3}) ?(?:-|\N{EN DASH}|_|to) ?[a-z]?(\d{1,3})")
_AGE_OPEN = re.compile(r"(\d{1,3})(?: years?)? ?(?:\+|plus|and over|and older|or over|or older)|>=? ?(\d{1,3})")
_AGE_UNDER = re.compile(r"(?:<|under) ?(\d{1,3})")
_OLDEST = 200
_NEARLY = 0.9  # a total may be a little behind its parts
_CLOSE = 0.05  # and, with people of unknown age or place in it, a little ahead
_NO_CHANCE = 20  # people; fewer could match the rest by chance


def is_total(label: str) -> bool:
    return means_total(label) or bool(_EVERY_AGE.fullmatch(label))


@dataclass(frozen=True)
class Breakdown:
    """One column that splits the counts of each `slot`, which is a date or an age. All Series are by row."""

    reader: Reader
    topic: str
    table: Table
    column: str
    slots: pd.Series
    counts: pd.Series

    @cached_property
    def labels(self) -> pd.Series:
        return self.table.text(self.column)

    @cached_property
    def sums(self) -> pd.Series:
        return self.counts.groupby(self.labels, sort=False).sum()

    def rows_to_use(self) -> Table:
        """The rows of totals if there are any. Otherwise all rows, once it is clear that they do not overlap."""
        total = self._total()
        if total is None:
            self._refuse_overlaps()
            return self.table
        is_kept = self.labels == total
        uncovered = self.counts[~self.slots.isin(self.slots[is_kept])].sum()
        is_much = uncovered > MUCH * self.sums[total]
        text = f"{self._where} has rows of totals ({listed([total])}), so the others are left out."
        if is_much:
            text += (
                f" Some of those have no total, and hold {uncovered:,.0f} against the totals' {self.sums[total]:,.0f}."
            )
        self.reader.note(self.topic, text, urgent=is_much)
        return self.table.where(is_kept)

    @property
    def _where(self) -> str:
        return f"{self.table.source}, column {self.column!r}"

    def _total(self) -> str | None:
        labels = list(self.sums.index)
        is_sex = not _SEXES.isdisjoint(map(name_key, labels))
        stated = [label for label in labels if is_total(label) or (is_sex and name_key(label) in ("t", "b"))]
        if len(stated) > 1:
            raise self._doubt(f"has several kinds of total ({listed(stated)})")
        if stated:
            own, _ = self._against_the_rest(stated[0])
            on_its_slots = self.counts[self.slots.isin(own.index)].groupby(self.labels).sum()
            if own.sum() < _NEARLY * on_its_slots.max():
                raise self._doubt(f"has rows {stated[0]!r} that are smaller than those of {on_its_slots.idxmax()!r}")
            return stated[0]
        # Such rows may be the whole, or else a region of the same name, or people whose group is unknown.
        named = [label for label in labels if not label.isdecimal() and self.reader.is_the_place(label)]
        unlabelled = [label for label in labels if name_key(label) in ("", "na")]
        return next((label for label in named[:3] + unlabelled[:3] if self._covers_the_rest(label)), None)

    def _against_the_rest(self, *labels: str) -> tuple[pd.Series, pd.Series]:
        """By slot, the counts of the first label, and those of all that are not among `labels`."""
        own = self.counts[self.labels == labels[0]].groupby(self.slots).sum()
        rest = self.counts[~self.labels.isin(labels)].groupby(self.slots).sum()
        return own, rest

    def _covers_the_rest(self, label: str) -> bool:
        own, rest = self._against_the_rest(label)
        shared = own.index.intersection(rest.index)
        is_telling = own[shared].sum() >= _NO_CHANCE or rest[shared].sum() >= rest.sum() / 2
        return is_telling and own[shared].sum() >= _NEARLY * rest[shared].sum()

    def _refuse_overlaps(self) -> None:
        labels = list(self.sums.index)
        if subtotals := [label for label in labels if re.search(r"\b(sub)?total\b", label.lower())]:
            raise self._doubt(f"has subtotals ({listed(subtotals)})")
        ages = sorted((span, label) for label in labels if (span := _ages_in(label)))
        for ((_, oldest), label), ((youngest, _), other) in pairwise(ages):
            if youngest < oldest:
                raise self._doubt(f"has the age groups {label!r} and {other!r}, which overlap")
        largest = self.sums.idxmax()
        if not _ages_in(largest) and name_key(largest) not in _SEXES and self._equals_the_rest(largest):
            raise self._doubt(f"has rows {largest!r} that equal the sum of the others, so they may be totals")

    def _equals_the_rest(self, label: str) -> bool:
        # A file may have two totals that are nearly the same, such as a country with and without a small neighbour.
        twins = self.sums.index[self.sums >= (1 - _CLOSE) * self.sums[label]]
        if len(self.sums) - len(twins) < 2:
            return False
        own, rest = self._against_the_rest(label, *twins)
        own = own[own > 0]
        excess = (own - rest.reindex(own.index, fill_value=0)).abs()
        return bool((excess <= _CLOSE * own).mean() > 0.8)

    def _doubt(self, fault: str) -> InputError:
        return InputError(
            f"{self._where} {fault}. Name the rows to use with --where {self.column}=VALUE: once for the totals, or "
            f"once for each part. It has {listed(self.sums.index)}."
        )


def _ages_in(label: str) -> tuple[int, int] | None:
    """The youngest and oldest age in a label such as "18-29 years", "Under 1" or "85+"."""
    text = label.lower()
    if closed := _AGE_RANGE.search(text):
        return int(closed[1]), int(closed[2])
    if opened := _AGE_OPEN.search(text):
        return int(opened[1] or opened[2]), _OLDEST
    if under := _AGE_UNDER.search(text):
        return 0, int(under[1])
    return None
