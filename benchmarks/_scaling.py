"""How our own time and memory grow."""

import statistics
import time

import jax
import numpy as np

import compartmental as cm
from benchmarks import _cases as cases
from benchmarks._measure import in_turns, peak_megabytes, timer
from covid_school._model import OUTPUTS


def _places(count: int) -> cm.Model:
    """SIR by 16 ages in a ring of places, with travel between neighbours: 48 compartments a place."""
    routes = {(place, (place + step) % count): 0.01 for place in range(count) for step in (1, -1)}
    places = cm.Stratification("place", range(count), mixing=cm.Mixing.local(), flows=[cm.Travel("travel", routes)])
    return cases.sir(cases.sir_data(ages=16)).stratify(places)


def _batch(size: int) -> dict[str, np.ndarray]:
    return {name: value * np.linspace(0.9, 1.1, size) for name, value in cases.SIR_PARAMETERS.items()}


def job(places: int, days: int, batch: int) -> tuple[float, float]:
    """The seconds of a warm batch, and the megabytes by which building and running it raise the process's peak."""
    jax.jit(lambda x: x + 1)(1.0)
    before = peak_megabytes()
    solve = jax.jit(jax.vmap(_places(places).compile(end=days, solver=cm.RK4(), outputs="answer").solve))
    values = _batch(batch)
    if solve(values).status.any():
        raise SystemExit("A run failed.")
    (seconds,) = in_turns(timer(lambda: jax.block_until_ready(solve(values))))
    return statistics.median(seconds), peak_megabytes() - before


def per_compartment(places: int, batch: int) -> tuple[float, float]:
    """Nanoseconds for one compartment's day in one run, and the megabytes of the four states that RK4 passes over."""
    days, size = max(20, 20_000 // places), 48 * places
    return job(places, days, batch)[0] * 1e9 / (size * days * batch), 4 * size * batch * 8 / 2**20


def large_model() -> tuple[int, float, float]:
    """Compartments, seconds to build and run for a year, and the process's peak megabytes."""
    started = time.perf_counter()
    model = _places(2084)
    model.run(cases.SIR_PARAMETERS, end=365, solver=cm.RK4(), outputs="answer")
    return model.size, time.perf_counter() - started, peak_megabytes()


def long_gradient() -> tuple[float, float]:
    """The megabytes that a gradient over a century of days adds to the peak, and those of all its stages."""
    model, steps = _places(80), 36_500
    simulator = model.compile(end=steps, every=10, solver=cm.RK4(), outputs="answer")

    def total(values: dict[str, float]) -> jax.Array:
        return simulator.solve(values).outputs["answer"].sum()

    jax.jit(total)(cases.SIR_PARAMETERS).block_until_ready()
    before = peak_megabytes()
    if not np.isfinite(jax.jit(jax.grad(total))(cases.SIR_PARAMETERS)["beta"]):
        raise SystemExit("The gradient is not finite.")
    return peak_megabytes() - before, model.size * steps * 4 * 8 / 2**20


def both_scenarios(data: str) -> float:
    """The process's peak megabytes after 1,000 draws of France under both scenarios, with every daily output."""
    case, kept = cases.France(data), []
    draws = case.batch(1000)
    for scenario in ("historical", "schools_open"):
        model = case.model(scenario)
        values = {name: draws[name] for name in model.parameters}
        kept.append(model.run_many(values, end=case.settings.end, solver=cm.RK4(), outputs=OUTPUTS))
    return peak_megabytes()


def batch_seconds(data: str) -> float:
    case = cases.France(data)
    many, batch = jax.jit(jax.vmap(case.problem().log_posterior)), case.batch(256)
    (seconds,) = in_turns(timer(lambda: many(batch).block_until_ready()))
    return statistics.median(seconds)
