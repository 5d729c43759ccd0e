import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from tests.core.small import arrivals, assert_near, decay, values_of


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (cm.piecewise([1, 3], [5, 6, 7]), [5, 6, 6, 7, 7, 7]),
        (cm.linear([1, 3, 4], [2, 6, 0]), [2, 2, 4, 6, 0, 0]),
        (cm.linear([2], [3]), [3] * 6),
        (cm.smooth_step([1, 3], [2, 6]), [2, 2, 4, 6, 6, 6]),
        (cm.pulse(1, 2, 9), [0, 9, 9, 0, 0, 0]),
        (cm.linear([0, 5], [[0, 5], [5, 0]])[1], [5, 4, 3, 2, 1, 0]),
        (cm.where((cm.time > 1) & ~(cm.time >= 4) | (cm.time <= 0), 1, -1), [1, -1, 1, 1, -1, -1]),
        (np.where(cm.time % 3 > 0, cm.time // 2, -1), [-1, 0, 1, -1, 2, 2]),
        (cm.apply(jnp.clip, cm.time, 1, 3), [1, 1, 2, 3, 3, 3]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_time_functions_have_their_values(function, expected):
    assert_near(values_of(function, end=5), expected, 1e-14)


@pytest.mark.parametrize(
    "kind", [str, datetime.date.fromisoformat, datetime.datetime.fromisoformat, np.datetime64, pd.Timestamp]
)
def test_times_may_be_dates_of_any_kind(kind):
    ramp = cm.linear([kind("2020-02-28"), kind("2020-03-01")], [0, 2]) + cm.pulse(kind("2020-02-27"), 1, 9)
    assert_near(values_of(ramp, start=kind("2020-02-26"), end=kind("2020-03-02")), [0, 9, 0, 1, 2, 2], 1e-14)


def test_dates_fall_in_the_right_place_in_a_model_of_weeks():
    ramp = cm.linear(pd.to_datetime(["2020-01-08", "2020-01-22"]), pd.Series([0, 2]))
    assert_near(values_of(ramp, time_unit="week", start="2020-01-01", end="2020-01-29"), [0, 0, 1, 2, 2], 1e-14)


def test_numbers_count_from_the_origin_or_else_from_the_start():
    period = {"start": "2020-01-11", "end": "2020-01-12"}
    assert arrivals(cm.time, origin="2020-01-01").run(**period)["A"][-1] == pytest.approx(10.5)
    assert arrivals(cm.time).run(**period)["A"][-1] == pytest.approx(0.5)


@pytest.mark.parametrize("solver", [None, cm.RK4(), cm.Euler()], ids=repr)
@pytest.mark.parametrize("shift", [-0.3, 0, 0.95])
def test_a_pulse_that_a_parameter_moves_delivers_its_exact_mass(solver, shift):
    model = arrivals(cm.pulse(cm.date("2020-01-04") + cm.Parameter("shift"), 0.1, 70))
    result = model.run({"shift": shift}, start="2020-01-01", end="2020-01-10", solver=solver)
    assert result["A"][-1] == pytest.approx(7, rel=1e-12)


def test_array_parameters_are_indexed_and_defaults_may_be_left_out():
    weights, scale = cm.Parameter("weights", shape=(2, 2)), cm.Parameter("scale", default=2)
    model = arrivals(scale * (weights[0, 1] + sum(weights[1]) + (weights @ np.array([1, 10]))[0]))
    assert (model.parameters, model.defaults) == ({"scale": (), "weights": (2, 2)}, {"scale": 2})
    assert model.run({"weights": [[1, 2], [3, 4]]}, end=1)["A"][-1] == pytest.approx(60)


def test_values_and_matrices_are_matched_by_label_whatever_their_order():
    rates = cm.per_stratum(age=pd.Series({"old": 0.2, "young": 0.1}))
    routes = pd.DataFrame([[0.5, 0], [0, 0]], index=["old", "young"], columns=["young", "old"])
    age = cm.Stratification("age", ["young", "old"], flows=[cm.Travel("travel", routes)])
    assert decay(rates).stratify(age).run(end=1)["A"].sel(age="old")[-1] == pytest.approx(50 * np.exp(-0.7))


def test_a_function_sees_one_stratum_at_a_time():
    rate = cm.apply(lambda level, time: jnp.sum(level) * time, cm.per_stratum(age={"young": 1, "old": 3}), cm.time)
    assert_near(arrivals(rate).stratify(cm.Stratification("age", ["young", "old"])).run(end=2)["A"][-1], [2, 6])


@pytest.mark.parametrize(
    ("function", "other", "expected"),
    [
        (lambda level, weights, other: level * jnp.sum(weights) * other, 1, [12, 36]),
        (lambda level, weights, other: level * jnp.sum(weights) * other, cm.time, [12, 36]),
        (lambda level, weights, other: level * weights[1] * other, cm.time, [4, 12]),
    ],
)
def test_a_function_of_a_value_by_stratum_sees_an_array_whole(function, other, expected):
    rate = cm.apply(function, cm.per_stratum(age={"young": 1, "old": 3}), cm.Parameter("weights", shape=3), other)
    model = arrivals(rate).stratify(cm.Stratification("age", ["young", "old"]))
    assert_near(model.run({"weights": [1, 2, 3]}, end=2)["A"][-1], expected)


def test_a_rate_sees_the_sum_for_its_own_stratum():
    model = decay(cm.compartment("A").by("age") / 100).stratify(cm.Stratification("age", {"young": 0.2, "old": 0.8}))
    assert_near(model.run(end=5)["A"][-1], [20 / 2, 80 / 5])


def test_adjustments_multiply_until_one_overwrites_and_added_flows_escape_them():
    age = cm.Stratification("age", ["young", "old"], adjust={"leaving": {"old": 2}})
    risk = cm.Stratification("risk", ["low", "high"], adjust={"leaving": {"low": 3, "high": cm.Overwrite(0.05)}})
    model = decay(0.1).stratify(age, risk).add(cm.Transition("leaving", "A", "B", 0.01))
    assert_near(-np.log(model.run(end=1)["A"][-1] / 25), [[0.31, 0.06], [0.61, 0.06]])
