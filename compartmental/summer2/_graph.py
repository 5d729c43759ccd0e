"""Graph objects: summer2's symbolic values. Unlike native expressions, they have no shape until a run."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pandas as pd

from compartmental._declare.copies import copied, is_changeable, mapped
from compartmental.summer2._arguments import as_computed, as_traced
from compartmental.summer2._checks import DeclarationError, as_names, check_known, is_number

PARAMETERS, MODEL, COMPUTED, DERIVED = "parameters", "model_variables", "computed_values", "derived_outputs"
LOCALS = "graph_locals"

_Callable = TypeVar("_Callable", bound=Callable[..., Any])


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[[GraphObject, Any], Function]:
    return lambda self, other: self.__array_ufunc__(ufunc, "__call__", *((other, self) if reflected else (self, other)))


class GraphObject:
    """A symbolic value. Arithmetic, indexing and NumPy's functions make new ones."""

    node_name: str | None = None
    inputs: tuple[GraphObject, ...] = ()

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __pow__, __rpow__ = _operator(np.float_power), _operator(np.float_power, reflected=True)

    def __neg__(self) -> GraphObject:
        return Function(np.negative, [self])

    def __getitem__(self, index: Any) -> GraphObject:
        return Function(getitem, [self, index])

    def __iter__(self) -> NoReturn:
        raise TypeError(f"{self} has no length until the model runs. Index it, or pass it whole to a Function.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        options.pop("out", None)  # from `array *= Parameter(...)`, which must make a new object
        return Function(ufunc, [as_graph_array(each) if _is_listed(each) else each for each in inputs], options)

    def __array_function__(self, func: Callable[..., Any], types: Any, args: Any, kwargs: Any) -> Function:
        return Function(func, args, kwargs)

    def evaluate(self, **sources: Mapping[str, Any]) -> Any:
        """The value, given `parameters={...}` and, if it needs them, `model_variables={"time": ...}`."""
        return evaluate([self], sources)[self]

    def get_graph(self) -> ComputeGraph:
        return ComputeGraph({"out": self})


class Variable(GraphObject):
    """A value that is looked up by `key` in one of a run's sources."""

    def __init__(self, key: str, source: str) -> None:
        self.source = source
        self.set_key(key)

    def set_key(self, key: str) -> None:
        self.key, self.node_name = key, f"{self.source}.{key}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variable) and (self.source, self.key) == (other.source, other.key)

    def __hash__(self) -> int:
        return hash((self.source, self.key))

    def __repr__(self) -> str:
        return f"{type(self).__name__} {self.key}"


class Data(GraphObject):
    """A fixed value."""

    def __init__(self, data: Any, name: str | None = None) -> None:
        self.data, self.node_name = data, name

    def __repr__(self) -> str:
        return f"Data: {self.data!r}"


class Function(GraphObject):
    """`func(*args, **kwargs)`, for a JAX function. Graph objects among the arguments, at any depth, become values."""

    def __init__(
        self,
        func: Callable[..., Any],
        args: Iterable[Any] | None = None,
        kwargs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(func):
            raise TypeError(f"Function takes a function and then a list of its arguments, not {func!r}.")
        self.func, self.args, self.kwargs = func, () if args is None else tuple(args), dict(kwargs or {})
        self.node_name = name
        found: list[GraphObject] = []
        self.arguments(found.append)
        # By identity: variables that are equal now may yet be given keys of their own.
        self.inputs = tuple({id(each): each for each in found}.values())

    @property
    def func_name(self) -> str:
        return getattr(self.func, "__name__", type(self.func).__name__)

    def arguments(self, value_of: Callable[[GraphObject], Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Copies of them, with `value_of` each graph object in its place."""

        def resolved(item: Any) -> Any:
            return value_of(item) if isinstance(item, GraphObject) else copied(item)

        return mapped(resolved, (self.args, self.kwargs))

    def call(self, values: Mapping[GraphObject, Any]) -> Any:
        """NumPy's functions stay in NumPy on plain numbers, which needs no compiling. Others are given JAX arrays."""
        with np.errstate(all="ignore"):
            if isinstance(self.func, np.ufunc) or str(getattr(self.func, "__module__", "")).startswith("numpy"):
                return self._call_numpy(values)
            if hasattr(self.func, "takes_numpy"):
                args, kwargs = self.arguments(values.__getitem__)
                return self.func(*args, **kwargs)
            try:
                return self._call_own(values, as_computed)
            except (ArithmeticError, AttributeError, TypeError):
                # Whole numbers were left as Python's, which can count and look up, but cannot divide by zero.
                return self._call_own(values, as_traced)

    def _call_numpy(self, values: Mapping[GraphObject, Any]) -> Any:
        func = self.func
        if any(isinstance(values[node], jax.Array) for node in self.inputs):
            homes = (home for home in (jnp, jnp.linalg, jax.scipy.special) if hasattr(home, self.func_name))
            func = getattr(next(homes, None), self.func_name, func)
        is_plain = isinstance(func, np.ufunc) and not self.kwargs and len(self.args) == func.nin  # so it writes nowhere
        args, kwargs = self.arguments(lambda node: values[node] if is_plain else copied(values[node]))
        return func(*args, **kwargs)

    def _call_own(self, values: Mapping[GraphObject, Any], prepared: Callable[[Any], Any]) -> Any:
        args, kwargs = self.arguments(lambda node: (copied if isinstance(node, Data) else prepared)(values[node]))
        return self.func(*args, **kwargs)

    def __repr__(self) -> str:
        shown = (f"{each.func_name}(...)" if isinstance(each, Function) else repr(each) for each in self.inputs)
        return f"Function: {self.func_name}({', '.join(shown)})"


def takes_numpy(function: _Callable) -> _Callable:
    """Mark a function that works on NumPy's arrays as well as on JAX's, and changes none."""
    function.takes_numpy = True  # type: ignore[attr-defined]
    return function


@takes_numpy
def getitem(whole: Any, index: Any) -> Any:
    needs_jax = isinstance(index, jax.Array) and isinstance(whole, np.ndarray)
    return (jnp.asarray(whole) if needs_jax else whole)[index]


def stack(*items: Any) -> Any:
    return jnp.array(items)


def as_graph_array(values: Any) -> GraphObject:
    """One graph object for an array, a pandas object, or nested lists that may hold graph objects."""
    if isinstance(values, GraphObject):
        return values
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    if isinstance(values, list | tuple) and (stacked := Function(stack, values)).inputs:
        return stacked
    return Data(values if isinstance(values, jax.core.Tracer) else np.array(values))


def as_value(value: Any, what: str) -> Any:
    """A number or a graph object."""
    if isinstance(value, GraphObject):
        return value
    if is_number(value):
        return value if isinstance(value, int) else float(value)
    hint = " Say what it is a function of: Function(f, [Time])." if callable(value) else ""
    raise TypeError(f"{what} must be a number or a graph object such as Parameter('x'), not {value!r}.{hint}")


def from_bare_function(value: Any) -> Any:
    """Where summer2 accepts a bare function, it is one of the time and the computed values."""
    if not callable(value):
        return value
    return Function(value, [Variable("time", MODEL), Variable(COMPUTED, LOCALS)])


def as_graph_object(value: Any) -> GraphObject:
    return value if isinstance(value, GraphObject) else Data(value)


Definitions = Mapping[GraphObject, GraphObject]  # variables that stand for other objects


def walk(roots: Iterable[GraphObject], definitions: Definitions, skip: Any = ()) -> list[GraphObject]:
    """Each object once, after its inputs, without recursion: scripts sum thousands of terms."""
    finished: dict[GraphObject, None] = {}
    started: set[GraphObject] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, inputs_done = pending.pop()
        if inputs_done:
            finished[node] = None
        elif node not in finished and node not in skip:
            if node in started:
                raise DeclarationError(f"{node} depends on itself.")
            started.add(node)
            pending += [(node, True), *((each, False) for each in reversed(_inputs_of(node, definitions)))]
    return list(finished)


def _inputs_of(node: GraphObject, definitions: Definitions) -> tuple[GraphObject, ...]:
    return (definitions[node],) if node in definitions else node.inputs


def snapshot(roots: Iterable[GraphObject], definitions: Definitions) -> dict[GraphObject, GraphObject]:
    """Definitions that hold some objects' data as they are now, whatever a script then does to its arrays."""
    kept: dict[GraphObject, GraphObject] = {}
    for node in walk(roots, definitions):
        if isinstance(node, Data) and is_changeable(node.data):
            kept[node] = Data(copied(node.data))
        elif isinstance(node, Function) and is_changeable((*node.args, *node.kwargs.values())):
            kept[node] = Function(node.func, copied(node.args), copied(node.kwargs))
    return kept


def keys_in(roots: Iterable[GraphObject], source: str, definitions: Definitions) -> list[str]:
    """The keys of the variables from one source that some objects depend on."""
    return [node.key for node in walk(roots, definitions) if isinstance(node, Variable) and node.source == source]


def evaluate(
    roots: Iterable[GraphObject], sources: Mapping[str, Mapping[str, Any]], definitions: Definitions | None = None
) -> dict[GraphObject, Any]:
    """The values of some objects, and of all that they depend on."""
    definitions = definitions or {}
    values: dict[GraphObject, Any] = {}
    for node in walk(roots, definitions):
        if node in definitions:
            values[node] = values[definitions[node]]
        elif isinstance(node, Variable):
            given = sources.get(node.source) or {}
            check_known(node.key, given, "value for", node.source.replace("_", " "), "The call")
            values[node] = given[node.key]
        elif isinstance(node, Data):
            values[node] = node.data
        elif isinstance(node, Function):
            values[node] = node.call(values)
    return values


def _is_listed(value: object) -> bool:
    return isinstance(value, list | tuple | pd.Series | pd.Index | pd.DataFrame)


class ComputeGraph:
    """What `model.graph` and `get_graph()` give. Objects go by their `node_name`, or else by number."""

    def __init__(self, targets: Mapping[str, GraphObject], definitions: Definitions | None = None) -> None:
        self._targets, self._definitions = dict(targets), definitions or {}
        self._nodes = walk(targets.values(), self._definitions)
        own = {node: name for name, node in targets.items()}
        self._names = {node: node.node_name or own.get(node, f"_var{i}") for i, node in enumerate(self._nodes)}
        self._named = {**{name: node for node, name in self._names.items()}, **targets}

    def items(self) -> Iterable[tuple[str, GraphObject]]:
        return self._named.items()

    def query(self, pattern: str) -> list[str]:
        return [name for name in self._named if re.match(pattern, name)]

    def get_input_variables(self) -> set[Variable]:
        return {node for node in self._nodes if isinstance(node, Variable) and node not in self._definitions}

    def filter(self, targets: str | Iterable[str]) -> ComputeGraph:
        """The part of the graph that some objects depend on."""
        names = as_names(targets)
        for name in names:
            check_known(name, self._named, "object", "filter", "The graph")
        return ComputeGraph({name: self._named[name] for name in names}, self._definitions)

    def get_callable(
        self, targets: str | Iterable[str] | None = None, *, output_all: bool = False
    ) -> Callable[..., dict[str, Any]]:
        """A function from `parameters={...}, model_variables={...}` to the targets' values, or to all values."""
        graph = self if targets is None else self.filter(targets)
        wanted = graph._named if output_all else graph._targets

        def call(**sources: Mapping[str, Any]) -> dict[str, Any]:
            values = evaluate(wanted.values(), sources, self._definitions)
            return {name: values[node] for name, node in wanted.items()}

        return call

    def draw(self, targets: str | Iterable[str] | None = None) -> Any:
        """A matplotlib figure, with inputs on the left."""
        import matplotlib.pyplot as plt
        import networkx as nx

        graph, drawn = self if targets is None else self.filter(targets), nx.DiGraph()
        for node in graph._nodes:
            inputs = _inputs_of(node, self._definitions)
            drawn.add_node(node, subset=max((drawn.nodes[each]["subset"] + 1 for each in inputs), default=0))
            drawn.add_edges_from((each, node) for each in inputs)
        labels = {node: _label(node, name) for node, name in graph._names.items()}
        figure, axes = plt.subplots(figsize=(10, 6), layout="constrained")
        places = nx.multipartite_layout(drawn)
        # Straight arrows would seem to enter the objects that they pass behind.
        nx.draw(drawn, places, axes, node_color="#cfe3f5", edge_color="#999999", connectionstyle="arc3,rad=0.15")
        nx.draw_networkx_labels(drawn, places, labels, font_size=8, ax=axes)
        axes.margins(0.15)
        return figure


def _label(node: GraphObject, name: str) -> str:
    if not name.startswith("_var"):
        return name
    return node.func_name if isinstance(node, Function) else "data"
