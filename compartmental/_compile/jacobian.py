"""The slopes of a program, as a sparse matrix over the state and the temporaries.

With the temporaries as unknowns of their own, a sum that many rates read is one row and one column, and not a block.
"""

from typing import NamedTuple

import numpy as np

from compartmental._compile.adjoint import slopes_of
from compartmental._compile.builder import Builder, Scaled, terms
from compartmental._compile.program import Map, Program, Space, Sums, registers, slot_of, space_of
from compartmental._compile.schedule import schedule


class Jacobian(NamedTuple):
    """The program gives "slopes": that of each of the `rows` by its one of the `columns`. The state comes first."""

    program: Program
    size: int
    rows: np.ndarray
    columns: np.ndarray


def jacobian(program: Program, result: str, states: int) -> Jacobian:
    """Of the first rows of a result, by as many of the state. The program has no opaque layer."""
    whole = program.results[result]
    kept = whole.row < states
    wanted = Sums(states, whole.row[kept], whole.coefficient[kept], whole.left[kept], whole.right[kept])
    program = schedule(Program(program.layers, {result: wanted}))
    builder, size = Builder(program.layers), states + program.temporaries
    varies, rows, columns, slopes = np.arange(size + 1) < states, [], [], []

    def add(row: np.ndarray, by: np.ndarray, slope: Scaled) -> None:
        is_state = (space_of(by) == Space.STATE) & (slot_of(by) < states)
        column = np.where(is_state, slot_of(by), np.where(space_of(by) == Space.TEMPORARY, states + slot_of(by), size))
        counts = varies[column] & (slope.coefficient != 0)
        varies[row[counts]] = True
        rows.append(row[counts])
        columns.append(column[counts])
        slopes.append(slope[counts])

    for first, layer in (*((states + first, layer) for first, layer in program.placed()), (0, program.results[result])):
        if isinstance(layer, Sums):
            add(first + layer.row, layer.left, Scaled(layer.coefficient, layer.right))
            add(first + layer.row, layer.right, Scaled(layer.coefficient, layer.left))
        elif isinstance(layer, Map):
            own = first + np.arange(layer.size)
            value = Scaled.of(registers(Space.TEMPORARY, own - states))
            for operand, slope in zip(layer.operands, slopes_of(builder, layer, value), strict=False):
                add(own, operand, slope)
    cells, cell = np.unique(np.concatenate(rows) * size + np.concatenate(columns), return_inverse=True)
    place = varies.cumsum() - 1
    sums = terms(len(cells), cell, Scaled.joined(slopes))
    return Jacobian(builder.finish({"slopes": sums}), int(varies.sum()), place[cells // size], place[cells % size])
