"""Starting at equilibrium, against closed forms and long runs."""

import jax
import numpy as np
import pytest
from numpyro import distributions as dist

import compartmental as cm
from compartmental._run import equilibrium

P = cm.Parameter
TURNOVER = 1 / (70 * 365)


def sir(ill=10, birth=TURNOVER, death=TURNOVER, rate=None, **options):
    compartments = [
        cm.Compartment("S", initial=P("people", default=1e6) - ill),
        cm.Compartment("I", initial=ill, infectiousness=1),
        cm.Compartment("R"),
    ]
    flows = [
        cm.Infection("infection", "S", "I", P("beta", default=1.2) if rate is None else rate),
        cm.Transition("recovery", "I", "R", P("gamma", default=0.1)),
        cm.Birth("birth", "S", birth),
        cm.Death("death", rate=death),
    ]
    return cm.Model(compartments, flows).with_equilibrium(**options)


def endemic(beta, gamma=0.1, people=1e6):
    share = jax.numpy.minimum((gamma + TURNOVER) / beta, 1)
    ill = TURNOVER * (1 - share) / (gamma + TURNOVER)
    return people * jax.numpy.array([share, ill, 1 - share - ill])


def test_the_start_is_endemic_where_it_can_be_even_if_nobody_is_declared_ill():
    betas = np.resize([0.02, 0.099, 0.101, 0.15, 1.2, 20], 300)
    runs = sir(ill=0).run_many({"beta": betas}, end=400, every=400)
    for time in (0, 1):
        found = np.column_stack([runs[name][:, time] for name in "SIR"])
        assert found == pytest.approx(np.array(jax.vmap(endemic)(betas)), rel=1e-6, abs=1e-9)


def test_its_gradient_is_that_of_the_closed_form():
    simulator, values = sir().compile(end=10, solver=cm.RK4()), {"beta": 0.5, "gamma": 0.2, "people": 2e5}
    found = jax.jacrev(lambda values: jax.numpy.array([simulator.solve(values).outputs[name][-1] for name in "SIR"]))(
        values
    )
    expected = jax.jacrev(lambda values: endemic(**values))(values)
    for name in values:
        assert np.asarray(found[name]) == pytest.approx(np.asarray(expected[name]), rel=1e-6)


def test_it_is_where_a_long_run_ends_and_an_absent_strain_stays_away():
    compartments = [
        cm.Compartment("S", initial=1e5),
        cm.Compartment("I", initial=cm.per_stratum(strain={"old": 5, "new": 0}), stages=2, infectiousness=1),
        cm.Compartment("R"),
        cm.Compartment("D", population="dead"),
    ]
    flows = [
        cm.Infection("infection", "S", "I", cm.per_stratum(strain={"old": 0.1, "new": 0.3})),
        cm.Transition("recovery", "I", "R", 0.1),
        cm.Transition("waning", "R", "S", 1 / cm.years(5)),
        cm.Transition("death", ["S", "I", "R"], "D", 1 / cm.years(30), any_stage=True),
        cm.Birth("birth", "S", replacing="death"),
    ]
    ages = cm.Stratification(
        "age", {"0-4": 1, "5+": 0}, mixing=cm.Mixing([[4, 2], [0.5, 3]]), flows=[cm.Ageing(years={"0-4": 5})]
    )
    model = cm.Model(compartments, flows).stratify(ages, cm.Strains("strain", ["old", "new"], compartments="I"))
    long, start = model.run(end=cm.years(600), every=cm.years(600)), model.with_equilibrium().run(end=1)
    for name in "SIR":
        assert start[name][0].values == pytest.approx(long[name][-1].values, rel=1e-6)
    assert (start["I"].sel(strain="new") == 0).all()
    assert (start["D"][0] == 0).all()


def test_an_infection_written_as_a_jax_function_has_one_too():
    force = cm.apply(lambda ill, people: 1.2 * ill / people, cm.compartment("I"), cm.population())
    run = sir(rate=0).add(cm.Transition("by_hand", "S", "I", force)).run(end=1, solver=cm.Euler())
    assert [run[name][0].item() for name in "SIR"] == pytest.approx(endemic(1.2).tolist(), rel=1e-6)


def cycling():
    """Immunity of nearly fixed length gives lasting waves (Hethcote, Stech and van den Driessche 1981)."""
    compartments = [
        cm.Compartment("S", initial=990),
        cm.Compartment("I", initial=10, infectiousness=1),
        cm.Compartment("R", stages=30),
    ]
    flows = [
        cm.Infection("infection", "S", "I", 0.6),
        cm.Transition("recovery", "I", "R", 0.2),
        cm.Transition("waning", "R", "S", 0.01),
    ]
    return cm.Model(compartments, flows)


def test_where_there_is_none_a_run_says_why_and_a_draw_fails():
    model = sir(birth=P("birth"), death=P("death"))
    for birth, death, reason in (
        (0, 0, "depends on the way there"),
        (2e-4, 1e-4, "grows or shrinks"),
        (1e-4, 2e-4, "everybody leaves"),
    ):
        with pytest.raises(cm.SolveError, match=reason):
            model.run({"birth": birth, "death": death}, end=1)
    assert np.ptp(cycling().run(end=20_000)["I"].values[-1000:]) > 10
    with pytest.raises(cm.SolveError, match="lasting cycles"):
        cycling().with_equilibrium().run(end=1)
    with pytest.warns(cm.FailedRunsWarning):
        assert model.run_many({"birth": [1e-4, 2e-4], "death": 1e-4}, end=1).status.tolist() == [0, cm.Status.BAD_INPUT]


def test_implicit_steps_take_over_where_newtons_method_does_not_settle(monkeypatch):
    monkeypatch.setattr(equilibrium, "_MOST_BY_NEWTON", 0)
    simulator = sir().compile(end=1, solver=cm.Euler())
    for beta in (0.05, 0.15, 20):
        assert [simulator.run({"beta": beta})[name][0].item() for name in "SIR"] == pytest.approx(
            endemic(beta).tolist(), rel=1e-6
        )


def test_a_fit_says_so_if_its_equilibria_are_unstable():
    model = cycling().with_equilibrium().observe(seen=P("share") * cm.compartment("I"))
    problem = cm.Problem(
        model, priors={"share": dist.Uniform(0, 1)}, targets=[cm.Poisson("seen", {1: 10})], solver=cm.RK4()
    )
    with pytest.raises(cm.SolveError, match=r"The fit would be wrong.*lasting cycles"):
        cm.calibrate(problem, quick=True, progress=False)


def test_forcing_calls_for_a_burn_in(recwarn):
    season = 1.2 * (1 + 0.1 * np.cos(2 * np.pi * cm.time / 365))
    run = sir(rate=season, burn_in=True).run(start=365 / 2, end=365 / 2 + 1)
    assert run["S"][0] == pytest.approx(endemic(1.08)[0].item(), rel=1e-6)
    assert not recwarn
    with pytest.warns(cm.ModelWarning, match="flow 'infection' repeats in time.*burn-in"):
        sir(rate=season).compile(end=1)


def test_stochastic_runs_and_reproduction_numbers_start_there_too():
    model = sir()
    runs = cm.run_stochastic(model, end=1, solver=cm.TauLeap(0.05), draws=3)
    assert abs(runs["I"][:, 0] - endemic(1.2)[1]).max() < 1
    assert cm.rt(model, end=5).values == pytest.approx(1, rel=1e-6)
    assert cm.r0(model) == pytest.approx(1.2 / (0.1 + TURNOVER))
