"""Following observations that are totals over several intervals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.period import Period
from compartmental.filters._process import Interval, Process, Step, Values


class WithTotals(Process):
    """A process whose state ends in what some outputs came to in the earlier intervals of their periods."""

    def __init__(self, process: Process, observed: np.ndarray, carried: np.ndarray) -> None:
        """`observed` are positions among its outputs, and `carried` is as in `Table`."""
        self._process, self._observed, self._carried = process, observed, carried
        self._labels, self._start, self._every = process._labels, process._start, process._every
        self._is_whole = process._is_whole
        self._size, self._first_draws = process._size + len(observed), process._first_draws

    def so_far(self, state: jax.Array) -> jax.Array:
        return state[..., self._process._size :]

    def own(self, state: jax.Array) -> jax.Array:
        return state[..., : self._process._size]

    def _first(self, draws: jax.Array, values: Values) -> jax.Array:
        return jnp.pad(self._process._first(draws, values), (0, len(self._observed)))

    def _intervals(self, period: Period) -> Interval:
        return self._process._intervals(period), period.times[:-1], self._carried[1:]

    def _fed(self, intervals: Interval, values: Values) -> Any:
        return self._process._fed(intervals[0], values)

    def _with_fed(self, intervals: Interval, fed: Any) -> Interval:
        return self._process._with_fed(intervals[0], fed), *intervals[1:]

    def _draws_in(self, interval: Interval) -> int:
        return self._process._draws_in(interval[0])

    def _advance(self, state: jax.Array, draws: jax.Array, interval: Any, values: Values, linear: bool) -> Step:
        own, start, is_carried = interval
        so_far = self.so_far(state) + self._outputs(state, start, values)[self._observed]
        step = self._process._advance(self.own(state), draws, own, values, linear)
        return step._replace(state=jnp.concatenate([step.state, jnp.where(is_carried, so_far, 0.0)]))

    def _advance_all(self, states: jax.Array, interval: Any, values: Values, key: jax.Array) -> Step:
        own, start, is_carried = interval
        so_far = self.so_far(states) + self._outputs_of_all(states, start, values)[:, self._observed]
        step = self._process._advance_all(self.own(states), own, values, key)
        return step._replace(state=jnp.hstack([step.state, jnp.where(is_carried, so_far, 0.0)]))

    def _is_continuous(self) -> np.ndarray:
        return np.append(self._process._is_continuous(), np.full(len(self._observed), not self._is_whole))

    def _outputs(self, state: jax.Array, time: jax.Array, values: Values) -> jax.Array:
        return self._process._outputs(self.own(state), time, values)

    def _repair(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        repaired, added = self._process._repair(self.own(state))
        return jnp.concatenate([repaired, self.so_far(state)]), added

    def _may_shift(self) -> np.ndarray:
        return np.append(self._process._may_shift(), np.ones(len(self._observed), dtype=bool))

    def _people(self, state: jax.Array) -> jax.Array:
        return self._process._people(self.own(state))
