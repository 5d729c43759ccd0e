import numpy as np
import pytest
from hypothesis import given, settings

import compartmental as cm
from tests.random_models import DOUBTFUL, recipes

AGE = cm.Stratification(
    "age",
    {"child": 0.25, "adult": 0.75},
    adjust={"infection": {"child": 0.4}, "recovery": {"adult": cm.Overwrite(0.5)}},
    infectiousness={"child": 0.5},
    flows=[cm.Ageing(years={"child": 10})],
)
MODEL = (
    cm.library.seir(population=1008, initial_infected=8, stages=2)
    .stratify(AGE)
    .intervene(cm.Intervention("masks", reduction=0.3, flows="infection", strata={"age": "adult"}))
)


def test_a_flow_shows_its_rate_and_where_each_adjustment_came_from():
    assert MODEL.flows(["infection", "recovery"])[["source", "rate", "adjustments"]].to_numpy().tolist() == [
        ["S[age=child]", "contact_rate * 0.4", "adjusted by age: 0.4"],
        ["S[age=adult]", "contact_rate * 0.7", "intervention 'masks': 0.7"],
        ["I[age=child, stage=2]", "(1 / infectious_days) * 2", "stages: 2"],
        ["I[age=adult, stage=2]", "0.5 * 2", "overwritten by age: 0.5; stages: 2"],
    ]


def test_flows_are_selected_by_their_ends_and_strata():
    assert list(MODEL.flows(source="S", age="child")["flow"]) == ["infection", "ageing"]
    assert list(MODEL.flows(destination=cm.compartment("R", age="adult"))["flow"]) == ["recovery", "ageing"]
    assert MODEL.flows("onset", source="R").empty


def test_compartments_show_their_share_of_the_people_and_their_infectiousness():
    table = MODEL.compartments("I", age="child")
    assert table.to_numpy().tolist() == [["I", "child", "1", 2, 0.5], ["I", "child", "2", 0, 0.5]]
    np.testing.assert_allclose(MODEL.compartments()["initial"], MODEL.dynamics().initial())


@pytest.mark.parametrize(
    ("query", "nearest"),
    [
        (lambda: MODEL.flows("infektion"), "infection"),
        (lambda: MODEL.flows(age="chld"), "child"),
        (lambda: MODEL.flows(source=cm.compartment("S", ag="child")), "age"),
        (lambda: MODEL.compartments("s"), "S"),
        (lambda: MODEL.compartments(ages="child"), "age"),
        (lambda: MODEL.diagram(by="ages"), "age"),
    ],
)
def test_a_misspelt_name_is_refused_with_the_nearest(query, nearest):
    with pytest.raises(cm.ModelError, match=f"Did you mean '{nearest}'"):
        query()


@settings(max_examples=15)
@given(recipes(kinds=("Transition", "Death", "Importation"), time=False, state=False))
@DOUBTFUL
def test_the_rate_on_each_edge_of_the_graph_is_the_one_that_runs(recipe):
    graph, dynamics = recipe.model.graph(), recipe.model.dynamics()
    running = dynamics.flow_rates(0.0, np.ones(dynamics.size), recipe.parameters)
    assert sorted(index for _, _, index in graph.edges(data="index")) == list(range(len(running)))
    for source, destination, edge in graph.edges(data=True):
        ends = [graph.nodes[end]["index"] for end in (source, destination)]
        assert ends == [dynamics.source[edge["index"]], dynamics.destination[edge["index"]]]
        assert eval(edge["rate"], dict(recipe.parameters)) == pytest.approx(running[edge["index"]], rel=1e-4)
    rates = {edge["index"]: edge["rate"] for *_, edge in graph.edges(data=True) if edge["kind"] != "stage"}
    assert recipe.model.flows()["rate"].to_dict() == rates


def test_the_repr_names_every_part_of_the_model():
    text = repr(MODEL)
    assert text.startswith("Model of 12 compartments, in days")
    for part in (
        "I (2 stages, infectious)",
        "Infection S -> E at contact_rate",
        "age: child, adult",
        "masks",
        "incidence",
    ):
        assert part in text


def test_the_repr_of_a_huge_expression_or_many_flows_stays_short():
    rate = cm.Parameter("p")
    for _ in range(300):
        rate = rate + rate
    flows = [cm.Death(f"death{n}", rate=rate) for n in range(100)]
    lines = repr(cm.Model([cm.Compartment("A")], flows)).splitlines()
    assert len(lines) < 40
    assert max(map(len, lines)) <= 120
