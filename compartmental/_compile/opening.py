"""A user's JAX function of time, read as the formula that it works out.

Its jumps and knots are then known as if it had been declared so, and the native engine can evaluate it at any time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from compartmental._base.errors import ModelError
from compartmental._declare.expressions import Call, Expression, Stage, Time, Value, as_expression, where
from compartmental._declare.time_functions import linear

_MOST_EQUATIONS = 500


class _ClosedError(Exception):
    """The function does something that no formula does."""


def _logistic(x: Value) -> Value:
    """Neither exponential can overflow."""
    above, below = np.exp(np.minimum(x, 0)), np.exp(np.minimum(-x, 0))
    return above / (above + below)


def _select(which: Value, *cases: Value) -> Value:
    if len(cases) != 2:
        raise _ClosedError
    return np.where(which, cases[1], cases[0])


# By the name of JAX's primitive. Each takes numbers or expressions, and conditions are 0 or 1.
_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: getattr(np, name) for name in ("add", "abs", "sqrt", "floor", "ceil", "sign")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh")},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "pow": np.power, "rem": np.fmod},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"max": np.maximum, "min": np.minimum, "and": np.minimum, "or": np.maximum},
    "not": lambda x: 1 - x,
    "eq": lambda a, b: np.less_equal(a, b) * np.greater_equal(a, b),
    "ne": lambda a, b: 1 - np.less_equal(a, b) * np.greater_equal(a, b),
    "square": lambda x: x * x,
    "logistic": _logistic,
    "select_n": _select,
}
_SAME_FOR_INTEGERS = ("add", "sub", "mul", "neg", "max", "min", "select_n")
_REARRANGING = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose")


def opened(call: Call) -> Expression | None:
    """None if it is not a plain formula. The call is not yet bound, so a value by strata is still a single one."""
    examples = [jax.ShapeDtypeStruct(arg.shape, jnp.float64) for arg in call.args]
    try:
        with jax.core.eval_context(), np.errstate(all="ignore"):
            (result,) = _results(jax.make_jaxpr(call.on_arrays)(*examples), call.args)
    except (_ClosedError, ModelError):
        return None
    formula = as_expression(result)
    is_alike = (formula.stage, formula.dims, formula.shape) == (call.stage, call.dims, call.shape)
    return formula if is_alike else None


def _results(closed: Any, args: Sequence[Value]) -> list[Value]:
    jaxpr = closed.jaxpr
    if len(jaxpr.eqns) > _MOST_EQUATIONS or any(isinstance(each, jax.core.Tracer) for each in closed.consts):
        raise _ClosedError
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_numbers, closed.consts), *args], strict=True))

    def read(variable: Any) -> Value:
        return _numbers(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        values = _work_out(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, values, strict=True))
    return list(map(read, jaxpr.outvars))


def _work_out(equation: Any, args: list[Value]) -> list[Value]:
    name, settings = equation.primitive.name, equation.params
    if name in ("jit", "pjit"):
        return _of_function(settings["name"], settings["jaxpr"], args)
    if name == "iota" and len(settings["shape"]) == 1:
        return [np.arange(float(settings["shape"][0]))]
    if len(equation.outvars) != 1 or not args:
        raise _ClosedError
    given, made = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if name == "convert_element_type" and (made == np.float64 or (made.kind == "i" and given.kind != "f")):
        return args
    if made not in (np.float64, np.bool_) and name not in (*_SAME_FOR_INTEGERS, *_REARRANGING):
        raise _ClosedError
    if name in _REARRANGING and len(args) == 1:
        return [_rearranged(equation, *args)]
    if name == "integer_pow":
        return [args[0] ** float(settings["y"])]
    if name not in _ELEMENTWISE:
        raise _ClosedError
    return [_numbers(_ELEMENTWISE[name](*args))]


def _of_function(name: str, closed: Any, args: list[Value]) -> list[Value]:
    """JAX writes two of its own functions at great length."""
    if name == "remainder" and _is_same(closed, jnp.remainder):
        return [np.remainder(*args)]
    is_of_time = len(args) == 3 and isinstance(args[0], Time) and as_expression(args[1]).stage is Stage.BUILD
    if name == "_interp" and is_of_time and _is_same(closed, jnp.interp):
        return [linear(*args[1:])]
    return _results(closed, args)


def _is_same(closed: Any, function: Callable[..., Value]) -> bool:
    """A user's function can have the same name as one of JAX's, and `jnp.interp` can have settings."""
    try:
        (call,) = jax.make_jaxpr(function)(*closed.in_avals).eqns
    except (TypeError, ValueError):
        return False
    return str(call.params["jaxpr"]) == str(closed)


def _rearranged(equation: Any, value: Value) -> Value:
    shape, wanted = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    if as_expression(value).dims:
        raise _ClosedError
    if not shape:
        return where(np.ones(wanted), value, 0) if isinstance(value, Expression) else np.full(wanted, value)
    places = np.asarray(equation.primitive.bind(np.arange(np.prod(shape)).reshape(shape), **equation.params))
    return value[np.unravel_index(places, shape)]


def _numbers(value: Value) -> Value:
    return value if isinstance(value, Expression) else np.asarray(value, dtype=float)
