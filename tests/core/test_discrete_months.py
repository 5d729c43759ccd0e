"""A model in discrete time takes the same steps in every calendar month, and so is its recurrence."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import compartmental as cm
from compartmental import filters
from tests.core.small import assert_near, decay

pytestmark = pytest.mark.filterwarnings("error::compartmental.ModelWarning", "error::compartmental.AccuracyWarning")

MONTHS = pd.date_range("2019-01-01", periods=15, freq="MS")
LEFT = 1000 * 0.8 ** np.arange(15)
EULER = cm.Euler(1)


def monthly(rate=0.2, initial=1000, **options):
    return decay(rate, initial, **{"time_unit": "month", **options}).observe(gone=cm.flow("leaving"))


def assert_is(series, dates, expected, tolerance=1e-12):
    np.testing.assert_array_equal(series["time"], dates)
    assert_near(series, expected, tolerance)


@pytest.mark.parametrize(
    ("unit", "step", "every", "frequency"),
    [
        ("month", 1, 1, "MS"),
        ("month", 0.25, 1, "MS"),
        ("month", 1, 3, "QS"),
        ("year", 1, 1, "YS"),
        ("year", 1 / 12, 1, "YS"),
        ("year", 1 / 12, 1 / 12, "MS"),
        ("day", 365.25, 365.25, "YS"),
    ],
)
def test_each_month_or_year_has_the_same_steps(unit, step, every, frequency):
    dates = pd.date_range("2019-01-01", periods=7, freq=frequency)
    result = monthly(0.2 / step, time_unit=unit).run(start=dates[0], end=dates[-1], every=every, solver=cm.Euler(step))
    assert_is(result["A"], dates, 1000 * 0.8 ** (round(every / step) * np.arange(7)))


@pytest.mark.parametrize("origin", [None, "2018-06-01"])
@pytest.mark.parametrize("first", ["2019-01-15", "2019-01-30", "2019-01-31", "2017-12-01 12:00"])
def test_months_may_begin_on_any_day(first, origin):
    dates = pd.DatetimeIndex([pd.Timestamp(first) + pd.DateOffset(months=count) for count in range(15)])
    model = monthly(origin=origin)
    assert_is(model.run(start=dates[0], end=dates[-1], solver=EULER)["A"], dates, LEFT)
    assert_is(model.run(start=dates[0], times=dates[[1, 2, 7]], solver=EULER)["A"], dates[[1, 2, 7]], LEFT[[1, 2, 7]])
    earlier = model.run(start=dates[0], end=dates[1], solver=EULER)
    assert_is(model.run(after=earlier, end=dates[-1], solver=EULER)["A"], dates[1:], LEFT[1:])


def test_numbers_keep_their_meaning():
    model = monthly(origin=MONTHS[0])
    assert_is(model.run(start=2, end=5, solver=EULER)["A"], MONTHS[2:6], LEFT[:4])
    assert_near(model.run(start=2.5, end=5.5, solver=EULER).times, [2.5, 3.5, 4.5, 5.5], 1e-12)
    assert model.run(times=[1.3, 48], solver=EULER).times.tolist() == [1.3, 48]


def test_a_step_of_a_day_stays_one():
    day = 1 / 365.25
    result = monthly(0.01 / day, time_unit="year").run(
        start=MONTHS[0], end=MONTHS[3], every=1 / 12, solver=cm.Euler(day)
    )
    assert_is(result["A"], MONTHS[:4], 1000 * 0.99 ** np.array([0, 31, 59, 90]))


@pytest.mark.parametrize(("unit", "step"), [("month", 1), ("year", 1 / 12)])
def test_a_dated_change_or_event_falls_between_two_steps(unit, step):
    rates = np.linspace(0.1, 0.4, 14)
    model = monthly(cm.piecewise(list(MONTHS[1:-1]), list(rates / step)), time_unit=unit)
    model = model.add(cm.Event("round", "A", "B", share=0.1, at=MONTHS[0], every=cm.years(1 / 12)))
    result = model.run(start=MONTHS[0], end=MONTHS[-1], every=step, solver=cm.Euler(step))
    assert_is(result["A"][1:], MONTHS[1:], 1000 * np.cumprod(0.9 * (1 - rates)), 1e-9)


def test_a_run_carries_on_with_another_solver():
    model = monthly()
    continuous = model.run(start=MONTHS[0], end=MONTHS[1])
    discrete = model.run(after=continuous, end=MONTHS[3], solver=EULER)
    assert_is(discrete["A"], MONTHS[1:4], continuous["A"].values[-1] * LEFT[:3] / 1000)
    days = pd.date_range(MONTHS[3], MONTHS[4])
    expected = discrete["A"].values[-1] * np.exp(-0.2 * np.arange(31) * 12 / 365.25)
    assert_is(model.run(after=discrete, end=4, every=cm.days(1))["A"], days, expected, 1e-6)
    assert_is(model.run(after=discrete, times=days)["A"], days, expected, 1e-6)


def test_batches_and_whole_people_go_by_the_month():
    period = {"start": MONTHS[0], "end": MONTHS[-1]}
    batch = monthly(cm.Parameter("rate")).run_many({"rate": [0.1, 0.2]}, **period, solver=EULER)
    assert_is(batch["A"][1], MONTHS, LEFT)
    solver = cm.EulerMultinomial(1, noise={"leaving": 0.3})
    dated, undated = (cm.run_stochastic(monthly(), **each, solver=solver, draws=4) for each in (period, {"end": 14}))
    assert_is(dated["A"], MONTHS, undated["A"], 0)


@pytest.mark.parametrize("index", [MONTHS[1:9], MONTHS[:8].to_period("M")], ids=["dates", "periods"])
def test_a_fit_and_its_forecast_go_by_the_month(index):
    model, gone = monthly(cm.Parameter("rate")), -np.diff(LEFT)
    target = cm.Normal("gone", pd.Series(gone[:8], index), sd=0.001)
    options = {"start": MONTHS[0], "solver": EULER, "quick": True, "progress": False}
    fit = cm.calibrate(model, priors={"rate": dist.Uniform(0.1, 0.3)}, targets=[target], **options)
    assert_is(model.run_many(fit)["A"].mean("draw"), MONTHS[:9], LEFT[:9], 1e-5)
    assert_near(fit.forecast(end=MONTHS[-1], draws=16).expected["gone"].mean(axis=1), gone[8:], 1e-4)


def test_a_filter_and_its_forecast_go_by_the_month():
    noisy = filters.NoisyModel(monthly(), start=MONTHS[0], solver=EULER)
    target = cm.Normal("A", pd.Series(LEFT[1:9], MONTHS[1:9]), sd=1)
    filtered = filters.ExtendedKalmanFilter(noisy, [target]).run()
    assert_is(filtered.mean["A"][-8:], MONTHS[1:9], LEFT[1:9], 1e-9)
    assert_is(filtered.forecast(MONTHS[-1], draws=4).mean["A"][-6:], MONTHS[9:], LEFT[9:], 1e-6)


@pytest.mark.parametrize("unit", ["month", "year"])
def test_finer_outputs_carry_on_from_those_of_the_calendar(unit):
    model = monthly(time_unit=unit, origin="2019-01-01")
    later = model.run(after=model.run(end=3), end=9, every=0.1)
    assert later["A"].size == 61
    assert later["A"][-1] == pytest.approx(1000 * np.exp(-0.2 * 9), rel=1e-6)


def test_a_recurrence_and_equations_can_be_scenarios_of_one_comparison():
    solvers = {"recurrence": EULER, "equations": cm.Adaptive()}
    scenarios = {
        name: monthly().compile(start=MONTHS[0], end=MONTHS[-1], solver=each) for name, each in solvers.items()
    }
    assert_is(cm.run_scenarios(scenarios)["A"].sel(scenario="recurrence"), MONTHS, LEFT)
