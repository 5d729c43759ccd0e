"""What holds for every model, on random ones."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings

import compartmental as cm
from tests.core.reference import Reference
from tests.core.small import assert_near, stacked
from tests.random_models import CLOSED, DOUBTFUL, END, FLOW_KINDS, Call, Recipe, names_in, recipes

pytestmark = DOUBTFUL
STEP = cm.RK4(0.25)


def run(recipe, model=None, solver=STEP, **options):
    return (model or recipe.model).run(recipe.parameters, end=END, solver=solver, **options)


def totals(recipe, result):
    names = [each.name for each in recipe.compartments]
    return {name: stacked(result, [name]).sum(axis=1) for name in names}


def check_accounts(recipe, **options):
    """Nobody is negative, and each compartment changes by what its flows carry; so the whole by entries less exits."""
    model = recipe.model.observe(**{flow.name: cm.flow(flow.name) for flow in recipe.flows})
    result = run(recipe, model, **options)
    people = totals(recipe, result)
    assert stacked(result, people).min() >= 0
    assert stacked(result, [flow.name for flow in recipe.flows]).min() >= 0
    # The sources of one flow are counted as a group, since its output does not tell them apart.
    groups = [{name} for name in people]
    for sources in (set(names_in(flow.source)) for flow in recipe.flows):
        joined = set().union(*(group for group in groups if group & sources))
        groups = [group for group in groups if not group & sources] + [joined] * bool(joined)
    for group in groups:
        explained = sum(
            (bool(group & set(names_in(flow.destination))) - bool(group & set(names_in(flow.source))))
            * result[flow.name].values
            for flow in recipe.flows
        )
        held = sum(people[name] for name in group)
        np.testing.assert_allclose(held - held[0], explained.cumsum(), atol=1e-9 * sum(people.values()).max())
    return result


def check_rates(recipe):
    reference, dynamics = Reference(recipe), recipe.model.dynamics()
    assert_near(dynamics.initial(recipe.parameters), reference.initial(), 1e-13)
    state = np.random.default_rng(0).uniform(0, 100, dynamics.size)
    for time in (1.2345, 5.4321):
        assert_near(dynamics.derivative(time, state, recipe.parameters), reference.change(time, state)[0], 1e-12)


@settings(max_examples=40)
@given(recipes())
def test_initial_numbers_and_rates_of_change_match_the_reference(recipe):
    check_rates(recipe)


@settings(max_examples=10)
@given(recipes(most_stratifications=2))
def test_a_run_matches_runge_kutta_steps_on_the_reference(recipe):
    model = recipe.model.observe(**{flow.name: cm.flow(flow.name) for flow in recipe.flows})
    # The random time functions jump at whole thousandths, so none does within these steps.
    start, step = 4.0002, 0.0002
    result = model.run(recipe.parameters, start=start, end=start + 2 * step, every=step, solver=cm.RK4(step))
    reference = Reference(recipe)
    state = reference.initial()
    for position in (1, 2):
        slope, change, moved = 0, 0, dict.fromkeys((flow.name for flow in recipe.flows), 0)
        for node, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            slope, flows = reference.change(start + (position - 1 + node) * step, state + node * step * slope)
            change += step * weight * slope
            moved = {name: moved[name] + step * weight * flows[name] for name in moved}
        state = state + change
        assert_near([result[name].values[position] for name in moved], list(moved.values()), 1e-9)
    for name, people in totals(recipe, result).items():
        assert people[-1] == pytest.approx(state[[cell.name == name for cell in reference.cells]].sum(), rel=1e-9)


@settings(max_examples=10)
@given(recipes(kinds=CLOSED) | recipes(kinds=CLOSED, instants=True))
def test_a_closed_model_conserves_people(recipe):
    everybody = sum(totals(recipe, run(recipe)).values())
    np.testing.assert_allclose(everybody, everybody[0], rtol=1e-13)


@pytest.mark.parametrize("solver", [STEP, cm.Euler(0.25)], ids=repr)
@settings(max_examples=15)
@given(recipe=recipes())
def test_flows_account_for_every_change_on_the_native_engine(solver, recipe):
    check_accounts(recipe, solver=solver, engine="native")


@settings(max_examples=12)
@given(recipes(most_stratifications=2, instants=True))
def test_with_events_and_rules_flows_account_for_every_change_at_any_output_times(recipe):
    often = check_accounts(recipe, solver=cm.Adaptive(rtol=1e-10), every=0.25)
    seldom = recipe.model.run(recipe.parameters, times=[2.5, 3, END])
    for name in seldom:
        expected = often[name].sel(time=seldom.times)
        np.testing.assert_allclose(seldom[name], expected, atol=1e-6 * often[name].max().item() + 1e-9)


def with_every_kind_of_flow():
    moving = [Call("Transfer", name="moving", source="x", destination="y", rate=0.1)]
    compartments = [
        Call("Compartment", name="A", initial=900),
        Call("Compartment", name="B", initial=100, stages=2, infectiousness=1),
    ]
    flows = [
        Call("Transition", name="recovery", source="B", destination="A", rate=0.2),
        Call("Infection", name="catching", source="A", destination="B", rate=1e-4, density=True),
        Call("Importation", name="seeding", destination="B", rate=Call("pulse", 1.3, 0.5, 8)),
        Call("Death", name="dying", source="A", rate=0.03),
        Call("Birth", name="crude", destination="A", rate=0.01),
        Call("Birth", name="replacement", destination="A", replacing="dying"),
        Call("Absolute", name="dosing", source="A", destination="B", rate=300, taper=0.5),
    ]
    assert {flow.function for flow in flows} == set(FLOW_KINDS)
    return Recipe(compartments, flows, [Call("Stratification", name="place", strata=["x", "y"], flows=moving)])


@pytest.mark.parametrize("solver", [STEP, cm.Euler(0.25), cm.Adaptive(), cm.Stiff()], ids=repr)
def test_flows_of_every_kind_account_for_every_change_on_the_jax_engine(solver):
    result = check_accounts(with_every_kind_of_flow(), solver=solver, engine="jax")
    assert_near(result["seeding"], 4 * (result.times == 2), 1e-8)


@settings(max_examples=10)
@given(recipes(most_stratifications=2))
def test_a_neutral_stratification_leaves_totals_unchanged(recipe):
    shares = {"x": 0.2, "y": 0.5, "z": 0.3}
    plain = cm.Stratification("plain", {"few": 0.1, "many": 0.9}, compartments=["B"])
    mixed = cm.Stratification("mixed", shares, mixing=cm.Mixing([list(shares.values())] * 3))
    divided = totals(recipe, run(recipe, recipe.model.stratify(plain, mixed)))
    assert_near(list(divided.values()), list(totals(recipe, run(recipe)).values()), 1e-12)


@settings(max_examples=10)
@given(recipes().filter(lambda recipe: len(recipe.stratifications) > 1))
def test_the_order_of_independent_stratifications_does_not_matter(recipe):
    # An overwrite discards what came before it, and a movement is adjusted only by what comes after.
    base = [flow.name for flow in recipe.flows]
    for each in recipe.stratifications:
        each.options["adjust"] = {
            name: values for name, values in each.adjust.items() if name in base and "Overwrite" not in repr(values)
        }
    del recipe.model
    backwards = copy.deepcopy(recipe)
    backwards.stratifications.reverse()
    recipe.parameters = backwards.parameters = {name: recipe.parameters[name] for name in recipe.model.parameters}
    first, second = run(recipe), run(backwards)
    for name in first:
        assert_near(second[name].transpose(*first[name].dims), first[name].values, 1e-12)


@settings(max_examples=5)
@given(recipes())
def test_a_model_that_has_run_can_be_pickled(recipe):
    before = run(recipe)
    after = run(recipe, pickle.loads(pickle.dumps(recipe.model)))
    np.testing.assert_array_equal(stacked(after, after), stacked(before, before))
