"""Jumps whose times depend on parameters.

A fixed step cannot end on such a jump, so it takes the mean of a rate over the step in which the jump falls. That
delivers a pulse's whole amount, and gives its time a gradient. A `Piecewise` takes its own mean, which is quick, so
plain functions of one are rewritten as one. Any other formula is worked out on each side of its jumps.
"""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from compartmental._base.arrays import Array, namespace, pad_rank
from compartmental._base.limits import MOST_MOVING_JUMPS, MOST_VALUES, check_size
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.knots import is_comparison, is_moving_jump, knots_of
from compartmental._declare.expressions import (
    Call,
    Expression,
    Moments,
    Operation,
    Stage,
    Time,
    as_expression,
    walk,
    where,
)
from compartmental._declare.time_functions import Piecewise

_BESIDE = 1e-6  # as a share of a step: how far from a jump each of its sides is read


def moving_jumps(formula: Expression) -> list[Expression]:
    nodes = walk([formula], lambda node: node.stage is Stage.TIME and not knots_of(node))
    return list(filter(is_moving_jump, nodes))


def takes_own_mean(formula: Expression) -> bool:
    """Whether it is linear in its moving jumps, and each of them is a `Piecewise`."""
    moving: set[Expression] = set()
    for node in walk([formula], lambda node: node.stage is Stage.TIME and not knots_of(node)):
        moves = [arg in moving for arg in node.args]
        if is_moving_jump(node) or any(moves):
            if not isinstance(node, Piecewise) and not _is_linear(node, moves):
                return False
            moving.add(node)
    return True


def _is_linear(node: Expression, moves: list[bool]) -> bool:
    match node:
        case Operation(name="add" | "subtract" | "negative"):
            return True
        case Operation(name="multiply"):
            return not all(moves)
        case Operation(name="where"):
            return not moves[0] or _is_weighted_side(node)
    return False


def _is_weighted_side(node: Operation) -> bool:
    """As `with_jumps_outermost` writes each side of a choice."""
    return any(arg is node.args[0] for arg in node.args[1].args) and node.args[2].stage is Stage.BUILD


def mean_over_steps(formula: Expression, moments: Moments, parameters: Mapping[str, Array]) -> Array:
    """At each moment, the values on each side of the jumps, weighted by their shares of the step."""
    knots = Evaluation((each for jump in moving_jumps(formula) for each in knots_of(jump)), Moments(None))(parameters)
    xp = namespace(*knots, moments.step_starts)
    starts, ends = moments.step_starts, moments.step_ends
    far_past, far_future = 2 * starts[:1] - ends[:1], 2 * ends[-1:] - starts[-1:]
    edges = xp.sort(xp.concatenate([far_past, far_future, *map(xp.ravel, knots)]))
    edges = xp.clip(xp.nan_to_num(edges, nan=np.inf), far_past, far_future)[:, None]
    check_size(edges.size * len(starts), MOST_VALUES, "sides of jumps in steps", "Use Adaptive(), or a longer step.")
    shares = xp.diff(xp.clip(edges, starts, ends), axis=0) / (ends - starts)
    margin = xp.minimum(_BESIDE * (ends - starts), xp.diff(edges, axis=0) / 2)
    times = xp.clip(moments.times, edges[:-1] + margin, edges[1:] - margin)
    times = xp.clip(times if xp is np else jax.lax.stop_gradient(times), starts[0], ends[-1])
    (values,) = Evaluation([formula], Moments(times.ravel()))(parameters)
    weighted = pad_rank(shares.ravel(), len(formula.shape)) * values
    return weighted.reshape(*shares.shape, *formula.shape).sum(axis=0)


def _moves(node: Expression) -> bool:
    return isinstance(node, Piecewise) and node.args[0].uses_parameters and not node.shape


def with_jumps_outermost(node: Operation) -> Expression:
    """An equal expression, or the node itself."""
    if node.name == "where" and node.stage is Stage.STATE and not _moves(node.args[0]):
        condition = node.args[0]
        if condition.stage is Stage.TIME and moving_jumps(condition):
            return _blended(where(condition, 1, 0), *node.args[1:])
    if node.shape:
        return node
    if is_comparison(node):
        earlier, later = node.args
        for clock, moment, sides in ((earlier, later, [1, 0]), (later, earlier, [0, 1])):
            if isinstance(clock, Time) and moment.stage is Stage.RUN:
                return Piecewise("piecewise", args=(as_expression([moment]), as_expression(sides), node))
    moving = [arg for arg in node.args if _moves(arg)]
    if moving and all(_moves(arg) or arg.stage <= Stage.RUN for arg in node.args):
        knots = list(dict.fromkeys(each.args[0] for each in moving))
        merged = knots[0] if len(knots) == 1 else _merged(knots)
        values = Operation(node.name, args=tuple(_values_between(a, merged) if _moves(a) else a for a in node.args))
        at_instants = (node,) if any(len(each.args) > 2 for each in moving) else ()
        return Piecewise("piecewise", args=(merged, values, *at_instants))
    if node.name == "where" and _moves(node.args[0]):
        share = with_jumps_outermost(Operation("where", args=(node.args[0], as_expression(1), as_expression(0))))
        return _blended(share, *node.args[1:])
    return node


def _blended(share: Expression, if_true: Expression, if_false: Expression) -> Expression:
    """A side that has no share is left out, since it may be undefined then."""
    sides = ((share, if_true), (1 - share, if_false))
    return sum((where(weight, weight * value, 0) for weight, value in sides), as_expression(0))


def _values_between(jump: Expression, knots: Expression) -> Expression:
    return jump.args[1] if jump.args[0] is knots else _either(_look_up, *jump.args[:2], knots)


def _either(function: Callable[..., Array], *args: Expression) -> Expression:
    return Call(function, function, args=args)


def _merged(knots: list[Expression]) -> Expression:
    """Each merge sorts all that came before it, so the work grows with the square of the number merged."""
    sources = sum(each.__dict__.get("_sources", 1) for each in knots)
    remedy = "Write them as one piecewise(times, values), or give them times that are plain numbers."
    check_size(sources, MOST_MOVING_JUMPS, "pulses or steps whose times depend on parameters", remedy)
    merged = _either(_merge, *knots)
    merged.__dict__["_sources"] = sources
    return merged


def _merge(*knots: Array) -> Array:
    xp = namespace(*knots)
    return xp.sort(xp.concatenate(knots))


def _look_up(knots: Array, values: Array, at: Array) -> Array:
    xp = namespace(knots, values, at)
    return xp.concatenate([values[:1], xp.take(values, xp.searchsorted(knots, at, side="right"))])
