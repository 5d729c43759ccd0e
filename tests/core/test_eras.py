"""Strata that are still empty are left out, and no value or gradient changes for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import compartmental as cm
from compartmental._compile import eras
from compartmental._engines.native import layers
from compartmental._model import compiler_of
from compartmental._run.job import plan
from tests.core.small import assert_near

P = cm.Parameter
STRAINS = ["first", "second", "third"]
PERIOD = {"end": 40, "solver": cm.RK4(0.5)}
VALUES = {"beta": 0.6, "second": 12.3, "third": 25.0, "size": 2.0}


def strains(third_at_first=0):
    seeding = {"first": 0, "second": cm.pulse(P("second"), 3, P("size")), "third": cm.linear([P("third"), 30], [0, 1])}
    model = cm.Model(
        [
            cm.Compartment("S", initial=1000),
            cm.Compartment(
                "I",
                initial=cm.per_stratum(strain=dict(zip(STRAINS, [5, 0, third_at_first], strict=True))),
                stages=4,
                infectiousness=1,
            ),
            cm.Compartment("R"),
        ],
        [
            cm.Infection("infection", "S", "I", P("beta")),
            cm.Transition("recovery", "I", "R", 0.2),
            cm.Importation("seeding", "I", cm.per_stratum(strain=seeding)),
        ],
    )
    ages = cm.Stratification("age", range(3), mixing=cm.Mixing(np.array([[6, 3, 1], [3, 5, 2], [1, 2, 7]]) / 10))
    model = model.stratify(ages, cm.Strains("strain", STRAINS, compartments=["I", "R"]))
    return model.observe(cases=cm.flow("infection").by("strain"), share=cm.compartment("I") / cm.population())


@pytest.fixture(autouse=True)
def even_for_small_models(monkeypatch):
    monkeypatch.setattr(eras, "_LEAST_WORK", 0)


def empty_counts(model):
    return [int(era.empty.sum()) for era in plan(compiler_of(model), **PERIOD).system.eras.early]


def test_only_strata_that_no_parameter_could_fill_are_left_out():
    assert empty_counts(strains()) == [30, 15]
    assert empty_counts(strains(P("seeded", default=0))) == [15]


@pytest.mark.parametrize("most_straight", [0, 10**9])
def test_values_and_gradients_are_those_of_the_whole_system_in_any_order_of_seeding(most_straight, monkeypatch):
    monkeypatch.setattr(layers, "_MOST_STRAIGHT", most_straight)
    cases = {
        "second": [12.3, 12.0, 28.0, -1.0, 50.0],
        "third": [25.0, 20.2, 3.0, 10.0, 29.0],
        "size": [2, 0.0, 1, 1, 1],
    }
    draws = {"beta": np.full(5, 0.6), **{name: np.array(values) for name, values in cases.items()}}

    def solved(model):
        def total(values):
            outputs = model.compile(**PERIOD).solve(values).outputs
            return sum(jnp.vdot(each, np.cos(np.arange(each.size))) for each in outputs.values()), outputs

        both = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))
        # Lanes share their era, so each case also gets a batch to itself.
        batches = [np.arange(5), *(np.full(5, row) for row in range(5))]
        return jax.tree.leaves([both({name: each[rows] for name, each in draws.items()}) for rows in batches])

    found = solved(strains())
    monkeypatch.setattr(eras, "_LEAST_WORK", 10**9)
    for ours, whole in zip(found, solved(strains()), strict=True):
        assert_near(ours, whole, 1e-12)


def test_a_run_that_carries_on_with_people_in_them_does_not_leave_them_out():
    model, late = strains(), VALUES | {"second": 100}
    before = model.run(VALUES, end=20, solver=cm.RK4(0.5))
    found, expected = (
        model.run(late, after=before, end=40, solver=solver) for solver in (cm.RK4(0.125), cm.Adaptive())
    )
    assert found["I"].sel(strain="second").sum("age")[-1] != before["I"].sel(strain="second").sum("age")[-1]
    assert_near(found["I"], expected["I"].values, 1e-5)
