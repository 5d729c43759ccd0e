"""Numbers in the generated code, one for each lane, on which Python's operators write instructions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from compartmental._engines.native.code import Function, Int


@dataclass(frozen=True, eq=False)
class Real:
    code: Function
    name: str
    width: int

    @classmethod
    def named(cls, code: Function, name: str) -> Real:
        return cls(code, name, code.width)

    def _text(self, value: Real | float) -> str:
        return text_of(self.code, value)

    def _with(self, operation: str, first: Real | float, second: Real | float) -> Real:
        return Real.named(self.code, self.code.arithmetic(operation, self._text(first), self._text(second)))

    def _compared(self, comparison: str, other: Real | float) -> Flags:
        code = self.code
        return Flags(
            code, code.emit(f"fcmp {comparison} {code.real} {self._text(self)}, {self._text(other)}"), code.width
        )

    def __add__(self, other: Real | float) -> Real:
        return self._with("fadd", self, other)

    def __sub__(self, other: Real | float) -> Real:
        return self._with("fsub", self, other)

    def __mul__(self, other: Real | float) -> Real:
        return self._with("fmul", self, other)

    def __rsub__(self, other: float) -> Real:
        return self._with("fsub", other, self)

    def __neg__(self) -> Real:
        return Real.named(self.code, self.code.emit(f"fneg {self.code.real} {self._text(self)}"))

    def __rtruediv__(self, other: float) -> Real:
        return self._with("fdiv", other, self)

    def __truediv__(self, other: Real | float) -> Real:
        return self._with("fdiv", self, other)

    def __abs__(self) -> Real:
        return Real.named(self.code, self.code.intrinsic("fabs", self._text(self)))

    def __lt__(self, other: Real | float) -> Flags:
        return self._compared("olt", other)

    def __le__(self, other: Real | float) -> Flags:
        return self._compared("ole", other)

    def __gt__(self, other: Real | float) -> Flags:
        return self._compared("ogt", other)

    def __ge__(self, other: Real | float) -> Flags:
        return self._compared("oge", other)

    def differs_from(self, other: Real | float) -> Flags:
        return self._compared("une", other)

    def sqrt(self) -> Real:
        return Real.named(self.code, self.code.intrinsic("sqrt", self._text(self)))

    def plus(self, first: Real | float, second: Real | float) -> Real:
        """With the product of two others added."""
        return Real.named(self.code, self.code.multiply_add(self._text(first), self._text(second), self._text(self)))

    def at_least(self, other: Real | float) -> Real:
        """`other` if this is NaN, as in `at_most`."""
        return (self > other).pick(self, other)

    def at_most(self, other: Real | float) -> Real:
        return (self < other).pick(self, other)

    def whole_numbers(self) -> list[Int]:
        """Each lane's, for finding its place in a table."""
        code = self.code
        return [Int(code, code.emit(f"fptosi double {each} to i64")) for each in _lanes(code, code.real, self.name)]


@dataclass(frozen=True, eq=False)
class Flags:
    code: Function
    name: str
    width: int

    def _with(self, operation: str, other: str) -> Flags:
        code = self.code
        return Flags(code, code.emit(f"{operation} {code.flags} {self._text()}, {other}"), code.width)

    def _text(self) -> str:
        """Within a pack of rows, one run's flag holds for all of them."""
        code = self.code
        if self.width == code.width:
            return self.name
        first = code.emit(f"insertelement {code.flags} poison, i1 {self.name}, i64 0")
        return code.emit(
            f"shufflevector {code.flags} {first}, {code.flags} poison, <{code.width} x i32> zeroinitializer"
        )

    def __and__(self, other: Flags) -> Flags:
        return self._with("and", other._text())

    def __or__(self, other: Flags) -> Flags:
        return self._with("or", other._text())

    def __invert__(self) -> Flags:
        width = self.code.width
        return self._with("xor", "true" if width == 1 else f"<{', '.join(['i1 true'] * width)}>")

    def pick(self, if_true: Real | float, if_false: Real | float) -> Real:
        code = self.code
        choices = ", ".join(f"{code.real} {text_of(code, each)}" for each in (if_true, if_false))
        return Real.named(code, code.emit(f"select {code.flags} {self._text()}, {choices}"))

    def any(self) -> str:
        code, bits = self.code, f"i{self.width}"
        if self.width == 1:
            return self.name
        return code.emit(f"icmp ne {bits} {code.emit(f'bitcast {code.flags} {self.name} to {bits}')}, 0")

    def by_lane(self) -> list[str]:
        return _lanes(self.code, self.code.flags, self.name)


@dataclass(frozen=True, eq=False)
class Reals:
    """An array in memory."""

    code: Function
    pointer: str

    def __getitem__(self, row: Int | int) -> Real:
        return Real.named(self.code, self.code.load(self.pointer, row))

    def __setitem__(self, row: Int | int, value: Real | float) -> None:
        self.code.store(self.pointer, row, text_of(self.code, value))

    def after(self, rows: Int | int) -> Reals:
        return Reals(self.code, self.code.offset(self.pointer, rows))

    def copy_from(self, other: Reals, count: int) -> None:
        for row in self.code.sweep(0, count):
            self[row] = other[row]


class Variable:
    """A value that outlasts a turn of a loop. Read it outside any pack of rows."""

    def __init__(self, code: Function, value: Real | float = 0.0) -> None:
        self._slot = Reals(code, code.slot(code.real))
        self._slot[0] = value

    @property
    def value(self) -> Real:
        return self._slot[0]

    def set(self, value: Real | float, where: Flags | None = None) -> None:
        self._slot[0] = value if where is None else where.pick(value, self.value)


def text_of(code: Function, value: Real | float) -> str:
    """Within a pack of rows, one run's number holds for all of them."""
    if not isinstance(value, Real):
        return code.constant(value)
    return value.name if value.width == code.width else code.broadcast(value.name)


def in_every_lane(count: Int) -> Real:
    code = count.code
    return Real.named(code, code.broadcast(code.emit(f"sitofp i64 {count} to double")))


def weighted_sum(weights: Iterable[Real | float], values: Iterable[Real]) -> Real:
    """It stops with the shorter of the two."""
    (weight, value), *rest = zip(weights, values, strict=False)
    total = value * weight
    for weight, value in rest:
        total = total.plus(weight, value)
    return total


def _lanes(code: Function, kind: str, name: str) -> list[str]:
    if code.width == 1:
        return [name]
    return [code.emit(f"extractelement {kind} {name}, i64 {lane}") for lane in range(code.width)]
