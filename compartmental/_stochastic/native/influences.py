"""Which values a move changes, as tables for a kernel that works out only those again.

All values lie in one array: a 1, the state, the inputs, the program's temporaries, its weights, and then what leads to
a choice of arc. Arcs whose rates are multiples of one value form a family, so that a change in the force of
infection is one change however many strata it acts on.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from compartmental._compile.layout import NONE
from compartmental._compile.program import Map, Space, Sums, slot_of, space_of
from compartmental._stochastic.native.chain import Chain

_COMPARTMENTS_TRIED = 16
# In processor cycles, roughly: for a move in each method, and for each value that it makes the kernel look at.
_SPARSE_MOVE, _SPARSE_VALUE, _DIRECT_ARC, _DIRECT_TERM = 250, 25, 2.5, 0.3


class Placed(NamedTuple):
    """A layer whose operands are places in the array, and the place of its first row."""

    first: int
    layer: Sums | Map


class Influences:
    """The last two `layers` are the arcs' multiples times their people, and each family's flow.

    Attributes:
        first: The place of each space's first register.
        family: That of each arc.
        totals: The place of the first family's sum over its arcs, which no layer gives.
    """

    def __init__(self, chain: Chain) -> None:
        moves, program, inputs = chain.moves, chain.step.program, chain.step.inputs
        sizes = {Space.ONE: 1, Space.STATE: chain.size, Space.SEED: 0, **inputs.sizes}
        firsts = np.cumsum([0, *(sizes[space] for space in Space if space is not Space.TEMPORARY)])
        self.first, self.size = dict(zip(Space, firsts.tolist(), strict=True)), int(firsts[-1])
        self.layers: list[Placed] = []
        for layer in (*program.layers, program.results["weights"]):
            places = [firsts[space_of(each)] + slot_of(each) for each in layer.operands]
            if isinstance(layer, Sums):
                self._add(Sums(layer.size, layer.row, layer.coefficient, *places))
            elif isinstance(layer, Map):
                self._add(Map(layer.operation, tuple(places)))
        self.weights = self.layers[-1].first

        rates, arcs = program.results["rates"], len(moves.source)
        multiple, register = np.zeros(arcs), np.zeros(arcs, dtype=np.int64)
        multiple[rates.row], register[rates.row] = rates.coefficient, rates.left
        # A negative multiple goes with its value, so that the arcs' own parts are never negative.
        signed, self.family = np.unique(np.column_stack([register, multiple < 0]), axis=0, return_inverse=True)
        self.family, self.families = self.family.ravel(), len(signed)
        self.multiple = np.abs(multiple)
        people = np.where(moves.source == NONE, 0, self.first[Space.STATE] + moves.source)
        self._add(_products(self.multiple, people, np.zeros(arcs, dtype=int)))
        self.totals, self.size = self.size, self.size + self.families
        self.rates = firsts[space_of(signed[:, 0])] + slot_of(signed[:, 0])
        self._add(_products(1.0 - 2 * signed[:, 1], self.rates, self.totals + np.arange(self.families)))

    def _add(self, layer: Sums | Map) -> None:
        self.layers.append(Placed(self.size, layer))
        self.size += layer.size

    def readers(self) -> tuple[np.ndarray, ...]:
        """Sorted by the value read: that value, the row that reads it, the coefficient, and the other factor."""
        found = []
        for first, layer in self.layers:
            if isinstance(layer, Sums):
                pairs = itertools.permutations(layer.operands)
                found += [(read, first + layer.row, layer.coefficient, other) for read, other in pairs]
            else:
                rows, nothing = first + np.arange(layer.size), np.zeros(layer.size, dtype=int)
                found += [(read, rows, nothing, nothing) for read in layer.operands]
        read, *rest = map(np.concatenate, zip(*found, strict=True))
        order = np.flatnonzero(read)[np.argsort(read[read > 0], kind="stable")]
        return read[order], *(each[order] for each in rest)

    def are_few(self, chain: Chain) -> bool:
        """Whether following a move's influence is likely to cost less than working out everything, in lanes."""
        read, reader, *_ = self.readers()
        reads = sparse.csr_array((np.ones(len(read)), (read, reader)), shape=(self.size, self.size))
        fan_out, reached = np.bincount(read, minlength=self.size), []
        for compartment in np.linspace(0, chain.moves.size - 1, _COMPARTMENTS_TRIED).astype(int):
            changed = sparse.csgraph.breadth_first_order(reads, self.first[Space.STATE] + compartment)[0]
            reached.append(fan_out[changed].sum())
        direct = _DIRECT_ARC * len(self.family) + _DIRECT_TERM * chain.step.program.work
        return bool(_SPARSE_MOVE + 2 * _SPARSE_VALUE * np.mean(reached) < direct)


def _products(coefficient: np.ndarray, left: np.ndarray, right: np.ndarray) -> Sums:
    return Sums(len(left), np.arange(len(left)), coefficient, left, right)
