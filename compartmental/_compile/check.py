"""Phase 1: every name in a declaration stands for something."""

from collections import Counter

import numpy as np

from compartmental._base.errors import ModelError, suggest
from compartmental._base.limits import MOST_COMPARTMENTS, MOST_INTERVENTIONS, check_size
from compartmental._declare.checks import blaming, check_known
from compartmental._declare.declaration import Declaration, PlacedFlow
from compartmental._declare.expressions import Expression, Parameter, walk
from compartmental._declare.flows import Birth
from compartmental._declare.interventions import Intervention
from compartmental._declare.strata import STAGE, Filter, PerStratum
from compartmental._declare.totals import Moved, People, Total


def check(declaration: Declaration, *, complete: bool) -> dict[str, Parameter]:
    """Return the parameters. Until the model is `complete`, flows may mention stratifications that are yet to come."""
    _check_names_differ(declaration)
    for each in declaration.stratifications:
        with blaming(f"stratification '{each.name}'"):
            declaration.named(each.compartments or declaration.by_name)
    size = sum(map(declaration.size_of, declaration.compartments))
    check_size(size, MOST_COMPARTMENTS, "compartments", "Use fewer strata, or divide fewer compartments.")
    for placed in declaration.flows:
        with blaming(f"flow '{placed.flow.name}'"):
            _check_flow(declaration, placed, complete)
    _check_interventions_are_few(declaration)
    for intervention in declaration.interventions:
        with blaming(f"intervention '{intervention.name}'"):
            _check_intervention(declaration, intervention)
    parameters: dict[str, Parameter] = {}
    seen: set[Expression] = set()
    for owner, expression in declaration.expressions():
        with blaming(owner):
            for node in walk([expression], lambda node: node not in seen):
                _check_node(declaration, node, complete or owner.startswith(("output", "intervention")))
                seen.add(node)
                if isinstance(node, Parameter):
                    parameters[node.name] = _agreed(parameters.get(node.name, node), node)
    _check_adjustments(declaration)
    return parameters


def _check_names_differ(declaration: Declaration) -> None:
    names = [each.name for each in declaration.compartments] + [each.name for each in declaration.stratifications]
    names += [*declaration.populations, *declaration.outputs]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(
            f"the name '{repeated[0]}' is used twice. "
            "Compartments, populations, stratifications and outputs need their own."
        )
    if taken := [name for name in names if name in ("time", "draw", "scenario", "status", STAGE)]:
        raise ModelError(f"the name '{taken[0]}' is taken: results use it for an axis. Choose another.")


def _check_flow(declaration: Declaration, placed: PlacedFlow, complete: bool) -> None:
    flow = placed.flow
    sources = declaration.sources_of(placed)
    if flow.destination is not None:
        declaration.named(flow.destination.names)
        if flow.destination.names[0] not in declaration.by_name:
            raise ModelError(f"the destination must be a compartment, not the population '{flow.destination}'.")
    if placed.moves_in is not None:
        axis = placed.moves_in.name
        if undivided := [each.name for each in sources if axis not in declaration.divided_by[each.name]]:
            raise ModelError(f"'{undivided[0]}' is not divided by {axis}.")
    check_filter(declaration, tuple((axis, tuple(shares)) for axis, shares in flow.split.items()), complete)
    if isinstance(flow, Birth):
        check_filter(declaration, tuple((axis, ()) for axis in flow.within), complete)
        for other in declaration.flows_named(flow.replacing):
            if other.flow._schedule is not None:
                raise ModelError(f"it cannot replace the event '{other.flow.name}'. Bring people back with an Event.")
            if other.flow.source is None:
                raise ModelError(f"it cannot replace '{other.flow.name}', which takes nobody away.")


def _check_interventions_are_few(declaration: Declaration) -> None:
    acted_on = Counter(name for each in declaration.interventions for name in each.flows or ["contacts"])
    remedy = "Declare one, whose reduction is a piecewise(times, values) or goes per_stratum."
    for name, count in acted_on.items():
        check_size(count, MOST_INTERVENTIONS, f"interventions on '{name}'", remedy)


def _check_intervention(declaration: Declaration, intervention: Intervention) -> None:
    declaration.flows_named(intervention.flows)
    check_filter(declaration, intervention.strata, True)
    if intervention.contacts is False:
        return
    mixed = {each.name: each.mixing for each in declaration.stratifications if each.mixing is not None}
    check_filter(declaration, tuple((axis, ()) for axis in intervention._axes), True)
    if unmixed := [axis for axis in intervention._axes if axis not in mixed]:
        raise ModelError(
            f"to cut contacts by {unmixed[0]}, that stratification needs mixing. For separate places, give it "
            "mixing=Mixing.local()."
        )
    layers = [name for mixing in mixed.values() for name in mixing._names]
    for name in () if intervention.contacts is True else intervention.contacts:
        if name not in layers:
            raise ModelError(f"no layer of mixing is named '{name}'. {suggest(name, layers)}")


def _check_adjustments(declaration: Declaration) -> None:
    for position, each in enumerate(declaration.stratifications):
        with blaming(f"stratification '{each.name}'"):
            for name in each.adjust:
                flows = [placed for placed in declaration.flows_named([name]) if placed.first_adjuster <= position]
                ends = [source.name for placed in flows for source in declaration.sources_of(placed)]
                ends += [placed.flow.destination.names[0] for placed in flows if placed.flow.destination is not None]
                if not any(each.name in declaration.divided_by[end] for end in ends):
                    raise ModelError(f"it adjusts '{name}', but divides neither end of that flow.")


def _check_node(declaration: Declaration, node: Expression, complete: bool) -> None:
    if isinstance(node, PerStratum):
        check_filter(declaration, ((node.stratification, node.labels),), complete)
        missing = set(declaration.axes.get(node.stratification, ())) - set(node.labels)
        if missing:
            raise ModelError(f"the values by {node.stratification} leave out {', '.join(sorted(missing))}.")
    if isinstance(node, Total):
        check_filter(declaration, (*node.strata, *((axis, ()) for axis in node.kept)), complete)
    if isinstance(node, People):
        declaration.named(node.names)
    if isinstance(node, Moved):
        events = [each.flow.name for each in declaration.flows_named(node.names) if each.flow._schedule is not None]
        if events and node.is_rate:
            raise ModelError(
                f"the event '{events[0]}' takes no time, so it has no rate. Count it with flow(...) alone."
            )
        check_filter(declaration, (*node.source, *node.destination), complete)


def check_filter(declaration: Declaration, strata: Filter, complete: bool) -> None:
    for axis, labels in strata:
        if axis in declaration.axes:
            check_known("stratum", sorted(labels), declaration.axes[axis], repr(axis))
        elif complete:
            known = [each.name for each in declaration.stratifications]
            raise ModelError(f"no stratification '{axis}'. {suggest(axis, known)}")


def _agreed(earlier: Parameter, later: Parameter) -> Parameter:
    if earlier.shape != later.shape:
        raise ModelError(f"parameter '{later.name}' has shape {later.shape} here, but {earlier.shape} elsewhere.")
    if earlier.default is None or later.default is None:
        return later if earlier.default is None else earlier
    if not np.array_equal(earlier.default, later.default):
        raise ModelError(f"parameter '{later.name}' defaults to {later.default} here, but {earlier.default} elsewhere.")
    return earlier
