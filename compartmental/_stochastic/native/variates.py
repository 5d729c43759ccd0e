"""Exact random variates for all lanes at once.

Counts come by inversion, and gamma variates by the rejection method of Marsaglia and Tsang (2000).
"""

import math
from collections.abc import Callable

from compartmental._engines.native.code import Function, Module
from compartmental._engines.native.reals import Real, Variable, text_of
from compartmental._stochastic.native.counts import LARGE, large_count, small_count
from compartmental._stochastic.native.elementary import constant, exp, floor, log, log1p
from compartmental._stochastic.native.streams import Stream

# A binomial of so many trials is a Poisson, to far within rounding.
_COUNTLESS = 2.0**200


class Variates:
    """Each kind is written once in a module, as a function."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self.uniform = stream, stream.uniform

    def binomial(self, trials: Real, chance: Real) -> Real:
        return self._call(_binomial, trials, chance)

    def poisson(self, mean: Real) -> Real:
        return self.binomial(constant(mean.code, _COUNTLESS), mean * (1 / _COUNTLESS))

    def gamma(self, shape: Real) -> Real:
        """With a scale of 1."""
        return self._call(_gamma, shape)

    def hypergeometric(self, good: Real, bad: Real, drawn: Real) -> Real:
        """How many of those drawn without replacement are good."""
        return self._call(_hypergeometric, good, bad, drawn)

    def whole(self, expected: Real) -> Real:
        """The whole number just below or above, with this mean."""
        return floor(tidied(expected) + self.uniform())

    def _call(self, draw: Callable[..., Real], *arguments: Real) -> Real:
        code, name = self._stream.code, f"draw{draw.__name__}"
        if not code.module.has(name):
            _write(code.module, name, draw, len(arguments))
        listed = ", ".join(f"{code.real} {text_of(code, each)}" for each in arguments)
        return Real.named(code, code.emit(f"call {code.real} @{name}(ptr {self._stream.pointer}, {listed})"))


def tidied(expected: Real) -> Real:
    """A number that is whole but for rounding becomes so."""
    nearest = floor(expected + 0.5)
    return (abs(expected - nearest) < 5e-10).pick(nearest, expected)


def _write(module: Module, name: str, draw: Callable[..., Real], count: int) -> None:
    real, arguments = module.real, [f"%given{place}" for place in range(count)]
    code = Function(module, name, ["ptr %stream", *(f"{real} {each}" for each in arguments)], returns=real)
    result = draw(Stream(code, "%stream"), *(Real.named(code, each) for each in arguments))
    code.do(f"ret {real} {result.name}")


def _binomial(stream: Stream, trials: Real, chance: Real) -> Real:
    code, is_likely = stream.code, chance > 0.5
    p = is_likely.pick(1 - chance, chance)
    mean, count = trials * p, Variable(code)
    with code.when((mean < LARGE).any()):
        level = stream.uniform()
        # The chance of 0 is at least 1 less the mean, which spares most rare flows any further work.
        may_move = (mean < LARGE) & (level > 1 - mean)
        with code.when(may_move.any()):
            count.set(small_count(may_move.pick(level, 0.0), trials, p))
    with code.when((mean >= LARGE).any()):
        count.set(large_count(stream.normal(), trials, p), where=mean >= LARGE)
    return is_likely.pick(trials - count.value, count.value)


def _gamma(stream: Stream, shape: Real) -> Real:
    """One with a shape below 1 is that with 1 more, times a power of a uniform."""
    code, is_small = stream.code, shape < 1
    centre = is_small.pick(shape + 1, shape) - 1 / 3
    spread, drawn = 1 / (centre * 9).sqrt(), Variable(code)
    waiting = Variable(code, ((shape > 0) & (shape < math.inf)).pick(1.0, 0.0))
    with code.count_while(lambda _: (waiting.value > 0).any()):
        normal = stream.normal()
        step = normal * spread
        root = step + 1
        drawn.set(centre * root * root * root, where=waiting.value > 0)
        log_chance = normal * normal * 0.5 + centre * ((log1p(step) - step) * 3 - step * step * (step + 3))
        waiting.set(0.0, where=(root > 0) & (log(stream.uniform()) < log_chance))
    with code.when(is_small.any()):
        drawn.set(drawn.value * exp(log(stream.uniform()) / shape), where=is_small)
    return drawn.value


def _hypergeometric(stream: Stream, good: Real, bad: Real, drawn: Real) -> Real:
    """Give everybody a uniform mark, and draw the lowest. Each turn cuts near where those should end."""
    code, variates = stream.code, Variates(stream)
    goods, bads, wanted, taken = (Variable(code, each) for each in (good, bad, drawn, 0.0))

    def is_open(_: object) -> str:
        return ((wanted.value > 0) & (wanted.value < goods.value + bads.value)).any()

    with code.count_while(is_open):
        cut = (wanted.value / (goods.value + bads.value).at_least(1.0)).at_most(1.0)
        low_goods, low_bads = variates.binomial(goods.value, cut), variates.binomial(bads.value, cut)
        all_fit = low_goods + low_bads <= wanted.value
        taken.set(taken.value + low_goods, where=all_fit)
        wanted.set(wanted.value - low_goods - low_bads, where=all_fit)
        goods.set(all_fit.pick(goods.value - low_goods, low_goods))
        bads.set(all_fit.pick(bads.value - low_bads, low_bads))
    return taken.value + (wanted.value > 0).pick(goods.value, 0.0)
