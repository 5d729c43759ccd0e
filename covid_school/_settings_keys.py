"""What each key of the settings file means, and the values that it allows."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from covid_school._data.inputs import RISKS_OF_BIAS
from covid_school._settings import METHODS, STRAINS

_FIRST_DATE, _LAST_DATE = date(2020, 1, 1), date(2029, 12, 31)
_LONGEST_SHOWN = 200


@dataclass(frozen=True)
class Rule:
    text: str
    allows: Callable[[Any], bool]
    none: str | None = None  # the word for None, which TOML lacks

    def or_word(self, word: str) -> "Rule":
        return Rule(f'{self.text}, or "{word}"', lambda value: value == word or self.allows(value))

    def or_none(self, word: str) -> "Rule":
        return replace(self.or_word(word), none=word)


def shown(value: Any) -> str:
    """A value from a file, short enough for a message."""
    try:
        text = json.dumps(value, default=str)
    except (ValueError, RecursionError):
        return "too large"
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def _number(text: str, holds: Callable[[float], bool]) -> Rule:
    return Rule(text, lambda value: _is_number(value) and holds(value))


def _is_number(value: Any) -> bool:
    if type(value) is int:
        return abs(value) < 2**63  # TOML's own limit, which Python's reader does not keep
    return type(value) is float and math.isfinite(value)


def whole(least: int, most: int) -> Rule:
    return Rule(f"a whole number from {least} to {most}", lambda value: type(value) is int and least <= value <= most)


def _one_of(*words: str) -> Rule:
    return Rule(" or ".join(f'"{word}"' for word in words), lambda value: value in words)


def _list(each: Rule, least: int, most: int) -> Rule:
    return Rule(
        f"a list of {least if least == most else f'{least} to {most}'} values, each {each.text}",
        lambda value: isinstance(value, list) and least <= len(value) <= most and all(map(each.allows, value)),
    )


def _prior(value_rule: Rule, bound_rule: Rule | None = None) -> Rule:
    bounds = _list(bound_rule or value_rule, 2, 2)
    return Rule(
        f"{value_rule.text}, or [low, high] in that range with low below high",
        lambda value: value_rule.allows(value) or (bounds.allows(value) and value[0] < value[1]),
    )


def _is_date(value: Any) -> bool:
    try:
        day = date.fromisoformat(value)
    except (TypeError, ValueError):
        return False
    return day.isoformat() == value and _FIRST_DATE <= day <= _LAST_DATE


NUMBER = _number("a number", lambda value: True)
POSITIVE = _number("a number above 0", lambda value: value > 0)
AMOUNT = _number("a number, 0 or more", lambda value: value >= 0)
SHARE = _number("a number from 0 to 1", lambda value: 0 <= value <= 1)
_PART = _number("a number above 0 and below 1", lambda value: 0 < value < 1)
SWITCH = Rule("true or false", lambda value: isinstance(value, bool))
_DATE = Rule(f"a date from {_FIRST_DATE} to {_LAST_DATE}, written in that way", _is_date)
_SHARES_BY_AGE = _list(SHARE, 1, 21)
_BY_BIAS = Rule(
    "{ low = ..., moderate = ..., high = ... } with numbers above 0",
    lambda value: (
        isinstance(value, dict) and set(value) == set(RISKS_OF_BIAS) and all(map(POSITIVE.allows, value.values()))
    ),
)

Keys = dict[str, tuple[Rule, str]]

_TOP: Keys = {
    "method": (_one_of(*METHODS), "The method that supplies every key left out of this file."),
    "end": (_DATE, "The last day of the run, which starts on 2019-12-31."),
    "steps_per_day": (whole(1, 64), "The solver's steps in a day. A fit takes more if it needs them."),
    "enrolment": (POSITIVE.or_none("data"), 'Pupils enrolled, for student-weeks missed; "data" reads it there.'),
    "latent_infectiousness": (_list(AMOUNT, 1, 12), "Of each latent stage, relative to an active case."),
    "active_stages": (whole(1, 12), "Stages of the active period."),
    "susceptibility": (_list(AMOUNT, 1, 21), "By five-year age group from 0-4, the last one open (Zhang 2020)."),
    "symptomatic": (_SHARES_BY_AGE, "The share of infections with symptoms, by such groups (Sah 2021)."),
    "admitted_of_symptomatic": (_SHARES_BY_AGE, "The share of those who go to hospital (Netherlands, August 2020)."),
    "infection_fatality": (_SHARES_BY_AGE, "The share of infections that kill, by such groups (O'Driscoll 2021)."),
    "vaccine_against_infection": (SHARE, "Effectiveness, before a strain's escape."),
    "vaccine_against_admission": (SHARE, "Effectiveness against admission, once infected."),
    "vaccine_against_death": (SHARE, "Effectiveness against death, once infected."),
    "vaccination_cap": (_PART, "The coverage of an age band at which the next younger one starts."),
    "vaccination_lag_days": (AMOUNT, "From a reported vaccination to its effect."),
    "seed_share": (_PART, "The share of the population that is imported with each strain."),
    "seed_compartment": (_one_of("E", "I"), 'Where they enter: "E" (latent) or "I" (active).'),
    "seed_stage": (whole(1, 12), "At which stage of it."),
    "days_before_first_death": (AMOUNT, "When the wild type emerges, unless it has a date below."),
    "home_increase": (AMOUNT, "The rise in home contacts while schools are shut, in increased_hh_contacts."),
    "home_power": (AMOUNT, "The power to which that factor is raised."),
    "walk_interval_days": (whole(7, 3650), "Between the knots of the random walk on transmission."),
    "walk_power": (POSITIVE, "The power to which the walk's factor is raised."),
    "walk_step_limit": (POSITIVE.or_none("none"), 'The largest step of the walk, or "none".'),
    "deaths_every_days": (whole(1, 365), "Between the fitted values of the 7-day mean of deaths."),
    "deaths_by_calendar": (SWITCH, "Count calendar days between them; false counts available values."),
    "deaths_rounded": (SWITCH, "Round them to whole deaths."),
    "deaths_averaged": (SWITCH, "Average their log densities, which widens the posterior; false sums them."),
    "surveys_from": (_one_of(*METHODS), 'Which of the study\'s survey tables to use: "appendix" or "published".'),
    "survey_sd": (
        _BY_BIAS.or_none("none"),
        '"none" for a binomial survey; { low = ..., moderate = ..., high = ... } for a normal, by risk of bias.',
    ),
    "most_infected_by_first_death": (_PART.or_none("none"), 'The largest share infected by that day, or "none".'),
}
_PRIORS: Keys = {
    "contact_rate": (_prior(POSITIVE, AMOUNT), "The chance of infection in a contact."),
    "ifr_multiplier": (_prior(POSITIVE, AMOUNT), "Scales the fatality ratios to reported deaths."),
    "ifr_multiplier_without_survey": (_prior(POSITIVE, AMOUNT), "The same, for a place with no survey."),
    "school_multiplier": (_prior(AMOUNT), "Scales contacts at school."),
    "partial_opening": (_prior(SHARE), "Attendance while schools are partly open."),
    "dispersion": (_prior(POSITIVE, AMOUNT), "The negative binomial's size: larger means less noise in deaths."),
    "active_period": (_prior(POSITIVE), "In days."),
    "seed_shift": (_prior(NUMBER), "Days from each strain's emergence to its seeding."),
    "walk_sd": (_prior(POSITIVE, AMOUNT), "The standard deviation of the walk's steps."),
}
_STRAIN: Keys = {
    "emergence": (_DATE.or_word("never").or_none("data"), 'A date such as 2021-05-02, "data" or "never".'),
    "seeding_days": (POSITIVE, "How long its seeding lasts."),
    "transmissibility": (AMOUNT, "Multiplies contact_rate."),
    "incubation_days": (POSITIVE, "The mean latent period."),
    "vaccine_escape": (SHARE, "The share of a vaccine's effect on infection that it evades."),
    "relative_admission": (AMOUNT, "Multiplies the risk of admission."),
    "relative_death": (AMOUNT, "Multiplies the risk of death."),
    "protection": (_list(SHARE, 3, 3), f"That it gives against {', '.join(STRAINS)}."),
}
_WILD_TYPE: Keys = _STRAIN | {"emergence": (_DATE.or_none("data"), 'A date, or "data" to go by the first deaths.')}
_DELAY: Keys = {"shape": (POSITIVE, "Of the gamma distribution."), "mean_days": (POSITIVE, "Its mean.")}

# Each table of the file by its path, with a comment for its head.
TABLES: dict[tuple[str, ...], tuple[str, Keys]] = {
    (): ("", _TOP),
    ("priors",): ("[low, high] is a uniform prior, and a single number fixes the parameter.", _PRIORS),
    **{("strains", name): ("", _WILD_TYPE if name == STRAINS[0] else _STRAIN) for name in STRAINS},
    ("admission_delay",): ("From onset to admission.", _DELAY),
    ("hospital_stay",): ("From admission to discharge.", _DELAY),
    ("death_delay",): ("From onset to death.", _DELAY),
}
