"""Nothing that a user changes in place changes a model."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from tests.core.small import arrivals, decay


def test_arrays_may_be_changed_after_declaring():
    times, values, chosen, weights = np.array([1.0]), np.array([1.0, 3.0]), np.array([1]), np.array([0.0, 1.0])
    scale = cm.Parameter("scale", default=values)[chosen][0]
    model = arrivals(scale * cm.piecewise(times, values)).observe(late=cm.flow("arrival").delayed(weights))
    limit = cm.Limit("A", at=times, high=1)
    for each in (times, values, chosen, weights):
        each *= 0
    assert model.run(end=3)["late"].values == pytest.approx([0, 0, 3, 9])
    assert limit.at == [1]


def test_what_a_model_gives_may_be_changed():
    model = decay(0.1).observe(clock=cm.time, double=2 * cm.time)
    result, simulator, dynamics = model.run(end=2), model.compile(end=2), model.dynamics()
    given = [result["clock"].values, result["double"].values, result.times, simulator.times, dynamics.initial()]
    for each in given:
        each *= 0
    for again in (model.run(end=2), simulator.run()):
        assert [again.times.tolist(), again["double"].values.tolist()] == [[0, 1, 2], [0, 2, 4]]
    assert dynamics.initial().tolist() == [100, 0]


def test_a_transformation_may_change_its_arguments():
    def scaled(series, weights):
        weights *= 2
        return series * weights[0]

    weights = np.ones(1)
    model = decay(0.0).observe(scaled=cm.compartment("A").transformed(scaled, cm.Parameter("w", shape=1)))
    assert [model.run({"w": weights}, end=1)["scaled"].values[0] for _ in range(2)] == [200, 200]
    assert weights == [1]


def test_a_target_s_functions_may_change_their_arguments():
    def log_density(observed, expected, parameters):
        observed -= 100
        return -(jnp.asarray(observed) ** 2) + 0 * expected

    def simulate(expected, parameters, rng):
        expected += parameters.pop("shift")
        return expected

    target = cm.CustomTarget("A", pd.Series({1: 103.0}), log_density=log_density, simulate=simulate)
    assert [target._log_densities(jnp.ones(1), {})[0] for _ in range(2)] == [-9, -9]
    expected, parameters = np.ones(1), {"shift": 1.0}
    assert [target.simulate(expected, parameters, None)[0] for _ in range(2)] == [2, 2]


def test_an_outcome_changes_neither_the_next_nor_the_bands():
    def in_thousands(run):
        run["A"] /= 1000
        return run["A"].max("time")

    scenarios = {"slow": arrivals(cm.Parameter("rate")), "fast": arrivals(2 * cm.Parameter("rate"))}
    outcomes = {"thousands": in_thousands, "people": lambda run: run["A"].max("time")}
    comparison = cm.compare(scenarios, {"rate": [500.0, 500.0]}, outcomes=outcomes, baseline="slow", end=2)
    assert comparison.outcomes["people"].sel(scenario="slow").values == pytest.approx([1000, 1000])
    assert comparison.trajectories["A"].max() == pytest.approx(2000)
