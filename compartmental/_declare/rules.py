"""Rules that switch on and off with the state, and what they remember."""

from dataclasses import dataclass, replace

import numpy as np

from compartmental._base.errors import ModelError
from compartmental._declare import history
from compartmental._declare.checks import blaming
from compartmental._declare.expressions import (
    Constant,
    Expression,
    History,
    Stage,
    Value,
    as_condition,
    as_expression,
    is_number,
    walk,
)
from compartmental._declare.schedules import Due, schedule
from compartmental._declare.totals import Moved


@dataclass(frozen=True, eq=False, repr=False)
class Remembered(Expression):
    """A value that solvers keep beside the compartments. If it has reviews, they are its last argument."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__["stage"] = Stage.STATE

    @property
    def reviews(self) -> Due | None:
        return last if isinstance(last := self.args[-1], Due) else None

    def _find_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(arg.shape for arg in self.args))


@dataclass(frozen=True, eq=False, repr=False)
class Rule(Remembered):
    """1 while it is in force. Its arguments are what switches it on, what switches it off, and how long it lasts."""

    repeat: bool

    @property
    def has_until(self) -> bool:
        return not is_number(self.args[1], 0)

    @property
    def has_length(self) -> bool:
        return not is_number(self.args[2], np.inf)

    def _spelt(self) -> str:
        on, until, lasting, *reviews = self.args
        options = [f"lasting={lasting}"] * self.has_length + [f"until={until}"] * self.has_until
        return f"triggered({', '.join(map(str, [on, *options, *['repeat'] * self.repeat, *reviews]))})"


@dataclass(frozen=True, eq=False, repr=False)
class Tally(Remembered):
    """The people who moved along a flow since the last review or, if it has none, since the start."""

    def _spelt(self) -> str:
        return f"{self.args[0]}" if self.reviews is not None else f"cumulative({self.args[0]})"


@dataclass(frozen=True, eq=False, repr=False)
class Earlier(Remembered):
    """What a value was at the review before; 0 until there has been one."""

    def _spelt(self) -> str:
        return f"earlier({self.args[0]})"


def triggered(
    condition: Value,
    lasting: Value = None,
    *,
    until: Value = None,
    repeat: bool = False,
    every: Value = None,
    at: Value = None,
) -> Expression:
    """1 from the moment at which `condition` holds, and 0 before. With `by`, each stratum has a rule of its own.

    Args:
        lasting, until: It switches off after this long, or when this holds, whichever comes first. While `until`
            holds, it cannot switch on.
        repeat: Whether it can switch on again. Without `lasting` or `until`, it then ends with its condition.
        every, at: The conditions are looked at only at reviews: so far apart, from the run's start or from `at`; or
            at those times. In them, `flow(...)` counts since the last review, and rolling windows count reviews.
    """
    on = as_condition(condition, "triggered")
    with blaming("triggered"):
        if not isinstance(repeat, bool | np.bool_):
            raise ModelError(f"repeat is True or False, not {repeat!r}. For reviews at intervals, give `every`.")
        if until is None:
            off = 1 - on if repeat and lasting is None else as_expression(0)
        else:
            off = as_condition(until, "triggered: `until`")
        reviews = () if every is None and at is None else (schedule(at, every),)
        length = as_expression(np.inf if lasting is None else lasting)
        if isinstance(length, Constant) and not (length.value >= 0).all():
            raise ModelError(f"lasting must be a length of time, not {length}.")
        on, off = _with_memory([on, off], reviews)
        if unfit := [each for each in (on, off, length) if each.shape or each.stage > Stage.STATE]:
            raise ModelError(
                f"{unfit[0]} must be one condition on the present, such as compartment('I') > 1000 or "
                "flow('infection').rate() > 50. For last week's total, give flow('infection') > 350, every=days(7)."
            )
    return Rule(bool(repeat), args=(on, off, length, *reviews))


def _with_memory(conditions: list[Expression], reviews: tuple[Due, ...]) -> list[Expression]:
    """With their functions of the past as values that are remembered, where that can be done."""
    present: dict[Expression, Expression] = {}
    for node in walk(conditions, lambda node: node.stage is Stage.HISTORY and not isinstance(node, Moved)):
        method = node.method if isinstance(node, History) else None
        if node.stage < Stage.HISTORY:
            present[node] = node
        elif isinstance(node, Moved):
            present[node] = Tally(args=(node, *reviews)) if reviews else node
        elif method is history.cumulative and isinstance(node.args[0], Moved) and not node.args[0].is_rate:
            present[node] = Tally(args=node.args)
        elif method is history.rolling and reviews:
            window, is_mean = node.function.args  # type: ignore[attr-defined]
            total = _over_reviews(present[node.args[0]], window, *reviews)
            present[node] = total / _over_reviews(as_expression(1), window, *reviews) if is_mean else total
        else:
            present[node] = replace(node, args=tuple(present[arg] for arg in node.args))
    return [present[each] for each in conditions]


def _over_reviews(value: Expression, count: int, reviews: Due) -> Expression:
    """The sum over this review and those before it."""
    total = value
    for _ in range(count - 1):
        value = Earlier(args=(value, reviews))
        total = total + value
    return total
