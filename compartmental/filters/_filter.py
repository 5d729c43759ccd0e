"""What all filters do: predict and update at each output time, then judge the run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import cho_solve

from compartmental._base.arrays import Array
from compartmental._base.calendar import TimeLike
from compartmental._base.checks import check_count
from compartmental._base.compiling import compiled_anywhere, compiled_roughly
from compartmental._base.errors import InputError, SolveError
from compartmental._base.period import Period
from compartmental._declare.expressions import Parameter
from compartmental._observation.binding import declared_in, moments_of
from compartmental._observation.table import Row, Table, check_tabular
from compartmental._observation.targets import CustomTarget, Target
from compartmental._run.parameters import Declared, by_name, is_traced, read_parameters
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
_PASSES = 20
FEWEST_PARTICLES = 20  # effective ones, below which a mean and an interval mean little


class Update(NamedTuple):
    """`miss` is the squared distance of the observations from their prediction, in its standard deviations."""

    log_density: jax.Array
    miss: jax.Array
    clipped: jax.Array
    effective_size: jax.Array | float = np.nan


class Chances(NamedTuple):
    """All the random numbers of one pass: standard normals for the first states, and two keys for each time."""

    first: Array
    keys: Array


class Pass(NamedTuple):
    values: Values
    chances: Chances
    fed: Any  # as the process worked it out


class Filter:
    _takes_normal = True  # whether it treats states and observations as normal
    _count = 0  # of the runs that it follows

    def __init__(self, process: Process, targets: Sequence[Target], seed: int) -> None:
        if not isinstance(process, Process):
            raise InputError(f"A filter takes a NoisyModel or a StateSpace, not a {type(process).__name__}.")
        check_count("seed", seed, 0)
        check_tabular(targets, self._takes_normal)
        if process._is_whole and self._takes_normal:
            raise InputError("A Kalman filter cannot keep people whole. Use ParticleFilter, or a solver such as RK4.")
        process._check_outputs([target.output for target in targets])
        self._given, self._seed, self._period = process, seed, _period_of(process, targets)
        self._targets: Sequence[Target] = tuple(targets)
        self._table = Table(targets, process._labels.axes, self._period, process._adds_up)
        spans = process._labels.spans
        self._observed = np.concatenate([spans[name].ravel()[seen] for name, seen in self._table.series])
        carried = self._table.carried
        self._process = WithTotals(process, self._observed, carried) if carried.any() else process
        self._times, self._intervals = self._period.times[: self._table.length], self._process._intervals(self._period)
        # Whole people spend their time in the native engine, so XLA need not take pains.
        self._log_likelihood = compiled_anywhere(self._total, compiled_roughly if process._is_whole else jax.jit)
        self._run = jax.jit(self._described, static_argnums=1)

    def log_likelihood(self, parameters: Mapping[str, Any] | None = None) -> jax.Array:
        """The summed log predictive density, as a JAX function for `Problem`. It is NaN where a run fails."""
        return self._log_likelihood(self._pass(self._given._watched(self._read(parameters), self._period)))

    def run(self, parameters: Mapping[str, Any] | None = None, *, draws: int = 400) -> Filtered:
        """Follow the state to the last observation. `draws` at each time are kept for intervals."""
        process, values = self._given, self._read(parameters)
        if is_traced(values):
            raise InputError("run needs plain numbers. Under jit, grad or vmap, use log_likelihood.")
        process._check_draws(draws, self._period)
        process._check_values(values, self._period)
        belief, (updates, status, summary) = self._run(self._pass(values), draws)
        updates, status, summary = jax.tree.map(np.asarray, (updates, status, summary))
        if (is_impossible := updates.log_density == -np.inf).any() and not status[: is_impossible.argmax() + 1].any():
            raise SolveError(
                f"no particle could have given what was observed at {self._when(is_impossible.argmax())}. Use more "
                "particles, or allow more error in the observations."
            )
        process._check_status(status, self._times)
        doubts = [*self._table.doubts, *self._doubts(updates), *self._lost(updates.miss)]
        return Filtered(self, values, belief, summary, updates, doubts)

    def _pass(self, values: Values, chances: Chances | None = None) -> Pass:
        return Pass(values, chances or self._chances(self._seed), self._process._fed(self._intervals, values))

    def _chances(self, seed: int, *stream: int) -> Chances:
        rng = generator(seed, "filter", *stream)
        return Chances(
            rng.standard_normal((self._count, self._process._first_draws)), draw_keys(rng, len(self._times), 2)
        )

    def _begin(self, values: Values, draws: Array) -> Belief:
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

    def _traced(self, values: Values, count: int, stream: int) -> tuple[np.ndarray, int]:
        """Outputs by time and trajectory, and how many ancestors those have early on."""
        raise InputError("Only a particle filter has ancestors to trace.")

    def _doubts(self, updates: Update) -> list[str]:
        return []

    @property
    def _parameters(self) -> Declared:
        named = {name: Parameter(name) for target in self._table.targets for name in target.parameters}
        return {**named, **declared_in(self._table.targets), **self._given._declared}

    def _read(self, parameters: Mapping[str, Any] | None) -> Values:
        given = self._own_among(by_name(parameters))
        others = {name: Parameter(name, shape=np.shape(value)) for name, value in given.items()}
        return read_parameters({**others, **self._parameters}, parameters)

    def _own_among(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """A density of the user's own may read any parameter."""
        reads_any = any(isinstance(target, CustomTarget) for target in self._targets)
        return {name: value for name, value in values.items() if reads_any or name in self._parameters}

    def _expected(self, state: jax.Array, time: jax.Array, values: Values) -> jax.Array:
        last = self._process._outputs(state, time, values)[self._observed]
        return last + self._process.so_far(state) if isinstance(self._process, WithTotals) else last

    def _follow(self, given: Pass, describe: Callable[[Belief, jax.Array], Any]) -> tuple[Belief, tuple]:
        values, chances, intervals = given.values, given.chances, self._process._with_fed(self._intervals, given.fed)
        times, nothing = jnp.asarray(self._times), jnp.zeros(len(self._process._labels.compartments))

        # Recomputing an interval for the gradient is cheaper than keeping all its stages.
        @jax.checkpoint
        def one(belief: Belief, given: tuple[jax.Array, Row, jax.Array]) -> tuple[Belief, tuple]:
            position, row, keys = given
            belief, clipped, status = jax.lax.cond(
                position > 0,
                lambda: self._predict(belief, interval_before(position, intervals), values, keys[0]),
                lambda: (belief, nothing, jnp.zeros((), int)),
            )
            belief, update = self._update(belief, row, times[position], values, keys[1])
            update = update._replace(clipped=update.clipped + clipped)
            # To be impossible is no failure.
            status = unless_finite(status, jnp.maximum(update.log_density, 0))
            return belief, (update, status, describe(belief, times[position]))

        rows = np.arange(len(times)), self._table.rows(), chances.keys
        return jax.lax.scan(one, self._begin(values, chances.first), rows)

    def _total(self, given: Pass) -> jax.Array:
        _, (updates, status, _) = self._follow(given, lambda belief, time: None)
        return jnp.where(status.any(), jnp.nan, updates.log_density.sum())

    def _described(self, given: Pass, draws: int) -> tuple[Belief, tuple]:
        rng = generator(self._seed, "describe")
        return self._follow(given, lambda belief, time: self._describe(belief, time, given.values, draws, rng))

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
    """Each output at each time, given the observations up to then. Draws at different times are not `trajectories`.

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

    @functools.cached_property
    def log_likelihood_error(self) -> float:
        """Its standard error, from how it varies over 20 more passes with other random numbers."""
        method = self._method
        if not method._count:
            return 0.0
        chances = (method._chances(method._seed, each) for each in range(1, _PASSES + 1))
        passes = [method._log_likelihood(method._pass(self._values, each)) for each in chances]
        return float(np.std(passes, ddof=1)) if np.isfinite(passes).all() else np.inf

    def trajectories(self, draws: int = 100, *, passes: int = 1) -> Estimate:
        """Whole runs given all the observations: last particles, traced back through their ancestors.

        Those of one pass have few ancestors far back, so the draws can be shared among several `passes`.
        """
        check_count("passes", passes, 1)
        method = self._method
        method._given._check_draws(draws, method._period)
        counts = [len(each) for each in np.array_split(range(draws), min(passes, draws))]
        traced = [method._traced(self._values, count, each) for each, count in enumerate(counts)]
        outputs, ancestors = np.concatenate([each[0] for each in traced], axis=1), sum(each[1] for each in traced)
        doubts = []
        if ancestors < min(draws / 2, FEWEST_PARTICLES):
            doubts.append(
                f"The trajectories have only {ancestors} ancestors early on, so they understate the uncertainty there. "
                "Ask for more `passes`."
            )
        # Clipping was judged in the run itself, and is not told of again.
        nobody = np.zeros((len(self._times), len(self._labels.compartments)))
        summary = Summary(outputs.mean(1), outputs.std(1), outputs, people=nobody)
        return Estimate(self._labels, self._times, summary, clipped=nobody, doubts=doubts)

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
