"""Both samplers against posteriors that are known exactly."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import compartmental as cm
from compartmental._inference.problem import posterior_of
from compartmental._sampling import moves
from compartmental._sampling.density import Density
from compartmental._sampling.diagnostics import quantile_errors
from compartmental._sampling.preconditioner import Preconditioner
from compartmental._sampling.regions import Regions

SAMPLERS = {
    "hamiltonian": cm.Hamiltonian(chains=8, searches=16, ess=1500),
    "metropolis": cm.AdaptiveMetropolis(iterations=20_000),
}
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def assert_follows(draws, exact, ess):
    """Kolmogorov-Smirnov at the 0.1% level, for as many independent draws as the chains are worth."""
    draws = np.ravel(draws)
    assert stats.kstest(draws, exact.cdf).statistic < 1.95 / np.sqrt(min(ess, len(draws)))


@pytest.fixture(scope="module")
def correlated():
    scales = np.array([0.01, 1.0, 5.0, 0.3])
    covariance = 0.95 ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer(scales, scales)
    mean = np.array([1.0, -2.0, 0.5, 3.0])
    likelihood = dist.MultivariateNormal(mean, covariance)
    problem = cm.Problem(
        priors={"x": dist.Uniform(mean - 20 * scales, mean + 30 * scales)},
        log_likelihood=lambda p: likelihood.log_prob(p["x"]),
    )
    return problem, mean, covariance


@each_sampler
def test_a_correlated_gaussian_is_recovered(correlated, sampler):
    problem, mean, covariance = correlated
    fit = cm.calibrate(problem, sampler=sampler, progress=False)
    assert fit.converged
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (fit.draws()["x"] - mean).T)
    for column in whitened:
        assert_follows(column, stats.norm, fit.min_ess)
    np.testing.assert_allclose(np.cov(whitened), np.eye(4), atol=0.15)


@pytest.fixture(scope="module")
def curved():
    return cm.Problem(
        priors={"x": dist.Normal(0, 1), "y": dist.Uniform(-5, 30)},
        log_likelihood=lambda p: dist.Normal(p["x"] ** 2, 0.5).log_prob(p["y"]),
    )


@each_sampler
def test_a_curved_ridge_is_recovered(curved, sampler):
    fit = cm.calibrate(curved, sampler=sampler, progress=False)
    draws = fit.draws()
    assert fit.converged
    assert_follows(draws["x"], stats.norm, fit.min_ess)
    assert_follows(draws["y"] - draws["x"] ** 2, stats.norm(0, 0.5), fit.min_ess)
    assert draws["x"].std() == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def conjugate():
    counts = jnp.array([3, 0, 5, 2])
    return cm.Problem(
        priors={"rate": dist.Gamma(2, 1), "chance": dist.Beta(2, 3)},
        log_likelihood=lambda p: (
            dist.Poisson(p["rate"]).log_prob(counts).sum() + jnp.log(p["chance"]) + 19 * jnp.log1p(-p["chance"])
        ),
    )


@each_sampler
def test_conjugate_posteriors_are_recovered(conjugate, sampler):
    fit = cm.calibrate(conjugate, sampler=sampler, progress=False)
    assert fit.converged
    assert fit.warnings == []
    assert_follows(fit.posterior["rate"], stats.gamma(12, scale=1 / 5), fit.min_ess)
    assert_follows(fit.posterior["chance"], stats.beta(3, 22), fit.min_ess)


@pytest.mark.parametrize("noise", [1.0, 0.05])
def test_a_hierarchy_is_recovered_whether_its_data_say_little_or_much(noise):
    observed = np.array([0.6, -0.3, 0.1, 0.9, -0.7, 0.2])
    problem = cm.Problem(
        priors={"spread": dist.HalfNormal(1), "effects": lambda spread: dist.Normal(0, spread).expand([6])},
        log_likelihood=lambda p: dist.Normal(p["effects"], noise).log_prob(observed).sum(),
    )
    fit = cm.calibrate(problem, progress=False)
    grid = np.linspace(0, 5, 5001)
    density = stats.halfnorm.pdf(grid) * stats.norm.pdf(observed, 0, np.hypot(grid, noise)[:, None]).prod(axis=1)
    assert fit.converged
    assert_follows(fit.posterior["spread"], stats.rv_histogram((density[:-1], grid), density=False), fit.min_ess)


@pytest.fixture(scope="module")
def two_modes():
    """70% of the mass in a narrow mode at -4, and 30% in a wide one at 4."""

    def log_likelihood(p):
        narrow, wide = (dist.Normal(centre, sd).log_prob(p["x"]).sum() for centre, sd in ((-4, 0.3), (4, 0.6)))
        return jnp.logaddexp(np.log(0.7) + narrow, np.log(0.3) + wide)

    return cm.Problem(priors={"x": dist.Uniform(-10, 10).expand([3])}, log_likelihood=log_likelihood)


def test_the_default_finds_two_separate_modes_weighs_them_and_says_so(two_modes):
    fit = cm.calibrate(two_modes, progress=False)
    assert fit.converged
    assert np.mean(fit.draws()["x"][:, 0] < 0) == pytest.approx(0.7, abs=0.06)
    narrow, wide = fit.modes
    np.testing.assert_allclose([narrow.parameters["x"], wide.parameters["x"]], [[-4] * 3, [4] * 3], atol=0.1)
    assert wide.height == pytest.approx(np.log(0.3 / 0.7 / 8), abs=0.05)
    assert narrow.share == np.mean(fit.draws()["x"][:, 0] < 0)
    assert narrow.expected_share == pytest.approx(0.7, abs=0.01)
    assert narrow.searches + wide.searches == fit.searches
    assert "2 rival modes" in " ".join(fit.warnings)


@pytest.mark.parametrize("sampler", [cm.AdaptiveMetropolis(iterations=1500), "nuts"], ids=["metropolis", "nuts"])
def test_chains_stuck_in_separate_modes_are_not_converged_and_are_told_why(two_modes, sampler):
    with pytest.warns(RuntimeWarning, match="Not converged.*rival modes. The default sampler jumps"):
        fit = cm.calibrate(two_modes, sampler=sampler, quick=True, progress=False)
    assert fit.max_rhat > 1.3
    assert not fit.converged
    assert fit.warnings[0].startswith("Not converged")


def test_a_spent_budget_ends_the_run_unconverged_and_says_so(correlated, capsys):
    fit = cm.calibrate(correlated[0], sampler=cm.Hamiltonian(chains=8, searches=8, budget=100))
    assert not fit.converged
    assert fit.evaluations < 3000
    printed = capsys.readouterr()
    assert "Not converged" in printed.err
    assert printed.out == ""


def test_quick_asks_for_less_and_says_that_it_is_for_medians(correlated, capsys):
    fit = cm.calibrate(correlated[0], quick=True)
    assert (fit.required_rhat, fit.required_ess, fit.required_tail_ess, fit.converged) == (1.05, 100, 100, True)
    assert "for medians" in repr(fit)
    assert "for medians" in capsys.readouterr().err


def test_nothing_adapts_while_draws_are_kept_and_progress_is_never_complete_early(curved, monkeypatch):
    states, step = [], cm.Hamiltonian._step
    monkeypatch.setattr(cm.Hamiltonian, "_step", lambda *given: states.append(step(*given)) or states[-1])
    fit = cm.calibrate(curved, progress=False)
    assert (fit.converged, fit.required_rhat, fit.required_tail_ess) == (True, 1.01, 400)
    kept_from = states[-1]["iteration"] - fit.posterior.sizes["draw"]
    first, *later = (state for state in states if state.get("iteration", -1) >= kept_from)
    tuned = [name for name in first if name.startswith(("region", "step_size", "path"))]
    assert all(np.array_equal(state[name], first[name]) for state in later for name in tuned)
    assert max(cm.Hamiltonian()._progress(state)[1] for state in states[:-1]) < 1


def test_nuts_gives_the_same_kind_of_fit_and_resumes(conjugate, tmp_path):
    fit = cm.calibrate(conjugate, sampler="nuts", checkpoint=tmp_path, progress=False)
    assert (fit.converged, fit.settings["sampler"], fit.divergences) == (True, "nuts", 0)
    assert_follows(fit.posterior["rate"], stats.gamma(12, scale=1 / 5), fit.min_ess)
    assert_follows(fit.posterior["chance"], stats.beta(3, 22), fit.min_ess)
    again = cm.calibrate(conjugate, sampler="nuts", checkpoint=tmp_path, progress=False)
    np.testing.assert_array_equal(again.posterior["rate"], fit.posterior["rate"])


def test_metropolis_follows_the_published_protocol_by_default():
    sampler = cm.AdaptiveMetropolis()
    assert (sampler.chains, sampler.iterations, sampler.burn_in) == (8, 60_000, 0.5)


@pytest.mark.filterwarnings("ignore:Not converged")
def test_metropolis_discards_its_burn_in(correlated):
    whole, cut = (
        cm.calibrate(correlated[0], sampler=cm.AdaptiveMetropolis(iterations=600, burn_in=share), progress=False)
        for share in (0.0, 0.25)
    )
    np.testing.assert_array_equal(cut.posterior["x"], whole.posterior["x"][:, 150:])


@pytest.fixture(scope="module")
def undefined_above_one():
    return cm.Problem(priors={"x": dist.Normal(0, 1)}, log_likelihood=lambda p: jnp.where(p["x"] > 1, jnp.nan, 0.0))


@each_sampler
def test_failed_evaluations_are_rejected_and_counted(undefined_above_one, sampler):
    fit = cm.calibrate(undefined_above_one, sampler=sampler, progress=False)
    assert_follows(fit.posterior["x"], stats.truncnorm(-np.inf, 1), fit.min_ess)
    assert 0 < fit.failed_solves < fit.evaluations
    assert "failed and were rejected" in " ".join(fit.warnings)


@each_sampler
def test_a_posterior_that_is_zero_everywhere_gets_a_clear_error(sampler):
    problem = cm.Problem(priors={"x": dist.Normal(0, 1)}, log_likelihood=lambda p: -jnp.inf + p["x"])
    with pytest.raises(cm.InputError, match="zero wherever it was tried"):
        cm.calibrate(problem, sampler=sampler, progress=False)


def test_only_a_parameter_pressed_against_its_bound_is_reported():
    problem = cm.Problem(
        priors=dict.fromkeys(("pressed", "flat", "small"), dist.Uniform(0, 10)),
        log_likelihood=lambda p: (
            dist.Normal(12, 1).log_prob(p["pressed"]) + dist.Normal(0.3, 0.03).log_prob(p["small"])
        ),
    )
    fit = cm.calibrate(problem, quick=True, progress=False)
    assert fit.at_bounds == {"pressed": 10}
    assert "pressed (at 10)" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda problem: cm.calibrate(problem, sampler="metropolis"), "Did you mean 'adaptive-metropolis'"),
        (lambda problem: cm.calibrate(problem, seed=-1), "seed must be a whole number"),
        (lambda problem: cm.calibrate(problem, priors={}), "also priors"),
        (lambda problem: cm.Hamiltonian(chains=1), "at least 2"),
        (lambda problem: cm.AdaptiveMetropolis(burn_in=1000), "a share of the iterations"),
    ],
)
def test_bad_settings_are_refused(correlated, call, message):
    with pytest.raises(cm.InputError, match=message):
        call(correlated[0])


def test_stretching_alone_keeps_a_heavy_tail_and_explores_it():
    problem = cm.Problem(
        priors={"x": dist.Normal(0, 1e6).expand([2])},
        log_likelihood=lambda p: dist.MultivariateStudentT(3, np.zeros(2), np.eye(2)).log_prob(p["x"]),
    )
    density, rng = Density(posterior_of(problem).for_samplers, 2000), np.random.default_rng(0)
    start = density.positions_of(stats.multivariate_t(np.zeros(2), df=3).rvs(2000, rng))
    regions = Regions((Preconditioner.linear(np.zeros(2), np.eye(2) * 1e-12),))
    points = first = density.evaluate(start)
    for _ in range(60):
        points = moves.stretch(density, regions, points, rng)
    before, after = (np.square(each.values).sum(axis=1) / 2 for each in (first, points))
    assert_follows(after, stats.f(2, 3), 2000)
    assert abs(stats.spearmanr(before, after).statistic) < 0.2


def test_a_cauchy_prior_is_sampled_to_its_far_ends():
    problem = cm.Problem(priors={"x": dist.Cauchy(3, 2)}, log_likelihood=lambda p: 0.0)
    fit = cm.calibrate(problem, sampler=cm.Hamiltonian(chains=8, searches=8, ess=3000), progress=False)
    assert_follows(fit.posterior["x"], stats.cauchy(3, 2), fit.min_ess)
    assert problem.constrain(np.array([5.0]))["x"] == 5


def test_the_error_of_a_far_quantile_is_seldom_far_too_small():
    draws = np.random.default_rng(0).standard_t(3, (4, 100, 1500))
    misses = (np.quantile(draws, 0.025, axis=(0, 1)) - stats.t(3).ppf(0.025)) / quantile_errors(draws, [0.025])[0]
    assert np.mean(np.abs(misses) > 3) < 0.004
    assert misses.std() > 0.45


@pytest.mark.parametrize("sign", [1, -1])
def test_a_quantile_within_a_tie_has_no_error_at_either_end(sign):
    draws = sign * np.random.default_rng(0).normal(-1, 1, (8, 125, 1)).clip(min=0)  # 84% of them are 0
    assert quantile_errors(draws, [0.25, 0.5, 0.75]).max() == 0


def test_an_evaluation_without_its_gradient_gives_the_same_density_for_a_quarter_of_the_budget(curved):
    density = Density(posterior_of(curved).for_samplers, 8)
    positions = density.draw_positions(8, np.random.default_rng(0))
    cheap = density.without_gradient(positions)
    assert density.cost == 2
    np.testing.assert_allclose(cheap.log_density, density.evaluate(positions).exact_log_density, rtol=1e-12)
