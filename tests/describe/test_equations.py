import numpy as np
import pytest
from hypothesis import assume, example, given, settings

import compartmental as cm
from tests.describe.latex_reader import derivatives
from tests.random_models import DOUBTFUL, random_model, recipes


def assert_equations_give_the_derivative(model, parameters):
    dynamics, time = model.dynamics(), 3.2
    state = np.random.default_rng(0).uniform(1, 300, dynamics.size)
    keys = {
        node["index"]: (node["name"], *(int(v) if axis == "stage" else v for axis, v in node["strata"].items()))
        for node in model.graph().nodes.values()
        if node["index"] >= 0
    }
    known = {("t",): time, **{(name,): value for name, value in parameters.items()}}
    printed = derivatives(model.equations().latex, known | {key: state[index] for index, key in keys.items()})
    # Numbers are printed to six figures.
    rounding = 2e-5 * np.abs(dynamics.flow_rates(time, state, parameters)).max()
    expected = dynamics.derivative(time, state, parameters)
    np.testing.assert_allclose([printed[key] for key in keys.values()], expected, rtol=2e-5, atol=rounding)


@settings(max_examples=40)
@given(recipes())
@example(random_model(125))
@DOUBTFUL
def test_the_printed_equations_of_any_model_give_its_derivative(recipe):
    assume("smooth_step" not in repr(recipe))
    assert_equations_give_the_derivative(recipe.model, recipe.parameters)


def test_flows_chosen_by_their_ends_and_local_mixing_are_printed_correctly():
    onsets = cm.flow("infection", destination={"place": "y"}).rate().weighted(place={"x": 2, "y": 3})
    model = cm.Model(
        [cm.Compartment("S"), cm.Compartment("I", stages=3, infectiousness=[0, 1, 0.5]), cm.Compartment("R")],
        [
            cm.Infection("infection", "S", "I", 0.3),
            cm.Transition("recovery", "I", "R", 0.001 * onsets),
            cm.Transition("relapse", "R", cm.compartment("I", stage=2), 0.1),
            cm.Transition("restart", cm.compartment("I", stage=[2, 3]), cm.compartment("I", stage=1), 0.2),
        ],
    ).stratify(cm.Stratification("place", ["x", "y"], mixing=cm.Mixing.local() + 0.1 * cm.Mixing([[0, 1], [2, 0]])))
    assert_equations_give_the_derivative(model, {})


def test_sir_reads_as_in_a_textbook():
    model = cm.Model(
        [cm.Compartment("S"), cm.Compartment("I", infectiousness=1), cm.Compartment("R")],
        [cm.Infection("a", "S", "I", cm.Parameter("beta")), cm.Transition("b", "I", "R", cm.Parameter("gamma"))],
    )
    shown = model.equations()._repr_latex_()
    assert r"\frac{dI}{dt} &= \beta \, \frac{I}{N^{(1)}} \, S - \gamma \, I" in shown
    assert "N^{(1)} &= S + I + R" in shown


@pytest.mark.parametrize(("name", "written"), [("a_b%", r"a_{\mathrm{b\%}}"), ("x&y$", r"\mathrm{x\&y\$}")])
def test_special_characters_in_names_are_escaped(name, written):
    assert f"d{written}" in cm.Model([cm.Compartment(name)]).equations().latex


def test_long_series_and_functions_that_look_alike_get_symbols_of_their_own():
    series = {"a": cm.linear(range(9), [0] * 8 + [1]), "b": cm.linear(range(9), [0] * 8 + [2])}
    functions = {"a": cm.apply(lambda t: t, cm.time), "b": cm.apply(lambda t: 2 * t, cm.time)}
    for rates in (series, functions):
        model = cm.Model([cm.Compartment("A")], [cm.Death("death", rate=cm.per_stratum(group=rates))])
        assert "&= - c^{(1)}_{g}" in model.stratify(cm.Stratification("group", ["a", "b"])).equations().latex


def test_equations_stay_short_however_many_strata_there_are():
    places = {f"p{n}": 1 + n / 1000 for n in range(1000)}
    model = cm.library.sir().stratify(cm.Stratification("place", list(places), adjust={"infection": places}))
    assert "(1000 values)" in model.equations().latex
    assert len(model.equations().latex) < 1500
