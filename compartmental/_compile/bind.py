"""Phase 3: expressions lose their labels, dates and units, and whatever is known by now is worked out."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from compartmental._base.calendar import Calendar
from compartmental._base.errors import ModelError
from compartmental._compile.jumps import with_jumps_outermost
from compartmental._compile.layout import Layout
from compartmental._compile.opening import opened
from compartmental._declare.expressions import (
    Call,
    Constant,
    Expression,
    Moments,
    Operation,
    Parameter,
    Stack,
    Stage,
    walk,
)
from compartmental._declare.strata import PerStratum
from compartmental._declare.totals import Total
from compartmental._declare.units import Dates, Span


class Binder:
    """A bound value that went by strata is an array with one axis for each stratification, of length 1 if unused."""

    def __init__(self, layout: Layout, calendar: Calendar) -> None:
        self._layout = layout
        self._calendar = calendar
        self._bound: dict[Expression, Expression] = {}
        self._alike: dict[Any, Expression] = {}
        self.requirements: list[tuple[Expression, str]] = []

    def bind(self, expression: Expression) -> Expression:
        for node in walk([expression], lambda node: node not in self._bound):
            if node not in self._bound:
                self._bound[node] = self._shared(_folded(self._bind(node)))
                for condition, message in node._requirements():
                    self.require(condition, message)
        return self._bound[expression]

    def require(self, condition: Expression, message: str) -> None:
        """Check now if possible, and otherwise in each run."""
        bound = self.bind(condition)
        if not isinstance(bound, Constant):
            self.requirements += [(bound, message)] if bound.stage <= Stage.TIME else []
        elif not bound.value.all():
            raise ModelError(message)

    def _bind(self, node: Expression) -> Expression:
        args = tuple(self._bound[arg] for arg in node.args)
        match node:
            case Span():
                return Constant(np.asarray(node.days / self._calendar.days_per_unit))
            case Dates():
                return Constant(np.array([self._calendar.time_of(day) for day in node.dates.flat]).reshape(node.shape))
            case PerStratum():
                given = dict(zip(node.labels, args, strict=True))
                ordered = tuple(given[label] for label in self._layout.labels[node.stratification])
                rank = len(self._layout.axis)
                stacked = _folded(Stack(self._layout.axis[node.stratification] - rank, args=ordered))
                return stacked[(np.newaxis,) * (rank - len(stacked.shape)) + (...,)]
            case Total():
                return replace(node, args=args, laid_out=self._layout.shape_over(node.kept) if node.kept else ())
            case Operation() if node.stage >= Stage.TIME:
                return with_jumps_outermost(replace(node, args=args))
            case Call() if node.stage is Stage.TIME and node.in_numpy is None and (formula := opened(node)) is not None:
                return self.bind(formula)
            case Call() if node.dims:
                # An array is passed whole. Its axes are its own, and not those of the strata.
                arrays = frozenset(position for position, arg in enumerate(node.args) if arg.shape)
                return Call(jnp.vectorize(node.function, excluded=arrays), args=args)
        return node if all(a is b for a, b in zip(args, node.args, strict=True)) else replace(node, args=args)

    def _shared(self, node: Expression) -> Expression:
        """One node for values that are written alike, so that they are computed once."""
        match node:
            case Parameter():
                return self._alike.setdefault(node.name, node)
            case Constant() if not node.shape:
                return self._alike.setdefault(float(node.value), node)
            case Operation():
                return self._alike.setdefault((node.name, *node.args), node)
        return node


def _folded(node: Expression) -> Expression:
    if node.stage is not Stage.BUILD or isinstance(node, Constant):
        return node
    with np.errstate(all="ignore"):
        values = (arg._compute(Moments(None)) for arg in node.args)
        return Constant(np.asarray(node._compute(Moments(None), *values), dtype=float))
