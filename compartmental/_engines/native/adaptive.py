"""The native engine with adaptive steps, as one JAX operation with a gradient and a batching rule."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.inputs import Feed, Feeder
from compartmental._compile.lower import System
from compartmental._compile.timing import Timing
from compartmental._declare.expressions import Moments
from compartmental._engines.control import Control
from compartmental._engines.native import adaptive_loops, tsit5
from compartmental._engines.native.kernel import Sizes, launch
from compartmental._engines.native.stepper import MOST_EXIT_UNSEEDED, Settings
from compartmental._engines.solvers import Adaptive
from compartmental._engines.trajectory import VANISHED, Health, Run, Trajectory

_FIRST_STEP = 1e-4  # as a share of the period
_SHORTEST_STEP, _INSIDE = 1e-15, 1e-14  # as shares of the latest time
_USUAL_STEPS = 200
_SEGMENT = 32  # steps between a gradient's checkpoints
_MOST_CHECKPOINT_VALUES = 30_000_000  # of one run; a gradient that needs more is NaN
_STABLE_EXIT = 3.5  # of step x rate out of a compartment: about the most that error control allows


class NativeAdaptive:
    def __init__(self, system: System, times: np.ndarray, solver: Adaptive, timing: Timing, sample: Feeder) -> None:
        self._system, self._times, self._rtol = system.by_stretch, times, solver.rtol
        self._control = Control(system, times, solver, timing)
        floors = np.full(self._system.size + self._system.counters, np.inf)
        floors[system.spreaders] = VANISHED
        self._shared = {"times": np.array([-np.inf, *times, np.inf]), "floors": floors, "sample_fixed": sample.fixed}
        self._feeder_for = functools.lru_cache(maxsize=1)(lambda bounds: self._feeder(np.frombuffer(bounds)))

    def __call__(self, run: Run, parameters: Mapping[str, Array]) -> Trajectory:
        """The run's feed for steps is not used: this one goes by stretch."""
        control, span = self._control, self._times[-1] - self._times[0]
        parameters, stops, longest_step = control.timed(parameters)
        bounds, step = self._by_stretch(stops, parameters)
        settings = Settings(
            rtol=self._rtol,
            atol=control.atol(run.initial),
            first_step=_FIRST_STEP * span,
            longest_step=longest_step,
            shortest_step=_SHORTEST_STEP * control.latest,
            shortest_relative_step=control.shortest_relative_step,
            inside=_INSIDE * control.latest,
        )
        feeds = run._replace(step=step).feeds
        arrays = (
            self._system.with_totals(run.initial),
            bounds,
            *feeds,
            step.fixed,
            namespace(*settings).array(settings),
        )
        solve = self._operation if namespace(*arrays) is jnp else self._forward
        series, final, health = (result[0] for result in solve(*(array[None] for array in arrays)))
        final, finished = final[: len(run.initial)], health[3] > 0
        if namespace(final) is np and not (finished and np.isfinite(final).all()):
            series = np.full(series.shape, np.nan)  # its later rows were never written
        extremes = Health(health[0], health[1] * (self._times[1] - self._times[0]), health[2])
        return Trajectory(series[:, :-1], control.tidied(final), extremes, finished, infected=series[:, -1])

    def _by_stretch(self, stops: Array, parameters: Mapping[str, Array]) -> tuple[Array, Feed]:
        """The start and the end of each stretch, and the inputs that hold through it."""
        start, end, xp = self._times[0], self._times[-1], namespace(stops)
        inner = stops[(stops > start) & (stops < end)] if xp is np else xp.clip(stops, start, end)
        edges = xp.concatenate([self._times[:1], inner, self._times[-1:]])
        feeder = self._feeder_for(edges.tobytes()) if xp is np else self._feeder(jax.lax.stop_gradient(edges))
        return xp.stack([edges[:-1], edges[1:]]), feeder(parameters)

    def _feeder(self, edges: Array) -> Feeder:
        return Feeder(self._system.step.inputs, Moments((edges[:-1] + edges[1:]) / 2))

    def _sizes(self, bounds: Array, most_steps: int) -> Sizes:
        stretches = bounds.shape[-1]
        evaluations = len(tsit5.NODES) * (_USUAL_STEPS + stretches) + len(self._times)
        return Sizes(most_steps + stretches, len(self._times), _SEGMENT, evaluations, stretches)

    def _forward(self, *arrays: Array) -> Sequence[Array]:
        shapes = (len(self._times), self._system.width), (self._system.size,), (4,)
        sizes = self._sizes(arrays[1], self._control.most_steps)
        return launch(self._system, adaptive_loops.FORWARD, self._shared, sizes, shapes, *arrays)

    @functools.cached_property
    def _operation(self) -> Callable[..., Sequence[Array]]:
        wanted = math.ceil(self._control.most_steps * (1 + _STABLE_EXIT / MOST_EXIT_UNSEEDED))
        most_steps = min(wanted, _SEGMENT * (_MOST_CHECKPOINT_VALUES // (self._system.size + self._system.counters)))

        def reverse(arrays: Sequence[Array], by_results: Sequence[Array]) -> tuple[Array | None, ...]:
            shapes = [*(array.shape[1:] for array in arrays[:-2]), ()]
            loop, sizes = adaptive_loops.REVERSE, self._sizes(arrays[1], most_steps)
            *found, finished = launch(self._system, loop, self._shared, sizes, shapes, *arrays, *by_results[:2])
            # The last two arrays, the feed that depends on time alone and the settings, have no gradient.
            return *(jnp.where(finished > 0, each.T, np.nan).T for each in found), None, None

        solve = jax.custom_vjp(lambda *arrays: self._forward(*arrays))
        solve.defvjp(lambda *arrays: (self._forward(*arrays), arrays), reverse)
        return solve
