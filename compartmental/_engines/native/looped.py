"""Writing a program as loops over rows of the same form, so that the code does not grow with the model.

For one run alone, neighbouring rows of one form are packed into a vector. A lone row is a pack of 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartmental._compile.program import ONE, Map, Space, Sums, slot_of, space_of
from compartmental._engines.native.code import Function, Int, vector
from compartmental._engines.native.values import LONG_SUM, PARTIAL_SUMS, Sink, added, literal, load, operate

_Position = Int | int
_Reader = Callable[[_Position], str]  # of one pack's values, by term

_MOST_FORMS = 24  # of packs in a layer; past it, the layer is too irregular to pack
_MOST_UNROLLED = 24


class Form(NamedTuple):
    """Packs whose terms read the same spaces at the same spacings."""

    firsts: np.ndarray  # the first row of each pack
    terms: list[np.ndarray]  # for each kind of term: the terms, by pack, position and row


def packs_of(sums: Sums, width: int) -> list[Form]:
    spaces = space_of(sums.left) * len(Space) + space_of(sums.right)
    pattern = _patterns(sums.size, sums.row, spaces)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(pattern)) + 1, [sums.size]])
    run, rows = np.repeat(np.arange(len(edges) - 1), np.diff(edges)), np.arange(sums.size)
    return _forms(sums, rows[((rows - edges[run]) % width == 0) & (rows + width <= edges[run + 1])], width)


def _patterns(size: int, row: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """The same number for rows that have as many terms of each kind."""
    pattern = np.zeros(size, dtype=np.int64)
    for one in np.unique(kind):
        counts = np.bincount(row[kind == one], minlength=size)
        pattern = np.unique(pattern * (counts.max() + 1) + counts, return_inverse=True)[1]
    return pattern


def _forms(sums: Sums, firsts: np.ndarray, width: int) -> list[Form]:
    starts = sums.starts
    by_spaces = np.lexsort((space_of(sums.right), space_of(sums.left), sums.row))
    lengths = np.diff(starts)[firsts]
    pack = np.repeat(np.arange(len(firsts)), lengths)
    position = np.arange(len(pack)) - (lengths.cumsum() - lengths)[pack]
    terms = by_spaces[starts[firsts[pack, None] + np.arange(width)] + position[:, None]]
    kind = np.zeros(len(pack), dtype=np.int64)
    for operand in (sums.left[terms], sums.right[terms]):
        for column in (space_of(operand[:, 0]), *(operand[:, 1:] - operand[:, :1]).T):
            code = np.unique(column, return_inverse=True)[1]
            kind = np.unique(kind * (code.max(initial=0) + 1) + code, return_inverse=True)[1]
    if width > 1 and kind.max(initial=0) >= _MOST_FORMS:
        return []
    pattern, forms = _patterns(len(firsts), pack, kind), []
    if width > 1 and pattern.max(initial=0) >= _MOST_FORMS:
        return []
    for one in np.unique(pattern):
        inside, chosen = pattern[pack] == one, firsts[pattern == one]
        kinds = (terms[inside & (kind == each)].reshape(len(chosen), -1, width) for each in np.unique(kind[inside]))
        forms.append(Form(chosen, list(kinds)))
    return forms


class Looped:
    def __init__(self, code: Function) -> None:
        self._code = code

    def map(self, layer: Map, sink: Sink) -> None:
        # As a sum with one term for each operand, it packs in the same way.
        count, operands = len(layer.operands), np.stack(layer.operands, axis=1).ravel()
        as_sums = Sums(layer.size, np.arange(layer.size).repeat(count), np.ones(len(operands)), operands, operands * 0)
        for width, form in self._cover(as_sums, self._code.module.pack if count == 1 else 1):
            rows = form.firsts[:, None] + np.arange(width)
            for chosen in _alike([space_of(operand[form.firsts]) for operand in layer.operands]):
                readers = [self._registers(operand[rows[chosen]][:, None]) for operand in layer.operands]
                first = self._column(form.firsts[chosen])
                with self._code.packed(width):
                    for pack in self._code.over(0, len(chosen), 2):
                        sink(first(pack), operate(self._code, layer.operation, *(read(pack)(0) for read in readers)))

    def sums(self, sums: Sums, sink: Sink, skipped: np.ndarray) -> None:
        for width, form in self._cover(sums, self._code.module.pack):
            if not form.terms:
                are_skipped = np.isin(form.firsts[:, None] + np.arange(width), skipped).all(axis=1)
                form = Form(form.firsts[~are_skipped], [])
                if are_skipped.all():
                    continue
            totals = [self._total(sums, terms) for terms in form.terms]
            first = self._column(form.firsts)
            with self._code.packed(width):
                for pack in self._code.over(0, len(form.firsts), 2):
                    sink(first(pack), added(self._code, [total(pack) for total in totals]))

    def _cover(self, sums: Sums, width: int) -> list[tuple[int, Form]]:
        packs = packs_of(sums, width) if width > 1 else []
        lone = np.ones(sums.size, dtype=bool)
        for form in packs:
            lone[form.firsts[:, None] + np.arange(width)] = False
        return [*((width, form) for form in packs), *((1, form) for form in _forms(sums, np.flatnonzero(lone), 1))]

    def _total(self, sums: Sums, terms: np.ndarray) -> Callable[[_Position], str]:
        """Writes the sum of one pack's terms of one kind."""
        code, length = self._code, terms.shape[1]
        factors = [self._registers(operand[terms]) for operand in sums.operands if operand[terms.flat[0]] != ONE]
        if not factors or (sums.coefficient[terms] != 1).any():
            factors.append(self._numbers(sums.coefficient[terms]))

        def total(pack: _Position) -> str:
            readers = [factor(pack) for factor in factors]

            def add(term: _Position, so_far: str | None) -> str:
                first, *rest = (read(term) for read in readers)
                if not rest:
                    return added(code, [so_far, first])
                return code.multiply_add(
                    first if len(rest) == 1 else code.arithmetic("fmul", first, rest[0]), rest[-1], so_far
                )

            parts: list[str | None] = [None] * (PARTIAL_SUMS if length > LONG_SUM else 1)
            rounds = length // PARTIAL_SUMS if length > _MOST_UNROLLED else 0
            if rounds:
                variables = [code.variable(code.constant(0)) for _ in parts]
                with code.loop(0, rounds) as each:
                    for part, variable in enumerate(variables):
                        code.store(variable, 0, add(each * PARTIAL_SUMS + part, code.load(variable)))
                parts = [code.load(variable) for variable in variables]
            for term in range(rounds * PARTIAL_SUMS, length):
                parts[term % len(parts)] = add(term, parts[term % len(parts)])
            return added(code, parts)

        return total

    def _registers(self, wanted: np.ndarray) -> Callable[[_Position], _Reader]:
        """`wanted` is by pack, position and row; the rows of every pack and position are spaced alike."""
        code, space, lowest = self._code, int(space_of(wanted.flat[0])), wanted.min(axis=2)
        offsets, slots = (wanted[0, 0] - lowest[0, 0]).tolist(), self._grid(slot_of(lowest))
        width, span, pointer = len(offsets), max(offsets) + 1, f"%{Space(space).name}"

        def read(slot: _Position) -> str:
            if width == 1:
                return load(code, space, slot)
            if span == 1:
                return code.broadcast(code.read("double", pointer, slot))
            if span > 2 * width:
                return code.gather([code.offset(pointer, offset) for offset in offsets], slot)
            near = code.emit(f"load {vector(span)}, ptr {code.offset(pointer, slot)}, align 8")
            picks = ", ".join(f"i32 {offset}" for offset in offsets)
            return code.emit(f"shufflevector {vector(span)} {near}, {vector(span)} poison, <{width} x i32> <{picks}>")

        return lambda pack: _then(slots(pack), read)

    def _numbers(self, wanted: np.ndarray) -> Callable[[_Position], _Reader]:
        code = self._code
        same_in_rows = (wanted == wanted[..., :1]).all()
        wanted = wanted[..., :1] if same_in_rows else wanted
        wanted = wanted[:, :1] if (wanted == wanted[:, :1]).all() else wanted
        # Packs often repeat their numbers, as when one matrix mixes many groups. One copy stays in the cache.
        known: dict[bytes, int] = {}
        starts = []
        for pack in wanted:
            if (key := pack.tobytes()) not in known:
                known[key] = code.module.literals.add(pack.ravel())
            starts.append(known[key])
        start, stride = self._column(np.array(starts)), wanted.shape[2] * (wanted.shape[1] > 1)

        def read(position: _Position) -> str:
            return literal(code, position) if same_in_rows else code.load("%literals", position)

        def for_pack(pack: _Position) -> _Reader:
            first = start(pack)
            return lambda term: read(term * stride + first)

        return for_pack

    def _grid(self, slots: np.ndarray) -> Callable[[_Position], Callable[[_Position], _Position]]:
        """Reads slots by pack and position. Usually they are one number for the pack plus one for the position."""
        if (slots - slots[:, :1] == slots[0] - slots[0, 0]).all():
            by_pack, by_position = (
                self._column(slots[:, 0] + (slots[0].min() - slots[0, 0])),
                self._column(slots[0] - slots[0].min()),
            )

            def separately(pack: _Position) -> Callable[[_Position], _Position]:
                first = by_pack(pack)
                return lambda position: by_position(position) + first

            return separately
        together = self._column(slots.ravel())
        return lambda pack: lambda position: together(pack * slots.shape[1] + position)

    def _column(self, values: np.ndarray) -> Callable[[_Position], _Position]:
        """Reads values by position: from a table, unless they are evenly spaced or the position is known."""
        code, steps = self._code, np.diff(values)
        if (steps == steps[:1]).all():
            return lambda position: position * int(steps[0] if len(steps) else 0) + int(values[0])
        first = code.module.indices.add(values)
        return lambda at: int(values[at]) if isinstance(at, int) else code.index("%indices", at + first)


def _then(slot: Callable[[_Position], _Position], read: _Reader) -> _Reader:
    return lambda position: read(slot(position))


def _alike(columns: list[np.ndarray]) -> list[np.ndarray]:
    """The positions at which the columns have the same values."""
    kind = np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(kind == one) for one in np.unique(kind)]
