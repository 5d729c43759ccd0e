"""Gillespie's direct method, with thinning (Lewis and Shedler) for rates that change between moves."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._compile.layout import NONE
from compartmental._stochastic.moves import Batch, Moment, Moves, Progress, switches, too_many_moves, too_narrow, whole
from compartmental._stochastic.solvers import LOOKS, MARGIN, SHORTEST_LOOK, Gillespie, look_ahead_of

# Control comes back to Python this often, so that a long run can be interrupted.
_STEPS_AT_ONCE = 20_000
_NO_FAULT, _ABOVE_BOUND = -1, -2


class _Run(NamedTuple):
    time: Array
    people: Array
    memory: Array
    counted: Array
    owed: Array  # the replacement births still to be placed, by group
    stop: Array  # the position of the next among the stops
    reach: Array  # how far to look ahead
    steps: Array
    fault: Array  # the arc whose rate is not valid, or one of the codes above
    fault_rate: Array


def gillespie(
    moves: Moves, solver: Gillespie, batch: Batch, times: np.ndarray, random: np.random.Generator
) -> Progress:
    parameters, stops, longest_step, people, memory, agenda, doubts = batch
    count, system = len(people), moves.system
    look_ahead, own_doubts = look_ahead_of(solver, system.calendar.day, longest_step)
    doubts.extend(own_doubts)
    nothing_counted = np.zeros((count, system.counters))
    keys = random.integers(2**32, size=(count, 2), dtype=np.uint32)
    run = _Run(
        time=np.full(count, times[0]),
        people=people,
        memory=memory,
        counted=nothing_counted,
        owed=np.zeros((count, moves.groups)),
        stop=(stops <= times[0]).sum(axis=1),
        reach=np.full(count, look_ahead),
        steps=np.zeros(count, dtype=int),
        fault=np.full(count, _NO_FAULT),
        fault_rate=np.zeros(count),
    )
    for until in times[1:]:
        run = run._replace(counted=nothing_counted)
        for goals, due in agenda.legs(until):
            while (run.time < goals).any():
                run = _Run(*map(np.asarray, _advance(moves)(run, parameters, stops, keys, goals, look_ahead)))
                _check(moves, solver, run)
            people, memory, counted = agenda.carry_out(goals, due, run.people, run.memory, run.counted)
            run = run._replace(people=people, memory=memory, counted=counted)
        yield run.people, run.memory, run.counted


def _check(moves: Moves, solver: Gillespie, run: _Run) -> None:
    describe = moves.system.calendar.describe
    if (faulty := run.fault != _NO_FAULT).any():
        draw = int(faulty.argmax())
        if run.fault[draw] != _ABOVE_BOUND:
            raise moves.bad_rate(run.fault[draw], run.fault_rate[draw], run.time[draw])
        raise too_narrow(solver, describe(run.time[draw]))
    if run.steps.max() > solver.max_events:
        raise too_many_moves(solver, describe(run.time[run.steps.argmax()]))


@functools.lru_cache(maxsize=8)
def _advance(moves: Moves) -> Callable[..., _Run]:
    def advance(
        run: _Run, parameters: Mapping[str, Array], stops: Array, key: Array, until: Array, most: Array
    ) -> _Run:
        last = run.steps + _STEPS_AT_ONCE

        def step(run: _Run) -> _Run:
            own = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), run.steps)
            return _step(moves, run, parameters, stops, until, most, jax.random.uniform(own, (2 + moves.groups,)))

        return jax.lax.while_loop(lambda r: (r.time < until) & (r.fault == _NO_FAULT) & (r.steps < last), step, run)

    return jax.jit(jax.vmap(advance, (0, 0, 0, 0, 0, None)))


def _step(
    moves: Moves, run: _Run, parameters: Mapping[str, Array], stops: Array, until: Array, most: Array, uniform: Array
) -> _Run:
    """Go to the next candidate for an event, or else to the end of the stretch. Some steps take no time."""
    replaces = moves.group != NONE
    at_risk = jnp.where(replaces, 0.0, moves.at_risk(run.people))
    placing = run.owed.sum() > 0
    memory, reach, end, waits = run.memory, run.reach, until, ~placing

    def at(time: Array) -> Moment:
        return moves.at(parameters, time, run.people, moves.later(run.memory, time - run.time))

    if moves.changes_between_moves:
        end = jnp.minimum(jnp.minimum(until, stops[run.stop]), run.time + reach)
        looks = run.time + np.array(LOOKS) * (end - run.time)
        seen = jax.vmap(at)(looks)
        bound = MARGIN * jnp.nan_to_num(seen.rates * at_risk, posinf=0.0).clip(min=0).sum(axis=1).max()
        firing = switches(seen.memory, moves.later(memory, (looks - run.time)[:, None])) & waits
        memory = jnp.where(firing[0], seen.memory[0], memory)
        # Close in on a rule that time alone will switch.
        closing = firing.any() & ~firing[0].any() & (reach > SHORTEST_LOOK * most)
        reach = jnp.where(closing, reach / 2, jnp.minimum(2 * reach, most))
        waits &= ~(firing[0].any() | closing)
    else:
        now = at(run.time)
        bound = (now.rates * at_risk).sum()

    candidate = run.time - jnp.log1p(-uniform[0]) / bound
    arrives = waits & (bound > 0) & (candidate < end)
    time = jnp.where(waits, jnp.where(arrives, candidate, end), run.time)
    if moves.changes_between_moves:
        now = at(jnp.where(arrives | placing, time, looks[-1]))

    owed_to = jnp.append(run.owed, 0.0)[moves.group]
    chances = jnp.append(now.rates * jnp.where(placing, owed_to, at_risk), 0.0)
    cumulative = chances.cumsum()
    level = uniform[1] * jnp.where(placing | (not moves.changes_between_moves), cumulative[-1], bound)
    possible = (cumulative > level) & (chances > 0)
    arc, happens = possible.argmax(), (arrives | placing) & possible.any()
    source, destination, group = (
        jnp.append(each, NONE)[arc] for each in (moves.source, moves.destination, moves.group)
    )
    places = np.arange(moves.size)
    people = run.people + happens * (1.0 * (places == destination) - (places == source))

    entries = jnp.where(happens & (moves.tally_arc == arc), now.weights, 0.0)
    counted, remembered, deaths = moves.parts_of(jnp.zeros(moves.tallies).at[moves.tally_row].add(entries))
    per_death = jnp.zeros(moves.groups).at[moves.group[replaces]].add(now.rates[replaces])
    owed = run.owed - happens * (np.arange(moves.groups) == group) + whole(deaths * per_death, uniform[2:])

    rates = jnp.append(now.rates, 0.0)
    wrong = ~((rates >= 0) & (rates < np.inf))
    above = arrives & (cumulative[-1] > bound) & moves.changes_between_moves
    return _Run(
        time=time,
        people=people,
        memory=moves.later(memory, time - run.time) + remembered,
        counted=run.counted + counted,
        owed=jnp.where(placing & ~happens, 0.0, owed),
        stop=run.stop + (time >= stops[run.stop]),
        reach=reach,
        steps=run.steps + 1,
        fault=jnp.where(wrong.any(), wrong.argmax(), jnp.where(above, _ABOVE_BOUND, _NO_FAULT)),
        fault_rate=rates[wrong.argmax()],
    )
