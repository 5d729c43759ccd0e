import numpy as np
import pytest
from scipy import optimize

import compartmental as cm
from compartmental import Compartment, Infection, Transition, library
from compartmental._reproduction import next_generation

CONTACTS, SIZES = np.array([[9.0, 2.0, 0.5], [1.0, 6.0, 1.0], [3.0, 0.0, 2.0]]), np.array([100.0, 700.0, 200.0])


def sir(rate=0.6, *, S=990, I=10, R=0, recovery=0.2, **infection):  # noqa: E741
    return cm.Model(
        [Compartment("S", initial=S), Compartment("I", initial=I, infectiousness=1), Compartment("R", initial=R)],
        [Infection("infection", "S", "I", rate, **infection), Transition("recovery", "I", "R", recovery)],
    )


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("stages", [1, 4])
def test_r0_of_seir_with_deaths_matches_its_closed_form(stages):
    beta, sigma, gamma, mu = 0.4, stages / 3, stages / 5, 1 / 36.525
    time_infectious = (1 - (gamma / (gamma + mu)) ** stages) / mu
    expected = beta * (sigma / (sigma + mu)) ** stages * time_infectious
    assert cm.r0(library.seirs(stages=stages), {"life_years": 0.1}) == pytest.approx(expected, rel=1e-12)


def test_r0_adds_up_the_infectiousness_of_each_stage():
    model = cm.Model(
        [Compartment("S", initial=9), Compartment("I", stages=3, infectiousness=[0, 2, 0.5]), Compartment("R")],
        [Infection("infection", "S", "I", 0.3), Transition("recovery", "I", "R", mean_days=6)],
    )
    assert cm.r0(model) == pytest.approx(0.3 * 2.5 * 2, rel=1e-12)


@pytest.mark.parametrize("density", [False, True])
def test_r0_by_age_with_unequal_sizes_matches_the_matrix(density):
    susceptibility, infectiousness, days = np.array([0.5, 1, 1.4]), np.array([0.7, 1, 2]), np.array([3, 5, 8])
    age = cm.Stratification(
        "age",
        dict(enumerate(SIZES / 1000)),
        mixing=cm.Mixing(CONTACTS),
        infectiousness=dict(enumerate(infectiousness)),
        adjust={"infection": dict(enumerate(susceptibility)), "recovery": dict(enumerate(1 / days))},
    )
    matrix = 0.05 * np.outer(susceptibility * SIZES, infectiousness * days / (1 if density else SIZES)) * CONTACTS
    assert cm.r0(sir(0.05, recovery=1, density=density).stratify(age)) == pytest.approx(radius(matrix), rel=1e-12)


def test_the_direction_of_a_contact_matrix_shows_in_r0_once_people_move():
    """Only b infects a, and the infected in a move to b: so the chain closes in this direction alone."""
    moving = [cm.Transfer("move", "a", "b", 0.3, compartments="I")]

    def r0(matrix):
        return cm.r0(
            sir().stratify(cm.Stratification("g", {"a": 0.8, "b": 0.2}, mixing=cm.Mixing(matrix), flows=moving))
        )

    assert r0([[0, 1], [0, 0]]) == pytest.approx(0.6 * (0.8 / 0.2) * (0.3 / 0.5) / 0.2)
    assert r0([[0, 0], [1, 0]]) == 0


def test_r0_of_host_and_vector_is_the_root_of_the_ross_macdonald_number():
    surviving = (1 / 10) / (1 / 10 + 1 / 14)
    assert cm.r0(library.host_vector()) ** 2 == pytest.approx(2 * 0.5**2 * 0.4 * 0.4 * surviving * 14 * 6, rel=1e-12)


def test_r0_comes_back_from_derived_parameters_for_each_draw():
    wanted, gamma = cm.Parameter("R0"), 1 / cm.Parameter("period")
    found = cm.r0(sir(wanted * gamma, recovery=gamma), {"R0": [0.5, 2.5, 12], "period": 7})
    assert found.dims == ("draw",)
    np.testing.assert_allclose(found, [0.5, 2.5, 12], rtol=1e-12)


def test_an_empty_age_group_changes_nothing():
    age = cm.Stratification("age", {"a": 1, "b": 0}, mixing=cm.Mixing([[1, 5], [5, 9]]))
    assert cm.r0(sir().stratify(age)) == pytest.approx(3)


def test_the_infected_and_recovered_go_back_to_their_own_stratum():
    age = cm.Stratification("age", ["a", "b"], mixing=cm.Mixing([[1, 0], [0, 2]]))
    model = sir(0.001, S=200, I=cm.per_stratum(age={"a": 0, "b": 50}), R=600, density=True).stratify(age)
    assert cm.r0(model) == pytest.approx(0.001 * 2 * (100 + 50 + 300) / 0.2)
    assert cm.r0(model.add(Transition("waning", "R", "S", 0.1))) == pytest.approx(4.5)
    assert cm.r0(model.add(Infection("again", "R", "I", 0.0001, density=True))) == pytest.approx(4.5)


def test_the_vaccinated_stay_vaccinated_and_doubt_about_who_is_susceptible_is_an_error():
    compartments = [Compartment("S", initial=600), Compartment("V", initial=400), Compartment("I", infectiousness=1)]
    flows = [
        Infection("infection", "S", "I", 0.6),
        Transition("recovery", "I", "S", 0.2),
        Transition("jab", "S", "V", 1),
    ]
    assert cm.r0(cm.Model(compartments, flows)) == pytest.approx(3 * 0.6)
    leaky = cm.Model(compartments, [*flows, Infection("breakthrough", "V", "I", 0.3)])
    with pytest.raises(cm.ModelError, match="susceptible="):
        cm.r0(leaky)
    assert cm.r0(leaky, susceptible=["S", "V"]) == pytest.approx(3 * 0.6 + 1.5 * 0.4)


def test_relapse_counts_and_doubt_about_who_is_infected_is_an_error():
    model = sir().add(Transition("relapse", "R", "I", 0.01), cm.Death("death", rate=0.02))
    expected = 0.6 / (0.22 - 0.2 * 0.01 / 0.03)
    assert cm.r0(model) == pytest.approx(expected)
    model = model.add(Infection("reinfection", "R", "I", 0.1))
    with pytest.raises(cm.ModelError, match=r"infected=\['I', 'R'\]"):
        cm.r0(model)
    assert cm.r0(model, infected=["I", "R"]) == pytest.approx(expected)


def test_shedding_into_water_matches_the_closed_form_of_tien_and_earn():
    model = cm.Model(
        [
            Compartment("S", initial=1000),
            Compartment("I", infectiousness=1),
            Compartment("W", infectiousness=1, population="water"),
        ],
        [
            Infection("contact", "S", "I", 0.1),
            Infection("drinking", "S", "I", 1e-5, by="W", density=True),
            cm.Importation("shedding", "W", 3 * cm.compartment("I")),
            cm.Death("recovery", "I", rate=0.25),
            cm.Death("decay", "W", rate=0.05),
        ],
    )
    with pytest.raises(cm.ModelError, match="flow 'shedding'"):
        cm.r0(model)
    assert cm.r0(model, infected=["I", "W"]) == pytest.approx((0.1 + 1e-5 * 1000 * 3 / 0.05) / 0.25)


def ward(*arrivals):
    return sir().add(cm.Death("discharge", ["S", "R"], 0.1), cm.Death("carrier_discharge", "I", 0.05), *arrivals)


DISCHARGES = ["discharge", "carrier_discharge"]


@pytest.mark.filterwarnings("error::compartmental.ModelWarning")
@pytest.mark.parametrize(
    ("rate", "replacing", "born"), [(0.2, DISCHARGES, 0), (0.02, None, 0), (0.2, "carrier_discharge", 0.2 * 0.05)]
)
def test_infected_arrivals_are_transmission_only_if_they_need_the_infected(rate, replacing, born):
    model, period = ward(cm.Birth("arrival", "I", rate, replacing=replacing)), {"end": 4, "every": 2}
    assert cm.r0(model, infected="I") == pytest.approx((0.6 + born) / 0.25)
    run = model.run(**period)
    share = run["S"] / (run["S"] + run["I"] + run["R"])
    np.testing.assert_allclose(cm.rt(model, infected="I", **period), (0.6 * share + born) / 0.25, rtol=1e-5)


def test_a_flow_that_may_both_import_and_transmit_warns():
    model = ward(cm.Importation("admission", "I", 0.2 * cm.flow(DISCHARGES).rate()))
    with pytest.warns(cm.ModelWarning, match="'admission' adds to the infected even when there are none"):
        cm.r0(model, infected="I")


def test_infection_written_by_hand_has_an_r0_but_no_rt():
    force = 0.6 * cm.compartment("I") / cm.population()
    model = cm.Model(
        [Compartment("S", initial=900), Compartment("I", initial=100)],
        [Transition("infection", "S", "I", force), Transition("recovery", "I", "S", 0.2)],
    )
    assert cm.r0(model, infected="I") == pytest.approx(3)
    with pytest.raises(cm.ModelError, match="Declare it as an Infection"):
        cm.rt(model, end=1, infected="I", solver=cm.RK4())


def test_r0_uses_the_rates_and_interventions_of_its_date():
    model = library.sir().intervene(cm.Intervention("cut", reduction=0.25, flows="infection", start="2020-03-01"))
    assert [cm.r0(model, at=day) for day in ("2020-02-29", "2020-03-01")] == pytest.approx([2, 1.5])


def test_a_large_model_matches_the_closed_form_of_a_chain_of_places():
    size = 400
    neighbours = np.eye(size, k=1) + np.eye(size, k=-1)
    model = sir().stratify(cm.Stratification("place", range(size), mixing=cm.Mixing(neighbours)))
    assert cm.r0(model) == pytest.approx(3 * 2 * np.cos(np.pi / (size + 1)), rel=1e-9)


def test_r0_is_1_where_the_growth_rate_of_the_equations_is_0():
    age = cm.Stratification(
        "age", dict(enumerate(SIZES / 1000)), mixing=cm.Mixing(CONTACTS), flows=[cm.Ageing(years={0: 0.02, 1: 0.05})]
    )
    model = library.seirs(initial_infected=0, stages=2).stratify(age)
    dynamics, infected = model.dynamics(), model.compartments(["E", "I"]).index

    def growth(rate):
        nudged = dynamics.initial() + 1e-3 * np.eye(dynamics.size)[infected]
        slopes = [dynamics.derivative(0.0, state, {"contact_rate": rate})[infected] for state in nudged]
        return np.linalg.eigvals(slopes).real.max()

    assert cm.r0(model, {"contact_rate": optimize.brentq(growth, 0.001, 1, xtol=1e-10)}) == pytest.approx(1, rel=1e-6)


def test_rt_is_the_same_for_all_moments_at_once_as_for_one_after_another(monkeypatch):
    mixing = cm.Mixing([[0.9, 0.3], [0.1, 0.5]])
    model = library.seir().stratify(cm.Stratification("age", {"young": 0.3, "old": 0.7}, mixing=mixing))
    draws, period = {"contact_rate": [0.3, 0.5, 0.9]}, {"end": 60, "every": 10}
    together = cm.rt(model, draws, **period)
    monkeypatch.setattr(next_generation, "_MOST_VALUES_AT_ONCE", 1000)
    np.testing.assert_allclose(cm.rt(model, draws, **period), together, rtol=1e-12)
    monkeypatch.setattr(next_generation, "_MOST_INFECTED_AT_ONCE", 0)
    np.testing.assert_allclose(cm.rt(model, draws, **period), together, rtol=1e-12)


def test_rt_follows_the_susceptible_share_the_season_and_a_trigger():
    closed = cm.triggered(cm.compartment("I") > 100)
    caution = 1 / (1 + cm.compartment("I") / 500)
    model = sir(0.6 * (1 + 0.2 * np.sin(cm.time)) * caution).add(cm.Death("death", "R", rate=0.1))
    model = model.intervene(cm.Intervention("closure", reduction=0.5, flows="infection", when=closed))
    period = {"start": "2020-01-01", "end": "2020-01-31", "solver": cm.RK4(0.1)}
    run = model.observe(N=cm.population(), closed=closed, caution=caution).run(**period)
    expected = 3 * run["S"] / run["N"] * (1 + 0.2 * np.sin(run.times)) * (1 - run["closed"] / 2) * run["caution"]
    found = cm.rt(model, **period)
    assert 0 < run["closed"].mean() < 1
    assert (found["time"] == run["S"]["time"]).all()
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_each_strain_has_its_own_r0_and_rt_even_before_it_is_seeded():
    strains = cm.Strains(
        "strain",
        {"old": 1, "new": 0},
        compartments=["I", "R"],
        adjust={"infection": {"new": 1.5}},
        protection={"old": {"old": 1, "new": 0.6}, "new": {"old": 1, "new": 1}},
    )
    model = cm.Model(
        [Compartment("S", initial=990), Compartment("I", stages=2, initial=10, infectiousness=1), Compartment("R")],
        [Infection("infection", ["S", "R"], "I", 0.6), Transition("recovery", "I", "R", 0.2)],
    ).stratify(strains)
    with pytest.warns(UserWarning, match="fittest strain"):
        assert cm.r0(model) == pytest.approx(4.5)
    assert cm.r0(model, by="strain").to_series().to_dict() == pytest.approx({"old": 3, "new": 4.5})
    run = model.run(end=30, every=10, solver=cm.RK4(0.5))
    by_strain = cm.rt(model, end=30, every=10, solver=cm.RK4(0.5), by="strain")
    np.testing.assert_allclose(by_strain.sel(strain="old"), 3 * run["S"] / 1000)
    np.testing.assert_allclose(by_strain.sel(strain="new"), 4.5 * (run["S"] + 0.4 * run["R"].sum("strain")) / 1000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cm.r0(cm.Model([Compartment("S")])), "no Infection flow"),
        (lambda: cm.r0(sir(recovery=0)), "'I' never recover or die"),
        (lambda: cm.r0(sir(), infected=["S", "I"]), "nobody is susceptible"),
        (lambda: cm.r0(sir(), by="age"), "name of some Strains"),
        (lambda: cm.r0(sir(), infected="R"), "leaves out"),
        (lambda: cm.r0(library.sir(), {"contact_rate": -1}), "flow 'infection'.*not negative"),
        (lambda: cm.r0(library.sir(), {"contact_rat": 1}), "Did you mean 'contact_rate'"),
    ],
)
def test_what_has_no_reproduction_number_is_refused(call, message):
    with pytest.raises(cm.ModelError, match=message):
        call()


silent = pytest.mark.filterwarnings("error::compartmental.ModelWarning")


def vaccinating(*flows, R=0):
    sizes = {"S": 200 - R, "V": 800, "R": R}
    return cm.Model(
        [*(Compartment(name, initial=size) for name, size in sizes.items()), Compartment("I", infectiousness=1)],
        [Infection("infection", "S", "I", 0.5), Transition("recovery", "I", "R", 0.2), *flows],
    )


@silent
@pytest.mark.parametrize(
    ("flows", "exit"),
    [
        ([Transition("campaign", ["S", "R"], "V", 0.01)], 0.2),
        ([Transition("campaign", ["S", "I", "R"], "V", 0.05)], 0.25),
        ([Transition("first", "S", "V", 0.01), Transition("vaccinate_recovered", "R", "V", 0.02)], 0.2),
        ([cm.Absolute("campaign", ["S", "R"], "V", 5), Transition("waning", ["R", "V"], "S", 0.1)], 0.2),
    ],
)
def test_the_vaccinated_stay_so_although_the_recovered_join_them(flows, exit):
    assert cm.r0(vaccinating(*flows, R=50)) == pytest.approx(0.5 * 0.2 / exit)


@silent
@pytest.mark.parametrize("flows", [[], [cm.Transfer("jab", "no", "yes", 0.01)]])
def test_a_vaccinated_stratum_that_is_not_at_risk_keeps_its_people(flows):
    model = cm.Model(
        [Compartment("S", initial=700), Compartment("I", infectiousness=1), Compartment("R", initial=300)],
        [
            Infection("infection", cm.compartment("S", vaccine="no"), "I", 0.5),
            Transition("recovery", "I", "R", 0.2),
            Transition("waning", "R", "S", 0.1),
        ],
    )
    assert cm.r0(model.stratify(cm.Stratification("vaccine", {"no": 0.2, "yes": 0.8}, flows=flows))) == pytest.approx(
        0.5
    )


@silent
def test_r0_warns_where_the_recovered_and_the_vaccinated_share_a_compartment():
    jab = Transition("jab", "S", "R", 0.01)
    with pytest.warns(cm.ModelWarning, match=r"reach \['R'\] both with and without infection"):
        assert cm.r0(sir(R=800).add(jab)) == pytest.approx(3)
    assert cm.r0(sir(R=800).add(jab), susceptible="S") == pytest.approx(3)
    assert cm.r0(sir().add(jab)) == pytest.approx(3)


SEASON = 1 + 0.3 * np.cos(2 * np.pi * cm.time / 364)


@silent
def test_r0_of_a_seasonal_model_asks_for_its_moment():
    with pytest.warns(cm.ModelWarning, match="flow 'infection' seems to be seasonal"):
        assert cm.r0(sir(0.4 * SEASON)) == pytest.approx(2.6)
    assert [cm.r0(sir(0.4 * SEASON), at=time) for time in (0.0, 182)] == pytest.approx([2.6, 1.4])
    assert cm.r0(sir(cm.piecewise([30], [0.4, 0.1])).add(cm.Birth("birth", "S", 0.01 * SEASON))) == pytest.approx(2)


@silent
@pytest.mark.parametrize("rate", [0.4 * SEASON, cm.piecewise([100], [0.52, 0.28])])
def test_r0_at_a_date_needs_an_origin_if_rates_count_time_in_numbers(rate):
    with pytest.warns(cm.ModelWarning, match="no origin") as caught:
        assert cm.r0(sir(rate), at="2020-07-01") == pytest.approx(2.6)
    assert len(caught) == 1
    people = [Compartment("S", initial=9), Compartment("I", infectiousness=1)]
    flows = [Infection("infection", "S", "I", rate), Transition("recovery", "I", "S", 0.2)]
    assert cm.r0(cm.Model(people, flows, origin="2020-01-01"), at="2020-07-01") == pytest.approx(1.4)


@silent
def test_r0_warns_that_it_rests_on_a_default_taper():
    with pytest.warns(cm.ModelWarning, match="flow 'treatment'.*taper"):
        assert cm.r0(sir().add(cm.Absolute("treatment", "I", "R", 5))) == pytest.approx(0.6 / 50.2)
    assert cm.r0(sir().add(cm.Absolute("treatment", "I", "R", 5, taper=2))) == pytest.approx(0.6 / 0.7)


def test_a_reservoir_that_is_not_named_among_the_infected_is_missed_aloud():
    water = cm.compartment("W")
    model = cm.Model(
        [Compartment("S", initial=1000), Compartment("I"), Compartment("W", population="water")],
        [
            Transition("infection", "S", "I", 0.1 * water / (500 + water)),
            Transition("recovery", "I", "S", 0.2),
            cm.Importation("shedding", "W", 0.3 * cm.compartment("I")),
            cm.Death("decay", "W", rate=0.1),
        ],
    )
    assert cm.r0(model, infected=["I", "W"], susceptible="S") == pytest.approx(0.1 * 1000 / 500 * 0.3 / 0.2 / 0.1)
    with pytest.warns(cm.ModelWarning, match="any reservoir or vector"):
        cm.r0(model, infected="I", susceptible="S")


@silent
def test_a_latent_stage_that_is_not_named_among_the_infected_is_missed_aloud():
    model = cm.Model(
        [Compartment("S", initial=1000), Compartment("E"), Compartment("I", infectiousness=1), Compartment("R")],
        [
            Infection("fast_infection", "S", "I", 0.6),
            Infection("slow_infection", "S", "E", 0.4),
            Transition("onset", "E", "I", 0.5),
            Transition("recovery", "I", "R", 0.2),
            Transition("waning", "R", "S", 0.01),
            Transition("spillover", "S", "I", 1e-6),
        ],
    )
    assert cm.r0(model, infected=["E", "I"]) == pytest.approx((0.6 + 0.4) / 0.2)
    with pytest.warns(cm.ModelWarning, match=r"leaves out \['E'\]"):
        assert cm.r0(model, infected="I") == pytest.approx(0.6 / 0.2)
