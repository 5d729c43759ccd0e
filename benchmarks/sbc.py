"""Simulation-based calibration (Talts and others 2018) of the default sampler.

    python benchmarks/sbc.py --replicates 200

Each replicate draws parameters from the priors, simulates data and calibrates. If the draws follow the posterior, the
true value's rank among them is uniform. The exit status is 1 if a chi-square test rejects that.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

import compartmental as cm
from compartmental._observation.densities import negative_binomial

RANKS, BINS = 40, 10
LEVEL = 0.01  # over all parameters together


class Study(NamedTuple):
    """`simulate` overwrites the data that the problem reads, so that all replicates share what is compiled."""

    problem: cm.Problem
    simulate: Callable[[dict[str, np.ndarray], np.random.Generator], None]


def current(data: np.ndarray) -> jax.Array:
    return jax.pure_callback(data.copy, jax.ShapeDtypeStruct(data.shape, data.dtype))


def seir() -> Study:
    """Sixteen weeks of reported cases."""
    model = cm.Model(
        compartments=[
            cm.Compartment("S", initial=99_980),
            cm.Compartment("E"),
            cm.Compartment("I", initial=20, infectiousness=1),
            cm.Compartment("R"),
        ],
        flows=[
            cm.Infection("infection", "S", "E", rate=cm.Parameter("beta")),
            cm.Transition("onset", "E", "I", mean_days=cm.Parameter("latent_days")),
            cm.Transition("recovery", "I", "R", mean_days=cm.Parameter("infectious_days")),
        ],
    ).observe(cases=cm.Parameter("reported") * cm.flow("onset"))
    priors = {
        "beta": dist.Uniform(0.3, 0.8),
        "latent_days": dist.LogNormal(np.log(3), 0.2),
        "infectious_days": dist.Uniform(4, 8),
        "reported": dist.Uniform(0.1, 0.5),
        "dispersion": dist.LogNormal(np.log(15), 0.5),
    }
    simulator, cases = model.compile(end=7 * 16, every=7, solver=cm.RK4(0.5), outputs="cases"), np.zeros(16)

    def expected(values: dict) -> jax.Array:
        return simulator.solve({name: values[name] for name in simulator.parameters}).outputs["cases"][1:]

    def log_likelihood(values: dict) -> jax.Array:
        # JAX's own formula loses every digit at a huge dispersion, and so has a false peak there.
        return negative_binomial(current(cases), expected(values), values["dispersion"]).sum()

    def simulate(truth: dict, rng: np.random.Generator) -> None:
        size = truth["dispersion"]
        cases[:] = rng.negative_binomial(size, size / (size + expected(truth)))

    return Study(cm.Problem(priors=priors, log_likelihood=log_likelihood), simulate)


def hierarchy() -> Study:
    """Log-normal rates in five places, whose counts say anything from little to much."""
    priors = {
        "mean": dist.Normal(0, 0.5),
        "spread": dist.HalfNormal(0.5),
        "rate": lambda mean, spread: dist.LogNormal(mean, spread).expand([5]),
    }
    exposure, counts = np.geomspace(2, 2000, 5), np.zeros(5)

    def log_likelihood(values: dict) -> jax.Array:
        return jax.scipy.stats.poisson.logpmf(current(counts), exposure * values["rate"]).sum()

    def simulate(truth: dict, rng: np.random.Generator) -> None:
        counts[:] = rng.poisson(exposure * truth["rate"])

    return Study(cm.Problem(priors=priors, log_likelihood=log_likelihood), simulate)


def two_modes() -> Study:
    """The data fix the size of `signed` but not its sign, which sets how closely they fix the `others`."""
    priors = {"signed": dist.Normal(0.3, 1), "others": dist.Normal(0, 1).expand([3])}
    seen = np.zeros(4)

    def expected(values: dict) -> jax.Array:
        return jnp.append(values["signed"] ** 2, jnp.exp(values["signed"] / 2) * values["others"])

    def log_likelihood(values: dict) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(current(seen), expected(values), 0.05).sum()

    def simulate(truth: dict, rng: np.random.Generator) -> None:
        seen[:] = rng.normal(expected(truth), 0.05)

    return Study(cm.Problem(priors=priors, log_likelihood=log_likelihood), simulate)


STUDIES = {study.__name__: study for study in (seir, hierarchy, two_modes)}


def ranks_of_truth(study: Study, replicates: int, seed: int) -> tuple[pd.DataFrame, int]:
    """A column of ranks for each value, and how many fits converged. Those that did not are ranked all the same."""
    rng, truths = np.random.default_rng(seed), study.problem.prior_draws(replicates, seed=seed)
    ranks, converged = [], 0
    for replicate in range(replicates):
        truth = {name: values[replicate] for name, values in truths.items()}
        study.simulate(truth, rng)
        fit = cm.calibrate(study.problem, quick=True, seed=replicate, progress=False)
        converged += fit.converged
        draws = fit.draws(RANKS - 1)
        ranks.append(np.hstack([np.sum(draws[name] < truth[name], axis=0) for name in study.problem.parameters]))
    return pd.DataFrame(ranks, columns=fit.summary().index), converged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", cm.FitWarning)
    chances = []
    for name in options.only:
        ranks, converged = ranks_of_truth(STUDIES[name](), options.replicates, options.seed)
        print(f"\n{name}: {converged} of {options.replicates} fits converged.\n")
        print("| Parameter | Ranks by tenth | p |\n|---|---|---|")
        for parameter, values in ranks.items():
            counts = np.bincount(values * BINS // RANKS, minlength=BINS)
            chances.append(stats.chisquare(counts).pvalue)
            print(f"| `{parameter}` | {' '.join(map(str, counts))} | {chances[-1]:.2f} |", flush=True)
    sys.exit(int(min(chances) < LEVEL / len(chances)))


if __name__ == "__main__":
    main()
