"""Solving sparse linear systems of one pattern, one in each lane, by Gaussian elimination in a fixed order."""

from dataclasses import dataclass

import numpy as np

from compartmental._base.arrays import Array
from compartmental._compile.step import Stepped
from compartmental._engines.native.block import Block, Loop, Scratch
from compartmental._engines.native.code import Int, Module
from compartmental._engines.native.kernel import Sizes, launch
from compartmental._engines.native.reals import Real, Reals

# Past these, a dense library does better.
_MOST_UNKNOWNS, _MOST_UPDATES = 6_000, 3_000_000


@dataclass(frozen=True, eq=False)
class Elimination:
    """Its cells are the diagonal, the right-hand side, the other entries that are given, and then what fills in.

    For each pivot in turn, `scaled` cells are divided by it, and then `updates` take products from cells. `steps` has
    each pivot's cell, and where its parts of those tables end. The last step substitutes back.
    """

    size: int
    given: int
    cells: int
    steps: np.ndarray
    scaled: np.ndarray
    updates: np.ndarray  # a cell, and the two factors

    def solve(self, system: Stepped, given: Array) -> Array:
        """`system` is the one whose kernels this is kept with."""
        loop = _LOOP._replace(options=(self,))
        return launch(system, loop, {}, Sizes(1, 1, 1, evaluations=0), [(self.size,)], given[None])[0][0]


def elimination(size: int, rows: np.ndarray, columns: np.ndarray, last: np.ndarray) -> Elimination | None:
    """For entries off the diagonal. Each pivot is the one that fills in least, but those in `last` come last."""
    if size > _MOST_UNKNOWNS:
        return None
    unknowns, given = np.arange(size), 2 * size + len(rows)
    cell = np.full((size, size + 1), -1, dtype=np.int32)
    cell[unknowns, unknowns], cell[:, size], cell[rows, columns] = unknowns, size + unknowns, np.arange(2 * size, given)
    in_row, in_column = np.bincount(rows, minlength=size), np.bincount(columns, minlength=size)
    is_left, waits = np.ones(size + 1, dtype=bool), np.isin(unknowns, last) * float(size) ** 2
    cells, steps, scaled, updates, back, ends = given, [], [], [], [], np.zeros(2, dtype=int)
    for _ in unknowns:
        pivot = np.argmin(np.where(is_left[:size], in_row * in_column + waits, np.inf))
        is_left[pivot] = False
        below, right = (
            np.flatnonzero((cell[:, pivot] >= 0) & is_left[:size]),
            np.flatnonzero((cell[pivot] >= 0) & is_left),
        )
        block = cell[np.ix_(below, right)]
        fills = block < 0
        block[fills] = cells + np.arange(fills.sum())
        cell[np.ix_(below, right)], cells = block, cells + int(fills.sum())
        in_row[below] += fills.sum(axis=1) - 1
        in_column[right[:-1]] += fills.sum(axis=0)[:-1] - 1
        scaled.append(cell[pivot, right])
        updates.append(np.stack(np.broadcast_arrays(block, cell[below, pivot, None], scaled[-1]), -1).reshape(-1, 3))
        back.append(np.column_stack(np.broadcast_arrays(size + pivot, scaled[-1][:-1], size + right[:-1])))
        ends = ends + np.array([len(right), block.size])
        steps.append([pivot, *ends])
        if ends[1] > _MOST_UPDATES:
            return None
    all_updates = np.concatenate([*updates, *back[::-1]])
    steps.append([0, ends[0], len(all_updates)])
    return Elimination(size, given, cells, np.array([[0, 0, 0], *steps]), np.concatenate(scaled), all_updates)


def _write(module: Module, system: Stepped, plan: Elimination) -> Scratch:
    block = Block(module, system, _LOOP, temporaries=0)
    code, cells = block.code, Reals(block.code, block.allocate(0))
    steps, scaled, updates = (module.indices.add(each.ravel()) for each in (plan.steps, plan.scaled, plan.updates))

    def index(position: Int) -> Int:
        return code.index(block.buffer["indices"], position)

    block.read_in(cells.pointer, plan.given, block.rows("given", plan.given))
    block.fill(cells.after(plan.given).pointer, plan.cells - plan.given)
    with code.loop(1, len(plan.steps)) as step:
        own = step * 3 + steps
        reciprocal: Real = 1 / cells[index(own)]
        with code.loop(index(own - 2), index(own + 1)) as each:
            cells[index(each + scaled)] *= reciprocal
        with code.loop(index(own - 1), index(own + 2)) as each:
            target, first, second = (index(each * 3 + updates + place) for place in range(3))
            cells[target] -= cells[first] * cells[second]
    block.write_out(cells.after(plan.size).pointer, plan.size, block.rows("solution", plan.size))
    return Scratch(block.reals_used + block.padded(plan.cells))


_LOOP = Loop(_write, (), ("given",), ("solution",))
