import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import optimize, stats

import compartmental as cm
from tests.core.small import arrivals, by_scipy, sir, sir_change
from tests.inference import conjugate
from tests.inference.conjugate import COUNTS, RATE, SHAPE

pytestmark = pytest.mark.filterwarnings("error::compartmental.FitWarning")

FALL = stats.chi2.ppf(0.95, 1) / 2
SAMPLE = np.array([4.1, 5.3, 3.2, 6.8, 4.4, 5.9, 5.0, 2.7])


def roots(profile, low, best, high, fall=FALL):
    return [optimize.brentq(lambda x: profile(best) - profile(x) - fall, best, end, xtol=1e-10) for end in (low, high)]


def of(log_likelihood, **priors):
    return cm.Problem(priors=priors, log_likelihood=log_likelihood)


def test_poisson_rates_and_their_ratio_have_their_closed_forms():
    best, (north, south) = cm.maximise(conjugate.problem()), COUNTS.sum()
    exact = stats.poisson.logpmf(COUNTS, COUNTS.mean()).sum()
    assert best.parameters == pytest.approx(dict(COUNTS.mean()), rel=1e-5)
    assert (best.log_likelihood, best.aic) == pytest.approx((exact, 4 - 2 * exact), abs=1e-7)
    rate = roots(lambda rate: north * np.log(rate) - 14 * rate, 1, north / 14, 9, stats.chi2.ppf(0.5, 1) / 2)
    assert best.interval("north", 0.5) == pytest.approx(rate, rel=1e-5)
    ratio = roots(lambda ratio: north * np.log(ratio) - (north + south) * np.log1p(ratio), 0.1, north / south, 2)
    assert best.interval(cm.Parameter("north") / cm.Parameter("south")) == pytest.approx(ratio, rel=1e-5)


def test_the_posteriors_mode_is_on_the_natural_scale():
    mode = cm.maximise(conjugate.problem(), posterior=True)
    exact = (SHAPE + COUNTS.sum() - 1) / (RATE + 14)
    assert mode.parameters == pytest.approx(dict(exact), rel=1e-5)
    assert mode.log_likelihood == pytest.approx(stats.poisson.logpmf(COUNTS, exact).sum(), abs=1e-4)
    with pytest.raises(cm.InputError, match="needs the maximum likelihood"):
        mode.interval("north")


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(-3, 0.01),
        dist.Normal(0, 1e3),
        dist.TruncatedNormal(0, 0.1, low=-1, high=50),
        dist.TruncatedNormal(0, 1, high=50),
    ],
)
def test_a_mean_is_profiled_over_its_spread_whatever_the_priors_shape(prior):
    best = cm.maximise(
        of(lambda p: dist.Normal(p["mean"], p["sd"]).log_prob(SAMPLE).sum(), mean=prior, sd=dist.HalfCauchy(9))
    )
    half = SAMPLE.std() * np.sqrt(np.expm1(2 * FALL / len(SAMPLE)))
    assert best.summary().loc["mean"].tolist() == pytest.approx(SAMPLE.mean() + np.array([0, -half, half]), rel=1e-5)


def test_an_epidemics_profile_is_scipys():
    seen = pd.Series({5: 24, 10: 66, 15: 128, 20: 250, 30: 270, 45: 95})

    def log_likelihood(beta, gamma):
        ill = by_scipy(sir_change(beta, gamma), [990, 10, 0], [0, *seen.index])[1:, 1]
        return stats.poisson.logpmf(seen, ill).sum()

    def profile(beta):
        return -optimize.minimize_scalar(lambda gamma: -log_likelihood(beta, gamma), (0.09, 0.11)).fun

    model, priors = (
        sir(cm.Parameter("beta"), cm.Parameter("gamma")),
        dict.fromkeys(["beta", "gamma"], dist.Uniform(0, 2)),
    )
    best = cm.maximise(model, priors=priors, targets=[cm.Poisson("I", seen)], solver=cm.RK4(0.25))
    assert profile(best.parameters["beta"]) == pytest.approx(best.log_likelihood, abs=1e-5)
    assert [best.log_likelihood - profile(end) for end in best.interval("beta")] == pytest.approx([FALL] * 2, abs=1e-4)


def test_it_says_what_the_data_cannot_tell_apart_and_still_knows_their_product():
    def log_likelihood(p):
        return dist.Poisson(p["share"] * p["size"]).log_prob(5000) + dist.Poisson(p["other"]).log_prob(3)

    positive = dist.LogNormal(5, 3)
    with pytest.warns(cm.FitWarning, match="cannot tell apart share, size|say nothing of idle"):
        best = cm.maximise(
            of(log_likelihood, share=dist.Uniform(0, 1), size=positive, other=positive, idle=dist.Normal())
        )
    assert sorted(best.unidentified) == [("idle",), ("share", "size")]
    exact = roots(lambda mean: 5000 * np.log(mean) - mean, 4000, 5000, 6000)
    assert best.interval(cm.Parameter("share") * cm.Parameter("size")) == pytest.approx(exact, rel=1e-5)
    with pytest.warns(cm.FitWarning, match="because of a bound"):
        assert best.interval("size") == pytest.approx((exact[0], np.inf), rel=1e-5)
        assert best.interval("share") == (0, 1)
        assert best.interval("idle") == (-np.inf, np.inf)


def test_a_close_correlation_is_not_taken_for_a_ridge():
    def log_likelihood(p):
        return -(((p["a"] - p["b"]) / 1e-4) ** 2) / 2 - ((p["a"] - 3) / 0.3) ** 2 / 2

    best = cm.maximise(of(log_likelihood, a=dist.Uniform(0, 10), b=dist.Uniform(0, 10)))
    assert best.unidentified == []
    assert best.interval("b") == pytest.approx(stats.norm.interval(0.95, 3, 0.3), rel=1e-4)


def test_an_estimate_on_its_bound_has_a_one_sided_interval():
    def log_likelihood(p):
        return dist.Binomial(20, p["chance"]).log_prob(0) - 1 / p["size"]

    with pytest.warns(cm.FitWarning, match="bound"):
        best = cm.maximise(of(log_likelihood, chance=dist.Beta(2, 2), size=dist.Gamma(2, 1)))
        assert (best.at_bounds, best.unidentified) == ({"chance": 0, "size": np.inf}, [])
        assert best.interval("chance") == pytest.approx((0, -np.expm1(-FALL / 20)), rel=1e-5)
        assert best.interval("size") == pytest.approx((1 / FALL, np.inf), rel=1e-5)


def test_shares_that_add_up_to_one_count_one_fewer():
    counts = np.array([12, 30, 58])
    best = cm.maximise(of(lambda p: counts @ jnp.log(p["shares"]), shares=dist.Dirichlet(np.ones(3))))
    assert best.aic == pytest.approx(4 - 2 * counts @ np.log(counts / 100))
    exact = roots(lambda share: 30 * np.log(share) + 70 * np.log1p(-share), 0.1, 0.3, 0.6)
    assert best.interval("shares[1]") == pytest.approx(exact, rel=1e-5)


def test_an_interval_spans_maxima_that_fit_as_well():
    with pytest.warns(cm.FitWarning, match="2 separate maxima"):
        best = cm.maximise(of(lambda p: -(((p["x"] ** 2 - 4) / 0.1) ** 2) / 2, x=dist.Normal(0, 2)))
    end = np.sqrt(stats.norm.ppf(0.975, 4, 0.1))
    assert best.interval("x") == pytest.approx((-end, end), rel=1e-5)


def test_a_limit_holds():
    model = arrivals(cm.Parameter("rate")).observe(cases=cm.flow("arrival"))
    target, limit = cm.Poisson("cases", pd.Series({1: 11, 2: 9})), cm.Limit("A", at=2, high=18)
    problem = cm.Problem(model, priors={"rate": dist.Uniform(0, 30)}, targets=[target], limits=[limit])
    with pytest.warns(cm.FitWarning, match="against a limit"):
        best = cm.maximise(problem)
    assert best.parameters["rate"] == pytest.approx(9, rel=1e-6)
    assert problem.log_posterior(best.parameters) > -np.inf
    low, _ = roots(lambda rate: 20 * np.log(rate) - 2 * rate, 1, 9, 30)
    with pytest.warns(cm.FitWarning, match="because of a bound"):
        assert best.interval("rate") == pytest.approx((low, 9), rel=1e-4)


@pytest.mark.parametrize("scale", [1e5, 1e6])
def test_the_maximum_is_on_a_limit_that_large_counts_pull_against(scale):
    model = arrivals(cm.Parameter("rate")).observe(cases=cm.flow("arrival"))
    target, limit = cm.Poisson("cases", {1: 10 * scale, 2: 10 * scale}), cm.Limit("A", at=2, high=18 * scale)
    priors = {"rate": dist.Uniform(0, 30 * scale)}
    with pytest.warns(cm.FitWarning, match="against a limit|does not fit"):
        best = cm.maximise(model, priors=priors, targets=[target], limits=[limit], solver=cm.RK4(1), searches=4)
    assert best.log_likelihood == pytest.approx(2 * stats.poisson.logpmf(10 * scale, 9 * scale), abs=1e-3)


def test_a_hierarchy_is_ignored_aloud():
    priors = {"spread": dist.HalfNormal(1), "means": lambda spread: dist.Normal(np.zeros(8), spread)}
    with pytest.warns(cm.FitWarning, match="nothing is pooled|does not depend on spread"):
        best = cm.maximise(of(lambda p: -((p["means"] - SAMPLE) ** 2).sum(), **priors))
    assert best.parameters["means"] == pytest.approx(SAMPLE, abs=1e-4)
    assert best.aic == pytest.approx(16)


@pytest.mark.parametrize("seed", [0, 1])
def test_an_efficacy_with_no_case_among_the_vaccinated_has_a_wide_interval(seed):
    def log_likelihood(p):
        return dist.Poisson(p["a"]).log_prob(0) + dist.Poisson(p["b"]).log_prob(12)

    ratio, highest = cm.Parameter("a") / cm.Parameter("b"), np.expm1(FALL / 12)
    with pytest.warns(cm.FitWarning, match="bound"):
        best = cm.maximise(of(log_likelihood, a=dist.HalfNormal(1), b=dist.HalfNormal(1)), seed=seed)
        assert best.interval(1 - ratio) == pytest.approx((1 - highest, 1), rel=1e-5)
        assert best.interval(ratio) == pytest.approx((0, highest), abs=1e-6)
        assert best.interval(1 / ratio) == pytest.approx((1 / highest, np.inf), rel=1e-5)


@pytest.mark.parametrize(("prior", "mean", "sd"), [(dist.Uniform(0, 1), 0.97, 0.1), (dist.Normal(0, 1), 2, 3)])
def test_weak_data_are_not_taken_for_none(prior, mean, sd):
    assert cm.maximise(of(lambda p: dist.Normal(p["a"], sd).log_prob(mean), a=prior)).unidentified == []


def test_bounds_of_every_kind_are_told_of():
    priors = {"a": dist.TruncatedNormal(high=1), "b": lambda a: dist.Uniform(a - 1, a), "c": dist.Dirichlet(np.ones(3))}
    with pytest.warns(cm.FitWarning, match="bound|pooled"):
        best = cm.maximise(of(lambda p: p["a"] + p["b"] + jnp.log(p["c"][:2]).sum(), **priors))
    assert best.at_bounds == {"a": 1, "b": 1, "c[2]": 0}


def test_a_search_that_is_stopped_short_says_so():
    with pytest.warns(cm.FitWarning, match="still improving"):
        cm.maximise(of(lambda p: jnp.where(p["a"] < 1, -((p["a"] - 2) ** 2), jnp.nan), a=dist.Normal()))
    priors = {"spread": dist.HalfNormal(1), "means": lambda spread: dist.Normal(np.zeros(8), spread)}
    with pytest.warns(cm.FitWarning) as caught:
        cm.maximise(of(lambda p: -((p["means"] - SAMPLE / 20) ** 2).sum(), **priors), posterior=True)
    assert any("has no top" in str(each.message) for each in caught)
