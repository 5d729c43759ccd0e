"""What all filters do: predict and update at each output time, then judge the run."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import cho_solve

from compartmental._base.calendar import TimeLike
from compartmental._base.checks import check_count
from compartmental._base.errors import InputError
from compartmental._base.period import Period
from compartmental._declare.expressions import Parameter
from compartmental._observation.binding import declared_in, moments_of
from compartmental._observation.table import Row, Table, check_tabular
from compartmental._observation.targets import Target
from compartmental._run.parameters import is_traced
from compartmental.filters._estimate import Estimate, Summary
from compartmental.filters._process import (
    Interval,
    Process,
    Values,
    draw_keys,
    generator,
    interval_before,
    unless_finite,
)
from compartmental.filters._totals import WithTotals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Belief = Any  # what a filter knows of the state

# A filter has lost track when its misses, over so many times in a row, are this improbable and this much too large.
_WINDOWS, _CHANCE, _TOO_LARGE = (1, 10), 1e-8, 4.0


class Update(NamedTuple):
    """`miss` is the squared distance of the observations from their prediction, in its standard deviations."""

    log_density: jax.Array
    miss: jax.Array
    clipped: jax.Array
    effective_size: jax.Array | float = np.nan


class Filter:
    def __init__(self, process: Process, targets: Sequence[Target], seed: int) -> None:
        if not isinstance(process, Process):
            raise InputError(f"A filter takes a NoisyModel or a StateSpace, not a {type(process).__name__}.")
        check_count("seed", seed, 0)
        check_tabular(targets)
        process._check_outputs([target.output for target in targets])
        self._given, self._seed, self._period = process, seed, _period_of(process, targets)
        self._table = Table(targets, process._labels.axes, self._period, process._adds_up)
        spans = process._labels.spans
        self._observed = np.concatenate([spans[name].ravel()[seen] for name, seen in self._table.series])
        carried = self._table.carried
        self._process = WithTotals(process, self._observed, carried) if carried.any() else process
        self._times, self._intervals = self._period.times[: self._table.length], self._process._intervals(self._period)
        self._log_likelihood = jax.jit(self._total)
        self._run = jax.jit(self._described, static_argnums=1)

    def log_likelihood(self, parameters: Mapping[str, Any] | None = None) -> jax.Array:
        """The summed log predictive density, as a JAX function for `Problem`. It is NaN where a run fails."""
        return self._log_likelihood(self._given._watched(self._read(parameters), self._period))

    def run(self, parameters: Mapping[str, Any] | None = None, *, draws: int = 400) -> Filtered:
        """Follow the state to the last observation. `draws` at each time are kept for intervals."""
        process, values = self._given, self._read(parameters)
        if is_traced(values):
            raise InputError("run needs plain numbers. Under jit, grad or vmap, use log_likelihood.")
        process._check_draws(draws, self._period)
        process._check_values(values, self._period)
        belief, (updates, status, summary) = self._run(values, draws)
        updates, status, summary = jax.tree.map(np.asarray, (updates, status, summary))
        process._check_status(status, self._times)
        return Filtered(self, values, belief, summary, updates, [*self._doubts(updates), *self._lost(updates.miss)])

    def _begin(self, values: Values, rng: np.random.Generator) -> Belief:
        raise NotImplementedError

    def _predict(self, belief: Belief, interval: Interval, values: Values, key: jax.Array) -> tuple:
        """The belief at the end of the interval, what was clipped, and a status."""
        raise NotImplementedError

    def _update(
        self, belief: Belief, row: Row, time: jax.Array, values: Values, key: jax.Array
    ) -> tuple[Belief, Update]:
        raise NotImplementedError

    def _sample(self, belief: Belief, count: int, rng: np.random.Generator) -> jax.Array:
        """Equally likely states."""
        raise NotImplementedError

    def _describe(
        self, belief: Belief, time: jax.Array, values: Values, draws: int, rng: np.random.Generator
    ) -> Summary:
        raise NotImplementedError

    def _doubts(self, updates: Update) -> list[str]:
        return []

    def _read(self, parameters: Mapping[str, Any] | None) -> Values:
        named = {name: Parameter(name) for target in self._table.targets for name in target.parameters}
        return self._given._read(parameters, named | declared_in(self._table.targets))

    def _expected(self, state: jax.Array, time: jax.Array, values: Values) -> jax.Array:
        last = self._process._outputs(state, time, values)[self._observed]
        return last + self._process.so_far(state) if isinstance(self._process, WithTotals) else last

    def _follow(self, values: Values, describe: Callable[[Belief, jax.Array], Any]) -> tuple[Belief, tuple]:
        times, nothing = jnp.asarray(self._times), jnp.zeros(len(self._process._labels.compartments))

        # Recomputing an interval for the gradient is cheaper than keeping all its stages.
        @jax.checkpoint
        def one(belief: Belief, given: tuple[jax.Array, Row, jax.Array]) -> tuple[Belief, tuple]:
            position, row, keys = given
            belief, clipped, status = jax.lax.cond(
                position > 0,
                lambda: self._predict(belief, interval_before(position, self._intervals), values, keys[0]),
                lambda: (belief, nothing, jnp.zeros((), int)),
            )
            belief, update = self._update(belief, row, times[position], values, keys[1])
            update = update._replace(clipped=update.clipped + clipped)
            return belief, (update, unless_finite(status, update.log_density), describe(belief, times[position]))

        rng = generator(self._seed, "filter")
        first = self._begin(values, rng)
        rows = np.arange(len(times)), self._table.rows(values), draw_keys(rng, len(times), 2)
        return jax.lax.scan(one, first, rows)

    def _total(self, values: Values) -> jax.Array:
        _, (updates, status, _) = self._follow(values, lambda belief, time: None)
        return jnp.where(status.any(), jnp.nan, updates.log_density.sum())

    def _described(self, values: Values, draws: int) -> tuple[Belief, tuple]:
        rng = generator(self._seed, "describe")
        return self._follow(values, lambda belief, time: self._describe(belief, time, values, draws, rng))

    def _lost(self, misses: np.ndarray) -> list[str]:
        from scipy.special import chdtri

        counts = self._table.present.sum(axis=1)
        seen = np.flatnonzero(counts)
        for window in _WINDOWS:
            total, count = (np.convolve(each[seen], np.ones(window))[: len(seen)] for each in (misses, counts))
            too_far = total > np.maximum(chdtri(count, _CHANCE), _TOO_LARGE * count)
            if too_far.any():
                first = too_far.argmax()
                return [
                    f"The filter lost track by {self._when(seen[first])}: the observations lie "
                    f"{np.sqrt(total[first] / count[first]):.1f} standard deviations from its predictions, so its "
                    "intervals are too narrow. Allow more noise, drift, initial uncertainty or observation error."
                ]
        return []

    def _when(self, position: int) -> str:
        return self._process._labels.calendar.describe(self._times[position])


def _period_of(process: Process, targets: Sequence[Target]) -> Period:
    """To the output time that is nearest the last observation."""
    time_of = process._labels.calendar.time_of
    start, last = time_of(process._start), max(map(time_of, moments_of(targets)))
    intervals = max(1, round((last - start) / process._every))
    return process._period(process._start, start + intervals * process._every)


class Innovation:
    """The normal prediction of one row. A missing value has a miss of 0 and a variance of 1, and so no effect."""

    def __init__(self, row: Row, expected: jax.Array, spread: jax.Array, error_variance: jax.Array) -> None:
        self._present = present = row.present
        covariance = jnp.outer(present, present) * spread + jnp.diag(jnp.where(present, error_variance, 1))
        self._root = jnp.linalg.cholesky(covariance)
        self.residual = jnp.where(present, row.observed - expected, 0)
        self.miss = self.residual @ cho_solve((self._root, True), self.residual)
        self.log_density = -(self.miss + present.sum() * np.log(2 * np.pi)) / 2 - jnp.log(jnp.diag(self._root)).sum()

    def gain(self, across: jax.Array) -> jax.Array:
        """From the covariance of the state with the expected values."""
        return cho_solve((self._root, True), (across * self._present).T).T


class Filtered(Estimate):
    """Each output at each time, given the observations up to then. Draws at different times are not trajectories.

    Attributes:
        log_likelihood: The summed log predictive density.
        effective_size: At each time, how many independent particles a particle filter had. NaN for the others.
    """

    def __init__(
        self, method: Filter, values: Values, belief: Belief, summary: Summary, updates: Update, doubts: list[str]
    ) -> None:
        super().__init__(method._process._labels, method._times, summary, np.asarray(updates.clipped), doubts)
        self._method, self._values, self._belief = method, values, belief
        self.log_likelihood = float(updates.log_density.sum())
        self.effective_size = xr.DataArray(updates.effective_size, [self.mean["time"]], name="effective_size")

    def forecast(self, end: TimeLike, *, draws: int = 400, seed: int = 0) -> Estimate:
        """Trajectories from the last observation to `end`, with the noise and drift going on.

        They are of the outputs themselves, without observation error.
        """
        process = self._method._given
        last = self._times[-1] if self._labels.calendar.origin is None else self.mean["time"].to_numpy()[-1]
        period = process._period(last, end)
        process._check_draws(draws, period)
        rng = generator(seed, "forecast")
        states = jax.jit(lambda belief: self._method._sample(belief, draws, rng))(self._belief)
        return process._roll(states[:, : process._size], period, self._values, rng)

    def plot(self, *names: str, forecast: Estimate | None = None, ax: Any = None) -> Figure:
        """A panel for each output, or for the observed ones: median, 95% band, observations and any forecast.

        `ax` is matplotlib axes to draw on, one for each panel.
        """
        from compartmental.filters._plot import plot

        targets = self._method._table.targets
        names = names or tuple(dict.fromkeys(target.output for target in targets))
        return plot(self, forecast, names, self._labels, targets, self._method._period.every, ax)
