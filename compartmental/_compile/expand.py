"""Phase 2: each declared flow becomes the edges of the stratified graph, as index arrays."""

import math
from dataclasses import dataclass, replace

import numpy as np

from compartmental._base.errors import ModelError
from compartmental._base.limits import MOST_FLOWS, check_size
from compartmental._compile.layout import NONE, Layout
from compartmental._declare.checks import blaming
from compartmental._declare.compartments import Compartment
from compartmental._declare.declaration import Declaration, PlacedFlow
from compartmental._declare.expressions import Expression, as_expression
from compartmental._declare.flows import Birth, Flow, Infection, Transition
from compartmental._declare.movements import Movement
from compartmental._declare.strata import STAGE
from compartmental._declare.stratification import Overwrite, Strains, Stratification, value_of
from compartmental._declare.totals import Moved, People


@dataclass(frozen=True, eq=False)
class Factor:
    """One of the values whose product is an edge's rate, and where it came from."""

    value: Expression
    origin: str
    applies: np.ndarray | None = None  # to which edges; None for all
    elements: np.ndarray | None = None  # for an array, each edge's element of it
    share_of: str | None = None  # the stratification over which it shares out arrivals
    adjustable: bool = False  # whether an Overwrite discards it
    overwrite_of: str | None = None  # the stratification whose Overwrite it is


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges of one flow from one compartment. `codes` are the strata by which each reads per-stratum values."""

    flow: Flow
    source: np.ndarray
    destination: np.ndarray
    codes: np.ndarray
    factors: tuple[Factor, ...] = ()
    # An exit from an Erlang stay also drives the steps between its stages, each at `stages` times its rate.
    stages: int = 1

    def times(self, factor: Factor) -> "Edges":
        return replace(self, factors=(*self.factors, factor))

    def only(self, kept: np.ndarray) -> "Edges":
        def chosen(array: np.ndarray | None) -> np.ndarray | None:
            return None if array is None else array[kept]

        factors = tuple(replace(f, applies=chosen(f.applies), elements=chosen(f.elements)) for f in self.factors)
        return Edges(self.flow, self.source[kept], self.destination[kept], self.codes[kept], factors, self.stages)


@dataclass(frozen=True, eq=False)
class Graph:
    """People move along the `edges` all the time, and along the `events` only in an instant."""

    layout: Layout
    edges: tuple[Edges, ...]
    events: tuple[Edges, ...]

    @property
    def all_edges(self) -> tuple[Edges, ...]:
        return self.edges + self.events


def expand(declaration: Declaration) -> Graph:
    layout = Layout(declaration)
    expanded: list[Edges] = []
    room = MOST_FLOWS
    for placed in declaration.flows:
        with blaming(f"flow '{placed.flow.name}'"):
            sources: list[Compartment | None] = [*declaration.sources_of(placed)]
            found = []
            for source in sources or [None]:
                edges = (_connect if placed.moves_in is None else _move)(layout, placed, source, room)
                room -= len(edges.source) * edges.stages
                found += [_intervene(layout, _adjust(layout, placed, edges))] if len(edges.source) else []
            moving = [edges.only(edges.source != edges.destination) for edges in found]
            if found and not any(len(edges.source) for edges in moving):
                raise ModelError("its source and destination are the same.")
            expanded += [edges for edges in moving if len(edges.source)]
    _check_stages(layout, expanded)
    _check_all_used(declaration, expanded)
    events = tuple(edges for edges in expanded if edges.flow._schedule is not None)
    return Graph(layout, tuple(edges for edges in expanded if edges.flow._schedule is None), events)


def _sources(layout: Layout, flow: Flow, source: Compartment | None) -> np.ndarray:
    if source is None:
        return np.array([NONE])
    selected = layout.spans[source.name] if flow.source is None else layout.select(flow.source)
    return np.intersect1d(selected, layout.spans[source.name], assume_unique=True)


def _check_room(count: int, room: int) -> None:
    check_size(MOST_FLOWS - room + count, MOST_FLOWS, "or more stratified flows", "Use fewer strata or routes.")


def _move(layout: Layout, placed: PlacedFlow, source: Compartment | None, room: int) -> Edges:
    flow, stratification = placed.flow, placed.moves_in
    if not isinstance(flow, Movement) or stratification is None or source is None:
        raise ModelError("a flow between strata belongs in the `flows` of its stratification.")
    axis = layout.axis[stratification.name]
    origins, targets, rates = flow._routes(stratification.strata)
    # One row of compartments for each origin, alike in all else.
    members = _sources(layout, flow, source)
    groups = layout.codes[members]
    groups = groups[groups[:, axis] == groups[:, axis].min(initial=len(stratification.strata))]
    _check_room(len(groups) * len(origins), room)
    route = np.tile(np.arange(len(origins)), len(groups))
    leaving, arriving = (groups.repeat(len(origins), axis=0) for _ in range(2))
    leaving[:, axis], arriving[:, axis] = origins[route], targets[route]
    used = np.isin(layout.index_of(source.name, leaving), members)
    factors = (
        Factor(flow.rate, "rate", adjustable=True),
        Factor(rates, "route", elements=route[used], adjustable=True),
    )
    ends = (layout.index_of(source.name, codes[used]) for codes in (leaving, arriving))
    return Edges(flow, next(ends), next(ends), leaving[used], factors)


def _connect(layout: Layout, placed: PlacedFlow, source: Compartment | None, room: int) -> Edges:
    flow = placed.flow
    if isinstance(flow, Movement):
        raise ModelError("a flow between strata belongs in the `flows` of its stratification.")
    sources = _sources(layout, flow, source)
    leaving = np.full((1, len(layout.axis)), NONE, dtype=np.int32) if source is None else layout.codes[sources]
    stages = source.stages if source is not None and _ends_stay(flow, source) else 1
    if stages > 1:
        last = leaving[:, -1] == stages - 1
        sources, leaving = sources[last], leaving[last]
    rate = Factor(_birth_rate(layout, flow) if isinstance(flow, Birth) else flow.rate, "rate", adjustable=True)
    if flow.destination is None:
        _check_room(len(sources), room)
        return Edges(flow, sources, np.full(len(sources), NONE), leaving, (rate,))

    (name,) = flow.destination.names
    fixed = _fixed_strata(layout, flow, rate.value)
    spread = [
        each
        for each in layout.declaration.stratifications
        if layout.has(name, each.name)
        and each.name not in fixed
        and (
            each.name in flow.split
            or _infects_by(flow, each)
            or source is None
            or not layout.has(source.name, each.name)
        )
    ]
    if idle := [axis for axis in flow.split if axis not in [each.name for each in spread]]:
        raise ModelError(
            f"it cannot split by {idle[0]}: '{name}' is not divided by it, or its stratum is already given."
        )
    fan = math.prod(len(each.strata) for each in spread)
    _check_room(len(sources) * fan * stages, room)
    arriving = leaving.repeat(fan, axis=0)
    combinations = np.indices([len(each.strata) for each in spread]).reshape(len(spread), fan)
    for each, codes in zip(spread, combinations, strict=True):
        arriving[:, layout.axis[each.name]] = np.tile(codes, len(sources))
    if source is None or source.name != name:
        arriving[:, -1] = 0
    for axis, code in fixed.items():
        arriving[:, layout.axis[axis]] = code
    leaving = leaving.repeat(fan, axis=0)
    # An edge goes by its source's strata. The destination gives the infecting strain, and any that the source lacks.
    strains = [s.name for s in layout.declaration.stratifications if _infects_by(flow, s) and layout.has(name, s.name)]
    from_destination = (leaving == NONE) | [axis in strains for axis in layout.axis]
    codes = np.where(from_destination, arriving, leaving)
    edges = Edges(flow, sources.repeat(fan), layout.index_of(name, arriving), codes, (rate,), stages)
    for each in spread:
        edges = _share(edges, each, arriving[:, layout.axis[each.name]], rate.value)
    return _protect(layout, edges, leaving, arriving, name)


def _ends_stay(flow: Flow, source: Compartment) -> bool:
    if not isinstance(flow, Transition) or flow.any_stage or flow.source is None or flow.destination is None:
        return False
    return flow.destination.names != (source.name,) and STAGE not in dict(flow.source.strata)


def _infects_by(flow: Flow, stratification: Stratification) -> bool:
    return isinstance(flow, Infection) and isinstance(stratification, Strains)


def _birth_rate(layout: Layout, birth: Birth) -> Expression:
    if birth.replacing:
        return Moved(birth.replacing, is_rate=True).weighted(birth.rate).by(*birth.within)
    parents = layout.declaration.population_of(People(()) if birth.destination is None else birth.destination)
    return parents.weighted(birth.rate).by(*birth.within)


def _fixed_strata(layout: Layout, flow: Flow, rate: Expression) -> dict[str, int]:
    """The destination's strata that are the same for all who arrive."""
    if flow.destination is None:
        return {}
    layout.select(flow.destination)
    fixed = {axis: layout.labels[axis].index(label) for axis, (label,) in flow.destination.strata}
    for each in layout.declaration.stratifications if isinstance(flow, Birth) else ():
        chosen = each.name in flow.split or each.name in rate.dims
        if each._has_ageing and not chosen and layout.has(flow.destination.names[0], each.name):
            fixed.setdefault(each.name, 0)
    return fixed


def _share(edges: Edges, stratification: Stratification, arriving: np.ndarray, rate: Expression) -> Edges:
    name = stratification.name
    if name in edges.flow.split:
        shares = stratification._spread(edges.flow.split[name], 0.0)
    elif (name in rate.dims and edges.flow.source is None) or _infects_by(edges.flow, stratification):
        return edges
    else:
        shares = stratification.shares
    if shares.dims == {name}:
        return edges.times(Factor(as_expression(shares.args), f"share of {name}", elements=arriving, share_of=name))
    for code, share in enumerate(shares.args):
        edges = edges.times(Factor(share, f"share of {name}", applies=arriving == code, share_of=name))
    return edges


def _protect(layout: Layout, edges: Edges, leaving: np.ndarray, arriving: np.ndarray, destination: str) -> Edges:
    for each in layout.declaration.stratifications if isinstance(edges.flow, Infection) else ():
        earlier, new = leaving[:, layout.axis[each.name]], arriving[:, layout.axis[each.name]]
        if isinstance(each, Strains) and each.protection and layout.has(destination, each.name) and NONE not in earlier:
            left = as_expression([1 - each.protection[a, b] for a in each.strata for b in each.strata])
            edges = edges.times(Factor(left, f"protection by {each.name}", elements=earlier * len(each.strata) + new))
    return edges


def _adjust(layout: Layout, placed: PlacedFlow, edges: Edges) -> Edges:
    for each in layout.declaration.stratifications[placed.first_adjuster :]:
        values = each.adjust.get(placed.flow.name)
        codes = edges.codes[:, layout.axis[each.name]]
        if not values or NONE in codes:
            continue
        overwritten = np.isin(codes, [each.strata.index(k) for k, v in values.items() if isinstance(v, Overwrite)])
        if overwritten.any():
            edges = _discard(layout, edges, overwritten, each)
        factor = each._spread({label: value_of(value) for label, value in values.items()}, 1.0)
        named = np.isin(codes, [each.strata.index(label) for label in values])
        if (named & ~overwritten).any():
            edges = edges.times(Factor(factor, f"adjusted by {each.name}", named & ~overwritten, adjustable=True))
        if overwritten.any():
            origin = f"overwritten by {each.name}"
            edges = edges.times(Factor(factor, origin, overwritten, adjustable=True, overwrite_of=each.name))
    return edges


def goes_by_destination(layout: Layout, edges: Edges, stratification: Stratification) -> bool:
    """Whether a value by these strata is that of where people arrive, and not that of where they leave."""
    source = edges.source[0]
    if source == NONE or _infects_by(edges.flow, stratification):
        return True
    return not layout.has(layout.name_of(source), stratification.name)


def _discard(layout: Layout, edges: Edges, overwritten: np.ndarray, stratification: Stratification) -> Edges:
    """A new rate into a stratum replaces its share too. People who leave one at a new rate are still split."""
    drops_share = goes_by_destination(layout, edges, stratification)
    factors = []
    for factor in edges.factors:
        if factor.adjustable or (drops_share and factor.share_of == stratification.name):
            factor = replace(factor, applies=~overwritten if factor.applies is None else factor.applies & ~overwritten)
        factors.append(factor)
    return replace(edges, factors=tuple(factors))


def _intervene(layout: Layout, edges: Edges) -> Edges:
    for each in layout.declaration.interventions:
        cuts_all_contacts = each.contacts is True and not each._axes and isinstance(edges.flow, Infection)
        if cuts_all_contacts or edges.flow.name in each.flows:
            if absent := [axis for axis, _ in each.strata if NONE in edges.codes[:, layout.axis[axis]]]:
                raise ModelError(f"intervention '{each.name}' goes by {absent[0]}, which neither end of this flow has.")
            if edges.stages > 1 and STAGE in dict(each.strata):
                raise ModelError(
                    f"intervention '{each.name}' cannot go by stage: this flow sets the pace of all stages."
                )
            applies = layout.matches(each.strata, edges.codes) if each.strata else None
            edges = edges.times(Factor(each.factor, f"intervention '{each.name}'", applies))
    return edges


def _check_all_used(declaration: Declaration, expanded: list[Edges]) -> None:
    """A declaration that changes nothing is a mistake that would otherwise go unseen."""
    used = {f.origin for edges in expanded for f in edges.factors if f.applies is None or f.applies.any()}
    for each in declaration.stratifications:
        if isinstance(each, Strains) and each.protection and f"protection by {each.name}" not in used:
            raise ModelError(
                f"stratification '{each.name}': its protection has no effect: it divides no infection's source."
            )
    for intervention in declaration.interventions:
        if intervention.flows and f"intervention '{intervention.name}'" not in used:
            raise ModelError(f"intervention '{intervention.name}' has no effect: none of its flows is in those strata.")


def _check_stages(layout: Layout, expanded: list[Edges]) -> None:
    for edges in expanded:
        if edges.stages > 1 and any(STAGE in factor.value.dims for factor in edges.factors):
            raise ModelError(
                f"flow '{edges.flow.name}': it sets the pace of all stages, so its rate cannot go by stage."
            )
    advancing = {layout.name_of(edges.source[0]) for edges in expanded if edges.stages > 1}
    for each in layout.declaration.compartments:
        if each.stages > 1 and each.name not in advancing:
            raise ModelError(
                f"compartment '{each.name}' has {each.stages} stages, but no Transition out of it to set their pace."
            )
