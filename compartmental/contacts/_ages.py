"""Age groups: their labels, and the people in them."""

import itertools
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from compartmental._base.errors import InputError
from compartmental.tables._cells import narrow

Population: TypeAlias = pd.Series | Mapping[Any, float]  # people by age group

_OLDEST_CLOSED = 75  # a last group that reaches this age stands for everyone older too
_OLDEST = 130
_AGE = r"(\d{1,3})(?:\.0+)?"
_RANGE = re.compile(rf"\[?{_AGE} ?(?:-|to|,|_| ) ?{_AGE}[)\]]?")
_OPEN = re.compile(rf"(?:\[|>=? ?|≥ ?)?{_AGE} ?(\+|plus|(?:and|or) (?:over|older|above)|[,-] ?inf[)\]]?)?")
_UNDER = re.compile(rf"(?:<|under) ?{_AGE}")
# What spreadsheets make of 1-4, 5-9 and 10-14, in either order of day and month.
_TAKEN_FOR_DATES = {
    (1, 4): r"0?1-apr|apr-0?1|0?4-jan|jan-0?4|\d{4}-(01-04|04-01)",
    (5, 9): r"0?5-sept?|sept?-0?5|0?9-may|may-0?9|\d{4}-(05-09|09-05)",
    (10, 14): r"oct-14|14-oct|2014-10-01|\d{4}-10-14",
}


def limits(label: object) -> tuple[int, float | None] | None:
    """The lower and upper age that a label states: infinite if open, None if unstated. None for any other text."""
    text = re.sub(r"^age[ds]?[ _]?| ?(years?|yrs?|y)\b", "", narrow(str(label)).strip().lower())
    if closed := _RANGE.fullmatch(text):
        return int(closed[1]), int(closed[2])
    if opened := _OPEN.fullmatch(text):
        return int(opened[1]), math.inf if opened[2] else None
    if under := _UNDER.fullmatch(text):
        return 0, int(under[1])
    return next((ages for ages, pattern in _TAKEN_FOR_DATES.items() if re.fullmatch(pattern, text)), None)


def lower_ages(labels: Iterable[object]) -> list[int]:
    """The lower age of each group, from labels such as 5, "5-9", "5 to 9", "[5,10)" or "75+", in the order given.

    The groups must leave no gap and not overlap. The oldest is taken to be open.
    """
    groups = []
    for label in labels:
        stated = limits(label)
        if stated is None or stated[0] > _OLDEST:
            raise InputError(f"{label!r} is not an age group. Write it like 5, 5-9, [5,10) or 75+.")
        groups.append((*stated, label))
    if not groups:
        raise InputError("There are no age groups.")
    ordered = sorted(groups, key=lambda group: group[0])
    for (low, high, label), (next_low, _, next_label) in itertools.pairwise(ordered):
        if low == next_low or high not in (None, next_low - 1, next_low):
            raise InputError(f"The age groups {label!r} and {next_label!r} overlap or leave a gap. Each age needs one.")
    _, high, label = ordered[-1]
    if high is not None and high < _OLDEST_CLOSED - 1:
        raise InputError(f"The age groups stop at {label!r}. Add the older ones, or write the last as open, like 65+.")
    return [low for low, _, _ in groups]


def rebin_population(population: Population, ages: Sequence[Hashable]) -> pd.Series:
    """The people in the groups `ages`. A group that has to be split is taken to be even across its years."""
    people = pd.Series(population, dtype=float)
    if not (np.isfinite(people) & (people >= 0)).all():
        raise InputError("A population must be a finite number of people, zero or more, in every age group.")
    old, new = np.array(lower_ages(people.index)), np.array(lower_ages(ages))
    if new.min() != old.min() or new.max() > old.max():
        raise InputError(
            f"The population's groups start at {old.min()} and end with {old.max()}+, so they cannot give groups that "
            f"start at {new.min()} and end with {new.max()}+. Use a population that covers those ages."
        )
    # Years are the common ground. The open group counts as one year, which is never split.
    years = np.arange(old.min(), old.max() + 1)
    from_old = membership(years, old)
    shares = membership(years, new).T @ from_old / from_old.sum(axis=0)
    return pd.Series(shares @ people.to_numpy(), index=pd.Index(ages, name="age"), name="people")


def membership(ages: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """[i, g] is 1 where ages[i] lies in the group whose lower age is groups[g]."""
    lower = np.where(groups <= ages[:, None], groups, -1).max(axis=1)
    return (lower[:, None] == groups).astype(float)
