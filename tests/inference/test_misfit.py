import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import compartmental as cm
from tests.core.small import sir

NEW = cm.Parameter("reported") * cm.flow("infection")
MODEL = sir(0.3, origin="2024-01-01").observe(cases=NEW, weekly=NEW.rolling_sum(7), one_day=NEW.rolling_sum(1))
MODEL = MODEL.observe(recovered=cm.compartment("R") / cm.population())
TRUTH = MODEL.run({"reported": 0.8}, end=70)
DAILY = TRUTH["cases"].to_series().iloc[1:]


def warnings_of(*targets):
    priors = {"reported": dist.Uniform(0, 10)}
    fit = cm.calibrate(MODEL, priors=priors, targets=targets, quick=True, progress=False)
    assert fit.converged
    return fit.warnings


def test_spaced_counts_are_warned_of_unless_their_meaning_is_stated():
    weeks, sundays = TRUTH["weekly"].to_series().iloc[7::7].round(), DAILY.round().iloc[6::7]
    assert "'cases' are 7 output times apart" in warnings_of(cm.Poisson("cases", weeks))[0]
    stated = [
        cm.Poisson("weekly", weeks),
        cm.Poisson("one_day", sundays),
        cm.Poisson("cases", sundays.reindex(DAILY.index)),
    ]
    assert warnings_of(*stated) == []


def test_observations_outside_their_intervals_and_a_lone_outlier_are_warned_of():
    rng = np.random.default_rng(0)
    counts = pd.Series(rng.poisson(DAILY), DAILY.index)
    found = warnings_of(
        cm.Normal("cases", counts, sd=0.5, name="too sure"),
        cm.Poisson("cases", counts.mask(counts.index == "2024-02-20", 40), name="backlog"),
        cm.NegativeBinomial("cases", pd.Series(rng.poisson(rng.gamma(0.1, DAILY / 0.1)), DAILY.index), dispersion=0.1),
        cm.Binomial("recovered", {"2024-02-20": 9}, trials=200),
    )
    assert len(found) == 3
    assert "does not fit 'too sure': only" in found[0]
    assert "'backlog': 1 observation(s) lie far outside" in found[1]
    assert "40 at 2024-02-20, where" in found[1]
    usual = stats.binom.median(200, TRUTH["recovered"].sel(time="2024-02-20"))
    assert float(found[2].split("where it expects ")[1].split(". ")[0]) == pytest.approx(usual, abs=2)


def test_the_errors_of_a_comparisons_quantiles_are_their_scatter_between_samples():
    rate = cm.Parameter("rate")
    scenarios = {
        name: sir(0.0, speed * rate).compile(end=1, solver=cm.RK4(1), outputs="I")
        for name, speed in (("slow", 1), ("fast", 2))
    }
    outcomes = {"left": lambda run: run["I"].isel(time=-1)}
    draws = {"rate": np.random.default_rng(0).uniform(0, 0.2, 2000)}
    errors = cm.compare(scenarios, draws, outcomes=outcomes, baseline="slow").errors().iloc[0]
    levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    exact = np.sqrt(levels * (1 - levels) / 2000) * 0.2 * np.exp(-0.2 * (1 - levels))
    assert errors.to_numpy() == pytest.approx(exact, rel=0.5)
