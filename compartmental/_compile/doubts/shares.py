"""Doubts about how people are shared among strata."""

import numpy as np

from compartmental._compile.doubts.evidence import AGE, ALIKE, Evidence, Messages, differ, is_zero
from compartmental._compile.expand import goes_by_destination
from compartmental._declare.expressions import walk
from compartmental._declare.flows import Absolute, Birth, Flow, Importation
from compartmental._declare.strata import in_order_of_age
from compartmental._declare.stratification import Overwrite, Strains, Stratification
from compartmental._declare.totals import People

_SEEDS = 0.05  # up to this share of the people, a compartment only seeds the epidemic


def _equal_shares(model: Evidence) -> Messages:
    """A list of labels gives equal shares, which the rest of the model may speak against."""
    for each in model.stratifications:
        if each._gives_shares or len(each.strata) == 1:
            continue
        divided = model.divided_by(each)
        by_label = [name for name in divided if each.name in model.declaration.by_name[name].initial.dims]
        stated = model.people(by_label, each)
        shared = {name: model.people([name], each).sum() for name in divided if name not in by_label}
        arrivals = [edges.flow.name for edges in model.shared_out(each) if each.name not in edges.flow.split]
        imports = [e for e in model.edges if isinstance(e.flow, Importation) and model.divides(e.destination, each)]
        seeding = [edges.flow.name for edges in imports if edges.flow.name not in arrivals]
        most_ignored = 0.0
        if stated.sum() > sum(shared.values()) and differ(stated):
            evidence = f"'{by_label[0]}' starts unequal"
            most_ignored = _SEEDS * stated.sum() if stated.all() else 0.0
        elif entered := model.entered_later(each):
            label, flow = entered.popitem()
            evidence = f"people reach '{label}' by '{flow}'"
        elif isinstance(each, Strains) and seeding:
            evidence, arrivals = f"'{seeding[0]}' seeds its own strains", []
        else:
            continue
        affected = [f"those who start in '{name}'" for name, people in shared.items() if people > most_ignored]
        affected += [f"the arrivals by '{name}'" for name in dict.fromkeys(arrivals)]
        if affected:
            yield (
                f"stratification '{each.name}' gives no shares, so {', '.join(affected)} are split equally, "
                f"although {evidence}. Give its strata as {{label: share}}, or give a flow its own `split`."
            )


def _born_into_later_strata(model: Evidence) -> Messages:
    for each in model.stratifications:
        for flow in (edges.flow for edges in model.shared_out(each)):
            if not isinstance(flow, Birth) or each.name in flow.split:
                continue
            later = [*model.entered_later(each)] if each._gives_shares else []  # a list has its own warning
            if AGE.match(each.name):
                later = (in_order_of_age(each.strata) or [*each.strata])[1:]
            shares = dict(zip(each.strata, each.shares.args, strict=True))
            if wrong := [label for label in later if (model.value(shares[label]) > 0).any()]:
                yield (
                    f"flow '{flow.name}': newborns take the shares of {each.name}, so some are born '{wrong[0]}'. Say "
                    f"where they go with split={{'{each.name}': {{label: share}}}}, or with `within`."
                )


def _rates_into_strata(model: Evidence) -> Messages:
    """Where only the destination is divided, a value by its strata multiplies their shares."""
    for each in model.stratifications:
        for edges in model.shared_out(each):
            flow = edges.flow
            factors = each.adjust.get(flow.name, {})
            if not factors and each.name not in flow.rate.dims:
                continue
            if not goes_by_destination(model.layout, edges, each):
                continue
            given = flow.split.get(each.name) or dict(zip(each.strata, each.shares.args, strict=True))
            shares = {label: model.value(share) for label, share in given.items() if not is_zero(share)}
            if len(shares) == 1:
                continue
            changes = (
                shares[label] * (model.value(factor) - 1)
                for label, factor in factors.items()
                if label in shares and not isinstance(factor, Overwrite)
            )
            if (np.abs(sum(changes)) > ALIKE).any():
                yield (
                    f"stratification '{each.name}' adjusts '{flow.name}', of which it divides only the destination. "
                    "The factors multiply the shares, so the flow's total changes. To keep the total, give the flow a "
                    "`split` in their place. To change it, give each stratum's whole rate with Overwrite."
                )
            if flow.source is None or each.name not in flow.rate.dims:
                continue
            if isinstance(flow, Absolute) or differ(model.value(flow.rate), model.layout.axis[each.name]):
                yield (
                    f"flow '{flow.name}': its rate goes by {each.name}, which only its destination has. Each rate is "
                    "multiplied by its share and competes with the others, so arrivals do not follow the shares. To "
                    f"keep them, divide the source too; or else declare a flow to each compartment(..., {each.name}=)."
                )


def _births_overwritten(model: Evidence) -> Messages:
    for edges in model.edges:
        for each in model.stratifications if isinstance(edges.flow, Birth) else ():
            if _overwrites(each, edges.flow):
                yield (
                    f"stratification '{each.name}' overwrites '{edges.flow.name}', which makes it so many people per "
                    "unit of time, whatever the population or its deaths. To share the births among strata, give the "
                    "Birth a `split`. For a fixed number, use an Importation."
                )


def _numbers_overwritten(model: Evidence) -> Messages:
    """A number of people that does not go by some strata is drawn from all of them, and so is one in its place."""
    for edges in model.edges:
        flow = edges.flow
        for each in model.stratifications if isinstance(flow, Absolute) or flow._is_number else ():
            is_pooled = each.name not in flow.rate.dims and len(np.unique(model.codes(edges.source, each))) > 1
            is_applied = any(factor.overwrite_of == each.name for factor in edges.factors)
            if is_pooled and is_applied and _overwrites(each, flow):
                yield (
                    f"stratification '{each.name}' overwrites '{flow.name}', which draws one number from all its "
                    "strata, so a stratum gives only a part of its new number, in proportion to its size. For each to "
                    f"give its own in full, declare the flow with per_stratum({each.name}=...)."
                )


def _overwrites(each: Stratification, flow: Flow) -> bool:
    """With anything but 0, which can be read in only one way."""
    return any(isinstance(value, Overwrite) and not is_zero(value) for value in each.adjust.get(flow.name, {}).values())


def _part_of_a_stratum(model: Evidence) -> Messages:
    """A population's stratum, where people lose that stratum in the course of an infection."""
    for each in model.stratifications:
        if isinstance(each, Strains) or not any(model.divides(edges.source, each) for edges in model.infections):
            continue
        leaving = [e for e in model.edges if model.divides(e.source, each) and not model.divides(e.destination, each)]
        undivided = {model.ends(edges)[1] for edges in leaving} - {None}
        for owner, expression in model.declaration.expressions() if undivided else ():
            for node in walk([expression]):
                if not isinstance(node, People) or each.name not in dict(node.strata):
                    continue
                if lost := [one.name for one in model.declaration.named(node.names) if one.name in undivided]:
                    yield (
                        f"{owner}: {node} leaves out the people in '{lost[0]}', which {each.name} does not divide. "
                        "Divide it too, or name the compartments that are meant."
                    )


CHECKS = (
    _equal_shares,
    _born_into_later_strata,
    _rates_into_strata,
    _births_overwritten,
    _numbers_overwritten,
    _part_of_a_stratum,
)
