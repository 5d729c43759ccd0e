"""What a filter asks of the thing that it follows: functions of standard normal draws."""

import functools
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.calendar import TimeLike
from compartmental._base.checks import check_count
from compartmental._base.errors import SolveError
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._base.period import Period
from compartmental._inference.chance import Filterable
from compartmental._run.job import Job
from compartmental._run.parameters import Declared, read_parameters
from compartmental._run.status import Status
from compartmental.filters._estimate import Estimate, Summary
from compartmental.filters._labels import Labels

Values = dict[str, Any]
Interval = Any  # arrays that describe the way from one output time to the next

_FAILURES = {
    Status.BAD_INPUT: "a rate, share or spread is negative or undefined. Check the parameters, and how far they drift",
    Status.TOO_FAST: "a rate is too fast for the step. Give the model a solver with a shorter one, or less noise",
    Status.NOT_FINITE: "the state, an output or the likelihood is not finite",
    Status.NEGATIVE: "a rate that depends on the state is negative",
    Status.INACCURATE: "a run had too many people or events to count, or a rate had too narrow a peak",
}


class Step(NamedTuple):
    """A state, the people that clipping added to each compartment on the way to it, and a `Status`."""

    state: jax.Array
    clipped: jax.Array
    status: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByRun:
    """Among `Values`, a parameter with a value for each run."""

    values: jax.Array


def for_each(function: Callable[..., Any], *rows: Array, values: Values) -> Any:
    """A function of a row of each array, and then of that run's values."""
    own = {name: each.values for name, each in values.items() if isinstance(each, ByRun)}
    return jax.vmap(lambda own, *row: function(*row, values | own))(own, *rows)


class Process(Filterable):
    """A state that moves at random from one output time to the next."""

    _labels: Labels
    _start: TimeLike
    _every: float
    # The length of the state, and how many draws make the first one.
    _size: int
    _first_draws: int
    _declared: Declared
    _is_whole = False  # whether it moves whole people
    _last: tuple[Hashable, Any] | None = None

    def simulate(
        self, parameters: Mapping[str, Any] | None = None, *, end: TimeLike, draws: int = 200, seed: int = 0
    ) -> Estimate:
        """Independent noisy runs, before any observation."""
        values, period = read_parameters(self._declared, parameters), self._period(self._start, end)
        self._check_draws(draws, period)
        self._check_values(values, period)
        rng = generator(seed, "simulate")
        states = self._first_of_all(rng.standard_normal((draws, self._first_draws)), values)
        return self._roll(states, period, values, rng)

    def _shared(self, key: Hashable, own: Any) -> Any:
        """What was last given with an equal key, or else one's `own`, which is then kept."""
        if self._last is None or self._last[0] != key:
            self._last = key, own
        return self._last[1]

    def _job(self, period: Period) -> Job | None:
        """The same run without noise, if it is a model's."""
        return None

    def _left_out(self) -> list[str]:
        """What that run lacks, in words."""
        return []

    def _only_at_start(self) -> set[str]:
        """The parameters that act only on the first state."""
        return set()

    def _is_continuous(self) -> np.ndarray:
        """The entries of the state in which two runs are alike only if one is a copy of the other."""
        return np.ones(self._size, dtype=bool)

    def _first(self, draws: jax.Array, values: Values) -> jax.Array:
        raise NotImplementedError

    def _intervals(self, period: Period) -> Interval:
        """All of them, along a leading axis."""
        raise NotImplementedError

    def _fed(self, intervals: Interval, values: Values) -> Any:
        """What can be worked out for all intervals before a pass, or None."""
        return None

    def _with_fed(self, intervals: Interval, fed: Any) -> Interval:
        return intervals

    def _draws_in(self, interval: Interval) -> int:
        raise NotImplementedError

    def _advance(self, state: jax.Array, draws: jax.Array, interval: Interval, values: Values, linear: bool) -> Step:
        """With `linear`, the caller wants derivatives at draws of 0."""
        raise NotImplementedError

    def _outputs(self, state: jax.Array, time: jax.Array, values: Values) -> jax.Array:
        """All of them in one vector, as the labels lay out."""
        raise NotImplementedError

    def _check_outputs(self, names: Collection[str]) -> None:
        """Raise if an output exists, but cannot be followed."""

    def _check_values(self, values: Values, period: Period) -> None:
        """Raise on plain numbers that cannot be used, and warn of doubtful ones."""

    def _watched(self, values: Values, period: Period) -> Values:
        """The same values, made to warn of a gradient that is not exact."""
        return values

    def _repair(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The nearest state that makes sense, and what that added to each compartment."""
        return state, jnp.zeros(0)

    def _may_shift(self) -> np.ndarray:
        """The entries of the state that a Kalman update may change."""
        return np.ones(self._size, dtype=bool)

    def _adds_up(self, name: str) -> bool:
        """Whether an output counts what happened in the interval before."""
        return False

    def _people(self, state: jax.Array) -> jax.Array:
        """How many are in each compartment."""
        return jnp.zeros(0)

    @functools.cached_property
    def _first_of_all(self) -> Callable[[Array, Values], jax.Array]:
        return jax.jit(lambda draws, values: for_each(self._first, draws, values=values))

    def _advance_all(self, states: jax.Array, interval: Interval, values: Values, key: jax.Array) -> Step:
        def advance(state: jax.Array, draws: jax.Array, own: Values) -> Step:
            return self._advance(state, draws, interval, own, False)

        return for_each(advance, states, jax.random.normal(key, (len(states), self._draws_in(interval))), values=values)

    def _outputs_of_all(self, states: jax.Array, time: jax.Array, values: Values) -> jax.Array:
        return for_each(lambda state, own: self._outputs(state, time, own), states, values=values)

    def _period(self, start: TimeLike, end: TimeLike) -> Period:
        return Period.of(self._labels.calendar, start, end, self._every)

    def _check_draws(self, draws: int, period: Period) -> None:
        check_count("draws", draws, 1)
        values = draws * len(period.times) * self._labels.width
        check_size(values, MOST_VALUES, "saved values", "Name the `outputs`, or take fewer draws.")

    def _check_status(self, status: np.ndarray, times: np.ndarray) -> None:
        if status.any():
            first = np.flatnonzero(status)[0]
            raise SolveError(f"by {self._labels.calendar.describe(times[first])}, {_FAILURES[Status(status[first])]}.")

    def _roll(self, states: jax.Array, period: Period, values: Values, rng: np.random.Generator) -> Estimate:
        times = period.times
        rolled = self._rolled(states, times, self._intervals(period), values, draw_keys(rng, len(times)))
        outputs, people, clipped, status = jax.tree.map(np.asarray, rolled)
        self._check_status(status, times)
        summary = Summary(outputs.mean(axis=1), outputs.std(axis=1), outputs, people)
        return Estimate(self._labels, times, summary, clipped)

    @functools.cached_property
    def _rolled(self) -> Callable[..., tuple]:
        return jax.jit(self._scan)

    def _scan(self, states: jax.Array, times: jax.Array, intervals: Interval, values: Values, keys: jax.Array) -> tuple:
        nothing = jnp.zeros((len(states), len(self._labels.compartments)))

        def one(states: jax.Array, position: jax.Array) -> tuple[jax.Array, tuple]:
            step = jax.lax.cond(
                position > 0,
                lambda: self._advance_all(states, interval_before(position, intervals), values, keys[position]),
                lambda: Step(states, nothing, jnp.zeros(len(states), int)),
            )
            outputs = self._outputs_of_all(step.state, times[position], values)
            status = unless_finite(step.status.max(), step.state)
            return step.state, (outputs, self._people(step.state.mean(axis=0)), step.clipped.mean(axis=0), status)

        return jax.lax.scan(one, states, jnp.arange(len(times)))[1]


def interval_before(position: jax.Array, intervals: Interval) -> Interval:
    return jax.tree.map(lambda each: jnp.asarray(each)[position - 1], intervals)


def unless_finite(status: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.where((status == 0) & ~jnp.isfinite(values).all(), int(Status.NOT_FINITE), status)


def generator(seed: int, purpose: str, *stream: int) -> np.random.Generator:
    """Each purpose has its own stream, so that a filter never replays the draws of the data simulated for it."""
    check_count("seed", seed, 0)
    return np.random.default_rng([seed, *purpose.encode(), *stream])


def normals(rng: np.random.Generator, *shape: int) -> jax.Array:
    """Fixed draws for a compiled function. Without the barrier, XLA works out what follows from them, very slowly."""
    return jax.lax.optimization_barrier(jnp.asarray(rng.standard_normal(shape)))


def draw_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """JAX's keys, made here because each split in a compiled function adds much to compiling it."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)
