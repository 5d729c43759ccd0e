"""A lowered model read as moves, each of one person along an arc."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.errors import ModelError, SolveError
from compartmental._compile.builder import Scaled, terms
from compartmental._compile.inputs import Feeder
from compartmental._compile.layout import NONE
from compartmental._compile.lower import flow_program
from compartmental._compile.step import Staged
from compartmental._compile.switching import decisions
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._declare.flows import Birth
from compartmental._declare.totals import Moved
from compartmental._engines.vectorised import Vectorised
from compartmental._stochastic.solvers import Noise

MOST_PEOPLE = 2.0**53  # floats hold every whole number up to here
SWITCH = 1e-9  # the least relative change in memory that is more than the rounding of a clock worked out twice


class Moment(NamedTuple):
    """What holds at one time and state."""

    rates: Array  # by arc: per person in its source, or in all. For a replacement birth: births per death.
    weights: Array  # by entry of the tallies
    memory: Array  # what the rules make of it
    sds: Array  # of each noise


class Batch(NamedTuple):
    """The runs that are made together, with a row for each."""

    parameters: Mapping[str, np.ndarray]
    stops: np.ndarray  # the times at which a rate jumps or bends, in order, and then infinity
    longest_step: float  # that follows the quickest change between them
    people: np.ndarray
    memory: np.ndarray  # what rules remember
    agenda: "Agenda"
    doubts: list[str]  # for the solver to add to


# For each output time after the first: the people, the memory and the counters of a batch.
Progress = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]


class Agenda(Protocol):
    """The events and reviews of a batch."""

    def legs(self, until: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """On the way to an output: each run's next goal, and the schedule that is due there, or NONE."""

    def carry_out(
        self, times: np.ndarray, due: np.ndarray, people: np.ndarray, memory: np.ndarray, counted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last three, afterwards."""


class Moves:
    """Arcs are in the order of `Dynamics.flow_rates`. Those `of_events` have shares in place of rates.

    A tally is a weighted count of moves. The first are the system's counters, and the next are by row of its memory.
    Each of the rest counts the deaths that one group of births replaces: such a birth follows a death at once.
    `noise` gives each arc's, or NONE. With `by_stretch`, the program itself works out what changes between stops.
    """

    def __init__(self, system: System, of_events: bool = False, noise: Noise = (), by_stretch: bool = False) -> None:
        self.system, self.size, memory = system, system.graph.layout.size, system.memory
        self.edges = system.graph.events if of_events else system.graph.edges
        _, self.source, self.destination = flow_program(system, of_events=of_events)
        counts = [edges.stages * len(edges.source) for edges in self.edges]
        self._first_arc = dict(zip(self.edges, np.cumsum([0, *counts]).tolist(), strict=False))
        self.flow_names = np.repeat([edges.flow.name for edges in self.edges], counts)
        self.lowering = rates = system.rates(by_stretch=by_stretch)
        self.remembered = memory.first_latch - memory.first
        self.is_clock = np.isin(memory.first + np.arange(self.remembered), memory.clocks)

        firsts = np.cumsum([0, *(math.prod(node.shape) for node in system.counted)]).tolist()
        totals: list[tuple[int, Any]] = list(zip(firsts, system.counted, strict=False))
        totals += [(system.counters + memory.rows[node].min() - memory.first, node.args[0]) for node in memory.tallies]
        self.group = np.full(len(self.source), NONE)
        self.groups, per_person = 0, []
        for edges in self.edges:
            if isinstance(edges.flow, Birth) and edges.flow.replacing:
                deaths, *others = edges.factors
                replaced = system.binder.bind(deaths.value)
                totals.append((system.counters + self.remembered + self.groups, replaced))
                group = self.groups + system.graph.layout.positions(replaced.shape, edges.codes)
                arcs = self._first_arc[edges] + np.arange(len(group))
                self.group[arcs] = group if deaths.applies is None else np.where(deaths.applies, group, NONE)
                self.groups += math.prod(replaced.shape)
                per_person.append(rates.product_of(edges, others))
            else:
                per_person += [rates.per_person(edges)] * edges.stages
        self.tally_arc, self.tally_row, weights = self._tallies(totals)
        self.tallies = system.counters + self.remembered + self.groups
        reviewed = (rates.value(memory.after_review(node)).spread(node.shape) for node in memory.rows)
        self.noise, sds = self._noises(noise)
        remembered = Scaled.joined(list(reviewed) if of_events else decisions(rates))
        results = Moment(Scaled.joined(per_person), weights, remembered, sds)
        program = rates.builder.finish(
            {name: terms(len(v.register), np.arange(len(v.register)), v) for name, v in results._asdict().items()}
        )
        self.work = program.work + self.size
        self.staged = Staged(program, rates.inputs)
        self.changes_between_moves = bool(memory.rules or rates.inputs.of_time)

    @functools.cached_property
    def _program(self) -> Vectorised:
        return Vectorised(self.staged.program)

    @functools.cached_property
    def _sample(self) -> Vectorised:
        return Vectorised(self.system.sample.program)

    def pools(self) -> dict[int, np.ndarray]:
        """For each schedule whose events move numbers: the pool that each compartment is drawn from in, or NONE."""
        system = self.system
        registers: dict[int, np.ndarray] = {}
        for edges in (each for each in self.edges if each.flow._is_number and each.source[0] != NONE):
            schedule = system.schedules.index(system.binder.bind(edges.flow._schedule))  # type: ignore[arg-type]
            # Sources that one number is drawn from together have one register for their share.
            by_source = registers.setdefault(schedule, np.full(self.size + 1, NONE))
            by_source[edges.source] = self.lowering.share_leaving(edges).register
        # The spare entry is always NONE, which is therefore the first distinct value, and becomes -1 again.
        return {schedule: np.unique(each, return_inverse=True)[1][:-1] - 1 for schedule, each in registers.items()}

    def at(
        self, parameters: Mapping[str, Array], time: Array, people: Array, memory: Array, due: Array = NONE
    ) -> Moment:
        """A JAX function. `due` is the position of a schedule."""
        flags = {each: jnp.reshape(1.0 * (due == place), 1) for place, each in enumerate(self.system.schedules)}
        feed = Feeder(self.lowering.inputs, Moments(time.reshape(1), known=flags))(parameters).at(0)  # type: ignore[arg-type]
        moment = Moment(**self._program(jnp.concatenate([people, memory]), feed))
        # A rate out of an empty compartment may be undefined, as in 5 / I, and moves nobody.
        return moment._replace(rates=jnp.where(self.at_risk(people) > 0, moment.rates, 0.0))

    def sampled(self, parameters: Mapping[str, Array], time: Array, people: Array, memory: Array) -> Array:
        feed = Feeder(self.system.sample.inputs, Moments(time.reshape(1)))(parameters).at(0)
        return self._sample(jnp.concatenate([people, memory]), feed)["sampled"]

    def later(self, memory: Array, by: Array) -> Array:
        """With the clocks of the rules that are in force run on."""
        return memory + by * (self.is_clock & (memory > 0))

    def parts_of(self, tallies: Array) -> tuple[Array, Array, Array]:
        """What the counters gain, what the memory gains, and the deaths."""
        counters, first_group = self.system.counters, self.system.counters + self.remembered
        return tallies[..., :counters], tallies[..., counters:first_group], tallies[..., first_group:]

    def at_risk(self, people: Array) -> Array:
        return jnp.append(people, 1.0)[self.source]

    def bad_rate(self, arc: int, rate: float, time: float) -> SolveError:
        layout = self.system.graph.layout
        ends = f"{layout.describe(self.source[arc])} to {layout.describe(self.destination[arc])}"
        when = self.system.calendar.describe(time)
        return SolveError(f"flow '{self.flow_names[arc]}' ({ends}): its rate is {rate:.6g} at {when}.")

    def _noises(self, noise: Noise) -> tuple[np.ndarray, Scaled]:
        """The arcs of a flow share a noise if they leave the same strata, or arrive in them from outside."""
        layout, of_arc, sds = self.system.graph.layout, np.full(len(self.source), NONE), []
        for name, sd in noise:
            named = [edges for edges in self.edges if edges.flow.name == name]
            flows = [placed.flow for placed in layout.declaration.flows_named([name])]
            if any(flow._schedule is not None or getattr(flow, "replacing", ()) for flow in flows):
                raise ModelError(f"flow '{name}' is an event or replaces deaths, so it has no rate to put noise on.")
            values, arcs = self.lowering.amounts(sd, f"the noise of '{name}'"), np.flatnonzero(self.flow_names == name)
            codes = np.concatenate([np.tile(edges.codes, (edges.stages, 1)) for edges in named])
            place = layout.positions(values.register.shape, codes)
            strata = layout.codes[np.where(self.source == NONE, self.destination, self.source)[arcs], :-1]
            _, firsts, which = np.unique(
                np.column_stack([strata, place]), axis=0, return_index=True, return_inverse=True
            )
            of_arc[arcs] = of_arc.max() + 1 + which.ravel()
            sds.append(values.flat(place[firsts]))
        return of_arc, Scaled.joined(sds)

    def _tallies(self, totals: list[tuple[int, Moved]]) -> tuple[np.ndarray, np.ndarray, Scaled]:
        """Each total comes with its first tally. For each arc that it counts: the arc, the tally and the weight."""
        rates, layout = self.lowering, self.system.graph.layout
        arcs, rows, weights = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)], []
        for first_row, total in totals:
            for edges in (edges for edges in self.edges if edges.flow.name in total.names):
                chosen = np.flatnonzero(rates.counted_by(edges, total))
                codes, weight = edges.codes[chosen], Scaled.number(np.ones(len(chosen)))
                for values in map(rates.value, total.args):
                    weight = rates.builder.product(weight, values.flat(layout.positions(values.register.shape, codes)))
                arcs.append(self._first_arc[edges] + chosen)
                rows.append(first_row + layout.positions(total.shape, codes))
                weights.append(weight)
        return np.concatenate(arcs), np.concatenate(rows), Scaled.joined(weights)


def whole(expected: Array, uniform: Array) -> Array:
    """The whole number just below or above, with this mean. One that is whole but for rounding stays as it is."""
    return (expected.round(9) + uniform) // 1


def whole_people(expected: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Systematic rounding: one random offset for the running total, so that any run of entries keeps its sum."""
    below = np.floor(expected)
    running = whole((expected - below).cumsum(axis=1), random.random((len(expected), 1)))
    return below + np.diff(running, prepend=0.0, axis=1)


def switches(decided: Array, memory: Array) -> Array:
    """Where the rules change the memory."""
    return abs(decided - memory) > SWITCH * abs(memory)


def too_many_people(when: str) -> SolveError:
    return SolveError(f"there are too many people to count at {when}.")


def too_many_moves(solver: Any, when: str) -> SolveError:
    return SolveError(
        f"a run took over {solver.max_events:,} events to reach {when}. Use TauLeap(step), or raise max_events."
    )


def too_narrow(solver: object, when: str) -> SolveError:
    return SolveError(f"a rate has a peak at {when} that is too narrow for {solver}. Shorten look_ahead.")
