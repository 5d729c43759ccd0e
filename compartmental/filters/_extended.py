"""The extended Kalman filter."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._observation.table import Row
from compartmental._observation.targets import Target
from compartmental.filters._estimate import Summary
from compartmental.filters._filter import Filter, Innovation, Update
from compartmental.filters._process import Interval, Process, Step, Values, normals


class Gaussian(NamedTuple):
    mean: jax.Array
    covariance: jax.Array

    def root(self) -> jax.Array:
        """Conservation makes the covariance singular, and its entries mix people with logarithms, so no Cholesky."""
        scale = jnp.sqrt(jnp.maximum(jnp.diag(self.covariance), 1e-200))
        sizes, directions = jnp.linalg.eigh(jnp.clip(self.covariance / scale / scale[:, None], -1, 1))
        return scale[:, None] * directions * jnp.sqrt(jnp.where(sizes > 1e-13, sizes, 0))


class ExtendedKalmanFilter(Filter):
    """Follows one normal distribution through the linearised model. Its likelihood is smooth and has a gradient.

    The cost grows with the cube of the state's size, so it suits up to a few hundred compartments. `seed` only
    affects the draws for intervals and forecasts.
    """

    def __init__(self, process: Process, targets: Sequence[Target], *, seed: int = 0) -> None:
        super().__init__(process, targets, seed)

    def _begin(self, values: Values, draws: jax.Array) -> Gaussian:
        def first(draws: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (state := self._process._first(draws, values)), state

        slopes, mean = jax.jacfwd(first, has_aux=True)(np.zeros(self._process._first_draws))
        return Gaussian(mean, slopes @ slopes.T)

    def _predict(self, belief: Gaussian, interval: Interval, values: Values, key: jax.Array) -> tuple:
        size = len(belief.mean)

        def advance(both: jax.Array) -> tuple[jax.Array, Step]:
            step = self._process._advance(both[:size], both[size:], interval, values, True)
            return step.state, step

        slopes, step = jax.jacfwd(advance, has_aux=True)(jnp.pad(belief.mean, (0, self._process._draws_in(interval))))
        carried, fresh = slopes[:, :size], slopes[:, size:]
        covariance = carried @ belief.covariance @ carried.T + fresh @ fresh.T
        return Gaussian(step.state, covariance), step.clipped, step.status

    def _update(
        self, belief: Gaussian, row: Row, time: jax.Array, values: Values, key: jax.Array
    ) -> tuple[Gaussian, Update]:
        def expect(state: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (expected := self._expected(state, time, values)), expected

        slopes, expected = jax.jacfwd(expect, has_aux=True)(belief.mean)
        across, variance = belief.covariance @ slopes.T, self._table.variance(expected, row, values)
        innovation = Innovation(row, expected, slopes @ across, variance)
        gain = innovation.gain(across) * self._process._may_shift()[:, None]
        mean, clipped = self._process._repair(belief.mean + gain @ innovation.residual)
        left = np.eye(len(mean)) - gain @ slopes
        covariance = left @ belief.covariance @ left.T + gain * variance @ gain.T
        return Gaussian(mean, covariance), Update(innovation.log_density, innovation.miss, clipped)

    def _sample(self, belief: Gaussian, count: int, rng: np.random.Generator) -> jax.Array:
        states = belief.mean + normals(rng, count, len(belief.mean)) @ belief.root().T
        return jax.vmap(self._process._repair)(states)[0]

    def _describe(
        self, belief: Gaussian, time: jax.Array, values: Values, draws: int, rng: np.random.Generator
    ) -> Summary:
        mean, along = jax.linearize(lambda state: self._process._outputs(state, time, values), belief.mean)
        sd = jnp.linalg.norm(jax.vmap(along, in_axes=1)(belief.root()), axis=0)
        drawn = self._process._outputs_of_all(self._sample(belief, draws, rng), time, values)
        return Summary(mean, sd, drawn, self._process._people(belief.mean))
