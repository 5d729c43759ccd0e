"""Gradients through events and rules on the JAX engine, which are slow to compile: `pytest benchmarks`."""

import pytest

import compartmental as cm
from tests.core import test_events as events
from tests.core import test_rules as rules


@pytest.mark.parametrize("way", ["adaptive on jax", "stiff"])
def test_events(way):
    events.test_events_give_the_closed_form_and_its_gradient(way)


@pytest.mark.parametrize("way", ["rk4 on jax", "stiff"])
def test_rules(way):
    rules.test_a_rule_that_repeats_matches_scipy_and_so_does_its_gradient(way)


def test_euler():
    events.test_eulers_gradient_is_that_of_its_own_steps("jax")
    rules.test_eulers_gradient_follows_its_own_switches("jax")


def test_regions_that_switch_together():
    rules.test_regions_that_switch_together_each_have_their_own_gradient({"solver": cm.RK4(0.25), "engine": "jax"})
