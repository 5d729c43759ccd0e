"""A model has one answer, whatever its unit of time, its output times, its size or the call that runs it."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import compartmental as cm
from compartmental import filters
from tests.core.small import assert_near
from tests.random_epidemics import DAYS_IN, YEAR, endemic, outbreak
from tests.random_models import END, random_model

pytestmark = pytest.mark.filterwarnings("error::compartmental.AccuracyWarning", "error::compartmental.ModelWarning")

# As shares of each output's peak. Delays are worked out over parts of a day, or over days in a century.
SOLVED, DELAYED = 1e-6, 1e-3


def cases(outbreaks=(), endemics=()):
    drawn = [(outbreak, seed) for seed in outbreaks] + [(endemic, seed) for seed in endemics]
    return pytest.mark.parametrize("epidemic", [pytest.param(draw(n), id=f"{draw.__name__}{n}") for draw, n in drawn])


def assert_alike(found, expected, solved=SOLVED):
    for name in found:
        assert_near(found[name], expected[name], max(solved, DELAYED) if name in ("reports", "beds") else solved)


def every_nth(result, nth, counts):
    """What saving less often should give."""
    totals = {name: np.asarray(result[name]).cumsum(axis=0)[::nth] for name in counts}
    thinned = {name: np.asarray(result[name])[::nth] for name in result}
    return thinned | {name: np.diff(total, axis=0, prepend=0) for name, total in totals.items()}


@cases(range(10), [0, 1, 3])
@pytest.mark.parametrize("unit", DAYS_IN)
def test_days_weeks_and_years_give_scipys_answer(epidemic, unit):
    assert_alike(epidemic.model(unit).run(epidemic.parameters, **epidemic.period(unit)), epidemic.truth())


@cases(range(5), [0])
def test_saving_more_or_less_often_changes_no_value(epidemic):
    model, truth, counts = epidemic.model(), epidemic.truth(), ("cases", "reports")
    often = model.run(epidemic.parameters, end=epidemic.end, every=epidemic.every / 23)
    assert_alike(every_nth(often, 23, counts), truth)
    for nth in (4, len(epidemic.days) - 1):
        seldom = model.run(epidemic.parameters, end=epidemic.end, every=nth * epidemic.every)
        for name, expected in every_nth(truth, nth, counts).items():
            # The few values that are saved may all lie in troughs.
            tolerance = DELAYED if name in ("reports", "beds") else SOLVED
            np.testing.assert_allclose(seldom[name], expected, atol=tolerance * max(truth[name].max(), expected.max()))


@cases(range(5, 10), [1])
def test_a_later_end_changes_nothing_before_it(epidemic):
    longer = epidemic.model().run(epidemic.parameters, end=epidemic.end + 37 * epidemic.every, every=epidemic.every)
    assert_alike(longer.to_xarray().isel(time=slice(len(epidemic.days))), epidemic.truth())


@cases(range(5), [0])
def test_a_thousand_times_the_people_give_a_thousand_times_each_output(epidemic):
    model = replace(epidemic, people=1000 * epidemic.people).model()
    assert_alike(model.run(epidemic.parameters, **epidemic.period()).to_xarray() / 1000, epidemic.truth())


def never_firing(flow, **when):
    return cm.Intervention("idle", reduction=0.9, flows=flow, **when)


@cases(range(5), [0])
def test_an_intervention_after_the_end_changes_nothing(epidemic):
    model = epidemic.model().intervene(never_firing("infection", start=cm.Parameter("late")))
    assert_alike(model.run(epidemic.parameters | {"late": epidemic.end + 1}, **epidemic.period()), epidemic.truth())


@cases(endemics=[1])
def test_a_trigger_that_never_fires_changes_nothing(epidemic):
    """It makes the solver an adaptive one, whose tolerance is for each of a century's many steps."""
    alarm = cm.triggered(cm.compartment("I") > epidemic.people)
    model = epidemic.model("year").intervene(never_firing("infection", when=alarm))
    assert_alike(model.run(epidemic.parameters, **epidemic.period("year")), epidemic.truth(), 10 * SOLVED)


@cases(range(2))
def test_events_and_rules_depend_on_neither_units_nor_output_times(epidemic):
    cases, level = cm.flow("infection"), epidemic.truth()["cases"].max() / epidemic.every
    weekly = cm.triggered(cases > level, until=cases < level / 2, repeat=True, every=cm.days(7))
    campaign = cm.Event("campaign", "S", "R", share=0.02, at=cm.days(14), every=cm.days(21))

    def run(unit, nth=1):
        model = epidemic.model(unit).add(campaign).observe(doses=cm.flow("campaign"), rule=weekly)
        model = model.intervene(cm.Intervention("cut", reduction=0.6, flows="infection", when=weekly))
        period = epidemic.period(unit)
        return model.run(epidemic.parameters, **period | {"every": period["every"] / nth})

    daily = run("day")
    assert daily["rule"].max() == 1
    assert_alike(run("year"), daily)
    assert_alike(every_nth(run("week", 3), 3, ("cases", "reports", "doses")), daily)


@cases([3])
def test_the_default_simulator_gives_scipys_answer(epidemic):
    simulator = epidemic.model("week").compile(**epidemic.period("week"))
    assert_alike(simulator.solve(epidemic.parameters).outputs, epidemic.truth())


@cases([1, 2], [0])
def test_every_way_to_run_a_batch_gives_scipys_answer(epidemic):
    """The draw that is checked is not among those from which the solver is chosen."""
    model = epidemic.model("year", delays=epidemic.end < YEAR)  # a century of them is slow
    period, truth = epidemic.period("year"), epidemic.truth()
    draws = {name: value * np.array([0.6, 0.7, 0.8, 0.9, 1, 0.7]) for name, value in epidemic.parameters.items()}
    scenarios = {"slower": (model, {"beta": 0.9 * epidemic.beta}), "usual": model}
    assert_alike(model.run_many(draws, **period).to_xarray().sel(draw=4), truth)
    assert_alike(cm.ensemble(model, draws, **period).to_xarray().sel(draw=4), truth)
    assert_alike(cm.run_scenarios(scenarios, draws, **period).to_xarray().sel(scenario="usual", draw=4), truth)
    outcomes = {"cases": lambda run: run["cases"].sum("time")}
    compared = cm.compare(scenarios, draws, baseline="slower", outcomes=outcomes, **period).outcomes["cases"]
    assert_near(compared.sel(scenario="usual")[4], truth["cases"].sum())


def crowded(epidemic, people):
    """Six weeks, with so many infected at the start that chance hardly moves the mean."""
    return replace(epidemic, people=people, infected=0.05, susceptible=0.9, end=42)


def assert_mean_is_near(runs, truth, bias):
    """Within five standard errors, and a share of the peak for what is not chance."""
    for name in runs:
        draws = np.asarray(runs[name])
        allowed = 5 * draws.std(axis=0, ddof=1) / len(draws) ** 0.5 + bias * truth[name].max()
        np.testing.assert_array_less(np.abs(draws.mean(axis=0) - truth[name]), allowed, err_msg=name)


@cases([3])
def test_the_mean_of_gillespies_runs_is_scipys_answer(epidemic):
    epidemic = crowded(epidemic, 10_000)
    runs = cm.run_stochastic(epidemic.model("year"), epidemic.parameters, draws=30, **epidemic.period("year"))
    assert_mean_is_near(runs, epidemic.truth(), bias=0.002)


@cases([4])
def test_the_mean_of_short_leaps_is_scipys_answer(epidemic):
    """A leap's error is about its length times the quickest rate, which is under 1 a day."""
    epidemic, leap = crowded(epidemic, 1e9), 1 / 64
    period = epidemic.period("year")
    runs = cm.run_stochastic(
        epidemic.model("year"), epidemic.parameters, solver=cm.TauLeap(leap / YEAR), draws=4, **period
    )
    assert_mean_is_near(runs, epidemic.truth(), bias=leap / 2)


# A step takes the mean over a jump that a parameter moves, which is only of second order.
NOISELESS = 1e-4


def without_noise(epidemic):
    every, step = epidemic.every / 7, epidemic.infectious_days / 100 / 7
    return filters.NoisyModel(epidemic.model("week", delays=False), every=every, solver=cm.RK4(step))


@cases([3], [0])
def test_a_noisy_model_without_noise_gives_scipys_answer(epidemic):
    runs = without_noise(epidemic).simulate(epidemic.parameters, end=epidemic.period("week")["end"], draws=2)
    assert_alike(runs.mean, epidemic.truth(), NOISELESS)


@pytest.mark.parametrize(
    ("method", "epidemic"),
    [
        (filters.ExtendedKalmanFilter, outbreak(4)),
        (partial(filters.EnsembleKalmanFilter, members=20), outbreak(1)),
        (partial(filters.ParticleFilter, particles=50), outbreak(2)),
    ],
    ids=["extended", "ensemble", "particle"],
)
def test_without_noise_a_filter_keeps_to_scipys_answer_and_has_its_likelihood(method, epidemic):
    truth = epidemic.truth()
    expected, sd = truth["cases"][1:], 0.1 * truth["cases"].max()
    observed = np.random.default_rng(0).normal(expected, sd)
    target = cm.Normal("cases", dict(enumerate(observed, 1)), sd=sd)
    filtered = method(without_noise(epidemic), [target]).run(epidemic.parameters)
    assert_alike(filtered.mean, truth, NOISELESS)
    assert filtered.log_likelihood == pytest.approx(stats.norm.logpdf(observed, expected, sd).sum(), abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_a_model_of_any_structure_ignores_output_times_a_later_end_and_an_idle_intervention(seed):
    warnings.simplefilter("ignore", cm.ModelWarning)  # random declarations are often doubtful
    recipe = random_model(seed, most_stratifications=2)
    flow = recipe.flows[0].name
    model = recipe.model.observe(moved=cm.flow(flow), beds=cm.flow(flow).occupancy(cm.LogNormal(mean=3, sd=2)))
    plain = model.run(recipe.parameters, end=END, every=2)
    other = model.intervene(never_firing(flow, start=3 * END)).run(recipe.parameters, end=2 * END, every=0.4)
    expected = {name: series[: len(plain.times)] for name, series in every_nth(other, 5, ["moved"]).items()}
    assert_alike(plain, expected, 2 * SOLVED)
