"""The kernels of whole people, called on NumPy's arrays or on JAX's."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._base.errors import SolveError
from compartmental._compile.inputs import Feeder
from compartmental._compile.switching import fault_in_event
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._engines.native.block import Loop, Scratch
from compartmental._engines.native.code import Int, Module
from compartmental._engines.native.kernel import Kernel, Sizes
from compartmental._stochastic.moves import Moves, too_many_moves, too_many_people, too_narrow
from compartmental._stochastic.native.chain import DUE, LENGTH, START, Chain, Fault
from compartmental._stochastic.native.direct import Direct
from compartmental._stochastic.native.events import Events
from compartmental._stochastic.native.influences import Influences
from compartmental._stochastic.native.leaps import Leaps
from compartmental._stochastic.native.mover import Mover
from compartmental._stochastic.native.rows import FAULT, INPUTS, RESULTS, SHARED, Fed, Runs
from compartmental._stochastic.native.sparse import Sparse
from compartmental._stochastic.solvers import Gillespie, Noise, Stochastic, TauLeap, noise_of

# More than a vector register holds, since the processor then has several chains of operations to work on at once.
LANES = 16
_FEWEST_IN_LANES = 3
_MANY_ARCS = 100
_WORK_OF_A_VARIATE = 30  # in evaluations of a small program

Tables = dict[str, Array]


class Advanced(NamedTuple):
    """With a row for each run. `final` has the state, and then the counters of the last interval."""

    series: Array
    final: Array
    fault: Array
    paces: Array


def _write(module: Module, chain: Chain, kind: type, samples: bool, influences: Influences | None) -> Scratch:
    runs = Runs(module, chain, _loop(kind, samples, influences))
    code, events = runs.code, chain.events and Events(runs, chain.events)
    passing: Leaps | Direct | Sparse
    if influences is not None:
        passing = Sparse(runs, fed := Fed(runs, "step", chain.step), influences)
    else:
        mover = Mover(runs, chain.moves, "step")
        fed, passing = mover.fed, Direct(runs, mover) if kind is Gillespie else Leaps(runs, mover, kind is TauLeap)

    def through_row(row: Int) -> None:
        fed.load(row)
        if events:
            with code.when((fed.clock[DUE] >= 0).any()):
                events(row, fed.clock[START], fed.clock[DUE])
        with code.when(((fed.clock[LENGTH] > 0) & runs.is_sound).any()):
            passing()

    runs.follow(through_row, samples)
    if isinstance(passing, Leaps) and kind is TauLeap:
        runs.write("paces", passing.paces, 2 * len(chain.moves.source))
    return Scratch(runs.block.reals_used)


def _loop(*options: Any) -> Loop:
    return Loop(_write, SHARED, ("states",), RESULTS, in_step=False, options=options)


class Engine:
    def __init__(self, system: System, kind: type, noise: Noise) -> None:
        self._kind, moves = kind, Moves(system, noise=noise, by_stretch=kind is Gillespie)
        self.chain = Chain(moves, Moves(system, of_events=True) if system.schedules else None)
        self._kernel = functools.cache(self._compile)

    @property
    def opaque(self) -> list[str]:
        """The users' functions that keep it from running."""
        chain = self.chain
        programs = [chain.step.program, chain.sample.program, *([chain.events.staged.program] if chain.events else [])]
        return [name for program in programs for name in program.opaque]

    @functools.cached_property
    def _influences(self) -> Influences | None:
        """If following them is the quicker way to be exact."""
        chain = self.chain
        if (
            self._kind is not Gillespie
            or len(chain.moves.source) < _MANY_ARCS
            or chain.moves.groups
            or not chain.is_steady
        ):
            return None
        influences = Influences(chain)
        return influences if influences.are_few(chain) else None

    def _compile(self, lanes: int, samples: bool) -> Kernel:
        chain: Any = self.chain
        return Kernel(chain, _loop(self._kind, samples, self._influences), lanes)

    def feeders(self, starts: Array, ends: Array, due: Array, saved: Array | None = None) -> "Feeders":
        """For rows that each have any event that is `due` at their start; and for samples at the `saved` times."""
        chain, xp = self.chain, namespace(starts, ends, due)
        feeders = {"step": Feeder(chain.step.inputs, Moments((starts + ends) / 2))}
        if chain.events:
            flags = {each: 1.0 * (due == place) for place, each in enumerate(chain.moves.system.schedules)}
            feeders["event"] = Feeder(chain.events.staged.inputs, Moments(starts, known=flags))  # type: ignore[arg-type]
        if saved is not None:
            feeders["sample"] = Feeder(chain.sample.inputs, Moments(saved))
        return Feeders(feeders, xp.stack([starts, ends - starts, 1.0 * due], axis=-1))

    def __call__(self, states: Array, tables: Tables, firsts: np.ndarray, key: Array, settings: Array) -> Advanced:
        """Each table has a leading axis for the runs, or of length 1. `firsts` are the rows that begin intervals."""
        chain, intervals, samples = self.chain, len(firsts) - 1, "sample_timed" in tables
        is_alone = len(states) < _FEWEST_IN_LANES or self._influences is not None
        tables = dict.fromkeys(INPUTS, np.zeros((1, 0))) | tables
        strides = [math.prod(tables[name].shape[1:]) * (len(tables[name]) > 1) for name in INPUTS]
        shared = {**tables, "key": key, "settings": settings, "firsts": firsts, "strides": np.array(strides, np.int64)}
        series = (intervals + 1, chain.moves.system.width) if samples else (0,)
        paces = (2, len(chain.moves.source) * (self._kind is TauLeap))
        work = int(firsts[-1]) * _WORK_OF_A_VARIATE * (1000 if self._kind is Gillespie else 1)
        sizes = Sizes(steps=1, outputs=intervals, segment=1, evaluations=work)
        shapes = series, (chain.size + chain.counters,), (FAULT,), paces
        return Advanced(*self._kernel(1 if is_alone else LANES, samples)(shared, [states], shapes, sizes))

    def error_for(self, fault: np.ndarray, solver: Stochastic) -> SolveError:
        kind, arc, value, time = Fault(int(fault[0])), int(fault[1]), *fault[2:]
        system, events = self.chain.moves.system, self.chain.events
        when = system.calendar.describe(time)
        if kind is Fault.RATE:
            return self.chain.moves.bad_rate(arc, value, time)
        if kind is Fault.EVENT and events is not None:
            shares = np.where(np.arange(len(events.source)) == arc, value, 0.0)
            return SolveError(f"at {when}, {fault_in_event(system.graph, shares)}")
        if kind is Fault.TOO_MANY_MOVES:
            return too_many_moves(solver, when)
        if kind is Fault.ABOVE_BOUND:
            return too_narrow(solver, when)
        return too_many_people(when)


class Feeders(NamedTuple):
    by_program: Mapping[str, Feeder]
    clock: Array

    def __call__(self, parameters: Mapping[str, Array]) -> Tables:
        """For one run."""
        tables = {}
        for name, feeder in self.by_program.items():
            feed = feeder(parameters)
            columns = [feed.fixed, feed.varying.T, *[self.clock] * (name == "step")]
            tables[f"{name}_constants"] = feed.constants
            tables[f"{name}_timed"] = namespace(*columns).concatenate(columns, axis=1)
        return tables


def engine_for(system: System, solver: Stochastic) -> Engine:
    return _engine(system, type(solver), noise_of(solver))


_engine: Callable[..., Engine] = functools.lru_cache(maxsize=16)(Engine)
