"""What every time loop has: its buffers, its scratch space, and the runs that share the lanes of a vector."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from compartmental._compile.step import Stepped
from compartmental._engines.native import stages
from compartmental._engines.native.code import UNROLLED, Function, Int, Module
from compartmental._engines.native.reals import Real

# An adaptive solver's "steps" are the most that it may take.
SIZES = ("batch", "steps", "outputs", "stretches", "segment", "threads", "scratch")
TABLES = ("sizes", "literals", "indices")
FEEDS = ("step_constants", "step_varying", "sample_constants", "sample_varying")


class Scratch(NamedTuple):
    """How many reals a loop needs: in any case, for each step of one segment, and for each segment."""

    fixed: int
    for_a_step: int = 0
    for_a_segment: int = 0


class Loop(NamedTuple):
    """A kind of kernel. Its buffers are the `TABLES`, these arguments, these results, and then scratch."""

    write: Callable[..., Scratch]  # of a module, a system and the `options`
    shared: tuple[str, ...]
    by_run: tuple[str, ...]
    results: tuple[str, ...]
    in_step: bool = True
    options: tuple[object, ...] = ()

    @property
    def arguments(self) -> tuple[str, ...]:
        return (*TABLES, *self.shared, *self.by_run)


class Block:
    """The function `block(buffers, first run, scratch)`."""

    def __init__(self, module: Module, system: Stepped, loop: Loop, temporaries: int) -> None:
        self.code = code = Function(module, "block", ["ptr %buffers", "i64 %first", "ptr %scratch"])
        self.system, self.length = system, system.size + system.counters
        names = (*loop.arguments, *loop.results)
        self.buffer = {name: code.read("ptr", "%buffers", position) for position, name in enumerate(names)}
        self.size = {name: code.integer(self.buffer["sizes"], position) for position, name in enumerate(SIZES)}
        # Spare lanes repeat the last run.
        self.runs = [(Int(code, "%first") + lane).at_most(self.size["batch"] - 1) for lane in range(module.lanes)]
        self.reals_used = 0
        self.temporary, self.health = self.allocate(temporaries), self.allocate(3)
        self.fill(self.health, 3)

    def allocate(self, count: int) -> str:
        if self.code.module.inline and 0 < count <= UNROLLED:
            return self.code.slot(f"[{count} x {self.code.real}]")
        self.reals_used += self.padded(count)
        return self.code.offset("%scratch", self.reals_used - self.padded(count))

    def padded(self, count: int) -> int:
        """Whole packs keep the next array aligned."""
        return count + -count % self.code.module.pack

    def rows(self, name: str, length: Int | int) -> list[str]:
        """Where each lane's row of a buffer starts."""
        return [self.code.offset(self.buffer[name], run * length, "double") for run in self.runs]

    def lane_values(self, rows: list[str], place: Int | int) -> Real:
        return Real.named(self.code, self.code.gather(rows, place))

    def fill(self, reals: str, count: int) -> None:
        for each in self.code.sweep(0, count):
            self.code.store(reals, each, self.code.constant(0))

    def read_in(self, reals: str, count: int, rows: list[str], first: Int | int = 0, stride: Int | int = 1) -> None:
        code = self.code
        for each in self._elements(count, stride):
            place = each * stride + first
            code.store(reals, each, code.load(rows[0], place) if len(rows) == 1 else code.gather(rows, place))

    def write_out(self, reals: str, count: int, rows: list[str], first: Int | int = 0, stride: Int | int = 1) -> None:
        code = self.code
        for each in self._elements(count, stride):
            place, value = each * stride + first, code.load(reals, each)
            code.store(rows[0], place, value) if len(rows) == 1 else code.scatter(rows, place, value)

    def write_out_where(
        self, chosen: Sequence[str], reals: str, count: int, rows: list[str], stride: Int | int = 1
    ) -> None:
        """Only from the lanes that are chosen."""
        code = self.code
        for lane, (is_chosen, row) in enumerate(zip(chosen, rows, strict=True) if count else ()):
            with code.when(is_chosen):
                if len(rows) == 1:
                    self.write_out(reals, count, rows, 0, stride)
                    continue
                for each in self._elements(count, stride):
                    code.write("double", row, each * stride, code.read("double", reals, each * len(rows) + lane))

    def call(self, name: str, scale: str, weight: str, **pointers: str) -> None:
        tables = {"literals": self.buffer["literals"], "indices": self.buffer["indices"]}
        stages.call(self.code, name, scale, weight, TEMPORARY=self.temporary, health=self.health, **tables, **pointers)

    def _elements(self, count: int, stride: Int | int) -> Iterator[Int | int]:
        module = self.code.module
        if module.lanes == 1 and stride == 1:
            return self.code.sweep(0, count)
        return self.code.over(0, count, UNROLLED if module.inline else 1)
