"""The stable steady state of a model's starting rates.

Newton's method finds it, from a start at which nearly everybody is infected. A slight pull back to that start keeps
whatever the flows conserve, and moves any unstable disease-free state to below 0, where no step may go. If that fails,
implicit steps of growing length take over (pseudo-transient continuation: Kelley and Keyes 1998). Further steps remove
the pull, and the last give the gradient, by the implicit function theorem.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from compartmental._base.arrays import Array, Values, namespace
from compartmental._base.compiling import compiled
from compartmental._base.errors import SolveError
from compartmental._base.limits import check_size
from compartmental._compile.inputs import Feeder
from compartmental._compile.layout import NONE
from compartmental._compile.lower import flow_program
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._declare.flows import Infection
from compartmental._engines.implicit import Implicit, Solve
from compartmental._engines.vectorised import Vectorised

_Change = Callable[[Array], Array]

_MOST_COMPARTMENTS = 3_000
_SEEDED = 0.99  # the share of those at risk who are infected where the search starts
_LEAST_KEPT = 0.01  # of a compartment, in one of Newton's steps
# Lengths of time, in units of that of the fastest rate.
_FIRST_STEP, _PULL, _NEWTONS_STEP, _TRIAL = 1.0, 1e7, 1e8, 100.0
_GROWTH, _MOST_BY_NEWTON, _MOST_STEPS, _MOST_SQUARINGS = 5.0, 30, 400, 26
_ROUGHLY, _CLOSELY = 1e-2, 1e-4  # relative changes; the steps for the gradient come after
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


def initial_state(
    system: System, time: float, parameters: Values, must_exist: bool = False, seeks_cycles: bool = True
) -> Array:
    """The declared one, or the equilibrium. Where there is none it is NaN, unless it `must_exist`.

    Showing that no cycle grows around it costs far more than finding it, so a likelihood leaves that to a later check.
    """
    declared = system.start(parameters)
    if not system.graph.layout.declaration.starts_at_equilibrium:
        return declared
    equilibrium = _equilibrium_of(system, time)
    if namespace(*parameters.values()) is jnp:
        return equilibrium.traced(declared, dict(parameters), seeks_cycles)[0]
    with jax.core.eval_context():
        state, found = map(np.asarray, equilibrium.of_numbers(declared, dict(parameters)))
    if must_exist and found:
        raise SolveError(f"there is no stable equilibrium to start from: {_REASONS[Found(int(found))]}.")
    return state


class _Search(NamedTuple):
    people: Array
    anchor: Array  # to which it is pulled: the start, and then where that led
    step: Array  # infinite for Newton's method
    is_rough: Array
    steps: Array
    has_settled: Array


class _Equilibrium:
    def __init__(self, system: System, time: float) -> None:
        layout = system.graph.layout
        self._size, self._memory = layout.size, np.zeros(system.memory.size)
        check_size(layout.size, _MOST_COMPARTMENTS, "compartments for an equilibrium", "Use a burn-in, and `after`.")
        flows, source, destination = flow_program(system)
        self._implicit, self._flows = Implicit(system), Vectorised(flows.program)
        self._feeders = [Feeder(each.inputs, Moments(np.array([time]))) for each in (system.step, flows)]
        edges = system.graph.edges
        infects = np.repeat([isinstance(e.flow, Infection) for e in edges], [e.stages * len(e.source) for e in edges])
        self._infections = np.flatnonzero(infects)
        self._at_risk, self._entered = source[self._infections], destination[self._infections]
        self._carries = np.isin(np.arange(layout.size), np.union1d(self._entered, system.infectious))
        self._moves = ~_only_counts(system, source, destination)
        self.of_numbers, self.traced = compiled(self._find), jax.jit(self._find, static_argnums=2)

    def _find(self, declared: Array, parameters: Values, seeks_cycles: bool = True) -> tuple[Array, Array]:
        live_feed, flow_feed = (feeder(parameters).at(0) for feeder in self._feeders)
        declared, implicit = jnp.asarray(declared[: self._size]), self._implicit
        fixed, feed, flow_feed = stop_gradient((declared, live_feed, flow_feed))
        change = functools.partial(implicit.change, feed=feed)
        used = self._in_use(change, fixed)
        anywhere = jnp.where(used, self._typical(fixed), fixed)
        elsewhere = implicit.results(anywhere, feed)
        pace = jnp.max(jnp.asarray(elsewhere["exit"]), initial=0.0)
        pace = jnp.where(pace > 0, pace, 1.0)
        infections = self._flows(jnp.concatenate([anywhere, self._memory]), flow_feed)["flows"][self._infections]
        search = _settled(
            change, lambda x, shift: implicit.solver(x, feed, used, shift), self._seeded(fixed, infections), pace
        )
        population = (search.people * used).sum()
        steady = jnp.where(search.people > _NEGLIGIBLE * population, search.people, 0.0)

        shift = pace / _NEWTONS_STEP
        solve = implicit.solver(steady, feed, used, shift)
        people = _thrice(lambda people: people + solve(implicit.change(people, live_feed)), steady + (declared - fixed))
        people = jnp.where(self._moves, jnp.where(steady > 0, jnp.maximum(people, 0.0), 0.0), declared)
        # What a disturbance leaves for good must be a total that no flow changes.
        lasting = _thrice(lambda move: shift * solve(move), jnp.asarray(elsewhere["change"][: self._size]) / pace)
        verdicts = {
            Found.EMPTY: population <= 1e-9 * (fixed * used).sum(),
            Found.NONE: ~search.has_settled | (jnp.where(self._moves & ~used, change(steady), 0.0) != 0).any(),
            Found.MANY: ~(jnp.abs(lasting).max() <= 1e-5 * anywhere.max()),
            Found.UNSTABLE: seeks_cycles and ~_comes_to_rest(implicit.dense(steady, feed, used) / pace),
        }
        found = jnp.select(list(map(jnp.asarray, verdicts.values())), list(map(int, verdicts)), int(Found.STEADY))
        return jnp.concatenate([jnp.where(found == Found.STEADY, people, np.nan), self._memory]), found

    def _typical(self, declared: Array) -> Array:
        """Unlike numbers, at which no flows cancel by chance."""
        population = jnp.maximum((declared * self._moves).sum(), 1.0)
        return population / self._size * np.random.default_rng(0).uniform(0.5, 1.5, self._size)

    def _in_use(self, change: _Change, declared: Array) -> Array:
        """Where people can get to. A strain that nobody starts with stays away, unless nobody starts with any."""
        is_unseeded = ~((declared > 0) & self._carries).any()

        def spread(both: tuple[Array, Array]) -> tuple[Array, Array]:
            used = both[0] | (self._moves & (change(jnp.where(both[0], self._typical(declared), declared)) > 0))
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


def _thrice(function: _Change, first: Array) -> Array:
    return jax.lax.scan(lambda value, _: (function(value), None), first, length=3)[0]


def _settled(change: _Change, solver: Callable[[Array, Array], Solve], start: Array, pace: Array) -> _Search:
    def one(search: _Search) -> _Search:
        people, anchor, step, is_rough, steps, _ = search
        pull, least = pace / _PULL, _NEGLIGIBLE * jnp.maximum(people.sum(), start.sum())
        move = solver(people, pace / step + pull)(change(people) + pull * (anchor - people))
        is_newtons = step == np.inf
        is_taken = jnp.isfinite(move).all() & (is_newtons | (people + move > -least).all())
        is_small = (jnp.abs(move) <= jnp.where(is_rough, _ROUGHLY, _CLOSELY) * people + least).all()
        is_still = is_taken & (step >= _PULL) & is_small
        people = jnp.where(is_taken, jnp.maximum(people + move, is_newtons * _LEAST_KEPT * people), people)
        step = jnp.where(is_still, np.inf, jnp.where(is_taken, step * _GROWTH, step / (1.3 * _GROWTH)))
        # It has settled once the pull holds nothing away from where it would be.
        has_settled = is_still & ~is_rough & (jnp.abs(people - anchor) <= _ROUGHLY * people + least).all()
        starts_again = is_rough & ~is_still & (steps == _MOST_BY_NEWTON)
        people, step = jnp.where(starts_again, start, people), jnp.where(starts_again, _FIRST_STEP, step)
        return _Search(people, jnp.where(is_still, people, anchor), step, is_rough & ~is_still, steps + 1, has_settled)

    first = jax.tree.map(jnp.asarray, _Search(start, start, np.inf, True, 0, False))
    return jax.lax.while_loop(lambda search: ~search.has_settled & (search.steps < _MOST_STEPS), one, first)


def _comes_to_rest(slopes: Array) -> Array:
    """Whether every small disturbance does.

    The trapezoid rule grows just where the equations do, and squaring its step takes far less work than eigenvalues.
    """
    same = np.eye(len(slopes))

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        later = carry[0] @ carry[0]
        return later, jnp.abs(later - carry[0]).max(), carry[2] + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > 1e-7) & (carry[2] < _MOST_SQUARINGS)

    first = 2 * jnp.linalg.inv(same - _TRIAL * slopes) - same
    return jax.lax.while_loop(goes_on, square, (first, 1.0, 0))[1] <= 1e-5
