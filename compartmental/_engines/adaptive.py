"""The JAX engine with diffrax's adaptive steps."""

from collections.abc import Mapping
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from compartmental._base.arrays import Array
from compartmental._compile.inputs import Feed, Feeder
from compartmental._compile.system import System
from compartmental._compile.timing import Timing
from compartmental._declare.expressions import Moments
from compartmental._engines.control import DIP, Control
from compartmental._engines.solvers import Adaptive, Stiff
from compartmental._engines.trajectory import VANISHED, Health, Run, Trajectory
from compartmental._engines.vectorised import Vectorised


class _Controller(diffrax.PIDController):
    """Holds some compartments to the relative tolerance alone, since what is tiny now can grow back."""

    followed: Array = None
    shortest: float = 0.0

    def adapt_step_size(self, t0: Array, t1: Array, y0: Array, y1: Array, args: Any, error: Array, *rest: Any) -> Any:
        before, after = jnp.abs(jax.lax.stop_gradient(y0)), jnp.abs(jax.lax.stop_gradient(y1))
        relative = self.rtol * jnp.maximum(before, after)
        is_followed = self.followed & (before > VANISHED) & (t1 - t0 > self.shortest)
        stricter = jnp.where(is_followed, 1 + self.atol / relative, 1.0)
        kept, start, end, *others = super().adapt_step_size(t0, t1, y0, y1, args, error * stricter, *rest)
        # A step that a moving stop cut short would hand its gradient to the next, which multiplies it as they grow.
        return kept, start, start + jax.lax.stop_gradient(end - start), *others


class AdaptiveEngine:
    def __init__(self, system: System, times: np.ndarray, solver: Adaptive, timing: Timing) -> None:
        self._system, self._times, self._solver, self._timing = system, times, solver, timing
        self._step, self._sample = Vectorised(system.step.program), Vectorised(system.sample.program)
        self._control, self._compiled = Control(system, solver, timing), jax.jit(self._solve)
        self._order = order_of_elimination(system)

    def __call__(self, run: Run, parameters: Mapping[str, Array]) -> Trajectory:
        parameters, stops, longest_step = self._control.timed(parameters)
        if self._timing.moves and isinstance(stops, np.ndarray) and len(stops):
            # Each number of stops is compiled anew, and a scan can find any number.
            stops = np.pad(stops, (0, 2 ** len(stops).bit_length() - len(stops)), constant_values=np.inf)
        return self._compiled(run, parameters, stops, longest_step)

    def _solve(self, run: Run, parameters: Mapping[str, Array], stops: Array, longest_step: Array) -> Trajectory:
        system, solver, times, control = self._system, self._solver, self._times, self._control
        people, population, atol = system.graph.layout.size, control.population(run.initial), control.atol(run.initial)
        sample_feed = Feed(*map(jnp.asarray, run.sample))
        order, places = self._order, np.argsort(self._order)

        def evaluate(time: Array, state: Array, parameters: Mapping[str, Array]) -> dict[str, Array]:
            return self._step(state, Feeder(system.step.inputs, Moments(jnp.reshape(time, 1)))(parameters).at(0))

        def change(time: Array, ordered: Array, parameters: Mapping[str, Array]) -> Array:
            return jnp.asarray(evaluate(time, ordered[places], parameters)["change"])[order]

        def record(time: Array, ordered: Array, parameters: Mapping[str, Array]) -> tuple[Array, Array, Array]:
            state, row = ordered[places], jnp.clip(jnp.searchsorted(times, time), 0, len(times) - 1)
            sampled = self._sample(control.tidied(state), sample_feed.at(row))["sampled"]
            sampled = jnp.append(sampled, state[system.spreaders].sum())
            sign = jnp.min(evaluate(time, control.tidied(state), parameters)["sign"], initial=0.0)
            return state[system.size :], sampled, jax.lax.stop_gradient(jnp.stack([sign, state[:people].min()]))

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(change),
            implicit(population, len(stops) > 0) if isinstance(solver, Stiff) else diffrax.Tsit5(),
            t0=times[0],
            t1=times[-1],
            dt0=None,
            y0=jnp.concatenate([run.initial, np.zeros(system.counters)])[order],
            args=dict(parameters),
            saveat=diffrax.SaveAt(
                subs=[diffrax.SubSaveAt(ts=jnp.asarray(times), fn=record), diffrax.SubSaveAt(t1=True)]
            ),
            stepsize_controller=self._controller(atol, stops, longest_step),
            max_steps=control.most_steps,
            throw=False,
        )
        (counted, sampled, extremes), (last,) = solution.ys
        # Interpolation can make a running total dip within the tolerance.
        moved = jnp.diff(counted, axis=0, prepend=counted[:1])
        moved = jnp.where((moved < 0) & (moved > -DIP * (atol + solver.rtol * jnp.abs(counted))), 0.0, moved)
        sign, least = extremes.min(axis=0)
        health = Health(jnp.zeros(()), sign * (times[1] - times[0]), jnp.where(least > -DIP * atol, 0.0, least))
        series, final = jnp.concatenate([moved, sampled[:, :-1]], axis=1), control.tidied(last[places])[: system.size]
        return Trajectory(series, final, health, solution.result == diffrax.RESULTS.successful, infected=sampled[:, -1])

    def _controller(self, atol: Array, stops: Array, longest_step: Array) -> Any:
        controller = _Controller(
            rtol=self._solver.rtol,
            atol=atol,
            dtmax=longest_step,
            norm=_largest,
            followed=np.isin(self._order, self._system.spreaders),
            shortest=self._control.shortest_relative_step,
        )
        return diffrax.ClipStepSizeController(controller, jump_ts=stops) if len(stops) else controller


def order_of_elimination(system: System) -> np.ndarray:
    """For an implicit step. Before a full compartment or a counter, a spreader could be solved for from that one's row,
    whose rounding swamps it in a trough.
    """
    counters = system.size + np.arange(system.counters)
    others = np.setdiff1d(np.arange(system.size), system.spreaders)
    return np.concatenate([counters, others, system.spreaders])


def implicit(population: Array, jumps: bool) -> diffrax.AbstractSolver:
    """Its iteration is on slopes, whose rounding grows with the rates, so it cannot take the steps' own tolerances."""
    # Kvaerno5 evaluates the rates beyond the end of its step, where it would see a jump early.
    method = diffrax.Kvaerno3 if jumps else diffrax.Kvaerno5
    return method(root_finder=optimistix.Chord(rtol=1e-6, atol=1e-7 * population, norm=_largest))


def _largest(errors: Array) -> Array:
    """Each compartment must meet the tolerance, however many empty ones there are."""
    return jnp.max(jnp.abs(errors))
