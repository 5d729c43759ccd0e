"""Poisson arrivals in two towns with gamma priors, so that the posterior and all that follows have closed forms."""

import functools

import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

import compartmental as cm

SHAPE, RATE = 2.0, 0.5
DAYS = pd.period_range("2024-01-01", periods=14, freq="D")
COUNTS = pd.DataFrame(
    {"north": [3, 5, 2, 4, 7, 3, 1, 4, 6, 2, 5, 3, 4, 9], "south": [12, 9, 14, 8, 11, 10, 15, 7, 9, 13, 12, 10, 6, 11]},
    DAYS,
).rename_axis(columns="town")
RATES = cm.per_stratum(town={town: cm.Parameter(town) for town in COUNTS})
MODEL = (
    cm.Model([cm.Compartment("here")], origin="2024-01-01")
    .stratify(cm.Stratification("town", {"north": 0.5, "south": 0.5}))
    .add(cm.Importation("arrival", "here", RATES))
    .observe(cases=cm.flow("arrival").by("town"), everywhere=cm.flow("arrival"))
)
PRIORS = dict.fromkeys(COUNTS, dist.Gamma(SHAPE, RATE))


def problem(*targets, **options):
    return cm.Problem(MODEL, priors=PRIORS, targets=targets or [cm.Poisson("cases", COUNTS)], **options)


@functools.cache
def fit():
    return cm.calibrate(problem(), sampler=cm.Hamiltonian(chains=8, ess=4000), progress=False)


def predictive(counts, days=1):
    """Of the total over some more days."""
    rate = RATE + len(counts)
    return stats.nbinom(SHAPE + np.sum(counts), rate / (rate + days))
