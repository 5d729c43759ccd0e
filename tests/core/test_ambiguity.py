"""A declaration that can be read in two ways keeps its number and warns once. A stated meaning is silent and right."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from compartmental import Birth, Compartment, Death, Mixing, Model, Overwrite, Parameter, Stratification, Transition
from compartmental._declare.checks import blaming
from tests.core.small import arrivals, assert_near, by_scipy, decay, sir, sir_change, values_of

pytestmark = pytest.mark.filterwarnings("error::compartmental.ModelWarning")

A, B = Parameter("a"), Parameter("b")


def last(model, name, end=10, parameters=None, **period):
    return model.run(parameters, end=end, **period)[name].values[-1]


def doubted(words, model, name, end=10, parameters=None):
    """The last value of a model that warns exactly once, however often it is run."""
    with pytest.warns(cm.ModelWarning, match=words) as caught:
        model.run(parameters, end=1, outputs=name)
    assert [each.filename for each in caught] == [__file__]
    return last(model, name, end, parameters)


def with_dead(name="D", flow="leaving", population=None, more=(), **infection):
    return Model(
        [
            Compartment("S", initial=990),
            Compartment("I", initial=10, infectiousness=1),
            Compartment(name, population=population),
        ],
        [cm.Infection("infection", "S", "I", 0.5, **infection), Transition(flow, "I", name, 0.1), *more],
    )


@pytest.mark.parametrize(("name", "flow"), [("D", "leaving"), ("Deceased", "leaving"), ("X", "disease_death")])
def test_the_dead_in_a_denominator(name, flow):
    counted = by_scipy(sir_change(0.5), [990, 10, 0], [0, 20])[-1, 0]
    assert doubted("the dead.*denominator", with_dead(name, flow), "S", 20) == pytest.approx(counted, rel=1e-5)
    assert last(with_dead(name, flow, per=cm.population()), "S", 20) == pytest.approx(counted, rel=1e-5)

    def change(time, state):
        infected = 0.5 * state[0] * state[1] / state.sum()
        return [-infected, infected - 0.1 * state[1]]

    apart = by_scipy(change, [990, 10], [0, 20])[-1, 0]
    assert last(with_dead(name, flow, "graves"), "S", 20) == pytest.approx(apart, rel=1e-4)


def test_a_rise_in_a_flow_whose_rate_is_0():
    rise = cm.Intervention("treatment", reduction=-0.25, flows="leaving", start=4)
    assert doubted("is 0 and stays so", decay(0).intervene(rise), "A") == 100
    assert last(decay(cm.piecewise([4], [0, 0.25])), "A") == pytest.approx(100 * math.exp(-1.5))
    some = Stratification("group", {"a": 0.5, "b": 0.5}, adjust={"leaving": {"b": Overwrite(0.1)}})
    assert last(decay(0).stratify(some).intervene(rise), "A") == pytest.approx([50, 50 * math.exp(-0.4 - 0.75)])


def test_the_dead_as_parents():
    doubted("the dead.*parents", with_dead(density=True, more=[Birth("birth", "S", 0.01)]), "S")


def with_infectious_d(entry, *more, population=None, **infection):
    people = [Compartment("S", initial=990), Compartment("I", initial=10, infectiousness=1)]
    flows = [cm.Infection("infection", "S", "I", 0.5, **infection), Transition(entry, "I", "D", 0.1), *more]
    return Model([*people, Compartment("D", infectiousness=0.25, population=population)], flows)


@pytest.mark.parametrize("admission", [Birth("in", "S", replacing="discharge"), cm.Importation("in", "S", 100)])
def test_the_detected_who_are_discharged_are_not_the_dead(admission):
    with_infectious_d("detection", Death("discharge", rate=0.1), admission).run(end=1)


@pytest.mark.parametrize(
    "flows",
    [
        ("leaving", Death("funeral", "D", 0.5)),
        ("leaving", Death("burial", "D", 0.5), Birth("birth", "S", replacing="burial")),
        ("death", Death("removal", rate=0.5), Birth("birth", "S", replacing="removal")),
    ],
)
def test_the_dead_who_infect_until_they_are_buried(flows):
    doubted("the dead.*denominator", with_infectious_d(*flows), "S")


def test_the_dead_are_known_by_a_flow_that_is_named_with_the_letter_d():
    people = [Compartment("S", initial=990), Compartment("I", initial=10, infectiousness=1), Compartment("X")]
    flows = [cm.Infection("infection", "S", "I", 0.5), Transition("D_in", "I", "X", 0.1)]
    doubted("the dead.*denominator", Model(people, flows), "S")


def test_an_infectious_compartment_that_infects_nobody():
    def left(weight):
        def change(time, state):
            infected = 0.5 * state[0] * (state[1] + weight * state[2]) / state[:2].sum()
            return [-infected, infected - 0.1 * state[1], 0.1 * state[1]]

        return pytest.approx(by_scipy(change, [990, 10, 0], [0, 10])[-1, 0], rel=1e-4)

    assert doubted("'D'.*infects nobody", with_infectious_d("detection", population="isolated"), "S") == left(0)
    named = with_infectious_d("detection", population="isolated", by=["I", "D"], per=cm.population())
    assert last(named, "S") == left(0.25)


def test_a_running_total_in_a_denominator():
    def counting(population):
        people = [Compartment("S", initial=990), Compartment("I", initial=10, infectiousness=1), Compartment("R")]
        flows = [cm.Infection("infection", "S", "I", 0.3), Transition("recovery", "I", "R", 0.1)]
        count = cm.Importation("count", "cases", cm.flow("infection").rate())
        return Model([*people, Compartment("cases", population=population)], [*flows, count])

    doubted("running total", counting(None), "cases")
    left = by_scipy(sir_change(0.3), [990, 10, 0], [0, 10])[-1, 0]
    assert last(counting("tally"), "cases") == pytest.approx(990 - left, rel=1e-5)


def test_two_births_that_replace_the_same_deaths():
    def replaced(*rates):
        births = [Birth(f"into {name}", name, rate, replacing="death") for name, rate in zip("AB", rates, strict=True)]
        return decay(0).add(Death("death", rate=0.1), *births).observe(N=cm.population())

    assert doubted("both replace 'death'", replaced(None, None), "N") == pytest.approx(100 * math.e)
    assert last(replaced(1, 1), "N") == pytest.approx(100 * math.e)
    assert last(replaced(0.1, 0.9), "N") == pytest.approx(100)


def test_two_mean_stays_in_one_compartment():
    def leaving(first, second):
        people = [Compartment("A", initial=100), Compartment("B"), Compartment("C")]
        return Model(people, [Transition("one", "A", "B", **first), Transition("other", "A", "C", **second)])

    expected = pytest.approx(100 * math.exp(-3), rel=1e-5)
    assert doubted("each give mean_days", leaving({"mean_days": 5}, {"mean_days": 10}), "A") == expected
    assert last(leaving({"mean_days": 5}, {"rate": 1 / cm.days(10)}), "A") == expected


UNVACCINATED = cm.per_stratum(vaccine={"no": 100, "yes": 0})
JAB = cm.Transfer("jab", "no", "yes", 0.1)


@pytest.mark.parametrize(
    ("flows", "others", "arrived"),
    [
        ([cm.Importation("arrival", "B", 2)], 0, 20),
        ([Birth("birth", "B", 0.1)], 0, 100 * (math.e - 1)),
        ([], 8, 8),
    ],
    ids=["importation", "birth", "initial"],
)
def test_equal_shares_where_the_initial_numbers_are_unequal(flows, others, arrived):
    model = Model([Compartment("A", initial=UNVACCINATED), Compartment("B", initial=others)], flows)
    listed, stated = (model.stratify(Stratification("vaccine", each)) for each in (["no", "yes"], {"no": 1, "yes": 0}))
    assert_near(doubted("gives no shares.*'A' starts unequal", listed, "B"), [arrived / 2] * 2)
    assert_near(last(stated, "B"), [arrived, 0])


def test_equal_shares_are_doubted_where_parameters_give_the_initial_numbers():
    model = arrivals(2).with_initial({"A": cm.per_stratum(vaccine={"no": A, "yes": B})})
    doubted("gives no shares", model.stratify(Stratification("vaccine", ["no", "yes"])), "A", 10, {"a": 9, "b": 0})


@pytest.mark.parametrize("back", [[], [cm.Transfer("waning", "yes", "no", 0)]])
def test_equal_shares_where_people_are_yet_to_be_vaccinated(back):
    def vaccinated(strata):
        return decay(0).stratify(Stratification("vaccine", strata, flows=[JAB, *back]))

    assert doubted("reach 'yes' by 'jab'", vaccinated(["no", "yes"]), "A")[0] == pytest.approx(50 / math.e)
    assert last(vaccinated({"no": 0.5, "yes": 0.5}), "A")[0] == pytest.approx(50 / math.e)


def test_equal_shares_where_a_strain_emerges_later():
    model = sir(0, more=[cm.Importation("emergence", cm.compartment("I", strain="new"), cm.pulse(60, 1))])
    listed, stated = (
        model.stratify(cm.Strains("strain", each, compartments="I")) for each in (["old", "new"], {"old": 1, "new": 0})
    )
    assert_near(doubted("seeds its own strains", listed, "I"), [5 / math.e] * 2)
    assert_near(last(stated, "I"), [10 / math.e, 0])


@pytest.mark.parametrize(
    "strata",
    [Stratification("vaccine", {"no": 0.4, "yes": 0.6}, flows=[JAB]), Stratification("age", {"0-14": 0.4, "15+": 0.6})],
    ids=["vaccinated", "adult"],
)
def test_births_into_a_stratum_that_people_reach_later(strata):
    def born(split):
        model = decay(0).add(Birth("birth", "B", 0.1, split=split)).stratify(strata)
        return model.observe(born=cm.flow("birth").by(strata.name).cumulative())

    assert_near(doubted("some are born", born(None), "born"), np.array([40, 60]) * (math.e - 1))
    assert_near(last(born({strata.name: {strata.strata[0]: 1}}), "born"), [100 * (math.e - 1), 0])


def graded(model, **options):
    return model.stratify(Stratification("severity", {"mild": 0.9, "severe": 0.1}, compartments="B", **options))


def test_an_adjustment_that_changes_the_total_of_a_flow_into_strata():
    def adjusted(**factors):
        return graded(decay(0.1), adjust={"leaving": factors})

    expected = pytest.approx(100 * math.exp(-1.2))
    assert doubted("total changes", adjusted(severe=3), "A") == expected
    assert last(adjusted(severe=Overwrite(0.03)), "A") == expected
    total_kept = adjusted(mild=(1 - A) / 0.9, severe=A / 0.1)
    assert last(total_kept, "A", 10, {"a": 0.5}) == pytest.approx(100 / math.e)


@pytest.mark.parametrize("adjustment", [0.5, Overwrite(0.05)])
def test_people_who_leave_a_stratum_at_its_own_rate_are_still_split(adjustment):
    leaving = Transition("leaving", "A", "B", 0.1, split={"risk": {"low": 0.7, "high": 0.3}})
    risk = Stratification("risk", {"low": 0.5, "high": 0.5}, adjust={"leaving": {"high": adjustment}})
    model = Model([Compartment("A", initial=100), Compartment("B")], [leaving]).stratify(risk)
    result, staying = model.run(end=10), 50 * np.exp([-1, -0.5])
    assert_near(result["A"].values[-1], staying)
    assert_near(result["B"].values[-1], (100 - staying.sum()) * np.array([0.7, 0.3]))


def test_a_number_of_people_that_is_overwritten_is_still_drawn_from_all_strata():
    def moved(flow, **adjustments):
        risk = Stratification("risk", {"low": 0.5, "high": 0.5}, adjust={"moving": adjustments})
        return Model([Compartment("A", initial=100), Compartment("B")], [flow]).stratify(risk)

    def event(number):
        return cm.Event("moving", "A", "B", number=number, at=1)

    absolute = cm.Absolute("moving", "A", "B", 2)
    assert_near(doubted("only a part", moved(absolute, low=Overwrite(4), high=Overwrite(4)), "B"), [20, 20])
    assert_near(doubted("only a part", moved(event(10), high=Overwrite(4)), "B"), [5, 2])
    assert_near(last(moved(event(10), high=Overwrite(0)), "B"), [5, 0])
    assert_near(last(moved(event(cm.per_stratum(risk={"low": 5, "high": 5})), high=Overwrite(4)), "B"), [5, 4])


def test_rates_into_strata_that_compete():
    model = graded(decay(cm.per_stratum(severity={"mild": 0.5, "severe": 0.1})))
    expected = np.array([45, 1]) / 0.46 * (1 - math.exp(-4.6))
    assert_near(doubted("do not follow the shares", model, "B"), expected)
    rates = {"mild": 0.45, "severe": 0.01}
    each = [Transition("leaving", "A", cm.compartment("B", severity=label), rate) for label, rate in rates.items()]
    assert_near(last(graded(decay(0).add(*each)), "B"), expected)


def test_a_stratum_of_a_population_that_leaves_people_out():
    model = sir().stratify(Stratification("age", {"young": 0.2, "old": 0.8}, compartments=["S", "I"]))
    expected = pytest.approx(0.2 * by_scipy(sir_change(0.3), [990, 10, 0], [0, 10])[-1, :2].sum())
    assert doubted("leaves out the people in 'R'", model.observe(n=cm.population(age="young")), "n") == expected
    assert last(model.observe(n=cm.compartment(["S", "I"], age="young")), "n") == expected


AGE = Stratification("age", ["young", "old"], adjust={"leaving": {"old": 2}})


def test_an_overwrite_that_discards_earlier_adjustments():
    def risk(rate):
        return Stratification("risk", {"low": 0, "high": 1}, adjust={"leaving": {"high": Overwrite(rate)}})

    discarded = [50 * math.exp(-2)] * 2
    assert_near(doubted("discards the adjustments by age", decay(1).stratify(AGE, risk(0.2)), "A")[:, 1], discarded)
    assert_near(
        last(decay(1).stratify(AGE, risk(cm.per_stratum(age={"young": 0.2, "old": 0.2}))), "A")[:, 1], discarded
    )
    assert_near(last(decay(1).stratify(risk(0.2), AGE), "A")[1], 50 * np.exp([-2, -4]))
    assert_near(last(decay(1).stratify(AGE, risk(0)), "A")[:, 1], [50, 50])


def test_a_flow_that_is_added_too_late_for_its_adjustments():
    late, other = (Death(name, "A", 0.1) for name in ("leaving", "other"))
    assert_near(doubted("was added after", decay(0).stratify(AGE).add(late), "A"), 50 * np.exp([-1, -1]))
    assert_near(last(decay(0).stratify(AGE).add(other), "A"), 50 * np.exp([-1, -1]))
    assert_near(last(decay(0).add(late).stratify(AGE), "A"), 50 * np.exp([-1, -2]))


@pytest.mark.parametrize(
    "labels",
    [["0-4", "10-14", "5-9", "65+"], ["0", "10", "5"], ["[0,5)", "[10,Inf)", "[5,10)"], ["1 to 4", "5 years+", "<1"]],
)
def test_ageing_out_of_order_is_refused(labels):
    with pytest.raises(cm.ModelError, match=r"order listed.*youngest to oldest"):
        Stratification("age", labels, flows=[cm.Ageing(years=dict.fromkeys(labels[:-1], 5))])


@pytest.mark.parametrize("labels", [["0-4", "5-9", "10+"], ["0-6", "6-12", "1-4"], ["6 months", "1 year", "5 years"]])
def test_ageing_in_order_passes_through_each_band(labels):
    shares, widths = dict(zip(labels, [1, 0, 0], strict=True)), dict.fromkeys(labels[:-1], 5)
    model = decay(0, time_unit="year").stratify(Stratification("age", shares, flows=[cm.Ageing(years=widths)]))
    assert last(model, "A", 3)[1] == pytest.approx(100 * 0.6 * math.exp(-0.6))


def test_ageing_through_names_that_are_sorted_as_text():
    ageing = cm.Ageing(years={"child": 15, "adult": 50})
    model = decay(0).stratify(Stratification("age", ["adult", "child", "elderly"], flows=[ageing]))
    doubted("order adult, child, elderly", model, "A")


def attack(contacts, sizes, rate=0.05):
    """Those still susceptible after 10 days, by SciPy."""

    def change(time, state):
        susceptible, infectious = state.reshape(2, -1)
        infected = rate * susceptible * (np.asarray(contacts) @ (infectious / sizes))
        return np.concatenate([-infected, infected - 0.1 * infectious])

    return by_scipy(change, np.outer([0.99, 0.01], sizes).ravel(), [0, 10])[-1, : len(sizes)]


def test_a_matrix_without_labels_over_ages_that_are_out_of_order():
    ages, contacts = ["0-4", "5-9", "10+"], np.array([[9.0, 2, 1], [2, 5, 3], [1, 3, 4]])
    bare, labelled = (
        sir(0.05).stratify(Stratification("age", sorted(ages), mixing=Mixing(each)))
        for each in (contacts, pd.DataFrame(contacts, ages, ages))
    )
    expected = attack(contacts, np.full(3, 1000 / 3))
    assert_near(doubted("not that of age", bare, "S"), expected)
    assert_near(last(labelled, "S"), expected[[0, 2, 1]])


def test_two_matrices_that_each_count_contacts():
    contacts, between = np.array([[3.0, 1], [1, 2]]), np.array([[3.0, 1], [1, 3]])
    model = sir(0.05).stratify(Stratification("age", ["young", "old"], mixing=Mixing(contacts)))
    twice = model.stratify(Stratification("place", ["a", "b"], mixing=Mixing(between)))
    stated = Stratification("place", ["a", "b"], mixing=Mixing(between / 4), adjust={"infection": {"a": 4, "b": 4}})
    expected = attack(np.kron(contacts, between), np.full(4, 250))
    assert_near(doubted("contacts multiply", twice, "S").ravel(), expected)
    assert_near(last(model.stratify(stated), "S").ravel(), expected)


def test_a_contact_matrix_that_is_the_wrong_way_round():
    def mixed(matrix):
        return sir(0.05).stratify(Stratification("age", {"child": 0.2, "adult": 0.8}, mixing=Mixing(matrix)))

    def table(matrix):
        return pd.DataFrame(matrix, ["child", "adult"], ["child", "adult"])

    contacts, sizes = np.array([[8.0, 4], [1, 7]]), np.array([200, 800])
    assert_near(last(mixed(contacts), "S"), attack(contacts, sizes))
    assert_near(doubted("only the transpose", mixed(contacts.T), "S"), attack(contacts.T, sizes))
    doubted("named 'contact'", mixed(table(contacts).rename_axis(index="contact")), "S")
    assert_near(last(mixed(table(contacts.T).rename_axis(index="participant")), "S"), attack(contacts.T, sizes))


def test_travel_between_places_that_all_mix():
    def places(flow, mixing=None):
        model = sir().stratify(Stratification("place", {"a": 0.5, "b": 0.5}, mixing=mixing, flows=[flow]))
        return model.with_initial({"I": cm.per_stratum(place={"a": 10, "b": 0})})

    closed, expected = cm.Travel("travel", {("a", "b"): 0}), by_scipy(sir_change(0.3), [990, 10, 0], [0, 10])[-1, 0]
    assert doubted("Mixing.local", places(closed), "S")[1] == pytest.approx(expected / 2)
    assert last(places(cm.Transfer("turnover", "a", "b", 0)), "S")[1] == pytest.approx(expected / 2)
    assert last(places(closed, Mixing.local()), "S")[1] == pytest.approx(495)


@pytest.mark.parametrize(("b", "expected"), [(2, 15), (3, 71)])
def test_two_expressions_are_compared_by_value(b, expected):
    rate = 5 * (A == B) + 70 * (A != B) + cm.where(A == B, 10, 1)
    assert last(arrivals(rate), "A", 1, {"a": 2, "b": b}) == pytest.approx(expected)


@pytest.mark.parametrize("numbers", [[2, 3], (2, 3), np.array([2, 3])])
def test_an_expression_is_compared_with_each_of_several_numbers(numbers):
    rate = (numbers == A) @ [1, 10] + (numbers != A) @ [100, 1000]
    assert last(arrivals(rate), "A", 1, {"a": 2}) == pytest.approx(1001)
    assert A not in [list(numbers), ["a", "b"], []]


def test_time_equals_a_date_on_that_day_alone():
    found = values_of(1 * (cm.time == cm.date("2020-01-03")), start="2020-01-01", end="2020-01-04")
    assert found.tolist() == [0, 0, 1, 0]


def test_a_list_still_finds_an_expression_by_identity():
    others = [Parameter("a"), Parameter("c", shape=2), cm.per_stratum(age={"young": 1})]
    assert [*others, A].index(A) == 3
    assert Parameter("d", shape=3) not in others
    assert (A, B) != (B, A)


ILL = cm.compartment("A")


@pytest.mark.parametrize(
    "declare",
    [
        lambda: cm.compartment("A") > 100 & (cm.time > 5),
        lambda: ILL | (cm.time > 5),
        lambda: ~cm.pulse(1, 2, height=3),
        lambda: cm.triggered(ILL - 1000),
        lambda: cm.Intervention("cut", reduction=0.3, flows="arrival", when=ILL / 1000),
        lambda: cm.Intervention("cut", reduction=0.3, flows="arrival", when=(ILL > 1) + (cm.time > 5)),
        lambda: cm.Intervention("cut", reduction=0.3, flows="arrival", when=cm.linear([0, 9], [0, 1])),
    ],
)
def test_a_quantity_where_a_condition_belongs(declare):
    with pytest.warns(cm.ModelWarning, match="takes a condition"):
        declare()


def cut_when(condition):
    return arrivals(1).intervene(cm.Intervention("cut", reduction=0.3, flows="arrival", when=condition))


@pytest.mark.parametrize(
    ("condition", "days"),
    [(A, 10), (~(cm.time < 4) & A, 6), (cm.pulse(1, 2) + cm.pulse(5, 1), 3), (cm.pulse(1, 4) | cm.pulse(3, 4), 6)],
)
def test_conditions_are_silent(condition, days):
    model = cut_when(condition)
    assert last(model, "A", 10, dict.fromkeys(model.parameters, 1)) == pytest.approx(10 - 0.3 * days)


@pytest.mark.parametrize("condition", [A, cm.pulse(1, 4) + cm.pulse(3, 4)])
def test_an_intervention_cannot_be_in_force_twice_over(condition):
    model = cut_when(condition)
    with pytest.raises(cm.ModelError, match="intervention 'cut': `when` must be 0 or 1"):
        model.run(dict.fromkeys(model.parameters, 2), end=10)


def test_a_season_that_moves_with_the_start():
    def season(time):
        return 1 + np.cos(2 * np.pi * time / 365)

    def total(first, end):
        return end - first + 365 / (2 * np.pi) * np.diff(np.sin(2 * np.pi * np.array([first, end]) / 365)).item()

    july = {"start": "2021-07-01", "end": "2021-07-31"}
    with pytest.warns(cm.ModelWarning, match="flow 'arrival'.*no origin"):
        assert last(arrivals(season(cm.time)), "A", **july) == pytest.approx(total(0, 30))
    assert last(arrivals(season(cm.time)), "A", "2021-01-31", start="2021-01-01") == pytest.approx(total(0, 30))
    for model in (arrivals(season(cm.time), origin="2021-01-01"), arrivals(season(cm.time - cm.date("2021-01-01")))):
        assert last(model, "A", **july) == pytest.approx(total(181, 211))


def test_numbered_days_that_two_starts_would_put_on_different_dates():
    model, dated = arrivals(cm.pulse(5, 10)), arrivals(cm.pulse("2021-03-06", 10))
    assert last(model, "A", "2021-04-01", start="2021-03-01") == pytest.approx(10)
    with pytest.warns(cm.ModelWarning, match="time 0 is now 2021-03-11"):
        assert last(model, "A", "2021-04-01", start="2021-03-11") == pytest.approx(10)
    model.run(start="2021-03-12", end="2021-04-01")
    assert [last(dated, "A", "2021-04-01", start=f"2021-03-{day}") for day in ("01", "11")] == pytest.approx([10, 5])


BY_AGE = cm.per_stratum(age={"young": 200, "old": 790})
DEMOGRAPHY = [Death("death", rate=0.01), Birth("birth", "S", replacing="death")]
ORDINARY = {
    "seeds shared equally": sir().with_initial({"S": BY_AGE}).stratify(Stratification("age", ["young", "old"])),
    "seeds in one place": sir(more=DEMOGRAPHY)
    .with_initial({"I": cm.per_stratum(place={"a": 10, "b": 0})})
    .stratify(Stratification("place", ["a", "b"])),
    "births with ageing": sir(more=DEMOGRAPHY)
    .with_initial({"S": BY_AGE})
    .stratify(Stratification("age", ["young", "old"], flows=[cm.Ageing(years={"young": 15})])),
    "births by sex": sir(more=DEMOGRAPHY).stratify(Stratification("sex", ["f", "m"])),
    "competing strains": sir().stratify(cm.Strains("strain", ["a", "b"], compartments=["I", "R"])),
    "the diagnosed": with_dead(more=[Transition("cure", "D", "S", 0.1)]),
    "the dead under density": with_dead(density=True),
    "each place replaces its own": sir(more=DEMOGRAPHY[:1])
    .add(*(Birth("birth", cm.compartment("S", place=each), replacing="death", within="place") for each in "ab"))
    .stratify(Stratification("place", ["a", "b"])),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_model_hears_nothing(name):
    ORDINARY[name].run(start="2020-03-01", end="2020-03-03")


def test_a_doubt_that_is_an_error_stays_one():
    model = pickle.loads(pickle.dumps(with_dead()))
    for _ in range(2):
        with pytest.raises(cm.ModelWarning):
            model.run(end=1)


def test_an_owner_is_blamed_once_whatever_the_message_says():
    with pytest.raises(cm.ModelError, match=r"^noise: noise is loud$"), blaming("noise"), blaming("noise"):
        raise cm.ModelError("noise is loud")


def test_an_infection_whose_rate_counts_the_infectious_again():
    force = 0.3 * cm.compartment("I") / cm.population()

    def squared(time, state):
        infected = 0.3 * state[0] * (state[1] / 1000) ** 2
        return [-infected, infected - 0.1 * state[1], 0.1 * state[1]]

    found = doubted("multiplies its rate by the infectious already", sir(force), "S")
    assert found == pytest.approx(by_scipy(squared, [990, 10, 0], [0, 10])[-1, 0])
    written_out = sir(0, more=[Transition("catching", "S", "I", force)])
    assert last(written_out, "S") == pytest.approx(by_scipy(sir_change(0.3), [990, 10, 0], [0, 10])[-1, 0])


def test_shedding_that_is_pooled_over_places_with_their_own_contacts():
    def shedding(rate, **options):
        compartments = [Compartment("I", initial=cm.per_stratum(place={"a": 10, "b": 0}), infectiousness=1)]
        compartments += [Compartment("S", initial=10), Compartment("W", population="water")]
        flows = [cm.Infection("infection", "S", "I", 0), cm.Importation("shedding", "W", rate, **options)]
        return Model(compartments, flows).stratify(Stratification("place", {"a": 0.5, "b": 0.5}, mixing=Mixing.local()))

    ill = cm.compartment("I")
    assert doubted(r"add \.by\('place'\)", shedding(2 * ill), "W") == pytest.approx([100, 100])
    assert last(shedding(2 * ill.by("place")), "W") == pytest.approx([200, 0])
    assert last(shedding(2 * ill, split={"place": {"a": 0.25, "b": 0.75}}), "W") == pytest.approx([50, 150])


def test_births_that_are_overwritten_no_longer_replace_the_deaths():
    def born(adjust=None, **options):
        flows = [Death("death", rate=0.1), Birth("birth", "S", replacing="death", **options)]
        vaccine = Stratification("vaccine", {"no": 1, "yes": 0}, adjust=adjust)
        return Model([Compartment("S", initial=1000)], flows).stratify(vaccine)

    fixed = born({"birth": {"no": Overwrite(0.2), "yes": Overwrite(0.8)}})
    assert doubted("so many people per unit", fixed, "S").sum() == pytest.approx(10 + 990 / math.e)
    shared = born(split={"vaccine": {"no": 0.2, "yes": 0.8}})
    assert last(shared, "S") == pytest.approx([200 + 800 / math.e, 800 - 800 / math.e])


def test_an_intervention_that_is_declared_again_is_not_moved():
    def halved(name="cut", **dates):
        return cm.Intervention(name, reduction=0.5, flows="leaving", **dates)

    model = decay(0.1, origin="2020-01-01").intervene(halved(start="2020-01-07"))
    both = pytest.approx(100 * math.exp(-0.2 - 0.2 - 0.1))
    assert doubted("To move one", model.intervene(halved(start=2)), "A") == both
    assert last(model.intervene(halved("other", start=2)), "A") == both
    assert last(model.intervene(halved(start=2, end=6)), "A") == pytest.approx(100 * math.exp(-0.2 - 0.4))
