"""An outbreak among twelve people, whose likelihood the forward algorithm gives exactly."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import linalg, optimize, special, stats

import compartmental as cm
from compartmental._sampling.particle import ParticleMCMC
from compartmental.filters import Drift, EnsembleKalmanFilter, NoisyModel, ParticleFilter, PositiveNoise
from tests.core.small import arrivals, decay

PEOPLE, STEP, SHARE = 12, 0.5, 0.7
REPORTS = pd.Series([1, 0, 2, np.nan, 2, 1, 0, 1, 0, 0], index=range(1, 11))
VALUES = {"beta": 1.1, "gamma": 0.4}
PRIORS = {"beta": dist.Uniform(0.1, 3), "gamma": dist.Gamma(4, 10)}
STATES = np.array([each for each in itertools.product(range(PEOPLE + 1), repeat=2) if sum(each) <= PEOPLE])
S, ILL = STATES.T
INFECTED, RECOVERED = S[:, None] - S, (S + ILL)[:, None] - (S + ILL)

MODEL = cm.Model(
    [cm.Compartment("S", initial=PEOPLE - 2), cm.Compartment("I", initial=2, infectiousness=1), cm.Compartment("R")],
    [
        cm.Infection("infection", "S", "I", cm.Parameter("beta")),
        cm.Transition("recovery", "I", "R", cm.Parameter("gamma")),
    ],
).observe(cases=cm.flow("infection"))
TARGET = cm.Target("cases", REPORTS, distribution=lambda cases: dist.Binomial(cases.astype(int), SHARE))
NOISY = NoisyModel(MODEL, solver=cm.EulerMultinomial(STEP))


def by_leaps(beta, gamma, chance=lambda hazard: -np.expm1(-hazard)):
    """The chance of going from each state to each in a day."""
    infections = stats.binom.pmf(INFECTED, S[:, None], chance(beta * ILL / PEOPLE * STEP)[:, None])
    return np.linalg.matrix_power(infections * stats.binom.pmf(RECOVERED, ILL[:, None], chance(gamma * STEP)), 2)


def move_by_move(beta, gamma):
    infections = (INFECTED == 1) * (RECOVERED == 0) * (beta * S * ILL / PEOPLE)[:, None]
    rates = infections + (INFECTED == 0) * (RECOVERED == 1) * gamma * ILL[:, None]
    return linalg.expm(rates - np.diag(rates.sum(axis=1)))


@functools.cache
def reporting(seen):
    return 1 if np.isnan(seen) else stats.binom.pmf(seen, INFECTED.clip(min=0), SHARE)


def forward(daily):
    """The chance of each state together with the reports so far, by day."""
    chances = [1.0 * (STATES == (PEOPLE - 2, 2)).all(axis=1)]
    for seen in REPORTS:
        chances.append(chances[-1] @ (daily * reporting(seen)))
    return np.array(chances)


def exact(beta, gamma):
    return np.log(forward(by_leaps(beta, gamma))[-1].sum())


@functools.cache
def exact_posterior():
    """On the middles of a grid's cells, as a distribution for each parameter."""
    betas, gammas = np.linspace(0.1, 3, 30), np.linspace(0, 1.5, 26)
    middles = [(each[1:] + each[:-1]) / 2 for each in (betas, gammas)]
    logs = [
        [exact(beta, gamma) + stats.gamma.logpdf(gamma, 4, scale=0.1) for gamma in middles[1]] for beta in middles[0]
    ]
    weights = special.softmax(logs)
    margins = {"beta": (weights.sum(axis=1), betas), "gamma": (weights.sum(axis=0), gammas)}
    return {name: stats.rv_histogram(each, density=False) for name, each in margins.items()}


@pytest.mark.parametrize(
    ("solver", "daily"),
    [
        (cm.EulerMultinomial(STEP), by_leaps),
        (cm.TauLeap(STEP), functools.partial(by_leaps, chance=lambda hazard: hazard)),
        (cm.Gillespie(), move_by_move),
    ],
    ids=["Euler-multinomial", "leaps", "exact"],
)
def test_the_likelihood_is_unbiased_for_the_forward_algorithms(solver, daily):
    method = ParticleFilter(NoisyModel(MODEL, solver=solver), [TARGET], particles=2000)
    ratios = (
        np.exp([method.log_likelihood(VALUES, seed=seed) for seed in range(200)]) / forward(daily(**VALUES))[-1].sum()
    )
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.04


@pytest.fixture(scope="module")
def filtered():
    return ParticleFilter(NOISY, [TARGET], particles=20_000).run(VALUES)


def test_a_run_has_the_exact_means_and_an_error_that_fits_its_miss(filtered):
    chances = forward(by_leaps(**VALUES))
    assert filtered.mean["I"].values == pytest.approx(chances @ ILL / chances.sum(axis=1), abs=0.06)
    method = ParticleFilter(NOISY, [TARGET], particles=20_000)
    misses = [method.log_likelihood(VALUES, seed=seed) - exact(**VALUES) for seed in range(30)]
    assert 0.5 < filtered.log_likelihood_error / np.sqrt(np.mean(np.square(misses))) < 2


def test_trajectories_are_whole_runs_given_all_the_reports(filtered):
    runs, daily, later = filtered.trajectories(4000, passes=2), by_leaps(**VALUES), [np.ones(len(STATES))]
    for seen in REPORTS[::-1]:
        later.insert(0, (daily * reporting(seen)) @ later[0])
    smoothed = forward(daily) * later
    assert runs["I"].mean("draw").values == pytest.approx(smoothed @ ILL / smoothed.sum(axis=1), abs=0.12)
    assert (-runs["S"].diff("time") == runs["cases"]).all()
    assert (runs["S"] + runs["I"] + runs["R"] == PEOPLE).all()
    assert not (runs["cases"].values[:, 1:] < REPORTS.to_numpy()).any()


def assert_is_exact_posterior(fit):
    for name, truth in exact_posterior().items():
        row = fit.summary().loc[name]
        for label, level in {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}.items():
            assert abs(row[label] - truth.ppf(level)) < 4 * row[f"{label}_error"] + 0.01


@pytest.fixture(scope="module")
def fit():
    return cm.calibrate(NOISY, priors=PRIORS, targets=[TARGET], progress=False)


def test_particle_mcmc_gives_the_exact_posterior_and_chooses_its_particles(fit):
    assert fit.warnings == []
    assert fit.converged and fit.settings["sampler"] == "particle" and 32 <= fit.settings["particles"] <= 256
    assert_is_exact_posterior(fit)
    check, forecast = fit.posterior_predictive(40), fit.forecast(end=14, draws=40)
    assert (check.expected["cases"].ge(REPORTS.dropna(), axis=0)).all(axis=None)
    assert forecast.expected["cases"].index.tolist() == [11, 12, 13, 14]
    assert (forecast.simulated["cases"] <= forecast.expected["cases"]).all(axis=None)


def test_later_runs_take_the_fits_solver_or_say_that_they_do_not(fit, tmp_path):
    named = cm.run_stochastic(MODEL, fit.draws(20), end=10, solver=cm.EulerMultinomial(STEP))["I"]
    assert cm.run_stochastic(MODEL, fit, draws=20)["I"].equals(named)
    with pytest.warns(cm.ModelWarning, match=r"whole people, by EulerMultinomial\(step=0.5\)"):
        cm.run_scenarios({"only": MODEL}, fit, draws=2)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(cm.ModelError, match=r"made with EulerMultinomial\(step=0.5\)"):
        cm.run_stochastic(MODEL, cm.Fit.load(tmp_path / "fit.nc"))
    again = cm.Fit.load(tmp_path / "fit.nc", problem=fit.problem)
    assert cm.run_stochastic(MODEL, again, draws=20)["I"].equals(named)


def test_a_wrapped_filter_with_few_particles_gets_new_chances_too():
    """With one seed for all proposals, so few particles would give a posterior far from this."""
    estimate = jax.jit(ParticleFilter(NOISY, [TARGET], particles=16).log_likelihood)
    estimate(VALUES)
    problem = cm.Problem(priors=PRIORS, log_likelihood=lambda values: estimate(values))
    fit = cm.calibrate(problem, sampler="adaptive-metropolis", quick=True, progress=False)
    assert fit.converged and fit.settings["particles"] == 16
    assert_is_exact_posterior(fit)


@pytest.mark.filterwarnings("ignore::compartmental.FitWarning")
def test_an_interrupted_run_ends_with_the_draws_of_an_unbroken_one(tmp_path, monkeypatch):
    problem = cm.Problem(ParticleFilter(NOISY, [TARGET], particles=128), priors=PRIORS)
    options = {"sampler": cm.AdaptiveMetropolis(chains=2, iterations=200), "progress": False}
    whole, step, steps = cm.calibrate(problem, **options), ParticleMCMC._step, itertools.count()

    def interrupted(*arguments):
        if next(steps) == 9:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(ParticleMCMC, "_step", interrupted)
    monkeypatch.setenv("COMPARTMENTAL_THREADS", "1")
    with pytest.raises(KeyboardInterrupt):
        cm.calibrate(problem, checkpoint=tmp_path, **options)
    assert cm.calibrate(problem, checkpoint=tmp_path, **options).posterior.equals(whole.posterior)
    assert next(steps) == 22


def test_iterated_filtering_finds_the_exact_maximum():
    best = cm.maximise(NOISY, priors=PRIORS, targets=[TARGET], searches=4)
    top = optimize.minimize(lambda logs: -exact(*np.exp(logs)), [0, -1], method="Nelder-Mead", tol=1e-3)
    assert exact(**best.parameters) > -top.fun - 0.1
    assert abs(best.log_likelihood - exact(**best.parameters)) < 5 * best.log_likelihood_error < 0.1
    with pytest.raises(cm.InputError, match="For intervals, calibrate"):
        best.interval("beta")


TIMES = [1, 2, 4]
SEEN = pd.Series([9.0, 7, 2], TIMES)
WEIGHTS = np.array([1.0, 2, 3])
ANY_TARGET = [
    cm.Binomial("share", SEEN, trials=[20, 11, 9]),
    cm.TruncatedNormal("A", SEEN, sd="spread", weight=0.5),
    cm.Target("A", SEEN, distribution=lambda mean: dist.Laplace(mean, WEIGHTS)),
    cm.CustomTarget("A", SEEN, log_density=lambda seen, mean, values: -abs(seen - mean) / values["spread"]),
    cm.CustomTarget("A", SEEN, log_density=lambda seen, mean, values: -abs(seen - mean) * WEIGHTS),
    cm.Poisson("left", pd.Series([3, 4], pd.IntervalIndex.from_breaks([0, 3, 4]))),
]


@pytest.mark.parametrize("target", ANY_TARGET, ids=lambda target: type(target).__name__)
def test_any_target_has_the_density_that_it_has_in_calibration(target):
    """Events of whole numbers leave nothing to chance."""
    model = decay(0, initial=10).add(cm.Event("going", "A", "B", number=2, at=cm.Parameter("first"), every=1))
    model = model.observe(share=cm.compartment("A") / 10, left=cm.flow("going"))
    values = {"first": 0.5} | ({"spread": 2.0} if isinstance(target, cm.TruncatedNormal | cm.CustomTarget) else {})
    problem = cm.Problem(model, priors=values | {"first": dist.Uniform(0, 1)}, targets=[target], solver=cm.RK4(1))
    method = ParticleFilter(NoisyModel(model, solver=cm.EulerMultinomial(1)), [target], particles=4)
    assert method.log_likelihood(values) == pytest.approx(float(problem.log_terms(values)[target.name]), rel=1e-9)


def test_noise_and_drift_have_their_variances():
    solver = cm.EulerMultinomial(0.25, noise={"arrival": cm.Parameter("sd")})
    noisy = NoisyModel(
        arrivals(cm.Parameter("rate")), solver=solver, drifts=[Drift("rate", sd=0, initial_sd=5, log=False)]
    )
    arrived = noisy.simulate({"rate": 50, "sd": 0.3}, end=2, draws=20_000)["A"][:, -1]
    assert float(arrived.mean()) == pytest.approx(100, rel=0.01)
    assert float(arrived.var()) == pytest.approx(100 + (50**2 + 25) * 0.3**2 * 2 + 25 * 4, rel=0.05)


def test_a_new_seed_compiles_nothing():
    traced = []

    def distribution(cases):
        traced.append(1)
        return dist.Poisson(cases + 0.1)

    targets = [cm.Target("cases", REPORTS, distribution=distribution)]
    first, count = ParticleFilter(NOISY, targets, particles=50).log_likelihood(VALUES), len(traced)
    assert ParticleFilter(NOISY, targets, particles=50, seed=1).log_likelihood(VALUES) != first
    assert len(traced) == count


def test_a_fit_says_that_its_leaps_are_coarse_and_later_runs_that_they_lack_its_drift():
    noisy = NoisyModel(MODEL, solver=cm.TauLeap(1), drifts=[Drift("beta", sd=0.1)])
    problem = cm.Problem(ParticleFilter(noisy, [TARGET], particles=64), priors=PRIORS)
    with pytest.warns(cm.FitWarning, match="Not converged"):
        fit = cm.calibrate(problem, sampler=cm.AdaptiveMetropolis(chains=2, iterations=40), progress=False)
    assert any("is coarse" in each for each in fit.warnings)
    with pytest.warns(cm.ModelWarning, match="lacks part of what was fitted: the drift of beta"):
        cm.run_stochastic(MODEL, fit, solver=cm.Gillespie(), draws=2)
    with pytest.warns(cm.AccuracyWarning, match="is coarse"):
        noisy.simulate(VALUES, end=10, draws=20)


def test_output_times_that_cut_the_step_of_a_discrete_model_warn():
    with pytest.warns(cm.ModelWarning, match="takes steps of 1 here"):
        cm.run_stochastic(MODEL, VALUES, end=14, solver=cm.EulerMultinomial(7))


def test_what_no_particle_could_give_is_impossible_and_not_a_failure():
    method = ParticleFilter(
        NOISY, [cm.Target("cases", {1: 1, 2: 11}, distribution=TARGET._scatter._function)], particles=50
    )
    assert method.log_likelihood(VALUES) == -np.inf
    assert np.isnan(method.log_likelihood(VALUES | {"gamma": -1}))
    with pytest.raises(TypeError, match="has no gradient"):
        jax.grad(method.log_likelihood)(VALUES)
    with pytest.raises(cm.SolveError, match="no particle could have given what was observed at t = 2"):
        method.run(VALUES)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: EnsembleKalmanFilter(NOISY, [cm.Poisson("cases", REPORTS)]), "cannot keep people whole"),
        (
            lambda: NoisyModel(
                MODEL, solver=cm.TauLeap(1), noise=[PositiveNoise("infection", sd=1, correlation_time=1)]
            ),
            "from the solver",
        ),
        (lambda: NoisyModel(MODEL, solver=cm.EulerMultinomial(1, noise={"infect": 1})), "Did you mean 'infection'"),
        (lambda: cm.Problem(NOISY, priors=PRIORS | {"bet": 1}, targets=[TARGET]), "nothing uses it"),
        (
            lambda: cm.Problem(NOISY, priors={"beta": PRIORS["beta"]}, targets=[TARGET]),
            "No prior or fixed value for 'gamma'",
        ),
        (lambda: cm.Problem(NOISY, priors=PRIORS, targets=[TARGET], start=3), "takes no start"),
        (lambda: cm.Problem(MODEL, priors=PRIORS, targets=[TARGET], solver=cm.Gillespie()), "give filters.NoisyModel"),
    ],
)
def test_a_mistake_names_its_cause(mistake, message):
    with pytest.raises(cm.InputError, match=message):
        mistake()
