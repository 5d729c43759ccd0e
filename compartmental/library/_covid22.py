"""The 22-compartment COVID-19 model of Robinson et al. 2022 (doi:10.1136/bmjopen-2021-052681)."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import compartmental as cm
from compartmental.contacts import lower_ages
from compartmental.library._covid22_flows import Values, compartments, hospital, infections, onset, outcomes
from compartmental.library._covid22_parameters import labelled, preset_values, read_values

Strata = dict[str, list[str]]
Moves = Mapping[str, Mapping[str, Any]] | None


def covid22(
    population: Any = 1.0,
    *,
    contacts: Any = None,
    comorbidities: Iterable[str] | None = None,
    vaccines: Iterable[str] | Mapping[str, Any] | None = None,
    comorbidity_after_complications: Moves = None,
    vaccine_after_waning: Moves = None,
    beds: Any = None,
    preset: str | None = None,
    **values: Any,
) -> cm.Model:
    """COVID-19 with isolation, hospital care, post-acute illness, waning, vaccination and ageing. Time is in days.

    Many defaults are ILLUSTRATIVE, not estimates: see `covid22_parameters`.

    Args:
        population: A number; a dict or Series by age group, labelled like "15-49" and "70+"; or a DataFrame with a row
            for each age group and a column for each comorbidity, the first being none.
        contacts: Daily contacts, with a row for the person at risk: a matrix or `Mixing` by age, or a DataFrame
            between whole strata, whose index levels are named "age", "comorbidity" or "vaccine". Without it,
            everybody has one contact a day with anybody.
        comorbidities: `{label: share}` or equally common labels, the first being none. For a population without them.
        vaccines: Labels, the first being unvaccinated; or `{label: vaccinations per susceptible person and day}`.
        comorbidity_after_complications: `{from: {to: share}}` as R2 loses immunity. By default people keep theirs.
        vaccine_after_waning: `{from: {to: share}}` as V loses protection. By default people become unvaccinated.
        beds: Hospital capacity, intensive care included. Access falls to zero as the last tenth fills.
        preset: "tuite" leaves only the structure of Tuite et al. 2020. Nobody starts infected: use `with_initial`.
        **values: By parameter name, a new default, or an expression to use in the parameter's place.
    """
    people, strata = _read_population(population)
    if comorbidities is not None and "comorbidity" in strata:
        raise cm.ModelError("covid22: the population's columns are the comorbidities, so leave out `comorbidities`.")
    others = _comorbidities_and_vaccines(strata.get("comorbidity", comorbidities), vaccines)
    strata |= {each.name: list(each.strata) for each in others}
    between_strata = isinstance(contacts, pd.DataFrame) and contacts.index.names[0] in ("age", "comorbidity", "vaccine")
    between_strata = between_strata and list(contacts.index.names) != ["age"]
    value = read_values(
        preset_values(preset) | values, _ages(strata), strata.get("comorbidity", []), _spectral_radius(contacts)
    )
    _check_seeding(people, value["exposed_share"])
    flows = [
        *(_infections_between(contacts, value) if between_strata else infections(value)),
        *onset(value),
        *hospital(value, beds),
        *outcomes(value),
        *_waning(value, strata, comorbidity_after_complications, vaccine_after_waning),
        *_vaccination(value, strata, vaccines),
        *_births(value, strata),
    ]
    by_age = _age_groups(strata, None if between_strata else contacts, value)
    model = cm.Model(compartments(value, people), flows).stratify(*by_age, *others)
    return model.observe(incidence=cm.flow("infection"), admissions=cm.flow("admission"), deaths=cm.flow("death"))


def _read_population(population: Any) -> tuple[Any, Strata]:
    if not isinstance(population, Mapping | pd.Series | pd.DataFrame):
        return population, {}
    table = population if isinstance(population, pd.DataFrame) else pd.Series(population)
    strata = {axis: list(map(str, labels)) for axis, labels in zip(("age", "comorbidity"), table.axes, strict=False)}
    numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise cm.ModelError("covid22: the population needs a number of people, 0 or more, in every group.")
    return labelled(numbers, list(strata.items())), strata


def _ages(strata: Strata) -> dict[str, int]:
    """The lower age of each group."""
    ages = dict(zip(strata["age"], lower_ages(strata["age"]), strict=True)) if "age" in strata else {}
    if list(ages.values()) != sorted(ages.values()):
        raise cm.ModelError(f"covid22: list the age groups from youngest to oldest, not as {', '.join(ages)}.")
    return ages


def _comorbidities_and_vaccines(comorbidities: Any, vaccines: Any) -> list[cm.Stratification]:
    found = []
    if comorbidities is not None:
        listed = cm.Stratification("comorbidity", comorbidities)
        # Bare labels are meant to be equally common, so the shares are stated.
        found.append(cm.Stratification("comorbidity", dict(zip(listed.strata, listed.shares.args, strict=True))))
    if vaccines is not None:
        first, *rest = cm.Stratification("vaccine", list(vaccines) if hasattr(vaccines, "items") else vaccines).strata
        found.append(cm.Stratification("vaccine", {first: 1, **dict.fromkeys(rest, 0)}))
    return found


def _check_seeding(people: Any, exposed: cm.Expression) -> None:
    if lacking := exposed.dims - getattr(people, "dims", frozenset()):
        axis = min(lacking)
        raise cm.ModelError(
            f"covid22: exposed_share goes by {axis}, but the population does not. "
            f"Seed with model.with_initial({{'E': per_stratum({axis}=...)}}) instead."
        )


def _spectral_radius(contacts: Any) -> float | None:
    """None where the contacts are not one fixed matrix."""
    if isinstance(contacts, cm.Mixing | cm.Expression):
        return None
    if isinstance(contacts, pd.DataFrame) and set(contacts.index) == set(contacts.columns):
        contacts = contacts[contacts.index]
    matrix = np.asarray([[1.0]] if contacts is None else contacts)
    cm.Mixing(matrix)  # refuses what is no contact matrix
    return float(np.abs(np.linalg.eigvals(matrix.astype(float))).max())


def _age_groups(strata: Strata, contacts: Any, value: Values) -> list[cm.Stratification]:
    if "age" not in strata:
        if contacts is not None:
            raise cm.ModelError("covid22: contacts by age need a population by age, such as {'0-49': 7, '50+': 3}.")
        return []
    routes = dict.fromkeys(itertools.pairwise(strata["age"]), 1)
    ageing = [cm.Travel("ageing", routes, value["ageing_rate"], compartments=cm.population())] if routes else []
    mixing = contacts if contacts is None or isinstance(contacts, cm.Mixing) else cm.Mixing(contacts)
    return [cm.Stratification("age", strata["age"], mixing=mixing, flows=ageing)]


def _infections_between(contacts: pd.DataFrame, value: Values) -> list[cm.Flow]:
    axes = [(str(axis), list(contacts.index.unique(axis))) for axis in contacts.index.names]
    every = list(itertools.product(*(labels for _, labels in axes)))
    keys = every if len(axes) > 1 else axes[0][1]
    if len(contacts) != len(keys) or set(contacts.index) != set(keys) or set(contacts.columns) != set(keys):
        raise cm.ModelError("covid22: contacts between strata need one row and one column for each combination.")
    table = contacts.loc[keys, keys].to_numpy(dtype=float).reshape(*(len(labels) for _, labels in axes), -1)
    return [
        flow
        for column, met in enumerate(every)
        for flow in infections(value, labelled(table[..., column], axes), **dict(zip(dict(axes), met, strict=True)))
    ]


def _waning(value: Values, strata: Strata, after_complications: Moves, after_vaccine: Moves) -> list[cm.Flow]:
    if after_vaccine is None and "vaccine" in strata:
        after_vaccine = {label: {strata["vaccine"][0]: 1} for label in strata["vaccine"]}
    return [
        cm.Transition("waning", "R1", "S", value["waning_rate"]),
        *_back_to_susceptible("waning", "R2", value["waning_rate"], "comorbidity", strata, after_complications),
        *_back_to_susceptible("vaccine_waning", "V", value["vaccine_waning_rate"], "vaccine", strata, after_vaccine),
    ]


def _back_to_susceptible(name: str, source: str, rate: Any, axis: str, strata: Strata, moves: Moves) -> list[cm.Flow]:
    if moves is None:
        return [cm.Transition(name, source, "S", rate)]
    if axis not in strata or not isinstance(moves, Mapping) or set(map(str, moves)) != set(strata[axis]):
        raise cm.ModelError(
            f"covid22: give the moves from {source} as {{from: {{to: share}}}}, with a row for each {axis}. "
            f"The model has {', '.join(strata.get(axis, ['none']))}."
        )
    return [
        cm.Transition(name, cm.compartment(source, **{axis: label}), "S", rate, split={axis: shares})
        for label, shares in moves.items()
    ]


def _vaccination(value: Values, strata: Strata, vaccines: Any) -> list[cm.Flow]:
    if len(strata.get("vaccine", ())) < 2 and not hasattr(vaccines, "items"):
        return [cm.Transition("vaccination", "S", "V", value["vaccination_rate"])]
    rates = vaccines if hasattr(vaccines, "items") else dict.fromkeys(strata["vaccine"][1:], value["vaccination_rate"])
    return [cm.Transition("vaccination", "S", cm.compartment("V", vaccine=to), rate) for to, rate in rates.items()]


def _births(value: Values, strata: Strata) -> list[cm.Flow]:
    """Whoever ages out of the oldest group is replaced by a newborn."""
    oldest = cm.population(age=strata["age"][-1]) if "age" in strata else cm.population()
    newborn = cm.compartment("S", **{axis: labels[0] for axis, labels in strata.items()})
    return [cm.Transition("birth", oldest, newborn, value["ageing_rate"])]
