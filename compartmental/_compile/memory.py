"""The part of the state that follows the compartments: what rules remember, and which side each threshold is on.

A rule has a clock, which is 0 while it waits, the time since it switched on while it is in force, and negative once
it is spent.

A comparison of the state has a latch. Rates read the latch, so that they are smooth within a step, and a solver looks
for the moment at which the comparison leaves it. Of several that do so together, the solver holds back all but one, so
that each switch has a moment, and a gradient, of its own.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from compartmental._compile.knots import is_comparison
from compartmental._declare.expressions import Call, Constant, Expression, Operation, Stage, as_expression, walk, where
from compartmental._declare.rules import Remembered, Rule, Tally

_JUST_ON = 1e-100
_ROUNDING = 1e-9  # a rule that is due to end at a review has ended by then
_UNDEFINED_SOMEWHERE = ("divide", "log", "sqrt", "power")


@dataclass(frozen=True, eq=False, repr=False)
class Clock(Remembered):
    """That of the rule which is its argument."""

    def _spelt(self) -> str:
        return f"clock({self.args[0]})"


class Memory:
    """All its expressions are bound.

    Attributes:
        rows: Where in the state each remembered value lies, in its own shape.
        latches: The same for the comparisons. The flags that hold them back follow, in the same order.
        decisions: For each rule, what its clock is to be now, given its conditions.
    """

    def __init__(self, first: int, remembered: Iterable[Remembered], rates: Iterable[Expression] | None) -> None:
        """With None for the `rates`, no comparison is latched."""
        self.first = self._free = first
        self.rows: dict[Remembered, np.ndarray] = {node: self._rows_for(node) for node in remembered}
        self.rules = [node for node in self.rows if isinstance(node, Rule)]
        self.tallies = [node for node in self.rows if isinstance(node, Tally)]
        self.decisions = {rule: _between_reviews(rule) for rule in self.rules}
        self.first_latch = self._free
        compared = () if rates is None else _comparisons([*rates, *self.decisions.values()])
        self.latches = {node: self._rows_for(node) for node in compared}
        self.latch_count = self._free - self.first_latch
        self.size = self._free - first + self.latch_count

    @property
    def clocks(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype=int), *(self.rows[rule].ravel() for rule in self.rules)])

    def after_review(self, node: Remembered) -> Expression:
        """What is to be in its rows after any occasion, which may be one of its reviews."""
        kept = Clock(args=(node,)) if isinstance(node, Rule) else node
        if node.reviews is None:
            return kept
        if isinstance(node, Rule):
            on, until, lasting = node.args[:3]
            return where(node.reviews, _decided(node, on, until, lasting * (1 - _ROUNDING)), kept)
        return where(node.reviews, 0 if isinstance(node, Tally) else node.args[0], kept)

    def _rows_for(self, node: Expression) -> np.ndarray:
        self._free += math.prod(node.shape)
        return np.arange(self._free - math.prod(node.shape), self._free).reshape(node.shape)


def _between_reviews(rule: Rule) -> Expression:
    on, until, lasting = rule.args[:3]
    if rule.reviews is not None:
        return _decided(rule, as_expression(0), as_expression(0), lasting)
    return _decided(rule, _as_comparison(on), _as_comparison(until), lasting)


def _decided(rule: Rule, on: Expression, until: Expression, lasting: Expression) -> Expression:
    clock = Clock(args=(rule,))
    ends = where(until, 1, clock >= lasting) if rule.has_length else until
    rested = where(where(ends, rule, 0), 0 if rule.repeat else -1, clock)
    return where(rested, rested, where(until, 0, where(on, _JUST_ON, 0)))


def _as_comparison(condition: Expression) -> Expression:
    """Solvers watch only comparisons of the state, and a condition may be any function."""
    if condition.stage <= Stage.RUN or (is_comparison(condition) and condition.stage is Stage.STATE):
        return condition
    return Watched("less", args=(as_expression(0.5), where(condition, 1, 0)))


@dataclass(frozen=True, eq=False, repr=False)
class Watched(Operation):
    """A comparison that has a latch even if it depends on time alone."""

    _own_stage = Stage.STATE


def _comparisons(roots: list[Expression]) -> list[Expression]:
    """Those that can be latched. One that keeps a formula from being undefined must act at once."""

    def descend(node: Expression) -> bool:
        return node.stage >= Stage.STATE and (isinstance(node, Tally) or not isinstance(node, Remembered))

    nodes = walk(roots, descend)
    choices = (node.args for node in nodes if isinstance(node, Operation) and node.name == "where")
    guards = [condition for condition, *sides in choices if any(map(_may_be_undefined, walk(sides, _is_arithmetic)))]
    guarding = set(walk(guards, descend))
    return [node for node in nodes if is_comparison(node) and node.stage is Stage.STATE and node not in guarding]


def _is_arithmetic(node: Expression) -> bool:
    return node.stage >= Stage.STATE and not isinstance(node, Remembered) and not is_comparison(node)


def _may_be_undefined(node: Expression) -> bool:
    if node.stage < Stage.STATE or not isinstance(node, Operation) or node.name not in _UNDEFINED_SOMEWHERE:
        return isinstance(node, Call) and node.stage >= Stage.STATE
    last = node.args[-1]
    if node.name == "power":
        return not isinstance(last, Constant) or bool(((last.value < 0) | (last.value % 1 != 0)).any())
    return last.stage >= Stage.STATE
