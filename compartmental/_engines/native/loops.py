"""The time loops with a fixed step, forward and reverse, for one block of runs that share the lanes of a vector."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from compartmental._compile.eras import Eras
from compartmental._compile.program import Program, Space
from compartmental._compile.step import Stepped
from compartmental._engines.grid import distinct_nodes
from compartmental._engines.native import stages
from compartmental._engines.native.block import FEEDS, Block, Loop, Scratch
from compartmental._engines.native.code import Extreme, Int, Module, number
from compartmental._engines.native.layers import NO_ROWS, packs_well
from compartmental._engines.native.reals import Real
from compartmental._engines.solvers import FixedStep

_SHARED = ("boundaries", "lengths", "output_at", "step_fixed", "sample_fixed")
_FEEDS = (*FEEDS, "era_ends")

# Evaluates stage number i at a state: out = base + scale x slope.
_Stage = Callable[[int, str, str, str, str], None]


def forward_loop(solver: type[FixedStep], eras: Eras) -> Loop:
    results = ("series", "final", "health", "checkpoints")
    return Loop(_write_forward, _SHARED, ("initial", *_FEEDS), results, options=(solver, eras))


def reverse_loop(solver: type[FixedStep], eras: Eras) -> Loop:
    arguments = ("checkpoints", *_FEEDS, "by_series", "by_final")
    results = ("by_initial", *(f"by_{name}" for name in FEEDS))
    return Loop(_write_reverse, _SHARED, arguments, results, options=(solver, eras))


class _Era(NamedTuple):
    """`number` ends the names of its functions."""

    number: int
    system: Stepped
    empty: np.ndarray  # the rows that it leaves alone


def _eras_of(module: Module, system: Stepped, eras: Eras) -> list[_Era]:
    """The last is the whole system. Gaps among a lone run's rows would cost its packs more than they save."""
    early = [] if packs_well(module, system.step.program) else eras.early
    numbered = [_Era(number, era.system, np.flatnonzero(era.empty)) for number, era in enumerate(early)]
    return [*numbered, _Era(len(eras.early), system, NO_ROWS)]


class _Loop(Block):
    def __init__(self, module: Module, eras: list[_Era], solver: type[FixedStep], loop: Loop, temporaries: int) -> None:
        super().__init__(module, eras[-1].system, loop, temporaries)
        self.solver, self.nodes, self._eras, self.era = solver, distinct_nodes(solver), eras, eras[-1]
        self.step = _Feed(self, "step", len(self.nodes), self.size["steps"] * len(self.nodes))
        self.sample = _Feed(self, "sample", 1, self.size["outputs"])
        self.segments = (self.size["steps"] + self.size["segment"] - 1) // self.size["segment"]
        ends = self.rows("era_ends", self.era.number + 1)
        self._era_ends = [self.lane_values(ends, era.number) for era in eras[:-1]]

    def by_era(self, boundary: Int) -> Iterator[None]:
        """A body is written for each era. That of the earliest to last past the boundary, in every lane, is run."""
        code, past = self.code, "0"
        time = Real.named(code, code.broadcast(code.read("double", self.buffer["boundaries"], boundary)))
        for end in self._era_ends:
            past = code.emit(f"add i64 {past}, {code.emit(f'zext i1 {(~(time < end)).any()} to i64')}")
        for position, era in enumerate(self._eras):
            self.era = era
            with code.when(code.emit(f"icmp eq i64 {past}, {position}")):
                yield

    def call(self, name: str, scale: str, weight: str, **pointers: str) -> None:
        super().call(f"{name}_{self.era.number}", scale, weight, **pointers)

    def _live_rows(self, start: int, stop: int) -> Iterator[Int | int]:
        code, rows = self.code, np.setdiff1d(np.arange(start, stop), self.era.empty)
        if len(rows) == stop - start:
            yield from code.sweep(start, stop)
        else:
            first = code.module.indices.add(rows)
            with code.loop(first, first + len(rows)) as each:
                yield code.index(self.buffer["indices"], each)

    def part_of(self, length: str, share: float) -> str:
        return self.code.emit(f"fmul double {length}, {number(share)}")

    def node_of(self, stage: int) -> int:
        return self.nodes.index(self.solver._nodes[stage])

    def advance(
        self, evaluate: _Stage, length: str, start: str, spare: Sequence[str], end: str, watch: bool = False
    ) -> None:
        """One step from `start` to `end`, which may be the same, leaving the later stages' states in `spare`."""
        code, nodes, weights = self.code, self.solver._nodes, self.solver._weights
        states = [start, *spare]
        for stage, node in enumerate(nodes[1:]):
            evaluate(stage, states[stage], start, states[stage + 1], self.part_of(length, node))
        # The earlier slopes are not stored: each is the distance from the start to the next stage's state.
        least = Extreme(code, "olt")
        people = self.system.people if watch else 0
        for first, stop in ((0, people), (people, self.length)):
            for each in self._live_rows(first, stop):
                value, moved = code.load(start, each), None
                if first < people:
                    least.show(value)
                for state, weight, node in zip(spare, weights, nodes[1:], strict=False):
                    distance = code.arithmetic("fsub", code.load(state, each), value)
                    moved = code.multiply_add(code.constant(weight / node), distance, moved)
                if moved is None:
                    code.store(spare[0], each, value)
                code.store(end, each, value if moved is None else code.arithmetic("fadd", value, moved))
        least.merge_into(code.offset(self.health, 2), number(1))
        evaluate(len(nodes) - 1, spare[-1], end, end, self.part_of(length, weights[-1]))

    def take_step(self, step: Int, start: str, spare: Sequence[str], end: str, watch: bool) -> None:
        length = self.code.read("double", self.buffer["lengths"], step)
        self.step.read_in(step)

        def evaluate(stage: int, state: str, base: str, out: str, scale: str) -> None:
            self.call("step", scale, length, STATE=state, base=base, out=out, **self.step.at(step, self.node_of(stage)))

        self.advance(evaluate, length, start, spare, end, watch)

    def spare_states(self) -> list[str]:
        """Even a solver of one stage needs one, because it cannot overwrite the state that it is reading."""
        return [self.allocate(self.length) for _ in range(max(1, len(self.solver._nodes) - 1))]


class _Feed:
    """A program's inputs, moved into lanes one step or output time at once; and the sensitivities to them."""

    def __init__(self, loop: _Loop, name: str, nodes: int, moments: Int) -> None:
        self._loop, self._name, self._nodes, self._moments = loop, name, nodes, moments
        sizes = getattr(loop.system, name).inputs.sizes
        self._constants, self._fixed, self._varying = (
            sizes[s] for s in (Space.CONSTANT, Space.BY_TIME, Space.BY_TIME_AND_RUN)
        )
        self._constant, self._by_constant = loop.allocate(self._constants), loop.allocate(self._constants)
        self._now = [loop.allocate(self._varying) for _ in range(nodes)]
        self._by_now = [loop.allocate(self._varying) for _ in range(nodes)]
        self._rows = loop.rows(f"{name}_varying", moments * self._varying)
        loop.read_in(self._constant, self._constants, loop.rows(f"{name}_constants", self._constants))
        for sensitivities, count in ((self._by_constant, self._constants), *((s, self._varying) for s in self._by_now)):
            loop.fill(sensitivities, count)

    def read_in(self, position: Int) -> None:
        for node, now in enumerate(self._now if self._varying else ()):
            self._loop.read_in(now, self._varying, self._rows, position * self._nodes + node, self._moments)

    def at(self, position: Int, node: int) -> dict[str, str]:
        fixed = (position * self._nodes + node) * self._fixed
        return {
            "CONSTANT": self._constant,
            "BY_TIME": self._loop.code.offset(self._loop.buffer[f"{self._name}_fixed"], fixed, "double"),
            "BY_TIME_AND_RUN": self._now[node],
            "by_constant": self._by_constant,
            "by_varying": self._by_now[node],
        }

    def write_by_varying(self, position: Int) -> None:
        rows = self._loop.rows(f"by_{self._name}_varying", self._moments * self._varying)
        for node, by_now in enumerate(self._by_now if self._varying else ()):
            self._loop.write_out(by_now, self._varying, rows, position * self._nodes + node, self._moments)
            self._loop.fill(by_now, self._varying)

    def write_by_constants(self) -> None:
        rows = self._loop.rows(f"by_{self._name}_constants", self._constants)
        self._loop.write_out(self._by_constant, self._constants, rows)


def _write_forward(module: Module, system: Stepped, solver: type[FixedStep], eras: Eras) -> Scratch:
    """It keeps the state at the start of each segment of steps, for the reverse loop."""
    in_use, temporaries = _eras_of(module, system, eras), []
    for era_number, own, empty in in_use:
        temporaries.append(stages.write_step(module, f"step_{era_number}", own.step.program, empty))
        temporaries.append(stages.write_sample(module, f"sample_{era_number}", own.sample.program))
    loop = _Loop(module, in_use, solver, forward_loop(solver, eras), max(temporaries))
    code, size, counters, width = loop.code, loop.size, system.counters, system.width
    state, spare, sampled = loop.allocate(loop.length), loop.spare_states(), loop.allocate(width - counters)
    counted = code.offset(state, system.size)
    series, checkpoints = (
        loop.rows("series", size["outputs"] * width),
        loop.rows("checkpoints", loop.segments * system.size),
    )

    def record(boundary: Int | int) -> None:
        output = code.integer(loop.buffer["output_at"], boundary)
        with code.when(output.test("sge", 0)):
            loop.sample.read_in(output)
            loop.call("sample", number(1), number(1), STATE=state, out=sampled, **loop.sample.at(output, 0))
            loop.write_out(counted, counters, series, output * width)
            loop.write_out(sampled, width - counters, series, output * width + counters)
            loop.fill(counted, counters)

    loop.read_in(state, system.size, loop.rows("initial", system.size))
    loop.fill(counted, counters)
    record(0)
    with code.loop(0, loop.segments) as segment:
        loop.write_out(state, system.size, checkpoints, segment * system.size)
        with code.loop(segment * size["segment"], ((segment + 1) * size["segment"]).at_most(size["steps"])) as step:
            for _ in loop.by_era(step + 1):
                loop.take_step(step, state, spare, state, watch=True)
                record(step + 1)
    loop.write_out(state, system.size, loop.rows("final", system.size))
    loop.write_out(loop.health, 3, loop.rows("health", 3))
    return Scratch(loop.reals_used)


def _write_reverse(module: Module, system: Stepped, solver: type[FixedStep], eras: Eras) -> Scratch:
    """The exact gradient of the discrete solve.

    Each segment is run again from its checkpoint onto a tape of stages, which is then read backwards. For these
    solvers, the adjoint of a step is the same scheme with the stages' states in reverse order.
    """
    length, last = system.size + system.counters, len(solver._nodes) - 1
    in_use, temporaries = _eras_of(module, system, eras), []
    for era_number, own, empty in in_use:
        unwatched = Program(own.step.program.layers, {"change": own.step.program.results["change"]})
        temporaries += [
            stages.write_step(module, f"step_{era_number}", unwatched, empty),
            stages.write_adjoint(module, f"step_adjoint_{era_number}", own.step, "change", length, empty),
            stages.write_adjoint(module, f"sample_adjoint_{era_number}", own.sample, "sampled", system.size, empty),
        ]
    loop = _Loop(module, in_use, solver, reverse_loop(solver, eras), max(temporaries))
    code, size, counters, width = loop.code, loop.size, system.counters, system.width
    by_state, spare, by_sampled = loop.allocate(length), loop.spare_states(), loop.allocate(width - counters)
    tape, per_step = loop.allocate(0), 1 + len(spare)
    by_series, checkpoints = (
        loop.rows("by_series", size["outputs"] * width),
        loop.rows("checkpoints", loop.segments * system.size),
    )

    def taped(step: Int, stage: int) -> str:
        return code.offset(tape, (step * per_step + stage) * length)

    def unrecord(boundary: Int | int, state: str) -> None:
        output = code.integer(loop.buffer["output_at"], boundary)
        with code.when(output.test("sge", 0)):
            loop.read_in(code.offset(by_state, system.size), counters, by_series, output * width)
            loop.read_in(by_sampled, width - counters, by_series, output * width + counters)
            loop.sample.read_in(output)
            pointers = {"STATE": state, "SEED": by_sampled, "base": by_state, "out": by_state}
            loop.call("sample_adjoint", number(1), number(1), **pointers, **loop.sample.at(output, 0))
            loop.sample.write_by_varying(output)

    def step_back(step: Int, on_tape: Int) -> None:
        step_length = code.read("double", loop.buffer["lengths"], step)
        loop.step.read_in(step)

        def evaluate(stage: int, seed: str, base: str, out: str, scale: str) -> None:
            weight = loop.part_of(step_length, solver._weights[last - stage])
            pointers = {"STATE": taped(on_tape, last - stage), "SEED": seed, "base": base, "out": out}
            loop.call("step_adjoint", scale, weight, **pointers, **loop.step.at(step, loop.node_of(last - stage)))

        loop.advance(evaluate, step_length, by_state, spare, by_state)
        loop.step.write_by_varying(step)

    loop.read_in(by_state, system.size, loop.rows("by_final", system.size))
    with code.loop(0, loop.segments) as done:
        segment = loop.segments - 1 - done
        first = segment * size["segment"]
        count = (size["steps"] - first).at_most(size["segment"])
        loop.read_in(tape, system.size, checkpoints, segment * system.size)
        loop.fill(code.offset(tape, system.size), counters)
        for _ in loop.by_era(first + count):
            with code.loop(0, count) as each:
                later = [taped(each, stage) for stage in range(1, per_step)]
                loop.take_step(first + each, taped(each, 0), later, taped(each + 1, 0), watch=False)
            with code.loop(0, count) as undone:
                each = count - 1 - undone
                unrecord(first + each + 1, taped(each + 1, 0))
                step_back(first + each, each)
    unrecord(0, tape)
    loop.write_out(by_state, system.size, loop.rows("by_initial", system.size))
    loop.step.write_by_constants()
    loop.sample.write_by_constants()
    return Scratch(loop.reals_used + length, for_a_step=per_step * length)
