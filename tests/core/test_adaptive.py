"""Adaptive steps on the native engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import sici

import compartmental as cm
from compartmental._engines.native import layers
from compartmental._engines.tableau import TSIT5
from tests.core.small import arrivals, assert_near, by_scipy, decay, sir, sir_change, stacked
from tests.random_models import END, random_model

pytestmark = pytest.mark.filterwarnings("error::compartmental.AccuracyWarning")

T, P = cm.time, cm.Parameter("p")


def test_the_method_meets_the_conditions_of_its_orders():
    nodes, stages = np.array(TSIT5.nodes), np.array([np.pad(row, (0, 7 - len(row))) for row in TSIT5.stages])
    trees = {1: [(nodes**0, 1)], 2: [(nodes, 2)], 3: [(nodes**2, 3), (stages @ nodes, 6)]}
    trees[4] = [(nodes**3, 4), (nodes * (stages @ nodes), 8), (stages @ nodes**2, 12), (stages @ stages @ nodes, 24)]
    np.testing.assert_allclose(stages.sum(axis=1), nodes, atol=1e-14)
    for order, conditions in trees.items():
        for values, density in conditions:
            assert np.dot(TSIT5.error, values) == pytest.approx(0, abs=1e-14)
            np.testing.assert_allclose(values @ TSIT5.between, np.eye(4)[order - 1] / density, atol=1e-13)
    np.testing.assert_allclose(np.sum(TSIT5.between, axis=1), stages[-1], atol=1e-13)
    assert stages[-1] @ nodes**4 == pytest.approx(1 / 5, abs=1e-14)


def test_it_is_what_run_and_compile_use_and_its_error_follows_the_tolerance():
    exact = by_scipy(sir_change(0.3), [990.0, 10, 0], range(101))
    result = sir().run(end=100)
    assert (result.solver, result.engine, sir().compile(end=100).engine) == (cm.Adaptive(), "native", "native")
    errors = [abs(stacked(sir().run(end=100, solver=cm.Adaptive(rtol=rtol))) - exact).max() for rtol in (1e-4, 1e-9)]
    assert 1e-5 < errors[0] < 1
    assert errors[1] < 1e-5


def test_output_times_do_not_move_the_steps():
    coarse, fine = (sir().observe(cases=cm.flow("infection")).run(end=100, every=every) for every in (20, 0.01))
    np.testing.assert_allclose(fine["I"].values[::2000], coarse["I"], rtol=1e-13)
    np.testing.assert_allclose(fine["cases"].values.cumsum()[::2000], coarse["cases"].cumsum(), rtol=1e-11)


def test_counts_keep_their_precision_long_after_a_wave():
    model = sir(0, 1).observe(recoveries=cm.flow("recovery"))
    np.testing.assert_allclose(model.run(end=200)["recoveries"][1:], -np.diff(10 * np.exp(-np.arange(201))), rtol=1e-5)


def observed(recipe):
    first, last = (cm.flow(flow.name) for flow in (recipe.flows[0], recipe.flows[-1]))
    return recipe.model.observe(counted=first, rate=last.rate(), weighed=first.weighted(cm.compartment("A") / 100 + T))


def total_of(simulator):
    def total(values):
        outputs = simulator.solve(values).outputs.values()
        return sum(jnp.vdot(each, np.cos(np.arange(each.size))) for each in outputs)

    return total


@pytest.mark.filterwarnings("ignore::compartmental.ModelWarning")
@pytest.mark.parametrize(("seed", "most_straight"), [(14, 0), (15, 10**9), (16, 10**9)])
def test_random_models_agree_with_a_short_fixed_step_and_with_differences(seed, most_straight, monkeypatch):
    monkeypatch.setattr(layers, "_MOST_STRAIGHT", most_straight)
    recipe = random_model(seed, most_stratifications=2)
    model, values = observed(recipe), recipe.parameters
    simulator = model.compile(end=END, solver=cm.Adaptive(rtol=1e-11))
    found, expected = simulator.run(values), model.run(values, end=END, solver=cm.RK4(1 / 1024))
    for name in expected:
        assert_near(found[name], expected[name].values, 1e-7)
    total, rng = total_of(simulator), np.random.default_rng(0)
    way = {name: value * rng.uniform(-1e-5, 1e-5, np.shape(value)) for name, value in values.items()}
    ahead, behind = (total({name: values[name] + sign * way[name] for name in values}) for sign in (1, -1))
    gradient = jax.jit(jax.grad(total))(values)
    assert sum(np.vdot(gradient[name], way[name]) for name in way) == pytest.approx(float(ahead - behind) / 2, rel=1e-4)


@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_each_lane_takes_its_own_steps_and_is_not_disturbed_by_a_failure_beside_it(lanes, monkeypatch):
    monkeypatch.setenv("COMPARTMENTAL_LANES", str(lanes))
    model = decay(cm.pulse(cm.Parameter("start"), 3, P)).observe(
        left=cm.flow("leaving"), pace=cm.flow("leaving").rate()
    )
    simulator = model.compile(end=10, solver=cm.Adaptive(max_steps=2000))
    rates, starts = np.array([0.01, 2, 1e7, 0.5, 0.1]), np.array([1.5, 8.2, 2, -1.3, 11])

    def left(rate, start):
        solution = simulator.solve({"p": rate, "start": start})
        return solution.outputs["left"].sum() + solution.outputs["pace"][2], solution.status

    (found, status), by = jax.jit(jax.vmap(jax.value_and_grad(left, (0, 1), has_aux=True)))(rates, starts)

    def exact(rate, start):
        def remaining(time):
            return 100 * jnp.exp(-rate * (jnp.clip(start + 3, 0, time) - jnp.clip(start, 0, time)))

        return 100 - remaining(10) + rate * remaining(2) * ((start <= 2) & (start + 3 > 2))

    expected, expected_by = jax.jit(jax.vmap(jax.value_and_grad(exact, (0, 1))))(rates, starts)
    assert list(status) == [0, 0, cm.Status.INACCURATE, 0, 0]
    for ours, theirs in zip((found, *by), (expected, *expected_by), strict=True):
        np.testing.assert_allclose(ours[status == 0], theirs[status == 0], rtol=1e-6, atol=1e-7)


def test_a_gradient_through_many_segments_has_its_closed_form():
    simulator = decay(P * (1 + np.cos(40 * T))).compile(end=300, every=100, solver=cm.Adaptive(max_steps=40_000))
    exposure = 300 + np.sin(12_000) / 40
    gradient = jax.grad(lambda p: simulator.solve({"p": p}).outputs["A"][-1])(0.01)
    assert gradient == pytest.approx(-100 * exposure * np.exp(-0.01 * exposure), rel=1e-6)


@pytest.mark.parametrize(("beta", "end"), [(0.3, 100), (2.1, 10)])
def test_an_epidemic_that_never_starts_has_the_gradient_of_its_growth(beta, end):
    simulator = sir(beta).with_initial({"I": P}).compile(end=end, every=end)
    assert jax.grad(lambda p: simulator.solve({"p": p}).outputs["I"][-1])(0.0) == pytest.approx(np.exp(20), rel=1e-3)


@pytest.mark.parametrize("engine", ["native", "jax"])
def test_a_step_that_a_change_point_cuts_short_does_not_spoil_its_gradient(engine):
    def by_steps(solver, engine):
        simulator = sir(cm.piecewise([P], [0.4, 0.12])).compile(end=100, outputs="I", solver=solver, engine=engine)
        return lambda p: jnp.log(simulator.solve({"p": p}).outputs["I"]).sum()

    exact = by_steps(cm.Adaptive(rtol=1e-13), "native")
    slope = float(exact(13.3 + 1e-4) - exact(13.3 - 1e-4)) / 2e-4
    assert jax.jit(jax.grad(by_steps(cm.Adaptive(rtol=1e-11), engine)))(13.3) == pytest.approx(slope, rel=1e-6)


def remainder(time, p):
    return time * p


FORMULAS = {
    "season": lambda t, p: 1 + p * jnp.cos(2 * jnp.pi * (t - p) / 7) ** 3,
    "logistic": lambda t, p: jax.nn.sigmoid(300 * (t - 5 * p)),
    "week": lambda t, p: jnp.where((t - 3) % 4 < 1.5, p, 2) + jnp.fmod(t - 5, 2) + 2,
    "table": lambda t, p: jnp.interp(t, np.array([1.0, 4, 9]), jnp.array([0.5, 2, 1]) * p),
    "rounded": lambda t, p: jnp.ceil(t / 3) * p + jnp.floor(t) * ((t > 2) & ~(t >= 6) | (t == 8)),
    "small": lambda t, p: 1e12 * (jnp.log1p(1e-12 * t * p) + jnp.expm1(1e-12 * t)),
    "elements": lambda t, p: (jnp.tan(t / 20) * np.array([[1.0, 2], [3, 4]]).T * p)[0, 1] + jnp.clip(t, 2, 3),
    "named like one of JAX's": lambda t, p: jax.jit(remainder)(t, p),
}
OTHERS = {
    "look-up": lambda t, p: jnp.array([1.0, 3, 2])[(t / 4).astype(int)] * p,
    "periodic table": lambda t, p: jnp.interp(t, np.array([0.0, 2]), np.array([1.0, 3]), period=4) * p,
    "table with an end": lambda t, p: jnp.interp(t, np.array([0.0, 2]), np.array([1.0, 3]), right=p),
    "own gradient": lambda t, p: jax.nn.softplus(t - p),
    "whole numbers": lambda t, p: jax.lax.div(jnp.where(t < 5, 7, 9), 2) * p,
}


def integral_of(function):
    at = jax.jit(function)
    return sum(quad(lambda t: float(at(t, 0.7)), start, start + 0.5, epsabs=1e-10)[0] for start in np.arange(20) / 2)


@pytest.mark.parametrize("function", FORMULAS.values(), ids=FORMULAS)
def test_a_users_formula_of_time_runs_natively(function):
    rate = cm.apply(function, T, P)
    result = arrivals(rate).observe(rate=rate).run({"p": 0.7}, end=10)
    assert result.engine == "native"
    assert_near(result["rate"], jax.jit(jax.vmap(function, (0, None)))(np.arange(11.0), 0.7), 1e-14)
    assert result["A"][-1] == pytest.approx(integral_of(function), rel=1e-6)


@pytest.mark.parametrize("function", OTHERS.values(), ids=OTHERS)
def test_any_other_function_of_time_needs_jax_or_a_fixed_step(function):
    model = arrivals(cm.apply(function, T, P))
    assert "is not a plain formula" in model.compile(end=10).engine_reason
    assert model.run({"p": 0.7}, end=10, solver=cm.RK4(0.25))["A"][-1] == pytest.approx(integral_of(function), rel=1e-6)


def test_the_native_engine_can_still_be_asked_for_with_such_a_function():
    model = arrivals(cm.apply(OTHERS["look-up"], T, P))
    assert model.run({"p": 0.5}, end=10, engine="native")["A"][-1] == pytest.approx(10)
    assert_near(model.run_many({"p": [0.5, 1]}, end=10, engine="native")["A"][:, -1], [10, 20])


def test_a_formula_by_stratum_and_an_array_of_curves_are_right():
    ages = cm.Stratification("age", ["young", "old"])
    peaks = cm.per_stratum(age={"young": 1, "old": P})
    curve = cm.smooth_step([2, P, 8], [[1, 1], [3, 5], [1, 1]])
    rate = cm.apply(lambda t, peak: jnp.exp(-((t - peak) ** 2)), T, peaks) + curve[1]
    found = decay(rate / 100).stratify(ages).run({"p": 5}, end=10)["A"][-1]
    bumps = np.array([quad(lambda t, peak=peak: np.exp(-((t - peak) ** 2)), 0, 10)[0] for peak in (1, 5)])
    assert_near(found, 50 * np.exp(-(bumps + 10 + 12) / 100), 1e-7)


@pytest.mark.parametrize("rate", [cm.piecewise([4.1, 4.2], [1, P, 1]), 1 + 2 * P * np.exp(-((T - 4.5) ** 2) * 20)])
def test_a_rate_that_is_negative_only_between_outputs_is_refused(rate):
    with pytest.raises(cm.ModelError, match=r"flow 'arrival'.*must be finite and not negative, but is -.* at t = 4"):
        arrivals(rate).run({"p": -1}, end=10, every=10)
    assert arrivals(rate).compile(end=10, every=10).solve({"p": -1}).status != cm.Status.OK


def test_a_state_that_reaches_infinity_is_a_failure():
    model = arrivals(cm.compartment("A") ** 2).with_initial({"A": 1})
    assert model.run(end=0.9, every=0.9)["A"][-1] == pytest.approx(10)
    with pytest.raises(cm.SolveError):
        model.run(end=2)


def test_a_rate_that_is_undefined_at_single_instants_is_integrated():
    rate = 1 + np.sin(T) / T + np.sin(T - 5) / (T - 5)
    assert arrivals(rate).run(end=10)["A"][-1] == pytest.approx(10 + sici(10)[0] + 2 * sici(5)[0])
