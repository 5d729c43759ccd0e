"""The same models on both sides, on one core."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import compartmental as cm
from benchmarks import _cases as cases
from benchmarks._measure import Row, agreement, in_turns, row_of, timer
from benchmarks._peer import PROJECT, Peer

BATCH = 64


def _compare(peer: Peer, work: dict[str, tuple[Callable[[], object], int]]) -> list[Row]:
    """Each piece of work comes with the number of runs in it."""
    ours = [timer(lambda call=call: jax.block_until_ready(call())) for call, _ in work.values()]
    theirs, *seconds = in_turns(lambda repeats: peer.ask("time", repeats=repeats), *ours)
    return [row_of(name, each, theirs, runs) for (name, (_, runs)), each in zip(work.items(), seconds, strict=True)]


def _check(name: str, ours: Any, theirs: list[float], tolerance: float) -> str:
    return agreement(name, [ours], [theirs], tolerance)


def france(data: str) -> tuple[list[Row], list[str]]:
    case = cases.France(data)
    native, on_jax = (case.simulator(engine) for engine in ("native", "jax"))
    values, batch, problem = jax.device_put(case.values), case.batch(BATCH), case.problem()
    one, one_on_jax = jax.jit(native.solve), jax.jit(on_jax.solve)
    many, gradients = (jax.jit(jax.vmap(f)) for f in (problem.log_posterior, jax.value_and_grad(problem.log_posterior)))
    if not np.isfinite(many(batch)).all():
        raise SystemExit("Some of the batch's log posteriors are not finite.")
    deaths = one(values).outputs["deaths"]
    with Peer() as peer:
        # summer2's rk4 reads a rate that jumps at the end of a step from the far side, so it is the less accurate.
        agreed = [_check("France, rk4", deaths, peer.ask("build", **case.for_peer("rk4"))["answer"], 2e-2)]
        rows = _compare(
            peer,
            {
                "France, whole log posterior, per run in a batch": (lambda: many(batch), BATCH),
                "France, one run alone": (lambda: one(values), 1),
                "France, one run alone, with labels": (lambda: native.run(case.values), 1),
                "France, log posterior and gradient, per run in a batch": (lambda: gradients(batch), BATCH),
                "France on the JAX engine": (lambda: one_on_jax(values), 1),
            },
        )
        answer = peer.ask("build", **case.for_peer("solve_ivp"))["answer"]
        agreed.append(_check("France, default solver", deaths, answer, 1e-2))
        rows += _compare(peer, {"France, one run, against summer2's default solver": (lambda: one(values), 1)})
    return rows, agreed


def sir(name: str, sizes: dict[str, int]) -> tuple[list[Row], list[str]]:
    data = cases.sir_data(**sizes)
    simulator = cases.sir(data).compile(end=data["days"], solver=cm.RK4(), outputs="answer")
    solve, values = jax.jit(simulator.solve), jax.device_put(cases.SIR_PARAMETERS)
    with Peer() as peer:
        answer = peer.ask("build", model="sir", data=data, parameters=cases.SIR_PARAMETERS, solver="rk4")["answer"]
        agreed = [_check(name, solve(values).outputs["answer"], answer, 1e-10)]
        work = {f"{name}, one run": (lambda: solve(values), 1)}
        if not sizes:
            idle = jax.jit(lambda p: (p["beta"] * np.ones(data["days"] + 1), p["gamma"] > 0))
            work["A JAX function that only returns as much"] = (lambda: idle(values), 1)
        return _compare(peer, work), agreed


def script() -> tuple[list[Row], list[str]]:
    """One script under `jit`, with every compartment saved 2,501 times, and each side's default solver."""
    request = {"model": "script", "data": {}, "parameters": cases.SIR_PARAMETERS, "solver": "solve_ivp", "full": True}
    with Peer(files=PROJECT) as ours, Peer() as theirs:
        answer, expected = (side.ask("build", **request)["answer"] for side in (ours, theirs))
        seconds = in_turns(*(lambda count, side=side: side.ask("time", repeats=count) for side in (ours, theirs)))
    # summer2's own tolerance is 1.4e-4.
    return [row_of("A summer2 script with 2,501 output times", *seconds)], [_check("script", answer, expected, 1e-3)]


def first_result(data: str) -> tuple[float, float]:
    """Seconds from built inputs to the first run: ours, and summer2's."""
    case = cases.France(data)
    started = time.perf_counter()
    case.simulator("native").run(case.values)
    ran = time.perf_counter() - started
    with Peer() as peer:
        return ran, peer.ask("build", **case.for_peer("rk4"))["seconds"]
