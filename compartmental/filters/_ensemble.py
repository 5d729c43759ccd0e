"""The filters that follow many noisy runs: ensemble Kalman and particle."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from compartmental._base.checks import check_count
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._observation.table import Row
from compartmental._observation.targets import Target
from compartmental.filters._estimate import Summary
from compartmental.filters._filter import Filter, Innovation, Update
from compartmental.filters._process import Interval, Process, Values, interval_before, normals

_FEWEST_PARTICLES = 20  # effective ones, below which a mean and an interval mean little
_MEMBERS_PER_OBSERVATION = 5


class Cloud(NamedTuple):
    """States with normalised weights. `varied` marks the entries that have ever differed between nearly all."""

    states: jax.Array
    log_weights: jax.Array
    varied: jax.Array


class _CloudFilter(Filter):
    def __init__(self, process: Process, targets: Sequence[Target], what: str, count: int, seed: int) -> None:
        super().__init__(process, targets, seed)
        check_count(what, count, 2)
        process = self._process
        width = process._first_draws + process._draws_in(interval_before(jnp.array(1), self._intervals)) + process._size
        check_size(10 * count * width, MOST_VALUES, "values in each step", f"Use fewer {what}.")
        self._count = count

    def _begin(self, values: Values, rng: np.random.Generator) -> Cloud:
        states = self._process._first_of_all(normals(rng, self._count, self._process._first_draws), values)
        return Cloud(states, jnp.full(self._count, -np.log(self._count)), jnp.zeros(states.shape[1], bool))

    def _predict(self, belief: Cloud, interval: Interval, values: Values, key: jax.Array) -> tuple:
        step = self._process._advance_all(belief.states, interval, values, key)
        return belief._replace(states=step.state), jnp.exp(belief.log_weights) @ step.clipped, step.status.max()

    def _expected_of_all(self, belief: Cloud, time: jax.Array, values: Values) -> jax.Array:
        return jax.vmap(self._expected, (0, None, None))(belief.states, time, values)

    def _sample(self, belief: Cloud, count: int, rng: np.random.Generator) -> jax.Array:
        return belief.states[_resample(belief.log_weights, count, rng.random())]

    def _describe(
        self, belief: Cloud, time: jax.Array, values: Values, draws: int, rng: np.random.Generator
    ) -> Summary:
        weights, outputs = jnp.exp(belief.log_weights), self._process._outputs_of_all(belief.states, time, values)
        mean, drawn = weights @ outputs, outputs[_resample(belief.log_weights, draws, rng.random())]
        return Summary(
            mean, jnp.sqrt(weights @ (outputs - mean) ** 2), drawn, self._process._people(weights @ belief.states)
        )


class EnsembleKalmanFilter(_CloudFilter):
    """Follows `members` noisy runs, and shifts each towards the observations. It suits large models.

    The same `seed` gives the same draws for any parameters, so the likelihood is continuous in them.
    """

    def __init__(self, process: Process, targets: Sequence[Target], *, members: int = 500, seed: int = 0) -> None:
        super().__init__(process, targets, "members", members, seed)

    def _update(self, belief: Cloud, row: Row, time: jax.Array, values: Values, key: jax.Array) -> tuple[Cloud, Update]:
        expected = self._expected_of_all(belief, time, values)
        mean = expected.mean(axis=0)
        offsets, variance = (expected - mean) / (self._count - 1), self._table.variance(mean, row)
        innovation = Innovation(row, mean, (expected - mean).T @ offsets, variance)
        gain = (
            innovation.gain((belief.states - belief.states.mean(axis=0)).T @ offsets)
            * self._process._may_shift()[:, None]
        )
        perturbed = row.observed + jnp.sqrt(variance) * jax.random.normal(key, expected.shape)
        states, clipped = jax.vmap(self._process._repair)(belief.states + (perturbed - expected) @ gain.T)
        return belief._replace(states=states), Update(innovation.log_density, innovation.miss, clipped.mean(axis=0))

    def _doubts(self, updates: Update) -> list[str]:
        most = int(self._table.present.sum(axis=1).max())
        if self._count >= (needed := max(_MEMBERS_PER_OBSERVATION * most, _FEWEST_PARTICLES)):
            return []
        return [
            f"{self._count} members are too few for {most} observation(s) at once: chance correlations shrink the "
            f"ensemble, so its intervals are too narrow. Use at least {needed}."
        ]


class ParticleFilter(_CloudFilter):
    """Follows `particles` noisy runs, and weights each by the observations. It is exact in the limit of many.

    Resampling makes the likelihood jump with the parameters, so its gradient is of no use.
    """

    def __init__(self, process: Process, targets: Sequence[Target], *, particles: int = 2000, seed: int = 0) -> None:
        super().__init__(process, targets, "particles", particles, seed)

    def _predict(self, belief: Cloud, interval: Interval, values: Values, key: jax.Array) -> tuple:
        uneven = _effective_size(belief.log_weights) < self._count / 2
        kept = jnp.where(uneven, _resample(belief.log_weights, self._count, key[0] / 2**32), jnp.arange(self._count))
        log_weights = jnp.where(uneven, -np.log(self._count), belief.log_weights)
        return super()._predict(Cloud(belief.states[kept], log_weights, belief.varied), interval, values, key)

    def _update(self, belief: Cloud, row: Row, time: jax.Array, values: Values, key: jax.Array) -> tuple[Cloud, Update]:
        expected, before = self._expected_of_all(belief, time, values), jnp.exp(belief.log_weights)
        joint = belief.log_weights + jax.vmap(self._table.log_density, (0, None))(expected, row)
        log_density = logsumexp(joint)
        mean = before @ expected
        spread = before * (expected - mean).T @ (expected - mean)
        miss = Innovation(row, mean, spread, self._table.variance(mean, row)).miss
        # Copies lie side by side, and stay alike in whatever no noise reaches, however even their weights look.
        differ = belief.states[1:] != belief.states[:-1]
        after = Cloud(belief.states, joint - log_density, belief.varied | (1 + differ.sum(axis=0) > 0.9 * self._count))
        distinct = 1 + (differ | (belief.states[1:] == 0)).sum(axis=0)  # empty compartments are alike by nature
        size = jnp.minimum(_effective_size(after.log_weights), jnp.where(after.varied, distinct, self._count).min())
        return after, Update(log_density, miss, jnp.zeros(len(self._process._labels.compartments)), size)

    def _doubts(self, updates: Update) -> list[str]:
        sizes = np.asarray(updates.effective_size)
        few = np.flatnonzero(sizes < _FEWEST_PARTICLES)
        if not len(few):
            return []
        return [
            f"The particle filter degenerated at {len(few)} time(s), first at {self._when(few[0])}: as few as "
            f"{sizes.min():.1f} of {self._count:,} particles count. Do not rely on its intervals or its likelihood. "
            "Use more particles, more noise, or the ensemble Kalman filter."
        ]


def _effective_size(log_weights: jax.Array) -> jax.Array:
    return 1 / jnp.exp(2 * log_weights).sum()


def _resample(log_weights: jax.Array, count: int, offset: jax.Array | float) -> jax.Array:
    """Systematically: the rows at evenly spaced levels of the cumulative weight."""
    levels = (offset + jnp.arange(count)) / count
    return jnp.searchsorted(jnp.exp(log_weights).cumsum(), levels).clip(max=len(log_weights) - 1)
