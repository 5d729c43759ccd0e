"""A program as a few array operations for each layer, in JAX or NumPy."""

from collections.abc import Callable

import jax
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.inputs import Feed
from compartmental._compile.program import ONE, Layer, Map, Program, Space, Sums, slot_of, space_of
from compartmental._declare.operations import operate

# Takes the state, and the pool of all other registers: 1, the feed, then the layers so far.
_Reader = Callable[[Array, Array], Array]

_FED = (Space.CONSTANT, Space.BY_TIME, Space.BY_TIME_AND_RUN)
_ELEMENTS = jax.lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
_MOST_LENGTHS = 8  # of rows in a layer; past it they are padded to powers of 2


class Vectorised:
    """Call it with a state and the feed at one moment. Without a user's function, all may have a last axis of moments.

    Rows of one length are gathered as a table and summed along it, which XLA does far faster than scattering terms.
    """

    def __init__(self, program: Program) -> None:
        layers = (*program.layers, *program.results.values())
        read = np.concatenate([[ONE], *(operand.ravel() for layer in layers for operand in layer.operands)])
        self._fed = [int(slot_of(read[space_of(read) == space]).max(initial=-1)) + 1 for space in _FED]
        self._firsts = np.zeros(len(Space), dtype=np.int64)
        self._firsts[[*_FED, Space.TEMPORARY]] = np.cumsum([1, *self._fed])
        # A layer's rows stay in the order in which they were summed.
        self._places = np.arange(program.temporaries + 1)
        self._layers = [self._layer(first, layer) for first, layer in program.placed()]
        self._results = {name: self._in_order(*self._sums(sums)) for name, sums in program.results.items()}

    def __call__(self, state: Array, feed: Feed) -> dict[str, Array]:
        parts = [
            np.ones((1, *state.shape[1:])),
            *(values[:count] for values, count in zip(feed, self._fed, strict=True)),
        ]
        pool = namespace(*parts).concatenate(parts)
        for layer in self._layers:
            values = layer(state, pool)
            pool = namespace(pool, values).concatenate([pool, values])
        return {name: result(state, pool) for name, result in self._results.items()}

    def _layer(self, first: int, layer: Layer) -> _Reader:
        if isinstance(layer, Sums):
            add, rows = self._sums(layer)
            self._places[first + rows] = first + np.arange(layer.size)
            return add
        readers = [self._gather(operand) for operand in layer.operands]
        if isinstance(layer, Map):
            return lambda state, pool: operate(layer.operation, *(read(state, pool) for read in readers))
        return lambda state, pool: layer.function(*(read(state, pool) for read in readers)).ravel()

    def _gather(self, wanted: np.ndarray) -> _Reader:
        space, slot = space_of(wanted), slot_of(wanted)
        of_state, temporary = space == Space.STATE, space == Space.TEMPORARY
        places = self._firsts[space] + np.where(temporary, self._places[slot * temporary], slot)
        if of_state.all():
            return lambda state, pool: _take(state, places)
        if not of_state.any():
            return lambda state, pool: _take(pool, places)
        return lambda state, pool: _take(
            namespace(state, pool).concatenate([pool, state]), places + of_state * len(pool)
        )

    def _sums(self, sums: Sums) -> tuple[_Reader, np.ndarray]:
        """What computes the rows, and the order in which it gives them."""
        swap = space_of(sums.left) == Space.STATE
        factors = np.where(swap, sums.right, sums.left), np.where(swap, sums.left, sums.right)
        kind = np.sum([space_of(factor) == Space.STATE for factor in factors], axis=0)
        counts = np.stack([np.bincount(sums.row[kind == each], minlength=sums.size) for each in range(3)], axis=1)
        lengths = counts
        if len(np.unique(counts, axis=0)) > _MOST_LENGTHS:
            lengths = np.where(counts > 0, 2 ** np.ceil(np.log2(counts.clip(min=1))), 0).astype(int)
        shapes, shape = np.unique(lengths, axis=0, return_inverse=True)
        terms, starts = np.lexsort((kind, sums.row)), (counts.cumsum() - counts.ravel()).reshape(counts.shape)

        def table(rows: np.ndarray, kind: int, length: int) -> _Reader:
            real = np.arange(length)[:, None] < counts[rows, kind]
            chosen = terms[starts[rows, kind] + np.arange(length)[:, None] * real]
            coefficients = sums.coefficient[chosen] * real
            readers = [self._gather(factor[chosen]) for factor in factors if (factor[chosen] != ONE).any()]

            def add(state: Array, pool: Array) -> Array:
                products = None
                if not readers or (coefficients != 1).any():
                    products = coefficients.reshape(*coefficients.shape, *[1] * (state.ndim - 1))
                for read in readers:
                    products = read(state, pool) if products is None else products * read(state, pool)
                return products.sum(axis=0)  # type: ignore[union-attr]

            return add

        groups = [np.flatnonzero(shape.ravel() == each) for each in range(len(shapes))]
        tables = [
            [table(rows, *each) for each in enumerate(sizes) if each[1]]
            for rows, sizes in zip(groups, shapes, strict=True)
        ]

        def add_all(state: Array, pool: Array) -> Array:
            parts = [
                sum((add(state, pool) for add in adds), np.zeros((len(rows), *state.shape[1:])))
                for rows, adds in zip(groups, tables, strict=True)
            ]
            return namespace(*parts).concatenate([np.empty((0, *state.shape[1:])), *parts])

        return add_all, np.argsort(shape.ravel(), kind="stable")

    @staticmethod
    def _in_order(add: _Reader, rows: np.ndarray) -> _Reader:
        places = np.argsort(rows)
        return lambda state, pool: _take(add(state, pool), places)


def _take(values: Array, places: np.ndarray) -> Array:
    if places.size and (np.diff(places.ravel()) == 1).all():
        return values[int(places.flat[0]) : int(places.flat[-1]) + 1].reshape(*places.shape, *values.shape[1:])
    if isinstance(values, np.ndarray):
        return values[places]
    # Plain indexing would add code for negative positions, which slows every gather.
    return jax.lax.gather(values, places.astype(np.uint32)[..., None], _ELEMENTS, (1,), mode="promise_in_bounds")
