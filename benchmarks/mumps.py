"""A serosurvey fitted from equilibrium, and after a burn-in: `python -m benchmarks.mumps FILE`.

FILE is MUMPSUK.dat of the R package serosv: mumps antibodies by age in the UK (Morgan-Capner, Wright, Miller and
Miller, BMJ 1988;297:770). The model and its durations are illustrative.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import compartmental as cm
from benchmarks._measure import in_turns, median_ratio, timer

_EDGES = list(range(46))  # the survey's own years of age
_BURN_IN = 150  # years


def model() -> cm.Model:
    """People mix at random, and meet others more as they grow up to school age."""
    ages = [str(edge) for edge in _EDGES]
    activity = {age: cm.Parameter("infant") ** max(0, 1 - edge / 5) for age, edge in zip(ages, _EDGES, strict=True)}
    activity |= {age: cm.Parameter("adult") for age, edge in zip(ages, _EDGES, strict=True) if edge >= 15}
    widths = dict(zip(ages, np.diff(_EDGES), strict=False))
    by_age = cm.Stratification(
        "age",
        {age: width / 75 for age, width in (widths | {ages[-1]: 30}).items()},
        adjust={"infection": activity, "death": dict.fromkeys(ages[:-1], 0)},
        flows=[cm.Ageing(years=widths)],
    )
    compartments = [
        cm.Compartment("S", initial=5e6),
        cm.Compartment("E"),
        cm.Compartment("I", initial=1e4, infectiousness=1),
        cm.Compartment("R", initial=5e7),
    ]
    flows = [
        cm.Infection("infection", "S", "E", cm.Parameter("contacts") / cm.days(7)),
        cm.Transition("onset", "E", "I", mean_days=12),
        cm.Transition("recovery", "I", "R", mean_days=7),
        cm.Death("death", rate=1 / cm.years(30)),
        cm.Birth("birth", "S", replacing="death"),
    ]
    recovered = cm.compartment("R").by("age") / cm.population().by("age")
    return (
        cm.Model(compartments, flows, time_unit="year")
        .stratify(by_age)
        .observe(positive=cm.Parameter("sensitivity") * recovered)
    )


def problem(file: Path, from_equilibrium: bool) -> cm.Problem:
    survey = pd.read_csv(file, sep=r"\s+")
    bands = survey.groupby(pd.cut(survey["age"], _EDGES, labels=list(map(str, _EDGES[:-1]))), observed=True).sum()
    at = 0.0 if from_equilibrium else float(_BURN_IN)
    positive, tested = (bands[[column]].T.set_axis(pd.Index([at], name="time")) for column in ("pos", "ntot"))
    priors = {
        "contacts": dist.Uniform(5, 40),
        "infant": dist.Uniform(0, 1),
        "adult": dist.Uniform(0, 2),
        "sensitivity": dist.Uniform(0.9, 1),
    }
    target = cm.Binomial("positive", positive, trials=tested)
    if from_equilibrium:
        return cm.Problem(model().with_equilibrium(), priors=priors, targets=[target], end=0.01, every=0.01)
    return cm.Problem(model(), priors=priors, targets=[target], every=_BURN_IN)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    file, summaries, costs, timers = parser.parse_args().file, [], [], []
    for from_equilibrium in (True, False):
        started = time.process_time()
        fit = cm.calibrate(problem(file, from_equilibrium), progress=False)
        costs.append(time.process_time() - started)
        summaries.append(fit.summary())
        slopes, draws = jax.jit(jax.vmap(jax.grad(fit.problem.log_posterior))), fit.draws(8)
        timers.append(timer(lambda slopes=slopes, draws=draws: jax.block_until_ready(slopes(draws))))
        print(f"{costs[-1]:.0f} CPU s, {fit.evaluations:,} gradients, {fit.run_options['solver']}")
        print(summaries[-1], *fit.warnings, sep="\n", flush=True)
    gap = ((summaries[0]["mean"] - summaries[1]["mean"]) / summaries[1]["sd"]).abs().max()
    ours, burnt_in = in_turns(*timers)
    print(f"From equilibrium, the fit is {costs[1] / costs[0]:.1f} times cheaper, and its means within {gap:.2f} sd.")
    print(
        f"A gradient takes {np.median(ours) / 8 * 1e3:.2f} ms, and is {median_ratio(burnt_in, ours):.1f} times cheaper."
    )


if __name__ == "__main__":
    main()
