"""Three published fits. The exact draws are posteriordb's, or come from importance sampling with SciPy's solver.

The boarding school follows Grinsztajn, Semenova, Margossian and Riou (doi:10.1002/sim.9164), with the counts of
BMJ 1978;1:578. The other two read posteriordb's files (Magnusson, Järnefelt and the Stan developers).
"""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import special, stats
from scipy.integrate import solve_ivp

import compartmental as cm
from benchmarks._known_posteriors import Known

IN_BED = pd.Series([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], index=range(1, 15))


def _read(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def _log_normal(median: Any, sd: Any) -> dist.Distribution:
    return dist.LogNormal(jnp.log(median), sd)


def _solved(slopes: Callable, initial: list[float], count: int, times: np.ndarray) -> np.ndarray:
    """Many runs as one system: by compartment, run and time."""

    def flat(time: float, state: np.ndarray) -> np.ndarray:
        return np.concatenate(slopes(*state.reshape(len(initial), count)))

    solution = solve_ivp(flat, (0, times[-1]), np.repeat(initial, count), "DOP853", times, rtol=1e-10, atol=1e-10)
    return solution.y.reshape(len(initial), count, -1)


def _by_importance(log_posterior: Callable, guess: dict[str, float], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A Student's t over the logarithms is fitted again in each round. Fewer draws are kept than the last is worth."""
    centre, shape = np.log(list(guess.values())), 0.02 * np.eye(len(guess))
    for count in (20_000, 20_000, 20_000, 300_000):
        proposal = stats.multivariate_t(centre, shape, 6)
        points = proposal.rvs(count, rng)
        points = points[np.abs(points - centre).max(axis=1) < 8]
        logs = np.concatenate([log_posterior(*np.exp(part.T)) for part in np.array_split(points, count // 2000)])
        weights = special.softmax(np.nan_to_num(logs, nan=-np.inf) + points.sum(axis=1) - proposal.logpdf(points))
        centre, shape = weights @ points, np.cov(points.T, aweights=weights, ddof=0) + 1e-5 * np.eye(len(guess))
    kept = rng.choice(points, int(0.3 / (weights @ weights)), p=weights)
    return dict(zip(guess, np.exp(kept.T), strict=True))


def boarding_school_problem() -> cm.Problem:
    model = cm.Model(
        [cm.Compartment("S", initial=762), cm.Compartment("I", initial=1, infectiousness=1), cm.Compartment("R")],
        [
            cm.Infection("infection", "S", "I", cm.Parameter("beta")),
            cm.Transition("recovery", "I", "R", cm.Parameter("gamma")),
        ],
    )
    priors = {
        "beta": dist.TruncatedNormal(2, 1, low=0),
        "gamma": dist.TruncatedNormal(0.4, 0.5, low=0),
        "excess": dist.Exponential(5),
    }
    target = cm.NegativeBinomial("I", IN_BED, dispersion=1 / cm.Parameter("excess"))
    return cm.Problem(model, priors=priors, targets=[target])


def boarding_school(folder: Path, rng: np.random.Generator) -> Known:
    def log_posterior(beta: np.ndarray, gamma: np.ndarray, excess: np.ndarray) -> np.ndarray:
        def slopes(s: np.ndarray, i: np.ndarray) -> list[np.ndarray]:
            return [-beta * s * i / 763, beta * s * i / 763 - gamma * i]

        sick = _solved(slopes, [762.0, 1.0], len(beta), IN_BED.index.to_numpy(float))[1]
        counts = stats.nbinom.logpmf(IN_BED.to_numpy(), 1 / excess[:, None], 1 / (1 + excess[:, None] * sick))
        return counts.sum(axis=1) + stats.norm.logpdf(beta, 2, 1) + stats.norm.logpdf(gamma, 0.4, 0.5) - 5 * excess

    exact = _by_importance(log_posterior, {"beta": 1.7, "gamma": 0.5, "excess": 0.1}, rng)
    return Known(boarding_school_problem(), exact)


def hares_and_lynx(folder: Path, rng: np.random.Generator) -> Known:
    data, chains = (
        _read(folder / "hudson_lynx_hare.json.zip"),
        _read(folder / "hudson_lynx_hare-lotka_volterra.json.zip"),
    )
    pelts = pd.DataFrame([data["y_init"], *data["y"]], columns=["hares", "lynx"]).rename_axis("time")
    alpha, beta, gamma, delta = map(cm.Parameter, ("alpha", "beta", "gamma", "delta"))
    hares, lynx = cm.compartment("hares"), cm.compartment("lynx")
    model = cm.Model(
        [cm.Compartment(name, initial=cm.Parameter(f"first_{name}"), population=f"all_{name}") for name in pelts],
        [
            cm.Birth("hare_births", "hares", alpha),
            cm.Death("hunted", "hares", rate=beta * lynx),
            cm.Birth("lynx_births", "lynx", delta * hares),
            cm.Death("lynx_deaths", "lynx", rate=gamma),
        ],
        time_unit="year",
    )
    fast, slow = dist.TruncatedNormal(1, 0.5, low=0), dist.TruncatedNormal(0.05, 0.05, low=0)
    priors = {"alpha": fast, "beta": slow, "gamma": fast, "delta": slow}
    priors |= {f"first_{name}": dist.LogNormal(np.log(10), 1) for name in pelts}
    priors |= {f"sd_{name}": dist.LogNormal(-1, 1) for name in pelts}
    targets = [cm.Target(name, pelts[name], distribution=_log_normal, sd=f"sd_{name}") for name in pelts]
    theirs = ["theta[1]", "theta[2]", "theta[3]", "theta[4]", "z_init[1]", "z_init[2]", "sigma[1]", "sigma[2]"]
    exact = {ours: np.concatenate([chain[name] for chain in chains]) for ours, name in zip(priors, theirs, strict=True)}
    return Known(cm.Problem(model, priors=priors, targets=targets, solver=cm.RK4(0.05)), exact)


def reservoir(folder: Path, rng: np.random.Generator) -> Known:
    data = _read(folder / "sir.json.zip")
    cases, bacteria = pd.Series(data["stoi_hat"], data["t"]), pd.Series(data["B_hat"], data["t"])
    water = cm.compartment("B")
    model = cm.Model(
        [
            cm.Compartment("S", initial=10_000),
            cm.Compartment("I"),
            cm.Compartment("B", initial=10_000, population="water"),
        ],
        [
            cm.Transition("infection", "S", "I", cm.Parameter("beta") * water / (water + 1e6)),
            cm.Death("recovery", "I", rate=cm.Parameter("gamma")),
            cm.Importation("shedding", "B", cm.Parameter("xi") * cm.compartment("I")),
            cm.Death("decay", "B", rate=cm.Parameter("delta")),
        ],
    ).observe(cases=cm.flow("infection"))
    scales = {"beta": 2.5, "gamma": 1.0, "xi": 25.0, "delta": 1.0}

    def log_posterior(beta: np.ndarray, gamma: np.ndarray, xi: np.ndarray, delta: np.ndarray) -> np.ndarray:
        def slopes(s: np.ndarray, i: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
            infections = beta * s * b / (b + 1e6)
            return [-infections, infections - gamma * i, xi * i - delta * b]

        well, _, shed = _solved(slopes, [1e4, 0.0, 1e4], len(beta), cases.index.to_numpy(float))
        counts = stats.poisson.logpmf(cases.to_numpy(), -np.diff(well, prepend=1e4))
        samples = stats.norm.logpdf(np.log(bacteria.to_numpy()), np.log(shed), 0.15)
        priors = stats.cauchy.logpdf(np.column_stack([beta, gamma, xi, delta]), 0, list(scales.values()))
        return np.hstack([counts, samples, priors]).sum(axis=1)

    problem = cm.Problem(
        model,
        priors={name: dist.HalfCauchy(scale) for name, scale in scales.items()},
        targets=[cm.Poisson("cases", cases), cm.Target("B", bacteria, distribution=_log_normal, sd=0.15)],
        every=7,
        solver=cm.RK4(0.25),
    )
    return Known(problem, _by_importance(log_posterior, {"beta": 1.0, "gamma": 0.2, "xi": 10.5, "delta": 0.36}, rng))


PUBLISHED = {"boarding school": boarding_school, "hares and lynx": hares_and_lynx, "SIR with a reservoir": reservoir}
