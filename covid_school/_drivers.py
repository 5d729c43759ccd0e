"""A place's data as the values and time functions that the model's declarations use."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import gammainc

import compartmental as cm
from covid_school._data.inputs import AGE_BANDS, DAY_ZERO, Inputs
from covid_school._settings import STRAINS, Delay, Settings

AGES = (*(f"{low}-{high - 1}" for low, high in pairwise(AGE_BANDS)), f"{AGE_BANDS[-1]}+")


def day_of(dates: pd.DatetimeIndex | pd.Timestamp | str) -> np.ndarray:
    return np.asarray((pd.to_datetime(dates) - DAY_ZERO).days, dtype=float)


def people_by_age(inputs: Inputs) -> pd.Series:
    return _by_band(inputs.population)


def band_means(inputs: Inputs, by_five_years: Sequence[float]) -> pd.Series:
    """Values by five-year group, the last one open, averaged into the age bands by population."""
    group = np.minimum(inputs.population.index // 5, len(by_five_years) - 1)
    return _by_band(inputs.population * np.asarray(by_five_years)[group]) / people_by_age(inputs)


def _by_band(by_age: pd.Series) -> pd.Series:
    band = np.searchsorted(AGE_BANDS, by_age.index, side="right") - 1
    return pd.Series(np.bincount(band, by_age, len(AGES)), index=AGES)


def survey_ages(inputs: Inputs) -> list[str]:
    """The age bands that overlap the survey's ages."""
    lowest, highest = (None, None) if inputs.survey is None else (inputs.survey.age_min, inputs.survey.age_max)
    first = int(np.searchsorted(AGE_BANDS, lowest or 0, side="right")) - 1
    stop = len(AGES) if highest is None else int(np.searchsorted(AGE_BANDS, highest))
    return list(AGES[first : max(first + 1, stop)])


def school_changes(inputs: Inputs) -> pd.Series:
    """The first and last day of each spell of one status."""
    status = inputs.schools
    return status[(status != status.shift(1)) | (status != status.shift(-1))]


def attendance(inputs: Inputs, scenario: str, power: float) -> cm.Expression:
    """The share of pupils at school, to a power. Breaks are the same in both scenarios."""
    status = school_changes(inputs)
    if scenario == "schools_open":
        return cm.smooth_step(day_of(status.index), status != "break")
    share = (status == "open").to_numpy() + (status == "partial").to_numpy() * cm.Parameter("partial_opening")
    return cm.smooth_step(day_of(status.index), share**power)


def mobility(inputs: Inputs, settings: Settings, place: str) -> cm.Expression | float:
    """Squared, because a contact takes two people."""
    if settings.analysis == "no_google_mobility":
        return 1.0
    series = inputs.smoothed_mobility()[place]
    return cm.smooth_step(day_of(series.index), series**2)


def vaccination_between_reports(inputs: Inputs, settings: Settings) -> dict[str, np.ndarray]:
    """The rates that give each band its coverage, when bands fill from the oldest down; 0 before and after."""
    coverage, shares = inputs.vaccination, people_by_age(inputs) / inputs.population.sum()
    cap, days = max(settings.vaccination_cap, coverage.max()), day_of(coverage.index)
    rates = {}
    for band, older in (shares[::-1].cumsum() - shares).items():
        covered = ((coverage.to_numpy() - cap * older) / shares[band]).clip(0, cap)
        rates[band] = np.pad(-np.diff(np.log1p(-covered)) / np.diff(days), 1)
    return rates


def vaccination_rate(inputs: Inputs, settings: Settings) -> cm.Expression | float:
    if len(inputs.vaccination) < 2:
        return 0.0
    days = day_of(inputs.vaccination.index) + settings.vaccination_lag_days
    by_age = vaccination_between_reports(inputs, settings)
    return cm.per_stratum(age={band: cm.piecewise(days, rates) for band, rates in by_age.items()})


def emergence_days(inputs: Inputs, settings: Settings) -> dict[str, float]:
    """A strain that never emerges is left out."""
    days = {STRAINS[0]: day_of(inputs.first_death_day()) - settings.days_before_first_death}
    days.update({strain: day_of(date) for strain, date in inputs.emergence.items()})
    for name, strain in settings.strains.items():
        if strain.emergence == "never":
            days.pop(name, None)
        elif strain.emergence is not None:
            days[name] = day_of(strain.emergence)
    if too_early := [name for name, day in days.items() if day < 0]:
        name = too_early[0]
        raise cm.InputError(
            f"{name} would emerge {-days[name]:.0f} days before the model starts on {DAY_ZERO:%Y-%m-%d}, so its seeds "
            f"would be lost. Set strains.{name}.emergence to a later day in a settings file."
        )
    return {name: float(day) for name, day in days.items()}


def random_walk(inputs: Inputs, settings: Settings) -> cm.RandomWalk:
    """Its knots run from the first death day until one is within an interval of the end; two at the least."""
    first, interval = day_of(inputs.first_death_day()), settings.walk_interval_days
    steps = max(1, np.ceil((day_of(settings.end) - interval - first) / interval))
    return cm.RandomWalk("walk", first + interval * np.arange(steps + 1))


def walk_factor(inputs: Inputs, settings: Settings) -> cm.Expression:
    walk = random_walk(inputs, settings)
    return cm.smooth_step(walk.knots, np.exp(walk.levels))


def share_passed(delay: Delay, settings: Settings) -> np.ndarray:
    """The delay's distribution function at whole days."""
    return gammainc(delay.shape, np.arange(day_of(settings.end) + 2) * delay.shape / delay.mean_days)


def delay_weights(delay: Delay, settings: Settings) -> np.ndarray:
    """The study's weights by lag. They add up to a little over 1, because the one at lag 0 is not halved."""
    return np.gradient(share_passed(delay, settings))


def student_weeks_missed(inputs: Inputs, partial_opening: float | np.ndarray) -> float | np.ndarray | None:
    if inputs.enrolment is None:
        return None
    return inputs.enrolment * (inputs.weeks_closed + (1 - partial_opening) * inputs.weeks_partial)
