"""Steps in JAX that deal with events at their start, and end where a comparison leaves its latch.

The length of each step is found without gradients, and then the step is taken with them.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from compartmental._base.arrays import Array
from compartmental._compile.inputs import Feed, Feeder
from compartmental._compile.step import Staged, Switching
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._declare.schedules import Due
from compartmental._engines import control
from compartmental._engines.control import Control, Settings, Stretches
from compartmental._engines.methods import Change, Method, Taken
from compartmental._engines.trajectory import VANISHED, Health
from compartmental._engines.vectorised import Vectorised

_CHECKPOINTS = 24
_ONE_LEVEL = 32  # of a bounded loop, which compiles its body again for each level

_Margins = Callable[[Array, Array], Array]  # of a time and a state
_Runner = Callable[[Vectorised, Array, Array], dict[str, Array]]


class Walk(NamedTuple):
    """How far a run has got. The state ends in the counters."""

    time: Array
    state: Array
    stretch: Array
    enters: Array  # whether the occasion at the start of the stretch is still to be dealt with
    next_length: Array
    chatters: Array
    health: Health
    steps: Array
    arrived: Array = np.True_


class Course(NamedTuple):
    """What holds through a run. `extra` are the registers that a program reads after the state."""

    parameters: Mapping[str, Array]
    stretches: Stretches
    settings: Settings
    extra: Array = np.zeros(0)


class _Search(NamedTuple):
    """For the end of a step. Once a trial has crossed a margin, the switch lies between `low` and `high`."""

    trial: Array
    low: Array
    high: Array
    at_low: Array
    at_high: Array
    weights: Array  # the Illinois method halves the margins at an end that stays
    was_past: Array
    turns: Array
    next_length: Array
    is_done: Array


class Walker:
    def __init__(self, system: System, step: Staged, switching: Switching, method: Method, limits: Control) -> None:
        self._system, self._inputs, self._switching = system, step.inputs, switching
        self._memory, self._method, self._control = system.memory, method, limits
        self._step, self._jump, self._margins, self._settle = map(Vectorised, (step.program, *switching.programs))

    def begin(self, state: Array, time: Array, course: Course, settled: bool = True) -> Walk:
        """Whatever is due at that time is still to come."""
        stretch = jnp.sum(course.stretches.edges[1:-1] < time)
        health, length = Health(*jnp.zeros(3)), jnp.asarray(course.settings.first_step, float)
        walk = Walk(jnp.asarray(time, float), jnp.asarray(state), stretch, np.False_, length, np.False_, health, 0)
        return walk._replace(state=self._settled(walk.state, walk, course)) if settled else walk

    def until(self, walk: Walk, goal: Array, course: Course) -> Walk:
        """A fixed step is one call. If it has not `arrived`, it ran out of steps."""
        most = len(course.stretches.edges) + self._switching.most_in_a_step + 2
        options: dict[str, Any] = {"kind": "bounded", "max_steps": most, "base": min(most, _ONE_LEVEL)}
        if self._control.adapts:
            most += self._control.most_steps
            options = {"kind": "checkpointed", "max_steps": most, "checkpoints": _CHECKPOINTS}

        def goes_on(both: tuple[Walk, Array]) -> Array:
            return ~both[0].arrived & (both[0].steps < most + self._control.most_steps)

        def one(both: tuple[Walk, Array]) -> tuple[Walk, Array]:
            walk, has_switched = self._one_step(both[0], goal, course)
            switches = both[1] + has_switched
            is_endless = (switches > self._switching.most_in_a_step) & (not self._control.adapts)
            return walk._replace(chatters=walk.chatters | is_endless), switches

        first = jax.tree.map(jnp.asarray, (walk._replace(arrived=False), 0))
        return eqxi.while_loop(goes_on, one, first, **options)[0]

    def _runner(self, walk: Walk, course: Course) -> _Runner:
        """What runs a program in the walk's stretch, at a time that is kept inside that."""
        (edges, owners), stretch = map(jnp.asarray, course.stretches), walk.stretch
        start, end = stop_gradient((edges[stretch], edges[stretch + 1]))
        inside = jnp.minimum(course.settings.inside, (end - start) / 2)
        earliest, latest, due = start + inside, end - inside, self._control.occasions.flags(owners[stretch].reshape(1))

        def feed_at(time: Array) -> Feed:
            time += stop_gradient(jnp.clip(time, earliest, latest) - time)
            moments = Moments(time.reshape(1), known=due, step=self._control.fixed_step)
            return Feeder(self._inputs, moments)(course.parameters).at(0)

        steady = feed_at(walk.time) if all(isinstance(each, Due) for each in self._inputs.of_time) else None

        def run(program: Vectorised, time: Array, state: Array) -> dict[str, Array]:
            registers = jnp.concatenate([state[: self._system.size], course.extra]) if len(course.extra) else state
            return jax.tree.map(jnp.asarray, program(registers, feed_at(time) if steady is None else steady))

        return run

    def _settled(self, state: Array, walk: Walk, course: Course) -> Array:
        """What the rules set anew has no past, and so no gradient."""
        if not self._memory.size:
            return state
        rows, (fixed, walk, course) = slice(self._memory.first, self._system.size), stop_gradient((state, walk, course))
        run = self._runner(walk, course)

        def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            before, _, turns = carry
            after = before.at[rows].set(run(self._settle, walk.time, before)["after"])
            return after, (after[rows] != before[rows]).any(), turns + 1

        most = self._switching.most_turns
        settled, *_ = jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < most), turn, (fixed, True, 0))
        return state.at[rows].set(jnp.where(settled[rows] != fixed[rows], settled[rows], state[rows]))

    def _after_occasion(self, walk: Walk, course: Course) -> tuple[Array, Array]:
        """The state, and the least amount in any event."""
        if not self._system.schedules:
            return walk.state, 0.0
        jumped, size = self._runner(walk, course)(self._jump, walk.time, walk.state), self._system.size
        after, least = jumped["after"].at[size:].add(walk.state[size:]), stop_gradient(jumped["sign"]).min(initial=0.0)
        return jnp.where(walk.enters, after, walk.state), jnp.where(walk.enters, least, 0.0)

    def _one_step(self, walk: Walk, goal: Array, course: Course) -> tuple[Walk, Array]:
        size, people, edges = self._system.size, self._memory.first, jnp.asarray(course.stretches.edges)
        state, in_event = self._after_occasion(walk, course)
        state = self._settled(state, walk, course)

        # A stop at the goal is left for the next call, so that the output there does not move with it.
        may_land = edges[walk.stretch + 1] < goal
        latest = jnp.where(may_land, edges[walk.stretch + 1], goal)
        found = self._search(*stop_gradient((state, latest, walk, course)))
        is_whole = found.trial >= latest
        switches = (found.at_high < 0).any() & ~walk.chatters
        end = jnp.where(is_whole & ~switches, latest, found.trial)
        change, margins = self._functions(walk, course)
        taken = self._method(change, walk.time, end, state, course.settings)
        reached, first = taken.state, jnp.argmax(jnp.append(found.at_high, 0.0) < 0)
        if self._memory.latch_count:
            end, reached = jax.lax.cond(
                eqxi.unvmap_any(switches),
                lambda: self._moving_with(change, margins, first, switches, end, reached, taken.first_slope),
                lambda: (end, reached),
            )
            held = switches & (found.at_high < 0) & (np.arange(self._memory.latch_count) != first)
            reached = reached.at[size - len(held) : size].set(1.0 * held)

        length, fewest = stop_gradient((end - walk.time, reached[:people].min()))
        # A compartment that dips below 0 within the tolerance takes the amounts that follow it along.
        least = jnp.fmin(in_event, jnp.where(self._control.adapts & (fewest < 0), 0.0, taken.least_amount))
        health = Health(
            jnp.fmax(walk.health.fastest_exit, length * taken.fastest_exit),
            jnp.fmin(walk.health.least_amount, least),
            jnp.fmin(walk.health.least_people, fewest),
        )
        lands, arrived = (is_whole & ~switches & each for each in (may_land, ~may_land))
        arrived, steps = arrived | ~jnp.isfinite(reached).all(), walk.steps + 1
        walk = Walk(end, reached, walk.stretch + lands, lands, found.next_length, walk.chatters, health, steps, arrived)
        return walk, switches

    def _functions(self, walk: Walk, course: Course) -> tuple[Change, _Margins]:
        run = self._runner(walk, course)
        return functools.partial(run, self._step), lambda time, state: run(self._margins, time, state)["margins"]

    def _moving_with(
        self, change: Change, margins: _Margins, first: Array, switches: Array, time: Array, state: Array, slope: Array
    ) -> tuple[Array, Array]:
        """The same time and state, whose derivatives are those of the moment at which that margin is 0."""

        def later(delay: Array) -> Array:
            if self._method.is_eulers:
                return state + delay * slope
            midway = state + delay / 2 * change(time, state)["change"]
            return state + delay * change(time + delay / 2, midway)["change"]

        def margin(delay: Array) -> Array:
            return jnp.where(switches, margins(time + delay, later(delay))[first], -delay)

        def divided(linear: Callable[[Array], Array], miss: Array) -> Array:
            pace = linear(jnp.ones(()))
            return miss * jnp.where(pace < 0, 1 / jnp.where(pace < 0, pace, -1.0), 0.0)

        delay = jax.lax.custom_root(margin, jnp.zeros(()), lambda function, guess: guess, divided)
        return time + delay, later(delay)

    def _search(self, state: Array, latest: Array, walk: Walk, course: Course) -> _Search:
        """The longest step that is accurate, and that ends just past the first switch in it."""
        (change, margins), settings, start = self._functions(walk, course), course.settings, walk.time
        at_start = margins(start, state)
        trial = jnp.minimum(start + walk.next_length, latest) if self._control.adapts else latest
        clear = jnp.ones_like(at_start)
        search = _Search(trial, start, np.inf, at_start, clear, np.ones(2), True, 0, walk.next_length, False)
        search = jax.tree.map(jnp.asarray, search)
        if not self._control.adapts and not self._memory.latch_count:
            return search

        def turn(search: _Search) -> _Search:
            taken = self._method(change, start, search.trial, state, settings)
            found = margins(search.trial, taken.state)
            is_open = search.high == np.inf
            is_rough, next_length = np.False_, search.next_length
            if self._control.adapts:
                is_rough, wanted = self._judged(state, taken, search, at_start, found, latest, settings)
                is_rough, next_length = is_open & is_rough, jnp.where(is_open, wanted, next_length)
            closer = _closer(search, found, (at_start < 0).any(), trial - start, settings)
            is_clear = is_open & (~(found < 0).any() | walk.chatters)
            unbracketed = search._replace(
                trial=jnp.where(is_rough, start + next_length, search.trial), is_done=~is_rough
            )
            chosen = jax.tree.map(lambda a, b: jnp.where(is_rough | is_clear, a, b), unbracketed, closer)
            return chosen._replace(next_length=next_length)

        return jax.lax.while_loop(lambda search: ~search.is_done, turn, search)

    def _judged(
        self,
        state: Array,
        taken: Taken,
        search: _Search,
        at_start: Array,
        found: Array,
        latest: Array,
        settings: Settings,
    ) -> tuple[Array, Array]:
        """Whether a step must be taken again, and how long the next should be."""
        length, before = search.trial - search.low, jnp.abs(state)
        spreads = np.isin(np.arange(len(state)), self._system.spreaders)
        is_followed = spreads & (before > VANISHED) & (length > settings.shortest_relative_step)
        allowed = jnp.where(is_followed, 0.0, settings.atol) + settings.rtol * jnp.maximum(before, jnp.abs(taken.state))
        error = jnp.nan_to_num(jnp.abs(taken.error) / allowed + 0 * taken.state, nan=np.inf).max()
        is_rough = (error > 1) & (length > 2 * settings.shortest_step)
        change = jnp.clip(
            control.SAFETY * error ** (-1 / self._method.order), control.LEAST_CHANGE, control.MOST_CHANGE
        )
        least = jnp.where(~is_rough & (search.trial >= latest), search.next_length, settings.shortest_step)
        lasts = jnp.where(~is_rough & (found < at_start) & (found > 0), length * found / (at_start - found), np.inf)
        clear = jnp.maximum(
            control.APPROACH * lasts.min(initial=np.inf), control.LEAST_APPROACH * settings.longest_step
        )
        return is_rough, jnp.minimum(jnp.maximum(length * change, least), jnp.minimum(clear, settings.longest_step))


def _closer(search: _Search, found: Array, was_held: Array, length: Array, settings: Settings) -> _Search:
    """With the margins that were found at the trial, and the next trial."""
    is_past, tolerance = (found < 0).any(), settings.shortest_step + control.LOCATED_TO * length
    low, at_low = (jnp.where(is_past, *each) for each in ((search.low, search.trial), (search.at_low, found)))
    high, at_high = (jnp.where(is_past, *each) for each in ((search.trial, search.high), (found, search.at_high)))
    stays = jnp.stack([is_past & search.was_past & (search.turns > 0), ~is_past & ~search.was_past])
    weights = jnp.where(stays, search.weights / 2, 1.0)
    beyond = (high - low) * (1 - _way_to_first(at_low, at_high))
    is_done = (is_past & (beyond <= tolerance)) | (search.turns > control.MOST_TURNS)
    way = jnp.where(
        search.turns < control.TURNS_BY_SECANT, _way_to_first(weights[0] * at_low, weights[1] * at_high), 0.5
    )
    aim = jnp.where(was_held, low, jnp.minimum(low + way * (high - low) + tolerance / 2, high))
    trial = jnp.where(is_done | (search.turns >= control.MOST_TURNS), high, aim)
    return _Search(trial, low, high, at_low, at_high, weights, is_past, search.turns + 1, search.next_length, is_done)


def _way_to_first(at_low: Array, at_high: Array) -> Array:
    """By straight lines: the share of the way from the low end to the high at which a margin is first 0."""
    above = jnp.maximum(at_low, 0.0)
    return jnp.where(at_high < 0, jnp.nan_to_num(above / (above - at_high)), 1.0).min(initial=1.0)
