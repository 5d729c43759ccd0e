"""Whole people, beside NumPy, rebop and pypomp: `python -m benchmarks.stochastic`.

It installs pypomp and rebop in an environment of their own, or uses the interpreter in $POMP_PYTHON. The measles data
and the estimates of He, Ionides and King (2010) come from pypomp. Linux only.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy.special import logsumexp

import compartmental as cm
from benchmarks._peer import Peer, python_with
from compartmental import filters

TOWNS = ("London", "Halesworth", "Hastings", "Consett")
PARTICLES, ROUNDS, REPEATS = 2000, 5, 10
_SHARES = ("S_0", "E_0", "I_0")


class Town(NamedTuple):
    reports: pd.Series
    population: pd.Series
    births: pd.Series
    estimates: dict[str, float]
    published: float

    @classmethod
    def named(cls, name: str, peer: Peer, clean: bool = True) -> "Town":
        given = peer.ask("data", town=name, clean=clean)
        reports, covariates, paper = given["reports"], given["covariates"], given["paper"]
        # Its times are years of 365.25 days from 1950, and a report's is the end of its week.
        ends, dates = (
            pd.Timestamp("1950") + pd.to_timedelta((np.array(each["time"]) - 1950) * 365.25, "D").round("D")
            for each in (reports, covariates)
        )
        weeks = (ends - pd.Timedelta(days=1)).to_period("W-THU")
        rest = {name: value for name, value in paper.items() if name not in ("loglik", "loglik.sd", "delay", "R_0")}
        everybody = sum(paper[name] for name in (*_SHARES, "R_0"))
        estimates = rest | {name: paper[name] / everybody for name in _SHARES}
        series = (pd.Series(covariates[name], dates) for name in ("pop", "birthrate"))
        return cls(pd.Series(reports["cases"], weeks), *series, estimates, paper["loglik"])

    def filter(self, **options: Any) -> filters.ParticleFilter:
        model, solver, target = cm.library.measles(self.reports, self.population, self.births)
        return filters.ParticleFilter(filters.NoisyModel(model, solver=solver, every=7), [target], **options)


def timed(work: Callable[[], Any]) -> tuple[float, float]:
    began = time.perf_counter()
    found = float(work())
    return time.perf_counter() - began, found


def row(
    work: str, against: str, target: float, ours: Callable[[int], Any], theirs: Callable[[int], Any], warm: bool = True
) -> None:
    """Each side takes a seed, and gives its seconds and an answer."""
    rounds = np.array([[ours(seed), theirs(seed)] for seed in range(ROUNDS + warm if warm else 3)])[int(warm) :]
    (mine, others), ratio = np.median(rounds, axis=0), np.median(rounds[:, 1, 0] / rounds[:, 0, 0])
    times, answers = f"{mine[0] * 1e3:,.0f} | {others[0] * 1e3:,.0f}", f"{mine[1]:,.1f} and {others[1]:,.1f}"
    print(f"| {work} | {against} | {times} | {ratio:.1f} | {target:g} | {answers} |", flush=True)


def _numpy_leaps(seed: int) -> float:
    random, well, ill = np.random.default_rng(seed), np.full(1000, 999_900), np.full(1000, 100)
    for _ in range(1200):
        infected, recovered = random.binomial(well, 0.04 * ill / 1e6), random.binomial(ill, 0.02)
        well, ill = well - infected, ill + infected - recovered
    return (1e6 - well - ill).mean()


def _from_nothing(town: Town, seed: int) -> tuple[float, float]:
    return timed(lambda: town.filter(particles=PARTICLES).log_likelihood(town.estimates, seed=seed))


def speed(peer: Peer) -> None:
    print("| Work | Against | Ours, ms | Theirs, ms | Ratio | Target | Answers |\n" + "|---" * 7 + "|")

    def recovered(model: cm.Model, **options: Any) -> Callable[[int], tuple[float, float]]:
        return lambda seed: timed(lambda: cm.run_stochastic(model, seed=seed, **options)["R"][:, -1].mean())

    leaps = recovered(cm.library.sir(initial_infected=100), end=120, solver=cm.TauLeap(0.1), draws=1000)
    row("1,000 SIR runs of 1,200 leaps", "NumPy", 3, leaps, lambda seed: timed(lambda: _numpy_leaps(seed)))
    outbreak = {"people": 10_000, "ill": 10, "beta": 0.4, "gamma": 0.2, "days": 200, "count": 100}
    exact = recovered(cm.library.sir(population=10_000), end=200, draws=100)
    row("100 exact outbreaks among 10,000 people", "rebop", 1.5, exact, lambda seed: peer.ask("outbreaks", **outbreak))
    for name, target in (("London", 3), ("Halesworth", 5)):
        town = Town.named(name, peer)
        method = town.filter(particles=PARTICLES)
        row(
            f"One particle filter of {name}, warm",
            "pypomp",
            target,
            lambda seed, method=method, town=town: timed(lambda: method.log_likelihood(town.estimates, seed=seed)),
            lambda seed, name=name: peer.ask("filter_once", town=name, particles=PARTICLES, seed=seed),
        )
    london = Town.named("London", peer)

    def ours(seed: int) -> tuple[float, float]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(_from_nothing, (london, seed))

    def theirs(seed: int) -> tuple[float, float]:
        with _peer() as new:
            return new.ask("filter_once", town="London", particles=PARTICLES, seed=seed, declared=False)

    row("From the declaration to London's first likelihood", "pypomp", 5, ours, theirs, warm=False)


def growth(peer: Peer) -> None:
    print("| Compartments | One mixed population, ns for a move | Patches in a ring |\n|---|---|---|")
    for count in (100, 300, 1000):
        ring, costs = 0.8 * np.eye(count) + 0.1 * sum(np.roll(np.eye(count), way, 0) for way in (-1, 1)), []
        for mixing in (None, cm.Mixing(ring)):
            places = cm.Stratification("place", dict.fromkeys(map(str, range(count)), 1 / count), mixing=mixing)
            model = cm.library.sir(population=2e5, initial_infected=2e4).stratify(places)

            def moves(model: cm.Model = model) -> float:
                return 2 * cm.run_stochastic(model, end=60, every=30, draws=8, outputs="incidence")["incidence"].sum()

            costs.append(min(np.divide(*timed(moves)) for _ in range(3)))
        print(f"| {3 * count:,} | {costs[0] * 1e9:.0f} | {costs[1] * 1e9:.0f} |", flush=True)


def _pooled(logs: list[float]) -> tuple[float, float]:
    """The log of the mean likelihood, and its standard error by the jackknife."""
    without_each = logsumexp(logs, b=1 - np.eye(len(logs)), axis=1)
    return logsumexp(logs) - np.log(len(logs)), np.sqrt(len(logs) - 1) * without_each.std()


def agreement(peer: Peer) -> None:
    print("| Town | Ours | pypomp | Gap, in joint errors | Paper |\n" + "|---" * 5 + "|")
    for name, clean in (*((name, True) for name in TOWNS), ("London", False)):
        town, seeds = Town.named(name, peer, clean), range(REPEATS)
        method = town.filter(particles=5000)
        ours = _pooled([float(method.log_likelihood(town.estimates, seed=seed)) for seed in seeds])
        theirs = _pooled([peer.ask("filter_once", town=name, particles=5000, seed=seed)[1] for seed in seeds])
        both = " | ".join(f"{value:.1f} ({error:.1f})" for value, error in (ours, theirs))
        gap = abs(ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1])
        print(f"| {name}{'' if clean else ', with its false 0'} | {both} | {gap:.1f} | {town.published} |", flush=True)


def iterated(peer: Peer) -> None:
    town = Town.named("Halesworth", peer)
    ranges = {"R0": (10, 70), "sigma": (20, 150), "gamma": (20, 300), "alpha": (0.85, 1.05), "iota": (1e-3, 0.5)}
    ranges |= {"sigmaSE": (0.02, 0.2), "psi": (0.1, 1.5), "S_0": (0.01, 0.1), "E_0": (1e-6, 1e-3), "I_0": (1e-6, 1e-3)}
    priors = {name: dist.LogUniform(*ends) for name, ends in ranges.items()}
    priors |= dict.fromkeys(("rho", "amplitude", "cohort"), dist.Uniform(0, 1))
    began = time.perf_counter()
    best = cm.maximise(town.filter(), priors=priors | {"mu": town.estimates["mu"]})
    print(best, f"That took {time.perf_counter() - began:.0f} s. The paper has {town.published}.", sep="\n")


PARTS = {part.__name__: part for part in (speed, growth, agreement, iterated)}


def _peer() -> Peer:
    return Peer("_pomp_side.py", python=python_with("pomp", "pypomp", "rebop"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().only
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", cm.FitWarning)
    with _peer() as peer:
        print(peer.ask("versions"))
        for name in chosen:
            print()
            PARTS[name](peer)


if __name__ == "__main__":
    main()
