"""Following many noisy runs, and the ensemble Kalman filter."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.checks import check_count
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._observation.table import Row
from compartmental._observation.targets import Target
from compartmental.filters._estimate import Summary
from compartmental.filters._filter import FEWEST_PARTICLES, Filter, Innovation, Update
from compartmental.filters._process import Interval, Process, Values, for_each

_MEMBERS_PER_OBSERVATION = 5


class Cloud(NamedTuple):
    """States with normalised weights. `varied` marks the entries that have ever differed between nearly all.

    `parents` gives the row that each had at the time before.
    """

    states: jax.Array
    log_weights: jax.Array
    varied: jax.Array
    parents: jax.Array


class CloudFilter(Filter):
    def __init__(self, process: Process, targets: Sequence[Target], what: str, count: int, seed: int) -> None:
        super().__init__(process, targets, seed)
        check_count(what, count, 2)
        first_interval = jax.tree.map(lambda each: each[0], self._intervals)
        width = self._process._first_draws + self._process._draws_in(first_interval) + self._process._size
        check_size(10 * count * width, MOST_VALUES, "values in each step", f"Use fewer {what}.")
        self._count = count
        # Filters that differ only in their seeds or their counts share what is compiled.
        self._log_likelihood, self._run = self._given._shared((type(self), *targets), (self._log_likelihood, self._run))

    def _begin(self, values: Values, draws: Array) -> Cloud:
        states, count = self._process._first_of_all(draws, values), len(draws)
        return Cloud(states, jnp.full(count, -np.log(count)), jnp.zeros(states.shape[1], bool), jnp.arange(count))

    def _predict(self, belief: Cloud, interval: Interval, values: Values, key: jax.Array) -> tuple:
        step = self._process._advance_all(belief.states, interval, values, key)
        return belief._replace(states=step.state), jnp.exp(belief.log_weights) @ step.clipped, step.status.max()

    def _expected_of_all(self, belief: Cloud, time: jax.Array, values: Values) -> jax.Array:
        return for_each(lambda state, own: self._expected(state, time, own), belief.states, values=values)

    def _sample(self, belief: Cloud, count: int, rng: np.random.Generator) -> jax.Array:
        return belief.states[resample(belief.log_weights, count, rng.random())]

    def _describe(
        self, belief: Cloud, time: jax.Array, values: Values, draws: int, rng: np.random.Generator
    ) -> Summary:
        weights, outputs = jnp.exp(belief.log_weights), self._process._outputs_of_all(belief.states, time, values)
        mean, drawn = weights @ outputs, outputs[resample(belief.log_weights, draws, 0.5)]
        return Summary(
            mean, jnp.sqrt(weights @ (outputs - mean) ** 2), drawn, self._process._people(weights @ belief.states)
        )


class EnsembleKalmanFilter(CloudFilter):
    """Follows `members` noisy runs, and shifts each towards the observations. It suits large models.

    The same `seed` gives the same draws for any parameters, so the likelihood is continuous in them.
    """

    def __init__(self, process: Process, targets: Sequence[Target], *, members: int = 500, seed: int = 0) -> None:
        super().__init__(process, targets, "members", members, seed)

    def _update(self, belief: Cloud, row: Row, time: jax.Array, values: Values, key: jax.Array) -> tuple[Cloud, Update]:
        expected = self._expected_of_all(belief, time, values)
        mean = expected.mean(axis=0)
        offsets, variance = (expected - mean) / (len(expected) - 1), self._table.variance(mean, row, values)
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
        if self._count >= (needed := max(_MEMBERS_PER_OBSERVATION * most, FEWEST_PARTICLES)):
            return []
        return [
            f"{self._count} members are too few for {most} observation(s) at once: chance correlations shrink the "
            f"ensemble, so its intervals are too narrow. Use at least {needed}."
        ]


def resample(log_weights: jax.Array, count: int, offset: jax.Array | float) -> jax.Array:
    """Systematically: the rows at evenly spaced levels of the cumulative weight."""
    # Counting the levels that each row reaches is much quicker than searching for each level.
    reached = jnp.ceil(jnp.exp(log_weights).cumsum() * count - offset).astype(int)
    return jnp.zeros(count, int).at[reached[:-1].clip(min=0)].add(1, mode="drop").cumsum()
