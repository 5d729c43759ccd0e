"""Rates whose meaning depends on which date is time 0."""

import re
from collections.abc import Iterator
from dataclasses import replace

from compartmental._declare.declaration import Declaration
from compartmental._declare.expressions import Call, Expression, Operation, Stage, Time, name_of, walk
from compartmental._declare.schedules import Due
from compartmental._declare.time_functions import Interpolation, Piecewise
from compartmental._declare.units import Dates

_CYCLE = re.compile("sin|cos|remainder|fmod|.*season.*", re.IGNORECASE)

Owned = Iterator[tuple[str, Expression]]


def rates_of(declaration: Declaration) -> Owned:
    return replace(declaration, outputs={}).expressions()


def cycles_in(rates: Owned) -> Owned:
    """The parts of some rates that repeat in time."""
    return ((owner, node) for owner, rate in rates for node in walk([rate]) if _repeats(node))


def first_undated(rates: Owned) -> str | None:
    """The owner of the first rate that counts time from 0, and not from a date."""
    for owner, rate in rates:
        nodes = walk([rate], lambda node: not _is_dated(node))
        if any(_counts_time(node) and not _is_dated(node) for node in nodes):
            return owner
    return None


def _counts_time(node: Expression) -> bool:
    return not node.is_from_start if isinstance(node, Due) else isinstance(node, Time | Piecewise | Interpolation)


def _repeats(node: Expression) -> bool:
    if node.stage is not Stage.TIME or not isinstance(node, Operation | Call):
        return False
    return bool(_CYCLE.fullmatch(node.name if isinstance(node, Operation) else name_of(node.function)))


def _is_dated(node: Expression) -> bool:
    """As `time - date(...)` is, or a time function whose knots are dates."""
    return any(isinstance(part, Dates) for part in walk(arg for arg in node.args if arg.stage <= Stage.RUN))
