"""Maximum likelihood by iterated filtering (IF2), for a likelihood that a particle filter estimates.

Each particle has parameters of its own, which wander while the filter selects among them. As the wandering cools, they
gather at a maximum. Many searches start, and after each round the better half go on, for longer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from compartmental._inference.chance import Estimator, Swarm, fresh, in_threads
from compartmental._inference.posterior import Posterior
from compartmental._inference.surface import Surface

_PARTICLES, _FOR_JUDGING = 1000, 5000
_FINALISTS = 2
_FEWEST_PASSES, _LAST_PASSES = 3, 80
# How far a parameter wanders in a pass, on the scale of its logarithm or logit: at first, and in the last pass.
_HOT, _COLD = 0.6, 0.03
_AT_START_ONLY = 0.4  # the share of that which one wanders if it acts only on the first state
_REPEATS = 10


class Found(NamedTuple):
    """For each finalist, the best first: all the parameters, and the log likelihood with its standard error."""

    values: list[dict[str, Any]]
    log_likelihood: np.ndarray
    error: np.ndarray


def iterate(posterior: Posterior, estimator: Estimator, with_priors: bool, searches: int, seed: int) -> Found:
    surface, priors, rng = Surface(posterior, with_priors), posterior.priors, np.random.default_rng(seed)
    count = estimator._count if estimator._has_own_count else _PARTICLES
    only_at_start = estimator._only_at_start()
    is_first = np.concatenate(
        [np.full(shape, name in only_at_start).ravel() for name, shape in priors.flat_shapes.items()]
    )

    def values_at(position: Any) -> dict[str, Any]:
        return surface.likelihood.values_at(position * surface.density.scale)

    def log_prior(values: dict[str, Any]) -> jax.Array:
        return priors.log_density(values) if with_priors else jnp.zeros(())

    @jax.jit
    def one_pass(positions: jax.Array, heat: jax.Array, seed: jax.Array) -> tuple[jax.Array, jax.Array]:
        step = heat / np.sqrt(estimator._observed_times)
        first_steps, later_steps = jnp.where(is_first, _AT_START_ONLY * heat, step), jnp.where(is_first, 0.0, step)
        return estimator._perturbed(Swarm(positions, first_steps, later_steps, values_at, log_prior), seed)

    def cooled(swarm: np.ndarray, heats: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, float]:
        heights = []
        for heat, own in zip(heats, seeds, strict=True):
            swarm, height = map(np.asarray, one_pass(swarm, heat, own))
            heights.append(height)
        return swarm, float(np.mean(heights[-max(1, len(heights) // 3) :]))

    swarms = [np.tile(start, (count, 1)) for start in surface.density.draw_positions(searches, rng)]
    for kept, heats in _rounds(searches):
        seeds = rng.integers(2**62, size=(len(swarms), len(heats)))
        ended = in_threads(cooled, swarms, [heats] * len(swarms), seeds)
        swarms = [swarm for swarm, _ in sorted(ended, key=lambda each: -each[1])[:kept]]
    finalists = [jax.tree.map(np.asarray, values_at(swarm.mean(axis=0))) for swarm in swarms]
    with np.errstate(invalid="ignore"):  # an impossible one has no error
        estimates = _judged(posterior, finalists, rng)
    order = np.argsort(-(estimates[:, 0] + [float(log_prior(each)) for each in finalists]))
    return Found([finalists[each] for each in order], *estimates[order].T)


def _rounds(searches: int) -> list[tuple[int, np.ndarray]]:
    """For each, how many searches go on after it, and the heat of each of its passes. Only the last one cools much."""
    rounds, passes = [], _FEWEST_PASSES
    while searches > _FINALISTS:
        searches = max(_FINALISTS, searches // 2)
        rounds.append((searches, np.full(passes, _HOT)))
        passes += _FEWEST_PASSES
    return [*rounds, (searches, np.geomspace(_HOT, _COLD, _LAST_PASSES))]


def _judged(posterior: Posterior, finalists: list[dict[str, Any]], rng: np.random.Generator) -> np.ndarray:
    """The log of the mean of several estimates of each one's likelihood, and its standard error by the jackknife."""

    @jax.jit
    def estimate(values: dict[str, Any], seed: jax.Array) -> jax.Array:
        with fresh(seed, _FOR_JUDGING):
            return sum(posterior.likelihood_terms(values)[0].values(), jnp.zeros(()))

    found = []
    for values in finalists:
        logs = np.array(in_threads(estimate, [values] * _REPEATS, rng.integers(2**62, size=_REPEATS)))
        without_each = logsumexp(logs, b=1 - np.eye(_REPEATS), axis=1)
        found.append([logsumexp(logs) - np.log(_REPEATS), np.sqrt(_REPEATS - 1) * without_each.std()])
    return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)
