"""A compiled loop with its tables, called directly on NumPy arrays or through XLA on JAX's."""

import weakref
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.step import Stepped
from compartmental._engines.native import machine
from compartmental._engines.native.batching import over_batches
from compartmental._engines.native.block import SIZES, TABLES, Loop
from compartmental._engines.native.code import UNROLLED, Module
from compartmental._engines.native.entry import ALIGNMENT, write_entry_points
from compartmental._engines.native.xla import Shapes, through_xla

# Starting a thread takes about as long as this many operations.
_WORK_FOR_A_THREAD = 1_000_000
_MOST_INLINED = 100


class Sizes(NamedTuple):
    steps: int
    outputs: int
    segment: int
    evaluations: int  # about how many a run takes
    stretches: int = 0


class Kernel:
    def __init__(self, system: Stepped, loop: Loop, lanes: int) -> None:
        tiny = (
            system.size + system.counters <= UNROLLED
            and system.step.program.work + system.sample.program.work <= _MOST_INLINED
        )
        module = Module(lanes, machine.lanes() if lanes == 1 else 1, inline=tiny, in_step=loop.in_step)
        self._scratch = loop.write(module, system, *loop.options)
        write_entry_points(module, len(loop.arguments), len(loop.results) + 1)
        self._compiled = machine.compiled(str(module))
        self._tables = {"literals": module.literals.array(), "indices": module.indices.array()}
        self._loop, self._lanes, self._work = loop, lanes, system.step.program.work

    def __call__(
        self, shared: Mapping[str, Array], by_run: Sequence[Array], shapes: Shapes, sizes: Sizes
    ) -> list[Array]:
        """`shapes` are those of one run's results."""
        batch, scratch = len(by_run[0]), self._scratch
        blocks = -(-batch // self._lanes)
        threads = max(1, min(machine.threads(), blocks, blocks * sizes.evaluations * self._work // _WORK_FOR_A_THREAD))
        segments = -(-sizes.steps // sizes.segment)
        reals = scratch.fixed + scratch.for_a_step * sizes.segment + scratch.for_a_segment * segments
        room = reals * self._lanes + ALIGNMENT
        numbers = {**sizes._asdict(), "batch": batch, "threads": threads, "scratch": room}
        given = {**shared, **self._tables, "sizes": np.array([numbers[name] for name in SIZES], dtype=np.int64)}
        arguments = [*(given[name] for name in (*TABLES, *self._loop.shared)), *by_run]
        wholes = [*((batch, *shape) for shape in shapes), (threads, room)]
        if namespace(*arguments) is jnp:
            return through_xla(self._compiled, wholes, *arguments)
        return list(self._compiled(wholes, *arguments))


_KERNELS: weakref.WeakKeyDictionary[Stepped, dict[object, Kernel]] = weakref.WeakKeyDictionary()


def launch(
    system: Stepped, loop: Loop, shared: Mapping[str, Array], sizes: Sizes, shapes: Shapes, *by_run: Array
) -> Sequence[Array]:
    """The arrays `by_run` start with a batch axis. Under `vmap` they are all solved in one call."""

    def call(*arrays: Array) -> list[Array]:
        key = (loop, 1 if len(arrays[0]) == 1 else machine.lanes())
        known = _KERNELS.setdefault(system, {})
        if key not in known:
            known[key] = Kernel(system, *key)
        return known[key](shared, arrays, shapes, sizes)

    return over_batches(call, shapes, *by_run) if namespace(*by_run) is jnp else call(*by_run)
