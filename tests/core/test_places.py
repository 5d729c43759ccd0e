"""Contacts that differ by place, and initial people by stage."""

import numpy as np
import pytest

import compartmental as cm

HOME, SCHOOL = np.array([[1.0, 2.0], [0.5, 1.5]]), np.array([[6.0, 1.0], [0.3, 0.0]])
TRAVEL = np.array([[0.8, 0.15, 0.05], [0.1, 0.9, 0.0], [0.3, 0.2, 0.5]])
REGIONS, AGES = ["north", "south", "west"], ["child", "adult"]
LAYERS = cm.Mixing(HOME, "home") + cm.Mixing(SCHOOL, "school")
OPEN = cm.per_stratum(region={"north": 0.2, "south": 1.0, "west": 0.6})


def model_with(by_age, by_region=TRAVEL):
    model = cm.Model(
        [cm.Compartment("S", initial=1), cm.Compartment("I", infectiousness=1)],
        [cm.Infection("infection", "S", "I", 1)],
    )
    regions = cm.Stratification("region", REGIONS, mixing=None if by_region is None else cm.Mixing(by_region))
    return model.stratify(regions, cm.Stratification("age", AGES, mixing=by_age))


def assert_contacts(model, of_pair, travel=TRAVEL):
    """`of_pair(at risk, met)` is the matrix by age between two regions."""
    susceptible, ill = state = np.random.default_rng(0).uniform(10, 100, (2, 3, 2))
    prevalence = ill / (susceptible + ill)
    force = [sum(travel[a, b] * of_pair(a, b) @ prevalence[b] for b in range(3)) for a in range(3)]
    assert model.dynamics().derivative(0.0, state.ravel())[6:] == pytest.approx(
        (susceptible * force).ravel(), rel=1e-12
    )
    assert r"\mathrm{north}" in model.equations().latex


def test_a_weight_is_that_of_the_region_of_the_person_at_risk():
    model = model_with(cm.Mixing(HOME) + OPEN * cm.Mixing(SCHOOL))
    assert_contacts(model, lambda a, b: HOME + [0.2, 1, 0.6][a] * SCHOOL)


def test_each_region_may_have_its_own_matrix():
    matrices = [HOME, SCHOOL, HOME + 2 * SCHOOL]
    model = model_with(cm.Mixing(dict(zip(REGIONS, matrices, strict=True)), by="region"), np.eye(3))
    assert_contacts(model, lambda a, b: matrices[a], np.eye(3))


def test_one_regions_schools_close_for_all_who_meet_its_people():
    closure = cm.Intervention("closure", reduction=0.9, contacts="school", strata={"region": "north"})
    assert_contacts(model_with(LAYERS).intervene(closure), lambda a, b: HOME + (0.1 if 0 in (a, b) else 1) * SCHOOL)


def test_a_cut_may_be_for_one_age_in_one_region():
    def of_pair(a, b):
        either = np.outer([a == 1, False], [True, True]) | np.outer([True, True], [b == 1, False])
        return (HOME + SCHOOL) * np.where(either, 0.5, 1)

    cut = cm.Intervention("cut", reduction=0.5, contacts=True, strata={"region": "south", "age": "child"})
    assert_contacts(model_with(LAYERS).intervene(cut), of_pair)


def test_of_two_regions_cuts_the_deeper_counts():
    left, cut = [0.2, 1, 0.6], cm.Intervention("cut", reduction=1 - OPEN, contacts="school")
    assert_contacts(model_with(LAYERS).intervene(cut), lambda a, b: HOME + min(left[a], left[b]) * SCHOOL)


def test_a_cut_by_a_stratification_without_mixing_says_what_it_needs():
    closure = cm.Intervention("closure", reduction=0.9, contacts="school", strata={"region": "north"})
    with pytest.raises(cm.ModelError, match=r"by region, that stratification needs mixing.*Mixing\.local"):
        model_with(LAYERS, None).intervene(closure)


@pytest.mark.parametrize(
    "initial",
    [[60, cm.Parameter("second", default=30), 10], np.array([60, 30, 10]), cm.per_stratum(stage={1: 60, 3: 10, 2: 30})],
)
def test_people_may_start_in_any_stage(initial):
    compartments = [cm.Compartment("E", stages=3), cm.Compartment("I", stages=4), cm.Compartment("R")]
    flows = [cm.Transition("onset", "E", "I", 1 / 3), cm.Transition("recovery", "I", "R", 1)]
    model = (
        cm.Model(compartments, flows)
        .with_initial({"E": initial})
        .stratify(cm.Stratification("age", {"a": 0.3, "b": 0.7}))
    )
    still_latent = np.exp(-2) * (60 * (1 + 2 + 2) + 30 * (1 + 2) + 10)
    assert model.run(end=2)["E"][-1].values == pytest.approx(still_latent * np.array([0.3, 0.7]), rel=1e-7)
    assert model.compartments("E", age="a")["initial"].iloc[-1] == pytest.approx(3)


def test_initial_people_need_a_value_for_each_stage():
    for initial in ([1, 2], cm.per_stratum(stage={1: 1, 2: 2})):
        with pytest.raises(cm.ModelError, match="stage"):
            cm.Compartment("E", stages=3, initial=initial)
