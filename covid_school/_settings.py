"""Every constant, prior and choice of the analysis. The two methods are two values of `Settings`."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeAlias

from compartmental import InputError, suggest

ANALYSES = ("main", "no_google_mobility", "increased_hh_contacts")
SCENARIOS = ("historical", "schools_open")
STRAINS = ("wild_type", "delta", "omicron")

Prior: TypeAlias = float | tuple[float, float]  # a fixed value, or the bounds of a uniform distribution


@dataclass(frozen=True)
class Strain:
    transmissibility: float
    incubation_days: float
    vaccine_escape: float
    relative_admission: float
    relative_death: float
    protection: tuple[float, ...]  # that it gives against each of STRAINS
    seeding_days: float = 10
    emergence: str | None = None  # an ISO date, or "never"; None takes it from the data


@dataclass(frozen=True)
class Delay:
    """A gamma distribution."""

    shape: float
    mean_days: float


@dataclass(frozen=True)
class Priors:
    contact_rate: Prior = (0.01, 0.1)
    ifr_multiplier: Prior = (0.01, 5)
    ifr_multiplier_without_survey: Prior = (0.5, 1.5)
    school_multiplier: Prior = (0.8, 1.2)
    partial_opening: Prior = (0.1, 0.3)
    dispersion: Prior = (0.5, 100)
    active_period: Prior = (3, 10)
    seed_shift: Prior = (-30, 30)
    walk_sd: Prior = (0.02, 1)

    def by_parameter(self, *, surveyed: bool) -> dict[str, Any]:
        """Those that apply to a place with a survey, or to one without."""
        priors = asdict(self)
        without_survey = priors.pop("ifr_multiplier_without_survey")
        return priors if surveyed else priors | {"ifr_multiplier": without_survey}


@dataclass(frozen=True)
class Settings:
    """The defaults are those of the appendix method."""

    method: str = "appendix"
    analysis: str = "main"
    end: str = "2022-12-31"
    steps_per_day: int = 1
    enrolment: float | None = None  # None takes it from the data

    strains: Mapping[str, Strain] = field(
        default_factory=lambda: {
            "wild_type": Strain(1.0, 6.65, 0.0, 1.0, 1.0, (1, 0.82, 0.45)),
            "delta": Strain(1.5, 4.41, 0.3, 2.0, 2.3, (1, 1, 0.45)),
            "omicron": Strain(2.0, 3.42, 0.6, 0.82, 0.71, (1, 1, 1)),
        }
    )
    latent_infectiousness: tuple[float, ...] = (0, 0, 0.5, 0.5)  # one for each latent stage
    active_stages: int = 4

    # By five-year age group, the last one open. From Zhang 2020, Sah 2021, the Netherlands in August 2020, and
    # O'Driscoll 2021.
    susceptibility: tuple[float, ...] = (0.36,) * 3 + (1.0,) * 11 + (1.41,)
    symptomatic: tuple[float, ...] = (0.533,) * 4 + (0.679,) * 8 + (0.803,)
    admitted_of_symptomatic: tuple[float, ...] = (
        *(0.0777, 0.0069, 0.0034, 0.0051, 0.0068, 0.0080, 0.0124, 0.0129),
        *(0.0190, 0.0331, 0.0383, 0.0579, 0.0617, 0.1030, 0.1072, 0.0703),
    )
    infection_fatality: tuple[float, ...] = (
        *(0.00003, 0.00001, 0.00001, 0.00003, 0.00006, 0.00013, 0.00024, 0.00040, 0.00075),
        *(0.00121, 0.00207, 0.00323, 0.00456, 0.01075, 0.01674, 0.03203, 0.08292),
    )
    admission_delay: Delay = Delay(5, 3)
    hospital_stay: Delay = Delay(5, 9)
    death_delay: Delay = Delay(10, 15.93)

    vaccine_against_infection: float = 0.7
    vaccine_against_admission: float = 0.9
    vaccine_against_death: float = 0.9
    vaccination_cap: float = 0.8  # of each age band, unless the whole population passes it
    vaccination_lag_days: float = 0

    seed_share: float = 1e-5  # of the population, for each strain
    seed_compartment: str = "I"
    seed_stage: int = 1
    days_before_first_death: float = 40  # when the wild type emerges

    home_increase: float = 0.2  # in the analysis increased_hh_contacts, when schools are shut
    home_power: float = 2
    walk_interval_days: int = 60
    walk_power: float = 1
    walk_step_limit: float | None = None

    deaths_every_days: int = 7
    deaths_by_calendar: bool = True  # count calendar days between targets, and not available values
    deaths_rounded: bool = True
    deaths_averaged: bool = False  # the log term is the mean over targets, and not their sum
    surveys_from: str = "appendix"
    survey_sd: Mapping[str, float] | None = None  # by risk of bias, for a truncated normal; None is binomial
    most_infected_by_first_death: float | None = None
    priors: Priors = Priors()


_APPENDIX = Settings()
METHODS = {
    "appendix": _APPENDIX,
    "published": Settings(
        method="published",
        strains={**_APPENDIX.strains, "wild_type": replace(_APPENDIX.strains["wild_type"], seeding_days=7)},
        vaccination_lag_days=14,
        seed_compartment="E",
        seed_stage=3,
        home_power=1,
        walk_power=2,
        walk_step_limit=2,
        deaths_every_days=14,
        deaths_by_calendar=False,
        deaths_rounded=False,
        deaths_averaged=True,
        surveys_from="published",
        survey_sd={"high": 0.2, "moderate": 0.1, "low": 0.05},
        most_infected_by_first_death=0.01,
        priors=Priors(
            contact_rate=(0.01, 0.06),
            ifr_multiplier=(0.5, 1.5),
            partial_opening=(0.1, 0.5),
            dispersion=(200, 250),
            active_period=4.5,
            seed_shift=0,
            walk_sd=0.5,
        ),
    ),
}


def settings_for(method: str = "appendix", analysis: str = "main") -> Settings:
    for kind, name, known in (("method", method, METHODS), ("analysis", analysis, ANALYSES)):
        if name not in known:
            raise InputError(f"no {kind} '{name}'. {suggest(name, known, 'The study')}")
    return replace(METHODS[method], analysis=analysis)
