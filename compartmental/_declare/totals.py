"""Sums over the people in compartments and over flows: the stuff of outputs, and of rates that depend on the state."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from compartmental._base.errors import ModelError, suggest
from compartmental._declare.expressions import Expression, Stage, Value, as_expression, bracketed, walk
from compartmental._declare.strata import Filter, as_filter, as_names, per_stratum


@dataclass(frozen=True, eq=False, repr=False)
class Total(Expression):
    """A sum over whatever `names` and `strata` select. Its arguments are weights, which multiply."""

    names: tuple[str, ...]
    strata: Filter = ()
    kept: tuple[str, ...] = ()
    # Once the model is known: the shape over its stratifications, in place of `dims`.
    laid_out: tuple[int, ...] | None = None

    _own_stage = Stage.STATE

    def _find_dims(self) -> frozenset[str]:
        return frozenset(self.kept if self.laid_out is None else ())

    def _find_shape(self) -> tuple[int, ...]:
        return self.laid_out or ()

    def _is_quantity(self) -> bool:
        return True

    def by(self, *stratifications: str) -> Self:
        """One sum for each stratum. In a rate, each flow then sees the sum for its own."""
        return replace(self, kept=tuple(dict.fromkeys((*self.kept, *stratifications))))

    def weighted(self, weight: Value = None, /, **per_label: Mapping[Any, Value]) -> Self:
        """Weight the strata before summing: `weighted(age={"child": 0.01, "adult": 0.1})`, or by any expression."""
        weights = [] if weight is None else [as_expression(weight)]
        weights += [per_stratum(**{name: values}) for name, values in per_label.items()]
        for each in weights:
            if each.shape or each.stage > Stage.STATE:
                raise ModelError(f"{self}: the weight {each} must be one value at a time, or go by stratum label.")
        return replace(self, args=(*self.args, *weights))

    def _text(self, name: str) -> str:
        chosen = ", ".join(f"{axis}={'|'.join(labels)}" for axis, labels in self.strata)
        weights = "".join(f" weighted by {bracketed(weight)}" for weight in self.args)
        text = name + (f"[{chosen}]" if chosen else "") + weights + (f" by {', '.join(self.kept)}" if self.kept else "")
        return f"({text})" if weights or self.kept else text


@dataclass(frozen=True, eq=False, repr=False)
class People(Total):
    """The number of people in some compartments. Without names: in those that name no population."""

    def _spelt(self) -> str:
        names = " + ".join(self.names) or "N"
        return self._text(f"({names})" if len(self.names) > 1 else names)


@dataclass(frozen=True, eq=False, repr=False)
class Moved(Total):
    """The number of people who moved along some flows since the output time before."""

    source: Filter = ()
    destination: Filter = ()
    is_rate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__["stage"] = Stage.STATE if self.is_rate else Stage.HISTORY

    def rate(self) -> Self:
        """People per unit of time at each moment, in place of the number who moved."""
        return replace(self, is_rate=True)

    def _spelt(self) -> str:
        return self._text(f"{'rate' if self.is_rate else 'flow'}({', '.join(self.names)})")


@dataclass(frozen=True, eq=False, repr=False)
class OutputName(Expression):
    name: str

    _own_stage = Stage.HISTORY

    def _spelt(self) -> str:
        return self.name


def compartment(names: str | Iterable[str], /, **strata: Any) -> People:
    """The people in one compartment or several, in all strata or in those given: `compartment("I", age="child")`.

    It serves as an output, inside a rate, and as the source or destination of a flow.
    """
    return People(as_names(names), as_filter(strata))


def population(name: str | None = None, /, **strata: Any) -> People:
    """Everybody in the population `name`; by default, in the compartments that name no population."""
    return People(() if name is None else as_names(name), as_filter(strata))


def flow(
    names: str | Iterable[str],
    /,
    *,
    source: Mapping[str, Any] | None = None,
    destination: Mapping[str, Any] | None = None,
    **strata: Any,
) -> Moved:
    """The people who moved along a flow in the interval that ends at each output time; 0 at the start.

    `strata` select as `per_stratum` does. `source` and `destination` select by the strata of one end.
    """
    if isinstance(source, str | People) or isinstance(destination, str | People):
        raise ModelError(
            "flow: `source` and `destination` select strata, as in {'age': 'child'}. To count only the flow from or to "
            "one compartment, give that flow a name of its own."
        )
    return Moved(as_names(names), as_filter(strata), source=as_filter(source), destination=as_filter(destination))


def output(name: str) -> Expression:
    """An output that the model already has, to build another from."""
    return OutputName(name)


def inlined(expression: Expression, outputs: Mapping[str, Expression]) -> Expression:
    """The expression with the outputs themselves in place of their names."""
    rebuilt: dict[Expression, Expression] = {}
    for node in walk([expression]):
        args = tuple(rebuilt[arg] for arg in node.args)
        if not isinstance(node, OutputName):
            rebuilt[node] = (
                node if all(a is b for a, b in zip(args, node.args, strict=True)) else replace(node, args=args)
            )
        elif node.name in outputs:
            rebuilt[node] = outputs[node.name]
        else:
            raise ModelError(f"no output '{node.name}'. {suggest(node.name, outputs)}")
    return rebuilt[expression]
