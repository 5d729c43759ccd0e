"""Doubts about compartments and flows."""

import itertools
import re
from collections import defaultdict

import numpy as np

from compartmental._compile.doubts.evidence import Evidence, Messages, factors_of, is_zero
from compartmental._compile.expand import Edges
from compartmental._compile.undated import cycles_in, rates_of
from compartmental._declare.compartments import Compartment
from compartmental._declare.expressions import Stage, is_number
from compartmental._declare.flows import Birth, Importation, Infection, Transition
from compartmental._declare.totals import People

_WORDS_FOR_DEATH = r"(?i:dead|death|deceased|fatal|mortality|buri|(?<![a-z])(die[sd]?|dying)(?![a-z]))"
_ONLY_A_LETTER = re.compile(r"^D(?![A-Za-z])")
_DEATH = re.compile(f"{_WORDS_FOR_DEATH}|{_ONLY_A_LETTER.pattern}")


def _not_people(model: Evidence) -> Messages:
    """The dead, a running total or a reservoir, in a population that dilutes infection or gives birth."""
    counting = {}
    for edges in model.edges:
        flow, (source, destination) = edges.flow, model.ends(edges)
        if isinstance(flow, Birth) and not flow.replacing and destination:
            counting[model.declaration.by_name[destination].population] = f"among the parents of '{flow.name}'"
        if isinstance(flow, Infection) and not flow.density and flow.per is None and source:
            counting[model.declaration.by_name[source].population] = f"in the denominator of '{flow.name}'"
    arcs = [(edges.flow, *model.ends(edges)) for edges in model.edges]
    for each in model.declaration.compartments:
        inflows = [flow for flow, source, destination in arcs if destination == each.name != source]
        leads_on = any(source == each.name and destination not in (None, source) for _, source, destination in arcs)
        if each.population not in counting or leads_on or not inflows:
            continue
        # D may also be the detected or the diagnosed.
        name = _ONLY_A_LETTER.sub("", each.name) if _is_left_alive(model, each) else each.name
        if _DEATH.search(name) or all(_DEATH.search(flow.name) for flow in inflows):
            held = "the dead"
        elif all(isinstance(flow, Importation) and flow.rate.stage is Stage.STATE for flow in inflows):
            held = "a running total or a reservoir"
        else:
            continue
        yield (
            f"compartment '{each.name}' seems to hold {held}, but counts {counting[each.population]}. Give it a "
            "`population` of its own or, to keep it in a denominator, give the infection per=population()."
        )


def _is_left_alive(model: Evidence, compartment: Compartment) -> bool:
    """By a way out such as a discharge, which is not named for death.

    Either a Birth brings those people back, or they are infectious and other compartments have that way out too.
    """
    exits = {(edges.flow.name, model.ends(edges)[0]) for edges in model.edges if model.ends(edges)[1] is None}
    own = {name for name, source in exits if source == compartment.name and not _DEATH.search(name)}
    shared = {name for name, source in exits if source != compartment.name}
    replaced = {name for edges in model.edges if isinstance(edges.flow, Birth) for name in edges.flow.replacing}
    return bool(own & replaced or (own & shared and _is_infectious(compartment)))


def _is_infectious(compartment: Compartment) -> bool:
    return any(not is_number(level, 0) for level in compartment.infectiousness)


def _infecting_nobody(model: Evidence) -> Messages:
    if not model.infections and any(edges.flow.rate.stage is Stage.STATE for edges in model.edges):
        return  # infection may be written by hand
    declaration, infectors = model.declaration, set()
    for edges in model.edges:
        if isinstance(edges.flow, Infection):
            at_risk = declaration.population_of(People((model.layout.name_of(edges.source[0]),)))
            infectors.update(declaration.named((at_risk if edges.flow.by is None else edges.flow.by).names))
    for each in declaration.compartments:
        if _is_infectious(each) and each not in infectors:
            yield (
                f"compartment '{each.name}' has an infectiousness, but infects nobody: an Infection's infectors are "
                "those in its `by`, or else its source's population. Name it in the `by` of one, with a `per`, or "
                "leave out its infectiousness."
            )


def _deaths_replaced_twice(model: Evidence) -> Messages:
    births = [placed.flow for placed in model.declaration.flows if isinstance(placed.flow, Birth)]
    for first, second in itertools.combinations(births, 2):
        both = [name for name in first.replacing if name in second.replacing]
        own, other = ({} if birth.destination is None else dict(birth.destination.strata) for birth in (first, second))
        apart = any(own[axis] != other[axis] for axis in set(first.within).intersection(second.within, own, other))
        if both and not apart and not (first._gives_rate and second._gives_rate):
            yield (
                f"flows '{first.name}' and '{second.name}' both replace '{both[0]}', and one without a rate replaces "
                "all of it, so the population grows. Give each its share as a `rate`, such as 0.1 and 0.9."
            )


def _two_stays(model: Evidence) -> Messages:
    def gives_stay(edges: Edges) -> bool:
        flow, (source, destination) = edges.flow, model.ends(edges)
        if not isinstance(flow, Transition) or not flow._gives_stay or flow.any_stage or source == destination:
            return False
        # A flow that is closed in some strata is an alternative to the other, and no rival.
        return not any(is_zero(v) for each in model.stratifications for v in each.adjust.get(flow.name, {}).values())

    exits = np.full(model.layout.size, "", dtype=object)
    for edges in filter(gives_stay, model.edges):
        if rival := max(exits[edges.source]):
            yield (
                f"flows '{rival}' and '{edges.flow.name}' each give mean_days out of '{model.ends(edges)[0]}'. Their "
                "rates add, so the stay is shorter than either. Write rate=share / days(stay) for shares of one stay, "
                "or rate=1 / days(n) for rates that compete."
            )
        exits[edges.source] = edges.flow.name


def _infectors_counted_twice(model: Evidence) -> Messages:
    for edges in model.infections:
        for factor in factors_of(edges.flow.rate):
            counted = model.declaration.named(factor.names) if isinstance(factor, People) else ()
            if counted and all(map(_is_infectious, counted)):
                yield (
                    f"flow '{edges.flow.name}': an Infection multiplies its rate by the infectious already, and this "
                    f"rate has the factor {factor} too. Leave that out or, to write the whole force of infection "
                    "yourself, use a Transition."
                )


def _intervention_repeated(model: Evidence) -> Messages:
    """One that is declared again with other dates is usually meant to move."""
    spans = defaultdict(list)
    for each in model.declaration.interventions:
        if each._when is None:
            spans[each.name, each.flows, each.contacts, each.strata].append(each._span)
    for (name, *_), alike in spans.items():
        if len(alike) == 1:
            continue
        times = sorted((model.time(start, -np.inf), model.time(end, np.inf)) for start, end in alike)
        if any(later_start < end for (_, end), (later_start, _) in itertools.pairwise(times)):
            yield (
                f"two interventions called '{name}' overlap, and their cuts multiply. To move one, intervene on the "
                "model that lacks it. To keep both, name them apart."
            )


def _intervention_on_nothing(model: Evidence) -> Messages:
    running = {edges.flow.name for edges in model.edges if not _has_rate_of_0(edges)}
    for each in model.declaration.interventions:
        if each.flows and running.isdisjoint(each.flows):
            yield (
                f"intervention '{each.name}' multiplies the rate of flow '{each.flows[0]}', which is 0 and stays so. "
                "To start a flow on a date, give it the rate piecewise([date], [0, rate])."
            )


def _has_rate_of_0(edges: Edges) -> bool:
    return any(factor.applies is None and is_number(factor.value, 0) for factor in edges.factors)


def _forced_from_equilibrium(model: Evidence) -> Messages:
    if not model.declaration.starts_at_equilibrium or model.declaration.has_burn_in:
        return
    flows = (placed.flow for placed in model.declaration.flows)
    forced = [f"flow '{flow.name}'" for flow in flows if flow._schedule is not None and flow._schedule.repeats]
    forced += [owner for owner, _ in cycles_in(rates_of(model.declaration))]
    if forced:
        yield (
            f"{forced[0]} repeats in time, so the model settles on a cycle, and not on the equilibrium of its starting "
            "rates. Start the run many cycles earlier as a burn-in, and say so with with_equilibrium(burn_in=True)."
        )


CHECKS = (
    _not_people,
    _infecting_nobody,
    _deaths_replaced_twice,
    _two_stays,
    _infectors_counted_twice,
    _intervention_repeated,
    _intervention_on_nothing,
    _forced_from_equilibrium,
)
