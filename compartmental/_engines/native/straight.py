"""Writing a small program as straight-line code. Processors are limited by loads here, so it spares those."""

from collections import OrderedDict

import numpy as np

from compartmental._compile.program import ONE, Map, Sums, slot_of, space_of
from compartmental._engines.native.code import Function
from compartmental._engines.native.values import LONG_SUM, PARTIAL_SUMS, Sink, added, literal, load, operate

_LOADS_KEPT = 26


class Straight:
    def __init__(self, code: Function) -> None:
        self._code = code
        self._literals: dict[float, int] = {}
        # Only recent loads are reused: holding on to all of them would spill them to the stack.
        self._recent: OrderedDict[tuple[bool, int], str] = OrderedDict()

    def map(self, layer: Map, sink: Sink) -> None:
        for row, operands in enumerate(zip(*(operand.tolist() for operand in layer.operands), strict=True)):
            sink(row, operate(self._code, layer.operation, *map(self._register, operands)))

    def sums(self, sums: Sums, sink: Sink, skipped: np.ndarray) -> None:
        terms = list(zip(sums.coefficient.tolist(), sums.left.tolist(), sums.right.tolist(), strict=True))
        starts = sums.starts.tolist()
        for row in np.setdiff1d(np.arange(sums.size), skipped).tolist():
            sink(row, self._row(terms[starts[row] : starts[row + 1]]))

    def _register(self, register: int) -> str:
        return self._loaded(False, register)

    def _number(self, value: float) -> str:
        if value not in self._literals:
            self._literals[value] = self._code.module.literals.add([value])
        return self._loaded(True, self._literals[value])

    def _loaded(self, is_literal: bool, which: int) -> str:
        code, key = self._code, (is_literal, which)
        if key not in self._recent:
            self._recent[key] = literal(code, which) if is_literal else load(code, space_of(which), slot_of(which))
            if len(self._recent) > _LOADS_KEPT:
                self._recent.popitem(last=False)
        self._recent.move_to_end(key)
        return self._recent[key]

    def _row(self, terms: list[tuple[float, int, int]]) -> str:
        code = self._code
        # Terms that share a factor are summed first, and multiplied by it once.
        shared: dict[int, list[tuple[float, int]]] = {ONE: []}
        for coefficient, left, right in terms:
            factor, other = (ONE, max(left, right)) if ONE in (left, right) else (left, right)
            shared.setdefault(factor, []).append((coefficient, other))
        parts = self._weighted(shared.pop(ONE), PARTIAL_SUMS if len(terms) > LONG_SUM else 1)
        for position, (factor, others) in enumerate(shared.items()):
            part = position % len(parts)
            parts[part] = code.multiply_add(self._register(factor), added(code, self._weighted(others, 1)), parts[part])
        return added(code, parts)

    def _weighted(self, terms: list[tuple[float, int]], count: int) -> list[str | None]:
        """`count` partial sums of coefficient x register."""
        code = self._code
        parts: list[str | None] = [None] * count
        for position, (coefficient, register) in enumerate(terms):
            total = parts[position % count]
            value = self._number(abs(coefficient)) if register == ONE else self._register(register)
            if coefficient < 0:
                value = code.emit(f"fneg {code.real} {value}")
            if register == ONE or abs(coefficient) == 1:
                parts[position % count] = added(code, [total, value])
            else:
                parts[position % count] = code.multiply_add(self._number(abs(coefficient)), value, total)
        return parts
