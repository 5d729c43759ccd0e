"""The rates on a diagram, against the flows that the solver computes."""

import re
from collections import defaultdict

import numpy as np
import pytest

import compartmental as cm
from compartmental._describe.sketching import sketch
from compartmental._model import compiler_of
from tests.describe.test_diagram import texts, with_ages_and_vaccines
from tests.random_models import random_model

AGE = cm.Stratification("age", {"child": 0.25, "adult": 0.75})
BY_AGE = cm.per_stratum(age={"child": 1, "adult": 2})
K = cm.Parameter("k")
FUNCTIONS = {"negative": np.negative, "log": np.log, "where": np.where}


def labels_of(model):
    """For each source, destination and flow, the rate that a reader finds, by way of any note."""
    drawn = sketch(compiler_of(model), (), True)
    notes = dict(caption.split(": ", 1) for caption in drawn.captions if caption.startswith("#"))
    found = {}
    for arrow in drawn.arrows:
        for line in arrow.lines:
            sources, _, rate = line.text.rpartition(": ")
            if not line.is_rate:
                name, _, rate = line.text.partition(" ")
            for source in sources.split(", ") if sources else [box.name for box in arrow.sources]:
                found[source, arrow.destination.name, name] = notes.get(rate, rate)
    return found


def solver_rates(model, parameters):
    """The same keys, with the rate of each stratum of the source when there is one person in each."""
    dynamics = model.dynamics()
    moving = dynamics.flow_rates(0.0, np.ones(dynamics.size), parameters)
    rates = defaultdict(lambda: defaultdict(float))
    for row in model.flows().itertuples():
        key = (row.source.partition("[")[0], row.destination.partition("[")[0], row.flow)
        rates[key][row.source] += moving[row.Index]
    return rates


def test_every_rate_of_the_22_compartment_model_is_the_solvers():
    model, rng = cm.library.covid22(), np.random.default_rng(0)
    values = {name: rng.uniform(0.2, 0.8) for name in model.parameters}
    at_large = values["distancing_factor"] * (2 + 2 * values["symptom_free_factor"])
    force = (at_large + 6 * values["isolation_factor"] + 4 * values["hospital_factor"]) / 21
    labels, rates = labels_of(model), solver_rates(model, values)
    assert len(labels) == 59
    for key, text in labels.items():
        assert eval(text, {**FUNCTIONS, **values, "λ": force}) == pytest.approx(rates[key][key[0]], rel=1e-12)


@pytest.mark.filterwarnings("ignore::compartmental.ModelWarning")
def test_a_label_gives_one_rate_only_where_all_hidden_strata_have_it():
    plain = varying = 0
    for seed in range(30):
        recipe = random_model(seed, kinds=("Transition",), time=False, state=False)
        rates = solver_rates(recipe.model, recipe.parameters)
        for key, text in labels_of(recipe.model).items():
            found = [rate for rate in rates[key].values() if rate]
            if "varies" in text:
                varying += 1
                assert len(set(found)) > 1
            elif "also" not in text:
                plain += 1
                formula = re.split(" per stage| for ", text)[0]
                assert found == pytest.approx([eval(formula, dict(recipe.parameters))] * len(found), rel=1e-5)
    assert min(plain, varying) > 20


def labelled(*flows, stages=1, strata=(AGE,), by=()):
    compartments = [cm.Compartment("A", stages=stages), cm.Compartment("B", infectiousness=1), cm.Compartment("C")]
    return texts(cm.Model(compartments, flows).stratify(*strata).diagram(by=by, rates=True))


@pytest.mark.parametrize(
    ("flow", "expected"),
    [
        (cm.Transition("f", "A", "B", K * BY_AGE), "k * (varies by age)"),
        (cm.Transition("f", cm.compartment("A", age="adult"), "B", K), "k for age=adult"),
        (cm.Transition("f", "A", "B", K, split={"age": {"child": 0.1, "adult": 0.9}}), "k"),
        (cm.Transition("f", "A", "B", 1 / (K * K)), "1 / (k * k)"),
        (cm.Infection("f", "A", "B", K), "k * λ"),
        (cm.Infection("f", "A", "B", K, density=True), "k * λ(density)"),
        (cm.Importation("f", "A", 8), "8 people per day"),
        (cm.Importation("f", "A", BY_AGE), "3 people per day"),
        (cm.Birth("f", "A", K), "k * N people per day"),
        (cm.Absolute("f", "A", "B", 8), "8 people per day"),
        (cm.Absolute("f", ["A", "C"], "B", 8), "a part of 8 people per day"),
        (cm.Absolute("f", "A", "B", cm.per_stratum(age={"child": 8, "adult": 8})), "8 people per day from each age"),
        (cm.Event("f", "A", "B", share=0.6, at=30), "share 0.6 at 30"),
        (cm.Event("f", "A", "B", number=50, at=30, every=7), "50 people at 30, every 7"),
    ],
)
def test_each_kind_of_flow_says_what_its_rate_means(flow, expected):
    assert expected in labelled(flow)


def test_a_number_drawn_from_all_strata_is_not_given_whole_to_each():
    assert labelled(cm.Absolute("f", "A", "B", 8), by="age").count("a part of 8 people per day") == 2


def test_flows_of_one_name_add_up_but_events_do_not():
    assert "0.5" in labelled(cm.Transition("f", "A", "B", 0.2), cm.Transition("f", "A", "B", 0.3))
    events = [cm.Event("f", "A", "B", share=0.5, at=day) for day in (1, 2)]
    assert "share 0.5 at 1; also share 0.5 at 2" in labelled(*events)


def test_all_exits_together_set_the_rate_between_stages():
    exits = cm.Transition("f", "A", "B", 0.1), cm.Transition("g", "A", "C", 0.2)
    assert {"0.3 per stage", "0.6 per stage"} <= set(labelled(*exits, stages=3))
    apart = labelled(*exits, stages=3, by="stage")
    assert [apart.count(rate) for rate in ("0.9", "0.3", "0.6")] == [2, 1, 1]


def test_each_strain_has_its_own_force_of_infection():
    strains = cm.Strains("strain", {"old": 0.5, "new": 0.5}, compartments=["B"])
    assert "k * λ(old) + k * λ(new)" in labelled(cm.Infection("f", "A", "B", K), strata=[strains])


def test_unlike_functions_of_one_name_are_not_taken_for_the_same():
    rates = {"child": cm.apply(lambda t: t, cm.time), "adult": cm.apply(lambda t: 2 * t, cm.time)}
    assert "(varies by age)" in labelled(cm.Transition("f", "A", "B", cm.per_stratum(age=rates)))


def test_rates_that_only_read_alike_do_not_share_a_note():
    # Mild and severe onsets vary by age in unlike ways, and each is the same for those who isolate.
    onsets = [text for text in texts(with_ages_and_vaccines().diagram(rates=True)) if text.startswith("onset")]
    assert sorted(map(onsets.count, set(onsets))) == [2, 2, 2]


def test_values_for_rates_are_refused():
    with pytest.raises(cm.InputError, match="`rates` is True or False"):
        cm.library.sir().diagram(rates={"contact_rate": 0.3})


@pytest.mark.parametrize(("count", "shown"), [(1, "2024-05-01"), (2, "[2024-05-01, 2024-05-02]"), (7, "[7 dates]")])
def test_a_short_list_of_dates_is_written_out(count, shown):
    rate = cm.piecewise([f"2024-05-0{day + 1}" for day in range(count)], list(range(count + 1)))
    model = cm.Model([cm.Compartment("A", initial=1)], [cm.Death("death", rate=rate)], origin="2024-03-04")
    assert f"piecewise({shown}, " in " ".join(texts(model.diagram(rates=True)))
