"""Targets, limits and walks on a model whose outputs are known exactly: people leave A at a constant rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import compartmental as cm
from tests.inference.test_samplers import assert_follows

RATE = {"rate": 0.1}
PRIORS = {"rate": dist.Uniform(0.01, 1)}
TIMES = np.array([9, 2, 3, 17])
COUNTS = pd.Series([390.0, 800, 0, 190], index=TIMES)
MEAN = 1000 * np.exp(-0.1 * TIMES)
SHARE = MEAN / 1000


def decay(rate):
    model = cm.Model(
        [cm.Compartment("A", initial=1000), cm.Compartment("B")],
        [cm.Transition("leave", "A", "B", rate=rate)],
        origin="2021-03-01",
    ).stratify(cm.Stratification("age", {"young": 0.25, "old": 0.75}))
    return model.observe(left=cm.compartment("A"), share=cm.compartment("A") / 1000)


MODEL = decay(cm.Parameter("rate"))


@pytest.fixture(scope="module")
def simulator():
    return MODEL.compile(end=20, solver=cm.RK4(0.125))


def laplace(observed, expected, parameters):
    return dist.Laplace(expected, parameters["spread"]).log_prob(observed)


TARGETS = {
    "poisson": (cm.Poisson("left", COUNTS, name="poisson"), stats.poisson(MEAN)),
    "negative": (
        cm.NegativeBinomial("left", COUNTS, dispersion="spread", name="negative"),
        stats.nbinom(7, 7 / (7 + MEAN)),
    ),
    "binomial": (
        cm.Binomial("share", COUNTS, trials=[900, 1000, 3, 1200], name="binomial"),
        stats.binom([900, 1000, 3, 1200], SHARE),
    ),
    "normal": (
        cm.Normal("left", COUNTS, sd=pd.Series({2: 20, 3: 30, 9: 90, 17: 170}), name="normal", weight=0.5),
        stats.norm(MEAN, 10 * TIMES),
    ),
    "both ends": (
        cm.TruncatedNormal("share", COUNTS / 1000, sd=0.3, high=1, name="both ends"),
        stats.truncnorm(-SHARE / 0.3, (1 - SHARE) / 0.3, SHARE, 0.3),
    ),
    "far tail": (
        cm.TruncatedNormal("left", COUNTS + 2000, sd="spread", low=2000, name="far tail"),
        stats.truncnorm((2000 - MEAN) / 7, np.inf, MEAN, 7),
    ),
    "log-normal": (
        cm.Target(
            "left",
            COUNTS + 1,
            distribution=lambda mean, sd, floor: dist.LogNormal(jnp.log(mean + floor), sd),
            sd=cm.Parameter("spread") / 10,
            floor=COUNTS / 10 + 1,
            name="log-normal",
        ),
        stats.lognorm(0.7, scale=MEAN + COUNTS.to_numpy() / 10 + 1),
    ),
    "beta-binomial": (
        cm.Target(
            "share",
            COUNTS,
            distribution=lambda share, spread, trials: dist.BetaBinomial(1 + spread * share, spread, trials),
            trials=900,
            name="beta-binomial",
        ),
        stats.betabinom(900, 1 + 7 * SHARE, 7),
    ),
    "custom": (
        cm.CustomTarget(
            "left",
            COUNTS,
            log_density=laplace,
            simulate=lambda mean, p, rng: rng.laplace(mean, p["spread"]),
            name="custom",
        ),
        stats.laplace(MEAN, 7),
    ),
}


@pytest.fixture(scope="module")
def every_target(simulator):
    return cm.Problem(simulator, priors=PRIORS | {"spread": 7}, targets=[target for target, _ in TARGETS.values()])


@pytest.mark.parametrize("name", TARGETS)
def test_a_term_is_scipys_log_density(every_target, name):
    target, exact = TARGETS[name]
    densities = (exact.logpmf if hasattr(exact.dist, "pmf") else exact.logpdf)(target.observed)
    assert every_target.log_terms(RATE)[name] == pytest.approx(target.weight * densities.sum(), rel=1e-7)


@pytest.mark.parametrize("name", TARGETS)
def test_simulated_data_have_the_targets_mean_and_spread(name):
    target, exact = TARGETS[name]
    rng, expected = np.random.default_rng(0), SHARE if target.output == "share" else MEAN
    simulated = np.array([target.simulate(expected, {"spread": 7}, rng) for _ in range(600)])
    low, high = exact.ppf(0.1), exact.ppf(0.9)
    np.testing.assert_allclose((simulated <= low).mean(axis=0), exact.cdf(low), atol=0.06)
    np.testing.assert_allclose((simulated <= high).mean(axis=0), exact.cdf(high), atol=0.06)


def test_values_and_gradients_stay_finite_long_after_extinction():
    for target, _ in TARGETS.values():
        total = jax.value_and_grad(lambda mean, target=target: target._log_densities(mean, {"spread": 7.0}).sum())
        value, gradient = jax.jit(total)(np.array([0.0, -1e-12, 1e-300, 1.0]))
        assert np.isfinite([value, *gradient]).all(), target


def test_dates_gaps_and_strata_are_matched_by_label(simulator):
    dates = pd.to_datetime(["2021-03-10", "2021-03-03", "2021-03-04"])
    table = pd.DataFrame({"old": [300, np.nan, 560], "young": [None, 200, 190]}, index=dates)
    array = table.rename_axis(index="time", columns="age").stack().to_xarray().transpose("age", "time")
    targets = [cm.Poisson("A", table, name="table"), cm.Poisson("A", array, name="array")]
    terms = cm.Problem(simulator, priors=PRIORS, targets=targets).log_terms(RATE)
    exact = stats.poisson(np.array([750, 750, 250, 250]) * np.exp(-0.1 * np.array([9, 3, 2, 3])))
    assert terms["table"] == pytest.approx(exact.logpmf([300, 560, 200, 190]).sum())
    assert terms["array"] == pytest.approx(float(terms["table"]))


def test_a_limit_cuts_the_posterior_exactly(simulator):
    limit = cm.Limit("left", at="2021-03-11", high=1000 * np.exp(-10 * 0.3))
    problem = cm.Problem(
        simulator, priors={"rate": dist.Uniform(0.1, 0.5)}, limits=[limit], log_likelihood=lambda p: -10 * p["rate"]
    )
    assert problem.log_posterior({"rate": 0.299}) == -np.inf
    fit = cm.calibrate(problem, progress=False)
    exact = stats.truncexpon(2, loc=0.3, scale=0.1)
    assert fit.converged
    assert_follows(fit.draws()["rate"], exact, fit.min_ess)
    assert fit.draws()["rate"].min() >= 0.3


@pytest.mark.parametrize(("peak", "sds"), [(0.2, 3), (0.2, 30), (0.295, 30)])
def test_a_limit_that_the_data_pull_hard_against_is_sampled_like_any_other(simulator, peak, sds):
    limit, sd = cm.Limit("left", at="2021-03-11", high=1000 * np.exp(-10 * 0.3)), (0.3 - peak) / sds
    problem = cm.Problem(
        simulator,
        priors={"rate": dist.Uniform(0.1, 0.5)},
        limits=[limit],
        log_likelihood=lambda p: dist.Normal(peak, sd).log_prob(p["rate"]),
    )
    fit = cm.calibrate(problem, progress=False)
    assert fit.converged
    assert_follows(fit.draws()["rate"], stats.truncnorm(sds, 3 * sds, loc=peak, scale=sd), fit.min_ess)
    assert (np.diff(fit.posterior["rate"]) != 0).mean() > 0.5  # a path beyond the limit leaves its chain where it was


def test_a_failed_solve_is_impossible_and_left_out_of_predictions(simulator):
    problem = cm.Problem(simulator, priors={"rate": dist.Uniform(-0.1, 0.3)}, targets=[cm.Poisson("left", COUNTS)])
    assert problem.log_posterior({"rate": -0.05}) == -np.inf
    assert np.isnan(problem.log_terms({"rate": -0.05})["left"])
    check = problem.prior_predictive(100)
    assert check.rejected == 25
    rates = problem.prior_draws(100)["rate"][check.expected["left"].columns]
    np.testing.assert_allclose(check.expected["left"], 1000 * np.exp(-np.outer(TIMES, rates)), rtol=1e-6)


def test_one_call_chooses_a_solver_recovers_the_rate_and_passes_its_predictive_check():
    days = np.arange(1, 41)
    observed = pd.Series(np.random.default_rng(1).poisson(1000 * np.exp(-0.1 * days)), index=days)
    fit = cm.calibrate(MODEL, priors=PRIORS, targets=[cm.Poisson("left", observed)], quick=True, progress=False)
    grid = np.linspace(0.09, 0.11, 2001)
    weights = stats.poisson.pmf(observed.to_numpy(), 1000 * np.exp(-np.outer(grid, days))).prod(axis=1)
    exact = stats.rv_histogram((weights[:-1], grid), density=False)
    assert_follows(fit.draws()["rate"], exact, fit.min_ess)
    assert (fit.problem.simulator.engine, fit.warnings) == ("native", [])
    check = fit.posterior_predictive()
    assert check.summary().loc["left", "inside_95"] >= 0.85
    assert 0.3 < check.summary().loc["left", "inside_50"] < 0.75
    np.testing.assert_array_equal(check.plot().axes[0].lines[-1].get_ydata(), observed)


def test_a_step_too_long_and_a_count_that_the_model_cannot_give_are_reported():
    model, target = MODEL.observe(gone=cm.compartment("B")), cm.Poisson("gone", {"2021-03-01": 4, "2021-03-04": 990})
    priors = {"rate": dist.Uniform(1.5, 1.9)}
    with pytest.warns(cm.StepWarning, match="Use a step of 0.5 or less"):
        fit = cm.calibrate(model, priors=priors, targets=[target], solver=cm.RK4(1), quick=True, progress=False)
    assert "step is too long" in fit.warnings[0]
    assert "gives 0 for 1 positive observation(s) of 'gone', the first at 2021-03-01" in fit.warnings[1]


def test_a_random_walk_moves_a_rate_and_has_its_own_term():
    walk = cm.RandomWalk("drift", ["2021-03-01", "2021-03-06", "2021-03-11"])
    model = decay(0.1 * cm.piecewise(walk.knots[1:], np.exp(walk.levels)))
    priors = walk.priors(sd=dist.HalfNormal(1), limit=1)
    problem = cm.Problem(model, priors=priors, targets=[cm.Normal("left", {15: 100}, sd=1)], solver=cm.RK4(0.125))
    point = {"drift_steps": [0.5, -0.2], "drift_sd": 0.4}
    terms = problem.log_terms(point)
    assert terms["drift"] == pytest.approx(stats.norm(0, 0.4).logpdf([0.5, -0.2]).sum())
    assert terms["left"] == pytest.approx(stats.norm.logpdf(100, 1000 * np.exp(-0.5 * np.exp([0, 0.5, 0.3]).sum())))
    assert problem.log_posterior(point | {"drift_steps": [1.1, 0]}) == -np.inf


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cm.Poisson("left", [1, 2]), "must carry their times"),
        (lambda: cm.Poisson("left", {1: np.nan}), "no observations"),
        (lambda: cm.Poisson("left", {1: "many"}), "must be numbers"),
        (lambda: cm.Poisson("left", {1: 4, 2: -3}), "cannot be negative.*at 2 the value is -3"),
        (lambda: cm.Poisson("left", {pd.Timestamp("2021-03-02"): -3}), "at 2021-03-02 the value"),
        (lambda: cm.Poisson("left", {pd.Timestamp("2021-03-02", tz="UTC"): -3}), "at 2021-03-02 the value"),
        (lambda: cm.Poisson("left", {pd.Timestamp("2021-03-02 06:00"): -3}), "at 2021-03-02 06:00:00 the value"),
        (lambda: cm.Poisson("left", {(pd.Timestamp("2021-03-02"), "old"): np.inf}), r"2021-03-02 \(old\) is infinite"),
        (lambda: cm.Binomial("share", {1: 0.3}, trials=10), "not shares"),
        (lambda: cm.Binomial("share", {1: 11}, trials=10), "between 0 and trials"),
        (lambda: cm.Normal("left", COUNTS, sd=[1, 2]), "there are 4 observations"),
        (lambda: cm.Normal("left", COUNTS, sd=pd.Series({9: 1})), "sd must be positive, but at 2"),
        (lambda: cm.Normal(0, 1, sd=1), "For a prior, use numpyro"),
        (lambda: cm.Normal(0.4, 0.1), r"dist\.Normal\(0.4, 0.1\)"),
        (lambda: cm.Normal(mean=0.4, sd=0.1), "For a prior, use numpyro"),
        (lambda: cm.Poisson(3), "For a prior, use numpyro"),
        (lambda: cm.LogNormal(0, 1), r"is a delay.*dist\.LogNormal\(0, 1\)"),
        (lambda: cm.Target("left", COUNTS, distribution=dist.LogNormal), "give a function"),
        (lambda: cm.Target("left", COUNTS, distribution=lambda mean, sd: 0, sigma=1), "no setting 'sigma'"),
        (lambda: cm.TruncatedNormal("share", {1: 30}, sd=1, high=1), "must lie in"),
        (lambda: cm.Limit("left", at=3), "give `low`, `high` or both"),
        (lambda: cm.RandomWalk("walk", [3]), "at least two"),
    ],
)
def test_bad_data_are_refused_where_they_are_given(make, message):
    with pytest.raises(cm.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors": {"rat": dist.Uniform(0, 1)}}, "'rat' has a prior, but nothing uses it. Did you mean 'rate'"),
        ({"priors": {"rate": dist.Uniform(0, 1).expand([2])}}, r"shape \(2,\), but the parameter has shape \(\)"),
        ({"targets": [cm.Normal("left", COUNTS, sd="noise")]}, "No prior or fixed value for 'noise'"),
        ({"targets": [cm.Poisson("lift", COUNTS)]}, "Did you mean 'left'"),
        ({"targets": [cm.Poisson("left", {25: 1})]}, "target 'left': t = 25.*not an output time"),
        ({"targets": [cm.Poisson("A", COUNTS)]}, "goes by time, age"),
        ({"targets": [cm.Poisson("A", COUNTS.to_frame("yung"))]}, "Did you mean 'young'"),
        ({"targets": [cm.Poisson("left", COUNTS)] * 2}, "Two terms are called 'left'"),
        ({"targets": [cm.Target("left", COUNTS)]}, "give a `distribution`"),
        ({"targets": [cm.Target("left", COUNTS, distribution=lambda mean: mean)]}, "must return a numpyro"),
        ({"targets": [cm.Target("left", COUNTS, distribution=lambda mean: dist.Normal())]}, "has shape"),
        (
            {"targets": [cm.Target("left", COUNTS, distribution=lambda mean: dist.LogNormal(mean))]},
            "at 3 the value is 0",
        ),
        ({"targets": []}, "nothing to calibrate to"),
        ({"end": 30}, "compiled already"),
    ],
)
def test_a_problem_that_does_not_fit_its_model_is_refused(simulator, changes, message):
    with pytest.raises(cm.InputError, match=message):
        cm.Problem(simulator, **{"priors": PRIORS, "targets": [cm.Poisson("left", COUNTS)], **changes})


def test_observations_may_share_one_distribution(simulator):
    covariance = 400 * 0.8 ** np.abs(TIMES - TIMES[:, None])
    target = cm.Target("left", COUNTS, distribution=lambda mean: dist.MultivariateNormal(mean, covariance))
    problem = cm.Problem(simulator, priors={"rate": dist.Normal(0.1, 1e-9)}, targets=[target])
    assert problem.log_terms(RATE)["left"] == pytest.approx(stats.multivariate_normal(MEAN, covariance).logpdf(COUNTS))
    assert np.cov(problem.prior_predictive(2000).simulated["left"]) == pytest.approx(covariance, abs=40)


def test_a_prior_that_only_numpyro_has_says_so():
    with pytest.raises(AttributeError, match=r"numpyro\.distributions\.Uniform"):
        cm.Uniform(0, 1)
