"""The native engine with a fixed step, as one JAX operation, with a gradient and a batching rule."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.system import System
from compartmental._engines.grid import Grid
from compartmental._engines.native.kernel import Sizes, launch
from compartmental._engines.native.loops import forward_loop, reverse_loop
from compartmental._engines.trajectory import Health, Run, Trajectory


class NativeEngine:
    def __init__(self, system: System, grid: Grid, step_fixed: np.ndarray, sample_fixed: np.ndarray) -> None:
        self._system, self._solver, self._eras = system.stepped, type(grid.solver), system.eras
        steps = len(grid.lengths)
        self._sizes = Sizes(steps, len(grid.outputs), segment=steps, evaluations=steps * len(grid.solver._nodes))
        self._shared = {
            "boundaries": grid.boundaries,
            "lengths": grid.lengths,
            "output_at": grid.output_at,
            "step_fixed": step_fixed,
            "sample_fixed": sample_fixed,
        }

    def __call__(self, run: Run, parameters: Mapping[str, Array]) -> Trajectory:
        initial = self._system.with_totals(run.initial)
        batch = [array[None] for array in (initial, *run.feeds, self._eras.ends(parameters, initial))]
        results = self._operation(*batch) if namespace(*batch) is jnp else self._forward(self._sizes, *batch)
        series, final, health = (result[0] for result in results[:3])
        return Trajectory(series, final[: len(run.initial)], Health(health[0], health[1], health[2]))

    def _forward(self, sizes: Sizes, *arrays: Array) -> Sequence[Array]:
        """The series, the final state, the health and the checkpoints."""
        size, segments = self._system.size, -(-sizes.steps // sizes.segment)
        shapes = (sizes.outputs, self._system.width), (size,), (3,), (segments, size)
        return launch(self._system, forward_loop(self._solver, self._eras), self._shared, sizes, shapes, *arrays)

    @functools.cached_property
    def _operation(self) -> Callable[..., Sequence[Array]]:
        # A gradient keeps a state for each segment and the stages of one segment, so its memory grows as a root.
        in_segments = self._sizes._replace(segment=math.ceil(math.sqrt(self._sizes.steps) / 4))

        def plain(*arrays: Array) -> Sequence[Array]:
            return self._forward(self._sizes, *arrays)[:3]

        def forward(*arrays: Array) -> tuple[Sequence[Array], Sequence[Array]]:
            *results, checkpoints = self._forward(in_segments, *arrays)
            return tuple(results), (checkpoints, *arrays[1:])

        def reverse(kept: Sequence[Array], by_results: Sequence[Array]) -> tuple[Array | None, ...]:
            shapes = [array.shape[1:] for array in (by_results[1], *kept[1:-1])]
            loop = reverse_loop(self._solver, self._eras)
            found = launch(self._system, loop, self._shared, in_segments, shapes, *kept, *by_results[:2])
            return *found, None  # the ends of the eras change no result

        solve = jax.custom_vjp(plain)
        solve.defvjp(forward, reverse)
        return solve
