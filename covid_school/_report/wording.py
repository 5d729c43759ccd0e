"""Results in plain words."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from covid_school._folder import differences
from covid_school._settings import Settings, settings_for

Quantiles = Mapping[str, float]

OUTCOME_NAMES = {"infections": "Infections", "deaths": "Deaths", "peak_hospital_occupancy": "Peak hospital pressure"}
ANALYSIS_NAMES = {
    "main": "Main analysis",
    "no_google_mobility": "Without mobility data",
    "increased_hh_contacts": "More contacts at home",
}
MINUS = "\N{MINUS SIGN}"
_LEAST_INSIDE = 0.8  # of the deaths, in their 95% predictive intervals
_MOST_ERROR = 0.5  # the fitted noise can widen until any deaths are inside


def percent(share: float) -> str:
    """Signed, with a decimal for what would otherwise round to nothing."""
    for least, form in ((0.0095, "+.0%"), (0.0005, "+.1%")):
        if abs(share) >= least:
            return format(share, form).replace("-", MINUS)
    return "0%"


def amount(value: float) -> str:
    """Three significant figures."""
    value = float(f"{value:.3g}") + 0.0
    for size, word in ((1e9, " billion"), (1e6, " million"), (1, "")):
        if abs(value) >= size:
            return f"{value / size:,g}{word}".replace("-", MINUS)
    return f"{value:g}".replace("-", MINUS)


def direction(effect: Quantiles) -> str:
    """What the whole 95% interval says."""
    return "lower" if effect["q97.5"] < 0 else "higher" if effect["q2.5"] > 0 else "unclear"


def answer(record: Mapping[str, Any]) -> str:
    """One sentence, with intervals."""
    place, effects = record["name"], record["effects"]
    if record["synthetic"]:
        place = "the synthetic example" if record["truth"] else f"{place} (synthetic data)"
    cause = "school closures"
    if "timeline" in record:
        cause = f"the schools' actual timeline, compared with {record['timeline']['file']},"
    return (
        f"In {place}, the model estimates that {cause} {_change('COVID-19 deaths', effects['deaths'])} and "
        f"{_change('peak hospital pressure', effects['peak_hospital_occupancy'])}."
    )


def _change(outcome: str, effect: Quantiles) -> str:
    """Either the verb gives the direction, or the signs do."""
    quantiles = [effect[name] for name in ("q2.5", "q50", "q97.5")]
    if direction(effect) == "unclear":
        low, median, high = map(percent, quantiles)
        return f"changed {outcome} by {median} (95% interval {low} to {high}, which includes no effect)"
    least, median, most = (percent(size).lstrip("+") for size in sorted(map(abs, quantiles)))
    verb = "lowered" if effect["q50"] < 0 else "raised"
    return f"{verb} {outcome} by {median} (95% interval {least} to {most})"


def misfit(record: Mapping[str, Any]) -> str:
    """How the fitted model fails to describe its data. It is empty if it does not, or if the record does not say."""
    if not (fit := record.get("fit")):
        return ""
    faults, inside, survey = [], fit["deaths"]["inside_95"], fit.get("survey")
    if inside < _LEAST_INSIDE:
        faults.append(f"Only {inside:.0%} of the fitted deaths lie inside their 95% predictive intervals.")
    if (error := fit["deaths"]["error"]) > _MOST_ERROR:
        faults.append(f"The gaps between the deaths and the model's median add up to {error:.0%} of the deaths.")
    if survey and not survey["q2.5"] <= survey["observed"] <= survey["q97.5"]:
        faults.append(
            f"The survey found {survey['observed']:.1%}, outside its 95% predictive interval of "
            f"{survey['q2.5']:.1%} to {survey['q97.5']:.1%}."
        )
    return " ".join(faults)


def changed_settings(settings: Settings) -> list[str]:
    return list(differences(asdict(settings), asdict(settings_for(settings.method, settings.analysis))))
