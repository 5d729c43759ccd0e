"""The native engine's random variates against SciPy's distributions, and its functions against NumPy's."""

import functools
import itertools
import operator
from decimal import Decimal

import numpy as np
import pytest
from scipy import stats

from compartmental._engines.native import machine
from compartmental._engines.native.code import Function, Int, Module
from compartmental._engines.native.reals import Reals
from compartmental._stochastic.native import counts, elementary
from compartmental._stochastic.native.streams import STATE, Stream
from compartmental._stochastic.native.variates import Variates

LANES, DRAWS = 16, 400_000
LEVEL = 1e-4  # for each of about a hundred tests


@functools.cache
def compiled(name, count):
    """A kernel that overwrites the first of its arguments."""
    module = Module(LANES, 1, inline=False, in_step=False)
    code = Function(module, "launch", ["ptr %buffers"])
    size, seeds, *arrays = (code.read("ptr", "%buffers", place) for place in range(count + 2))
    stream = Stream(code, code.slot(f"[{STATE} x {code.real}]"))
    stream.seed(Reals(code, seeds)[0])
    function = getattr(elementary, name, None) or getattr(counts, name, None) or getattr(Variates(stream), name)
    with code.loop(0, Int(code, code.read("i64", size))) as row:
        Reals(code, arrays[0])[row] = function(*(Reals(code, each)[row] for each in arrays))
    return machine.compiled(str(module))


def natively(name, *arguments, count=DRAWS):
    arrays = [np.tile(np.asarray(each, dtype=float), count // np.size(each)) for each in arguments]
    buffers = [np.array([count // LANES]), np.arange(LANES, dtype=float), *arrays]
    compiled(name, len(arrays))([], *buffers)
    return arrays[0]


def assert_follows(draws, exact):
    """By a chi-square test on up to 200 bins of like chance, with narrower ones in the tails."""
    tail = np.array([5e-5, 2e-4, 1e-3])
    edges = np.unique(exact.ppf([*tail, *np.linspace(0, 1, 201)[1:-1], *1 - tail]))
    expected = len(draws) * np.diff(exact.cdf(edges), prepend=0, append=1)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    is_ample = expected > 5
    low, high = stats.poisson.interval(1 - LEVEL, expected[~is_ample].sum() + 1e-30)
    assert low <= counts[~is_ample].sum() <= high
    if is_ample.sum() > 1:
        assert (
            stats.chi2.sf(((counts - expected)[is_ample] ** 2 / expected[is_ample]).sum(), is_ample.sum() - 1) > LEVEL
        )


@pytest.mark.parametrize("trials", [1, 2, 17, 31, 1000, 10**6, 10**9])
@pytest.mark.parametrize("chance", [1e-12, 1e-9, 1.4e-8, 1.6e-5, 0.039, 0.3, 0.5, 0.77, 1 - 1e-8, 1])
def test_binomial(trials, chance):
    draws = natively("binomial", trials, chance)
    assert (draws % 1 == 0).all() and draws.min() >= 0 and draws.max() <= trials
    assert_follows(draws, stats.binom(trials, chance))


@pytest.mark.parametrize("mean", [1e-12, 1e-3, 0.7, 12, 14.9, 15, 300, 1e6, 1e9])
def test_poisson(mean):
    assert_follows(natively("poisson", mean), stats.poisson(mean))


@pytest.mark.parametrize("shape", [0.02, 0.35, 1, 2.5, 400, 1e9, 1e15])
def test_gamma(shape):
    assert_follows(natively("gamma", shape), stats.gamma(shape))


@pytest.mark.parametrize(
    ("good", "bad", "drawn"), [(1, 1, 1), (5, 9, 6), (3, 10**9, 10**8), (4000, 900, 700), (7, 3, 10)]
)
def test_hypergeometric(good, bad, drawn):
    counts = np.arange(min(good, drawn) + 1)
    chances = stats.hypergeom.pmf(counts, good + bad, good, drawn)
    assert_follows(
        natively("hypergeometric", good, bad, drawn), stats.rv_discrete(values=(counts, chances / chances.sum()))
    )


def test_lanes_that_take_unlike_ways_do_not_disturb_each_other():
    trials, chances = [0, 9, 10**7, 500], [0.4, 0.9, 0.2, 0.01]
    draws = natively("binomial", trials, chances).reshape(-1, 4)
    assert not draws[:, 0].any()
    for lane in (1, 2, 3):
        assert_follows(draws[:, lane], stats.binom(trials[lane], chances[lane]))
    neighbours = draws[:, 2].reshape(-1, 4)
    correlations = np.corrcoef([*neighbours[1:].T, neighbours[:-1, 0]]) - np.eye(5)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(neighbours))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("log", np.append(np.geomspace(1e-300, 1e300, 800), np.linspace(0.5, 2, 800))),
        ("log1p", np.append(np.geomspace(1e-20, 1e9, 800), -np.geomspace(1e-20, 0.999, 800))),
        ("exp", np.linspace(-700, 700, 1600)),
        ("expm1", -np.geomspace(1e-20, 1e4, 1600)),
        ("sin", np.linspace(-np.pi / 2, np.pi / 2, 1600)),
    ],
)
def test_a_function_is_numpys_to_within_rounding(name, values):
    np.testing.assert_allclose(natively(name, values, count=1600), getattr(np, name)(values), rtol=2e-15)


@pytest.mark.parametrize("mean", [15, 15.5, 22, 60, 900, 1e5])
@pytest.mark.parametrize("p", [1e-7, 0.03, 0.25, 0.5])
def test_a_large_count_steps_up_just_where_the_distribution_does(mean, p):
    """On either side of each step, out to chances of 1e-9. SciPy's sums are too rough for that."""
    trials, odds = int(np.ceil(mean / p)), Decimal(p) / (1 - Decimal(p))
    ratios = ((trials - count) * odds / (count + 1) for count in range(int(mean + 7 * mean**0.5)))
    below = np.cumsum(list(itertools.accumulate(ratios, operator.mul, initial=(1 - Decimal(p)) ** trials)))
    below, above = below.astype(float), (1 - below).astype(float)
    steps = np.flatnonzero(np.minimum(below, above) > 1e-9)
    steps = steps[np.linspace(0, len(steps) - 1, 800).astype(int)]
    at = np.where(steps < mean, stats.norm.ppf(below[steps]), stats.norm.isf(above[steps]))
    beside = 1e-9 + 1e-12 / stats.norm.pdf(at)
    for side, expected in ((-1, steps), (1, steps + 1)):
        np.testing.assert_array_equal(natively("large_count", at + side * beside, trials, p, count=800), expected)
