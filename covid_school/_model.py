"""The transmission model: 280 compartments by age, vaccination and strain."""

import compartmental as cm
from covid_school import _drivers as drivers
from covid_school._data.inputs import DAY_ZERO, Inputs
from covid_school._drivers import AGES, band_means
from covid_school._settings import SCENARIOS, STRAINS, Settings

OUTPUTS = (
    "incidence",
    "deaths",
    "hospital_admissions",
    "hospital_occupancy",
    "ever_infected",
    "ever_infected_survey_ages",
    "vaccinated",
)


def build_model(inputs: Inputs, settings: Settings, scenario: str = "historical") -> cm.Model:
    """Besides OUTPUTS it has `deaths_smoothed` (the trailing 7-day mean), `incidence_by_strain` and `walk_factor`."""
    if scenario not in SCENARIOS:
        raise cm.InputError(f"No scenario {scenario!r}. {cm.suggest(scenario, SCENARIOS, 'The study')}")
    walk = drivers.walk_factor(inputs, settings) ** settings.walk_power
    latent = settings.latent_infectiousness
    susceptible = drivers.people_by_age(inputs) * (1 - settings.seed_share)
    base = cm.Model(
        compartments=[
            cm.Compartment("S", initial=cm.per_stratum(age=susceptible)),
            cm.Compartment("E", stages=len(latent), infectiousness=latent),
            cm.Compartment("I", stages=settings.active_stages, infectiousness=1),
            cm.Compartment("R"),
        ],
        flows=[
            cm.Infection("infection", ["S", "R"], "E", rate=cm.Parameter("contact_rate") * walk),
            cm.Transition("onset", "E", "I", mean_days=_by_strain(settings, "incubation_days")),
            cm.Transition("recovery", "I", "R", mean_days=cm.Parameter("active_period")),
            _seeding(inputs, settings),
        ],
        origin=DAY_ZERO,
    )
    model = base.stratify(_age(inputs, settings, scenario), _vaccination(inputs, settings), _strains(settings))
    return _observe(model, inputs, settings).observe(walk_factor=walk)


def _by_strain(settings: Settings, quantity: str) -> cm.Expression:
    return cm.per_stratum(strain={name: getattr(strain, quantity) for name, strain in settings.strains.items()})


def _seeding(inputs: Inputs, settings: Settings) -> cm.Flow:
    seeds, emergence = settings.seed_share * inputs.population.sum(), drivers.emergence_days(inputs, settings)
    rates: dict[str, cm.Expression] = {}
    for name, shift in zip(STRAINS, cm.Parameter("seed_shift", shape=len(STRAINS)), strict=True):
        days = settings.strains[name].seeding_days
        rates[name] = cm.pulse(emergence[name] + shift, days, seeds / days) if name in emergence else 0 * shift
    return cm.Importation(
        "seeding",
        cm.compartment(settings.seed_compartment, stage=settings.seed_stage),
        rate=cm.per_stratum(strain=rates),
        split={"age": dict.fromkeys(AGES, 1 / len(AGES)), "vaccination": {"no": 0.5, "yes": 0.5}},
    )


def _age(inputs: Inputs, settings: Settings, scenario: str) -> cm.Stratification:
    home, school, work, other = (cm.Mixing(inputs.contacts[place]) for place in ("home", "school", "work", "other"))
    if settings.analysis == "increased_hh_contacts":
        home *= (
            1 + settings.home_increase * (1 - drivers.attendance(inputs, scenario, power=1))
        ) ** settings.home_power
    return cm.Stratification(
        "age",
        AGES,
        mixing=home
        + school * (cm.Parameter("school_multiplier") * drivers.attendance(inputs, scenario, power=2))
        + work * drivers.mobility(inputs, settings, "work")
        + other * drivers.mobility(inputs, settings, "other"),
        adjust={"infection": band_means(inputs, settings.susceptibility)},
    )


def _vaccination(inputs: Inputs, settings: Settings) -> cm.Stratification:
    effectiveness = settings.vaccine_against_infection * (1 - _by_strain(settings, "vaccine_escape"))
    return cm.Stratification(
        "vaccination",
        {"no": 1, "yes": 0},
        flows=[cm.Transfer("vaccination", "no", "yes", rate=drivers.vaccination_rate(inputs, settings))],
        adjust={"infection": {"yes": 1 - effectiveness}},
    )


def _strains(settings: Settings) -> cm.Strains:
    return cm.Strains(
        "strain",
        STRAINS,
        compartments=["E", "I", "R"],
        adjust={"infection": {name: strain.transmissibility for name, strain in settings.strains.items()}},
        protection={name: dict(zip(STRAINS, each.protection, strict=True)) for name, each in settings.strains.items()},
    )


def _observe(model: cm.Model, inputs: Inputs, settings: Settings) -> cm.Model:
    # The study counts a day's cases as the mean of the onset rate at its two ends.
    onset = cm.flow("onset").rate()
    admitted = onset.weighted(
        _by_strain(settings, "relative_admission"),
        age=band_means(inputs, settings.symptomatic) * band_means(inputs, settings.admitted_of_symptomatic),
        vaccination={"no": 1, "yes": 1 - settings.vaccine_against_admission},
    ).rolling_mean(2)
    fatal = onset.weighted(
        _by_strain(settings, "relative_death"),
        age=band_means(inputs, settings.infection_fatality),
        vaccination={"no": 1, "yes": 1 - settings.vaccine_against_death},
    ).rolling_mean(2)
    infected, surveyed = ["E", "I", "R"], drivers.survey_ages(inputs)
    return model.observe(
        incidence=onset.rolling_mean(2),
        incidence_by_strain=onset.by("strain").rolling_mean(2),
        deaths=cm.Parameter("ifr_multiplier") * fatal.delayed(drivers.delay_weights(settings.death_delay, settings)),
        deaths_smoothed=cm.output("deaths").rolling_mean(7),
        hospital_admissions=admitted.delayed(drivers.delay_weights(settings.admission_delay, settings)),
        hospital_occupancy=cm.output("hospital_admissions").occupancy(
            1 - drivers.share_passed(settings.hospital_stay, settings)
        ),
        ever_infected=cm.compartment(infected) / cm.population(),
        ever_infected_survey_ages=cm.compartment(infected, age=surveyed) / cm.population(age=surveyed),
        vaccinated=cm.population(vaccination="yes") / cm.population(),
    )
