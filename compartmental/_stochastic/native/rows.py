"""What every kernel of whole people has: a block of runs, their state, and the loop over the rows of their table."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from compartmental._compile.program import Space
from compartmental._compile.step import Staged
from compartmental._engines.native import stages
from compartmental._engines.native.block import Block, Loop
from compartmental._engines.native.code import Function, Int, Module
from compartmental._engines.native.reals import Flags, Real, Reals, in_every_lane
from compartmental._stochastic.native.chain import CLOCK, Chain, Fault
from compartmental._stochastic.native.elementary import IN_LANES
from compartmental._stochastic.native.streams import STATE, Stream
from compartmental._stochastic.native.variates import Variates

PROGRAMS = ("step", "event", "sample")
# Each has a row for every run or, if its stride is 0, one for all.
INPUTS = tuple(f"{program}_{kind}" for program in PROGRAMS for kind in ("constants", "timed"))
SHARED = ("key", "firsts", "strides", "settings", *INPUTS)
RESULTS = ("series", "final", "fault", "paces")
FAULT = 4  # numbers: its kind, the arc, the value and the time


class Listed:
    """Whole numbers that the kernel looks up."""

    def __init__(self, runs: "Runs", values: Sequence[int] | np.ndarray) -> None:
        self._code, self._pointer = runs.code, runs.block.buffer["indices"]
        self._first, self.count = runs.code.module.indices.add(values), len(values)

    def __getitem__(self, position: Int | int) -> Int:
        return self._code.index(self._pointer, position + self._first)

    def between(self, first: Int | int, last: Int | int) -> Iterator[Int]:
        with self._code.loop(first, last) as position:
            yield self[position]

    def __iter__(self) -> Iterator[Int]:
        return self.between(0, self.count) if self.count else iter(())


class Runs:
    """`held` has the people, the memory, the counters, the deaths to be replaced, a 1, and a place for what is lost."""

    def __init__(self, module: Module, chain: Chain, loop: Loop) -> None:
        self.chain, programs = chain, [chain.moves, *filter(None, [chain.events])]
        temporaries = max(chain.sample.program.temporaries, *(each.staged.program.temporaries for each in programs))
        _write_transposers(module)
        module.own_operations = IN_LANES if module.lanes > 1 else {}
        system: Any = chain
        self.block = Block(module, system, loop, temporaries)
        self.code = code = self.block.code
        self.first_death = chain.size + chain.counters
        self.one = self.first_death + chain.moves.groups
        self.nowhere = self.one + 1
        self.held, self._fault = self.zeros(self.nowhere + 1), self.zeros(FAULT)
        self.held[self.one] = 1.0
        self.memory = self.held.after(chain.moves.size)
        self.read("states", self.held, chain.size, stride=chain.size)
        stream, numbers = Stream(code, self.zeros(STATE).pointer), self.zeros(1)
        with code.loop(0, module.lanes) as lane:
            code.write("double", numbers.pointer, lane, code.emit(f"sitofp i64 {lane + Int(code, '%first')} to double"))
        stream.seed(self.number("key", 0), self.number("key", 1), numbers[0])
        self.variates = Variates(stream)

    def zeros(self, count: int) -> Reals:
        reals = Reals(self.code, self.block.allocate(count))
        for row in self.each(count):
            reals[row] = 0.0
        return reals

    def each(self, count: int) -> Iterator[Int]:
        if count:
            with self.code.loop(0, count) as row:
                yield row

    def number(self, buffer: str, position: Int | int) -> Real:
        return Real.named(self.code, self.code.broadcast(self.code.read("double", self.block.buffer[buffer], position)))

    def read(self, buffer: str, into: Reals, count: int, first: Int | int = 0, stride: Int | int | None = None) -> None:
        if stride is None:
            stride = self.code.integer(self.block.buffer["strides"], INPUTS.index(buffer))
        self._transpose("read_lanes", buffer, into, count, first, stride)

    def write(self, buffer: str, values: Reals, count: int, first: Int | int = 0, stride: Int | None = None) -> None:
        self._transpose("write_lanes", buffer, values, count, first, count if stride is None else stride)

    def _transpose(self, way: str, buffer: str, reals: Reals, count: int, first: Int | int, stride: Int | int) -> None:
        if count:
            rows, batch = self.code.offset(self.block.buffer[buffer], first, "double"), self.block.size["batch"]
            self.code.do(
                f"call void @{way}(ptr {reals.pointer}, ptr {rows}, i64 {stride}, i64 {count}, i64 %first, i64 {batch})"
            )

    @property
    def is_sound(self) -> Flags:
        return self._fault[0] < 1

    def fail(self, where: Flags, fault: Fault, time: Real, arc: Int | None = None, value: Real | float = 0.0) -> None:
        """Only the first fault of a run is kept."""
        with self.code.when(where.any()):
            is_first = where & self.is_sound
            for row, detail in enumerate((float(fault), 0.0 if arc is None else in_every_lane(arc), value, time)):
                self._fault[row] = is_first.pick(detail, self._fault[row])

    def follow(self, through_row: Callable[[Int], None], samples: bool) -> None:
        """Through each interval's rows. With `samples`, the series has a row for the start and for each interval."""
        code, chain, counters = self.code, self.chain, self.held.after(self.chain.size)
        intervals, firsts = self.block.size["outputs"], self.block.buffer["firsts"]
        sample = Fed(self, "sample", chain.sample) if samples else None
        # The turn before the first interval has no rows, and saves the start.
        with code.loop(-1 if samples else 0, intervals) as interval:
            for row in self.each(chain.counters):
                counters[row] = 0.0
            with code.when(interval.test("sge", 0)):
                first_row, last_row = (code.integer(firsts, each) for each in (interval, interval + 1))
                with code.loop(first_row, last_row) as row:
                    through_row(row)
            if sample is not None:
                width = chain.counters + sample.width
                sample.load(interval + 1)
                sample.evaluate()
                first, stride = (interval + 1) * width, (intervals + 1) * width
                self.write("series", counters, chain.counters, first, stride)
                self.write("series", sample.results["sampled"], sample.width, first + chain.counters, stride)
        self.write("final", self.held, chain.size + chain.counters)
        self.write("fault", self._fault, FAULT)


class Fed:
    """A program with its inputs and its results. The step's inputs end in the `clock`."""

    def __init__(self, runs: Runs, name: str, staged: Staged) -> None:
        self._runs, self._name, self._program, sizes = runs, name, staged.program, staged.inputs.sizes
        self._columns = staged.inputs.width + CLOCK * (name == "step")
        self.constants, self.timed = runs.zeros(sizes[Space.CONSTANT]), runs.zeros(self._columns)
        self._varying, self.clock = self.timed.after(sizes[Space.BY_TIME]), self.timed.after(staged.inputs.width)
        runs.read(f"{name}_constants", self.constants, sizes[Space.CONSTANT])
        firsts = np.cumsum([0, *(each.size for each in staged.program.results.values())]).tolist()
        self.width, self._out = firsts[-1], runs.zeros(firsts[-1])
        self.results = {
            result: self._out.after(first) for result, first in zip(staged.program.results, firsts, strict=False)
        }

    def load(self, row: Int) -> None:
        self._runs.read(f"{self._name}_timed", self.timed, self._columns, row * self._columns)

    def evaluate(self) -> None:
        runs = self._runs
        if not runs.code.module.has(self._name):
            stages.write_sample(runs.code.module, self._name, self._program)
        spaces = {
            "STATE": runs.held,
            "CONSTANT": self.constants,
            "BY_TIME": self.timed,
            "BY_TIME_AND_RUN": self._varying,
        }
        runs.block.call(self._name, "0.0", "0.0", out=self._out.pointer, **{k: v.pointer for k, v in spaces.items()})


def _write_transposers(module: Module) -> None:
    """Between a buffer with a row for each run, and reals. Spare lanes read the last run's row, and write nothing."""
    parameters = ["ptr %reals", "ptr %rows", "i64 %stride", "i64 %count", "i64 %first", "i64 %batch"]
    for name in ("read_lanes", "write_lanes"):
        code, reads = Function(module, name, parameters), name == "read_lanes"
        stride, count, first, batch = (Int(code, each.split()[1]) for each in parameters[2:])
        if reads:
            with code.when(stride.test("eq", 0)):
                with code.loop(0, count) as place:
                    code.store("%reals", place, code.broadcast(code.read("double", "%rows", place)))
                code.do("ret void")
        with code.loop(0, module.lanes if reads else (batch - first).at_most(module.lanes)) as lane:
            row = (first + lane).at_most(batch - 1) * stride
            with code.loop(0, count) as place:
                in_rows, in_reals = ("%rows", row + place), ("%reals", place * module.lanes + lane)
                source, target = (in_rows, in_reals) if reads else (in_reals, in_rows)
                code.write("double", *target, code.read("double", *source))
