"""Ordinary ways of writing a model that could give a plausible wrong number. Each is right or refused."""

import math
import re

import jax
import numpy as np
import pytest

import compartmental as cm
from compartmental import Compartment, Intervention, Mixing, Model, Parameter, Stratification, Transition
from tests.core.small import arrivals, assert_near, decay, sir, values_of

P = Parameter("p")


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (1 + np.cos(2 * np.pi * 12 * cm.time), 70),
        (100 * (abs(cm.time - 10.1) < 0.05), 10),
        (100 * ((cm.time - 10 > 0.05) & (cm.time - 10 < 0.15)), 10),
        (100 * ((cm.time - 0.05) % 7 < 0.1), 100),
        (100 * np.exp(-(((cm.time - 10.37) / 0.02) ** 2)), 2 * math.sqrt(math.pi)),
    ],
    ids=["in step with the steps", "window", "shifted window", "weekly window", "spike"],
)
def test_with_no_solver_named_nothing_hides_between_the_steps(rate, total):
    assert arrivals(rate).run(end=70)["A"].values[-1] == pytest.approx(total, rel=1e-6)


def test_many_runs_see_a_short_window_that_a_parameter_moves():
    model = arrivals(100 * ((cm.time > P) & (cm.time < P + 0.1)))
    assert_near(model.run_many({"p": [10.05, 10.3]}, end=40)["A"][:, -1], [10, 10])


def test_many_runs_see_a_window_that_only_one_draw_has():
    widths = np.where(np.arange(12) == 2, 0.05, 0)
    result = arrivals(100 * (abs(cm.time - 10.1) < P)).run_many({"p": widths}, end=40)
    assert_near(result["A"][:, -1], 200 * widths)


def test_the_default_simulator_sees_a_window_in_a_formula_of_time():
    assert arrivals(100 * (abs(cm.time - 10.1) < 0.05)).compile(end=100).run()["A"].values[-1] == pytest.approx(10)


def test_a_comparison_of_time_with_a_parameter_has_its_value_and_gradient_with_a_fixed_step():
    simulator = arrivals(cm.time > P).compile(end=10, solver=cm.RK4())
    assert_near(jax.value_and_grad(lambda p: simulator.solve({"p": p}).outputs["A"][-1])(3.3), [6.7, -1], 1e-12)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (cm.where(cm.pulse(P, 0.1), 100, 0), 10),
        (1 / cm.piecewise([P], [100, 1]), 6.832),
        (cm.pulse(P, 0.1, 10) ** 2, 10),
        (100 * ((cm.time > P) & (cm.time < P + 0.1)), 10),
    ],
    ids=["where", "reciprocal", "square", "window"],
)
def test_a_function_of_a_jump_that_a_parameter_moves_is_averaged_as_a_whole(rate, total):
    assert arrivals(rate).run({"p": 3.2}, end=10, solver=cm.RK4())["A"].values[-1] == pytest.approx(total)


def test_equality_is_an_expression_or_refused():
    try:
        rate = cm.where(P == 1, 5, 0) + cm.where(P != 1, 70, 0)
    except cm.ModelError as error:
        assert "equal" in str(error)
    else:
        assert arrivals(rate).run({"p": 1}, end=1)["A"].values[-1] == pytest.approx(5)


@pytest.mark.parametrize(("kind", "rate", "doses"), [(Transition, 0.1, 100 - 100 / math.e**0.5), (cm.Absolute, 10, 50)])
def test_people_who_are_already_in_the_destination_do_not_move(kind, rate, doses):
    model = Model([Compartment("S", initial=100)], [kind("dosing", "S", cm.compartment("S", dosed="yes"), rate)])
    result = model.stratify(Stratification("dosed", {"no": 1, "yes": 0})).observe(doses=cm.flow("dosing")).run(end=5)
    assert_near([result["doses"].sum(), result["S"][-1, 1]], [doses, doses])


def test_a_rate_by_the_destinations_strata_keeps_their_shares():
    severity = Stratification("severity", {"mild": 0.9, "severe": 0.1}, compartments="B")
    model = decay(cm.per_stratum(severity={"mild": 0.2, "severe": 0.2})).stratify(severity)
    assert_near(model.run(end=5)["B"][-1], np.array([90, 10]) * (1 - 1 / math.e))


def test_a_nan_parameter_fails_even_where_a_comparison_would_hide_it():
    simulator = arrivals(Parameter("on") > 0).compile(end=2, solver=cm.RK4())
    assert simulator.solve({"on": np.nan}).status == cm.Status.BAD_INPUT


def test_a_missing_value_spoils_only_the_windows_that_hold_it():
    rolled = values_of(cm.where(abs(cm.time - 20) < 0.5, np.nan, 1).rolling_mean(14), end=100)
    assert np.flatnonzero(np.isnan(rolled)).tolist() == list(range(20, 34))


def test_a_model_of_years_may_end_on_an_anniversary():
    assert len(sir(time_unit="year").run(start="2000-01-01", end="2010-01-01").times) == 11


def test_a_sum_of_thousands_of_terms_is_a_rate():
    assert arrivals(sum(P * n for n in range(1500))).run({"p": 1}, end=1)["A"].values[-1] == pytest.approx(1124250)


def seir():
    compartments = [Compartment("S", initial=9), Compartment("E"), Compartment("I", initial=1, infectiousness=1)]
    return Model(compartments, [cm.Infection("infection", "S", "E", 1), Transition("onset", "E", "I", 1)])


def divided(model, **options):
    return model.stratify(Stratification("age", ["young", "old"], **options))


BY_STAGE = cm.per_stratum(stage={1: 5, 2: 7})
REFUSED = {
    "destination must be divided by strain": lambda: seir().stratify(
        cm.Strains("strain", ["a", "b"], compartments="I")
    ),
    "protection has no effect": lambda: sir().stratify(
        cm.Strains("strain", ["a"], compartments="I", protection={"a": {"a": 1}})
    ),
    "mixing has no effect": lambda: divided(sir(), compartments="S", mixing=Mixing.local()),
    "infectiousness has no effect": lambda: divided(sir(), compartments="R", infectiousness={"old": 2}),
    "intervention 'cut' has no effect": lambda: divided(
        sir(more=[cm.Birth("birth", "S", 0.1)]), flows=[cm.Ageing(years={"young": 9})]
    ).intervene(Intervention("cut", reduction=1, flows="birth", strata={"age": "old"})),
    "compartment 'A' ... stage": lambda: decay(1, initial=BY_STAGE, stages=3),
    "flow 'leaving' ... cannot go by stage": lambda: decay(BY_STAGE, stages=2),
    "the split by age must add up to 1": lambda: divided(
        sir(more=[cm.Importation("f", "S", 1, split={"age": {"young": cm.linear([0, 1], [0.5, 1]), "old": 0.5}})])
    ),
    "strata are a list of labels": lambda: Stratification("age", {"young", "old"}),
    "2020-01-05 ... date": lambda: cm.time > np.datetime64("2020-01-05"),
    "timedelta64": lambda: cm.pulse(1, np.timedelta64(1, "W")),
    "parameter 'p' must be a number": lambda: arrivals(P).run({"p": np.datetime64("2020-01-05")}, end=1),
    "a time is missing": lambda: cm.piecewise([np.nan], [1, 2]),
    "needs a source and a destination": lambda: cm.Infection("f", "S", None, 1),
    "parameter 'p' ... shape": lambda: Parameter("p", shape=2.5),
    "flow 'birth' ... but is -1": lambda: sir(more=[cm.Birth("birth", "S", P)]).run({"p": -1}, end=1),
    "'total' depends on its own past": lambda: (
        sir()
        .observe(total=cm.flow("infection").cumulative())
        .run(end=4, after=sir().observe(total=cm.flow("recovery").cumulative()).run(end=2))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_misread_or_ignored_is_refused(message):
    with pytest.raises(cm.ModelError, match=".*".join(map(re.escape, message.split(" ... ")))):
        REFUSED[message]().run(end=2)


def leaving(rate, **options):
    return cm.Model([cm.Compartment("A", initial=100)], [cm.Death("leave", "A", rate)], **options)


def test_a_stay_in_days_cannot_be_given_in_other_units():
    with pytest.raises(cm.ModelError, match="mean_days is a plain number of days"):
        cm.Transition("leave", "A", "B", mean_days=cm.years(3))


def test_an_infection_between_populations_must_name_its_denominator():
    compartments = [
        cm.Compartment("S", initial=9),
        cm.Compartment("V", initial=5, infectiousness=1, population="flies"),
    ]
    model = cm.Model([*compartments, cm.Compartment("I")], [cm.Infection("bite", "S", "I", 1, by="flies")])
    with pytest.raises(cm.ModelError, match=r"flow 'bite'.*name its denominator with `per`"):
        model.run(end=1)


def test_calendar_years_are_not_mixed_with_dates():
    model = leaving(cm.linear([1950, 1990], [0.01, 0.02]), time_unit="year")
    assert model.run(start=1900, end=1950)["A"][-1] == pytest.approx(100 * np.exp(-0.5))
    with pytest.raises(cm.ModelError, match="1950 looks like a calendar year"):
        model.run(start="1900-01-01", end="2020-01-01")
    with pytest.raises(cm.ModelError, match="1900 looks like a calendar year"):
        leaving(0.01, time_unit="year", origin="1900-01-01").run(start=1900, end=2020)


def test_new_years_day_is_an_output_time_of_a_yearly_model():
    simulator = leaving(0.01, time_unit="year").compile(start="1900-01-01", end="2000-01-01", solver=cm.RK4())
    assert simulator.index_of(["1950-01-01", "1963-01-01"]).tolist() == [50, 63]
    with pytest.raises(cm.ModelError, match="is not an output time"):
        simulator.index_of(["1950-07-01"])


def test_the_period_may_be_given_in_other_units():
    result = leaving(0.001).run(end=cm.years(4), every=cm.years(1))
    np.testing.assert_allclose(result["A"], 100 * np.exp(-0.36525 * np.arange(5)), rtol=1e-6)
