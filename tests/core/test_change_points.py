"""A jump that a parameter moves has its value and gradient however it is spelt, or else a warning."""

import jax
import numpy as np
import pytest

import compartmental as cm
from tests.core.small import arrivals, assert_near, by_scipy, sir, sir_change

pytestmark = pytest.mark.filterwarnings("error::compartmental.AccuracyWarning")

T, P = cm.time, cm.Parameter("p")

# Each rate, with its integral from 0 to 10 as a function of p.
SPELLINGS = {
    "difference": (lambda p: T - p < 0, lambda p: p),
    "reversed": (lambda p: p - T >= 0, lambda p: p),
    "scaled": (lambda p: p > (3 * T + 1) / 2, lambda p: (2 * p - 1) / 3),
    "ratio": (lambda p: T / p > 2, lambda p: 10 - 2 * p),
    "slope": (lambda p: p * T < 20, lambda p: 20 / p),
    "flat": (lambda p: 0 * p * T < 1, lambda p: 10),
    "sign": (lambda p: 1 + np.sign(p - T), lambda p: 2 * p),
    "distance": (lambda p: abs(T - 5) < p, lambda p: 2 * p),
    "narrow window": (lambda p: p * (abs(T - p) / 0.01 < 1), lambda p: 0.02 * p),
    "inside a function": (lambda p: np.exp(T - p < 0), lambda p: 10 + (np.e - 1) * p),
    "in a user's function": (lambda p: cm.apply(lambda t, p: jax.numpy.where(t < p, 2, 1), T, p), lambda p: 10 + p),
    "two in a product": (lambda p: (T - p > 0) * (T - 1.1 * p < 0), lambda p: 0.1 * p),
}


def slope_of(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


def assert_values_and_gradients(cases, solver):
    """One model holds all the cases, each with a parameter of its own, so that it compiles once."""
    names = [f"case{n}" for n in range(len(cases))]
    rates, integrals, values = (dict(zip(names, column, strict=True)) for column in zip(*cases, strict=True))
    flows = [cm.Importation(f"into_{name}", name, rates[name](cm.Parameter(name))) for name in names]
    simulator = cm.Model(map(cm.Compartment, names), flows).compile(end=10, solver=solver)

    def total(values):
        last = {name: series[-1] for name, series in simulator.solve(values).outputs.items()}
        return sum(last.values()), last

    slopes, last = jax.jit(jax.grad(total, has_aux=True))(values)
    np.testing.assert_allclose([last[name] for name in names], [integrals[name](values[name]) for name in names])
    expected = [slope_of(integrals[name], values[name]) for name in names]
    np.testing.assert_allclose([slopes[name] for name in names], expected, rtol=1e-6)


def test_with_a_fixed_step_a_change_point_has_its_value_and_gradient_however_it_is_spelt():
    assert_values_and_gradients([(*each, 3.3) for each in SPELLINGS.values()], cm.RK4())


def test_adaptive_steps_follow_a_change_point_even_where_another_rate_bends():
    bending = (lambda p: p * cm.linear([0, 4, 10], [0, 1, 0]), lambda p: 5 * p, 1.0)
    cases = [(*SPELLINGS["difference"], 4.0), (*SPELLINGS["distance"], 2.2), (*SPELLINGS["inside a function"], 3.3)]
    assert_values_and_gradients([*cases, bending], cm.Adaptive())


def test_each_stratum_has_the_gradient_of_its_own_change_point():
    rate = cm.per_stratum(age={"young": 1, "old": 10}) * (T - cm.per_stratum(age={"young": P, "old": 2 * P}) < 0)
    simulator = arrivals(rate).stratify(cm.Stratification("age", ["young", "old"])).compile(end=10, solver=cm.RK4())
    found = jax.jit(jax.value_and_grad(lambda p: simulator.solve({"p": p}).outputs["A"][-1].sum()))(3.3)
    assert_near(found, [69.3, 21], 1e-12)


def test_the_gradient_of_an_epidemic_by_its_change_point_is_that_of_scipys_solution():
    def recovered(day):
        before = by_scipy(sir_change(0.3), [990, 10, 0], [0, day])[-1]
        return by_scipy(sir_change(0.1), before, [day, 60])[-1, 2]

    simulator = sir(cm.where(T - P < 0, 0.3, 0.1)).compile(end=60, outputs="R", solver=cm.RK4(0.1))
    found = jax.jit(jax.value_and_grad(lambda p: simulator.solve({"p": p}).outputs["R"][-1]))(15.33)
    assert found == pytest.approx((recovered(15.33), slope_of(recovered, 15.33)), rel=2e-3)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (T**2 < P**2, 3.3),
        ((T - P) % 4 < 1, 2.3),
        (cm.apply(lambda time, p: jax.numpy.array([1.0, 0.0])[(time >= p) * 1], T, P), 3.3),
        (np.floor(cm.linear([0, 10], [0, 10]) / P), 10.2),
    ],
    ids=["square", "cycle", "function", "rounded ramp"],
)
def test_a_jump_that_cannot_be_followed_is_right_in_a_run_and_warned_of_with_a_step_or_a_gradient(rate, total):
    model = arrivals(rate)
    assert model.run({"p": 3.3}, end=10)["A"][-1] == pytest.approx(total, rel=1e-9)
    with pytest.warns(cm.AccuracyWarning, match="jumps at times that parameters move, where the steps"):
        simulator = model.compile(end=10, solver=cm.RK4())
    with pytest.warns(cm.AccuracyWarning, match="this gradient leaves out"):
        jax.eval_shape(jax.grad(lambda p: simulator.solve({"p": p}).outputs["A"][-1]), 3.3)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (cm.where(T > P, np.exp(-cm.Parameter("q") * (T - P)), 1), 42),
        (1 / (1 + np.exp(cm.Parameter("q") * (T - P))), 40),
        (cm.where(T % 365 < 10, P, 0), 40 * 1000),
    ],
    ids=["decay from a moving time", "logistic", "jumps that stay put"],
)
def test_a_formula_without_such_a_jump_is_not_warned_of_in_a_long_run(rate, integral):
    model = arrivals(rate)
    values = {name: {"p": 40, "q": 0.5}[name] for name in model.parameters}
    assert model.run(values, end=36_500, every=100, solver=cm.RK4(0.5))["A"][-1] == pytest.approx(integral, rel=1e-5)


def test_a_named_step_that_is_too_long_for_a_peak_is_warned_of():
    with pytest.warns(cm.AccuracyWarning, match="rises or falls within about"):
        arrivals(np.exp(-(((T - 10.37) / 0.05) ** 2))).run(end=20, solver=cm.RK4())


def test_jumps_that_coincide_each_have_their_own_gradient():
    first, second = cm.Parameter("first"), cm.Parameter("second")
    simulator = arrivals((cm.time < first) + 2 * (cm.time < 3) + 4 * (cm.time < second)).compile(end=5)
    total, slopes = jax.value_and_grad(lambda p: simulator.solve(p).outputs["A"][-1])({"first": 3.0, "second": 3.0})
    assert [total, slopes["first"], slopes["second"]] == pytest.approx([21, 1, 4])
