"""Exact random variates for all lanes at once.

Small counts come by inversion, and large ones by transformed rejection (Hörmann 1993: BTRS and PTRS). Gamma variates
follow Marsaglia and Tsang (2000). A loop turns until every lane has its answer.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from compartmental._engines.native.code import Function, Int, Module
from compartmental._engines.native.reals import Flags, Real, Variable, text_of
from compartmental._stochastic.native.elementary import constant, exp, floor, log, log1p, polynomial, sin
from compartmental._stochastic.native.streams import Stream

_LARGE = 40.0  # a mean from which rejection is quicker than inversion
_LONGEST_SEARCH = 200  # a count with a mean below that has a chance under 1e-70 of passing this


class Variates:
    """Each kind is written once in a module, as a function."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self.uniform = stream, stream.uniform

    def binomial(self, trials: Real, chance: Real) -> Real:
        return self._call(_binomial, trials, chance)

    def poisson(self, mean: Real) -> Real:
        return self._call(_poisson, mean)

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


@contextlib.contextmanager
def _until_settled(pending: Flags) -> Iterator[Variable]:
    """A loop that turns while the variable is 1 in any lane."""
    waiting = Variable(pending.code, pending.pick(1.0, 0.0))
    with pending.code.count_while(lambda _: (waiting.value > 0).any()):
        yield waiting


def _binomial(stream: Stream, trials: Real, chance: Real) -> Real:
    code, is_likely = stream.code, chance > 0.5
    p = is_likely.pick(1 - chance, chance)
    mean, count, level = trials * p, Variable(code), stream.uniform()
    # The chance of 0 is at least 1 less the mean, which spares most rare flows any further work.
    may_be_small = (mean < _LARGE) & (level > 1 - mean)
    with code.when(may_be_small.any()):
        odds, none = p / (1 - p), exp(trials * log1p(-p))
        found = _by_inversion(may_be_small.pick(level, 0.0), none, (trials + 1) * odds, odds)
        count.set(found.at_most(trials))
    with code.when((mean >= _LARGE).any()):
        _by_rejection(stream, mean >= _LARGE, _binomial_hat(trials, p), count)
    return is_likely.pick(trials - count.value, count.value)


def _poisson(stream: Stream, mean: Real) -> Real:
    code, count, level = stream.code, Variable(stream.code), stream.uniform()
    may_be_small = (mean < _LARGE) & (level > 1 - mean)
    with code.when(may_be_small.any()):
        count.set(_by_inversion(may_be_small.pick(level, 0.0), exp(-mean), mean, constant(code, 0.0)))
    with code.when((mean >= _LARGE).any()):
        _by_rejection(stream, mean >= _LARGE, _poisson_hat(mean), count)
    return count.value


def _by_inversion(level: Real, none: Real, growth: Real, decline: Real) -> Real:
    """The least count whose cumulative chance reaches the level. Each chance is (growth / k - decline) x the last."""
    code = level.code
    chance, left, count = Variable(code, none), Variable(code, level - none), Variable(code)

    def goes_on(k: Int) -> str:
        return code.both((left.value > 0).any(), k.test("slt", _LONGEST_SEARCH))

    with code.count_while(goes_on, 1) as k:
        count.set(count.value + 1, where=left.value > 0)
        reciprocal = code.emit(f"fdiv double 1.0, {code.emit(f'sitofp i64 {k.now} to double')}")
        ratio = (-decline).plus(growth, Real.named(code, code.broadcast(reciprocal)))
        chance.set(chance.value * ratio.at_least(0.0))
        left.set(left.value - chance.value)
    return count.value


class _Hat(NamedTuple):
    """In Hörmann's letters. `log_chance` is that of a count, in the units in which the hat is `height` high."""

    a: Real
    b: Real
    centre: Real
    surely: Real  # the level below which a central candidate needs no test
    height: Real
    highest: Real | float
    log_chance: Callable[[Real], Real]


def _by_rejection(stream: Stream, wanted: Flags, hat: _Hat, count: Variable) -> None:
    code = stream.code
    with _until_settled(wanted) as waiting:
        offset, level = stream.uniform() - 0.5, stream.uniform()
        margin = 0.5 - abs(offset)
        inverse = 1 / margin
        candidate = floor(hat.centre.plus(hat.b.plus(hat.a * 2, inverse), offset))
        count.set(candidate, where=waiting.value > 0)
        is_possible = (candidate >= 0) & (candidate <= hat.highest)
        waiting.set(0.0, where=is_possible & (margin >= 0.07) & (level <= hat.surely))
        with code.when((is_possible & (waiting.value > 0)).any()):
            under_hat = log(level * hat.height / hat.b.plus(hat.a * inverse, inverse))
            waiting.set(0.0, where=is_possible & (under_hat <= hat.log_chance(candidate)))


def _stirling_error(count: Real) -> Real:
    """Of log(count!). It is rough below 10, where a count with a large mean has a chance under 1e-8."""
    inverse = 1 / (count + 1)
    return inverse * polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680])


def _binomial_hat(trials: Real, p: Real) -> _Hat:
    spread, mode = (trials * p * (1 - p)).sqrt(), floor((trials + 1) * p)
    b = spread * 2.53 + 1.15
    per_success, per_failure = 1 / (mode + 1), 1 / (trials - mode + 1)
    tilt = log((trials - mode + 1) * p * per_success / (1 - p))
    at_mode = _stirling_error(mode) + _stirling_error(trials - mode)

    def log_chance(count: Real) -> Real:
        """Over that of the mode, in terms that stay small for any number of trials."""
        excess, failures = count - mode, trials - count
        curved = (count + 0.5) * log1p(excess * per_success) + (failures + 0.5) * log1p(-excess * per_failure)
        return excess * tilt - curved + at_mode - _stirling_error(count) - _stirling_error(failures)

    a, inverse = b * 0.0248 + p * 0.01 - 0.0873, 1 / b
    return _Hat(a, b, trials * p + 0.5, 0.92 - inverse * 4.2, (inverse * 5.1 + 2.83) * spread, trials, log_chance)


def _poisson_hat(mean: Real) -> _Hat:
    root, per_mean = mean.sqrt(), 1 / mean
    b = root * 2.53 + 0.931

    def log_chance(count: Real) -> Real:
        excess = count + 1 - mean
        return excess - (count + 0.5) * log1p(excess * per_mean) - _stirling_error(count)

    height = (1.1328 / (b - 3.4) + 1.1239) * root * math.sqrt(2 * math.pi)
    return _Hat(b * 0.02483 - 0.059, b, mean + 0.43, 0.9277 - 3.6224 / (b - 2), height, math.inf, log_chance)


def _normal(stream: Stream) -> Real:
    """By Box and Muller's transform."""
    return (log(stream.uniform()) * -2).sqrt() * sin((stream.uniform() - 0.5) * math.pi)


def _gamma(stream: Stream, shape: Real) -> Real:
    """One with a shape below 1 is that with 1 more, times a power of a uniform."""
    code, is_small = stream.code, shape < 1
    centre = is_small.pick(shape + 1, shape) - 1 / 3
    spread, drawn = 1 / (centre * 9).sqrt(), Variable(code)
    with _until_settled((shape > 0) & (shape < math.inf)) as waiting:
        normal = _normal(stream)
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
