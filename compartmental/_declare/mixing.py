"""Who meets whom."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from compartmental._base.errors import ModelError
from compartmental._declare.checks import as_amount, blaming
from compartmental._declare.expressions import Expression, Value
from compartmental._declare.matrices import Matrix
from compartmental._declare.strata import by_label, per_stratum


@dataclass(frozen=True, eq=False)
class Layer:
    name: str | None
    matrix: Matrix | None  # None is the identity, of any size
    weights: tuple[Expression, ...] = ()


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Mixing:
    """Contacts per person and unit of time. A row is the person at risk, and a column those whom they meet.

    Layers add, and take weights that may change with time: `Mixing(home) + attendance * Mixing(school)`.
    A `name` lets an intervention act on the layer.

    A weight may go by another stratification, such as region, and is then that of the person at risk. With `by`, so
    does the matrix: `Mixing({"north": one, "south": other}, by="region")`.
    """

    layers: tuple[Layer, ...]

    # These make expressions and arrays leave multiplication to this class.
    _takes_weights: ClassVar[bool] = True
    __array_ufunc__: ClassVar[None] = None

    def __init__(self, matrix: Any, name: str | None = None, *, by: str | None = None) -> None:
        with blaming("mixing" if name is None else f"mixing '{name}'"):
            if by is None:
                self.__dict__["layers"] = (Layer(name, Matrix.of(matrix)),)
                return
            if not isinstance(matrix, Mapping) or not matrix:
                raise ModelError(f"with `by`, give a matrix for each {by}: {{label: matrix}}.")
            matrices = by_label(matrix, f"the matrices by {by}")
            self.__dict__["layers"] = tuple(
                Layer(name, Matrix.of(own), (per_stratum(**{by: {each: each == label for each in matrices}}),))
                for label, own in matrices.items()
            )

    @classmethod
    def local(cls, name: str | None = None) -> Self:
        """People meet only those of their own stratum, as in separate places."""
        return cls([[1.0]])._with((Layer(name, None),))

    @property
    def _names(self) -> list[str]:
        return [layer.name for layer in self.layers if layer.name is not None]

    def _with(self, layers: tuple[Layer, ...]) -> Self:
        changed = copy.copy(self)
        changed.__dict__["layers"] = layers
        return changed

    def __add__(self, other: "Mixing") -> Self:
        return self._with(self.layers + other.layers) if isinstance(other, Mixing) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """So that `sum` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, weight: Value) -> Self:
        factor = as_amount(weight, "a weight of mixing")
        return self._with(tuple(Layer(each.name, each.matrix, (*each.weights, factor)) for each in self.layers))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return " + ".join(
            " * ".join([*(f"({weight})" for weight in layer.weights), f"Mixing({layer.name or '...'})"])
            for layer in self.layers
        )
