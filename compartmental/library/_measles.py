"""Measles in a town before vaccination: He, Ionides and King 2010 (J R Soc Interface 7:271)."""

from typing import Any

import numpy as np
import pandas as pd

import compartmental as cm

_YEAR = 365.25
_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))  # days of the year
_SHARE_IN_TERM = 0.7589
_SCHOOL_ENTRY = 251 / 365 * _YEAR


def measles(
    reports: pd.Series, population: pd.Series, births: pd.Series
) -> tuple[cm.Model, cm.EulerMultinomial, cm.Target]:
    """The model, its daily solver and its target. Time is in days, from the start of the first report's week.

    The parameters are the paper's, with rates per year: R0, sigma, gamma, mu, alpha, iota, amplitude, cohort, sigmaSE,
    rho, psi, and the shares S_0, E_0 and I_0. The recovered leave the model, since the population is given.

    Args:
        reports: Cases, indexed by weekly periods.
        population: By date. Between dates it changes evenly, as `births` does.
        births: Per year, by the date on which those children become susceptible: in the paper, four years on.
    """
    if not isinstance(reports.index, pd.PeriodIndex):
        raise cm.InputError("measles: index the reports by their weeks, as reports.to_period('W-FRI') does.")
    symbols: list[Any] = [cm.Parameter(name) for name in ("R0", "sigma", "gamma", "mu", "alpha", "iota")]
    r0, sigma, gamma, mu, alpha, iota = symbols
    amplitude, cohort = cm.Parameter("amplitude"), cm.Parameter("cohort")
    start = reports.index.min().start_time
    people, born = (cm.linear(each.index.round("D"), each.to_numpy(float)) for each in (population, births))

    days = pd.date_range(start, max(reports.index.max().end_time, population.index.max()))
    day_of_year = (days - pd.Timestamp(reports.index.min().year, 1, 1)).days.to_numpy() % _YEAR
    in_term = _by_day(days, np.any([(day_of_year >= first) & (day_of_year <= last) for first, last in _TERMS], axis=0))
    is_entry = _by_day(days, np.abs(day_of_year - _SCHOOL_ENTRY) < 0.5)
    season = 1 + amplitude * (in_term / _SHARE_IN_TERM - 1)
    beta = r0 * season * (1 - np.exp(-(gamma + mu) / _YEAR))

    at_start = np.interp(start.value, population.index.as_unit("ns").asi8, population)
    model = cm.Model(
        [cm.Compartment(name, initial=(at_start * cm.Parameter(f"{name}_0") + 0.5) // 1) for name in "SEI"],
        [
            cm.Importation("birth", "S", born * ((1 - cohort) / _YEAR + cohort * is_entry)),
            cm.Transition("infection", "S", "E", beta * (cm.compartment("I") + iota) ** alpha / people),
            cm.Transition("onset", "E", "I", sigma / _YEAR),
            cm.Death("recovery", "I", gamma / _YEAR),
            cm.Death("death", rate=mu / _YEAR),
        ],
        origin=start,
    ).observe(cases=cm.Parameter("rho") * cm.flow("recovery"))
    solver = cm.EulerMultinomial(1, noise={"infection": cm.Parameter("sigmaSE") * _YEAR**0.5})
    return model, solver, cm.Target("cases", reports, distribution=_reports)


def _reports(mean: Any, rho: Any, psi: Any) -> Any:
    from compartmental.library._rounded_normal import RoundedNormal  # numpyro is slow to import

    return RoundedNormal(mean, (mean * (1 - rho + psi**2 * mean)) ** 0.5)


def _by_day(days: pd.DatetimeIndex, holds: np.ndarray) -> cm.Expression:
    changes = np.flatnonzero(np.diff(holds)) + 1
    return cm.piecewise(days[changes], 1.0 * holds[[0, *changes]])
