"""A stream of uniform random numbers for each lane: xoshiro256++ (Blackman and Vigna 2021), seeded by SplitMix64."""

import math

from compartmental._engines.native.code import Function
from compartmental._engines.native.reals import Real, Reals, Variable
from compartmental._stochastic.native.elementary import Bits, bits_of, log, sin

_WORDS = 4
_SPARE, _HAS_SPARE, STATE = range(_WORDS, _WORDS + 3)
_GOLDEN = 0x9E3779B97F4A7C15


def _mixed(bits: Bits) -> Bits:
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    return bits ^ bits >> 31


class Stream:
    """Its state is `STATE` reals in memory: the generator's words, and a normal that is left over."""

    def __init__(self, code: Function, pointer: str) -> None:
        self.code, self.pointer, self._state = code, pointer, Reals(code, pointer)

    def seed(self, *numbers: Real) -> None:
        """Lanes that differ in any of the numbers have streams of their own."""
        position = Bits.of(numbers[0])
        for each in numbers[1:]:
            position = _mixed(position + _GOLDEN) ^ Bits.of(each)
        position = _mixed(position)
        self._state[_HAS_SPARE] = 0.0
        for word in range(_WORDS):
            position += _GOLDEN
            self._state[word] = _mixed(position).as_real()

    def uniform(self) -> Real:
        """Never 0 or 1."""
        a, b, c, d = (Bits.of(self._state[word]) for word in range(_WORDS))
        drawn = (a + d).rotated(23) + a
        c, d = c ^ a, d ^ b
        for word, bits in enumerate((a ^ d, b ^ c, c ^ b << 17, d.rotated(45))):
            self._state[word] = bits.as_real()
        return (drawn >> 12 | bits_of(1.0)).as_real() - (1 - 2.0**-53)

    def normal(self) -> Real:
        """Box and Muller's transform makes two at a time."""
        drawn = Variable(self.code, self._state[_SPARE])
        self._state[_HAS_SPARE] = 1 - self._state[_HAS_SPARE]
        with self.code.when((self._state[_HAS_SPARE] > 0).any()):
            radius, angle = (log(self.uniform()) * -2).sqrt(), (self.uniform() - 0.5) * (2 * math.pi)
            folded = abs(angle).at_most(math.pi - abs(angle))
            drawn.set(radius * sin(math.pi / 2 - abs(angle)))
            self._state[_SPARE] = radius * sin((angle < 0).pick(-folded, folded))
        return drawn.value
