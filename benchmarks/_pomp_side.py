"""pypomp's and rebop's side of benchmarks.stochastic. It runs in their environment, and answers requests."""

import json
import sys
import time
from importlib import metadata, resources

import jax
import numpy as np
import pandas as pd
import pypomp
import rebop
from pypomp.models.measles.uk_measles import UKMeasles

ESTIMATES = pd.read_csv(resources.files("pypomp") / "data" / "uk_measles" / "AK_mles.csv", index_col="town")
MODELS = {}


def versions() -> str:
    return ", ".join(f"{name} {metadata.version(name)}" for name in ("pypomp", "jax", "rebop"))


def declare(town: str, clean: bool):
    theta = ESTIMATES.loc[town].drop(["loglik", "loglik.sd", "delay"]).to_dict()
    return UKMeasles.pomp(town, pypomp.PompParameters(theta), model="001", clean=clean)


def data(town: str, clean: bool = True) -> dict:
    model = MODELS[town] = declare(town, clean)
    covariates = model.covars.reset_index()[["time", "pop", "birthrate"]].to_dict("list")
    return {
        "reports": model.ys.reset_index().to_dict("list"),
        "covariates": covariates,
        "paper": ESTIMATES.loc[town].to_dict(),
    }


def filter_once(town: str, particles: int, seed: int, declared: bool = True) -> tuple[float, float]:
    """Seconds, and the log likelihood."""
    UKMeasles.units()  # reads its files, which is no part of declaring
    began = time.perf_counter()
    model = MODELS[town] if declared else declare(town, clean=True)
    model.pfilter(J=particles, key=jax.random.key(seed))
    found = float(np.asarray(model.results_history[-1].logLiks).ravel()[0])
    return time.perf_counter() - began, found


def outbreaks(people: int, ill: int, beta: float, gamma: float, days: int, count: int) -> tuple[float, float]:
    """Seconds, and the mean number who recovered."""
    model = rebop.Gillespie()
    model.add_reaction(beta / people, ["S", "I"], ["I", "I"])
    model.add_reaction(gamma, ["I"], ["R"])
    began = time.perf_counter()
    runs = [model.run({"S": people - ill, "I": ill}, tmax=days, nb_steps=days, rng=seed) for seed in range(count)]
    return time.perf_counter() - began, float(np.mean([run["R"][-1] for run in runs]))


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        request, arguments = json.loads(line)
        print(json.dumps(globals()[request](**arguments)), file=answers, flush=True)
