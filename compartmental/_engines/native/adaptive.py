"""The native engine with steps that adapt or are cut at switches, as one JAX operation with a gradient."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.inputs import Feeder
from compartmental._compile.system import System
from compartmental._compile.timing import Timing
from compartmental._declare.expressions import Moments
from compartmental._engines.control import Control, Stretches
from compartmental._engines.native.adaptive_loops import VERDICTS, forward_loop
from compartmental._engines.native.adaptive_reverse import reverse_loop
from compartmental._engines.native.kernel import Sizes, launch
from compartmental._engines.native.stepper import MOST_EXIT_UNSEEDED
from compartmental._engines.solvers import Solver
from compartmental._engines.tableau import tableau_of
from compartmental._engines.trajectory import VANISHED, Health, Run, Trajectory

_USUAL_STEPS = 200
_SEGMENT = 32  # steps between a gradient's checkpoints
_MOST_CHECKPOINT_VALUES = 30_000_000  # of one run; a gradient that needs more is NaN
_STABLE_EXIT = 3.5  # of step x rate out of a compartment: about the most that error control allows


class NativeAdaptive:
    """A fixed step comes with its `boundaries`."""

    def __init__(
        self, system: System, times: np.ndarray, solver: Solver, timing: Timing, sample: Feeder, boundaries: Array = ()
    ) -> None:
        self._system, self._times, self._tableau = system.by_stretch, times, tableau_of(solver)
        self._control, self._steps = Control(system, solver, timing), len(boundaries) or _USUAL_STEPS
        floors = np.full(self._system.size + self._system.counters, np.inf)
        floors[system.spreaders] = VANISHED
        self._shared = {
            "times": np.array([-np.inf, *times, np.inf]),
            "boundaries": np.append(boundaries, np.inf),
            "floors": floors,
            "sample_fixed": sample.fixed,
        }
        self._last_feeder: tuple[list[bytes], Feeder | None] = [], None

    def __call__(self, run: Run, parameters: Mapping[str, Array]) -> Trajectory:
        """The run's feed for steps is not used: this one goes by stretch."""
        control = self._control
        parameters, stops, longest_step = control.timed(parameters)
        stretches = control.stretches(stops, parameters)
        bounds = namespace(stretches.edges).stack([stretches.edges[:-1], stretches.edges[1:]])
        step, settings = self._feeder_for(stretches)(parameters), control.settings(run.initial, longest_step)
        feeds = run._replace(step=step).feeds
        arrays = (
            self._system.with_totals(run.initial),
            bounds,
            *feeds,
            step.fixed,
            namespace(*settings).array(settings),
        )
        solve = self._operation if namespace(*arrays) is jnp else self._forward
        series, final, verdicts = (result[0] for result in solve(*(array[None] for array in arrays)))
        fastest_exit, least_amount, least_people, finished, chatters = (verdicts[place] for place in range(VERDICTS))
        final, finished, chatters = final[: len(run.initial)], finished > 0, chatters > 0
        if namespace(final) is np and not (finished and np.isfinite(final).all()):
            series = np.full(series.shape, np.nan)  # its later rows were never written
        length = control.fixed_step or self._times[1] - self._times[0]
        health = Health(fastest_exit, least_amount * length, least_people)
        return Trajectory(series[:, :-1], control.tidied(final), health, finished, chatters, infected=series[:, -1])

    def _feeder_for(self, stretches: Stretches) -> Feeder:
        """Of the inputs that hold through each stretch."""
        if namespace(*stretches) is not np:
            return self._feeder(*jax.lax.stop_gradient(stretches))
        key, (last_key, feeder) = [each.tobytes() for each in stretches], self._last_feeder
        if feeder is None or key != last_key:
            feeder = self._feeder(*stretches)
            self._last_feeder = key, feeder
        return feeder

    def _feeder(self, edges: Array, owners: Array) -> Feeder:
        due, step = self._control.occasions.flags(owners), self._control.fixed_step
        return Feeder(self._system.step.inputs, Moments((edges[:-1] + edges[1:]) / 2, known=due, step=step))

    def _sizes(self, bounds: Array, most_steps: int) -> Sizes:
        stretches = bounds.shape[-1]
        evaluations = len(self._tableau.nodes) * (self._steps + stretches) + len(self._times)
        return Sizes(most_steps + stretches, len(self._times), _SEGMENT, evaluations, stretches)

    def _forward(self, *arrays: Array) -> Sequence[Array]:
        shapes = (len(self._times), self._system.width), (self._system.size,), (VERDICTS,)
        sizes = self._sizes(arrays[1], self._control.most_steps)
        return launch(self._system, forward_loop(self._tableau), self._shared, sizes, shapes, *arrays)

    @functools.cached_property
    def _operation(self) -> Callable[..., Sequence[Array]]:
        wanted = math.ceil(self._control.most_steps * (1 + _STABLE_EXIT / MOST_EXIT_UNSEEDED))
        most_steps = min(wanted, _SEGMENT * (_MOST_CHECKPOINT_VALUES // (self._system.size + self._system.counters)))

        def reverse(arrays: Sequence[Array], by_results: Sequence[Array]) -> tuple[Array | None, ...]:
            shapes = [*(array.shape[1:] for array in arrays[:-2]), ()]
            loop, sizes = reverse_loop(self._tableau), self._sizes(arrays[1], most_steps)
            *found, finished = launch(self._system, loop, self._shared, sizes, shapes, *arrays, *by_results[:2])
            # The last two arrays, the feed that depends on time alone and the settings, have no gradient.
            return *(jnp.where(finished > 0, each.T, np.nan).T for each in found), None, None

        solve = jax.custom_vjp(lambda *arrays: self._forward(*arrays))
        solve.defvjp(lambda *arrays: (self._forward(*arrays), arrays), reverse)
        return solve
