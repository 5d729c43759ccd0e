"""A lowered model joined to one period and a stochastic solver."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from compartmental._base.period import Period
from compartmental._compile.inputs import Feeder
from compartmental._compile.occasions import occasions_of
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._run.continuing import Ending, pasts_of
from compartmental._run.diagnose import check_inputs, initial_states
from compartmental._run.parameters import Draws
from compartmental._run.runner import MOST_VALUES_AT_ONCE, BaseRunner, Solution
from compartmental._stochastic.gillespie import gillespie
from compartmental._stochastic.instants import Timetable
from compartmental._stochastic.moves import Batch, Moves, whole_people
from compartmental._stochastic.solvers import Gillespie, Stochastic

_MOST_RUNS_AT_ONCE = 1000


class StochasticRunner(BaseRunner):
    engine, engine_reason = "jax", "stochastic runs take their rates from it"

    def __init__(self, system: System, period: Period, solver: Stochastic) -> None:
        super().__init__(system, period, solver)
        self._solver = solver
        self._moves, self._sampled, self._decided = _prepared(system)

    def batch_size(self, count: int) -> int:
        """All batches have one size, so that they share what is compiled."""
        per_run = self._moves.work + len(self.saved_times) * self.system.width
        most = max(1, min(_MOST_RUNS_AT_ONCE, MOST_VALUES_AT_ONCE // per_run))
        return math.ceil(count / math.ceil(count / most))

    def solve_batch(
        self, draws: Draws, after: Sequence[Ending | None], random: np.random.Generator
    ) -> tuple[Solution, list[str], list[Ending]]:
        """The runs, any doubts about them, and their endings.

        A failure raises, since leaving such draws out would bias the rest.
        """
        system, times, values = self.system, self.saved_times, dict(draws.values)
        batch = self._start(draws, after, random)
        series = np.zeros((draws.count, len(times), system.width))
        series[:, 0, system.counters :] = self._sampled(values, times[0], batch.people, batch.memory)
        if isinstance(self._solver, Gillespie):
            progress = gillespie(self._moves, self._solver, batch, times, random)
        else:
            from compartmental._stochastic.tau_leap import tau_leap  # SciPy's sparse arrays are slow to import

            progress = tau_leap(self._moves, self._solver, batch, times, random)
        for position, (people, memory, counted) in enumerate(progress, 1):
            series[:, position] = np.hstack([counted, self._sampled(values, times[position], people, memory)])
        runs = list(map(self.outputs, draws, series, map(pasts_of, after)))
        outputs = {name: np.array([run[name] for run, _ in runs]) for name in self.outputs.axes}
        finals = zip(np.hstack([people, memory]), runs, strict=True)
        endings = [Ending(system, self.period, state, pasts) for state, (_, pasts) in finals]
        return Solution(outputs, np.zeros(draws.count, dtype=np.int8)), batch.doubts, endings

    def _start(self, draws: Draws, after: Sequence[Ending | None], random: np.random.Generator) -> Batch:
        system, times, values = self.system, self.period.with_start, dict(draws.values)
        vary = any((each != each[0]).any() for each in values.values())
        sets = list(draws) if vary else [draws[0]]
        rows = np.arange(draws.count) % len(sets)
        if after[0] is None:
            initial = initial_states(system, sets, times)[rows]
        else:
            feeder = Feeder(system.step.inputs, Moments(times))
            for own in sets:
                check_inputs(system, [feeder], own, None)
            initial = np.array([ending.state_for(system) for ending in after if ending is not None])
        scans = [self.timing.of_run(own) for own in sets]
        stops = np.full((len(sets), max(len(scan.stops) for scan in scans) + 1), np.inf)
        for row, scan in zip(stops, scans, strict=True):
            row[: len(scan.stops)] = scan.stops
        occasions = [occasions_of(system.schedules, self.period).among(np.zeros(0), own) for own in sets]
        agenda = Timetable(system, values, [occasions[row] for row in rows], random)
        people, memory = whole_people(initial[:, : self._moves.size], random), initial[:, self._moves.size :]
        memory = memory[:, : self._moves.remembered]
        for _ in system.memory.rules:
            memory = np.asarray(self._decided(values, times[0], people, memory))
        return Batch(values, stops[rows], min(scan.longest_step for scan in scans), people, memory, agenda, [])


stochastic_runner = functools.lru_cache(maxsize=8)(StochasticRunner)


@functools.lru_cache(maxsize=8)
def _prepared(system: System) -> tuple[Moves, jax.stages.Wrapped, jax.stages.Wrapped]:
    moves = Moves(system)
    sampled, decided = (
        jax.jit(jax.vmap(f, (0, None, 0, 0))) for f in (moves.sampled, lambda *at: moves.at(*at).memory)
    )
    return moves, sampled, decided
