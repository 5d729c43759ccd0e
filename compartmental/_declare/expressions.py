"""Symbolic values: what a rate, a weight or an output is made of."""

from __future__ import annotations

import enum
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, as_numbers, namespace, pad_rank
from compartmental._base.calendar import is_date
from compartmental._base.errors import ModelError, ModelWarning, warn
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._declare import history
from compartmental._declare.copies import copied
from compartmental._declare.delays import Delay
from compartmental._declare.distributed import Distributed
from compartmental._declare.operations import FUNCTIONS, SYMBOLS, operate

Value: TypeAlias = Any  # a number, an array or an Expression

_LONGEST_TEXT = 300
MOST_SPELT = 6  # a longer list is shown by its size


class Stage(enum.IntEnum):
    """The latest moment at which a value can change."""

    BUILD = 0
    RUN = 1
    TIME = 2
    STATE = 3
    HISTORY = 4


@dataclass(frozen=True)
class Moments:
    """The times at which to evaluate and, for a fixed-step solver, the step that each lies in."""

    times: Array
    step_starts: Array = None
    step_ends: Array = None
    known: dict[Expression, Any] = field(default_factory=dict)  # what a node has worked out from these alone
    step: float = 0.0  # the usual length of a fixed step that is cut where something happens


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A symbolic value. Arithmetic, comparisons (which give 0 or 1) and NumPy's ufuncs make new ones."""

    args: tuple[Expression, ...] = field(default=(), kw_only=True)

    _own_stage: ClassVar[Stage] = Stage.BUILD

    if TYPE_CHECKING:

        @property
        def shape(self) -> tuple[int, ...]: ...
        @property
        def dims(self) -> frozenset[str]: ...
        @property
        def stage(self) -> Stage: ...
        @property
        def uses_parameters(self) -> bool: ...

    def __post_init__(self) -> None:
        known = self.__dict__
        known["stage"] = max([self._own_stage, *(arg.stage for arg in self.args)])
        known["uses_parameters"] = self._own_stage is Stage.RUN or any(arg.uses_parameters for arg in self.args)
        known["dims"] = self._find_dims()
        known["shape"] = self._find_shape()
        if self.dims and self.shape:
            raise ModelError(
                f"a value by {', '.join(sorted(self.dims))} cannot be part of an array or a time function. "
                "Put per_stratum on the outside, with one value or time function for each stratum."
            )

    def _find_dims(self) -> frozenset[str]:
        return frozenset().union(*(arg.dims for arg in self.args))

    def _find_shape(self) -> tuple[int, ...]:
        return ()

    def _compute(self, moments: Moments, *values: Array) -> Array:
        """The value, from those of `args`. One that changes with time has time as an extra first axis."""
        raise NotImplementedError

    def _requirements(self) -> tuple[tuple[Expression, str], ...]:
        """Conditions that must hold, each with the message for when it does not."""
        return ()

    def _is_quantity(self) -> bool:
        """Whether it is known to take other values than the 0 and 1 of a condition."""
        return False

    def _spelt(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        for node in walk([self], lambda node: "_shown" not in node.__dict__):
            if "_shown" not in node.__dict__:
                text = node._spelt()
                node.__dict__["_shown"] = text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}..."
        return self.__dict__["_shown"]

    def cumulative(self) -> Expression:
        """The running total over output times."""
        return History("cumulative", history.cumulative, args=(self,))

    def rolling_mean(self, window: int) -> Expression:
        """The mean of the last `window` output times, or of as many as there have been."""
        return self._rolling(window, mean=True)

    def rolling_sum(self, window: int) -> Expression:
        """The sum of the last `window` output times, or of as many as there have been."""
        return self._rolling(window, mean=False)

    def delayed(self, delay: Delay | Value) -> Expression:
        """The same events, each later by a delay: a distribution, or weights at lags of 0, 1, 2... output times.

        The distribution may be any of numpyro's, or a function that takes parameters by name and returns one.
        """
        return self._convolved("delayed", history.delayed, delay)

    def occupancy(self, stay: Delay | Value) -> Expression:
        """How many of these arrivals are present: `stay` is a distribution, or the share present at each lag."""
        return self._convolved("occupancy", history.occupancy, stay)

    def transformed(self, function: Callable[..., Array], *args: Value) -> Expression:
        """`function(series, *args)` for a JAX function of the whole series, time first, that keeps its shape."""

        def on_series(series: Array, interval: float, *values: Array) -> Array:
            changed = function(jnp.asarray(series), *map(jnp.asarray, values))
            if jnp.shape(changed) != series.shape:
                raise ModelError(f"a transformed series must keep its shape {series.shape}, not {jnp.shape(changed)}.")
            return changed

        return History(name_of(function), on_series, linear=False, args=(self, *map(as_expression, args)))

    def _rolling(self, window: int, mean: bool) -> Expression:
        if not isinstance(window, numbers.Integral) or window < 1:
            raise ModelError(f"a rolling window is a whole number of output times, 1 or more, not {window!r}.")
        name = f"rolling_{'mean' if mean else 'sum'}_{window}"
        return History(name, functools.partial(history.rolling, window, mean), args=(self,))

    def _convolved(self, name: str, convolve: Callable[..., Array], delay: Delay | Value) -> Expression:
        if isinstance(delay, Delay):
            parameters = tuple(map(as_expression, delay.parameters))
            if any(each.shape or each.dims or each.stage > Stage.RUN for each in parameters):
                raise ModelError(f"{name}: a distribution takes single numbers or parameters that hold for a run.")
            name = f"{name}_{type(delay).__name__}"
            return History(name, functools.partial(convolve, type(delay)), positive=True, args=(self, *parameters))
        if callable(delay):  # as numpyro's distributions are too
            own = Distributed(delay)
            # The last argument tells how finely to save, if it is known.
            parameters = tuple(map(Parameter, own.parameters)) or (as_expression(own.typical_length()),)
            return DistributedHistory(f"{name}_{own.name}", functools.partial(convolve, own), args=(self, *parameters))
        weights = as_expression(delay)
        if len(weights.shape) != 1 or weights.shape == (0,) or weights.stage > Stage.RUN:
            raise ModelError(
                f"{name} takes a distribution such as Gamma(shape=5, mean=9), or a list of weights by lag."
            )
        if isinstance(weights, Constant) and not np.isfinite(weights.value).all():
            lag = np.isfinite(weights.value).argmin()
            raise ModelError(f"{name}: the weight at lag {lag} is missing or infinite. Fill it in, with 0 for nobody.")
        return History(name, history.lagged, args=(self, weights))

    def __add__(self, other: Value) -> Expression:
        return operation("add", self, other)

    def __radd__(self, other: Value) -> Expression:
        return operation("add", other, self)

    def __sub__(self, other: Value) -> Expression:
        return operation("subtract", self, other)

    def __rsub__(self, other: Value) -> Expression:
        return operation("subtract", other, self)

    def __mul__(self, other: Value) -> Expression:
        return operation("multiply", self, other)

    def __rmul__(self, other: Value) -> Expression:
        return operation("multiply", other, self)

    def __truediv__(self, other: Value) -> Expression:
        return operation("divide", self, other)

    def __rtruediv__(self, other: Value) -> Expression:
        return operation("divide", other, self)

    def __pow__(self, other: Value) -> Expression:
        return operation("power", self, other)

    def __rpow__(self, other: Value) -> Expression:
        return operation("power", other, self)

    def __matmul__(self, other: Value) -> Expression:
        return self.__array_ufunc__(np.matmul, "__call__", self, other)

    def __rmatmul__(self, other: Value) -> Expression:
        return self.__array_ufunc__(np.matmul, "__call__", other, self)

    def __mod__(self, other: Value) -> Expression:
        return self.__array_ufunc__(np.remainder, "__call__", self, other)

    def __rmod__(self, other: Value) -> Expression:
        return self.__array_ufunc__(np.remainder, "__call__", other, self)

    def __floordiv__(self, other: Value) -> Expression:
        return self.__array_ufunc__(np.floor_divide, "__call__", self, other)

    def __rfloordiv__(self, other: Value) -> Expression:
        return self.__array_ufunc__(np.floor_divide, "__call__", other, self)

    def __eq__(self, other: Value) -> Any:
        return _compared(self, other, equal=True)

    def __ne__(self, other: Value) -> Any:
        return _compared(self, other, equal=False)

    __hash__ = object.__hash__

    def __lt__(self, other: Value) -> Expression:
        return operation("less", self, other)

    def __le__(self, other: Value) -> Expression:
        return operation("less_equal", self, other)

    def __gt__(self, other: Value) -> Expression:
        return operation("less", other, self)

    def __ge__(self, other: Value) -> Expression:
        return operation("less_equal", other, self)

    def __and__(self, other: Value) -> Expression:
        return operation("minimum", as_condition(self, "&"), as_condition(other, "&"))

    def __or__(self, other: Value) -> Expression:
        return operation("maximum", as_condition(self, "|"), as_condition(other, "|"))

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Expression:
        return 1 - as_condition(self, "~")

    def __neg__(self) -> Expression:
        return operation("negative", self)

    def __abs__(self) -> Expression:
        return operation("absolute", self)

    def __getitem__(self, key: Any) -> Expression:
        return Index(copied(key if isinstance(key, tuple) else (key,)), args=(self,))

    def __iter__(self) -> Iterator[Expression]:
        if not self.shape:
            raise ModelError(f"{self} is a single value. Declare an array as Parameter(name, shape=...).")
        return (self[position] for position in range(self.shape[0]))

    def __bool__(self) -> bool:
        if "_truth" in self.__dict__:
            return self.__dict__["_truth"]
        raise ModelError(
            f"{self} has no value yet, so `if`, `and`, `min` and `max` cannot use it. "
            "Use where(condition, a, b), & and |, or np.minimum and np.maximum."
        )

    def __float__(self) -> float:
        raise ModelError(f"{self} has no value yet. Use NumPy's functions, such as np.exp, in place of math's.")

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if function is np.shape or function is np.ndim:
            return self.shape if function is np.shape else len(self.shape)
        if function is np.where and len(args) == 3:
            return where(*args)
        if function is np.clip and len(args) == 3 and not any(arg is None for arg in args):
            return operation("minimum", operation("maximum", *args[:2]), args[2])
        raise ModelError(f"np.{function.__name__} cannot take {self}. Write apply(jnp.{function.__name__}, ...).")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or options:
            return NotImplemented
        if name in ("greater", "greater_equal"):
            return operation(name.replace("greater", "less"), *inputs[::-1])
        if name in _AS_COMPARISONS:
            return _AS_COMPARISONS[name](*map(as_expression, inputs))
        if name in SYMBOLS or name in FUNCTIONS:
            return operation(name, *inputs)
        if not hasattr(jnp, name):
            return NotImplemented
        return Call(getattr(jnp, name), ufunc, args=tuple(map(as_expression, inputs)))


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Expression):
    value: np.ndarray

    def _find_shape(self) -> tuple[int, ...]:
        return self.value.shape

    def _compute(self, moments: Moments, *values: Array) -> Array:
        return self.value

    def _is_quantity(self) -> bool:
        return bool(((self.value != 0) & (self.value != 1)).any())

    def _spelt(self) -> str:
        if self.value.size == 1:
            return f"{self.value.item():.6g}"
        if self.value.size <= MOST_SPELT:
            return f"[{', '.join(f'{each:.6g}' for each in self.value.flat)}]"
        return f"[{' x '.join(str(size) for size in self.shape if size > 1)} values]"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Parameter(Expression):
    """A value that is supplied for each run. An array needs its `shape`; one with a `default` may be left out."""

    name: str
    default: np.ndarray | None
    _declared_shape: tuple[int, ...]

    _own_stage = Stage.RUN

    def __init__(self, name: str, *, shape: int | Sequence[int] | None = None, default: Value = None) -> None:
        if not isinstance(name, str) or not name:
            raise ModelError(f"a parameter's name must be text, not {name!r}.")
        value = None if default is None else _as_array(default)
        if shape is None:
            shape = () if value is None else value.shape
        sizes = tuple(np.atleast_1d(shape).tolist())
        if not all(isinstance(size, int) and size > 0 for size in sizes):
            raise ModelError(f"parameter '{name}': a shape is made of whole numbers, 1 or more, not {shape!r}.")
        check_size(math.prod(sizes), MOST_VALUES, f"values in parameter '{name}'", "Give it a smaller shape.")
        if value is not None and value.shape != sizes:
            raise ModelError(f"parameter '{name}' has shape {sizes}, but its default has shape {value.shape}.")
        self.__dict__.update(args=(), name=name, default=value, _declared_shape=sizes)
        self.__post_init__()

    def _find_shape(self) -> tuple[int, ...]:
        return self._declared_shape

    def _spelt(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False, repr=False)
class Time(Expression):
    _own_stage = Stage.TIME

    def _compute(self, moments: Moments, *values: Array) -> Array:
        return moments.times

    def _is_quantity(self) -> bool:
        return True

    def _spelt(self) -> str:
        return "t"


@dataclass(frozen=True, eq=False, repr=False)
class Operation(Expression):
    name: str

    def _find_shape(self) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(*(arg.shape for arg in self.args))
        except ValueError:
            shapes = " and ".join(str(arg.shape) for arg in self.args)
            raise ModelError(f"{self}: shapes {shapes} do not go together.") from None

    def _compute(self, moments: Moments, *values: Array) -> Array:
        return operate(self.name, *_aligned(self, values))

    def _is_quantity(self) -> bool:
        # Windows of time are often added up, but conditions on the state may hold together.
        return self.name == "add" and self.stage >= Stage.STATE

    def _spelt(self) -> str:
        if self.name not in SYMBOLS:
            return call_text(self.name, self.args)
        return f" {SYMBOLS[self.name]} ".join(map(bracketed, self.args))


@dataclass(frozen=True, eq=False, repr=False)
class Index(Expression):
    key: tuple[Any, ...]

    def _find_shape(self) -> tuple[int, ...]:
        (whole,) = self.args
        try:
            return np.broadcast_to(0, whole.shape)[self.key].shape
        except IndexError:
            hint = "" if whole.shape else " Declare an array as Parameter(name, shape=...)."
            raise ModelError(f"{self}: no such element in shape {whole.shape}.{hint}") from None

    def _compute(self, moments: Moments, *values: Array) -> Array:
        (whole,) = values
        if self.stage < Stage.TIME:
            return whole[self.key]
        positions = np.arange(np.prod(whole.shape[1:], dtype=int)).reshape(whole.shape[1:])[self.key]
        return whole.reshape(len(whole), -1)[:, positions]

    def _spelt(self) -> str:
        return f"{bracketed(self.args[0])}[{', '.join(map(str, self.key))}]"


@dataclass(frozen=True, eq=False, repr=False)
class Stack(Expression):
    """Its arguments, broadcast together, along a new first axis; or along `axis`, where each has length 1."""

    axis: int | None = None

    def _find_shape(self) -> tuple[int, ...]:
        try:
            common = np.broadcast_shapes(*(arg.shape for arg in self.args))
        except ValueError:
            raise ModelError(f"{self}: the items differ in shape.") from None
        if self.axis is None:
            return (len(self.args), *common)
        common = (1,) * (-self.axis - len(common)) + common
        return tuple(len(self.args) if axis == self.axis else size for axis, size in enumerate(common, -len(common)))

    def join(self, parts: Sequence[Array], leading: tuple[int, ...] = ()) -> Array:
        xp = namespace(*parts)
        axis = -len(self.shape) if self.axis is None else self.axis
        shape = [1 if each == axis else size for each, size in enumerate(self.shape, -len(self.shape))]
        if self.shape == (len(parts),) and not leading and not any(map(np.ndim, parts)):
            return xp.array(parts)  # far quicker, for the usual list of single values
        return xp.concatenate([xp.broadcast_to(part, (*leading, *shape)) for part in parts], axis=axis)

    def _compute(self, moments: Moments, *values: Array) -> Array:
        if self.stage < Stage.TIME:
            return self.join(values)
        return self.join(_aligned(self, values), (len(moments.times),))

    def _spelt(self) -> str:
        return f"[{', '.join(map(repr, self.args[:6]))}{', ...' * (len(self.args) > 6)}]"


@dataclass(frozen=True, eq=False, repr=False)
class Call(Expression):
    """A user's JAX function, which sees one time at once."""

    function: Callable[..., Array]
    in_numpy: Callable[..., Array] | None = None  # the same function, which spares compiling it

    _TIMES_AT_ONCE: ClassVar[int] = 1024

    def _find_shape(self) -> tuple[int, ...]:
        if self.in_numpy is self.function:  # our own, which is far quicker to run than to trace
            return self.function(*(np.zeros(arg.shape) for arg in self.args)).shape
        examples = [jax.ShapeDtypeStruct(arg.shape, jnp.float64) for arg in self.args]
        try:
            return jax.eval_shape(self.on_arrays, *examples).shape
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise ModelError(
                f"{self} does not work as a JAX function: {cause} "
                "Use jax.numpy in place of numpy or math, and jnp.where in place of `if`."
            ) from error

    def on_arrays(self, *values: Array) -> Array:
        return jnp.asarray(self.function(*values), dtype=jnp.float64)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Array]:
        axes = [0 if arg.stage >= Stage.TIME else None for arg in self.args]
        return jax.jit(jax.vmap(self.on_arrays, axes) if self.stage >= Stage.TIME else self.on_arrays)

    def _compute(self, moments: Moments, *values: Array) -> Array:
        if namespace(*values) is jnp:
            return self._compiled(*values)
        if self.in_numpy is not None and self.stage < Stage.TIME:
            return np.asarray(self.in_numpy(*values), dtype=float)
        with jax.core.eval_context():
            if self.stage < Stage.TIME:
                return np.asarray(self._compiled(*values))
            # Pieces of one length, so that a finer time grid compiles nothing new.
            count, pieces = len(moments.times), []
            for first in range(0, count, self._TIMES_AT_ONCE):
                rows = np.arange(first, first + self._TIMES_AT_ONCE).clip(max=count - 1)
                piece = [v[rows] if a.stage >= Stage.TIME else v for a, v in zip(self.args, values, strict=True)]
                pieces.append(np.asarray(self._compiled(*piece)))
            return np.concatenate(pieces)[:count]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_compiled"}

    def _spelt(self) -> str:
        return call_text(name_of(self.function), self.args)


@dataclass(frozen=True, eq=False, repr=False)
class History(Expression):
    """`function(series, interval, *rest)` of the whole series of its first argument."""

    name: str
    function: Callable[..., Array]
    positive: bool = False  # whether the other arguments must be
    linear: bool = True

    _own_stage = Stage.HISTORY

    def _find_shape(self) -> tuple[int, ...]:
        return self.args[0].shape

    @property
    def method(self) -> Callable[..., Array]:
        """The function, without the settings that are bound to it."""
        return getattr(self.function, "func", self.function)

    def _requirements(self) -> tuple[tuple[Expression, str], ...]:
        return tuple((arg > 0, f"{self.name}: {arg} must be positive.") for arg in self.args[1:] if self.positive)

    def _spelt(self) -> str:
        return call_text(self.name, self.args)


class DistributedHistory(History):
    """A delay or a stay whose distribution is numpyro's."""

    def _requirements(self) -> tuple[tuple[Expression, str], ...]:
        own, parameters = self.function.args[0], self.args[1:]  # type: ignore[attr-defined]
        message = f"{self.name}: the distribution is undefined for these values of {', '.join(own.parameters)}."
        return ((apply(own.is_valid, *parameters), message),) if own.parameters else ()


def _aligned(node: Expression, values: Sequence[Array]) -> list[Array]:
    """The values of its arguments, so that they broadcast together with time first."""
    return [
        pad_rank(value, len(node.shape)) if arg.stage >= Stage.TIME else value
        for arg, value in zip(node.args, values, strict=True)
    ]


def as_expression(value: Value) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, list | tuple) and _holds_expressions(value):
        return Stack(args=tuple(map(as_expression, value)))
    return Constant(_as_array(value))


def is_number(value: Expression, number: float) -> bool:
    """Whether it is written as that number, in every element."""
    return isinstance(value, Constant) and bool((value.value == number).all())


def _holds_expressions(items: Iterable[Value]) -> bool:
    return any(
        isinstance(item, Expression) or (isinstance(item, list | tuple) and _holds_expressions(item)) for item in items
    )


def _as_array(value: Value) -> np.ndarray:
    if callable(value):
        raise ModelError(f"{name_of(value)} is a bare function. Say what it is a function of: apply(function, time).")
    if isinstance(value, Mapping):
        raise ModelError(f"{value!r} does not say which stratification it is for. Write per_stratum(name={{...}}).")
    if isinstance(value, str):
        raise ModelError(f"'{value}' is text, not a number. Did you mean Parameter('{value}') or date('{value}')?")
    try:
        array = as_numbers(value).copy()
    except ModelError:
        raise
    except (TypeError, ValueError):
        array = None
    if array is None or value is None:
        raise ModelError(f"expected a number, an array or an expression, not {value!r}.")
    array.flags.writeable = False
    return array


def operation(name: str, *values: Value) -> Expression:
    try:
        args = tuple(map(as_expression, values))
    except ModelError:
        if any(hasattr(value, "_takes_weights") for value in values):
            return NotImplemented
        raise
    return Operation(name, args=args)


def where(condition: Value, if_true: Value, if_false: Value) -> Expression:
    """`if_true` wherever `condition` is not zero, else `if_false`."""
    if isinstance(condition, bool):
        raise ModelError(f"where was given a plain {condition}, not a comparison such as time == date('2020-03-17').")
    return operation("where", condition, if_true, if_false)


def as_condition(value: Value, user: str) -> Expression:
    """A value that should be 0 or 1. Parameters and users' functions are trusted to be."""

    def is_arithmetic(node: Expression) -> bool:
        return isinstance(node, Operation) and node.name not in ("less", "less_equal", "minimum", "maximum", "where")

    condition = as_expression(value)
    if any(node._is_quantity() for node in walk([condition], is_arithmetic)):
        warn(
            f"{user} takes a condition, which is 0 or 1, but {condition} can have other values and is used as it is. "
            "Write a comparison in brackets, as in (a > 0) & (b > 0). To scale something, multiply it.",
            ModelWarning,
        )
    return condition


def _compared(first: Expression, second: Value, *, equal: bool) -> Any:
    """The expression for `==` or `!=`."""
    if first is time and is_date(second):
        raise ModelError(f"time is a number, so compare it with date({second!r}). For a single day, use a pulse.")
    if not isinstance(second, numbers.Real | Expression | list | tuple | np.ndarray):
        return NotImplemented
    try:
        result = (first <= second) & (first >= second) if equal else (first < second) | (first > second)
    except ModelError:  # it holds no numbers, or their shapes do not go together
        return NotImplemented
    if not isinstance(second, numbers.Real):
        # Lists and tuples ask `==` for a truth value to find an item, and they mean that very one.
        result.__dict__["_truth"] = (first is second) == equal
    return result


def apply(function: Callable[..., Array], *args: Value) -> Expression:
    """Any JAX function of expressions, such as `apply(seasonality, time, amplitude)`.

    It sees one time, and one stratum of values that go by stratum. A function of the state runs on the JAX engine.
    """
    return Call(function, args=tuple(map(as_expression, args)))


def walk(roots: Iterable[Expression], descend: Callable[[Expression], bool] = lambda node: True) -> list[Expression]:
    """Each node once, after its arguments. It needs no recursion, so a sum of thousands of terms is fine."""
    seen: set[Expression] = set()
    ordered = []
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, args_done = pending.pop()
        if args_done:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if descend(node):
                pending.extend((arg, False) for arg in reversed(node.args))
    return ordered


def name_of(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def call_text(name: str, args: Iterable[Expression]) -> str:
    return f"{name}({', '.join(map(repr, args))})"


def bracketed(node: Expression) -> str:
    return f"({node})" if isinstance(node, Operation) and node.name in SYMBOLS else repr(node)


# Written as comparisons, their jumps are known to the solvers.
_AS_COMPARISONS: dict[str, Callable[..., Expression]] = {
    "sign": lambda x: (x > 0) - (x < 0),
    "heaviside": lambda x, at_zero: (x > 0) + at_zero * (x == 0),
}

time: Expression = Time()
