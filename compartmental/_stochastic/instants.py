"""Events and reviews in whole people.

A share takes each person with that chance. A number takes just so many, or everybody, each as likely as any other.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from compartmental._base.errors import SolveError
from compartmental._compile.layout import NONE
from compartmental._compile.switching import fault_in_event
from compartmental._compile.system import System
from compartmental._stochastic.choices import Choices, Ledger
from compartmental._stochastic.moves import Moment, Moves, whole, whole_people


class Timetable:
    """An `Agenda`, from each run's times and the schedules that are due at them."""

    def __init__(
        self,
        system: System,
        parameters: Mapping[str, np.ndarray],
        by_run: Sequence[tuple[np.ndarray, np.ndarray]],
        random: np.random.Generator,
    ) -> None:
        self._system, self._parameters, self._random = system, parameters, random
        shape = len(by_run), 1 + max(np.sum(owners != NONE) for _, owners in by_run)
        self._times, self._owners = np.full(shape, np.inf), np.full(shape, NONE)
        for run, (times, owners) in enumerate(by_run):
            real = np.flatnonzero(owners != NONE)
            self._times[run, : len(real)], self._owners[run, : len(real)] = times[real], owners[real]
        self._runs, self._next = np.arange(len(by_run)), np.zeros(len(by_run), dtype=int)

    def legs(self, until: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        while True:
            times, owners = (each[self._runs, self._next] for each in (self._times, self._owners))
            yield np.minimum(times, until), np.where(times < until, owners, NONE)
            if not (times < until).any():
                return
            self._next = self._next + (times < until)

    def carry_out(
        self, times: np.ndarray, due: np.ndarray, people: np.ndarray, memory: np.ndarray, counted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if (due == NONE).all():
            return people, memory, counted
        people, memory, counts = _events_of(self._system)(self._parameters, times, due, people, memory, self._random)
        return people, memory, counted + counts


class _Events:
    def __init__(self, system: System) -> None:
        self._moves = moves = Moves(system, of_events=True)
        self._at, self._ledger = jax.jit(jax.vmap(moves.at)), Ledger(moves)
        self._exits = Choices(moves.source, moves.size)
        self._pools = {schedule: Choices(pool, pool.max() + 1) for schedule, pool in moves.pools().items()}

    def __call__(
        self,
        parameters: Mapping[str, np.ndarray],
        times: np.ndarray,
        due: np.ndarray,
        people: np.ndarray,
        memory: np.ndarray,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The people and the memory afterwards, and what the counters gain."""
        moves, now = self._moves, Moment(*map(np.asarray, self._at(parameters, times, people, memory, due)))
        shares, moved = self._exits.totals(now.rates), np.zeros(now.rates.shape)
        for run in np.flatnonzero(~(np.isfinite(now.rates) & (now.rates >= 0)).all(axis=1) | (shares > 1).any(axis=1)):
            if fault := fault_in_event(moves.system.graph, now.rates[run]):
                raise SolveError(f"at {moves.system.calendar.describe(times[run])}, {fault}")
        leaving = random.binomial(people.astype(np.int64), shares.clip(max=1))
        for schedule, pools in self._pools.items():
            if (runs := due == schedule).any():
                expected, taken = pools.totals(shares[runs] * people[runs]), np.zeros(people[runs].shape)
                wanted = np.minimum(whole(expected, random.random(expected.shape)), pools.totals(people[runs]))
                pools.draw(wanted, people[runs], taken, random)
                leaving[runs] = taken
        self._exits.share_out(leaving, now.rates, moved, random)
        moved[:, moves.source == NONE] = whole_people(now.rates[:, moves.source == NONE], random)
        counted, remembered, _ = self._ledger.tallies(moved, now)
        return people + self._ledger.change(moved), now.memory + remembered, counted


_events_of = functools.lru_cache(maxsize=8)(_Events)
