"""The lowered form that every engine runs: layers of sums of products and of elementwise operations on registers.

A register is one number. Its id holds the space that it lies in and its slot there.
"""

import enum
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from compartmental._base.arrays import Array

_SLOT_BITS = 32
_JUMPING = ("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem")


class Space(enum.IntEnum):
    ONE = 0  # the number 1, for terms with fewer than two factors
    STATE = 1
    SEED = 2  # in an adjoint, the sensitivity to each result
    CONSTANT = 3  # holds for a run
    BY_TIME = 4  # the same in every run
    BY_TIME_AND_RUN = 5
    TEMPORARY = 6


ONE = 0


def registers(space: Space, slots: Array) -> np.ndarray:
    return (int(space) << _SLOT_BITS) + np.asarray(slots, dtype=np.int64)


def space_of(register: Array) -> Array:
    return register >> _SLOT_BITS


def slot_of(register: Array) -> Array:
    return register & ((1 << _SLOT_BITS) - 1)


@dataclass(frozen=True, eq=False)
class Sums:
    """Row r is the sum of coefficient x left x right over its terms, which are sorted by row."""

    size: int
    row: np.ndarray
    coefficient: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.searchsorted(self.row, np.arange(self.size + 1))

    @property
    def operands(self) -> tuple[np.ndarray, ...]:
        return self.left, self.right


@dataclass(frozen=True, eq=False)
class Map:
    """Row r is `operation` of the r-th register of each operand."""

    operation: str
    operands: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        return len(self.operands[0])


@dataclass(frozen=True, eq=False)
class Opaque:
    """A JAX function of arrays of registers. Only the JAX engine can run it."""

    name: str
    function: Callable[..., Array]
    size: int
    operands: tuple[np.ndarray, ...]

    @property
    def may_jump(self) -> bool:
        pending = [jax.make_jaxpr(self.function)(*(np.ones(each.shape) for each in self.operands)).jaxpr]
        for jaxpr in pending:
            for equation in jaxpr.eqns:
                if equation.primitive.name in _JUMPING and equation.invars[0].aval.dtype.kind == "f":
                    return True
                inner = jax.tree.leaves(list(equation.params.values()))
                pending += [getattr(each, "jaxpr", each) for each in inner if isinstance(each, Jaxpr | ClosedJaxpr)]
        return False


Layer: TypeAlias = Sums | Map | Opaque


@dataclass(frozen=True, eq=False)
class Program:
    """The layers fill the temporary registers in order; then each result is read from them."""

    layers: tuple[Layer, ...]
    results: Mapping[str, Sums]

    @property
    def temporaries(self) -> int:
        return sum(layer.size for layer in self.layers)

    @property
    def work(self) -> int:
        """About how many operations one evaluation takes."""
        return sum(layer.operands[0].size + layer.size for layer in (*self.layers, *self.results.values()))

    @property
    def opaque(self) -> list[str]:
        return [layer.name for layer in self.layers if isinstance(layer, Opaque)]

    def placed(self) -> Iterator[tuple[int, Layer]]:
        """Each layer with the slot of its first row."""
        first = 0
        for layer in self.layers:
            yield first, layer
            first += layer.size

    def __repr__(self) -> str:
        def text(layer: Layer) -> str:
            if isinstance(layer, Sums):
                return f"{layer.size} sums of {len(layer.row)} terms"
            return f"{layer.size} x {layer.operation if isinstance(layer, Map) else layer.name}"

        results = (f"{name}: {text(sums)}" for name, sums in self.results.items())
        return "\n".join([*map(text, self.layers), *results])
