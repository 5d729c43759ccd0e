"""Doubts about who meets whom."""

import numpy as np

from compartmental._compile.doubts.evidence import AGE, ALIKE, Evidence, Messages, factors_of
from compartmental._declare.expressions import Constant
from compartmental._declare.flows import Importation
from compartmental._declare.movements import Travel
from compartmental._declare.stratification import Strains, Stratification
from compartmental._declare.totals import Total

_LOPSIDED = 0.1  # the asymmetry between groups that a survey's noise does not explain


def _shedding_pooled(model: Evidence) -> Messages:
    """Strata that have their own contacts will have their own reservoirs too."""
    for each in model.stratifications:
        for edges in model.shared_out(each) if each.mixing else ():
            flow = edges.flow
            if not isinstance(flow, Importation) or each.name in flow.split or each.name in flow.rate.dims:
                continue
            is_apart = model.declaration.by_name[model.layout.name_of(edges.destination[0])].population is not None
            if is_apart and (totals := [factor for factor in factors_of(flow.rate) if isinstance(factor, Total)]):
                yield (
                    f"flow '{flow.name}' adds up {totals[0]} over every {each.name}, and shares that out again. For "
                    f"each to have its own, add .by('{each.name}'). To share it out, give the flow a `split`."
                )


def _contacts_counted_twice(model: Evidence) -> Messages:
    def most_contacts(each: Stratification) -> float:
        rows = np.zeros(len(each.strata))
        for layer in each._layers:
            own = 1.0 if layer.matrix is None else model.value(layer.matrix.ordered(each.strata)).sum(axis=1)
            rows += own * np.prod([model.value(weight).max() for weight in layer.weights])
        return rows.max()

    for edges in model.infections:
        mixed = [each for each in model.stratifications if each.mixing and model.divides(edges.source, each)]
        if len(mixed) < 2 or getattr(edges.flow, "density", False):
            continue
        counting = [each.name for each in mixed if most_contacts(each) > 1 + ALIKE]
        if len(counting) > 1:
            yield (
                f"the mixing by {' and by '.join(counting)} each has rows that add up to more than 1, and their "
                "contacts multiply. Let one count contacts, and divide the others' rows by their sums. For a "
                "stratum that has more contacts, `adjust` the infection."
            )


def _contacts_transposed(model: Evidence) -> Messages:
    """In all, one group has as many contacts with another as the other has with it."""
    infections = [edges for edges in model.infections if not getattr(edges.flow, "density", False)]
    for each in model.stratifications:
        matrices = [layer.matrix for layer in each._layers if layer.matrix]
        matrices = [one for one in matrices if isinstance(one.values, Constant) and one.rows_hold != "participant"]
        sources = [model.ends(edges)[0] for edges in infections if model.divides(edges.source, each)]
        populations = {one.population for one in model.declaration.compartments if one.name in sources}
        if not matrices or len(populations) != 1:
            continue
        names = [name for name in model.divided_by(each) if model.declaration.by_name[name].population in populations]
        people = model.people(names, each)[:, None]
        contacts = np.sum([model.value(one.ordered(each.strata)) for one in matrices], axis=0)
        given, transposed = (_asymmetry(people * matrix) for matrix in (contacts, contacts.T))
        holds_shares = np.allclose(contacts.sum(axis=1), 1)  # of a person's time, which need not be reciprocal
        if any(one.rows_hold == "contact" for one in matrices):
            evidence = "its rows are named 'contact'"
        elif people.all() and not holds_shares and given > _LOPSIDED and transposed < given / 4:
            evidence = "only the transpose is reciprocal for the initial people"
        else:
            continue
        yield (
            f"stratification '{each.name}': a row of its mixing is taken as the person at risk, but {evidence}. "
            "Transpose it or, if it is right, give a DataFrame whose index is named 'participant'."
        )


def _asymmetry(totals: np.ndarray) -> float:
    between_groups = totals.sum() - totals.trace()
    return np.abs(totals - totals.T).sum() / (2 * between_groups) if between_groups > 0 else 0.0


def _travel_without_mixing(model: Evidence) -> Messages:
    for each in model.stratifications:
        travel = [flow.name for flow in each.flows if isinstance(flow, Travel)]
        if not travel or each.mixing or AGE.match(each.name) or isinstance(each, Strains):
            continue
        if any(model.divides(e.source, each) and getattr(e.flow, "by", None) is None for e in model.infections):
            yield (
                f"stratification '{each.name}' has the flow '{travel[0]}' but no mixing, so people infect each other "
                "wherever they are. For separate places, give mixing=Mixing.local(). For strata that do mix freely, "
                "move people with Transfer."
            )


CHECKS = (_shedding_pooled, _contacts_counted_twice, _contacts_transposed, _travel_without_mixing)
