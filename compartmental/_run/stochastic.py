"""A lowered model joined to one period and a stochastic solver."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from compartmental._base.arrays import Values
from compartmental._base.errors import ModelError
from compartmental._base.period import Period
from compartmental._compile.inputs import Feeder
from compartmental._compile.occasions import occasions_of
from compartmental._compile.system import System
from compartmental._compile.timing import Scan, timing_of
from compartmental._declare.expressions import Moments
from compartmental._engines.choice import ASKED_FOR, FASTEST, check_engine
from compartmental._run.continuing import Ending, pasts_of
from compartmental._run.diagnose import check_inputs
from compartmental._run.parameters import Draws
from compartmental._run.runner import MOST_VALUES_AT_ONCE, BaseRunner, Solution
from compartmental._stochastic.gillespie import gillespie
from compartmental._stochastic.instants import Timetable
from compartmental._stochastic.moves import Batch, Moves, whole_people
from compartmental._stochastic.native.chain import CLOCK
from compartmental._stochastic.native.engine import engine_for
from compartmental._stochastic.native.timetable import Rows, in_step
from compartmental._stochastic.solvers import Gillespie, Noise, Stochastic, TauLeap, look_ahead_of, noise_of
from compartmental._stochastic.tau_leap import coarse_flows, tau_leap

_MOST_RUNS_AT_ONCE = 1024

Followed = tuple[np.ndarray, np.ndarray, list[str]]  # by run the series and the last state; and any doubts


class StochasticRunner(BaseRunner):
    def __init__(self, system: System, period: Period, solver: Stochastic, engine: str = "auto") -> None:
        super().__init__(system, period, solver)
        self._solver, self._native = solver, engine_for(system, solver)
        self.engine, self.engine_reason = "native", FASTEST
        check_engine(engine)
        if engine == "native" and self._native.opaque:
            raise ModelError(f"the native engine cannot run the JAX function '{self._native.opaque[0]}'.")
        if engine == "jax" or self._native.opaque:
            reason = ASKED_FOR if engine == "jax" else f"'{self._native.opaque[0]}' is a JAX function"
            self.engine, self.engine_reason = "jax", reason
        self._moves = self._native.chain.moves if self.engine == "native" else _on_jax(system, noise_of(solver)).moves
        if noise_of(solver):
            self.timing = timing_of(self._moves.staged.inputs, period)

    def batch_size(self, count: int) -> int:
        """All batches have one size, so that they share what is compiled."""
        per_run = self._moves.work + len(self.saved_times) * self.system.width
        inputs = self._moves.staged.inputs
        if self.timing.moves or self.system.schedules or any(each.uses_parameters for each in inputs.of_time):
            rows = len(self.saved_times) + self.period.span / getattr(self._solver, "step", np.inf)
            per_run += int(rows) * (inputs.width + CLOCK)
        most = max(1, min(_MOST_RUNS_AT_ONCE, MOST_VALUES_AT_ONCE // per_run))
        return math.ceil(count / math.ceil(count / most))

    def solve_batch(
        self, draws: Draws, after: Sequence[Ending | None], random: np.random.Generator, keeps_endings: bool
    ) -> tuple[Solution, list[str], list[Ending]]:
        """The runs, any doubts about them, and their endings if those are kept.

        A failure raises, since leaving such draws out would bias the rest.
        """
        vary = any((each != each[0]).any() for each in draws.values.values())
        sets: list[Values] = list(draws) if vary else [draws[0]]
        follow = self._natively if self.engine == "native" else self._with_jax
        series, finals, doubts = follow(sets, self._first_states(sets, after, random), random)
        status = np.zeros(draws.count, dtype=np.int8)
        if not keeps_endings and (outputs := self.outputs.of_plain_batch(series)) is not None:
            return Solution(outputs, status), doubts, []
        runs = list(map(self.outputs, draws, series, map(pasts_of, after)))
        outputs = {name: np.array([run[name] for run, _ in runs]) for name in self.outputs.axes}
        endings = [
            Ending(self.system, self.period, state, pasts) for state, (_, pasts) in zip(finals, runs, strict=True)
        ]
        return Solution(outputs, status), doubts, endings * keeps_endings

    def _first_states(
        self, sets: list[Values], after: Sequence[Ending | None], random: np.random.Generator
    ) -> np.ndarray:
        system, moves, times = self.system, self._moves, self.period.with_start
        feeders = [Feeder(system.step.inputs, Moments(times))]
        feeders += [Feeder(moves.staged.inputs, Moments(times))] if noise_of(self._solver) else []
        starts = [check_inputs(system, feeders, own, times[0] if after[0] is None else None) for own in sets]
        if after[0] is not None:
            starts = [ending.state_for(system) for ending in after if ending is not None]
        initial = np.array(starts)[np.arange(len(after)) % len(starts)]
        people, memory = whole_people(initial[:, : moves.size], random), initial[:, moves.size :][:, : moves.remembered]
        for _ in system.memory.rules:
            decided = _on_jax(system, noise_of(self._solver)).decided
            memory = np.asarray(decided(_stacked(sets, len(after)), times[0], people, memory))
        return np.hstack([people, memory])

    def _timed(self, sets: list[Values]) -> tuple[list[Scan], list[tuple[np.ndarray, np.ndarray]]]:
        """The stops and the occasions of each set of values, or of just one if they are those of all."""
        schedules = self.system.schedules
        differ = self.timing.moves or any(each.uses_parameters for each in schedules)
        sets, occasions = sets if differ else sets[:1], occasions_of(schedules, self.period)
        return [self.timing.of_run(own) for own in sets], [occasions.among(np.zeros(0), own) for own in sets]

    def _natively(self, sets: list[Values], states: np.ndarray, random: np.random.Generator) -> Followed:
        native, solver, times = self._native, self._solver, self.saved_times
        (scans, occasions), step = self._timed(sets), getattr(solver, "step", np.inf)
        rows = in_step(
            [Rows.over(times, np.array(scan.stops), *own, step) for scan, own in zip(scans, occasions, strict=True)]
        )
        feeders = [native.feeders(each.edges[:-1], each.edges[1:], each.due, times) for each in rows]
        by_set = [feeders[position % len(feeders)](own) for position, own in enumerate(sets)]
        settings = np.zeros(2)
        doubts: list[str] = []
        if isinstance(solver, Gillespie):
            look_ahead, doubts = look_ahead_of(
                solver, self.system.calendar.day, min(scan.longest_step for scan in scans)
            )
            settings = np.array([look_ahead, solver.max_events], dtype=float)
        tables = {name: _rows_of([tables[name] for tables in by_set]) for name in by_set[0]}
        advanced = native(states, tables, rows[0].firsts, random.random(2), settings)
        if (faulty := advanced.fault[:, 0] > 0).any():
            raise native.error_for(min(advanced.fault[faulty], key=lambda fault: fault[-1]), solver)
        if isinstance(solver, TauLeap):
            doubts = coarse_flows(self._moves, solver, *advanced.paces.sum(axis=0))
        return advanced.series, advanced.final[:, : native.chain.size], doubts

    def _with_jax(self, sets: list[Values], states: np.ndarray, random: np.random.Generator) -> Followed:
        system, times, solver, values = self.system, self.saved_times, self._solver, _stacked(sets, len(states))
        moves, sampled, _ = _on_jax(system, noise_of(solver))
        scans, occasions = self._timed(sets)
        rows = np.arange(len(states)) % len(scans)
        stops = np.full((len(scans), max(len(scan.stops) for scan in scans) + 1), np.inf)
        for row, scan in zip(stops, scans, strict=True):
            row[: len(scan.stops)] = scan.stops
        agenda = Timetable(system, values, [occasions[row] for row in rows], random)
        people, memory = np.split(states, [moves.size], axis=1)
        batch = Batch(values, stops[rows], min(scan.longest_step for scan in scans), people, memory, agenda, [])
        series = np.zeros((len(states), len(times), system.width))
        series[:, 0, system.counters :] = sampled(values, times[0], people, memory)
        if isinstance(solver, Gillespie):
            progress = gillespie(moves, solver, batch, times, random)
        else:
            progress = tau_leap(moves, solver, batch, times, random)
        for position, (people, memory, counted) in enumerate(progress, 1):
            series[:, position] = np.hstack([counted, sampled(values, times[position], people, memory)])
        return series, np.hstack([people, memory]), batch.doubts


stochastic_runner = functools.lru_cache(maxsize=8)(StochasticRunner)


def _stacked(sets: list[Values], count: int) -> dict[str, np.ndarray]:
    return {name: np.array([own[name] for own in sets])[np.arange(count) % len(sets)] for name in sets[0]}


def _rows_of(tables: list[np.ndarray]) -> np.ndarray:
    """Just one, if they are all alike."""
    return np.array(tables[:1] if all(np.array_equal(each, tables[0]) for each in tables[1:]) else tables)


class _OnJax(NamedTuple):
    """The moves, and for a batch at one time: the sampled values, and what the rules decide."""

    moves: Moves
    sampled: Callable[..., jax.Array]
    decided: Callable[..., jax.Array]


@functools.lru_cache(maxsize=8)
def _on_jax(system: System, noise: Noise) -> _OnJax:
    moves = Moves(system, noise=noise)
    sampled, decided = (
        jax.jit(jax.vmap(f, (0, None, 0, 0))) for f in (moves.sampled, lambda *at: moves.at(*at).memory)
    )
    return _OnJax(moves, sampled, decided)
