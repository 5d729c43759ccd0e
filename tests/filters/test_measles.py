"""The library's measles, against the paper's description as a loop over days. The town is synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from compartmental import filters
from compartmental.library._rounded_normal import RoundedNormal

RATES = {"R0": 30, "sigma": 30, "gamma": 35, "mu": 0.02, "alpha": 0.98, "iota": 1e6, "amplitude": 0.4, "cohort": 0.5}
VALUES = RATES | {"sigmaSE": 0, "rho": 0.5, "S_0": 0.035, "E_0": 1e-4, "I_0": 1e-4}
WEEKS = pd.period_range("1950-01-01", periods=60, freq="W-SAT")
ENDS = pd.to_datetime(["1950-01-01", "1952-01-01"])
PEOPLE, BIRTHS = pd.Series([1e12, 1.1e12], ENDS), pd.Series([2e10, 2e10], ENDS)


def recoveries_by_day(R0, sigma, gamma, mu, alpha, iota, amplitude, cohort):
    """So many people leave next to nothing to chance."""
    well, exposed, ill, step = 0.035e12, 1e8, 1e8, 1 / 365.25

    def leaving(people, rate):
        everybody = people * (1 - np.exp(-(rate + mu) * step))
        return everybody, everybody * rate / (rate + mu)

    for day in range(7 * len(WEEKS)):
        of_year = day % 365.25
        in_term = any(first <= of_year <= last for first, last in [(7, 100), (115, 199), (252, 300), (308, 356)])
        season = 1 + 0.2411 * amplitude / 0.7589 if in_term else 1 - amplitude
        beta = R0 * season * (1 - np.exp(-(gamma + mu) * step)) / step
        force = beta * (ill + iota) ** alpha / (1e12 + 1e11 * (day + 0.5) / 730)
        gone, onward = zip(leaving(well, force), leaving(exposed, sigma), leaving(ill, gamma), strict=True)
        born = 2e10 * ((1 - cohort) * step + cohort * (day == 251))
        well, exposed, ill = np.array([well, exposed, ill]) - gone + np.array([born, *onward[:2]])
        yield onward[2]


def test_a_vast_town_follows_the_papers_equations():
    model, solver, _ = cm.library.measles(pd.Series(1, WEEKS), PEOPLE, BIRTHS)
    cases = cm.run_stochastic(model, VALUES, end=7 * len(WEEKS), solver=solver, draws=50)["cases"].mean("draw")
    assert cases.values[1:] == pytest.approx(0.5 * np.array([*recoveries_by_day(**RATES)]), rel=5e-3)


def test_only_the_first_shares_stand_still_in_iterated_filtering():
    model, solver, target = cm.library.measles(pd.Series(1, WEEKS), PEOPLE, BIRTHS)
    method = filters.ParticleFilter(filters.NoisyModel(model, solver=solver, every=7), [target])
    assert method._only_at_start() == {"S_0", "E_0", "I_0"}


@pytest.mark.parametrize(("count", "mean", "sd"), [(0, 3, 2), (4, 3, 2), (900, 1000, 40), (20, 3, 2)])
def test_a_report_is_a_rounded_normal_with_the_papers_least_chance(count, mean, sd):
    normal = stats.norm(mean, sd)
    chance = normal.sf(count - 0.5) - normal.sf(count + 0.5) if count else normal.cdf(0.5)
    assert float(RoundedNormal(mean, sd).log_prob(count)) == pytest.approx(np.log(chance + 1e-18), rel=1e-9)
