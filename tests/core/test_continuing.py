"""Carrying on from earlier runs, and output times of any spacing."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import compartmental as cm
from tests.core.test_rules import ILL, sir

BETAS = np.array([0.25, 0.3, 0.4])


@pytest.fixture(scope="module")
def model():
    cases = cm.flow("infection")
    ruled = sir(cm.triggered(ILL > 400, lasting=20))
    return ruled.observe(late=cases.delayed(cm.Gamma(shape=3, mean=8)), total=cases.cumulative())


def assert_alike(later, whole, rel=1e-6):
    for name in ("I", "late", "total", "rule"):
        expected = whole[name].sel(time=later.times[1:])
        assert later[name].isel(time=slice(1, None)).values == pytest.approx(expected.values, rel=rel)


def test_each_draw_of_a_batch_carries_on_from_its_own_end(model):
    first = model.run_many({"beta": BETAS}, end=25)
    second = model.run_many({"beta": BETAS}, end=40, after=first)
    assert_alike(cm.ensemble(model, {"beta": BETAS}, end=60, after=second), model.run_many({"beta": BETAS}, end=60))
    assert model.run_many({"beta": 0.1}, end=30, after=first)["I"].shape == (3, 6)
    assert pickle.loads(pickle.dumps(first))["I"].equals(first["I"])
    with pytest.raises(cm.ModelError, match="holds 3 draws, so this needs as many, and not 2"):
        model.run_many({"beta": BETAS[:2]}, end=30, after=first)
    with pytest.raises(cm.ModelError, match="this is one run"):
        model.run(end=30, after=first)


def test_a_batch_scenarios_and_a_simulator_carry_on_from_one_run(model):
    first = model.run(end=25)
    alone = [model.run({"beta": beta}, end=60, after=first) for beta in BETAS]
    simulator, unbound = model.compile(end=60, after=first), model.compile(start=25, end=60)
    for runs in (simulator.run_many({"beta": BETAS}), unbound.run_many({"beta": BETAS}, after=first)):
        assert runs["late"].values == pytest.approx(np.array([each["late"] for each in alone]), rel=1e-7)
    assert_alike(unbound.run(after=first), model.run(end=60))
    both = cm.run_scenarios({"low": (model, {"beta": 0.25}), "high": (model, {"beta": 0.4})}, end=60, after=first)
    assert both["total"][:, -1].values == pytest.approx([each["total"][-1].item() for each in alone[::2]])

    def total(beta):
        return simulator.solve({"beta": beta}).outputs["total"][-1]

    assert jax.grad(total)(0.3) == pytest.approx((total(0.3 + 1e-5) - total(0.3 - 1e-5)) / 2e-5, rel=1e-5)
    with pytest.raises(cm.ModelError, match="starts at t = 20, but the run in `after` ended at t = 25"):
        model.compile(start=20, end=60).run(after=first)


def test_a_batch_ends_where_it_did_whatever_becomes_of_its_parameters(model):
    betas = BETAS.copy()
    first = model.run_many({"beta": betas}, end=20)
    betas /= 2
    assert model.run_many({"beta": betas}, end=21, after=first)["I"][:, 0].values == pytest.approx(
        first["I"][:, -1].values
    )
    assert cm.rt(model, {"beta": betas}, times=[20, 21], after=first)[:, 0].values == pytest.approx(
        (betas * np.where(first["rule"][:, -1], 3, 10) * first["S"][:, -1] / 1e4).values
    )


def test_a_rule_that_is_new_in_a_later_run_never_reads_part_of_a_total():
    cases, plain = cm.flow("infection"), sir(cm.time < 0)
    first, counting = plain.run(end=20), plain.observe(total=cases.cumulative())
    weekly = plain.observe(quiet=cm.triggered(cases < 300, every=7, repeat=True)).run(end=36, after=first)
    assert weekly["cases"][1] < 300 < weekly["cases"][:8].sum()
    assert (weekly["quiet"] == 0).all()

    passed = cm.triggered(cases.cumulative() > 1000)
    later = counting.observe(passed=passed).run(end=40, after=counting.run(end=20))
    assert (later["passed"] == (later["total"] > 1000)).all()
    with pytest.raises(cm.ModelError, match="must have had that rule, or saved that output"):
        plain.observe(passed=passed).run(end=40, after=first)
    with pytest.warns(cm.ModelWarning, match="starts afresh"):
        sir(cm.triggered(ILL > 400, lasting=31)).run(end=40, after=sir(cm.triggered(ILL > 400, lasting=30)).run(end=30))


def test_a_fit_that_carried_on_is_never_run_from_the_declared_numbers():
    model = cm.Model([cm.Compartment("A", initial=1000)], [cm.Death("exit", "A", cm.Parameter("rate"))])
    first, target = model.run({"rate": 0.1}, end=5), cm.Normal("A", {8: 1000 * np.exp(-0.5 - 3 * 0.2)}, sd=2)
    fit = cm.calibrate(
        model, priors={"rate": dist.Uniform(0, 1)}, targets=[target], after=first, quick=True, progress=False
    )
    assert fit.posterior["rate"].mean() == pytest.approx(0.2, rel=0.01)
    assert model.run_many(fit, end=8, after=first)["A"][:, -1].mean() == pytest.approx(target.observed[8], rel=0.01)
    with pytest.raises(cm.ModelError, match="Give it the same `after`"):
        model.run_many(fit, end=8)


@pytest.mark.parametrize("solver", [cm.Gillespie(), cm.TauLeap(0.05)], ids=["exact", "leaps"])
def test_stochastic_runs_carry_on_with_fresh_chances(solver):
    model = cm.Model([cm.Compartment("A")], [cm.Importation("arrival", "A", 5)]).observe(
        total=cm.flow("arrival").cumulative()
    )
    first = cm.run_stochastic(model, end=2, solver=solver, draws=1500)
    second = cm.run_stochastic(model, end=4, solver=solver, after=first)
    assert (second["A"][:, 0].values == first["A"][:, -1].values).all()
    assert (second["total"] == second["A"]).all()
    gained = second["A"][:, -1] - second["A"][:, 0]
    assert abs(np.corrcoef(gained, second["A"][:, 0])[0, 1]) < 4 / np.sqrt(1500)
    from_smooth = cm.run_stochastic(
        model, end=3, solver=solver, after=model.run(end=2.5, every=0.5), every=0.5, draws=1500
    )
    assert set(from_smooth["A"][:, 0].values) == {12, 13}


@pytest.mark.parametrize("options", [{}, {"solver": cm.RK4(0.1)}, {"engine": "jax"}], ids=["default", "rk4", "jax"])
def test_outputs_fall_at_any_times(options):
    times = np.array([0.3, 1, np.e, 7.77, 20])
    model = cm.Model([cm.Compartment("A", initial=1000)], [cm.Death("exit", "A", 0.2)])
    model = model.observe(left=cm.flow("exit"), late=cm.flow("exit").delayed(cm.Gamma(shape=1, mean=2)))
    run = model.run(times=times, **options)
    assert run.times.tolist() == times.tolist()
    assert run["A"].values == pytest.approx(1000 * np.exp(-0.2 * times), rel=1e-6)
    assert run["left"].values == pytest.approx(-1000 * np.diff(np.exp(-0.2 * np.append(0, times))), rel=1e-6)
    arrived = 1000 * (1 - (0.5 * np.exp(-0.2 * times) - 0.2 * np.exp(-0.5 * times)) / 0.3)
    assert run["late"].values.cumsum() == pytest.approx(arrived, abs=0.25)


@pytest.mark.filterwarnings("error::compartmental.ModelWarning")
def test_a_count_that_reaches_far_back_from_the_listed_times_warns():
    model = cm.Model([cm.Compartment("A", initial=1000)], [cm.Death("exit", "A", 0.02)]).observe(left=cm.flow("exit"))
    with pytest.warns(cm.ModelWarning, match="'left', at t = 100, counts everything since the start at t = 0"):
        model.run(times=[100, 101, 102])
    model.run(times=[100, 101, 102], outputs="A")
    model.run(times=[0, 100, 101, 102])
    window = model.run(times=[101, 102], after=model.run(end=100))
    assert window["left"].sum() == pytest.approx(1000 * (np.exp(-2) - np.exp(-2.04)))


def test_a_plot_has_counts_within_their_months_and_people_at_their_moments():
    model = cm.Model([cm.Compartment("A", initial=1000)], [cm.Death("exit", "A", 0.02)]).observe(left=cm.flow("exit"))
    firsts = pd.date_range("2021-09-01", "2021-11-01", freq="MS")
    middles = pd.to_datetime(["2021-09-16 00:00", "2021-10-16 12:00"])
    for run in (model.run(times=firsts), model.run(start=firsts[0], times=firsts[1:])):
        people, counts = (pd.to_datetime(axes.lines[0].get_xdata()) for axes in run.plot("A", "left").axes)
        assert (people[-1], list(counts)) == (firsts[-1], list(middles))


def test_output_times_may_be_dates_in_any_kind_of_run(model):
    dates = pd.to_datetime(["2020-03-01", "2020-03-04", "2020-04-15"])
    run, daily = model.run(times=dates), model.run(start="2020-03-01", end="2020-04-15")
    assert run["total"].values == pytest.approx(daily["total"].sel(time=dates).values)
    assert run["late"].sum() == pytest.approx(daily["late"].sum())
    assert model.run_many({"beta": BETAS}, start="2020-02-25", times=dates)["I"].shape == (3, 3)
    assert cm.run_stochastic(model, times=[2, 2.5, 9], solver=cm.TauLeap(0.1), draws=2)["total"].shape == (2, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [3, 2]}, "must increase, but t = 2 follows t = 3"),
        ({"times": [1, 2], "start": 1.5}, "from the start"),
        ({"times": [1, 2], "end": 2}, "either `times`, or"),
        ({"times": 5}, "a list of times"),
        ({}, "needs an `end`"),
        ({"times": [1, 3], "outputs": "lagged"}, "must be evenly spaced"),
    ],
)
def test_mistaken_output_times_say_what_is_wrong(model, options, message):
    with pytest.raises(cm.ModelError, match=message):
        model.observe(lagged=cm.flow("infection").delayed([0.5, 0.5])).run(**{"outputs": "I"} | options)
