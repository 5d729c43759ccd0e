"""The parameters of the 22-compartment model, and where each default comes from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import compartmental as cm

_TUITE = "Tuite et al. 2020"
_YORK = "York University's reimplementation of Tuite et al."
_ROBINSON = "Robinson et al. 2022"
_NEUTRAL = "neutral setting"
_ILLUSTRATIVE = "ILLUSTRATIVE"

_BANDS = (0, 15, 50, 70)
_TYPICAL_AGE = 30  # stands for everybody in a model without ages


class _Row(NamedTuple):
    """A list as `default` goes by age band, and a pair of lists by comorbidity too. Text says how it is derived."""

    symbol: str
    meaning: str
    default: Any
    source: str


_ROWS = {
    "exposed_share": _Row("E(0)", "share of each stratum that starts latent", 1e-4, _ILLUSTRATIVE),
    "transmission": _Row("beta", "chance of infection per contact", "2.3 / (7 x spectral radius of contacts)", _TUITE),
    "distancing_factor": _Row("rr_C", "relative transmission by those at large", 1.0, _NEUTRAL),
    "symptom_free_factor": _Row("rr_A", "relative transmission without symptoms", 1.0, _NEUTRAL),
    "isolation_factor": _Row("rr_Q", "relative transmission in isolation", 0.1, _TUITE),
    "hospital_factor": _Row("rr_H", "relative transmission in hospital", 0.0, _NEUTRAL),
    "isolating_share": _Row("delta_S", "share of the newly infected who isolate", 0.1, _YORK),
    "vaccinated_isolating_share": _Row("delta_V", "the same, among the vaccinated", 0.1, _ILLUSTRATIVE),
    "latent_days": _Row("1/gamma_E", "stay in E and Q", 2.5, _TUITE),
    "presymptomatic_days": _Row("1/gamma_P", "stay in A and W", 1.0, _TUITE),
    "asymptomatic_share": _Row("sigma_A", "share of cases without symptoms", 0.3, _ILLUSTRATIVE),
    "asymptomatic_days": _Row("1/gamma_A", "stay in F and X, if undetected", 6.0, _ILLUSTRATIVE),
    "severe_share": _Row(
        "sigma_S",
        "share of symptomatic cases that are severe",
        ([0.01, 0.03, 0.12, 0.35], [0.02, 0.06, 0.25, 0.76]),
        _TUITE,
    ),
    "mild_days": _Row("1/gamma_M", "stay in B and Y, if undetected", 6.0, _TUITE),
    "severe_days": _Row("1/gamma_S1", "stay in C and Z", 6.0, _TUITE),
    "asymptomatic_detection_rate": _Row("gamma_DA", "positive tests per day in F and X", 0.01, _ILLUSTRATIVE),
    "detection_share": _Row("p", "nominal share of mild cases detected", [0.1, 0.4, 0.7, 0.7], _YORK),
    "mild_detection_rate": _Row("gamma_DM", "positive tests per day in B and Y", "-ln(1 - p) / 6", _YORK),
    "isolation_exit_rate": _Row("gamma_I", "exits per day from G", "1 / (6 - 1/gamma_DM) if positive, else 1", _YORK),
    "hospital_access": _Row("sigma_H", "share of severe cases admitted", 0.95, _ILLUSTRATIVE),
    "icu_share": _Row("sigma_C", "share of the admitted who need intensive care", 0.26, _TUITE),
    "ward_days": _Row("1/pi_H", "stay in H", 10.0, _TUITE),
    "before_icu_days": _Row("1/pi_A", "stay in H1", 3.0, _TUITE),
    "icu_days": _Row("1/pi_B", "stay in I", 21.0, _TUITE),
    "after_icu_days": _Row("1/pi_C", "stay in H2", 21.0, _TUITE),
    "unadmitted_days": _Row("1/gamma_S2", "stay in N", 10.0, _ILLUSTRATIVE),
    "ward_death_share": _Row("kappa_H", "share of H who die", 0.05, _ILLUSTRATIVE),
    "icu_death_share": _Row(
        "kappa_I",
        "share of I who die",
        ([0.0, 0.20, 0.36, 0.58], [0.0, 0.53, 0.90, 1.0]),
        f"{_TUITE}; with comorbidity, {_YORK}",
    ),
    "unadmitted_death_share": _Row("kappa_N", "share of N who die", 0.5, _ILLUSTRATIVE),
    "post_acute_share": _Row("phi_C", "share of survivors with post-acute illness", 0.1, _ILLUSTRATIVE),
    "post_acute_days": _Row("1/gamma_C", "stay in P", 60.0, _ILLUSTRATIVE),
    "post_acute_death_share": _Row("kappa_P", "share of P who die", 0.001, _ILLUSTRATIVE),
    "mild_complication_share": _Row("phi_M", "share with complications after mild illness", 0.02, _ILLUSTRATIVE),
    "severe_complication_share": _Row("phi_S", "the same, after severe illness", 0.2, _ILLUSTRATIVE),
    "post_acute_complication_share": _Row("phi_P", "the same, after post-acute illness", 0.2, _ILLUSTRATIVE),
    "complication_death_rate": _Row("gamma_L", "deaths per day in R2", 1e-5, _ILLUSTRATIVE),
    "waning_rate": _Row("gamma_R", "loss of natural immunity per day", 1 / 365, _ILLUSTRATIVE),
    "vaccination_rate": _Row("gamma_V", "vaccinations per day in S, with each vaccine", 0.002, _ILLUSTRATIVE),
    "vaccine_waning_rate": _Row("gamma_T", "loss of vaccine protection per day", 1 / 180, _ILLUSTRATIVE),
    "vaccine_effectiveness": _Row("r_V", "share of infections prevented in V", 0.8, _ILLUSTRATIVE),
    "ageing_rate": _Row("mu", "moves per day to the next age group", "1 / (365 x years in the group)", _ROBINSON),
}


_PRESETS = {
    "tuite": {
        "exposed_share": 0,
        "asymptomatic_share": 0,
        "hospital_access": 1,
        "ward_death_share": 0,
        "post_acute_share": 0,
        "mild_complication_share": 0,
        "severe_complication_share": 0,
        "complication_death_rate": 0,
        "waning_rate": 0,
        "vaccination_rate": 0,
    }
}


def preset_values(name: str | None) -> dict[str, Any]:
    if name is not None and name not in _PRESETS:
        raise cm.ModelError(f"covid22: no preset {name!r}. {cm.suggest(name, _PRESETS, 'The library')}")
    return {} if name is None else dict(_PRESETS[name])


def covid22_parameters() -> pd.DataFrame:
    """Each parameter of `covid22` with its symbol, meaning, default and source. ILLUSTRATIVE values are no estimates.

    Lists go by the ages 0-14, 15-49, 50-69 and 70+; of two lists, the second is for people with a comorbidity.
    """
    return pd.DataFrame(list(_ROWS.values()), index=pd.Index(list(_ROWS), name="parameter"))


def read_values(
    given: Mapping[str, Any], ages: Mapping[str, int], comorbidities: Sequence[str], contacts_radius: float | None
) -> dict[str, cm.Expression]:
    """An expression for each row. A number that is given becomes the default; an expression replaces the parameter."""
    if unknown := [name for name in given if name not in _ROWS]:
        raise cm.ModelError(f"covid22: no parameter '{unknown[0]}'. {cm.suggest(unknown[0], _ROWS)}")
    values: dict[str, cm.Expression] = {}
    for name, row in _ROWS.items():
        value = given.get(name, row.default)
        if value is not row.default and isinstance(value, str | Mapping | pd.Series | pd.DataFrame):
            raise cm.ModelError(f"covid22: give '{name}' as a number, or by label with per_stratum(age={{...}}).")
        if isinstance(value, str):
            value = _derived(name, values, list(ages.values()), contacts_radius)
        elif value is row.default and np.ndim(value):
            value = _from_bands(np.array(value), list(ages.values()), len(comorbidities))
        values[name] = value if isinstance(value, cm.Expression) else _parameter(name, value, list(ages), comorbidities)
    return values


def _derived(name: str, values: Mapping[str, Any], ages: list[int], contacts_radius: float | None) -> Any:
    if name == "transmission":
        return 2.3 / (7 * contacts_radius) if contacts_radius else cm.Parameter(name)
    if name == "mild_detection_rate":
        return -np.log(1 - values["detection_share"]) / 6
    if name == "isolation_exit_rate":
        detection = values["mild_detection_rate"]
        quick = 6 * detection > 1
        return cm.where(quick, detection / cm.where(quick, 6 * detection - 1, 1), 1)
    return _ageing_rates(ages)


def _ageing_rates(ages: list[int]) -> np.ndarray | float:
    if len(ages) < 2:
        return 0.0
    widths = np.diff(ages)
    return 1 / (365 * np.append(widths, widths[-1]))  # the open group takes the width of the one before it


def _from_bands(table: np.ndarray, ages: list[int], comorbidities: int) -> np.ndarray:
    by_age = table.T[np.searchsorted(_BANDS, ages if len(ages) > 1 else _TYPICAL_AGE, side="right") - 1]
    if table.ndim == 1:
        return by_age
    return by_age[..., np.minimum(np.arange(comorbidities), 1) if comorbidities else 0]


def _parameter(name: str, default: Any, ages: Sequence[str], comorbidities: Sequence[str]) -> cm.Expression:
    """An array goes by age, or by age and comorbidity; without ages, by comorbidity."""
    parameter = cm.Parameter(name, default=default)
    if name.endswith("_share") and not np.all((np.asarray(default) >= 0) & (np.asarray(default) <= 1)):
        raise cm.ModelError(f"covid22: '{name}' must lie between 0 and 1, not {default}.")
    axes = [("age", ages)] * (len(ages) > 1) + [("comorbidity", comorbidities)] * bool(comorbidities)
    if parameter.shape != tuple(len(labels) for _, labels in axes)[: len(parameter.shape)]:
        shapes = " x ".join(f"{len(labels)} ({axis})" for axis, labels in axes) or "no strata"
        raise cm.ModelError(f"covid22: '{name}' has shape {parameter.shape}, but the model has {shapes}.")
    return labelled(parameter, axes[: len(parameter.shape)])


def labelled(table: Any, axes: Sequence[tuple[str, Sequence[str]]]) -> Any:
    """A value by stratum, from an array with these axes."""
    if not axes:
        return table
    (axis, labels), *rest = axes
    return cm.per_stratum(**{axis: {label: labelled(table[row], rest) for row, label in enumerate(labels)}})
