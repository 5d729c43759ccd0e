"""Writing LLVM IR as text, which is several times quicker than building it from objects."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

UNROLLED = 16

# Ordering the instructions for a particular processor takes half of the compiling, and it reorders them anyway.
_TUNING = '"tune-cpu"="generic"'


@dataclass(frozen=True)
class Int:
    """A 64-bit integer in the generated code."""

    code: "Function"
    name: str

    def __str__(self) -> str:
        return self.name

    def _with(self, operation: str, other: "Int | int") -> "Int":
        return Int(self.code, self.code.emit(f"{operation} i64 {self}, {other}"))

    def __add__(self, other: "Int | int") -> "Int":
        return self._with("add nsw", other)

    def __sub__(self, other: "Int | int") -> "Int":
        return self._with("sub nsw", other)

    def __mul__(self, other: "Int | int") -> "Int":
        return self._with("mul nsw", other)

    def __floordiv__(self, other: "Int | int") -> "Int":
        return self._with("sdiv", other)

    def __xor__(self, other: "Int | int") -> "Int":
        return self._with("xor", other)

    def __rshift__(self, places: int) -> "Int":
        return self._with("lshr", places)

    __radd__, __rmul__ = __add__, __mul__

    def test(self, comparison: str, other: "Int | int") -> str:
        return self.code.emit(f"icmp {comparison} i64 {self}, {other}")

    def at_most(self, other: "Int | int") -> "Int":
        return Int(self.code, self.code.emit(f"select i1 {self.test('slt', other)}, i64 {self}, i64 {other}"))


@dataclass(frozen=True)
class Count:
    code: "Function"
    pointer: str

    @property
    def now(self) -> Int:
        return self.code.integer(self.pointer)

    def set(self, value: Int | int) -> None:
        self.code.write("i64", self.pointer, 0, value)


class Module:
    """Functions in which a real number is a vector of `lanes` doubles, with the tables that they read."""

    def __init__(self, lanes: int, pack: int, inline: bool, in_step: bool) -> None:
        """One run alone fills vectors with a `pack` of neighbouring rows. `inline` holds a tiny model in registers.

        Lanes that are `in_step` are all at one time, and share the values that depend on nothing else.
        """
        self.lanes, self.pack, self.inline, self.in_step = lanes, pack, inline, in_step
        self.declarations: dict[str, None] = {}
        self.own_operations: Mapping[str, Callable[..., str]] = {}  # that take the place of LLVM's
        self.functions: list[Function] = []
        # Numbers and positions stay out of the code, so that models which differ only in them share it.
        self.literals = Table(np.float64)
        self.indices = Table(np.int32)

    @property
    def real(self) -> str:
        return vector(self.lanes)

    def has(self, name: str) -> bool:
        return any(function.name == name for function in self.functions)

    def __str__(self) -> str:
        return "\n".join([*self.declarations, *map(str, self.functions)])


class Table:
    def __init__(self, dtype: type) -> None:
        self._dtype, self._size = dtype, 0
        self._parts: list[np.ndarray | Sequence[float]] = []

    def add(self, values: np.ndarray | Sequence[float]) -> int:
        """The position of the first of the values."""
        self._parts.append(values)
        self._size += len(values)
        return self._size - len(values)

    def array(self) -> np.ndarray:
        return np.concatenate([[0], *self._parts])[1:].astype(self._dtype)


def vector(width: int) -> str:
    return "double" if width == 1 else f"<{width} x double>"


def number(value: float) -> str:
    return f"0x{np.float64(value).view(np.uint64):016X}"


class Function:
    def __init__(
        self, module: Module, name: str, parameters: Sequence[str], returns: str = "void", inline: bool = False
    ) -> None:
        self.module, self.name, self.width = module, name, module.lanes
        linkage, attributes = ("internal", "alwaysinline") if inline else ("", "")
        self._header = f"define {linkage} {returns} @{name}({', '.join(parameters)}) nounwind {attributes} {_TUNING} {{"
        self._footer = "ret void\n}" if returns == "void" else f"ret {returns} zeroinitializer\n}}"
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self._broadcasts: dict[tuple[str, int], str] = {}
        module.functions.append(self)

    def __str__(self) -> str:
        return "\n".join([self._header, "entry:", *self._slots, *self._lines, self._footer])

    @property
    def real(self) -> str:
        return vector(self.width)

    @property
    def flags(self) -> str:
        return "i1" if self.width == 1 else f"<{self.width} x i1>"

    @contextmanager
    def packed(self, rows: int) -> Iterator[None]:
        """Within it, a real holds that many neighbouring rows of one run."""
        self.width *= rows
        yield
        self.width //= rows

    @contextmanager
    def at_entry(self) -> Iterator[None]:
        lines, self._lines = self._lines, self._slots
        yield
        self._lines = lines

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def emit(self, instruction: str) -> str:
        name = f"%{self._fresh()}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def slot(self, kind: str) -> str:
        """Space on the stack. LLVM turns that of a single value into a register."""
        name = f"%{self._fresh()}"
        self._slots.append(f"{name} = alloca {kind}")
        return name

    def cell(self, value: Int | int) -> Count:
        """An integer that outlasts a turn of a loop."""
        cell = Count(self, self.slot("i64"))
        cell.set(value)
        return cell

    def both(self, first: str, second: str) -> str:
        return self.emit(f"and i1 {first}, {second}")

    @contextmanager
    def loop(self, start: Int | int, stop: Int | int) -> Iterator[Int]:
        with self.count_while(lambda index: index.test("slt", stop), start) as count:
            yield count.now

    @contextmanager
    def count_while(self, condition: Callable[[Int], str], start: Int | int = 0) -> Iterator["Count"]:
        """A loop that counts its turns. The count can be read after it too."""
        count, test, body, end = Count(self, self.slot("i64")), self._fresh(), self._fresh(), self._fresh()
        self.do(f"store i64 {start}, ptr {count.pointer}\nbr label %{test}\n{test}:")
        index = count.now
        self.do(f"br i1 {condition(index)}, label %{body}, label %{end}\n{body}:")
        yield count
        self.do(f"store i64 {index + 1}, ptr {count.pointer}\nbr label %{test}\n{end}:")

    def over(self, start: int, stop: int, unrolled: int = UNROLLED) -> Iterator[Int | int]:
        """Positions for the body of a loop: plain numbers if they are few."""
        if stop - start <= unrolled:
            yield from range(start, stop)
        else:
            with self.loop(start, stop) as each:
                yield each

    def sweep(self, start: int, stop: int) -> Iterator[Int | int]:
        """As `over`, for a body that treats all rows alike, and so can take them in packs."""
        pack = self.module.pack if self.module.pack > 1 and not self.module.inline else stop + 1
        packs = (stop - start) // pack
        with self.packed(pack):
            yield from (each * pack + start for each in self.over(0, packs, 2))
        yield from self.over(start + packs * pack, stop, UNROLLED if self.module.inline else 2)

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        body, end = self._fresh(), self._fresh()
        self.do(f"br i1 {condition}, label %{body}, label %{end}\n{body}:")
        yield
        self.do(f"br label %{end}\n{end}:")

    def offset(self, pointer: str, count: Int | int, kind: str | None = None) -> str:
        """The address `count` reals, or items of `kind`, further on."""
        if isinstance(count, int) and count == 0:
            return pointer
        return self.emit(f"getelementptr {kind or vector(self.module.lanes)}, ptr {pointer}, i64 {count}")

    def read(self, kind: str, pointer: str, position: Int | int = 0) -> str:
        return self.emit(f"load {kind}, ptr {self.offset(pointer, position, kind)}")

    def write(self, kind: str, pointer: str, position: Int | int, value: str | Int | int) -> None:
        self.do(f"store {kind} {value}, ptr {self.offset(pointer, position, kind)}")

    def integer(self, pointer: str, position: Int | int = 0) -> Int:
        return Int(self, self.read("i64", pointer, position))

    def index(self, pointer: str, position: Int | int) -> Int:
        return Int(self, self.emit(f"zext i32 {self.read('i32', pointer, position)} to i64"))

    def load(self, pointer: str, position: Int | int = 0) -> str:
        return self.emit(f"load {self.real}, ptr {self.offset(pointer, position)}, align 8")

    def store(self, pointer: str, position: Int | int, value: str) -> None:
        self.do(f"store {self.real} {value}, ptr {self.offset(pointer, position)}, align 8")

    def variable(self, value: str) -> str:
        slot = self.slot(self.real)
        self.store(slot, 0, value)
        return slot

    def constant(self, value: float) -> str:
        return number(value) if self.width == 1 else f"<{', '.join([f'double {number(value)}'] * self.width)}>"

    def broadcast(self, double: str) -> str:
        if self.width == 1:
            return double
        first = self.emit(f"insertelement {self.real} poison, double {double}, i64 0")
        return self.emit(f"shufflevector {self.real} {first}, {self.real} poison, <{self.width} x i32> zeroinitializer")

    def everywhere(self, argument: str) -> str:
        """`broadcast` of one of the function's arguments, done once."""
        if (argument, self.width) not in self._broadcasts:
            with self.at_entry():
                self._broadcasts[argument, self.width] = self.broadcast(argument)
        return self._broadcasts[argument, self.width]

    def gather(self, pointers: Sequence[str], position: Int | int) -> str:
        """A real from one double for each lane."""
        doubles = [self.read("double", pointer, position) for pointer in pointers]
        if len(doubles) == 1:
            return doubles[0]
        value = "poison"
        for lane, double in enumerate(doubles):
            value = self.emit(f"insertelement {self.real} {value}, double {double}, i64 {lane}")
        return value

    def scatter(self, pointers: Sequence[str], position: Int | int, value: str) -> None:
        for lane, pointer in enumerate(pointers):
            double = value if len(pointers) == 1 else self.emit(f"extractelement {self.real} {value}, i64 {lane}")
            self.write("double", pointer, position, double)

    def arithmetic(self, operation: str, a: str, b: str) -> str:
        return self.emit(f"{operation} {self.real} {a}, {b}")

    def multiply_add(self, a: str, b: str, c: str | None) -> str:
        return self.arithmetic("fmul", a, b) if c is None else self.intrinsic("fmuladd", a, b, c)

    def intrinsic(self, name: str, *values: str) -> str:
        function = f"@llvm.{name}.{'f64' if self.width == 1 else f'v{self.width}f64'}"
        self.module.declarations[f"declare {self.real} {function}({', '.join([self.real] * len(values))})"] = None
        return self.emit(f"call {self.real} {function}({', '.join(f'{self.real} {value}' for value in values)})")

    def from_c_library(self, name: str, value: str) -> str:
        self.module.declarations[f"declare double @{name}(double)"] = None
        if self.width == 1:
            return self.emit(f"call double @{name}(double {value})")
        result = value
        for lane in range(self.width):
            own = self.emit(f"extractelement {self.real} {value}, i32 {lane}")
            found = self.emit(f"call double @{name}(double {own})")
            result = self.emit(f"insertelement {self.real} {result}, double {found}, i32 {lane}")
        return result

    def choose(self, comparison: str, a: str, b: str, if_true: str, if_false: str) -> str:
        condition = self.emit(f"fcmp {comparison} {self.real} {a}, {b}")
        return self.emit(f"select {self.flags} {condition}, {self.real} {if_true}, {self.real} {if_false}")

    def extreme(self, comparison: str, a: str, b: str) -> str:
        """The greater ("ogt") or the lesser ("olt"); `b` if either is NaN."""
        return self.choose(comparison, a, b, a, b)


class Extreme:
    """The greatest ("ogt") or least ("olt") of 0 and the values that it is shown, packed or not."""

    def __init__(self, code: Function, comparison: str) -> None:
        self._code, self._comparison = code, comparison
        self._variables: dict[int, str] = {}

    def show(self, value: str) -> None:
        code = self._code
        if code.width not in self._variables:
            with code.at_entry():
                self._variables[code.width] = code.variable(code.constant(0))
        variable = self._variables[code.width]
        code.store(variable, 0, code.extreme(self._comparison, value, code.load(variable)))

    def take(self) -> str:
        """The extreme since it was last taken."""
        code, extremes = self._code, []
        for width, variable in self._variables.items():
            value = code.read(vector(width), variable)
            code.write(vector(width), variable, 0, "zeroinitializer")
            if width > code.width:
                extremes += [code.emit(f"extractelement {vector(width)} {value}, i64 {row}") for row in range(width)]
            else:
                extremes.append(value)
        while len(extremes) > 1:
            extremes = [*extremes[2:], code.extreme(self._comparison, *extremes[:2])]
        return extremes[0] if extremes else code.constant(0)

    def merge_into(self, pointer: str, weight: str) -> None:
        code = self._code
        if self._variables:
            weighted = code.arithmetic("fmul", code.broadcast(weight), self.take())
            code.store(pointer, 0, code.extreme(self._comparison, weighted, code.load(pointer)))
