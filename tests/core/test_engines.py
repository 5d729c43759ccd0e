"""The native engine against the JAX engine, and on its own under every way of calling it."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import compartmental as cm
from compartmental._engines.native import kernel, layers, machine
from covid_school._data import load_inputs
from covid_school._model import OUTPUTS, build_model
from covid_school._settings import settings_for
from tests.core.small import assert_near, decay, sir, stacked
from tests.random_models import DOUBTFUL, END, random_model

# Limits on the size of straight-line code, which choose the generator.
STRAIGHT, LOOPED = 10**9, 0


def value_and_gradient(simulator):
    """The gradient is that of a sum in which every output value has its own weight."""

    def weighted(parameters):
        outputs = simulator.solve(parameters).outputs
        return sum(jnp.vdot(each, np.cos(np.arange(each.size))) for each in outputs.values()), outputs

    def both(parameters):
        gradient, outputs = jax.grad(weighted, has_aux=True)(parameters)
        return outputs, gradient

    return both


def assert_agree(found, expected):
    for name, series in expected[0].items():
        assert_near(found[0][name], series, 1e-10)
    assert_near(*(np.concatenate([np.ravel(each) for each in side[1].values()]) for side in (found, expected)), 1e-8)


def nearby(parameters, shape):
    rng = np.random.default_rng(0)
    return {name: value * rng.uniform(0.9, 1, shape + np.shape(value)) for name, value in sorted(parameters.items())}


def check_engines(build, parameters, generators, monkeypatch, **options):
    """`build` makes the model afresh, so that no kernel is reused."""
    expected = jax.jit(value_and_gradient(build().compile(engine="jax", **options)))(parameters)
    for most_straight in generators:
        monkeypatch.setattr(layers, "_MOST_STRAIGHT", most_straight)
        assert_agree(jax.jit(value_and_gradient(build().compile(engine="native", **options)))(parameters), expected)


def observed(recipe):
    first, last = (cm.flow(flow.name) for flow in (recipe.flows[0], recipe.flows[-1]))
    return recipe.model.observe(counted=first, rate=last.rate(), weighed=last.weighted(cm.compartment("A") / 100))


@pytest.mark.parametrize(("seed", "solver", "generator"), [(14, cm.RK4(0.25), LOOPED), (15, cm.Euler(0.25), STRAIGHT)])
@DOUBTFUL
def test_engines_agree_on_random_models(seed, solver, generator, monkeypatch):
    recipe = random_model(seed)
    check_engines(lambda: observed(recipe), recipe.parameters, [generator], monkeypatch, end=END, solver=solver)


OPERATIONS = {
    "add": lambda x, p: x + p,
    "subtract": lambda x, p: 2 - x - p,
    "multiply": lambda x, p: x * x * p,
    "divide": lambda x, p: x / (p + x) + p / (1 + x),
    "power": lambda x, p: x**p + p**x + x**2 + x**3 + (1 + x) ** -1,
    "absolute": lambda x, p: abs(x - p),
    "exp": lambda x, p: np.exp(-x * p),
    "log": lambda x, p: -np.log(x * p),
    "sqrt": lambda x, p: np.sqrt(x * p),
    "sin": lambda x, p: np.sin(x + p),
    "cos": lambda x, p: np.cos(x * p),
    "tanh": lambda x, p: np.tanh(x / p),
    "minimum": lambda x, p: np.minimum(x, p),
    "maximum": lambda x, p: np.maximum(x, p),
    "less": lambda x, p: x * (x < p) + p * (x >= p),
    "less_equal": lambda x, p: p * (x <= p) + x * (x > p),
    "where": lambda x, p: (cm.where if isinstance(x, cm.Expression) else np.where)(x > p, x * p, x + p),
}


def every_operation():
    """Each compartment decays at a rate that is one operation on its own size and its own parameter."""
    return cm.Model(
        [cm.Compartment(name, initial=0.9) for name in OPERATIONS],
        [
            cm.Death(f"by_{name}", name, rate=0.1 * operation(cm.compartment(name), cm.Parameter(name)))
            for name, operation in OPERATIONS.items()
        ],
    )


def test_every_operation_on_the_state_has_its_value_in_numpy():
    result = every_operation().run(dict.fromkeys(OPERATIONS, 0.75), end=6, solver=cm.Euler(), engine="native")
    for name, operation in OPERATIONS.items():
        before = result[name].values[:-1]
        assert_near(result[name].values[1:], before * (1 - 0.1 * operation(before, 0.75)), 1e-13)


def test_engines_agree_on_every_operation(monkeypatch):
    parameters = dict.fromkeys(OPERATIONS, 0.75)
    with pytest.warns(RuntimeWarning, match="leaves out that the moment of switching moves"):
        check_engines(every_operation, parameters, [STRAIGHT, LOOPED], monkeypatch, end=6, solver=cm.Euler())


def test_long_sums_are_right_in_loops_and_in_straight_lines(monkeypatch):
    rng = np.random.default_rng(1)
    matrix, seeds = rng.uniform(0, 0.1, (19, 19)), rng.uniform(0, 5, 19)
    places = cm.Stratification("place", range(19), mixing=cm.Mixing(matrix))
    expected = 990 / 19 * 0.3 * matrix @ (seeds / (seeds + 990 / 19))
    for most_straight in (STRAIGHT, LOOPED):
        monkeypatch.setattr(layers, "_MOST_STRAIGHT", most_straight)
        model = sir().stratify(places).with_initial({"I": cm.per_stratum(place=dict(enumerate(seeds)))})
        assert_near(-model.run(end=1, solver=cm.Euler())["S"].diff("time")[0], expected, 1e-12)


@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_one_run_is_right_when_neighbouring_strata_are_packed_into_vectors(lanes, monkeypatch):
    monkeypatch.setenv("COMPARTMENTAL_LANES", str(lanes))
    monkeypatch.setattr(layers, "_MOST_STRAIGHT", LOOPED)
    recipe, shares = random_model(lanes, most_stratifications=2), np.arange(1, 12) / 66
    period = {"end": END, "solver": cm.RK4(0.25)}
    whole = recipe.model.run(recipe.parameters, **period)
    parts = recipe.model.stratify(cm.Stratification("part", dict(enumerate(shares)))).run(recipe.parameters, **period)
    for name in whole:
        assert_near(parts[name], whole[name].values[..., None] * shares, 1e-12)


def test_engines_agree_on_the_school_model(shared):
    case = json.loads((shared / "study" / "reference" / "appendix_FRA_main_a.json").read_text())
    model = build_model(load_inputs("FRA", data=shared / "study" / "inputs"), settings_for())
    parameters = {name: np.asarray(case["parameters"][name], dtype=float) for name in model.parameters}
    native, general = (
        model.compile(end="2022-12-31", outputs=OUTPUTS, solver=cm.RK4(), engine=engine) for engine in ("native", "jax")
    )
    expected = jax.jit(value_and_gradient(general))(parameters)
    batch = {name: np.stack([0.9 * value, value, value]) for name, value in parameters.items()}
    assert_agree(rows(jax.jit(jax.vmap(value_and_gradient(native)))(batch), 1), expected)
    for name, series in native.solve(parameters).outputs.items():
        assert_near(series, expected[0][name], 1e-10)


POINT = {"beta": 0.4, "seed": 10.0, "start": 2.3, "weight": 0.2}


def small_simulator(engine):
    beta, seed, start, weight = map(cm.Parameter, POINT)
    crowding = np.tanh(1 + cm.compartment("I") / 100) ** weight
    model = sir(beta * crowding, more=[cm.Importation("seeding", "I", cm.pulse(start, 1.5, 4))])
    model = model.with_initial({"I": seed}).observe(load=cm.compartment("I").weighted(weight * cm.time))
    return model.observe(cases=cm.flow("infection")).compile(end=30, solver=cm.RK4(0.5), engine=engine)


@functools.cache
def eleven_runs_on_jax():
    return jax.jit(jax.vmap(value_and_gradient(small_simulator("jax"))))(nearby(POINT, (11,)))


def rows(tree, chosen):
    return jax.tree.map(lambda array: np.asarray(array)[chosen], tree)


@pytest.mark.parametrize(("lanes", "threads"), [(1, 3), (2, 64), (4, 2), (8, 1)])
def test_every_vector_width_is_right_on_a_batch_that_does_not_fill_it(lanes, threads, monkeypatch):
    monkeypatch.setenv("COMPARTMENTAL_LANES", str(lanes))
    monkeypatch.setenv("COMPARTMENTAL_THREADS", str(threads))
    monkeypatch.setattr(kernel, "_WORK_FOR_A_THREAD", 1)
    batch = nearby(POINT, (11,))
    batch["beta"][1], batch["seed"][6] = 1e300, np.nan
    found = jax.jit(jax.vmap(value_and_gradient(small_simulator("native"))))(batch)
    sound = ~np.isin(np.arange(11), [1, 6])
    assert_agree(rows(found, sound), rows(eleven_runs_on_jax(), sound))
    assert np.isnan(found[0]["I"][~sound]).all()


def test_batches_nest_and_may_lie_inside_or_outside_the_gradient():
    simulator, chosen = small_simulator("native"), np.arange(6).reshape(2, 3)
    batch, expected = rows(nearby(POINT, (11,)), chosen), rows(eleven_runs_on_jax(), chosen)
    nested = jax.vmap(jax.vmap(value_and_gradient(simulator), in_axes=0), in_axes=1, out_axes=1)
    assert_agree(jax.jit(nested)(batch), expected)

    def total(batch):
        outputs = jax.vmap(jax.vmap(simulator.solve))(batch).outputs
        return sum((each * np.cos(np.arange(31))).sum() for each in outputs.values())

    assert_agree(({}, jax.jit(jax.grad(total))(batch)), ({}, expected[1]))


def test_several_threads_may_solve_at_once():
    simulator, batch = small_simulator("native"), nearby(POINT, (11,))
    compiled = jax.jit(simulator.solve)

    def solve(job):
        return (compiled if job % 2 else simulator.solve)(rows(batch, job % 11)).outputs["I"]

    with ThreadPoolExecutor(6) as pool:
        found = np.stack(list(pool.map(solve, range(220))))
    assert_near(found, np.tile(eleven_runs_on_jax()[0]["I"], (20, 1)), 1e-10)


@pytest.mark.parametrize(("name", "value"), [("COMPARTMENTAL_LANES", "3"), ("COMPARTMENTAL_THREADS", "0")])
def test_a_wrong_setting_is_named(name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    with pytest.raises(cm.InputError, match=f"{name} must be .*, not '{value}'"):
        decay(cm.Parameter("rate")).run_many({"rate": [0.1, 0.2]}, end=2, solver=cm.RK4())


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program that XLA or LLVM compiles."""
    seen, compile_natively = [], machine.Compiled.__init__

    def listen(event, seconds, **details):
        seen.extend(["XLA"] * event.endswith("backend_compile_duration"))

    def counted(*arguments):
        seen.append("LLVM")
        compile_natively(*arguments)

    monkeypatch.setattr(machine, "_COMPILED", {})
    monkeypatch.setattr(machine.Compiled, "__init__", counted)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.clear_event_listeners()


def test_new_parameter_values_compile_nothing(compilations, monkeypatch):
    rate, start = cm.Parameter("rate"), cm.Parameter("start")
    model = decay(rate * cm.pulse(start, 2) * cm.apply(jnp.cos, rate * cm.time / 100))

    def run_every_way(rate, start, draws):
        parameters = {"rate": rate, "start": start}
        model.run(parameters, end=5)
        model.run(parameters, end=5, solver=cm.RK4(), engine="jax")
        model.run_many({"rate": np.full(draws, rate), "start": start}, end=5, solver=cm.RK4())

    run_every_way(0.1, 1.5, draws=3)
    assert set(compilations) == {"XLA", "LLVM"}
    compilations.clear()
    run_every_way(np.float32(0.125), 1, draws=7)
    assert compilations == []


def test_a_function_of_the_state_runs_on_jax_and_says_why():
    def saturating(infectious):
        return 0.3 / (1 + infectious / 100)

    model = sir(cm.apply(saturating, cm.compartment("I")))
    general, native = (each.run(end=20, solver=cm.RK4()) for each in (model, sir(saturating(cm.compartment("I")))))
    assert (general.engine, native.engine) == ("jax", "native")
    assert "'saturating' depends on the state" in general.engine_reason
    assert_near(stacked(general), stacked(native), 1e-12)
    with pytest.raises(cm.ModelError, match=r"native engine cannot run this.*saturating"):
        model.run(end=20, solver=cm.RK4(), engine="native")
