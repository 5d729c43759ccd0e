"""Beside what a user would write in a few lines with another library, on one core."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import compartmental as cm
from benchmarks import _cases as cases
from benchmarks._measure import Row, agreement, error_of, in_turns, row_of, timer

Measured = tuple[list[Row], list[str]]

_ESS = 400
_DRAWS_AT_ONCE = 250  # for each of NUTS's chains, between two checks


def _in_turns(work: str, *calls: Any) -> list[Row]:
    return [row_of(work, *in_turns(*(timer(lambda call=call: jax.block_until_ready(call())) for call in calls)))]


def simulator() -> Measured:
    """Both save every compartment daily."""
    import diffrax

    data, values = cases.sir_data(ages=16), jax.device_put(cases.SIR_PARAMETERS)
    ours = jax.jit(cases.sir(data).compile(end=data["days"], outputs=["S", "I", "R"]).solve)

    def change(t: float, state: jax.Array, p: dict[str, float]) -> jax.Array:
        susceptible, infectious, _ = state
        infections = p["beta"] * susceptible * (data["mixing"]["age"] @ (infectious / state.sum(axis=0)))
        return jnp.stack([-infections, infections - p["gamma"] * infectious, p["gamma"] * infectious])

    @jax.jit
    def theirs(p: dict[str, float]) -> jax.Array:
        start = np.outer([999_000, 1000, 0], np.ones(16) / 16)
        options = {
            "saveat": diffrax.SaveAt(ts=np.arange(data["days"] + 1.0)),
            "stepsize_controller": diffrax.PIDController(rtol=1e-8, atol=1e-8),
        }
        return diffrax.diffeqsolve(
            diffrax.ODETerm(change), diffrax.Tsit5(), 0, data["days"], None, start, p, **options
        ).ys

    agreed = agreement("diffrax", [ours(values).outputs[name] for name in "SIR"], theirs(values).swapaxes(0, 1), 1e-6)
    work = "The default simulator, SIR by 16 ages for a year, against diffrax"
    return _in_turns(work, lambda: ours(values), lambda: theirs(values)), [agreed]


def century() -> Measured:
    """Both save daily. LSODA gets the loosest tolerance at which it is as accurate."""
    from scipy.integrate import solve_ivp

    beta, gamma, turnover, start, days = 1.2, 0.1, 1 / (70 * 365), [90_000, 100, 909_900], 36_500
    model = cm.Model(
        [
            cm.Compartment(name, initial=count, infectiousness=name == "I")
            for name, count in zip("SIR", start, strict=True)
        ],
        [
            cm.Infection("infection", "S", "I", cm.Parameter("beta")),
            cm.Transition("recovery", "I", "R", gamma),
            cm.Birth("birth", "S", turnover),
            cm.Death("death", ["S", "I", "R"], turnover),
        ],
    )

    def change(t: float, state: np.ndarray) -> list[float]:
        s, i, r = state
        infections = beta * s * i / (s + i + r)
        return [turnover * (i + r) - infections, infections - (gamma + turnover) * i, gamma * i - turnover * r]

    def by_scipy(method: str, rtol: float) -> np.ndarray:
        return solve_ivp(change, (0, days), start, method, np.arange(days + 1.0), rtol=rtol, atol=1e-30).y

    def ours() -> cm.Result:
        return model.run({"beta": beta}, end=days)

    exact, answer = by_scipy("DOP853", 1e-13), [ours()[name].values for name in "SIR"]
    tolerances = np.geomspace(1e-6, 1e-13, 15)
    rtol = next(each for each in tolerances if error_of(by_scipy("LSODA", each), exact) <= error_of(answer, exact))
    agreed = agreement(f"the century, beside LSODA at {rtol:.0e}", answer, exact, 1e-6)
    return _in_turns(
        "A default `run`, endemic SIR for a century, against LSODA", ours, lambda: by_scipy("LSODA", rtol)
    ), [agreed]


def _many(call: str) -> Any:
    model, draws = cases.sir(cases.sir_data()), {"beta": np.linspace(0.2, 0.4, 20), "gamma": np.full(20, 0.1)}
    return (lambda: cm.rt(model, draws, end=365)) if call == "rt" else (lambda: model.run_many(draws, end=365))


def first_call(call: str) -> float:
    """Seconds, once the libraries are loaded and another model has run."""
    cm.rt(cases.sir(cases.sir_data(ages=2)), cases.SIR_PARAMETERS, end=3)
    started = time.perf_counter()
    _many(call)()
    return time.perf_counter() - started


def reproduction() -> Measured:
    rt, run_many = _many("rt"), _many("run_many")
    exact = np.linspace(2, 4, 20)[:, None] * run_many()["S"].values / 1e6
    work = "`rt` for 20 draws, warm, against our `run_many`"
    return _in_turns(work, rt, run_many), [agreement("rt", [rt().values], [exact], 1e-6)]


def school_by_us(seed: int) -> tuple[float, list[float]]:
    """Seconds from nothing but imports to a converged fit, and the posterior means."""
    import arviz  # noqa: F401 (both sides use it)

    from benchmarks._published_posteriors import boarding_school_problem

    started = time.perf_counter()
    fit = cm.calibrate(boarding_school_problem(), seed=seed, progress=False)
    if not fit.converged:
        raise SystemExit("The boarding school did not converge.")
    return time.perf_counter() - started, [float(fit.posterior[name].mean()) for name in ("beta", "gamma")]


def school_by_nuts(seed: int) -> tuple[float, list[float]]:
    """Four chains with numpyro's usual warm-up, drawn until each parameter has an ESS of 400."""
    import arviz
    import numpyro
    from numpyro import distributions as dist

    from benchmarks._published_posteriors import IN_BED

    def model() -> None:
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
        excess = numpyro.sample("excess", dist.Exponential(5))

        def slope(y: jax.Array) -> jax.Array:
            return jnp.array([-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]])

        def step(y: jax.Array, _: None, h: float = 0.125) -> tuple[jax.Array, jax.Array]:
            a = slope(y)
            b = slope(y + h / 2 * a)
            c = slope(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c))
            return y, y[1]

        sick = jax.lax.scan(step, jnp.array([762.0, 1.0]), length=14 * 8)[1][7::8]
        numpyro.sample("in_bed", dist.NegativeBinomial2(sick, 1 / excess), obs=IN_BED.to_numpy())

    started, key, parts = time.perf_counter(), jax.random.key(seed), []
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    chains = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=1000, num_samples=_DRAWS_AT_ONCE, **options)
    while True:
        chains.run(key)
        parts.append(chains.get_samples(group_by_chain=True))
        draws = jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)
        if min(arviz.ess(each) for each in draws.values()) >= _ESS:
            return time.perf_counter() - started, [float(draws[name].mean()) for name in ("beta", "gamma")]
        chains.post_warmup_state, key = chains.last_state, chains.last_state.rng_key
