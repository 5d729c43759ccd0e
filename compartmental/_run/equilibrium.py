"""The stable steady state of a model's starting rates.

Implicit steps of growing length lead to it (pseudo-transient continuation: Kelley and Keyes 1998). They keep whatever
the flows conserve. A slight pull back to a start with much infection moves any unstable disease-free state to below 0,
where no step may go. Newton's method then removes the pull, and its last steps give the gradient, by the implicit
function theorem.
"""

import enum
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.linalg import lu_factor, lu_solve

from compartmental._base.arrays import Array, namespace
from compartmental._base.compiling import compiled
from compartmental._base.errors import SolveError
from compartmental._base.limits import check_size
from compartmental._compile.inputs import Feeder
from compartmental._compile.layout import NONE
from compartmental._compile.lower import System, flow_program
from compartmental._declare.expressions import Moments
from compartmental._declare.flows import Infection
from compartmental._engines.vectorised import Vectorised

Values = Mapping[str, Array]
_Change = Callable[[Array], Array]

_MOST_COMPARTMENTS = 3_000
_SEEDED = 0.01  # the share of those at risk who are infected where the search starts
# Lengths of time, in units of that of the fastest rate.
_FIRST_STEP, _PULL, _NEWTONS_STEP, _TRIAL = 10.0, 1e7, 1e8, 100.0
_GROWTH, _MOST_STEPS, _MOST_SQUARINGS = 5.0, 400, 26
_ROUGHLY, _CLOSELY = 1e-2, 1e-5  # relative changes; the steps for the gradient come after
_NEGLIGIBLE = 1e-13  # as a share of the population


class Found(enum.IntEnum):
    STEADY = 0
    NONE = 1
    EMPTY = 2
    UNSTABLE = 3
    MANY = 4


_REASONS = {
    Found.NONE: "some compartment grows or shrinks for ever. Balance births and deaths, as with Birth(replacing=...), "
    "and give the dead a `population` of their own",
    Found.EMPTY: "everybody leaves the model. Balance births and deaths, as with Birth(replacing=...)",
    Found.UNSTABLE: "the model goes round its steady state in lasting cycles. It needs a burn-in from declared numbers",
    Found.MANY: "where the model settles depends on the way there, as it does after one epidemic without births or "
    "waning. Start from declared numbers",
}


def initial_state(system: System, time: float, parameters: Values, must_exist: bool = False) -> Array:
    """The declared one, or the equilibrium. Where there is none it is NaN, unless it `must_exist`."""
    declared = system.start(parameters)
    if not system.graph.layout.declaration.starts_at_equilibrium:
        return declared
    equilibrium = _equilibrium_of(system, time)
    if namespace(*parameters.values()) is jnp:
        return equilibrium.traced(declared, dict(parameters))[0]
    with jax.core.eval_context():
        state, found = map(np.asarray, equilibrium.of_numbers(declared, dict(parameters)))
    if must_exist and found:
        raise SolveError(f"there is no stable equilibrium to start from: {_REASONS[Found(int(found))]}.")
    return state


class _Search(NamedTuple):
    people: Array
    step: Array
    is_pulled: Array
    steps: Array
    has_settled: Array


class _Equilibrium:
    def __init__(self, system: System, time: float) -> None:
        layout = system.graph.layout
        self._size, self._memory = layout.size, np.zeros(system.memory.size)
        check_size(layout.size, _MOST_COMPARTMENTS, "compartments for an equilibrium", "Use a burn-in, and `after`.")
        flows, source, destination = flow_program(system)
        self._step, self._flows = Vectorised(system.step.program), Vectorised(flows.program)
        self._feeders = [Feeder(each.inputs, Moments(np.array([time]))) for each in (system.step, flows)]
        edges = system.graph.edges
        infects = np.repeat([isinstance(e.flow, Infection) for e in edges], [e.stages * len(e.source) for e in edges])
        self._infections = np.flatnonzero(infects)
        self._at_risk, self._entered = source[self._infections], destination[self._infections]
        self._carries = np.isin(np.arange(layout.size), np.union1d(self._entered, system.infectious))
        self._moves = ~_only_counts(system, source, destination)
        self.traced, self.of_numbers = jax.jit(self._find), compiled(self._find)

    def _find(self, declared: Array, parameters: Values) -> tuple[Array, Array]:
        feed, flow_feed = (feeder(parameters).at(0) for feeder in self._feeders)
        declared = declared[: self._size]
        fixed, fixed_feed, flow_feed = stop_gradient((declared, feed, flow_feed))

        def change(people: Array, feed: Array = fixed_feed) -> Array:
            return self._step(jnp.concatenate([people, self._memory]), feed)["change"][: self._size] * self._moves

        used = self._in_use(change, fixed)
        anywhere = jnp.where(used, self._typical(fixed), fixed)
        infections = self._flows(jnp.concatenate([anywhere, self._memory]), flow_feed)["flows"][self._infections]

        def slopes(people: Array) -> Array:
            return jnp.where(used & used[:, None], jax.jacfwd(change)(people), 0.0)

        pace = jnp.abs(jnp.diag(slopes(anywhere))).max()
        pace = jnp.where(pace > 0, pace, 1.0)
        search = _settled(lambda people: change(people) * used, slopes, self._seeded(fixed, infections), pace)
        population = jnp.where(used, search.people, 0.0).sum()
        steady = jnp.where(search.people > _NEGLIGIBLE * population, search.people, 0.0)
        at_rest = slopes(steady)
        is_stable, kept = _in_the_end(at_rest / pace)
        # What a disturbance leaves for good must be a total that no flow changes.
        elsewhere = change(anywhere) * used
        verdicts = {
            Found.EMPTY: (population <= 1e-9 * jnp.where(used, fixed, 0.0).sum()),
            Found.NONE: ~search.has_settled | (jnp.where(used, 0.0, change(steady)) != 0).any(),
            Found.UNSTABLE: ~is_stable,
            Found.MANY: jnp.abs(kept @ elsewhere).max() > 1e-5 * pace * self._typical(fixed).max(),
        }
        found = jnp.select(list(verdicts.values()), list(map(int, verdicts)), int(Found.STEADY))

        factors = lu_factor(np.eye(self._size) * pace / _NEWTONS_STEP - at_rest)
        people = steady + (declared - fixed)
        people, _ = jax.lax.scan(lambda x, _: (x + lu_solve(factors, change(x, feed) * used), None), people, length=3)
        people = jnp.where(self._moves, jnp.where(steady > 0, jnp.maximum(people, 0.0), 0.0), declared)
        return jnp.concatenate([jnp.where(found == Found.STEADY, people, np.nan), self._memory]), found

    def _typical(self, declared: Array) -> Array:
        """Unlike numbers, at which no flows cancel by chance."""
        population = jnp.maximum((declared * self._moves).sum(), 1.0)
        return population / self._size * np.random.default_rng(0).uniform(0.5, 1.5, self._size)

    def _in_use(self, change: _Change, declared: Array) -> Array:
        """Where people can get to. A strain that nobody starts with stays away, unless nobody starts with any."""
        is_unseeded = ~((declared > 0) & self._carries).any()

        def spread(both: tuple[Array, Array]) -> tuple[Array, Array]:
            used = both[0] | (change(jnp.where(both[0], self._typical(declared), declared)) > 0)
            return used, (used != both[0]).any()

        first = ((declared > 0) | (is_unseeded & self._carries)) & self._moves
        return jax.lax.while_loop(lambda both: both[1], spread, (first, True))[0]

    def _seeded(self, declared: Array, infections: Array) -> Array:
        """People move only along infections that can happen, so every conserved total stays as declared."""
        from_each = jnp.zeros(self._size).at[self._at_risk].add(infections)[self._at_risk]
        moved = _SEEDED * declared[self._at_risk] * jnp.where(infections > 0, infections / from_each, 0.0)
        return declared.at[self._at_risk].add(-moved).at[self._entered].add(moved)


_equilibrium_of = functools.lru_cache(maxsize=8)(_Equilibrium)


def _only_counts(system: System, source: np.ndarray, destination: np.ndarray) -> np.ndarray:
    """The compartments of any population such as the dead: people enter it, never leave, and drive no rate."""
    layout = system.graph.layout
    names = [each.population or "" for each in layout.declaration.compartments]
    population = np.append(np.unique(names, return_inverse=True)[1][layout.kinds], NONE)
    left, entered = population[source], population[destination]
    infected = [edges.source for edges in system.graph.edges if isinstance(edges.flow, Infection)]
    taking_part = np.concatenate([left[left != entered], population[np.concatenate([system.spreaders, *infected])]])
    is_own = np.array(names)[layout.kinds] != ""
    return is_own & np.isin(population[:-1], np.setdiff1d(entered[left != entered], taking_part))


def _settled(change: _Change, slopes: _Change, start: Array, pace: Array) -> _Search:
    def one(search: _Search) -> _Search:
        people, pull = search.people, search.is_pulled * pace / _PULL
        system = np.eye(len(people)) * (pace / search.step + pull) - slopes(people)
        move = jnp.linalg.solve(system, change(people) + pull * (start - people))
        least = _NEGLIGIBLE * jnp.maximum(people.sum(), start.sum())
        is_taken = jnp.isfinite(move).all() & ((people + move > -least).all() | ~search.is_pulled)
        tolerance = jnp.where(search.is_pulled, _ROUGHLY, _CLOSELY)
        is_still = is_taken & (search.step >= _PULL) & (jnp.abs(move) <= tolerance * people + least).all()
        growth = jnp.where(jnp.abs(move) <= 0.3 * people + least, _GROWTH**2, _GROWTH).min()
        step = jnp.where(is_taken, jnp.minimum(search.step * growth, _NEWTONS_STEP), search.step / (1.3 * _GROWTH))
        people = jnp.where(is_taken, jnp.maximum(people + move, 0.0), people)
        return _Search(people, step, search.is_pulled & ~is_still, search.steps + 1, is_still & ~search.is_pulled)

    first = jax.tree.map(jnp.asarray, _Search(start, _FIRST_STEP, True, 0, False))
    return jax.lax.while_loop(lambda search: ~search.has_settled & (search.steps < _MOST_STEPS), one, first)


def _in_the_end(slopes: Array) -> tuple[Array, Array]:
    """Whether every small disturbance comes to rest, and the matrix that gives what is then left of it.

    The trapezoid rule grows just where the equations do, and squaring its step takes far less work than eigenvalues.
    """
    same = np.eye(len(slopes))

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        later = carry[0] @ carry[0]
        return later, jnp.abs(later - carry[0]).max(), carry[2] + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > 1e-7) & (carry[2] < _MOST_SQUARINGS)

    first = 2 * jnp.linalg.inv(same - _TRIAL * slopes) - same
    kept, change, _ = jax.lax.while_loop(goes_on, square, (first, 1.0, 0))
    return change <= 1e-5, kept
