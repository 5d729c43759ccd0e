"""Leaps, for a model that the native engine cannot run. The rates come from JAX, and the random numbers from NumPy."""

import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from compartmental._base.limits import MOST_STEPS, check_size
from compartmental._compile.layout import NONE
from compartmental._stochastic.choices import Choices, Ledger
from compartmental._stochastic.moves import (
    MOST_PEOPLE,
    Batch,
    Moment,
    Moves,
    Progress,
    switches,
    too_many_people,
    whole,
)
from compartmental._stochastic.solvers import EulerMultinomial, TauLeap

# The share of a typical stay past which a step is too long to trust.
_COARSE = 0.1


class _Leaps:
    def __init__(self, moves: Moves) -> None:
        self._moves = moves
        self.exits, self._births = Choices(moves.source, moves.size), Choices(moves.group, moves.groups)
        self._arrivals = (moves.source == NONE) & (moves.group == NONE)
        self._ledger = Ledger(moves)
        self._at: Callable[..., Moment] = jax.jit(jax.vmap(moves.at))

    def midway(
        self,
        parameters: Mapping[str, np.ndarray],
        start: np.ndarray,
        end: np.ndarray,
        people: np.ndarray,
        memory: np.ndarray,
    ) -> tuple[Moment, np.ndarray]:
        """What holds in the middle of a step, and the memory once the rules that would switch by then have."""
        moves, middle, half = self._moves, (start + end) / 2, (end - start)[:, None] / 2
        for _ in range(2 * len(moves.system.memory.rules) + 1):
            now = Moment(*map(np.asarray, self._at(parameters, middle, people, moves.later(memory, half))))
            if not (firing := switches(now.memory, moves.later(memory, half)) & (half > 0)).any():
                break
            memory = np.where(firing, now.memory, memory)
        if (wrong := ~((now.rates >= 0) & (now.rates < np.inf))).any():
            draw, arc = np.argwhere(wrong)[0]
            raise moves.bad_rate(arc, now.rates[draw, arc], middle[draw])
        return now, memory

    def leap(
        self, people: np.ndarray, now: Moment, length: np.ndarray, is_linear: bool, random: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """The people afterwards, what counters and memory gain, and each arc's movers with their step x rate."""
        moved = np.zeros(now.rates.shape)
        if now.sds.size:
            variance = now.sds**2 / np.where(length > 0, length, np.inf)
            factors = np.where(variance > 0, random.gamma(1 / variance.clip(min=1e-300), variance), 1.0)
            now = now._replace(
                rates=now.rates * np.pad(factors, [(0, 0), (0, 1)], constant_values=1)[:, self._moves.noise]
            )
        hazard = self.exits.totals(now.rates) * length
        leaving = random.binomial(people.astype(np.int64), hazard.clip(max=1) if is_linear else -np.expm1(-hazard))
        self.exits.share_out(leaving, now.rates, moved, random)
        moved[:, self._arrivals] = random.poisson(np.minimum(now.rates[:, self._arrivals] * length, 2 * MOST_PEOPLE))
        if self._moves.groups:
            expected = self._ledger.tallies(moved, now)[2] * self._births.totals(now.rates)
            self._births.share_out(whole(expected, random.random(expected.shape)), now.rates, moved, random)
        pace = np.array([moved.sum(axis=0), (moved * hazard[:, self._moves.source]).sum(axis=0)])
        counted, remembered, _ = self._ledger.tallies(moved, now)
        return people + self._ledger.change(moved), counted, remembered, pace


_leaps = functools.lru_cache(maxsize=8)(_Leaps)


def tau_leap(
    moves: Moves, solver: TauLeap | EulerMultinomial, batch: Batch, times: np.ndarray, random: np.random.Generator
) -> Progress:
    parameters, stops, people = batch.parameters, batch.stops, batch.people
    check_size((times[-1] - times[0]) / solver.step, MOST_STEPS, "steps", "Use a longer step.")
    leaps, count, system = _leaps(moves), len(people), moves.system
    time, memory, paces = np.full(count, times[0]), batch.memory, np.zeros((2, len(moves.source)))
    for until in times[1:]:
        counted = np.zeros((count, system.counters))
        for goals, due in batch.agenda.legs(until):
            while (time < goals).any():
                # Each run keeps its own time, since its parameters may move the stops.
                stop = np.minimum(goals, np.where(stops > time[:, None], stops, np.inf).min(axis=1))
                steps = np.ceil((stop - time) / solver.step - 1e-7).clip(min=1)
                end = np.where(steps == 1, stop, time + (stop - time) / steps)
                now, memory = leaps.midway(parameters, time, end, people, memory)
                people, counts, remembered, pace = leaps.leap(
                    people, now, (end - time)[:, None], isinstance(solver, TauLeap), random
                )
                memory = moves.later(memory, (end - time)[:, None]) + remembered
                time, counted, paces = end, counted + counts, paces + pace
                if people.max() > MOST_PEOPLE:
                    raise too_many_people(system.calendar.describe(time.max()))
            people, memory, counted = batch.agenda.carry_out(goals, due, people, memory, counted)
        yield people, memory, counted
    if isinstance(solver, TauLeap):
        batch.doubts.extend(coarse_flows(moves, solver, *paces))


def coarse_flows(moves: Moves, solver: TauLeap, movers: np.ndarray, hazards: np.ndarray) -> list[str]:
    """Each flow is judged among those who took it, so that a brief campaign is not lost in the rest of the run."""
    layout, leaves = moves.system.graph.layout, moves.source != NONE
    flows, flow = np.unique(moves.flow_names[leaves], return_inverse=True)
    group = flow * len(layout.spans) + layout.kinds[moves.source[leaves]]
    typical = np.bincount(group, hazards[leaves]) / np.bincount(group, movers[leaves]).clip(min=1)
    if typical.max(initial=0) <= _COARSE * (1 + 1e-6):
        return []
    worst, source = divmod(int(typical.argmax()), len(layout.spans))
    return [
        f"{solver} is coarse for '{list(layout.spans)[source]}': for those who leave by flow '{flows[worst]}', a step "
        f"is {typical.max():.0%} of a typical stay, which biases the result. Keep it under 10%, or use Gillespie()."
    ]
