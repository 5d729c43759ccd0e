"""Maximum likelihood by iterated filtering (IF2), for a likelihood that a particle filter estimates.

Each particle has parameters of its own, which wander while the filter selects among them. As the wandering cools, they
gather at a maximum. Many searches start, and after each round the better half go on, for longer.

A pass leaves few ancestors, so the swarm's mean wanders too, however cool it is. The last round therefore has more
particles, and its estimate is an average over its later passes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from compartmental._inference.chance import Estimator, Swarm, fresh, in_threads
from compartmental._inference.posterior import Posterior
from compartmental._inference.surface import Surface

_PARTICLES, _LAST_PARTICLES = 1000, 5000
_FINALISTS = 2
_FEWEST_PASSES, _LAST_PASSES = 3, 40
# How far a parameter wanders in a pass, on the scale of its logarithm or logit: at first, and in the last pass.
_HOT, _COLD = 0.6, 0.1
_AT_START_ONLY = 0.4  # the share of that which one wanders if it acts only on the first state
_LEAST_VARIANCE = np.pi**2 / 3  # that of a uniform share's logit
_REPEATS = 10


class Found(NamedTuple):
    """All the parameters, and the log likelihood with its standard error. The `gap` is between the finalists'."""

    values: dict[str, Any]
    log_likelihood: float
    error: float
    gap: float
    gap_error: float


class _Search(NamedTuple):
    """Its log likelihood and mean position are averages over the later passes of a round."""

    swarm: np.ndarray
    height: Any
    mean: np.ndarray


def iterate(posterior: Posterior, estimator: Estimator, with_priors: bool, searches: int, seed: int) -> Found:
    surface, priors, rng = Surface(posterior, with_priors), posterior.priors, np.random.default_rng(seed)
    count, last_count = [estimator._count] * 2 if estimator._has_own_count else (_PARTICLES, _LAST_PARTICLES)
    usual = surface.density.draw_positions(_PARTICLES, rng)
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

    def cooled(swarm: np.ndarray, heats: np.ndarray, seeds: np.ndarray) -> _Search:
        heights, means = [], []
        for heat, own in zip(heats, seeds, strict=True):
            # Near a bound the logit is flat, and a swarm would be lost there. A pull that fades brings it back.
            pull = heat**3 / (2 * _HOT) / usual.var(axis=0).clip(min=_LEAST_VARIANCE)
            swarm, height = map(np.asarray, one_pass(swarm - pull * (swarm - usual.mean(axis=0)), heat, own))
            heights.append(height)
            means.append(swarm.mean(axis=0))
        later = len(heats) // 2
        return _Search(swarm, np.mean(heights[later:]), np.mean(means[later:], axis=0))

    def after_a_round(swarms: list[np.ndarray], heats: np.ndarray) -> list[_Search]:
        seeds = rng.integers(2**62, size=(len(swarms), len(heats)))
        return sorted(in_threads(cooled, swarms, [heats] * len(swarms), seeds), key=lambda each: -each.height)

    swarms, passes = [np.tile(start, (count, 1)) for start in surface.density.draw_positions(searches, rng)], 0
    while len(swarms) > _FINALISTS:
        passes += _FEWEST_PASSES
        ended = after_a_round(swarms, np.full(passes, _HOT))
        swarms = [each.swarm for each in ended[: max(_FINALISTS, len(ended) // 2)]]
    larger = [np.resize(swarm, (last_count, swarm.shape[1])) for swarm in swarms]
    ends = [each.mean for each in after_a_round(larger, np.geomspace(_HOT, _COLD, _LAST_PASSES))]
    # If the finalists are on one hill, the point between them is higher than either.
    candidates = [jax.tree.map(np.asarray, values_at(each)) for each in (*ends, np.mean(ends, axis=0))]
    with np.errstate(invalid="ignore"):  # an impossible one has no error
        heights, errors = _judged(posterior, candidates, rng).T
        gap = np.ptp(heights[:-1]), np.linalg.norm(errors[:-1])
    best = np.argmax(heights + np.array([float(log_prior(each)) for each in candidates]))
    return Found(candidates[best], *map(float, (heights[best], errors[best], *gap)))


def _judged(posterior: Posterior, candidates: list[dict[str, Any]], rng: np.random.Generator) -> np.ndarray:
    """The log of the mean of several estimates of each one's likelihood, and its standard error by the jackknife."""

    @jax.jit
    def estimate(values: dict[str, Any], seed: jax.Array) -> jax.Array:
        with fresh(seed, _LAST_PARTICLES):
            return sum(posterior.likelihood_terms(values)[0].values(), jnp.zeros(()))

    found = []
    for values in candidates:
        logs = np.array(in_threads(estimate, [values] * _REPEATS, rng.integers(2**62, size=_REPEATS)))
        without_each = logsumexp(logs, b=1 - np.eye(_REPEATS), axis=1)
        found.append([logsumexp(logs) - np.log(_REPEATS), np.sqrt(_REPEATS - 1) * without_each.std()])
    return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)
