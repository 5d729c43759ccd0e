"""The particle filter."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from compartmental._base.errors import InputError
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._base.period import Period
from compartmental._inference import chance
from compartmental._observation.table import Row, has_variance
from compartmental._observation.targets import CustomTarget, Target
from compartmental._run.job import Job
from compartmental.filters._ensemble import Cloud, CloudFilter, resample
from compartmental.filters._filter import FEWEST_PARTICLES, Chances, Innovation, Pass, Update
from compartmental.filters._process import (
    ByRun,
    Interval,
    Process,
    Values,
    draw_keys,
    for_each,
    generator,
    interval_before,
    unless_finite,
)


class _Unstated(int):
    """A default that can be told from the same number when the user gives it."""


_USUAL = _Unstated(2000)
_IMPOSSIBLE = -1e6  # a log density, which lets a search go on where no particle fits


class ParticleFilter(CloudFilter, chance.Estimator):
    """Follows `particles` noisy runs, and weights each by the observations. It takes any kind of target.

    Its likelihood is an unbiased estimate, which jumps with the parameters, so its gradient is of no use. `calibrate`
    and `maximise` take the filter in place of a model. They give it new random numbers each time and, unless you state
    the number of particles, choose that too.
    """

    _takes_normal = False

    def __init__(self, process: Process, targets: Sequence[Target], *, particles: int = _USUAL, seed: int = 0) -> None:
        super().__init__(process, targets, "particles", particles, seed)
        self._has_own_count = particles is not _USUAL
        self._rest = functools.lru_cache(maxsize=2)(self._rest_of)

    def log_likelihood(self, parameters: Mapping[str, Any] | None = None, *, seed: int | None = None) -> jax.Array:
        """An estimate, from this `seed` or the filter's own, as a JAX function. It is NaN where a run fails."""
        fresh = chance.current()
        if fresh is None or seed is not None:
            chances = self._chances(self._seed if seed is None else seed)
        else:
            chances = self._drawn(fresh.key_for(self), self._count if self._has_own_count else fresh.particles)
        values = self._read(parameters)
        if self._process._is_whole and any(isinstance(each, jax.core.Tracer) for each in values.values()):
            values = _without_gradient(values)
        return self._log_likelihood(self._pass(values, chances))

    def _particle_filter(self, targets: Sequence[Target]) -> "ParticleFilter":
        if targets:
            raise InputError("The filter has its targets already, so leave `targets` out.")
        return self

    @property
    def _observed_times(self) -> int:
        return int(self._table.present.any(axis=1).sum())

    def _only_at_start(self) -> set[str]:
        if any(isinstance(target, CustomTarget) for target in self._targets):
            return set()
        return self._given._only_at_start() - {name for target in self._table.targets for name in target.parameters}

    def _drawn(self, key: jax.Array, count: int) -> Chances:
        keys = jax.random.bits(key, (len(self._times) + 1, 2, 2), jnp.uint32)
        return Chances(jax.random.normal(keys[-1, 0], (count, self._process._first_draws)), keys[:-1])

    def _predict(self, belief: Cloud, interval: Interval, values: Values, key: jax.Array) -> tuple:
        count = len(belief.states)

        def resampled() -> Cloud:
            kept = resample(belief.log_weights, count, key[0] / 2**32)
            return Cloud(belief.states[kept], jnp.full(count, -np.log(count)), belief.varied, kept)

        is_uneven = _effective_size(belief.log_weights) < count / 2
        cloud = jax.lax.cond(is_uneven, resampled, lambda: belief._replace(parents=jnp.arange(count)))
        return super()._predict(cloud, interval, values, key)

    def _weights(self, belief: Cloud, row: Row, time: jax.Array, values: Values) -> tuple[jax.Array, jax.Array]:
        """What each particle expects, and the log density of the observations by that."""
        expected = self._expected_of_all(belief, time, values)
        return expected, for_each(lambda each, own: self._table.log_density(each, row, own), expected, values=values)

    def _update(self, belief: Cloud, row: Row, time: jax.Array, values: Values, key: jax.Array) -> tuple[Cloud, Update]:
        (expected, densities), count = self._weights(belief, row, time, values), len(belief.states)
        log_density = logsumexp(belief.log_weights + densities)
        log_weights = jnp.where(
            log_density == -jnp.inf, belief.log_weights, belief.log_weights + densities - log_density
        )
        # Copies lie side by side, and stay alike in whatever no noise reaches, however even their weights look.
        differ = belief.states[1:] != belief.states[:-1]
        varied = belief.varied | ((1 + differ.sum(axis=0) > 0.9 * count) & self._process._is_continuous())
        distinct = 1 + (differ | (belief.states[1:] == 0)).sum(axis=0)  # empty compartments are alike by nature
        size = jnp.minimum(_effective_size(log_weights), jnp.where(varied, distinct, count).min())
        nothing = jnp.zeros(len(self._process._labels.compartments))
        update = Update(log_density, self._miss(belief, expected, row, values), nothing, size)
        return belief._replace(log_weights=log_weights, varied=varied), update

    def _miss(self, belief: Cloud, expected: jax.Array, row: Row, values: Values) -> jax.Array:
        if not all(map(has_variance, self._table.targets)):
            return jnp.zeros(())
        weights = jnp.exp(belief.log_weights)
        mean = weights @ expected
        spread = weights * (expected - mean).T @ (expected - mean)
        return Innovation(row, mean, spread, self._table.variance(mean, row, values)).miss

    def _doubts(self, updates: Update) -> list[str]:
        sizes = np.asarray(updates.effective_size)
        few = np.flatnonzero(sizes < FEWEST_PARTICLES)
        if not len(few):
            return []
        other = "" if self._process._is_whole else ", more noise, or the ensemble Kalman filter"
        return [
            f"The particle filter degenerated at {len(few)} time(s), first at {self._when(few[0])}: as few as "
            f"{sizes.min():.1f} of {self._count:,} particles count. Do not rely on its intervals there, and look at "
            f"log_likelihood_error. Use more particles{other}."
        ]

    def _traced(self, values: Values, count: int, stream: int) -> tuple[np.ndarray, int]:
        width = self._process._labels.width
        size = len(self._times) * self._count * (width + 1)
        check_size(size, MOST_VALUES, "values of ancestors", "Name the `outputs`, or use fewer particles.")
        # The first pass is the one that `run` made.
        chances = self._chances(self._seed, stream) if stream else self._chances(self._seed)
        last, status, outputs, parents = self._history(self._pass(values, chances), np.arange(width))
        self._given._check_status(np.asarray(status), self._times)
        drawn = resample(last.log_weights, count, generator(self._seed, "trace", stream).random())
        lineage = trace_back(np.asarray(parents), np.asarray(drawn))
        return np.take_along_axis(np.asarray(outputs), lineage[..., None], axis=1), len(np.unique(lineage[0]))

    @functools.cached_property
    def _history(self) -> Callable[[Pass, np.ndarray], tuple]:
        """The last belief; and at each time the status, and every particle's outputs at some places and parent."""

        def history(given: Pass, places: jax.Array) -> tuple:
            def describe(belief: Cloud, time: jax.Array) -> tuple[jax.Array, jax.Array]:
                return self._process._outputs_of_all(belief.states, time, given.values)[:, places], belief.parents

            last, (updates, status, described) = self._follow(given, describe)
            return last, unless_finite(status, updates.log_density), *described

        return jax.jit(history)

    def _job(self) -> Job | None:
        return self._given._job(self._period)

    def _left_out(self) -> list[str]:
        return self._given._left_out()

    def _one_run(self, values: Mapping[str, Any], period: Period, is_given_data: bool, *seeds: int) -> dict[str, Any]:
        process, values, rng = self._given, self._read(values), generator(seeds[0], "run", *seeds[1:])
        spans = {target.output: process._labels.spans[target.output] for target in self._targets}
        places = np.sort(np.concatenate([each.ravel() for each in spans.values()]))
        if is_given_data:
            history = self._history(self._pass(values, self._chances(*seeds)), places)
            last, status, outputs, parents = jax.tree.map(np.asarray, history)
            lineage = trace_back(parents, rng.choice(len(last.states), 1, p=_normalised(last.log_weights)))
            run, state = outputs[np.arange(len(lineage)), lineage[:, 0]], last.states[lineage[-1], : process._size]
        else:
            state = process._first_of_all(rng.standard_normal((1, process._first_draws)), values)
            first = process._outputs_of_all(state, jnp.asarray(period.start), values)
            run, status = np.asarray(first)[:, places], np.zeros(1)
        if len(run) < len(period.times):
            rest, intervals = self._rest(period, len(run) - 1)
            outputs, *_, later = process._rolled(state, rest.times, intervals, values, draw_keys(rng, len(rest.times)))
            run, status = np.vstack([run, np.asarray(outputs)[1:, 0, places]]), np.append(status, later)
        run = np.where(status.any(), np.nan, run)
        return {name: run[:, np.searchsorted(places, span)] for name, span in spans.items()}

    def _rest_of(self, period: Period, first: int) -> tuple[Period, Interval]:
        """From one of its output times on."""
        ends = period.times if period.dates is None else period.dates
        rest = self._given._period(ends[first], ends[-1])
        return rest, self._given._intervals(rest)

    def _perturbed(self, swarm: chance.Swarm, seed: Any) -> tuple[jax.Array, jax.Array]:
        """A pass of iterated filtering, after Ionides, Nguyen, Atchadé, Stoev and King (2015)."""
        count, times, rows = len(swarm.positions), jnp.asarray(self._times), self._table.rows()
        chances = self._drawn(jax.random.key(seed), count)

        def values_of(positions: jax.Array) -> Values:
            own = jax.vmap(lambda position: self._read(self._own_among(swarm.values_at(position))))(positions)
            return {name: ByRun(each) for name, each in own.items()}

        def one(before: tuple[Cloud, jax.Array], given: tuple[Any, ...]) -> tuple[tuple[Cloud, jax.Array], jax.Array]:
            (cloud, positions), (place, row, keys) = before, given
            is_seen = row.present.any()
            positions += (place > 0) * is_seen * swarm.later_steps * _unit_steps(keys[1], positions.shape)
            values = values_of(positions)

            def advanced() -> tuple[jax.Array, jax.Array]:
                interval = interval_before(place, self._intervals)
                step = self._process._advance_all(cloud.states, interval, values, keys[0])
                return step.state, step.status

            states, status = jax.lax.cond(place > 0, advanced, lambda: (cloud.states, jnp.zeros(count, int)))
            densities = self._weights(cloud._replace(states=states), row, times[place], values)[1]
            # Each observed time takes an equal part of the prior.
            log_priors = jax.vmap(lambda each: swarm.log_prior(swarm.values_at(each)))(positions)
            densities += is_seen * log_priors / self._observed_times
            densities = jnp.where((status == 0) & (densities < jnp.inf), densities, -jnp.inf).clip(min=_IMPOSSIBLE)
            total = logsumexp(densities)
            kept = resample(densities - total, count, keys[0, 0] / 2**32)
            return (cloud._replace(states=states[kept]), positions[kept]), total - np.log(count)

        positions = swarm.positions + swarm.first_steps * jax.random.normal(chances.keys[0, 1], swarm.positions.shape)
        first = self._begin(values_of(positions), chances.first), positions
        (_, positions), terms = jax.lax.scan(one, first, (np.arange(len(times)), rows, chances.keys))
        return positions, terms.sum()


@jax.custom_jvp
def _without_gradient(values: Values) -> Values:
    return values


@_without_gradient.defjvp
def _refuse_gradient(*arguments: Any) -> NoReturn:
    raise TypeError("The likelihood of whole people has no gradient. Give the filter to calibrate or maximise.")


def trace_back(parents: np.ndarray, last: np.ndarray) -> np.ndarray:
    """For each time, the rows from which those `last` ones descend."""
    lineage = [last]
    for own in parents[:0:-1]:
        lineage.append(own[lineage[-1]])
    return np.array(lineage[::-1])


def _unit_steps(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform, with a variance of 1. Normal ones would take as long as the model does."""
    count = math.prod(shape)
    words = jax.random.bits(key, (-(-count // 8),), jnp.uint64)
    return (jax.lax.bitcast_convert_type(words, jnp.uint8).ravel()[:count].reshape(shape) - 127.5) * 12**0.5 / 256


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.nan_to_num(np.exp(log_weights), nan=1.0)
    return weights / weights.sum()


def _effective_size(log_weights: jax.Array) -> jax.Array:
    return 1 / jnp.exp(2 * log_weights).sum()
