"""Building a program from whole arrays of values, with each distinct row computed once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from compartmental._base.arrays import Array
from compartmental._compile.program import ONE, Layer, Map, Opaque, Program, Space, Sums, registers, slot_of
from compartmental._compile.schedule import renumbered, schedule


@dataclass(frozen=True, eq=False)
class Scaled:
    """An array of values, each a known number times a register."""

    coefficient: np.ndarray
    register: np.ndarray

    @classmethod
    def number(cls, value: Array) -> "Scaled":
        return cls(np.asarray(value, dtype=float), np.full(np.shape(value), ONE, dtype=np.int64))

    @classmethod
    def ones(cls, count: int) -> "Scaled":
        return cls.number(np.ones(count))

    @classmethod
    def of(cls, register: np.ndarray) -> "Scaled":
        return cls(np.ones(register.shape), register)

    @classmethod
    def in_state(cls, rows: Array) -> "Scaled":
        return cls.of(registers(Space.STATE, rows))

    @classmethod
    def joined(cls, parts: Sequence["Scaled"]) -> "Scaled":
        return cls(
            np.concatenate([np.empty(0), *(part.coefficient.ravel() for part in parts)]),
            np.concatenate([np.empty(0, dtype=np.int64), *(part.register.ravel() for part in parts)]),
        )

    def rearranged(self, how: Callable[[np.ndarray], np.ndarray]) -> "Scaled":
        return Scaled(np.asarray(how(self.coefficient)), np.asarray(how(self.register)))

    def __getitem__(self, key: Any) -> "Scaled":
        return self.rearranged(lambda array: array[key])

    def flat(self, positions: Any = slice(None)) -> "Scaled":
        return self.rearranged(lambda array: array.ravel()[positions])

    def reshaped(self, shape: tuple[int, ...]) -> "Scaled":
        return self.rearranged(lambda array: array.reshape(shape))

    def spread(self, shape: tuple[int, ...]) -> "Scaled":
        return self.rearranged(lambda array: np.broadcast_to(array, shape))

    def times(self, number: Array) -> "Scaled":
        return Scaled(self.coefficient * number, self.register)

    def only(self, applies: np.ndarray) -> "Scaled":
        """These values where `applies`, and 1 elsewhere."""
        return Scaled(np.where(applies, self.coefficient, 1.0), np.where(applies, self.register, ONE))


def terms(size: int, row: Array, first: Scaled, second: Scaled | None = None) -> Sums:
    """Rows that sum first x second, in a standard form: like terms merged, zero terms dropped."""
    second = second or Scaled.number(1.0)
    row, coefficient, a, b = (
        array.ravel()
        for array in np.broadcast_arrays(row, first.coefficient * second.coefficient, first.register, second.register)
    )
    left, right = np.maximum(a, b), np.minimum(a, b)
    order = np.lexsort((right, left, row))
    row, coefficient, left, right = row[order].astype(np.int64), coefficient[order], left[order], right[order]
    new = np.flatnonzero(
        (np.diff(row, prepend=-1) != 0) | (np.diff(left, prepend=-1) != 0) | (np.diff(right, prepend=-1) != 0)
    )
    merged = np.add.reduceat(coefficient, new) if len(new) else coefficient
    kept = new[merged != 0]
    return Sums(size, row[kept], merged[merged != 0], left[kept], right[kept])


class Builder:
    def __init__(self, earlier: Sequence[Layer] = ()) -> None:
        self._layers = list(earlier)
        self._size = sum(layer.size for layer in earlier)
        self._known: dict[object, int] = {}

    def sum(self, size: int, row: Array, first: Scaled, second: Scaled | None = None) -> Scaled:
        """Row r is the sum of first x second over the places where `row` is r."""
        sums = terms(size, row, first, second)
        # A row that is a number times one register needs no register of its own.
        lone = (np.bincount(sums.row, minlength=size)[sums.row] == 1) & (sums.right == ONE)
        coefficient, register = np.zeros(size), np.full(size, ONE, dtype=np.int64)
        coefficient[sums.row[lone]], register[sums.row[lone]] = sums.coefficient[lone], sums.left[lone]
        rows, compact = np.unique(sums.row[~lone], return_inverse=True)
        coefficient[rows] = 1.0
        register[rows] = self._store(
            Sums(len(rows), compact, sums.coefficient[~lone], sums.left[~lone], sums.right[~lone])
        )
        return Scaled(coefficient, register)

    def product(self, first: Scaled, second: Scaled) -> Scaled:
        coefficient, a, b = np.broadcast_arrays(first.coefficient * second.coefficient, first.register, second.register)
        left, right = np.maximum(a, b).ravel(), np.minimum(a, b).ravel()
        both = (right != ONE) & (coefficient.ravel() != 0)
        if both.any():
            lefts, left_code = np.unique(left[both], return_inverse=True)
            rights, right_code = np.unique(right[both], return_inverse=True)
            pairs, which = np.unique(left_code * len(rights) + right_code, return_inverse=True)
            count = len(pairs)
            products = Sums(
                count, np.arange(count), np.ones(count), lefts[pairs // len(rights)], rights[pairs % len(rights)]
            )
            left[both] = self._store(products)[which]
        return Scaled(coefficient, left.reshape(coefficient.shape))

    def with_shared_parts(self, sums: Sums) -> Sums:
        """The same sums. Terms that enter several rows alike, as people do nested totals, are added up only once."""
        factors, term = np.unique(np.column_stack(sums.operands), axis=0, return_inverse=True)
        term = term.ravel()
        uses = np.column_stack([sums.row, sums.coefficient.view(np.int64)])[np.argsort(term, kind="stable")]
        counts = np.bincount(term, minlength=len(factors))
        patterns: dict[bytes, int] = {}
        by_term = np.split(uses, counts.cumsum())[:-1]
        part = np.array([patterns.setdefault(each.tobytes(), len(patterns)) for each in by_term], dtype=int)
        _, firsts, sizes = np.unique(part, return_index=True, return_counts=True)
        is_shared = (counts > 1) & (sizes[part] > 2)
        parts = self.sum(len(sizes), part[is_shared], *(Scaled.of(each) for each in factors[is_shared].T))
        alone, standing_in = ~is_shared[term], is_shared[term] & np.isin(term, firsts)
        rows = np.concatenate([sums.row[alone], sums.row[standing_in]])
        first = [Scaled(sums.coefficient, sums.left)[alone], parts[part[term[standing_in]]]]
        second = [Scaled.of(sums.right[alone]), Scaled.number(sums.coefficient[standing_in])]
        return terms(sums.size, rows, Scaled.joined(first), Scaled.joined(second))

    def plain(self, values: Scaled) -> np.ndarray:
        """Registers that hold the values themselves."""
        coefficient, register = values.coefficient.ravel(), values.register.ravel().copy()
        scaled = (coefficient != 1) | (register == ONE)
        count = int(scaled.sum())
        register[scaled] = self._store(terms(count, np.arange(count), Scaled(coefficient[scaled], register[scaled])))
        return register.reshape(values.register.shape)

    def map(self, operation: str, *values: Scaled) -> Scaled:
        shaped = np.broadcast_arrays(*map(self.plain, values))
        operands = [operand.ravel() for operand in shaped]
        keys = [(operation, *row) for row in zip(*(operand.tolist() for operand in operands), strict=True)]
        register, new = self._look_up(keys)
        self._append(Map(operation, tuple(operand[new] for operand in operands)))
        return Scaled.of(register.reshape(shaped[0].shape))

    def call(self, name: str, function: Callable[..., Array], shape: tuple[int, ...], *values: Scaled) -> Scaled:
        layer = Opaque(name, function, int(np.prod(shape)), tuple(map(self.plain, values)))
        register = registers(Space.TEMPORARY, self._size + np.arange(layer.size))
        self._append(layer)
        return Scaled.of(register.reshape(shape))

    def finish(self, results: Mapping[str, Sums], old: Array = (), new: Array = ()) -> Program:
        """The program, in which the registers `new` are read in place of the temporary ones `old`."""
        program = Program(tuple(self._layers), results)
        if len(old):
            replacements = registers(Space.TEMPORARY, np.arange(self._size))
            replacements[slot_of(old)] = new
            program = renumbered(program, replacements)
        return schedule(program)

    def _store(self, sums: Sums) -> np.ndarray:
        """The register of each row. A row is known by the bytes of its terms."""
        table = np.stack([sums.coefficient.view(np.int64), sums.left, sums.right], axis=1)
        packed, bytes_per_term = table.tobytes(), table.itemsize * table.shape[1]
        starts = (sums.starts * bytes_per_term).tolist()
        register, new = self._look_up([packed[start:stop] for start, stop in pairwise(starts)])
        kept = new[sums.row]
        row = (np.cumsum(new) - 1)[sums.row[kept]]
        self._append(Sums(int(new.sum()), row, sums.coefficient[kept], sums.left[kept], sums.right[kept]))
        return register

    def _look_up(self, keys: Sequence[object]) -> tuple[np.ndarray, np.ndarray]:
        """The register of each row, and which rows are new."""
        slots, new, free = [], [], self._size
        for key in keys:
            slots.append(self._known.setdefault(key, free))
            new.append(slots[-1] == free)
            free += new[-1]
        return registers(Space.TEMPORARY, slots), np.array(new, dtype=bool)

    def _append(self, layer: Layer) -> None:
        if layer.size:
            self._layers.append(layer)
            self._size += layer.size
