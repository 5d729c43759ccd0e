"""A program as the body of a function: straight-line code for a small one, and loops over tables for a large one."""

from collections.abc import Mapping

import numpy as np

from compartmental._compile.program import Map, Program, Sums
from compartmental._engines.native.code import Function, Int, Module
from compartmental._engines.native.looped import Looped, packs_of
from compartmental._engines.native.straight import Straight
from compartmental._engines.native.values import Sink

# Past this much work, straight-line code is slow to compile and no longer fits the processor's caches.
_MOST_STRAIGHT = 8_000
# With this share of its terms in packs, a program is quicker looped whatever its size.
_WELL_PACKED = 0.8

NO_ROWS = np.zeros(0, dtype=int)


def write_program(code: Function, program: Program, sinks: Mapping[str, Sink], skipped: np.ndarray = NO_ROWS) -> None:
    """The function has a pointer named after each space, and the module's tables as %literals and %indices.

    The rows of the first result that are `skipped` have no terms, and need not be written.
    """
    writer = Looped(code) if program.work > _MOST_STRAIGHT or packs_well(code.module, program) else Straight(code)
    for first, layer in program.placed():

        def keep(row: Int | int, value: str, first: int = first) -> None:
            code.store("%TEMPORARY", row + first, value)

        if isinstance(layer, Sums):
            writer.sums(layer, keep, NO_ROWS)
        elif isinstance(layer, Map):
            writer.map(layer, keep)
    for position, (name, sums) in enumerate(program.results.items()):
        writer.sums(sums, sinks[name], NO_ROWS if position else skipped)


def packs_well(module: Module, program: Program) -> bool:
    if module.pack == 1 or module.inline:
        return False
    layers = [layer for layer in (*program.layers, *program.results.values()) if isinstance(layer, Sums)]
    packed = sum(terms.size for layer in layers for group in packs_of(layer, module.pack) for terms in group.terms)
    return packed > _WELL_PACKED * sum(len(layer.row) for layer in layers)
