import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import compartmental as cm
from tests.core.small import arrivals, assert_near, decay, sir, values_of

AGE = cm.Stratification("age", {"young": 0.25, "old": 0.75}, flows=[cm.Transfer("ageing", "young", "old", 0.1)])


@pytest.mark.parametrize("every", [0.5, 7])
def test_a_flow_is_the_number_who_moved_since_the_time_before_and_its_rate_is_instantaneous(every):
    leaving = cm.flow("leaving")
    model = decay(0.2).observe(moved=leaving, rate=leaving.rate(), total=cm.output("moved").cumulative())
    result = model.run(end=14, every=every)
    left = 100 * np.exp(-0.2 * result.times)
    assert_near(result["moved"], -np.diff(left, prepend=100))
    assert_near(result["rate"], 0.2 * left)
    assert_near(result["total"], 100 - left)


def test_sums_select_weight_and_keep_strata():
    people = cm.compartment(["A", "B"])
    result = (
        decay(0.2, stages=2)
        .stratify(AGE)
        .observe(
            young=cm.population(age="young"),
            weighted=people.weighted(age={"old": 2, "young": 10}),
            share=people.by("age") / cm.population(),
            first_stage=cm.compartment("A", stage=1),
            from_young=cm.flow("ageing", source={"age": "young"}).cumulative(),
            into_old=cm.flow("ageing", destination={"age": "old"}).cumulative(),
            by_source=cm.flow("ageing").by("age").cumulative(),
        )
        .run(end=10)
    )
    young = 25 * np.exp(-0.1 * result.times)
    assert_near(result["young"], young)
    assert_near(result["weighted"], 10 * young + 2 * (100 - young))
    assert_near(result["share"].sel(age="old"), 1 - young / 100)
    assert_near(result["first_stage"], 100 * np.exp(-0.4 * result.times))
    for aged in (result["from_young"], result["into_old"], result["by_source"].sel(age="young")):
        assert_near(aged, 25 - young)


def test_a_weight_that_changes_with_time_is_integrated_with_the_flow():
    result = arrivals(2).observe(weighted=cm.flow("arrival").weighted(cm.time)).run(end=3)
    assert_near(result["weighted"], [0, 1, 3, 5])


@pytest.mark.parametrize("window", [1, 3, 40, 500])
def test_rolling_values_match_pandas(window):
    wave, expected = np.sin(cm.time), pd.Series(np.sin(np.arange(101))).rolling(window, min_periods=1)
    assert_near(values_of(wave.rolling_mean(window), end=100), expected.mean(), 1e-12)
    assert_near(values_of(wave.rolling_sum(window), end=100), expected.sum(), 1e-12)


@pytest.mark.parametrize("lags", [1, 8, 9, 33, 34, 200])
def test_weights_by_lag_are_a_convolution_in_each_stratum(lags):
    weights = np.random.default_rng(0).uniform(size=lags)
    result = decay(0.1).stratify(AGE).observe(late=cm.compartment("A").by("age").delayed(weights)).run(end=70)
    for age in AGE.strata:
        assert_near(result["late"].sel(age=age), np.convolve(result["A"].sel(age=age), weights)[:71], 1e-13)


@pytest.mark.parametrize("every", [0.5, 2])
@pytest.mark.parametrize(
    ("delay", "survival"),
    [
        (cm.Gamma(shape=2.5, mean=5), stats.gamma(2.5, scale=2).sf),
        (cm.LogNormal(mean=5, sd=3), stats.lognorm(np.log(1.36) ** 0.5, scale=5 / 1.36**0.5).sf),
        (cm.FixedDelay(3.25), lambda age: age < 3.25),
    ],
    ids=["gamma", "log-normal", "fixed"],
)
def test_delays_and_occupancy_are_exact_for_steady_arrivals(delay, survival, every):
    arrived = cm.flow("arrival")
    result = arrivals(7).observe(beds=arrived.occupancy(delay), left=arrived.delayed(delay)).run(end=12, every=every)
    present = np.array([7 * integrate.quad(survival, 0, time, points=[min(time, 3.25)])[0] for time in result.times])
    assert_near(result["beds"], present, 1e-8)
    assert_near(result["left"].cumsum(), 7 * result.times - present, 1e-8)


def test_a_series_can_be_transformed_as_a_whole():
    assert_near(values_of(cm.time.transformed(lambda series, by: jnp.flip(series) * by, 2), end=3), [6, 4, 2, 0])


def test_a_run_that_continues_equals_one_long_run_with_its_delays_totals_and_triggers():
    cases = cm.flow("infection")
    lockdown = cm.triggered(cm.compartment("I") > 30, lasting=10)
    model = (
        sir(cm.linear(["2020-01-01", "2020-02-01"], [0.4, 0.2]))
        .intervene(cm.Intervention("lockdown", reduction=0.5, flows="infection", when=lockdown))
        .observe(total=cases.cumulative(), deaths=cases.delayed(cm.Gamma(shape=3, mean=8)).rolling_mean(7))
    )
    whole = model.run(start="2020-01-01", end="2020-02-10", solver=cm.RK4())
    part = model.run(start="2020-01-01", end="2020-01-09", solver=cm.RK4())
    for end in ("2020-01-20", "2020-02-10"):
        part = model.run(after=part, end=end, solver=cm.RK4())
        for name in whole:
            assert_near(part[name], whole[name].sel(time=part[name].time).values, 1e-12)


@pytest.fixture(scope="module")
def dated():
    return sir().stratify(AGE).observe(cases=cm.flow("infection").by("age")).run(start="2020-02-28", end="2020-03-09")


def test_a_result_is_labelled_by_date_and_stratum(dated):
    assert list(dated) == list(dated.to_xarray()) == ["S", "I", "R", "cases"]
    assert dated["S"].sel(time="2020-02-28", age="young") == 247.5
    table = dated.to_pandas()
    assert list(table.index) == list(pd.date_range("2020-02-28", "2020-03-09"))
    assert table.loc["2020-03-01", "I[age=old]"] == dated["I"].sel(age="old")[2]


def test_a_table_without_strata_sums_compartments_but_no_other_output(dated):
    table = dated.to_pandas(by_strata=False)
    assert list(table) == ["S", "I", "R", "cases[age=young]", "cases[age=old]"]
    assert_near(table["I"], dated["I"].sum("age").values)


def test_a_plot_draws_the_numbers_of_the_result(dated):
    together, cases = dated.plot().axes
    assert [line.get_label() for line in together.lines] == ["S", "I", "R"]
    assert_near(together.lines[1].get_ydata(), dated["I"].sum("age").values)
    assert cases.get_title() == "cases"
    (panel,) = dated.plot("I", by="age").axes
    assert [line.get_label() for line in panel.lines] == ["young", "old"]
    assert_near(panel.lines[1].get_ydata(), dated["I"].sel(age="old").values)
    plt.close("all")


def test_a_wrong_name_in_a_result_offers_the_nearest(dated):
    with pytest.raises(KeyError, match="Did you mean 'cases'"):
        dated["case"]
    with pytest.raises(KeyError, match="Did you mean 'age'"):
        dated.plot(by="ages")
    with pytest.raises(TypeError, match="one stratification"):
        dated.plot(by=["age"])
