"""Finding a solver's step that is short enough for a posterior."""

from collections.abc import Sequence

import jax
import numpy as np

import compartmental as cm

_DRAWS = 8
_TOLERANCE = 0.005  # as a share of an output's peak, as in calibration's own check
_MOST_STEPS_PER_DAY = 64
_DRAWS_NEAR_LIMIT, _FASTER = 200, 1.1


def can_halve(steps: int) -> bool:
    return 2 * steps <= _MOST_STEPS_PER_DAY


def enough_steps(model: cm.Model, fit: cm.Fit, outputs: Sequence[str], end: str, least: int) -> int:
    """Steps a day, doubled from `least` until doubling them again would make no notable difference."""
    draws = fit.draws(_DRAWS, model=model)

    def solved(steps: int) -> cm.Result:
        return model.run_many(draws, end=end, outputs=outputs, solver=cm.RK4(1 / steps))

    steps, rough = least, solved(least)
    while can_halve(steps):
        fine = solved(2 * steps)
        if not any(_differ(rough[name].to_numpy(), fine[name].to_numpy()) for name in outputs):
            break
        steps, rough = 2 * steps, fine
    return steps


def may_cut_posterior(model: cm.Model, fit: cm.Fit, end: str, steps: int) -> bool:
    """Whether an epidemic a little faster than some draw's would be too fast for the step.

    Calibration rejects what is too fast, so the step may then have cut off a part of the posterior.
    """
    draws = fit.draws(_DRAWS_NEAR_LIMIT, model=model)
    draws["contact_rate"] = draws["contact_rate"] * _FASTER
    draws["active_period"] = draws["active_period"] / _FASTER
    simulator = model.compile(end=end, outputs="deaths", solver=cm.RK4(1 / steps))
    statuses = jax.jit(jax.vmap(simulator.solve))(draws).status
    return can_halve(steps) and bool((statuses == cm.Status.TOO_FAST).any())


def _differ(rough: np.ndarray, fine: np.ndarray) -> bool:
    """Both are by draw and day."""
    return bool((np.abs(rough - fine).max(axis=1) > _TOLERANCE * np.abs(fine).max(axis=1)).any())
