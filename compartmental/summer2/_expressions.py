"""From graph objects to native expressions.

Arithmetic and time functions become the framework's own, so that solvers see their jumps and runs stay on the native
engine. Any other function goes through `apply`.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import compartmental as cm
from compartmental._declare.copies import copied
from compartmental.summer2._checks import DeclarationError, check_known
from compartmental.summer2._graph import (
    PARAMETERS,
    Data,
    Definitions,
    Function,
    GraphObject,
    Variable,
    getitem,
    keys_in,
    stack,
    walk,
)
from compartmental.summer2._values import kind_of
from compartmental.summer2.functions.interpolate import _interpolate
from compartmental.summer2.functions.util import piecewise_constant, windowed_constant

_MOST_COMPARISONS = 32


class NeedsValuesError(Exception):
    """A function cannot be traced, perhaps because it counts or indexes with the whole-number parameters in `args`."""


@dataclass(frozen=True)
class Deferred:
    """What an expression cannot hold, such as a dict or an index. It is worked out inside the function that uses it."""

    function: Callable[..., Any]
    inputs: tuple[cm.Expression, ...]


def combined(function: Callable[[list[Any]], Any], parts: Sequence[Any], name: str) -> Deferred:
    """A function of a list of constants, expressions and deferred values, as a function of expressions alone."""

    def inputs_of(part: Any) -> tuple[cm.Expression, ...]:
        return part.inputs if isinstance(part, Deferred) else (part,) if isinstance(part, cm.Expression) else ()

    inputs = tuple(dict.fromkeys(each for part in parts for each in inputs_of(part)))

    def call(*arrays: Any) -> Any:
        given = dict(zip(inputs, arrays, strict=True))

        def value_of(part: Any) -> Any:
            if isinstance(part, Deferred):
                return part.function(*(given[each] for each in part.inputs))
            return given[part] if isinstance(part, cm.Expression) else part

        return function([value_of(part) for part in parts])

    call.__name__ = name
    return Deferred(call, inputs)


class Translator:
    """Parameters take their shapes from `values`. Those in `frozen`, and any that are not numbers, are constants."""

    def __init__(
        self,
        values: Mapping[str, Any],
        frozen: Collection[str],
        definitions: Definitions,
        variables: Mapping[GraphObject, Callable[[], Any]],
    ) -> None:
        self._values, self._frozen, self._definitions, self._variables = values, frozen, definitions, variables
        self._known: dict[GraphObject, Any] = {}
        self._products: dict[tuple[Any, ...], Any] = {}

    def value(self, obj: GraphObject) -> Any:
        """A constant, an expression or a deferred value."""
        for node in walk([obj], self._definitions, self._known):
            self._known[node] = self._translate(node)
        return self._known[obj]

    def array(self, obj: Any) -> Any:
        """A NumPy array or an expression."""
        value = self.value(obj) if isinstance(obj, GraphObject) else obj
        if isinstance(value, Deferred):
            return cm.apply(value.function, *value.inputs)
        return value if isinstance(value, cm.Expression) else np.asarray(value, dtype=float)

    def product(self, factors: tuple[Any, ...], what: str) -> Any:
        """A float or an expression of one value. Equal products are one object."""
        if factors not in self._products:
            last = self.array(factors[-1])
            if np.prod(last.shape) != 1:
                raise DeclarationError(f"{what} must be one value, but {factors[-1]} has shape {last.shape}.")
            last = last[(0,) * len(last.shape)] if last.shape else last
            last = last if isinstance(last, cm.Expression) else float(last)
            rest = self.product(factors[:-1], what) if len(factors) > 1 else 1.0
            self._products[factors] = last if same(rest, 1.0) else rest if same(last, 1.0) else rest * last
        return self._products[factors]

    def _translate(self, node: GraphObject) -> Any:
        if node in self._definitions:
            return self._known[self._definitions[node]]
        if isinstance(node, Data):
            return node.data
        if isinstance(node, Function):
            return self._function(node)
        if node in self._variables:
            return self._variables[node]()
        assert isinstance(node, Variable)
        if node.source != PARAMETERS:
            known = [each for each in (*self._definitions, *self._variables) if isinstance(each, Variable)]
            keys = [each.key for each in known if each.source == node.source]
            check_known(node.key, keys, "value", node.source.replace("_", " "))
        if node.key not in self._values:
            return cm.Parameter(node.key)
        return self._parameter(node.key, self._values[node.key])

    def _parameter(self, key: str, value: Any) -> Any:
        if key in self._frozen:
            return copied(value)
        if isinstance(value, Mapping):
            parts = [self._parameter(f"{key}.{inner}", each) for inner, each in value.items()]
            whole = combined(lambda items: dict(zip(value, items, strict=True)), parts, key)
            return whole if whole.inputs else value
        if kind_of(value) not in "fiub":
            return value
        traced = isinstance(value, jax.core.Tracer)
        return cm.Parameter(key, shape=np.shape(value), default=None if traced else value)

    def _function(self, node: Function) -> Any:
        parts = [self._known[each] for each in node.inputs]
        whole = combined(lambda items: node.call(dict(zip(node.inputs, items, strict=True))), parts, node.func_name)
        if not whole.inputs:
            return whole.function()
        if not node.kwargs and (native := native_form(node)) and not any(isinstance(p, Deferred) for p in parts):
            args, _ = node.arguments(self._known.__getitem__)
            try:
                if isinstance(expression := native(*args), cm.Expression):
                    return expression
            except cm.ModelError:
                pass  # The native form is stricter, as with knots that change in time. JAX decides below.
        try:
            result = jax.eval_shape(whole.function, *(jax.ShapeDtypeStruct(each.shape, float) for each in whole.inputs))
        except (TypeError, ValueError, IndexError, KeyError) as error:
            used = keys_in([node], PARAMETERS, self._definitions)
            if keys := [k for k in used if k not in self._frozen and kind_of(self._values.get(k, 0.0)) in "iub"]:
                raise NeedsValuesError(*keys) from error
            cause = str(error).strip().partition("\n")[0]
            raise DeclarationError(
                f"{node} does not work as a JAX function: {cause} "
                "Use jax.numpy in place of numpy or math, and jnp.where in place of `if`."
            ) from error
        is_real = isinstance(result, jax.ShapeDtypeStruct) and jnp.issubdtype(result.dtype, jnp.floating)
        return cm.apply(whole.function, *whole.inputs) if is_real else whole


def same(a: Any, b: Any) -> bool:
    """Of floats and expressions, for which `==` would make a new expression."""
    return a is b or (isinstance(a, float) and isinstance(b, float) and a == b)


def stacked(items: Iterable[Any]) -> cm.Expression:
    """One expression from a list of them."""
    return cm.where(1, list(items), 0)


def total(parts: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, parts)


def _index(whole: Any, index: Any) -> Any:
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(leaf, cm.Expression) for leaf in jax.tree.leaves(parts)) or not isinstance(whole, cm.Expression):
        return None
    return whole[tuple(np.asarray(part) if isinstance(part, jax.Array) else part for part in parts)]


def _sum(whole: Any, *options: Any) -> Any:
    is_vector = isinstance(whole, cm.Expression) and len(whole.shape) == 1 and whole.shape[0] > 0
    return total(whole) if is_vector and not options else None


def _interpolation(x: Any, knots: Any, values: Any, curvature: Any = None) -> Any:
    if x is not cm.time or isinstance(curvature, cm.Expression):
        return None
    return cm.linear(knots, values) if curvature is None else cm.smooth_step(knots, values, curvature)


def _piecewise(x: Any, knots: Any, values: Any) -> Any:
    knots, values = (each if hasattr(each, "shape") else stacked(each) for each in (knots, values))
    count = knots.shape[0]
    if values.shape[0] <= count:
        return None
    if count > _MOST_COMPARISONS:
        return cm.piecewise(knots, values[: count + 1]) if x is cm.time else None
    result = values[count]
    for piece in reversed(range(count)):
        result = cm.where(np.less(x, knots[piece]), values[piece], result)
    return result


def _window(x: Any, value: Any, start: Any, length: Any) -> Any:
    return cm.where(np.less(x, start), 0.0, cm.where(np.less(x, start + length), value, 0.0))


def _elementwise(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *args: ufunc(*(np.asarray(each) if isinstance(each, jax.Array) else each for each in args))


_UFUNCS = "add subtract multiply divide power negative absolute exp log sqrt sin cos tanh minimum maximum"
_COMPARISONS = "less less_equal greater greater_equal"
ELEMENTWISE: dict[Any, Callable[..., Any]] = {
    **{
        getattr(xp, name): _elementwise(getattr(np, name))
        for xp in (np, jnp)
        for name in f"{_UFUNCS} {_COMPARISONS}".split()
    },
    np.float_power: _elementwise(np.power),
    np.where: cm.where,
    jnp.where: cm.where,
}
_NATIVE: dict[Any, Callable[..., Any]] = {
    **ELEMENTWISE,
    np.sum: _sum,
    jnp.sum: _sum,
    getitem: _index,
    stack: lambda *items: stacked(items),
    _interpolate: _interpolation,
    piecewise_constant: _piecewise,
    windowed_constant: _window,
}


def native_form(node: Function, forms: Mapping[Any, Callable[..., Any]] = _NATIVE) -> Callable[..., Any] | None:
    """By identity, since a script's callable object need not be hashable."""
    return next((form for func, form in forms.items() if func is node.func), None)
