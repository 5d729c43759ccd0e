"""Logarithms and the like for all lanes at once, to within a few roundings. LLVM would call the C library for each."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from compartmental._engines.native.code import Function
from compartmental._engines.native.reals import Flags, Real, Variable

_MANTISSA = 52
_WHOLE = 1.5 * 2.0**_MANTISSA  # adding it rounds to a whole number, which is then in the lowest bits
_LOG_2_HIGH = round(math.log(2) * 2**32) / 2**32  # so short that its multiples are exact
_LOG_2_LOW = -4.2009150726810846e-11
_LEAST_EXPONENT = -708.0


@dataclass(frozen=True, eq=False)
class Bits:
    """64 bits in each lane. Arithmetic wraps round."""

    code: Function
    name: str

    @staticmethod
    def kind(code: Function) -> str:
        return "i64" if code.width == 1 else f"<{code.width} x i64>"

    @classmethod
    def of(cls, value: Real) -> Bits:
        code = value.code
        return cls(code, code.emit(f"bitcast {code.real} {value.name} to {cls.kind(code)}"))

    def as_real(self) -> Real:
        code = self.code
        return Real.named(code, code.emit(f"bitcast {self.kind(code)} {self.name} to {code.real}"))

    def _with(self, operation: str, other: Bits | int) -> Bits:
        code = self.code
        if isinstance(other, Bits):
            text = other.name
        else:
            signed = (other + 2**63) % 2**64 - 2**63
            text = str(signed) if code.width == 1 else f"<{', '.join([f'i64 {signed}'] * code.width)}>"
        return Bits(code, code.emit(f"{operation} {self.kind(code)} {self.name}, {text}"))

    def __add__(self, other: Bits | int) -> Bits:
        return self._with("add", other)

    def __mul__(self, other: Bits | int) -> Bits:
        return self._with("mul", other)

    def __and__(self, other: Bits | int) -> Bits:
        return self._with("and", other)

    def __or__(self, other: Bits | int) -> Bits:
        return self._with("or", other)

    def __xor__(self, other: Bits | int) -> Bits:
        return self._with("xor", other)

    def __lshift__(self, places: int) -> Bits:
        return self._with("shl", places)

    def __rshift__(self, places: int) -> Bits:
        return self._with("lshr", places)

    def rotated(self, places: int) -> Bits:
        return self << places | self >> (64 - places)


def bits_of(number: float) -> int:
    return int(np.float64(number).view(np.uint64))


def constant(code: Function, value: float) -> Real:
    return Real.named(code, code.constant(value))


def floor(x: Real) -> Real:
    return Real.named(x.code, x.code.intrinsic("floor", x.name))


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    """From the constant up. Terms are paired as in Estrin's scheme, so that fewer operations wait for each other."""
    terms = [constant(x.code, each) for each in coefficients]
    while len(terms) > 1:
        paired = [low.plus(high, x) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]


def log(x: Real) -> Real:
    """Of a positive number. It is a power of 2 times a number near 1, whose logarithm has a quick series."""
    least = bits_of(math.sqrt(0.5))
    shifted = Bits.of(x) + (bits_of(1.0) - least)
    exponent = (shifted >> _MANTISSA | bits_of(2.0**_MANTISSA)).as_real() - (2.0**_MANTISSA + 1023)
    near_one = ((shifted & (2**_MANTISSA - 1)) + least).as_real()
    ratio = (near_one - 1) / (near_one + 1)
    series = polynomial(ratio * ratio, [2 / odd for odd in range(1, 21, 2)])
    return (exponent * math.log(2)).plus(ratio, series)


def log1p(x: Real) -> Real:
    rounded = x + 1
    lost = x - (rounded - 1)
    return log(rounded) + (abs(x) < 0.5).pick(lost, 0.0)


def _power_and_rest(x: Real) -> tuple[Real, Real]:
    """exp(x) is the first times one more than the second."""
    x = x.at_least(_LEAST_EXPONENT).at_most(-_LEAST_EXPONENT)
    shifted = constant(x.code, _WHOLE).plus(x, 1 / math.log(2))
    halvings = shifted - _WHOLE
    rest = x.plus(halvings, -_LOG_2_HIGH).plus(halvings, -_LOG_2_LOW)
    power = ((Bits.of(shifted) << _MANTISSA) + bits_of(1.0)).as_real()
    return power, rest * polynomial(rest, [1 / math.factorial(order) for order in range(1, 14)])


def exp(x: Real) -> Real:
    power, rest = _power_and_rest(x)
    return (x > _LEAST_EXPONENT).pick(power.plus(power, rest), 0.0)


def expm1(x: Real) -> Real:
    power, rest = _power_and_rest(x)
    return (power - 1).plus(power, rest)


def sin(x: Real) -> Real:
    """Within a right angle of 0."""
    return x * polynomial(x * x, [(-1) ** term / math.factorial(2 * term + 1) for term in range(11)])


def _with_care(name: str, quick: Callable[..., tuple[Real, Flags]]) -> Callable[..., str]:
    """An operation of a program. `quick` gives its value, and the lanes in which that holds; LLVM does any others."""

    def operate(code: Function, *operands: str) -> str:
        value, holds = quick(*(Real.named(code, each) for each in operands))
        result = Variable(code, value)
        with code.when((~holds).any()):
            result.set(Real.named(code, code.intrinsic(name, *operands)), where=~holds)
        return result.value.name

    return operate


def _is_ordinary(x: Real) -> Flags:
    return (x > 1e-300) & (x < 1e300)


def _power(base: Real, exponent: Real) -> tuple[Real, Flags]:
    logarithm, is_zero = log(base) * exponent, ~base.differs_from(0.0) & (exponent > 0)
    return is_zero.pick(0.0, exp(logarithm)), is_zero | (_is_ordinary(base) & (abs(logarithm) < 700))


IN_LANES = {
    "exp": _with_care("exp", lambda x: (exp(x), abs(x) < 700)),
    "log": _with_care("log", lambda x: (log(x), _is_ordinary(x))),
    "power": _with_care("pow", _power),
}
