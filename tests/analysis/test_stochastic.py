import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import stats

import compartmental as cm
from compartmental import Compartment, Transition
from compartmental._model import compiler_of
from compartmental._run.job import plan
from compartmental._stochastic.native.engine import engine_for
from compartmental._stochastic.native.influences import Influences
from tests.random_models import DOUBTFUL, END, recipes

BOTH = pytest.mark.parametrize("solver", [cm.Gillespie(), cm.TauLeap(0.02)], ids=["exact", "leap"])
ENGINES = pytest.mark.parametrize("engine", ["native", "jax"])
COARSE = pytest.mark.filterwarnings("ignore:TauLeap.*is coarse")
# Models are shared between tests, and told apart by parameters, because each new one must be compiled.
SIR = cm.Model(
    [
        Compartment("S", initial=cm.Parameter("S0")),
        Compartment("I", initial=cm.Parameter("I0"), infectiousness=1),
        Compartment("R"),
    ],
    [
        cm.Infection("infection", "S", "I", cm.Parameter("beta", default=2)),
        Transition("recovery", "I", "R", cm.Parameter("gamma", default=1)),
        cm.Death("death", "I", rate=cm.Parameter("mu", default=0)),
    ],
).observe(deaths=cm.flow("death").cumulative(), cases=cm.flow("infection"))


def assert_mean(draws, expected, slack=0.0):
    """Within 4.5 standard errors, and any share of the peak that is allowed for a known bias."""
    error = np.abs(draws.mean("draw") - expected) - 4.5 * draws.std("draw") / np.sqrt(len(draws))
    assert float(error.max()) <= slack * np.max(np.asarray(expected)) + 1e-9


@BOTH
def test_one_case_dies_out_with_probability_one_over_r0(solver):
    result = cm.run_stochastic(SIR, {"S0": 500, "I0": 1}, end=15, every=15, solver=solver, draws=3000, seed=1)
    assert_mean(1.0 * (result["R"][:, -1] < 100), 1 / 2)


@pytest.mark.parametrize(("solver", "people"), [(cm.Gillespie(), 50_000), (cm.TauLeap(0.002), 1e9)])
def test_the_mean_in_a_large_population_is_the_deterministic_run(solver, people):
    values = {"S0": 0.98 * people, "I0": 0.02 * people}
    result = cm.run_stochastic(SIR, values, end=6, solver=solver, draws=20, seed=1)
    expected = SIR.run(values, end=6)
    for name in ("S", "I", "cases"):
        assert_mean(result[name], expected[name], slack=0.005 * isinstance(solver, cm.TauLeap))


def test_final_sizes_follow_their_exact_distribution():
    chances = {(5, 1): 1.0}
    for susceptible in range(5, -1, -1):
        for infected in range(6 - susceptible, 0, -1):
            here, infects = chances.get((susceptible, infected), 0), susceptible / (susceptible + 3)
            for state, share in (
                ((susceptible - 1, infected + 1), infects),
                ((susceptible, infected - 1), 1 - infects),
            ):
                chances[state] = chances.get(state, 0) + here * share
    result = cm.run_stochastic(SIR, {"S0": 5, "I0": 1}, end=50, every=50, draws=10_000, seed=1)
    observed = np.bincount(result["S"][:, -1].astype(int))
    assert stats.chisquare(observed, [10_000 * chances[left, 0] for left in range(6)]).pvalue > 0.001


@pytest.mark.parametrize("solver", [cm.Gillespie(), cm.TauLeap(1)])
@COARSE
def test_fast_competing_exits_never_overdraw_and_empty_models_reach_the_end(solver):
    values = {"S0": 0, "I0": np.tile([1, 5, 0, 0], 250), "gamma": 4, "mu": 1}
    result = cm.run_stochastic(SIR, values, end=10, solver=solver, seed=1)
    assert (result["I"] >= 0).all()
    assert ((result["I"] + result["R"] + result["deaths"]) == values["I0"][:, None]).all()
    assert not result["I"][:, -1].any()
    assert_mean(result["deaths"][1::4, -1], 1)


def test_a_leap_keeps_the_mean_stay():
    result = cm.run_stochastic(SIR, {"S0": 0, "I0": 1e10}, end=20, every=0.1, solver=cm.TauLeap(0.1), draws=20, seed=1)
    assert_mean(0.1 * result["I"].sum("time") / 1e10, 1)


def test_a_coarse_leap_warns():
    with pytest.warns(RuntimeWarning, match="coarse for 'I'"):
        cm.run_stochastic(SIR, {"S0": 0, "I0": 5}, end=10, solver=cm.TauLeap(1), draws=1000, seed=1)


@BOTH
def test_a_seed_gives_the_same_runs_and_every_draw_differs(solver):
    first, again, other = (
        cm.run_stochastic(SIR, {"S0": 900, "I0": 100}, end=3, solver=solver, draws=20, seed=seed)["I"]
        for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert len(np.unique(np.concatenate([first, other]), axis=0)) == 40


START = cm.Parameter("start")
CHANGING = cm.Model(
    [
        Compartment("wave"),
        Compartment("pulse"),
        Compartment("ageing", initial=30),
        Compartment("later"),
        Compartment("late"),
    ],
    [
        cm.Importation("wave", "wave", 4 * (1 + np.sin(3 * cm.time))),
        cm.Importation("pulse", "pulse", cm.pulse(START, 0.01, 700)),
        cm.Death("ageing", "ageing", rate=0.3 * cm.time**2),
        cm.Importation("later", "later", 500 * cm.triggered(cm.time**2 > 1.21, lasting=0.06)),
        cm.Importation("late", "late", cm.where(cm.time > 2, cm.Parameter("late", default=0) * cm.population(), 0)),
    ],
).observe(timed=cm.flow("wave").weighted(cm.time).cumulative())


@BOTH
@ENGINES
def test_rates_that_change_between_events_give_the_right_distributions(solver, engine):
    result = cm.run_stochastic(
        CHANGING, {"start": np.linspace(0.1, 0.9, 1000)}, end=3, solver=solver, seed=1, engine=engine
    )
    t = result.times
    assert_mean(result["wave"], 4 * (t + (1 - np.cos(3 * t)) / 3))
    assert_mean(result["timed"], 4 * (t**2 / 2 - t * np.cos(3 * t) / 3 + np.sin(3 * t) / 9))
    assert_mean(result["ageing"], 30 * np.exp(-0.1 * t**3))
    assert_mean(result["pulse"][:, 1], 7)
    assert_mean((result["pulse"][:, 1] - 7) ** 2, 7)
    assert_mean(result["later"], [0, 0, 30, 30])


@BOTH
def test_a_rate_that_turns_negative_raises_with_the_flow_and_the_time(solver):
    with pytest.raises(cm.SolveError, match=r"flow 'late' .* is -\d.* at t = 2"):
        cm.run_stochastic(CHANGING, {"start": 0.5, "late": -1}, end=3, solver=solver, draws=1000, seed=1)


def test_a_peak_too_narrow_for_the_look_ahead_raises():
    with pytest.raises(cm.SolveError, match="Shorten look_ahead"):
        solver = cm.Gillespie(look_ahead=50)
        cm.run_stochastic(CHANGING, {"start": 99}, start=1.6, end=5.7, every=4.1, solver=solver, draws=1000, seed=1)


def test_too_many_events_raise():
    with pytest.raises(cm.SolveError, match="Use TauLeap"):
        cm.run_stochastic(SIR, {"S0": 0, "I0": 1e9}, end=1, solver=cm.Gillespie(max_events=1000), draws=20, seed=1)


def with_flow_counts(model):
    """Outputs for the people who enter and leave each compartment by each flow, from the model's graph."""
    graph, counts = model.graph(), {}
    for source, destination, edge in graph.edges(data=True):
        if edge["kind"] != "stage":
            counts[edge["flow"]] = (graph.nodes[source]["index"] < 0) - (graph.nodes[destination]["index"] < 0)
    return model.observe(
        **{f"moved {name}": cm.flow(name).cumulative() for name in counts},
        N=cm.compartment(list(model.compartments()["compartment"].unique())),
    ), counts


def assert_whole_people_are_conserved(result, counts):
    for name in result:
        assert (result[name] >= 0).all()
        assert (result[name] % 1 == 0).all()
    arrived = sum(sign * result[f"moved {name}"] for name, sign in counts.items())
    assert (result["N"] - result["N"][:, 0] == arrived).all()


@pytest.mark.parametrize("instants", [False, True])
@settings(max_examples=5)
@given(data=strategies.data())
@COARSE
@DOUBTFUL
def test_any_model_conserves_whole_people_exactly(instants, data):
    recipe = data.draw(recipes(instants=instants))
    model, counts = with_flow_counts(recipe.model)
    for solver in (cm.Gillespie(), cm.TauLeap(0.5), cm.EulerMultinomial(0.5)):
        result = cm.run_stochastic(model, recipe.parameters, end=END, solver=solver, draws=3, seed=1)
        assert_whole_people_are_conserved(result, counts)


EVERY_KIND, EVERY_COUNT = with_flow_counts(
    cm.Model(
        [Compartment("S", initial=199), Compartment("I", stages=2, initial=1, infectiousness=1), Compartment("R")],
        [
            cm.Infection("infection", "S", "I", 1.0),
            Transition("recovery", "I", "R", 0.5),
            cm.Importation("import", "I", 1.5),
            cm.Absolute("doses", "S", "R", 60 * cm.triggered(cm.flow("death").rate() > 0) * (cm.time > 1)),
            cm.Death("death", rate=0.2),
            cm.Birth("replacement", "S", replacing="death", within="place"),
            cm.Birth("birth", "R", 0.01),
        ],
    )
    .stratify(cm.Stratification("age", {"young": 0.3, "old": 0.7}, flows=[cm.Ageing(years={"young": 0.01})]))
    .stratify(cm.Stratification("place", ["a", "b", "c"], flows=[cm.Travel("travel", np.full((3, 3), 0.1))]))
)


@BOTH
@ENGINES
@COARSE
def test_every_kind_of_flow_moves_whole_people_at_its_rate(solver, engine):
    by_place = {name: cm.flow(name).by("place") for name in ("death", "replacement")}
    model = EVERY_KIND.observe(**{f"{name} by place": value for name, value in by_place.items()})
    result = cm.run_stochastic(model, end=6, solver=solver, draws=300, seed=1, engine=engine)
    assert_whole_people_are_conserved(result, EVERY_COUNT)
    assert (result["death by place"] == result["replacement by place"]).all()
    assert (result["S"].sum(["age", "place"])[:, -1] == 0).any()
    assert_mean(result["moved doses"][:, 2], 60, slack=0.01)
    expected = model.run(end=6, solver=cm.RK4(0.005))
    for name in ("import", "death", "birth", "travel"):
        assert_mean(result[f"moved {name}"], expected[f"moved {name}"], slack=0.01)
    # The one seed is a whole person in a random stratum, and each stratum keeps its mean.
    assert (result["I"][:, 0].sum(["age", "place"]) == 1).all()
    assert (result["N"][:, 0] == 200).all()
    assert_mean(result["S"][:, 0], expected["S"][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": cm.RK4()}, "Gillespie"),
        ({"engine": "naive"}, "Did you mean 'native'"),
        ({"solver": cm.EulerMultinomial(1, noise={"recovry": 1})}, "Did you mean 'recovery'"),
        ({"solver": cm.EulerMultinomial(1, noise={"recovery": cm.Parameter("sd", default=-1)})}, "noise of 'recovery'"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"seed": None}, "seed must be a whole number"),
        ({"parameters": {"S0": [1, 2], "I0": 1}, "draws": 3}, "have 2 draws"),
        ({"parameters": {"S0": -1, "I0": 1}}, "compartment 'S'"),
        ({"parameters": {"S0": 1, "I0": 1, "gamma": [1, -1]}}, "flow 'recovery'"),
        ({"draws": 10**9}, "fewer draws"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(cm.ModelError, match=message):
        cm.run_stochastic(SIR, **{"parameters": {"S0": 1, "I0": 1}, "end": 1, "seed": 1, **options})


@ENGINES
def test_an_euler_multinomial_step_has_pomps_chances_and_gamma_noise(engine):
    """The chance of staying through a step is the Laplace transform of the noise."""
    solver = cm.EulerMultinomial(0.5, noise={"recovery": cm.Parameter("sd")})
    values = {"S0": 0, "I0": 1e6, "gamma": 2, "mu": 0.6, "sd": np.repeat([0, 0.4], 4000)}
    ill, dead = (
        cm.run_stochastic(SIR, values, end=0.5, every=0.5, solver=solver, engine=engine)[name][:, 1] / 1e6
        for name in ("I", "deaths")
    )
    assert_mean(ill[:4000], np.exp(-1.3))
    assert_mean(dead[:4000], -np.expm1(-1.3) * 0.6 / 2.6)
    for power in (1, 2):
        assert_mean(ill[4000:] ** power, np.exp(-0.3 * power) * (1 + 2 * power * 0.4**2) ** (-0.5 / 0.4**2))


def test_each_stratum_has_its_own_noise_and_a_split_shares_it():
    model = cm.Model([Compartment("A", initial=2e8), Compartment("B")], [Transition("go", "A", "B", 0.01)])
    model = model.stratify(cm.Stratification("place", {"a": 0.5, "b": 0.5}))
    model = model.stratify(cm.Stratification("kind", {"x": 0.5, "y": 0.5}, compartments="B"))
    solver = cm.EulerMultinomial(1, noise={"go": cm.per_stratum(place={"a": 0.1, "b": 0.3})})
    moved = cm.run_stochastic(model, end=1, solver=solver, draws=2000)["B"].values[:, 1].reshape(-1, 4)
    assert moved.std(axis=0) / moved.mean(axis=0) == pytest.approx([0.1, 0.1, 0.3, 0.3], rel=0.08)
    assert np.corrcoef(moved.T) == pytest.approx(np.kron(np.eye(2), np.ones((2, 2))), abs=0.1)


@pytest.mark.parametrize("solver", [cm.Gillespie(), cm.EulerMultinomial(0.01)], ids=repr)
def test_the_number_of_threads_changes_nothing(solver, monkeypatch):
    runs = []
    for threads in ("1", "3"):
        monkeypatch.setenv("COMPARTMENTAL_THREADS", threads)
        runs.append(cm.run_stochastic(SIR, {"S0": 900, "I0": 100}, end=10, solver=solver, draws=100, seed=1)["I"])
    assert runs[0].equals(runs[1])


def test_a_function_of_the_state_runs_on_jax():
    model = cm.Model([Compartment("A", initial=50)], [cm.Death("death", rate=cm.apply(jnp.sign, cm.compartment("A")))])
    result = cm.run_stochastic(model, end=1, draws=500)
    assert result.engine == "jax"
    assert_mean(result["A"][:, 1], 50 / np.e)


def ring(count):
    """Places that infect their neighbours. One rate has a square, one is undefined when empty, and one jumps."""
    contacts = 0.6 * np.eye(count) + 0.08 * sum(np.roll(np.eye(count), way, 0) for way in (-2, -1, 1, 2, 3))
    ill = cm.compartment("I").by("place")
    model = cm.Model(
        [Compartment("S", initial=8 * count), Compartment("I", initial=count, infectiousness=1), Compartment("R")],
        [
            cm.Infection("infection", "S", "I", cm.piecewise([1.5], [2.0, 0.7])),
            Transition("recovery", "I", "R", 0.3 + 0.02 * ill * ill),
            Transition("treatment", "I", "R", 0.2 / ill),
            cm.Importation("arrival", "S", 0.1 * count),
            cm.Event("campaign", "S", "R", share=0.3, at=1),
        ],
    )
    places = cm.Stratification("place", dict.fromkeys(map(str, range(count)), 1 / count), mixing=cm.Mixing(contacts))
    return model.stratify(places).observe(cases=cm.flow("infection").weighted(1 + ill), ill=cm.compartment("I"))


def test_following_only_what_a_move_changes_gives_the_runs_of_the_direct_method(monkeypatch):
    found = []
    for is_sparse in (True, False):
        monkeypatch.setattr(Influences, "are_few", lambda *_, answer=is_sparse: found.append(answer) or answer)
        found.append(cm.run_stochastic(ring(30), end=4, draws=1500, outputs=["cases", "ill"]).to_xarray())
    _, sparse, _, direct = found
    for name, time in itertools.product(("cases", "ill"), (1, 2, 4)):
        assert stats.ks_2samp(sparse[name][:, time], direct[name][:, time]).pvalue > 1e-3


def test_a_large_model_follows_only_what_a_move_changes_and_still_finds_a_bad_rate():
    model = ring(200).add(
        cm.Death("late", "R", rate=cm.where(cm.time > 0.5, cm.Parameter("x") + 0 * cm.population(), 0))
    )
    job = plan(compiler_of(model), end=1)
    assert engine_for(job.system, cm.Gillespie())._influences is not None
    with pytest.raises(cm.SolveError, match=r"flow 'late' .* is -2 at t = 0.5"):
        cm.run_stochastic(model, {"x": -2}, end=1)
