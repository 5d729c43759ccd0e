"""Gradients through events and rules on the JAX engine, which are slow to compile: `pytest benchmarks`."""

import jax
import pytest

import compartmental as cm
from tests.core import test_events as events
from tests.core import test_rules as rules


@pytest.mark.parametrize("way", ["adaptive on jax", "stiff"])
def test_events(way):
    events.test_events_give_the_closed_form_and_its_gradient(way)


@pytest.mark.parametrize("way", ["rk4 on jax", "adaptive on jax", "stiff"])
def test_rules(way):
    rules.test_a_rule_that_repeats_matches_scipy_and_so_does_its_gradient(way)


def test_euler():
    events.test_eulers_gradient_is_that_of_its_own_steps("jax")
    rules.test_eulers_gradient_follows_its_own_switches("jax")


def test_regions_that_switch_together():
    rules.test_regions_that_switch_together_each_have_their_own_gradient({"solver": cm.RK4(0.25), "engine": "jax"})


def test_a_second_derivative_follows_a_switch():
    model = rules.sir(cm.triggered(cm.Parameter("high") < rules.ILL))
    simulator = model.compile(end=40, solver=cm.RK4(0.25), engine="jax")
    slope = jax.jit(jax.jacfwd(lambda high: simulator.solve({"high": high}).outputs["R"][-1]))
    assert jax.jacfwd(slope)(400.0) == pytest.approx(float(slope(400.01) - slope(399.99)) / 0.02, rel=1e-4)
