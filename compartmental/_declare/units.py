"""Dates and lengths of time that are right whatever the model's unit of time."""

from dataclasses import dataclass

import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.calendar import DAYS_IN, DateLike, as_date, is_date
from compartmental._declare.expressions import MOST_SPELT, Expression, Moments, Stage, Value, as_expression


@dataclass(frozen=True, eq=False, repr=False)
class Span(Expression):
    """One day or one year, in model time."""

    unit: str

    @property
    def days(self) -> float:
        return DAYS_IN[self.unit]

    def _spelt(self) -> str:
        return self.unit


@dataclass(frozen=True, eq=False, repr=False)
class Dates(Expression):
    """Dates, in model time."""

    dates: np.ndarray

    def _find_shape(self) -> tuple[int, ...]:
        return self.dates.shape

    def _spelt(self) -> str:
        if self.dates.size > MOST_SPELT:
            return f"[{self.dates.size} dates]"
        listed = ", ".join(np.datetime_as_string(self.dates.ravel(), "D"))
        return listed if self.dates.size == 1 else f"[{listed}]"


@dataclass(frozen=True, eq=False, repr=False)
class StepLength(Expression):
    """The length of a fixed-step solver's present step; 0 for other solvers."""

    _own_stage = Stage.TIME

    def _compute(self, moments: Moments, *values: Array) -> Array:
        if moments.step_starts is None:
            return np.full(len(moments.times), moments.step)
        return moments.step_ends - moments.step_starts

    def _spelt(self) -> str:
        return "step"


@dataclass(frozen=True, eq=False, repr=False)
class StepTime(Expression):
    """Time as a difference equation reads it: only at the solver's own steps, which no jump in it moves."""

    _own_stage = Stage.TIME

    def _compute(self, moments: Moments, *values: Array) -> Array:
        return moments.times

    def _spelt(self) -> str:
        return "t"


def days(count: Value) -> Expression:
    """A length of time given in days."""
    return as_expression(count) * Span("day")


def years(count: Value) -> Expression:
    """A length of time given in years of 365.25 days, as in `rate=1 / years(70)`."""
    return as_expression(count) * Span("year")


def date(when: DateLike) -> Expression:
    """A date as model time, for arithmetic and comparisons: `date("2020-03-17") + shift`."""
    return Dates(np.asarray(as_date(when)))


def as_times(when: Value) -> Expression:
    """One time or several, each a number, a date or an expression."""
    if isinstance(when, Expression):
        return when
    if is_date(when):
        return date(when)
    if not hasattr(when, "__len__") or getattr(when, "ndim", 1) == 0:
        return as_expression(when)
    if isinstance(when, np.ndarray) and when.dtype.kind in "fiu":
        return as_expression(when)
    items = list(when)
    if items and all(map(is_date, items)):
        return Dates(np.array([as_date(item) for item in items]))
    return as_expression([date(item) if is_date(item) else item for item in items])
