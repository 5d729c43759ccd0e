"""The binomial quantile function, for all lanes at once.

A small count is found by adding up chances from 0. A large one is found as in Giles (2016): a series in a normal
variate gives it, with a bound on the error. Where that leaves a doubt between two whole numbers, chances are added up.
"""

import math

from compartmental._engines.native.code import Int
from compartmental._engines.native.reals import Flags, Real, Variable
from compartmental._stochastic.native.elementary import exp, floor, log, log1p, polynomial

LARGE = 15.0  # a mean
_STIRLING_FROM = 12.0
_LONGEST_SEARCH = 100  # from 0, a count with a small mean has a chance under 1e-45 of passing this
_NEGLIGIBLE = 1e-17
# The series' error times the cube of the sd is under this polynomial in the square of the normal, by a factor of 2.
_ERROR = (0.03, 0.03, 0.0, 0.0015)


def small_count(level: Real, trials: Real, p: Real) -> Real:
    """The least whose cumulative chance reaches the level. Here and below, p is a half at most."""
    code, odds, none = level.code, p / (1 - p), exp(trials * log1p(-p))
    chance, left, count, growth = (
        Variable(code, none),
        Variable(code, level - none),
        Variable(code),
        (trials + 1) * odds,
    )

    def goes_on(k: Int) -> str:
        return code.both((left.value > 0).any(), k.test("slt", _LONGEST_SEARCH))

    with code.count_while(goes_on, 1) as k:
        count.set(count.value + 1, where=left.value > 0)
        # All lanes are at one count, so one division serves them all.
        reciprocal = code.emit(f"fdiv double 1.0, {code.emit(f'sitofp i64 {k.now} to double')}")
        chance.set(chance.value * (-odds).plus(growth, Real.named(code, code.broadcast(reciprocal))))
        left.set(left.value - chance.value)
    return count.value.at_most(trials)


def large_count(normal: Real, trials: Real, p: Real) -> Real:
    """The least whose cumulative chance reaches that of the standard normal. Lanes with a small mean get any number."""
    code, mean, square = normal.code, trials * p, normal * normal
    tilt, both, sd = 1 - p * 2, p * (1 - p), (mean * (1 - p)).sqrt()
    inverse = 1 / sd
    terms = [
        (p * 2 + 2 + tilt * square) * (1 / 6),
        normal * (both * 14 - 2 - (both * 2 + 1) * square) * (1 / 72),
        tilt * (both + 2) * polynomial(square, [-16 / 1620, 7 / 1620, 3 / 1620]),
    ]
    near = mean.plus(sd, normal) + terms[0].plus(inverse, terms[1].plus(inverse, terms[2]))
    error = polynomial(square, _ERROR) * inverse * inverse * inverse
    least, most = (floor(each).at_least(0.0).at_most(trials) for each in (near - error, near + error))
    count, in_doubt = Variable(code, least), (least < most) & (mean >= LARGE)
    with code.when(in_doubt.any()):
        count.set(
            _searched(in_doubt, _normal_level(in_doubt.pick(normal, 0.0)), least, most, trials, p), where=in_doubt
        )
    return count.value


def _searched(wanted: Flags, level: Real, least: Real, most: Real, trials: Real, p: Real) -> Real:
    code, odds = level.code, p / (1 - p)
    first = least.at_most(trials - _STIRLING_FROM)
    first = (first < _STIRLING_FROM).pick(0.0, first)
    at_first = wanted.pick(_chance_of(first, trials, p), 0.0)
    count, chance, total = Variable(code, first), Variable(code, at_first), Variable(code, at_first)
    with code.count_while(lambda _: (chance.value > total.value * _NEGLIGIBLE).any()):
        chance.set((chance.value * count.value / ((trials - count.value + 1) * odds)).at_least(0.0))
        count.set(count.value - 1)
        total.set(total.value + chance.value)
    count.set(first)
    chance.set(at_first)

    def is_short() -> Flags:
        return wanted & (total.value < level) & (count.value < most)

    with code.count_while(lambda _: is_short().any()):
        goes_on = is_short()
        chance.set(chance.value * (trials - count.value) * odds / (count.value + 1), where=goes_on)
        count.set(count.value + 1, where=goes_on)
        total.set(total.value + chance.value, where=goes_on)
    return count.value


def _chance_of(count: Real, trials: Real, p: Real) -> Real:
    """Of 0, or of a count to which Stirling's series applies. Its terms stay small for any number of trials."""
    mean, failures = trials * p, trials - count
    deviance = count * log1p((count - mean) / mean) + failures * log1p((mean - count) / (trials - mean))
    errors = _stirling_error(trials) - _stirling_error(count) - _stirling_error(failures)
    log_chance = errors - deviance - log(count * (failures / trials) * (2 * math.pi)) * 0.5
    return exp((count > 0).pick(log_chance, trials * log1p(-p)))


def _stirling_error(count: Real) -> Real:
    inverse = 1 / count
    return inverse * polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])


def _normal_level(normal: Real) -> Real:
    """The distribution function, by a series whose terms all have one sign."""
    code, square = normal.code, normal * normal
    term, total, odd = Variable(code, normal), Variable(code, normal), Variable(code, 1.0)
    with code.count_while(lambda _: (abs(term.value) > abs(total.value) * _NEGLIGIBLE).any()):
        odd.set(odd.value + 2)
        term.set(term.value * square / odd.value)
        total.set(total.value + term.value)
    return exp(square * -0.5) * total.value * (2 * math.pi) ** -0.5 + 0.5
