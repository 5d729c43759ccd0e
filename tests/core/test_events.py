"""Instant events, against closed forms. benchmarks/test_every_solver.py runs the ways that are slow to compile."""

import jax
import numpy as np
import pandas as pd
import pytest

import compartmental as cm

P = cm.Parameter
WAYS = {
    "default": {},
    "rk4": {"solver": cm.RK4(0.1)},
    "adaptive on jax": {"engine": "jax"},
    "rk4 on jax": {"solver": cm.RK4(0.1), "engine": "jax"},
    "stiff": {"solver": cm.Stiff()},
}


def people(**initial):
    return [cm.Compartment(name, initial=count) for name, count in initial.items()]


def campaign_and_import():
    """S decays, and at two moments loses a share to V, which wanes. The share grows with time."""
    share = P("share") * cm.linear([0, 10], [0.5, 1.0])
    flows = [
        cm.Death("death", "S", P("rate")),
        cm.Death("waning", "V", 0.3),
        cm.Event("campaign", "S", "V", share=share, at=P("first"), every=4, end=9),
        cm.Event("arrival", None, "S", number=P("number"), at=3.5),
    ]
    return cm.Model(people(S=1000, V=0), flows).observe(doses=cm.flow("campaign"))


def exact_campaign(rate, share, first, number):
    """S and V at time 10, and all the doses."""
    s, v, doses, now = 1000.0, 0.0, 0.0, 0.0
    for moment in (first, 3.5, first + 4, 10):
        s, v, now = s * np.exp(-rate * (moment - now)), v * np.exp(-0.3 * (moment - now)), moment
        moved = 0 if moment in (3.5, 10) else s * share * (0.5 + moment / 20)
        s, v, doses = s - moved + number * (moment == 3.5), v + moved, doses + moved
    return np.array([s, v, doses])


VALUES = {"rate": 0.1, "share": 0.6, "first": 2.34, "number": 250.0}


def differences(function, values, step=1e-5):
    return {
        name: (function(**{**values, name: value + step}) - function(**{**values, name: value - step})) / (2 * step)
        for name, value in values.items()
    }


@pytest.mark.parametrize("way", ["default", "rk4", "rk4 on jax"])
def test_events_give_the_closed_form_and_its_gradient(way):
    simulator, weights = campaign_and_import().compile(end=10, **WAYS[way]), np.array([1.0, 2.0, 3.0])

    def total(values):
        outputs = simulator.solve(values).outputs
        return weights[0] * outputs["S"][-1] + weights[1] * outputs["V"][-1] + weights[2] * outputs["doses"].sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(VALUES)
    assert value == pytest.approx(weights @ exact_campaign(**VALUES), rel=1e-7)
    expected = differences(lambda **values: weights @ exact_campaign(**values), VALUES)
    assert jax.tree.map(float, gradient) == pytest.approx(expected, rel=1e-6)


def test_the_stiff_solver_has_events_too():
    run = campaign_and_import().run(VALUES, end=10, solver=cm.Stiff())
    assert [run["S"][-1], run["V"][-1], run["doses"].sum()] == pytest.approx(exact_campaign(**VALUES), rel=1e-7)


def test_each_run_of_a_batch_has_its_own_times():
    firsts = np.linspace(1.1, 3.4, 11)
    runs = campaign_and_import().run_many({**VALUES, "first": firsts}, end=10)
    found = np.column_stack([runs["S"][:, -1], runs["V"][:, -1], runs["doses"].sum("time")])
    assert found == pytest.approx(np.array([exact_campaign(**{**VALUES, "first": each}) for each in firsts]), rel=1e-7)


@pytest.mark.parametrize("engine", ["native"])
def test_eulers_gradient_is_that_of_its_own_steps(engine):
    simulator = campaign_and_import().compile(end=10, solver=cm.Euler(0.5), engine=engine)

    def last(**values):
        return simulator.solve(values).outputs["V"][-1]

    gradient = jax.grad(lambda values: last(**values))(VALUES)
    assert jax.tree.map(float, gradient) == pytest.approx(differences(last, VALUES), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"solver": cm.Euler(), "engine": "jax"}], ids=["native", "jax"])
def test_an_event_comes_just_after_its_moment_and_ties_go_in_order(options):
    flows = [
        cm.Event("first", "S", "V", share=0.5, at=[-1, 0, 2, 4]),
        cm.Event("second", "V", None, number=600, at=[0, 2]),
    ]
    model = cm.Model(people(S=1000, V=0), flows).observe(first=cm.flow("first"), second=cm.flow("second"))
    run = model.run(end=4, **options)
    assert run["S"].values.tolist() == [1000, 500, 500, 250, 250]
    assert run["first"].values.tolist() == [0, 500, 0, 250, 0]
    assert run["second"].values.tolist() == [0, 500, 0, 250, 0]
    assert model.run(end=5, after=run)["S"].values.tolist() == [250, 125]


def by_age(*events, **options):
    ages = cm.Stratification("age", {"young": 0.2, "old": 0.8}, **options)
    return cm.Model(people(S=1000, V=0), events).stratify(ages)


@pytest.mark.parametrize(
    ("model", "vaccinated"),
    [
        (by_age(cm.Event("e", "S", "V", number=100, at=0.5)), [20, 80]),
        (by_age(cm.Event("e", "S", "V", number=5000, at=0.5)), [200, 800]),
        (by_age(cm.Event("e", "S", "V", number=cm.per_stratum(age={"young": 300, "old": 50}), at=0.5)), [200, 50]),
        (by_age(cm.Event("e", cm.compartment("S", age="old"), "V", share=0.25, at=0.5)), [0, 200]),
        (by_age(cm.Event("e", "S", "V", share=0.5, at=0.5), adjust={"e": {"young": 0.1}}), [10, 400]),
        (by_age(cm.Event("e", None, "V", number=10, at=0.5, split={"age": {"young": 0.7, "old": 0.3}})), [7, 3]),
        (by_age(cm.Event("e", "S", "V", number=0.1 * cm.population(), at=0.5)), [20, 80]),
    ],
)
def test_an_event_goes_by_strata_and_never_overdraws(model, vaccinated):
    run = model.run(end=1)
    assert run["V"][-1].values == pytest.approx(vaccinated, rel=1e-12)
    assert run["S"].min() >= 0


def test_an_event_among_a_stratifications_flows_moves_every_compartment():
    jab = cm.Stratification("jab", {"no": 1, "yes": 0}, flows=[cm.Event("round", "no", "yes", number=300, at=0.5)])
    run = cm.Model(people(S=800, R=200)).stratify(jab).run(end=1)
    assert [run[name].sel(jab="yes")[-1] for name in "SR"] == pytest.approx([240, 60])


@pytest.mark.parametrize("unit", ["day", "week", "year"])
def test_whole_cohorts_age_on_the_same_day_of_each_year(unit):
    ageing = cm.Ageing(years={"0": 1, "1": 1, "2-5": 4}, at="2019-09-01")
    model = cm.Model(people(S=1000), time_unit=unit, origin="2020-01-01")
    model = model.stratify(cm.Stratification("age", {"0": 1, "1": 0, "2-5": 0, "6+": 0}, flows=[ageing]))
    run = model.run(end="2025-01-01", every=cm.days(1))["S"]
    changes = run["time"][1:][(run.diff("time") != 0).any("age")]
    assert list(pd.DatetimeIndex(changes).strftime("%Y-%m-%d")) == [f"{year}-09-02" for year in range(2020, 2025)]
    assert run.sel(time="2020-12-31").values.tolist() == [0, 1000, 0, 0]
    assert run.sel(time="2022-12-31").values.tolist() == [0, 0, 750, 250]


def test_a_monthly_event_keeps_its_day_where_the_month_has_it():
    arrival = cm.Event("arrival", None, "S", number=1, at="2020-11-30", every=cm.years(1 / 12))
    run = cm.Model(people(S=0), [arrival]).run(start="2020-11-01", end="2021-04-01")["S"].to_series()
    assert run.index[:-1][np.diff(run) > 0].strftime("%d").tolist() == ["30", "30", "30", "28", "30"]


def test_an_events_count_passes_through_a_delay():
    model = cm.Model(people(S=100), [cm.Event("cull", "S", None, share=1, at=2)])
    run = model.observe(late=cm.flow("cull").delayed(cm.Gamma(shape=1, mean=3)).cumulative()).run(end=60)
    assert run["late"][-1] == pytest.approx(100, rel=1e-6)


@pytest.mark.parametrize("solver", [cm.Gillespie(), cm.TauLeap(0.5)], ids=["exact", "leaps"])
def test_in_whole_people_a_share_is_binomial_and_a_number_is_drawn_without_replacement(solver):
    model = by_age(
        cm.Event("number", "S", "V", number=300, at=P("at")),
        cm.Event("share", "V", None, share=0.3, at=2.5),
        cm.Event("arrive", None, "S", number=7, at=2.5),
    ).observe(left=cm.flow("share"), drawn=cm.flow("number").by("age"))
    draws = 4000
    runs = cm.run_stochastic(model, {"at": np.resize([0.5, 1.5], draws)}, end=3, solver=solver)
    assert (runs["drawn"].sum("age")[::2, 1] == 300).all()
    assert (runs["drawn"].sum("age")[1::2, 2] == 300).all()
    assert (runs["S"][:, -1].sum("age") == 707).all()
    young, left = runs["drawn"].sel(age="young").sum("time"), runs["left"][:, -1]
    for found, mean, variance in ((young, 60, 300 * 0.16 * 700 / 999), (left, 90, 63)):
        assert found.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / draws))
        assert found.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / draws))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: cm.Event("e", "S", "V", at=1), "either a share or a number"),
        (lambda: cm.Event("e", "S", "V", share=60, at=1), "Write 60% as 0.6"),
        (lambda: cm.Event("e", None, "V", share=0.5, at=1), "need a destination and a `number`"),
        (lambda: cm.Event("e", "S", "V", share=0.5, at=[]), "at least one"),
        (lambda: cm.Event("e", "S", "V", share=0.5, at=cm.time), "not on time"),
        (lambda: cm.Event("e", "S", "V", share=0.5, at=1, every=P("gap")), "list the times"),
        (lambda: cm.Event("e", "S", "V", share=0.5, at=1, every=0), "positive length"),
        (lambda: by_age(cm.Event("e", "S", "V", share=0.5, at=np.nan)).run(end=2), "must be numbers"),
        (lambda: by_age(cm.Event("e", "S", "V", share=P("p"), at=1)).run({"p": 1.2}, end=2), "must be 1 at most"),
        (lambda: by_age(cm.Event("e", "S", "V", share=0.6, at=1), adjust={"e": {"old": 2}}).run(end=2), "1.2 times"),
        (lambda: by_age(cm.Event("e", "S", "V", share=0.5, at=1)).observe(r=cm.flow("e").rate()), "has no rate"),
        (lambda: by_age(cm.Event("e", "S", "V", share=0.5, at=1)).dynamics(), "act in an instant"),
    ],
)
def test_a_mistaken_event_says_what_is_wrong(declare, message):
    with pytest.raises(cm.ModelError, match=message):
        declare()


def test_a_share_that_only_a_run_takes_past_1_fails_that_run():
    model = by_age(cm.Event("e", "S", "V", share=P("p"), at=1), adjust={"e": {"old": 2}})
    with pytest.raises(cm.SolveError, match=r"at t = 1, flow 'e': it would move 1.2 times the people in 'S\[age=old"):
        model.run({"p": 0.6}, end=2)
    with pytest.raises(cm.SolveError, match=r"1\.2 times"):
        cm.run_stochastic(model, {"p": 0.6}, end=2)
    with pytest.warns(cm.FailedRunsWarning):
        assert model.run_many({"p": [0.4, 0.6]}, end=2).status.tolist() == [0, cm.Status.NEGATIVE]


def test_diagrams_equations_and_tables_show_events_and_rules():
    rule = cm.triggered(cm.flow("death").rate() > 50, until=cm.compartment("S") < 5, repeat=True)
    model = campaign_and_import().intervene(cm.Intervention("care", reduction=0.5, flows="death", when=rule))
    assert "campaign (event)" in model.diagram().svg
    assert "Switched by rules: intervention" in model.diagram().svg
    latex = model.equations().latex
    assert r"\mathrm{arrival} &: \text{just after } t = 3.5 \\[3pt]" + "\n" + r"\Delta S &= \mathrm{number}" in latex
    assert r"\text{until } \left[S < 5\right]" in latex
    assert model.flows("campaign")["kind"].tolist() == ["Event"]
    assert "arrival: Event -> S, number number, at 3.5" in repr(model)
