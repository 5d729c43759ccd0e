"""The times at which a formula is known to jump or bend, read from how it is written."""

import math
from collections.abc import Iterable

from compartmental._declare.expressions import Constant, Expression, Operation, Stage, Time, as_expression, walk, where
from compartmental._declare.time_functions import Interpolation, Piecewise

_Line = tuple[Expression, Expression]  # slope x time + intercept


def knots_in(formulas: Iterable[Expression]) -> list[Expression]:
    nodes = walk(formulas, lambda node: node.stage is Stage.TIME and not knots_of(node))
    return list(dict.fromkeys(knots for node in nodes for knots in knots_of(node)))


def knots_of(node: Expression) -> tuple[Expression, ...]:
    """Those of a time function, or of a comparison of time however it is arranged: `abs(time - t0) / 7 < 2`."""
    if isinstance(node, Piecewise | Interpolation):
        return node.args[:1]
    if not is_comparison(node) or node.stage is not Stage.TIME:
        return ()
    for clock, moment in (node.args, node.args[::-1]):
        if isinstance(clock, Time) and isinstance(moment, Constant):
            return (moment,)
    if "_knots" not in node.__dict__:  # every analysis of time asks again
        node.__dict__["_knots"] = _roots(node.args[0] - node.args[1])
    return node.__dict__["_knots"]


def is_comparison(node: Expression) -> bool:
    return isinstance(node, Operation) and node.name in ("less", "less_equal")


def is_moving_jump(node: Expression) -> bool:
    return not isinstance(node, Interpolation) and any(knots.uses_parameters for knots in knots_of(node))


def _roots(formula: Expression) -> tuple[Expression, ...]:
    """Where a line in time is 0, or a line in the absolute value of one."""
    if line := _line(formula, None):
        return (_zero_of(*line),)
    for node in walk([formula], lambda node: node.stage is Stage.TIME):
        if isinstance(node, Operation) and node.name == "absolute" and (outer := _line(formula, node)):
            distance = _zero_of(*outer)
            return (*_roots(node.args[0] - distance), *_roots(node.args[0] + distance))
    return ()


def _zero_of(slope: Expression, intercept: Expression) -> Expression:
    """A flat line has none. Dividing by its slope would make every gradient NaN."""
    return where(slope, -intercept / where(slope, slope, 1), -math.inf)


def _line(formula: Expression, variable: Expression | None) -> _Line | None:
    """The formula as a line in `variable`, or else in time."""
    zero, one = as_expression(0), as_expression(1)
    lines: dict[Expression, _Line] = {}
    for node in walk([formula], lambda node: node.stage is Stage.TIME and node is not variable):
        steady = [arg.stage <= Stage.RUN for arg in node.args]
        if node is variable or (variable is None and isinstance(node, Time)):
            lines[node] = one, zero
        elif node.stage <= Stage.RUN:
            lines[node] = zero, node
        elif not isinstance(node, Operation):
            return None
        elif node.name in ("add", "subtract", "negative"):
            slopes, intercepts = zip(*(lines[arg] for arg in node.args), strict=True)
            lines[node] = Operation(node.name, args=slopes), Operation(node.name, args=intercepts)
        elif (node.name == "multiply" and any(steady)) or (node.name == "divide" and steady[1]):
            changing, factor = node.args if steady[1] else node.args[::-1]
            slope, intercept = lines[changing]
            lines[node] = Operation(node.name, args=(slope, factor)), Operation(node.name, args=(intercept, factor))
        else:
            return None
    return lines[formula]
